//! The forms that capture files come in. Wireshark's editcap makes most of them.

use pcap_file::pcap::PcapHeader;
use pcap_file::{DataLink, Endianness};

use crate::{Dialogue, analyzed, counts, pcap, shell};

#[test]
fn every_container_gives_the_same_flows() {
    let capture = Dialogue::usual(1, true).pcap();
    let clean = analyzed(&capture);
    for script in [
        "editcap -F pcapng in out",
        "editcap -F nsecpcap in out",
        "editcap -F nsecpcap in - | editcap -F pcapng --capture-comment text -a 3:more - out",
        "editcap -F modpcap in out",
        "editcap -F pcap -s 78 in out",
        "editcap -F pcapng -s 79 in out",
        "editcap -F pcap -T rawip -L -C 14 in out",
        "gzip -c in >out",
        "gzip -c in | gzip >out",
        "editcap -F pcap -r in a 1-9; editcap -F nsecpcap in b 1-9; cat a b >out",
        "seq -f 'CLIENT_RANDOM %064.0f 00' 70000 >keys; editcap --inject-secrets tls,keys in out",
        "editcap -F pcap -c 9 in part; cat part_* >out",
        "editcap -F pcapng -c 9 in part; zstd -qc part_* >out",
        "pzstd -qc in >out",
        "editcap -F pcapng -c 9 in part; xz -c part_* >out",
        "editcap -F pcapng -c 9 in part; bzip2 -c part_* >out",
        "editcap -F pcapng -c 9 in part; for part in part_*; do lz4 -qc $part; done >out",
        "editcap -F pcapng -c 9 in part; cat part_* >out",
        "editcap -F pcapng -c 9 in part; gzip -c part_* >out",
    ] {
        for command in ["maar analyze out", "dd if=out bs=7 status=none | maar analyze -"] {
            assert_eq!(
                shell(&capture, &format!("{script}; {command} --json -")).ok().json(),
                clean,
                "{script}; {command}"
            );
        }
    }
}

/// A big-endian pcapng file whose clock ticks 2²⁰ times a second, which no tool here writes.
fn big_endian_pcapng(dialogue: &Dialogue) -> Vec<u8> {
    let block = |kind: u32, words: &[u32], mut rest: Vec<u8>| {
        rest.resize(rest.len().next_multiple_of(4), 0);
        let len = (12 + 4 * words.len() + rest.len()) as u32;
        let start = [&[kind, len], words].concat();
        start
            .iter()
            .flat_map(|word| word.to_be_bytes())
            .chain(rest)
            .chain(len.to_be_bytes())
            .collect::<Vec<u8>>()
    };
    let mut bytes = block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1 << 16, u32::MAX, u32::MAX], Vec::new());
    bytes.extend(block(
        1,
        &[1 << 16, 0, 9 << 16 | 1, (0x80 | 20) << 24, 14 << 16 | 8, 0, 60, 0],
        Vec::new(),
    ));
    for (time, frame) in dialogue.frames() {
        let (ticks, len) = (((time.as_nanos() << 20) / 1_000_000_000) as u64, frame.len() as u32);
        bytes.extend(block(6, &[0, (ticks >> 32) as u32, ticks as u32, len, len], frame));
    }
    bytes
}

#[test]
fn either_byte_order_and_any_clock_are_read() {
    let dialogue = Dialogue::usual(1, true);
    let [little, big] = [Endianness::Little, Endianness::Big]
        .map(|endianness| pcap(PcapHeader { endianness, ..Default::default() }, dialogue.frames()));
    assert!(little != big && analyzed(&little) == analyzed(&big));
    let capture = big_endian_pcapng(&dialogue);
    assert!(
        shell(&capture, "capinfos -u in").ok().text().contains(" 0.6"),
        "Wireshark reads it too"
    );
    let flow = &analyzed(&capture)["flows"][0];
    assert!(
        counts(flow) == [17, 3, 1, 1]
            && (flow["events"][0]["time_s"].as_f64().unwrap() - 0.3).abs() < 1e-5
    );
}

