//! What a capture can make a flow seem to have done: copies, other numbers, missing ACKs and clocks.

use std::time::Duration;

use serde_json::{Value, json};

use crate::{Dialogue, SENDER, analyzed, counts, pcap};

type Frames = Vec<(Duration, Vec<u8>)>;

fn found_in(mut frames: Frames) -> Value {
    frames.sort_by_key(|frame| frame.0);
    analyzed(&pcap(Default::default(), frames))
}

fn flow_of(dialogue: &Dialogue) -> Value {
    analyzed(&dialogue.pcap())["flows"][0].take()
}

/// With `id` of its place in the capture as each packet's IP identification.
fn identified(dialogue: &Dialogue, id: fn(u16) -> u16) -> Frames {
    let mut frames = dialogue.frames();
    (1..)
        .zip(&mut frames)
        .for_each(|(at, frame)| frame.1[18..20].copy_from_slice(&id(at).to_be_bytes()));
    frames
}

#[test]
fn a_mirror_ports_copies_count_once_though_they_come_late_and_apart() {
    let [counted, none]: [fn(u16) -> u16; 2] = [|at| at, |_| 0];
    for (id, micros, hops) in [(counted, 5000, 0), (none, 5000, 1), (none, 5000, 0), (none, 20, 0)]
    {
        let frames = identified(&Dialogue::usual(1, false), id);
        let mut copies = frames.clone();
        for (time, frame) in &mut copies {
            (*time, frame[22]) = (*time + Duration::from_micros(micros), frame[22] - hops);
        }
        let found = found_in([frames.clone(), copies].concat());
        assert_eq!(found["skipped"]["copy"], frames.len(), "{micros} {hops}");
        assert_eq!(found["flows"], found_in(frames)["flows"]);
    }
}

#[test]
fn copies_that_begin_midway_count_once_too() {
    let mut d = Dialogue::new(1, true);
    d.send(100, 0..1).send(100, 0..1).send(100, 0..1).ack(200, 1, 100);
    assert_eq!(counts(&flow_of(&d)), [1, 0, 0, 0]);

    d.packets.clear();
    d.send(100, 0..3).send(100, 0..3).ack(200, 3, 100).send(200, 3..6).send(200, 3..6);
    assert_eq!(counts(&flow_of(&d)), [6, 0, 0, 0]);
}

#[test]
fn a_retransmission_is_no_copy_although_the_identification_never_changes() {
    let found = found_in(identified(&Dialogue::usual(1, false), |_| 7));
    assert_eq!(counts(&found["flows"][0]), [17, 3, 1, 1]);
}

#[test]
fn only_the_receivers_mss_limits_a_segment() {
    for (own, limit, len, segments) in [
        (536, 1460, 1448, 1),
        (1380, 1460, 1460, 1),
        (1380, 1460, 2896, 2),
        (1460, 536, 1448, 3),
        (1460, 8960, 5000, 1),
        // Whole numbers of its own show the sender's smaller MTU.
        (1460, 8960, 4 * 1448, 4),
    ] {
        let mut d = Dialogue::new(1, true);
        (d.packets[0].1.mss, d.packets[1].1.mss) = (Some(limit), Some(own));
        d.send(100, 0..1).last().payload = vec![7; len];
        assert_eq!(flow_of(&d)["segments"], segments, "{own} {limit} {len}");
    }
}

#[test]
fn of_two_syn_acks_the_one_that_is_taken_counts() {
    for (place, shift) in [(1, 1 << 30), (2, 99_999), (3, 1 << 30), (6, 3 << 30)] {
        let mut d = Dialogue::usual(1, true);
        let mut other = (d.packets[place - 1].0, d.packets[1].1.clone());
        other.1.seq = other.1.seq.wrapping_add(shift);
        d.packets.insert(place, other);
        let found = analyzed(&d.pcap());
        let flows = found["flows"].as_array().unwrap();
        assert_eq!(
            (flows.len(), counts(&flows[0]), &flows[0]["bytes"]),
            (1, [17, 3, 1, 1], &json!(14 * 1448))
        );
    }
}

#[test]
fn both_sides_of_a_firewall_that_rewrites_numbers_are_flows_of_their_own() {
    for handshake in [0, 3] {
        let sides = [1, 0x7123_4567]
            .map(|first| Dialogue::usual(first, true).frames().split_off(handshake));
        let found = found_in(sides.concat());
        let flows: Vec<_> = found["flows"].as_array().unwrap().iter().map(counts).collect();
        assert_eq!(flows, [[17, 3, 1, 1]; 2]);
    }
}

#[test]
fn an_ack_that_the_capture_lacks_stays_out_of_the_rtt() {
    let mut d = Dialogue::new(1, false);
    d.send(100, 0..1).ack(200, 1, 0);
    // The next ACK comes with the receiver's own data, after more of the sender's, and for data that is missing too.
    d.send(1000, 1..2).ack(60_000, 2, 0).last().payload = vec![1; 19];
    d.send(61_000, 2..3).send(61_400, 3..4).ack(61_500, 4, 0).last().seq += 19;
    d.send(62_000, 4..5).ack(62_400, 6, 0).last().seq += 19;
    let rtt = &flow_of(&d)["rtt_us"];
    assert_eq!([&rtt["smoothed"], &rtt["max"]], [100_000.0; 2]);

    d.send(63_000, 6..7).ack(63_900, 7, 0).last().seq += 19;
    assert_eq!(flow_of(&d)["rtt_us"]["max"], 900_000.0, "one that is only late counts");
}

