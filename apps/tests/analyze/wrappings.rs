//! Link types, tunnels and fragments. tshark vouches for each that the tests build.

use std::time::Duration;

use pcap_file::pcap::PcapHeader;
use serde_json::{Value, json};

use crate::{Dialogue, analyzed, counts, pcap, shell};

/// Hexadecimal bytes, in which `LLLL` stands for the length from there to the end, plus the number after it.
fn bytes(template: &str, inner: &[u8]) -> Vec<u8> {
    template.split_whitespace().rev().fold(inner.to_vec(), |rest, word| {
        let own: Vec<u8> = match word.strip_prefix("LLLL") {
            Some(more) => {
                ((rest.len() + more.parse::<usize>().unwrap()) as u16).to_be_bytes().into()
            }
            None => (0..word.len())
                .step_by(2)
                .map(|at| u8::from_str_radix(&word[at..at + 2], 16).unwrap())
                .collect(),
        };
        [own, rest].concat()
    })
}

/// In a template, these words stand for usual headers. It ends with `FRAME` or `PACKET`.
fn wrap(template: &str, frame: &[u8]) -> Vec<u8> {
    let mut text = template.to_owned();
    for (word, header) in [
        ("VXLAN", "UDP 12b5 LLLL6 0000 08000000 00002a00"),
        ("UDP", "IP 11 HOSTS c001"),
        ("GRE", "IP 2f HOSTS"),
        ("IP", "MACS 0800 4500 LLLL4 0000 0000 40"),
        ("HOSTS", "0000 0a000001 0a000002"),
        ("WLAN", "0000 MACS 020000000003 0000"),
        ("MACS", "020000000001 020000000002"),
        ("SNAP", "aaaa03 000000 0800"),
    ] {
        text = text.replace(word, header);
    }
    match text.strip_suffix("FRAME") {
        Some(headers) => bytes(headers, frame),
        None => bytes(text.strip_suffix("PACKET").unwrap(), &frame[14..]),
    }
}

fn capture(link: u32, frames: impl IntoIterator<Item = (Duration, Vec<u8>)>) -> Vec<u8> {
    pcap(
        PcapHeader {
            datalink: link.into(),
            endianness: pcap_file::Endianness::Big,
            ..Default::default()
        },
        frames.into_iter().collect(),
    )
}

fn wrapped(template: &str) -> Vec<(Duration, Vec<u8>)> {
    Dialogue::usual(1, true)
        .frames()
        .into_iter()
        .map(|(time, frame)| (time, wrap(template, &frame)))
        .collect()
}

fn all_counts(found: &Value) -> Vec<[u64; 4]> {
    found["flows"].as_array().unwrap().iter().map(counts).collect()
}

#[track_caller]
fn assert_read(link: u32, template: &str) -> Value {
    let (file, filter) = (capture(link, wrapped(template)), "tcp.srcport == 80 && tcp.len == 1448");
    let by_tshark = shell(&file, &format!("tshark -r in -d mpls.label==18,pwethcw -Y '{filter}'"))
        .ok()
        .text()
        .lines()
        .count();
    let mut found = analyzed(&file);
    assert_eq!(
        (by_tshark, all_counts(&found)),
        (17, vec![[17, 3, 1, 1]]),
        "{link} {template}: {found}"
    );
    assert_eq!(
        [&found["flows"][0]["bytes"], &found["skipped"]],
        [&json!(14 * 1448), &json!({})],
        "{template}"
    );
    found["flows"][0]["tunnel"].take()
}

#[test]
fn each_link_type_is_read() {
    for (link, template) in [
        (1, "MACS 8870 SNAP PACKET"),
        (1, "MACS 8926 00000000 8100 0005 0800 PACKET"),
        (6, "1040 020000000001 820000000002 0430 0000 SNAP PACKET"),
        (9, "ff03 0021 PACKET"),
        (9, "21 PACKET"),
        (10, "50 MACS SNAP PACKET"),
        (50, "0f00 0800 PACKET"),
        (104, "0f00 0800 PACKET"),
        (107, "1841 03cc PACKET"),
        (105, "0801 WLAN SNAP PACKET"),
        (105, "8803 WLAN 020000000004 0000 SNAP PACKET"),
        (105, "8801 WLAN 8000 MACS LLLL0 SNAP PACKET"),
        (127, "0000 1100 03000000 0000000000000000 20 8801 WLAN 0000 0000 SNAP PACKET"),
        (192, "0000 0800 69000000 0801 WLAN SNAP PACKET"),
        (239, "02000000 0008 0001 08000100 LLLL2 0009 PACKET"),
    ] {
        assert_eq!(assert_read(link, template), Value::Null);
    }
}

