//! Two shards, and between them a firewall or NAT that changes what they say.

use std::collections::HashMap;
use std::time::Duration;

use maar_engine::TcpEvent::*;
use maar_engine::sim::packet::{End, Seg};
use maar_engine::sim::transfer::Transfer;
use maar_engine::sim::{Direction, MemoryLink, Pair, host};
use maar_engine::{DropReason, Instant, Shard, TcpEvent};

type Host = Shard<MemoryLink, Transfer>;
const SERVER: End = End::of_host(2, 80);

fn pair(tcp: [&str; 2], up: u64, down: u64, impair: &str) -> Pair<Host, Host> {
    let client =
        host(1, 1, Transfer::sending(SERVER.address, up), |c| c.tcp = tcp[0].parse().unwrap());
    let server = host(2, 1, Transfer::serving(down), |c| {
        (c.tcp, c.listen) = (tcp[1].parse().unwrap(), vec![80])
    });
    Pair::new(client, server, &impair.parse().unwrap())
}

fn events(shard: &mut Host, event: TcpEvent) -> u64 {
    shard.parts_mut().1.counters().events(event)
}

/// A middlebox that sees each TCP segment, may change it, and returns false to drop it.
fn middlebox(
    mut change: impl FnMut(Instant, Direction, &mut Seg) -> bool,
) -> impl FnMut(Instant, Direction, &mut Vec<u8>) -> bool {
    move |now, direction, frame| {
        let Some(mut seg) = Seg::parse(frame) else { return true };
        let passes = change(now, direction, &mut seg);
        *frame = seg.to_frame();
        passes
    }
}

#[test]
fn rto_restart_does_not_slow_short_transfers_without_sack() {
    let run = |rtor: &str| {
        let tcp = format!("sack=off,mss=1012,rtor={rtor}");
        let mut pair = pair([&tcp, &tcp], 0, 10_000, "delay=50ms");
        let mut seen = 0;
        let mut wire = middlebox(|_, direction, seg| {
            seen += u32::from(direction == Direction::Down && !seg.payload.is_empty());
            seg.payload.is_empty() || ![3, 9].contains(&seen)
        });
        pair.run_until(Duration::from_secs(5), &mut wire, |_| false);
        [Timeout, Retransmit, WindowReduction].map(|event| events(&mut pair.server, event))
    };
    assert_eq!(run("on"), run("off"), "timeouts, retransmissions, reductions");
}

#[test]
fn timestamps_stripped_in_one_direction_do_not_stop_the_connection() {
    let mut pair = pair(["", ""], 100, 100, "delay=1ms");
    let mut wire = middlebox(|_, direction, seg| {
        seg.timestamps = seg.timestamps.filter(|_| direction == Direction::Up);
        true
    });
    pair.run_until(Duration::from_secs(30), &mut wire, |_| false);
    let (app, cx) = pair.server.parts_mut();
    let missing = cx.counters().drops(DropReason::MissingTimestamp);
    assert_eq!(app.received, 100, "{missing} dropped as missing_timestamp");
}

#[test]
fn two_ends_that_are_out_of_step_do_not_answer_each_other_without_limit() {
    // A firewall that randomises sequence numbers fails over, and its offsets change.
    let (mut pair, mut acks) = (pair(["", ""], 20_000, 0, "delay=50us"), 0);
    let mut data = 0;
    let mut wire = middlebox(|_, _, seg| {
        data += u32::from(!seg.payload.is_empty());
        if data > 5 {
            seg.seq = seg.seq.wrapping_add(0x4000_0000);
            acks += u32::from(seg.payload.is_empty());
        }
        true
    });
    pair.run_until(Duration::from_secs(1), &mut wire, |_| false);
    drop(wire);
    assert!(acks < 100, "{acks} bare ACKs in one second, on one connection");
}

#[test]
fn after_a_lost_syn_ack_both_ends_agree_about_ecn() {
    let run = |loses: bool| {
        let mut pair = pair(["ecn=on", ""], 0, 300_000, "delay=1ms");
        let (mut lost, mut marked) = (!loses, 0);
        let mut wire = middlebox(|_, direction, seg| {
            if seg.ecn == 2 {
                (seg.ecn, marked) = (3, marked + 1);
            }
            !(direction == Direction::Down && seg.has('S')) || std::mem::replace(&mut lost, true)
        });
        pair.run_until(Duration::from_secs(60), &mut wire, |_| false);
        drop(wire);
        (marked, events(&mut pair.server, EcnReduction))
    };
    let (usual, (marked, reductions)) = (run(false), run(true));
    assert!(
        marked == 0 || reductions > 0,
        "{marked} marks, {reductions} reductions; usually {usual:?}"
    );
}