#[test]
fn a_step_of_the_clock_stays_out_of_the_rtt() {
    let (first, mut second) = (Dialogue::usual(1, true), Dialogue::usual(1, true));
    for (_, seg) in &mut second.packets {
        *if seg.from == SENDER { &mut seg.to } else { &mut seg.from } =
            crate::End::of_host(3, 5000);
    }
    let found = analyzed(&pcap(Default::default(), [first.frames(), second.frames()].concat()));
    assert_eq!(found["flows"][1]["rtt_us"], found["flows"][0]["rtt_us"]);
    assert_eq!(counts(&found["flows"][1]), [17, 3, 1, 1]);

    let mut d = Dialogue::new(1, false);
    d.send(1000, 0..1)
        .ack(600, 1, 0)
        .send(950, 1..2)
        .ack(1050, 2, 0)
        .send(1100, 2..3)
        .ack(1200, 3, 0);
    assert_eq!(flow_of(&d)["rtt_us"]["min"], 100_000.0);
}

#[test]
fn an_event_goes_when_all_its_retransmissions_prove_needless() {
    for (duplicates, expected) in [(1..3, [6, 2, 2, 0]), (1..2, [6, 2, 1, 1])] {
        let mut d = Dialogue::new(1, false);
        d.send(100, 0..4)
            .ack(200, 1, 0)
            .send(500, 1..3)
            .ack(600, 4, 0)
            .ack(610, 4, 0)
            .sacks(duplicates);
        let flow = flow_of(&d);
        assert_eq!(counts(&flow), expected);
        assert_eq!(
            [
                flow["events"].as_array().unwrap().len() as u64,
                1 - flow["disproved_events"].as_u64().unwrap()
            ],
            [expected[3]; 2]
        );
    }
}

#[test]
fn a_fin_that_is_sent_again_under_the_next_number_adds_no_byte() {
    let mut d = Dialogue::new(1, true);
    for (millis, shift) in [(100, 0), (400, 1)] {
        let seg = if shift == 0 { d.send(100, 0..1) } else { &mut d }.send(millis, 1..2).last();
        (seg.flags, seg.payload, seg.seq) = ("F".into(), Vec::new(), seg.seq + shift);
    }
    assert_eq!([&flow_of(&d)["bytes"], &flow_of(&d)["retransmits"]], [1448, 1]);
}

#[test]
fn an_empty_segment_shows_that_a_missing_one_was_sent_before() {
    // That may be the flow's first.
    for missing in [1, 0] {
        let mut d = Dialogue::new(1, true);
        d.send(100, 0..missing).send(100, missing + 1..missing + 2).last().payload.clear();
        d.send(400, missing..missing + 1);
        assert_eq!([&flow_of(&d)["gaps"], &flow_of(&d)["retransmits"]], [1, 1]);
    }
}

#[test]
fn a_segment_that_a_captures_first_has_overtaken_is_no_retransmission() {
    let mut d = Dialogue::new(1, false);
    d.packets.clear();
    d.send(100, 1..2).send(101, 0..1).ack(200, 2, 0);
    let flow = flow_of(&d);
    assert_eq!([&flow["bytes"], &flow["out_of_order"], &flow["retransmits"]], [2 * 1448, 1, 0]);
}

#[test]
fn a_later_segment_corrects_the_guess_at_the_segment_size() {
    let mut d = Dialogue::new(1, false);
    d.packets[1].1.mss = Some(536);
    d.send(100, 0..1).last().payload = vec![7; 4 * 536];
    d.send(100, 2..3).last().payload = vec![7; 2 * 1460];
    assert_eq!(flow_of(&d)["segments"], 6);
}

#[test]
fn a_lasting_rise_of_the_rtt_is_believed() {
    let mut d = Dialogue::new(1, false);
    (0..3).for_each(|at| {
        _ = d.send(100 + 2000 * u64::from(at), at..at + 1).ack(
            2100 + 2000 * u64::from(at),
            at + 1,
            0,
        )
    });
    assert_eq!(flow_of(&d)["rtt_us"]["max"], 2e6);
}

#[test]
fn a_finished_connections_numbers_may_be_used_again() {
    let mut d = Dialogue::usual(1, true);
    for at in [d.packets.len() - 1, d.packets.len() - 3] {
        let mut fin = d.packets[at].1.clone();
        fin.seq = if fin.from == SENDER { d.seq(14) } else { fin.seq };
        (fin.flags, fin.payload) = ("F".into(), Vec::new());
        d.packets.push((700, fin));
    }
    let again: Vec<_> =
        d.packets.iter().map(|(millis, seg)| (millis + 60_000, seg.clone())).collect();
    d.packets.extend(again);
    let found = analyzed(&d.pcap());
    assert_eq!([0, 1].map(|at| counts(&found["flows"][at])), [[18, 3, 1, 1]; 2]);
}
