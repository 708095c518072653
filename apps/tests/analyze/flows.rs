//! What happens in flows.

use serde_json::json;

use crate::{Dialogue, SENDER, analyzed, counts, shell};

#[test]
fn a_loss_and_a_needless_retransmission_are_told_apart_also_across_the_wrap() {
    for (first_seq, has_timestamps) in
        [(1000, true), (1000, false), (u32::MAX - 5000, true), (0, false)]
    {
        let found = analyzed(&Dialogue::usual(first_seq, has_timestamps).pcap());
        let flow = &found["flows"][0];
        assert_eq!((counts(flow), found["flows"].as_array().unwrap().len()), ([17, 3, 1, 1], 1));
        assert_eq!([&flow["src"], &flow["dst"]], ["198.18.0.1:80", "198.18.0.2:5000"]);
        assert_eq!(
            [&flow["rtt_us"]["min"], &flow["loss_event_ratio"], &flow["events"][0]["time_s"]],
            [100_000.0, 1.0 / 17.0, 0.3]
        );
        assert_eq!([&flow["bytes"], &flow["events"][0]["offset"]], [14 * 1448, 3 * 1448]);
        assert_eq!(found["warnings"], json!([]));
    }
}

#[test]
fn the_table_and_the_plot_show_the_flow_and_its_events() {
    let capture = Dialogue::usual(1, true).pcap();
    let text = shell(
        &capture,
        "maar analyze in --svg a.svg; maar analyze - --flow 1 --svg b.svg <in >/dev/null; cmp a.svg b.svg; cat a.svg",
    );
    let text = text.ok().text();
    let row = text.lines().find(|line| line.contains("198.18.0.1:80")).unwrap();
    assert!(
        row.split_whitespace().rev().take(4).eq(["5.8824%", "1", "1", "3"])
            && text.contains("flow 1: 0.300000\n"),
        "{row}"
    );
    assert!(text.contains("congestion event\n</text>") && text.matches("<circle").count() > 17);
    for (line, complaint) in [
        ("in --flow 2", "no flow 2"),
        ("- --svg a.svg", "add --flow"),
        ("in --icn alfa=1", "alpha"),
        ("in --json in", "is an input"),
    ] {
        let outcome = shell(&capture, &format!("maar analyze {line} <in"));
        assert!(outcome.code == Some(2) && outcome.stderr.contains(complaint), "{outcome:?}");
    }
}

#[test]
fn the_detectors_settings_can_be_chosen() {
    let capture = Dialogue::usual(1, true).pcap();
    // The last mistakes the needless retransmission for a loss, until the DSACK comes.
    for (settings, events) in [("alpha=0.75", [1, 0]), ("alpha=2", [0, 0]), ("alpha=0.05", [1, 1])]
    {
        let line = format!("maar analyze in --json - --icn timestamps=off,{settings}");
        let flow = &shell(&capture, &line).json()["flows"][0];
        assert_eq!([&flow["congestion_events"], &flow["disproved_events"]], events);
    }
}

#[test]
fn a_flow_joined_midway_and_its_successor_on_the_same_ports_are_each_read() {
    let mut both = Dialogue::usual(1 << 31, true);
    both.packets.drain(..4);
    both.packets.extend(
        Dialogue::usual(5, true).packets.into_iter().map(|(millis, seg)| (millis + 1000, seg)),
    );
    let found = analyzed(&both.pcap());
    assert_eq!([0, 1].map(|at| counts(&found["flows"][at])), [[16, 3, 1, 1], [17, 3, 1, 1]]);
    assert_eq!([0, 1].map(|at| found["flows"][at]["handshake_seen"] == true), [false, true]);
}

#[test]
fn a_large_segment_counts_as_the_packets_that_it_becomes() {
    let mut d = Dialogue::new(1, true);
    d.send_as_one(100, 0..40)
        .ack(200, 10, 100)
        .send_as_one(200, 10..14)
        .ack(300, 40, 200)
        .ack(300, 40, 200)
        .sacks(13..14);
    assert_eq!(counts(&analyzed(&d.pcap())["flows"][0]), [44, 4, 1, 1]);
    // Without the handshake, and with the length left for the NIC to fill in.
    let mut frames = d.frames().split_off(3);
    frames[0].1[16..18].fill(0);
    assert_eq!(
        counts(&analyzed(&crate::pcap(Default::default(), frames))["flows"][0]),
        [44, 4, 1, 1]
    );
}