#[test]
fn each_tunnel_is_opened_and_named() {
    for (name, template) in [
        ("VXLAN 42", "VXLAN FRAME"),
        ("VXLAN 42", "UDP 12b6 LLLL6 0000 0c000001 00002a00 PACKET"),
        // As a gateway load balancer sends it: with options, and no Ethernet.
        ("Geneve 7", "UDP 17c1 LLLL6 0000 0200 0800 00000700 01080101 00000000 PACKET"),
        ("GRE", "GRE 0000 0800 PACKET"),
        ("GRE 9", "GRE b000 6558 00000000 00000009 00000001 FRAME"),
        ("GRE 5", "GRE 3001 880b LLLL6 0005 00000001 0021 PACKET"),
        ("ERSPAN", "GRE 0000 88be FRAME"),
        ("ERSPAN 3", "GRE 1000 88be 00000001 1000 0003 00000000 FRAME"),
        ("ERSPAN 3", "GRE 1000 22eb 00000001 2000 0003 00000000 0000 0001 0000000000000000 FRAME"),
        ("GTP 6", "UDP 0868 LLLL6 0000 34ff LLLL4 00000006 000000 85 01100100 PACKET"),
        ("IP-in-IP", "IP 04 HOSTS PACKET"),
        ("L2TP 2", "UDP 06a5 LLLL6 0000 0002 0001 0002 ff03 0021 PACKET"),
        ("MPLS 17", "UDP 19eb LLLL6 0000 00010040 00011140 PACKET"),
        ("CAPWAP", "UDP 147f LLLL6 0000 00100200 00000000 FRAME"),
        ("TZSP", "UDP 9090 LLLL6 0000 01000001 01 FRAME"),
        ("VXLAN 42 in ERSPAN", "GRE 0000 88be VXLAN FRAME"),
    ] {
        assert_eq!(assert_read(1, template), format!("{name} from 10.0.0.1 to 10.0.0.2"));
    }
    for (name, template) in [
        ("MPLS 18", "MACS 8847 00012140 00000000 FRAME"),
        ("PPPoE 8", "MACS 8100 0005 8864 1100 0008 LLLL0 0021 PACKET"),
        ("PBB 4", "MACS 88e7 00000004 FRAME"),
    ] {
        assert_eq!(assert_read(1, template), name);
    }
}

#[test]
fn vxlan_is_known_on_any_port_and_other_traffic_on_its_port_is_not_taken_for_it() {
    assert_eq!(
        all_counts(&analyzed(&capture(1, wrapped("UDP 1234 LLLL6 0000 08000000 00002a00 FRAME")))),
        [[17, 3, 1, 1]]
    );
    assert_eq!(
        analyzed(&capture(1, wrapped("UDP 12b5 LLLL6 0000 1234 8180 PACKET")))["unread"],
        json!({"UDP": 26})
    );
}

#[test]
fn tunnels_are_opened_eight_deep() {
    let nested = |depth| analyzed(&capture(1, wrapped(&("VXLAN ".repeat(depth) + "FRAME"))));
    assert_eq!(all_counts(&nested(8)), [[17, 3, 1, 1]]);
    assert!(nested(9)["warnings"][0].as_str().unwrap().contains("more than 8 tunnels"));
}

#[test]
fn equal_packets_in_different_tunnels_are_kept_apart() {
    for template in [
        "UDP 12b5 LLLL6 0000 08000000 0000#00 FRAME",
        "GRE 2000 0800 000000# PACKET",
        "IP 04 0000 0a0000# 0a000002 PACKET",
        "MACS 8847 00#0140 PACKET",
    ] {
        for handshake in [0, 3] {
            let in_turn: Vec<_> = (10..16)
                .flat_map(|number| {
                    wrapped(&template.replace('#', &number.to_string())).split_off(handshake)
                })
                .collect();
            let mut together = in_turn.clone();
            together.sort_by_key(|frame| frame.0);
            for frames in [in_turn, together] {
                assert_eq!(
                    all_counts(&analyzed(&capture(1, frames))),
                    [[17, 3, 1, 1]; 6],
                    "{template}"
                );
            }
        }
    }
}

