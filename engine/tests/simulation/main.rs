//! A shard and its peer over a seeded, impaired link. `MAAR_SEED=N` replays one run.

mod middlebox;
mod smol;
mod steering;

use std::time::Duration;

use maar_engine::sim::packet::{End, Seg};
use maar_engine::sim::transfer::Transfer;
use maar_engine::sim::{Direction, MemoryLink, Pair, host};
use maar_engine::{CloseReason, Config, Instant, Shard, TcpEvent, Usage};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

type Host = Shard<MemoryLink, Transfer>;

const SERVER: End = End::of_host(2, 80);
const HOUR: Duration = Duration::from_secs(3600);

/// Runs `case` for each seed, and names the seed if it fails.
fn for_seeds(count: u64, case: impl Fn(u64) + std::panic::RefUnwindSafe) {
    let chosen = std::env::var("MAAR_SEED").ok().map(|seed| seed.parse().unwrap());
    for seed in chosen.map_or(0..count, |seed| seed..seed + 1) {
        assert!(std::panic::catch_unwind(|| case(seed)).is_ok(), "replay with MAAR_SEED={seed}");
    }
}

fn pick(random: &mut Pcg64Mcg, key: &str, values: &[&str]) -> String {
    format!("{key}={},", values.choose(random).unwrap())
}

fn random_settings(random: &mut Pcg64Mcg, config: &mut Config) {
    let choices: &[(&str, &[&str])] = &[
        ("sack", &["on", "on", "off"]),
        ("timestamps", &["on", "on", "off"]),
        ("rtor", &["on", "off"]),
        ("rrthresh", &["2", "4", "20"]),
        ("eifel", &["on", "safe", "off"]),
        ("dsack", &["on", "off"]),
        ("frto", &["on", "off"]),
        ("undo-fast", &["on", "off"]),
        ("loss", &["dupack", "rack"]),
        ("limited-transmit", &["on", "off"]),
        ("early-retransmit", &["on", "off"]),
        ("cc", &["cubic", "newreno"]),
        ("prr", &["on", "off"]),
        ("hystart", &["on", "off"]),
        ("keepalive", &["off", "off", "300ms"]),
        // Enough to outlast a spike.
        ("keepalive-probes", &["100"]),
        ("cwv", &["on", "off"]),
        ("ecn", &["accept", "on", "off"]),
        ("icn", &["off", "observe", "control"]),
        ("icn-timestamps", &["on", "off"]),
        ("nagle", &["off", "off", "on"]),
        ("iw", &["1", "4", "10"]),
        ("delack", &["0ms", "40ms", "200ms"]),
        ("min-rto", &["20ms", "200ms"]),
        ("mss", &["300", "1460", "1460"]),
    ];
    let list: String = choices.iter().map(|(key, values)| pick(random, key, values)).collect();
    config.tcp = list.parse().unwrap();
    config.listen = vec![80];
    config.receive_window = *[2000, 30_000, 4 << 20].choose(random).unwrap();
    config.send_buffer = *[4096, 1 << 20].choose(random).unwrap();
}

fn random_impairment(random: &mut Pcg64Mcg, seed: u64) -> maar_engine::Impairment {
    let choices: &[(&str, &[&str])] = &[
        ("loss", &["0", "1%", "3%", "8%"]),
        ("delay", &["10us", "2ms", "40ms"]),
        ("jitter", &["0s", "5ms"]),
        ("reorder", &["0", "2%", "20%"]),
        ("reorder-delay", &["1ms", "60ms"]),
        ("duplicate", &["0", "5%"]),
        ("spike", &["0s", "0s", "700ms@100ms/3s"]),
        ("rate", &["5mbit", "10gbit"]),
        ("queue", &["10", "1000"]),
    ];
    let list: String = choices.iter().map(|(key, values)| pick(random, key, values)).collect();
    format!("{list}seed={seed}").parse().unwrap()
}

fn random_host(random: &mut Pcg64Mcg, number: u8, app: Transfer) -> Host {
    random_host_with(random, number, app, |_| {})
}

fn random_host_with(
    random: &mut Pcg64Mcg,
    number: u8,
    mut app: Transfer,
    configure: impl FnOnce(&mut Config),
) -> Host {
    app.copy = random.random();
    app.read_pause = random.random_bool(0.25).then_some((Duration::from_millis(400), 20_011));
    let mut shard = host(number, random.random(), app, |config| {
        random_settings(random, config);
        configure(config);
    });
    shard.link_mut().capacity = *[2, usize::MAX].choose(random).unwrap();
    shard
}

fn random_size(random: &mut Pcg64Mcg) -> u64 {
    let most = *[0, 3000, 150_000].choose(random).unwrap();
    random.random_range(0..=most)
}

/// Every connection got exactly `expected` bytes, and nothing is left in the shard.
fn assert_clean(shard: &mut Host, connections: usize, expected: u64) {
    let (app, cx) = shard.parts_mut();
    let ended: Vec<_> =
        app.ended.iter().filter(|ended| ended.progress.received > 0 || expected == 0).collect();
    assert_eq!(ended.len(), connections, "{:?}", app.ended);
    for ended in ended {
        assert_eq!((ended.progress.received, ended.progress.corrupt), (expected, 0), "{ended:?}");
        // The last ACK can be lost after the peer has left TIME-WAIT.
        assert!(matches!(ended.reason, CloseReason::Finished | CloseReason::Reset), "{ended:?}");
    }
    assert_eq!(cx.usage(), Usage::default());
}