#[test]
fn every_clock_wraps_unnoticed() {
    let run = |tcp: &str, start_micros: u64| {
        let mut pair = pair([tcp, tcp], 300_000, 300_000, "delay=20ms");
        pair.now += Duration::from_micros(start_micros);
        let (began, mut seen) = (pair.now, 0);
        let mut wire = middlebox(|now, _, seg| {
            seen += u32::from(!seg.payload.is_empty());
            let is_out = (250..650).contains(&(now - began).as_millis());
            !is_out && (seg.payload.is_empty() || seen % 37 != 0)
        });
        pair.run_until(Duration::from_secs(600), &mut wire, |_| false);
        let counts = [Retransmit, Timeout, FastRetransmit, SpuriousTimeout, CongestionEvent]
            .map(|event| events(&mut pair.server, event));
        let ended = pair.client.parts_mut().0.ended[0].progress.clone();
        (ended.received, ended.corrupt, ended.last_byte_at - began, counts)
    };
    for tcp in ["icn=observe", "loss=rack", "timestamps=off,sack=off", "eifel=safe,icn=control"] {
        let usual = run(tcp, 1 << 20);
        assert_eq!((usual.0, usual.1), (300_000, 0));
        // Stamps, deadlines, the initial sequence number's clock, timestamps, and the period.
        for wrap in [1 << 31, 1 << 32, 1 << 34, 1 << 35, 1 << 41, 1 << 42, (1u64 << 54) / 1000] {
            for before in [10, 200, 400, 800, 1500] {
                let start = (wrap - before * 1000) / 1024 * 1024;
                assert_eq!(run(tcp, start), usual, "{tcp}, {before} ms before {wrap} µs");
            }
        }
    }
}

#[test]
fn with_useless_sack_blocks_a_lossy_transfer_is_as_quick_as_without_sack() {
    let shift = |by: u32| {
        move |seg: &mut Seg| {
            seg.sack.iter_mut().for_each(|b| *b = b.start.wrapping_add(by)..b.end.wrapping_add(by))
        }
    };
    let (without, ..) = lossy("", |seg| seg.sack_permitted = false);
    for (seconds, timeouts, fast_retransmits) in [
        lossy("", |seg| seg.sack.clear()),
        lossy("", shift(0x1234_5678)),
        lossy("", shift(0x9234_5678)),
        lossy("loss=rack", shift(0x1234_5678)),
    ] {
        assert!(
            seconds < 1.05 * without && timeouts <= 1 && fast_retransmits > 15,
            "{seconds} s against {without} s"
        );
    }
}

/// Seconds and timeouts for 3 MB over 20 ms, with every 100th data segment lost.
fn lossy(tcp: &str, mut change: impl FnMut(&mut Seg)) -> (f64, u64, u64) {
    let mut pair = pair([tcp, tcp], 0, 3_000_000, "delay=10ms");
    let mut seen = 0;
    let mut wire = middlebox(|_, _, seg| {
        change(seg);
        seen += u32::from(!seg.payload.is_empty());
        seg.payload.is_empty() || seen % 100 != 0
    });
    let is_done = |pair: &mut Pair<Host, Host>| pair.client.parts_mut().0.received == 3_000_000;
    assert!(pair.run_until(Duration::from_secs(600), &mut wire, is_done));
    let [timeouts, fast] = [Timeout, FastRetransmit].map(|event| events(&mut pair.server, event));
    (pair.now.as_nanos() as f64 / 1e9, timeouts, fast)
}

#[test]
fn stripped_options_only_slow_a_transfer_and_rewritten_numbers_change_nothing() {
    let bare = |seg: &mut Seg| {
        (seg.timestamps, seg.mss, seg.window_shift, seg.sack_permitted) = (None, None, None, false)
    };
    let randomise = |seg: &mut Seg| {
        let (own, other) = if seg.from.address.port() == 80 {
            (0x9000_0000, 0u32.wrapping_sub(0x4567_0000))
        } else {
            (0x4567_0000, 0u32.wrapping_sub(0x9000_0000))
        };
        (seg.seq, seg.ack) = (seg.seq.wrapping_add(own), seg.ack.map(|n| n.wrapping_add(other)));
        seg.sack
            .iter_mut()
            .for_each(|b| *b = b.start.wrapping_add(other)..b.end.wrapping_add(other));
    };
    assert!(lossy("", bare).2 > 0);
    assert_eq!(lossy("", randomise), lossy("", |_| {}));
}

#[test]
fn a_nat_that_reuses_its_port_sees_timestamps_rise() {
    // One client address. The NAT gives each new connection the same outside port, a second after
    // the last has ended; the server has closed first. A stateful box drops the bare ACK that
    // answers a SYN.
    let run = |stateful: bool| {
        let mut client = Transfer::serving(0);
        let at = |second| Instant::ZERO + Duration::from_secs(second);
        client.to_open = (0..40).map(|n| (at(n), SERVER.address.into(), 100_000)).collect();
        let server = host(2, 1, Transfer::serving(0), |c| c.listen = vec![80]);
        let mut pair = Pair::new(host(1, 1, client, |_| {}), server, &"delay=1ms".parse().unwrap());
        let (mut inside, mut is_opening, mut syns) = (0, false, HashMap::<u16, u32>::new());
        let mut answered = 0;
        let mut wire = middlebox(|_, direction, seg| {
            if direction == Direction::Up {
                let port = seg.from.address.port();
                if seg.has('S') {
                    let count = syns.entry(port).or_default();
                    *count += 1;
                    if *count == 1 {
                        (inside, is_opening) = (port, true);
                    }
                }
                seg.from.address.set_port(7777);
                return port == inside;
            }
            seg.to.address.set_port(inside);
            if seg.has('S') {
                (is_opening, answered) = (false, answered + 1);
            }
            !(stateful && is_opening)
        });
        pair.run_until(Duration::from_millis(39_900), &mut wire, |_| false);
        drop(wire);
        (answered, syns.values().filter(|&&count| count > 1).count())
    };
    assert_eq!([run(false), run(true)], [(40, 0); 2], "connections made; with a repeated SYN");
}