#[test]
fn tags_are_skipped_and_a_packet_seen_on_two_vlans_counts_once() {
    let dialogue = Dialogue::usual(1, true);
    let tagged = |tags: &[u8], (time, frame): &(_, Vec<u8>)| {
        (*time, [&frame[..12], tags, &frame[12..]].concat())
    };
    let twice = |frame| {
        [tagged(&[0x81, 0, 0, 5], frame), tagged(&[0x88, 0xa8, 0, 9, 0x81, 0, 0, 6], frame)]
    };
    let frames = dialogue.frames();
    let found = analyzed(&pcap(PcapHeader::default(), frames.iter().flat_map(twice).collect()));
    assert_eq!(
        (&found["flows"], &found["skipped"]["copy"]),
        (&analyzed(&dialogue.pcap())["flows"], &frames.len().into())
    );
}

#[test]
fn a_flow_that_moves_to_another_vlan_loses_no_packet() {
    let mut frames = Dialogue::usual(1, true).frames();
    frames[8..].iter_mut().for_each(|(_, frame)| _ = frame.splice(12..12, [0x81, 0, 0, 5]));
    assert_eq!(counts(&analyzed(&pcap(PcapHeader::default(), frames))["flows"][0]), [17, 3, 1, 1]);
}

#[test]
fn loopback_and_cooked_copies_of_ipv6_with_an_extension_header_count_once() {
    for (link, header, copies) in
        [(0, &[30, 0, 0, 0][..], 1), (113, &[&[0; 14][..], &[0x86, 0xdd]].concat(), 2)]
    {
        let convert = |(time, frame): (_, Vec<u8>)| {
            let len = u16::from_be_bytes([frame[16], frame[17]]) - 20 + 8;
            let addresses = [&[0x20; 12], &frame[26..30], &[0x20; 12], &frame[30..34]].concat();
            let fixed = [&[0x60, 0, 0, 0][..], &len.to_be_bytes(), &[60, 64]].concat();
            let options = [6, 0, 1, 4, 0, 0, 0, 0];
            let packet = [header, &fixed, &addresses, &options, &frame[34..]].concat();
            vec![(time, packet); if len > 100 { copies } else { 1 }]
        };
        let frames = Dialogue::usual(1, true).frames().into_iter().flat_map(convert).collect();
        let capture = pcap(PcapHeader { datalink: link.into(), ..Default::default() }, frames);
        assert_eq!(counts(&analyzed(&capture)["flows"][0]), [17, 3, 1, 1]);
    }
}

#[test]
fn a_block_shorter_than_its_own_header_is_damage() {
    let script = r"editcap -F pcapng in out; printf '\1\0\0\200\10\0\0\0\10\0\0\0' >>out; maar analyze out --json -";
    let outcome = shell(&Dialogue::usual(1, true).pcap(), script).ok();
    assert!(outcome.stderr.contains("is damaged;") && outcome.json()["flows"][0]["segments"] == 17);
}

#[test]
fn a_short_snap_length_gives_what_it_can_and_says_what_it_costs() {
    let capture = Dialogue::usual(1, true).pcap();
    let cut =
        |len| shell(&capture, &format!("editcap -s {len} in out; maar analyze out --json -")).ok();
    for len in [54, 64, 68] {
        assert_eq!(counts(&cut(len).json()["flows"][0]), [17, 3, 1, 1]);
        assert!(cut(len).stderr.contains("cuts the options"));
    }
    assert!(cut(40).stderr.contains("end before their TCP header"));
}

#[test]
fn a_file_cut_short_gives_what_was_read_and_a_warning() {
    let capture = Dialogue::usual(1, true).pcap();
    for script in [
        "head -c -20 in",
        "head -c -85 in",
        "editcap -F pcapng in - | head -c -20",
        "gzip -c in | head -c -12",
        "xz -c in | head -c -12",
    ] {
        let outcome = shell(&capture, &format!("{script} >out; maar analyze out --json -")).ok();
        assert!(
            outcome.stderr.contains("out is cut short") && outcome.json()["complete"] == false,
            "{script}: {outcome:?}"
        );
        assert_eq!(counts(&outcome.json()["flows"][0]), [17, 3, 1, 1]);
    }
    assert!(shell(&capture[..10], "maar analyze in").ok().stderr.contains("cut short"));
}

#[test]
fn another_format_is_named() {
    let capture = Dialogue::usual(1, true).pcap();
    for (script, complaint) in [
        ("editcap -F snoop in out", "snoop"),
        ("editcap -F netmon2 in out", "Network Monitor"),
        ("tail -c +9 in >out", "editcap -F pcapng"),
        ("tshark -r in >out", "is text"),
        ("tar czf out in", "tar archive"),
        ("printf '\\050\\265\\057\\375' >out", "that it is whole"),
        (": >out", "is empty"),
        ("mkdir out", "cannot be read"),
    ] {
        let outcome = shell(&capture, &format!("{script}; maar analyze out"));
        assert!(
            outcome.code == Some(2) && outcome.stderr.contains(complaint),
            "{script}: {outcome:?}"
        );
    }
    let radio = pcap(
        PcapHeader { datalink: DataLink::USB_LINUX, ..Default::default() },
        Dialogue::usual(1, true).frames(),
    );
    assert!(shell(&radio, "maar analyze in").stderr.contains("link type 189"));
}