#[test]
fn probes_keep_alives_and_overtaken_segments_are_no_retransmissions() {
    let mut d = Dialogue::new(1, true);
    d.send(100, 0..1).send(100, 2..3).send(101, 1..2).last().timestamps = Some((100, 1));
    d.ack(200, 3, 100).send(5000, 3..4).last().payload.truncate(1);
    d.last().seq -= 1;
    d.ack(5100, 3, 100).last().window = 0;
    for millis in [6000, 7000] {
        d.send(millis, 3..4).last().payload.truncate(1);
    }
    let found = analyzed(&d.pcap());
    assert_eq!(
        (counts(&found["flows"][0]), &found["flows"][0]["out_of_order"]),
        ([3, 0, 0, 0], &json!(1))
    );
    assert!(found["warnings"][0].as_str().unwrap().contains("not taken at the sender"));
}

#[test]
fn ecn_echo_is_an_event_only_where_ecn_was_agreed() {
    for (answer, events) in [("SE", 1), ("S", 0), ("SEC", 0)] {
        let mut d = Dialogue::new(1, true);
        (d.packets[0].1.flags, d.packets[1].1.flags) = ("SEC".into(), answer.into());
        d.send(100, 0..4);
        (1..5).for_each(|next| d.ack(200, next, 100).last().flags = "E".into());
        assert_eq!(counts(&analyzed(&d.pcap())["flows"][0]), [4, 0, 0, events]);
    }
}

#[test]
fn a_one_way_capture_says_so_and_claims_no_events() {
    let mut d = Dialogue::usual(1, true);
    d.packets.retain(|(_, seg)| seg.from == SENDER);
    let outcome = shell(&d.pcap(), "maar analyze in --json -").ok();
    let flow = &outcome.json()["flows"][0];
    assert!(
        outcome.stderr.contains("one-way")
            && flow["retransmits"] == 3
            && flow["congestion_events"].is_null()
    );
}

#[test]
fn a_clock_that_is_set_back_gets_a_warning_and_time_goes_on() {
    let mut frames = Dialogue::usual(1, false).frames();
    frames[4..].iter_mut().for_each(|(time, _)| *time -= std::time::Duration::from_secs(3600));
    let found = analyzed(&crate::pcap(Default::default(), frames));
    assert_eq!((counts(&found["flows"][0]), &found["duration_s"]), ([17, 3, 1, 1], &json!(0.62)));
    assert!(found["warnings"][0].as_str().unwrap().contains("time goes back at 1 packets"));
}

#[test]
fn the_echo_judges_a_flows_first_segment_too() {
    let mut d = Dialogue::new(1, true);
    d.send(100, 0..1).send(400, 0..1).ack(490, 1, 100);
    assert_eq!(counts(&analyzed(&d.pcap())["flows"][0]), [2, 1, 1, 0]);
}

#[test]
fn a_syn_with_data_that_is_sent_again_is_a_retransmission() {
    let mut d = Dialogue::new(1, true);
    d.packets[0].1.payload = vec![7; 10];
    let first = d.packets[0].clone();
    d.packets.iter_mut().for_each(|(millis, _)| *millis += 1000);
    d.packets.insert(0, first);
    assert_eq!(analyzed(&d.pcap())["flows"][0]["retransmits"], 1);
}

#[test]
fn a_probe_whose_byte_is_taken_leaves_no_gap() {
    let mut d = Dialogue::new(1, true);
    d.send(100, 0..1).ack(200, 1, 100).last().window = 0;
    d.send(500, 1..2).last().payload.truncate(1);
    d.ack(600, 1, 500).last().ack = Some(1450);
    d.send(600, 1..2).last().seq += 1;
    assert_eq!(analyzed(&d.pcap())["flows"][0]["gaps"], 0);
}
