//! Limits reached, peers that stall, and time that jumps.

use std::time::Duration;

use maar::plan::Site;
use maar::server::Server;
use maar::stats::{Cause, Measured};
use maar_engine::sim::packet::{End as Address, Seg};
use maar_engine::sim::{Pair, host};
use maar_engine::{DropReason, Instant, TcpEvent};

use crate::script::{End, Script};
use crate::{Client, Host, Run, pair, plan, server};

fn visited(
    mut script: Script,
    connections: usize,
    site: &Site,
) -> Pair<Host<Script>, Host<Server>> {
    script.is_client = true;
    let mut client = host(2, 1, script, |_| {});
    (0..connections).for_each(|_| {
        _ = client.parts_mut().1.connect("198.18.0.1:80".parse().unwrap(), ()).unwrap()
    });
    let server = host(1, 1, Server::new(site), |config| config.listen = vec![80]);
    Pair::new(client, server, &"delay=50us".parse().unwrap())
}

#[test]
fn idle_peers_stalled_readers_and_endless_heads_are_timed_out() {
    let site = Site { idle_timeout: Duration::from_secs(60), ..Site::with_size(64) };
    // One byte of the head comes each millisecond.
    let endless =
        Script::new(b"GET /".chunks(1).chain(std::iter::repeat_n(&b"a"[..], 50_000)), End::Stay);
    let stalled = Script {
        reads: false,
        ..Script::new(["GET /bytes/9000000000 HTTP/1.1\r\n\r\n"], End::Stay)
    };
    for (script, open_for, closed_by, failed) in
        [(Script::new([""], End::Stay), 59, 61, 0), (endless, 29, 31, 0), (stalled, 59, 121, 1)]
    {
        let mut pair = visited(script, 1, &site);
        let mut after = |seconds| {
            pair.run(Duration::from_secs(seconds));
            pair.server.parts_mut().0.tally(pair.now).0
        };
        assert_eq!(after(open_for).open(), 1);
        let tally = after(closed_by - open_for);
        assert_eq!((tally.open(), tally.errors[Cause::Timeout as usize]), (0, failed));
    }
}

#[test]
fn a_head_past_its_limit_is_refused_at_once_in_either_role() {
    let fields = "A: b\r\n".repeat(300);
    for excess in [format!("A: {}", "b".repeat(70_000)), fields + "\r\n"] {
        let mut pair = visited(
            Script::new([format!("GET / HTTP/1.1\r\n{excess}")], End::Stay),
            1,
            &Site::with_size(64),
        );
        pair.run(Duration::from_millis(10));
        assert!(pair.client.parts_mut().0.text().starts_with("HTTP/1.1 431 "));
        let run =
            Run::of("/ -n 1", Script::new([format!("HTTP/1.1 200 OK\r\n{excess}")], End::Stay));
        assert!(run.errors(Cause::Malformed) == 1 && run.elapsed < Duration::from_millis(10));
    }
}

#[test]
fn unfinished_heads_share_a_limit_which_frees_up_again() {
    let site = Site { held_limit: 100_000, ..Site::with_size(64) };
    let head = format!("GET /{}", "a".repeat(60_000));
    let mut pair = visited(Script::new([&head, &head], End::Stay), 2, &site);
    pair.run(Duration::from_secs(40));
    assert_eq!(pair.client.parts_mut().0.text().matches("HTTP/1.1 503 ").count(), 1);
    *pair.client.parts_mut().0 =
        Script { is_client: true, ..Script::new([&head, " HTTP/1.1\r\n\r\n"], End::Stay) };
    pair.client.parts_mut().1.connect("198.18.0.1:80".parse().unwrap(), ()).unwrap();
    pair.run(Duration::from_secs(1));
    assert!(pair.client.parts_mut().0.text().starts_with("HTTP/1.1 404 "));
}

#[test]
fn a_full_table_drops_and_counts_and_serves_the_rest_when_there_is_room() {
    let mut pair = pair(
        Client::new(&plan("/delay/100 -c 20 -n 40 --requests-per-connection 1 --close rst"), 0, 1),
        server(),
        "",
    );
    pair.server =
        host(1, 1, server(), |config| (config.listen, config.max_connections) = (vec![80], 8));
    assert_eq!(Run::finish(&mut pair).tally.completed, 40);
    assert!(pair.server.parts_mut().1.counters().drops(DropReason::TableFull) >= 12);
}

