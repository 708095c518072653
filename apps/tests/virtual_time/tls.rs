//! TLS in virtual time: what handshakes may cost a core, and records that TCP cuts anywhere.

use std::time::Duration;

use maar::cli::TlsArgs;
use maar::generator::Generator;
use maar::plan::{Listen, Load, Site};
use maar::server::Server;
use maar::stats::{Measured, Tally};
use maar_engine::sim::{Pair, host};
use maar_engine::{App, CloseReason, Conn, Context, Instant};

use crate::script::{End, Script};
use crate::{Host, pair, report_of, workload};

type Client = Generator;

/// `line` is a path and flags.
fn both_ends(line: &str, settings: &str) -> (Load, Site) {
    let (path, flags) = line.split_once(' ').unwrap();
    let mut load = workload(flags).load(&format!("https://198.18.0.1:80{path}")).unwrap();
    let tls;
    (load.origin.tls, tls) = TlsArgs { tls: vec![settings.into()] }.pair(&load).unwrap().unzip();
    let listeners: Vec<Listen> = vec!["https:80".parse().unwrap()];
    (load, Site { listeners, tls, ..Site::with_size(64) })
}

fn tally<A: Measured>(host: &mut Host<A>) -> Tally {
    host.parts_mut().0.tally(Instant::ZERO + Duration::from_secs(3600)).0
}

#[test]
fn a_handshake_takes_its_round_trips_and_the_first_request_waits_for_them() {
    for (settings, trips) in [("version=1.3", 1.0), ("version=1.2", 2.0)] {
        let (load, site) = both_ends("/ -n 20 -c 1 --requests-per-connection 1", settings);
        let report = report_of(
            &load,
            &mut [pair(Client::new(&load, 0, 1), Server::new(&site), "delay=5ms")],
        );
        let in_trips = |micros: f64| (micros / 1000.0).round() / 10.0;
        let latency = report.latency_us;
        assert_eq!(
            [latency.connect.p50, latency.handshake.unwrap().p50, latency.request.p50]
                .map(in_trips),
            [1.0, trips, trips + 2.0]
        );
    }
}

#[test]
fn a_storm_of_handshakes_gets_one_turn_in_a_step() {
    let (load, site) = both_ends("/ -n 300 -c 300 --requests-per-connection 1", "group=x25519");
    let (mut pair, mut before) =
        (pair(Client::new(&load, 0, 1), Server::new(&site), "delay=20ms"), [0, 0]);
    assert!(pair.run_until(Duration::from_secs(60), &mut |_, _, _| true, |pair| {
        let now =
            [tally(&mut pair.client).tls.handshakes(), tally(&mut pair.server).tls.handshakes()];
        assert!(now[0] - before[0] <= 1 && now[1] - before[1] <= 1);
        before = now;
        pair.client.parts_mut().0.is_done()
    }));
    assert_eq!((before, tally(&mut pair.client).completed), ([300, 300], 300));
}

#[test]
fn any_size_of_segment_and_a_bad_link_leave_the_bytes_exact() {
    for (mss, settings) in (88..104).zip(
        ["version=1.2", "key-update=1", "cipher=chacha20,version=1.2", "resume=on"]
            .into_iter()
            .cycle(),
    ) {
        let (load, site) = both_ends(
            "/echo -n 12 -c 2 --pipeline 3 --requests-per-connection 3 --request-size 17000 --check-body echo --timeout 9m",
            settings,
        );
        let mut client = host(2, 1, Client::new(&load, 0, 1), |config| {
            config.tcp = format!("mss={mss}").parse().unwrap()
        });
        client.parts_mut().0.start(Instant::ZERO);
        let server = host(1, 1, Server::new(&site), |config| config.listen = vec![80]);
        let mut pairs = [Pair::new(
            client,
            server,
            &format!("delay=1ms,loss=1%,reorder=5%,seed={mss}").parse().unwrap(),
        )];
        let report = report_of(&load, &mut pairs);
        assert_eq!(
            (report.requests.completed, report.bytes.body_rx, report.tls.unwrap().failed),
            (12, 12 * 17_000, 0),
            "{settings}"
        );
    }
}