#[test]
fn the_advice_for_another_format_works() {
    let dialogue = Dialogue::usual(1, true);
    let record = |(time, frame): (std::time::Duration, Vec<u8>)| {
        let (ticks, len) = (((time.as_nanos() << 32) / 1_000_000_000) as u64, frame.len() as u16);
        let fields = [0x0204, len + 18, 0, len, 0].map(u16::to_be_bytes).concat();
        [&ticks.to_le_bytes()[..], &fields, &frame].concat()
    };
    let erf = dialogue.frames().into_iter().flat_map(record).collect();
    let converted = |format| {
        shell(&dialogue.pcap(), &format!("editcap -F {format} in out; cat out")).ok().stdout
    };
    for capture in [converted("snoop"), converted("netmon2"), erf] {
        assert!(shell(&capture, "maar analyze in").stderr.contains("editcap -F pcapng"));
        let found = shell(&capture, "editcap -F pcapng in - | maar analyze - --json -").ok().json();
        assert_eq!(counts(&found["flows"][0]), [17, 3, 1, 1]);
    }
}

#[test]
fn the_advice_works_where_editcap_must_be_told_the_link() {
    // A NetScreen firewall's dump. With both ends' addresses in the heading, it is Ethernet.
    let mut dump = String::new();
    for (time, frame) in Dialogue::usual(1, true).frames() {
        let hex = |bytes: &[u8], gap| {
            bytes.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(gap)
        };
        let (from, to) = (hex(&frame[6..12], ""), hex(&frame[..6], ""));
        let (seconds, len) = (time.as_secs_f64() % 10_000.0, frame.len());
        dump += &format!("{seconds:07.1}: ethernet1(i) len={len}:{from}->{to}/0800\n");
        for line in frame.chunks(16) {
            dump += &format!("{:14}{:52}{}\n", "", hex(line, " "), ".".repeat(line.len()));
        }
        dump += "\n";
    }
    let run = |script| shell(dump.as_bytes(), script);
    assert!(run("maar analyze in").stderr.contains("adding -T ether"));
    let found = run("editcap -F pcapng -T ether in - | maar analyze - --json -").ok().json();
    assert_eq!(found["flows"][0]["segments"], 17);
}

#[test]
fn pcap_2_2_and_pcapngs_first_packet_block_are_read() {
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let mut old = words(&[0xa1b2_c3d4, 2 << 16 | 2, 0, 0, 80, 1]);
    let mut draft = words(&[0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, !0, !0, 28, 1, 20, 1, 0, 20]);
    let dialogue = Dialogue::usual(1, true);
    for (time, mut frame) in dialogue.frames() {
        let (len, micros) = (frame.len() as u32, time.as_micros() as u64);
        frame.truncate(80);
        let held = frame.len() as u32;
        old.extend(
            [words(&[time.as_secs() as u32, time.subsec_micros(), len, held]), frame.clone()]
                .concat(),
        );
        frame.resize(80, 0);
        let header = words(&[
            2,
            32 + held.next_multiple_of(4),
            0,
            (micros >> 32) as u32,
            micros as u32,
            held,
            len,
        ]);
        draft
            .extend([&header, &frame[..held.next_multiple_of(4) as usize], &header[4..8]].concat());
    }
    for capture in [old, draft] {
        assert_eq!(
            shell(&capture, "tshark -r in -Y tcp").ok().text().lines().count(),
            dialogue.packets.len()
        );
        assert_eq!(analyzed(&capture), analyzed(&dialogue.pcap()));
    }
}

#[test]
fn a_terminal_gets_a_progress_bar() {
    let line = format!("stty cols 100 rows 30; (cat in; sleep 0.3) | {} analyze -", crate::MAAR);
    let shown = shell(
        &Dialogue::usual(1, true).pcap(),
        &format!("TERM=xterm script -qec '{line}' /dev/null"),
    )
    .ok()
    .text();
    assert!(shown.contains("B read, "), "{shown}");
}