#[test]
fn time_wait_does_not_fill_a_small_table() {
    let mut pair =
        pair(Client::new(&plan("/ -c 4 -n 1000 --requests-per-connection 1"), 0, 1), server(), "");
    pair.server =
        host(1, 1, server(), |config| (config.listen, config.max_connections) = (vec![80], 100));
    assert_eq!(Run::finish(&mut pair).tally.completed, 1000);
    let (_, cx) = pair.server.parts_mut();
    assert_eq!((cx.counters().drops(DropReason::TableFull), cx.usage().time_wait), (0, 25));
}

#[test]
fn real_clients_connect_during_a_syn_flood_which_takes_no_more_than_its_limit() {
    let mut pair =
        pair(Client::new(&plan("/ -n 500 --requests-per-connection 1"), 0, 1), server(), "");
    pair.server =
        host(1, 1, server(), |config| (config.listen, config.max_half_open) = (vec![80], 100));
    let syn = |port| Seg {
        flags: "S".into(),
        ..Seg::new(Address::of_host(9, port), Address::of_host(1, 80), 5)
    };
    pair.server.link_mut().inbox.extend((1..=20_000).map(|port| syn(port).to_frame()));
    while pair.server.poll(Instant::ZERO) {}
    assert_eq!(pair.server.parts_mut().1.usage().connections, 100);
    assert_eq!(Run::finish(&mut pair).tally.completed, 500);
    assert_eq!(pair.server.parts_mut().1.counters().events(TcpEvent::CookieAccepted), 500);
}

#[test]
fn a_generator_that_was_paused_does_not_blame_the_target_for_it() {
    let mut pair = pair(Client::new(&plan("/delay/50 -R 10k -c 1000 -d 20s"), 0, 1), server(), "");
    pair.run(Duration::from_secs(1));
    // The answers arrive, and wait.
    for _ in 0..10_000 {
        pair.now += Duration::from_millis(1);
        pair.server.poll(pair.now);
        pair.client.link_mut().inbox.append(&mut pair.server.link_mut().outbox);
    }
    let mut run = Run::finish(&mut pair);
    assert_eq!((run.tally.failed(), run.tally.started + run.tally.missed), (0, 200_000));
    assert!(run.millis_at(1.0) >= 10_000.0 && run.tally.pressure.paused >= Duration::from_secs(10));
}

#[test]
fn a_million_timers_at_once_are_all_counted_and_a_step_stays_short() {
    const MILLION: u64 = 1_000_000;
    let mut client =
        host(2, 1, Client::new(&plan("/ -c 1m -n 1m --timeout 500ms"), 0, 1), |config| {
            config.addresses = vec!["198.18.0.2-198.18.0.40/16".parse().unwrap()];
            config.max_connections = 2 << 20;
        });
    client.parts_mut().0.start(Instant::ZERO);
    // Only ARP is answered. Every SYN goes out at the same instant, and is lost.
    let mut server = host(1, 1, server(), |_| {});
    client.poll(Instant::ZERO);
    client.poll(Instant::ZERO);
    server.link_mut().inbox.append(&mut client.link_mut().outbox);
    server.poll(Instant::ZERO);
    client.link_mut().inbox.append(&mut server.link_mut().outbox);
    while client.poll(Instant::ZERO) {
        client.link_mut().outbox.clear();
    }
    let (mut now, mut steps) = (Instant::ZERO, 0);
    while !client.parts_mut().0.is_done() {
        now = client.next_poll().unwrap().max(now);
        client.poll(now);
        steps += u64::from(now >= Instant::ZERO + Duration::from_millis(500));
    }
    let tally = client.parts_mut().0.tally(now).0;
    assert_eq!(
        [tally.started, tally.errors[Cause::Timeout as usize], tally.failed_connections],
        [MILLION; 3]
    );
    assert!(steps >= MILLION / 128, "no step fires more than 128");
}
