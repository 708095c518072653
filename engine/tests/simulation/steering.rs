//! 64 shards behind a simulated NIC, whose RSS may or may not do what they expect.

use std::time::Duration;

use maar_engine::internals::{Rss, Steering};
use maar_engine::sim::packet::{End, Seg};
use maar_engine::sim::transfer::Transfer;
use maar_engine::sim::{Direction, Pair, host};
use maar_engine::{CloseReason, DropReason, Instant};

use crate::{HOUR, Host, SERVER};

const SHARDS: usize = 64;
const BYTES: u64 = 20_000;

/// The queue for a frame. The hash is worked out bit by bit, sharing nothing with the engine's.
fn toeplitz_queue(key: &[u8; 40], frame: &[u8]) -> usize {
    if frame[12..14] != [8, 0] {
        return 0;
    }
    let bit = |bytes: &[u8], at: usize| u32::from(bytes[at / 8] >> (7 - at % 8) & 1);
    let window = |at: usize| (at..at + 32).fold(0, |window, at| window << 1 | bit(key, at));
    let set = (0..96).filter(|&at| bit(&frame[26..38], at) == 1);
    set.fold(0, |hash, at| hash ^ window(at)) as usize % 128 % SHARDS
}

/// Runs 16 connections for each shard, and returns how many packets were handed over.
fn handed_off(shards_connect: bool, queue_of: impl Fn(&[u8]) -> usize) -> u64 {
    let shard = |is_client: bool, seed: usize, connections: usize| -> Host {
        let mut app = Transfer::serving(BYTES);
        if is_client {
            app.to_open = vec![(Instant::ZERO, SERVER.address.into(), BYTES); connections].into();
        }
        host(if is_client { 1 } else { 2 }, seed as u64, app, |config| config.listen = vec![80])
    };
    let rss = Rss::new(&Rss::STANDARD_KEY, Rss::even_table(128, SHARDS));
    let places = Steering::group(SHARDS, rss).into_iter().enumerate();
    let mut shards: Vec<Host> =
        places.map(|(seed, place)| shard(shards_connect, seed, 16).steered(Some(place))).collect();
    let mut peer = shard(!shards_connect, 99, 16 * SHARDS);

    let mut now = Instant::ZERO;
    for _ in 0..3000 {
        now += Duration::from_micros(100);
        peer.poll(now);
        for frame in peer.link_mut().outbox.drain(..) {
            shards[queue_of(&frame)].link_mut().inbox.push_back(frame);
        }
        for shard in &mut shards {
            shard.poll(now);
            peer.link_mut().inbox.append(&mut shard.link_mut().outbox);
        }
    }

    let (mut ended, mut handed_off) = (0, 0);
    for shard in &mut shards {
        let (app, cx) = shard.parts_mut();
        assert!(!app.ended.is_empty(), "every shard has work");
        for end in &app.ended {
            assert_eq!(end.reason, CloseReason::Finished);
            assert_eq!((end.progress.received, end.progress.corrupt), (BYTES, 0));
        }
        ended += app.ended.len();
        handed_off += cx.counters().handed_off;
    }
    assert_eq!([ended, peer.parts_mut().0.ended.len()], [16 * SHARDS; 2]);
    handed_off
}

#[test]
fn with_correct_rss_nothing_is_handed_over() {
    for connect in [true, false] {
        assert_eq!(handed_off(connect, |frame| toeplitz_queue(&Rss::STANDARD_KEY, frame)), 0);
    }
}

#[test]
fn with_a_wrong_key_packets_still_reach_their_owners() {
    let key = Rss::STANDARD_KEY.map(|byte| byte.wrapping_mul(7));
    for connect in [true, false] {
        assert!(handed_off(connect, |frame| toeplitz_queue(&key, frame)) > 10_000);
    }
}

#[test]
fn with_everything_on_queue_0_packets_still_reach_their_owners() {
    for connect in [true, false] {
        assert!(handed_off(connect, |_| 0) > 10_000);
    }
}

#[test]
fn a_full_mailbox_drops_and_counts_and_works_again_once_it_is_read() {
    let rss = Rss::new(&Rss::STANDARD_KEY, vec![1; 128]);
    let serving = |place| {
        host(2, 1, Transfer::serving(0), |config| config.listen = vec![80]).steered(Some(place))
    };
    let [mut receiver, mut owner] = Steering::group(2, rss)
        .into_iter()
        .map(serving)
        .collect::<Vec<Host>>()
        .try_into()
        .ok()
        .unwrap();
    let syn =
        |port| Seg { flags: "S".into(), ..Seg::new(End::of_host(1, port), SERVER, 1) }.to_frame();
    for (ports, answered) in [(1..5001, 4096), (5001..5101, 4196)] {
        receiver.link_mut().inbox.extend(ports.map(syn));
        while receiver.poll(Instant::ZERO) {}
        while owner.poll(Instant::ZERO) {}
        assert_eq!(
            (
                owner.link_mut().outbox.len(),
                receiver.parts_mut().1.counters().drops(DropReason::HandOffFull)
            ),
            (answered, 904)
        );
    }
}

#[test]
fn timestamps_rise_from_one_connection_to_the_next_whichever_shard_has_it() {
    let places = Steering::group(4, Rss::in_software(4)).into_iter().enumerate();
    let mut last = 0;
    for (number, place) in places {
        let client = host(1, number as u64, Transfer::sending(SERVER.address, 500_000), |config| {
            config.tcp = "eifel=safe".parse().unwrap()
        });
        let server = host(2, 1, Transfer::serving(0), |config| config.listen = vec![80]);
        let mut pair =
            Pair::new(client.steered(Some(place)), server, &"delay=50us".parse().unwrap());
        pair.now += Duration::from_millis(10) * number as u32;
        let mut wire = |_, direction, frame: &mut Vec<u8>| {
            if let Some(seg) = Seg::parse(frame).filter(|_| direction == Direction::Up) {
                let value = seg.timestamps.unwrap().0;
                assert!(value >= last + u32::from(seg.has('S')), "{value} after {last}");
                last = value;
            }
            true
        };
        assert!(
            pair.run_until(HOUR, &mut wire, |pair| !pair.client.parts_mut().0.ended.is_empty())
        );
    }
}