#[test]
fn a_connection_may_come_back_by_another_tunnel_or_none_and_may_move() {
    let gtp = |number| format!("UDP 0868 LLLL6 0000 30ff LLLL4 0000000{number} PACKET");
    for (back, later) in [(gtp(2), gtp(1)), ("FRAME".into(), gtp(1)), (gtp(2), gtp(3))] {
        let frames =
            Dialogue::usual(1, true).frames().into_iter().enumerate().map(|(at, (time, frame))| {
                let template = if frame[34..36] != [0, 80] {
                    &back
                } else if at < 8 {
                    &gtp(1)
                } else {
                    &later
                };
                (time, wrap(template, &frame))
            });
        assert_eq!(all_counts(&analyzed(&capture(1, frames))), [[17, 3, 1, 1]]);
    }
}

#[test]
fn a_flow_may_move_to_another_tunnel_with_a_retransmission() {
    let mut d = Dialogue::new(1, false);
    d.send(100, 0..2).ack(200, 1, 0).send(500, 1..2).ack(600, 2, 0);
    let frames = d.frames().into_iter().enumerate().map(|(at, (time, frame))| {
        (time, wrap(&format!("GRE 2000 0800 0000000{} PACKET", u8::from(at > 5)), &frame))
    });
    assert_eq!(all_counts(&analyzed(&capture(1, frames))), [[3, 1, 0, 1]]);
}

/// Cuts each long packet in two.
fn fragmented(frames: Vec<(Duration, Vec<u8>)>, keep: &[usize]) -> Vec<u8> {
    let cut = |(id, (time, frame)): (u16, (Duration, Vec<u8>))| {
        if frame.len() < 1000 {
            return vec![(time, frame)];
        }
        let part = |&which: &usize| {
            let (place, payload) = [(0x2000u16, &frame[34..834]), (100, &frame[834..])][which];
            let fields = [20 + payload.len() as u16, id, place].map(u16::to_be_bytes).concat();
            (time, [&frame[..16], &fields, &frame[22..34], payload].concat())
        };
        keep.iter().map(part).collect()
    };
    capture(1, (1..).zip(frames).flat_map(cut))
}

#[test]
fn a_fragmented_segment_or_tunnel_is_read() {
    for template in ["FRAME", "VXLAN FRAME"] {
        for order in [&[0, 1][..], &[1, 0], &[0, 0, 1, 1]] {
            let found = analyzed(&fragmented(wrapped(template), order));
            assert_eq!((all_counts(&found), &found["warnings"]), (vec![[17, 3, 1, 1]], &json!([])));
            assert_eq!(found["flows"][0]["bytes"], 14 * 1448);
        }
    }
    let lone = analyzed(&fragmented(wrapped("FRAME"), &[0]));
    assert!(
        lone["warnings"][0]
            .as_str()
            .unwrap()
            .starts_with("17 packets are skipped because they are IP fragments")
    );
}

#[test]
fn the_summary_says_what_was_not_read_and_the_advice_fits() {
    for (link, template, kind, advice) in [
        (1, "IP 32 HOSTS PACKET", "IPsec", "the interface inside it"),
        (1, "UDP ca6c LLLL6 0000 04000000 PACKET", "WireGuard", "the interface inside it"),
        (1, "UDP 01bb LLLL6 0000 PACKET", "QUIC", "turn HTTP/3 off"),
        (1, "MACS 0806 PACKET", "ARP", "no TCP in it"),
        (1, "MACS 1234 PACKET", "EtherType 0x1234", "no TCP in it"),
        (1, "MACS 22f3 PACKET", "TRILL", "does not open"),
        (105, "0841 WLAN PACKET", "protected 802.11", "airdecap-ng"),
    ] {
        let outcome = shell(&capture(link, wrapped(template)), "maar analyze in").ok();
        assert!(
            outcome.text().contains(&format!("Packets not read: 26 ({kind}: 26).")),
            "{}",
            outcome.text()
        );
        assert!(
            outcome.stderr.contains(advice) && outcome.stderr.lines().count() == 1,
            "{}",
            outcome.stderr
        );
    }
    let said = |file: &[u8], script| shell(file, script).ok().stderr;
    assert!(said(&Dialogue::new(1, true).pcap(), "maar analyze in").contains("only handshakes"));
    assert!(said(&capture(1, []), "maar analyze in").contains("filter"));
    assert!(
        said(&capture(1, wrapped("VXLAN FRAME")), "editcap -s 96 in - | maar analyze -")
            .contains("-s 512")
    );
}