#[test]
fn a_server_that_closes_with_its_last_flight_gets_one_connection_for_each_request() {
    struct Closer(Server);
    impl App for Closer {
        type State = <Server as App>::State;
        fn poll(&mut self, cx: &mut Context<'_, Self::State>) {
            self.0.poll(cx);
            cx.for_each(|conn, _| {
                if conn.info().unsent > 0 {
                    conn.close();
                }
            });
        }
        fn next_poll(&self) -> Option<Instant> {
            self.0.next_poll()
        }
        fn connected(&mut self, conn: &mut Conn<'_>, state: &mut Self::State) {
            self.0.connected(conn, state);
        }
        fn data(&mut self, conn: &mut Conn<'_>, state: &mut Self::State, bytes: &[u8]) -> usize {
            self.0.data(conn, state, bytes)
        }
        fn closed(&mut self, conn: &mut Conn<'_>, state: Self::State, reason: CloseReason) {
            self.0.closed(conn, state, reason);
        }
    }
    let (load, site) = both_ends("/ -n 2 -c 1 --timeout 100ms", "version=1.3");
    let target = Closer(Server::new(&site));
    let report = report_of(&load, &mut [pair(Client::new(&load, 0, 1), target, "")]);
    assert_eq!([report.connections.opened, report.errors["closed"]], [2, 2]);
}

/// The server's causes of failure, after `count` clients have each sent `bytes`, for `seconds`.
fn faults_after(site: &Site, bytes: &[u8], count: usize, seconds: u64) -> Vec<(String, u64)> {
    struct Sender(Vec<u8>);
    impl App for Sender {
        type State = ();
        fn connected(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
            conn.send(&self.0);
        }
        fn data(&mut self, _: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
            bytes.len()
        }
    }
    let mut client = host(2, 1, Sender(bytes.into()), |_| {});
    (0..count)
        .for_each(|_| _ = client.parts_mut().1.connect(([198, 18, 0, 1], 80).into(), ()).unwrap());
    let server = host(1, 1, Server::new(site), |config| config.listen = vec![80]);
    let mut pair = Pair::new(client, server, &"delay=50us".parse().unwrap());
    pair.run(Duration::from_secs(seconds));
    let tally = tally(&mut pair.server);
    assert_eq!(tally.open() + tally.tls.faults.values().sum::<u64>(), count as u64);
    tally.tls.faults.into_iter().collect()
}

#[test]
fn a_stalled_or_oversized_handshake_costs_the_server_bounded_time_and_memory() {
    let (_, site) = both_ends("/ -n 1", "");
    let begun = b"\x16\x03\x01\x00\x04\x01\x00\xff\x00";
    for stalled in [&b""[..], &begun[..3], begun] {
        assert_eq!(faults_after(&site, stalled, 2, 29), []);
        assert_eq!(faults_after(&site, stalled, 2, 31), [("timeout".into(), 2)]);
    }
    let endless = [&begun[..], &b"\x16\x03\x01\x00\x01x".repeat(30_000)].concat();
    assert_eq!(faults_after(&site, &endless, 1, 1), [("too_large".into(), 1)]);
    let faults = faults_after(&Site { held_limit: 100_000, ..site }, begun, 30, 5);
    assert!(matches!(&faults[..], [(cause, 18..=20)] if cause == "overloaded"), "{faults:?}");
}

#[test]
fn a_stalled_handshake_ends_at_the_generators_timeout() {
    let (load, _) = both_ends("/ -n 1 --timeout 3s", "");
    let stalled = Script::new([b"\x16\x03\x03\x00\x09\x02"], End::Stay);
    let report = report_of(&load, &mut [pair(Client::new(&load, 0, 1), stalled, "")]);
    assert_eq!((report.errors["timeout"], report.tls.unwrap().failures["timeout"]), (1, 1));
}

#[test]
fn the_server_hears_a_generators_alert_even_if_that_closes_by_reset() {
    let ((load, _), (_, stranger)) =
        (both_ends("/ -n 3 -c 1 --close rst", ""), both_ends("/ -n 1", ""));
    let mut pairs = [pair(Client::new(&load, 0, 1), Server::new(&stranger), "")];
    assert_eq!(report_of(&load, &mut pairs).errors["tls"], 3);
    assert!(tally(&mut pairs[0].server).tls.faults.keys().all(|cause| cause.starts_with("alert_")));
    assert_eq!(tally(&mut pairs[0].server).tls.faults.len(), 1);
}