#[test]
fn random_settings_and_impairments_deliver_every_byte_and_leave_nothing() {
    for_seeds(3000, |seed| {
        let random = &mut Pcg64Mcg::seed_from_u64(seed);
        let (request, reply, connections) =
            (random_size(random), random_size(random), random.random_range(1..4));
        let mut client = Transfer::serving(0);
        client.to_open = vec![(Instant::ZERO, SERVER.address.into(), request); connections].into();
        let (client, server) =
            (random_host(random, 1, client), random_host(random, 2, Transfer::serving(reply)));
        let mut pair = Pair::new(client, server, &random_impairment(random, seed));
        // Some runs straddle the wrap of the microsecond clock.
        pair.now += Duration::from_micros((seed % 2) * ((1 << 32) - 300_000));
        let marking = *[0.0, 0.05].choose(random).unwrap();
        let mut mark = |_, _, frame: &mut Vec<u8>| {
            if let Some(seg) =
                Seg::parse(frame).filter(|seg| seg.ecn != 0 && random.random_bool(marking))
            {
                *frame = Seg { ecn: 3, ..seg }.to_frame();
            }
            true
        };
        pair.run_until(2 * HOUR, &mut mark, |_| false);
        assert_clean(&mut pair.client, connections, reply);
        assert_clean(&mut pair.server, connections, request);
    });
}

#[test]
fn sequence_numbers_wrap_in_the_middle_of_an_impaired_transfer() {
    const BYTES: u64 = 200_000;
    for_seeds(100, |seed| {
        let pair = |start: Instant| {
            let random = &mut Pcg64Mcg::seed_from_u64(seed);
            let client = random_host(random, 1, Transfer::sending(SERVER.address, BYTES));
            let server = random_host(random, 2, Transfer::serving(1000));
            Pair { now: start, ..Pair::new(client, server, &random_impairment(random, seed)) }
        };
        let sequence_numbers = |pair: &mut Pair<Host, Host>| {
            let mut seen = Vec::new();
            let mut note = |_, direction, frame: &mut Vec<u8>| {
                seen.extend(
                    Seg::parse(frame).filter(|_| direction == Direction::Up).map(|seg| seg.seq),
                );
                true
            };
            pair.run_until(2 * HOUR, &mut note, |_| false);
            seen
        };
        // The initial sequence number follows a clock, so a later start puts it just below 2³².
        let short_of_wrap = sequence_numbers(&mut pair(Instant::ZERO))[0]
            .wrapping_add(BYTES as u32 / 2)
            .wrapping_neg();
        let mut pair = pair(Instant::from_nanos(u64::from(short_of_wrap) * 4000));
        let seen = sequence_numbers(&mut pair);
        assert!(seen[0] > u32::MAX - BYTES as u32 && seen.iter().any(|&seq| seq < BYTES as u32));
        assert_clean(&mut pair.client, 1, 1000);
        assert_clean(&mut pair.server, 1, BYTES);
    });
}

#[test]
fn a_clean_path_needs_no_retransmission_and_few_ports_serve_many_connections() {
    let mut client = Transfer::serving(0);
    let starts = (0..2000).map(|i| Instant::ZERO + Duration::from_millis(i));
    client.to_open = starts.map(|at| (at, SERVER.address.into(), 100)).collect();
    let client = host(1, 1, client, |config| config.source_ports = 5000..=5009);
    let server = host(2, 1, Transfer::serving(30_000), |config| config.listen = vec![80]);
    let mut pair = Pair::new(client, server, &"delay=100us".parse().unwrap());
    assert!(pair.run(HOUR));
    assert_clean(&mut pair.client, 2000, 30_000);
    assert_clean(&mut pair.server, 2000, 100);
    for shard in [&mut pair.client, &mut pair.server] {
        assert_eq!(shard.parts_mut().1.counters().events(TcpEvent::Retransmit), 0);
    }
}

#[test]
fn smoltcp_as_client_or_server_gets_and_gives_every_byte() {
    for_seeds(2000, |seed| {
        let random = &mut Pcg64Mcg::seed_from_u64(seed);
        let (ours, theirs) = (random_size(random), random_size(random));
        let (shard, peer) = if seed % 2 == 0 {
            let shard = random_host(random, 1, Transfer::sending(SERVER.address, ours));
            (shard, smol::Smol::new(random, SERVER, None, theirs))
        } else {
            let shard = random_host(random, 2, Transfer::serving(ours));
            (shard, smol::Smol::new(random, End::of_host(1, 5000), Some(SERVER), theirs))
        };
        let mut pair = Pair::new(shard, peer, &random_impairment(random, seed));
        assert!(pair.run(2 * HOUR), "stalled");
        assert_eq!(pair.server.received, ours);
        assert_clean(&mut pair.client, 1, theirs);
    });
}
