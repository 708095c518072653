//! maar never offers more than it was asked to, and never waits without a deadline.

use std::collections::BTreeMap;
use std::time::Duration;

use maar::cli::MixArgs;
use maar::generator::{Carrier, Generator, PlainHttp};
use maar::plan::Load;
use maar::protocol::Codec;
use maar::report::{Decision, Report, summary};
use maar::stats::{Measured, Tally};
use maar_engine::Instant;
use maar_engine::sim::{Pair, host};
use proptest::prelude::*;
use proptest::sample::select;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::hostile::{Action, Ending, Hostile, Sighting};
use crate::shared::{add_journey, request, set_origins};
use crate::{Core, pair, report_of, server, workload};

const TIMEOUT: Duration = Duration::from_millis(400);
const HTTP: &str = "http://198.18.0.1";
const RAW: &str = "tcp://198.18.0.1:7";
/// What one connection may hold unsent, as docs/limits.md states.
const MAX_UNSENT: u32 = 1 << 20;

/// Each request has a name of its own.
fn load(flags: &str) -> Load {
    if let Some(flags) = flags.strip_prefix("raw") {
        let mut load = workload(flags).load(RAW).unwrap();
        load.mix[0].request = request("tcp", "/r/{n};");
        return load;
    }
    let args = workload(&format!("{flags} --var n=0..999999"));
    args.load(&format!("{HTTP}/r/{{n}};")).unwrap()
}

fn against<C: Codec, T: Carrier>(client: Generator<C, T>, server: Hostile) -> Core<C, T, Hostile> {
    let mut client = host(2, 1, client, |_| {});
    client.parts_mut().0.start(Instant::ZERO);
    let server = host(1, 1, server, |config| {
        config.listen = vec![7, 80];
        config.receive_window = 64 * 1024;
    });
    Pair::new(client, server, &"delay=500us".parse().unwrap())
}

/// The report of `flags` against a server that does what `choose` says, and the tries that it saw.
fn run(flags: &str, choose: impl FnMut(&Sighting) -> Action + 'static) -> (Report, Vec<Sighting>) {
    let load = load(flags);
    let mut cores = [against(<Generator>::new(&load, 0, 1), Hostile::new(choose))];
    let report = report_of(&load, &mut cores);
    (report, cores[0].server.parts_mut().0.sightings.clone())
}

fn millis(at: Instant) -> u64 {
    at.as_nanos() / 1_000_000
}

#[test]
fn a_visit_whose_connections_keep_closing_sends_its_own_requests_and_no_more() {
    let mut args = workload("--connection-rate 1 -d 1s --requests-per-connection 20 --pipeline 8");
    args.mix = [("/", 5), ("/until-close/10", 1)]
        .map(|(path, weight)| MixArgs {
            path: Some(path.into()),
            weight: Some(weight),
            ..Default::default()
        })
        .map(|entry| (String::new(), entry))
        .into();
    let load = args.load(HTTP).unwrap();
    let mut cores = [pair(PlainHttp::new(&load, 0, 1), server(), "")];
    let Report { requests, connections, retries, workload, .. } = report_of(&load, &mut cores);
    assert_eq!([requests.started, requests.completed, requests.abandoned], [20, 20, 0]);
    assert_eq!(cores[0].server.parts_mut().0.tally(cores[0].now).0.completed, 20);
    let closes = workload.unwrap().mix[1].completed;
    assert!(connections.opened <= closes + 1 && retries["unread"] == requests.retried);
    assert!(requests.retried > 0);
}

#[test]
fn a_request_that_is_always_refused_is_sent_five_times_with_growing_pauses() {
    for action in [Action::Refuse, Action::GoAway] {
        let (report, tries) = run("--http 2 -n 1", move |_| action);
        let gaps: Vec<_> =
            tries.windows(2).map(|pair| millis(pair[1].at) - millis(pair[0].at)).collect();
        assert!(gaps.len() == 4 && gaps.is_sorted() && gaps[0] >= 2 && gaps[3] >= 250, "{gaps:?}");
        assert_eq!((report.errors["refused_stream"], report.retries["refused"]), (1, 4));
        let text = summary(&report);
        assert!(text.contains("refused the HTTP/2 stream") && !text.contains("closed"), "{text}");
    }
}

#[test]
fn a_refused_request_keeps_its_place_in_a_closed_loop() {
    for flags in ["", "--think-time 1s"] {
        let (report, tries) = run(&format!("--http 2 -c 2 -d 300ms {flags}"), |_| Action::Refuse);
        assert_eq!((report.requests.started, tries.len()), (2, 10), "{flags}");
    }
}

#[test]
fn one_timeout_covers_all_tries() {
    let relents =
        |seen: &Sighting| if millis(seen.at) < 3000 { Action::Refuse } else { Action::Answer };
    for (flags, requests) in [("-n 1", 1), ("-n 2 --request-size 1MB", 2)] {
        let (report, _) = run(&format!("--http 2 --timeout 500ms {flags}"), relents);
        assert!(
            report.errors["refused_stream"] == requests && report.elapsed_s <= 0.5,
            "{report:?}"
        );
    }
    // The last try gets only what is left.
    let stalls =
        |seen: &Sighting| if millis(seen.at) < 300 { Action::Refuse } else { Action::Stall };
    let (report, _) = run("--http 2 --timeout 500ms -n 1", stalls);
    assert!(
        report.errors["timeout"] == 1 && (0.5..0.501).contains(&report.elapsed_s),
        "{report:?}"
    );
}

#[test]
fn a_request_that_an_error_ends_is_never_sent_again() {
    let kills_the_third =
        |seen: &Sighting| if seen.number == 2 { Action::GoAwayWithError } else { Action::Answer };
    let (mut report, tries) = run("--http 2 -n 89 -c 1", kills_the_third);
    assert_eq!((report.errors["stream_reset"], report.requests.retried, tries.len()), (29, 0, 89));
    report.judge(&["errors<=0".parse().unwrap()]);
    assert_eq!(report.verdict.result, Decision::Fail);
}

#[test]
fn a_request_that_makes_the_server_close_is_sent_twice_if_it_is_idempotent() {
    let is_fatal = |seen: &Sighting| seen.name == "100";
    for (flags, sent) in [("--http 2", 2), ("", 2), ("--http 2 -X POST", 1), ("-X POST", 1)] {
        let choose =
            move |seen: &Sighting| if is_fatal(seen) { Action::Close } else { Action::Answer };
        let (report, tries) = run(&format!("-n 300 -c 16 {flags}"), choose);
        assert_eq!(tries.iter().filter(|seen| is_fatal(seen)).count(), sent, "{flags}");
        assert_eq!((report.requests.completed, report.errors["closed"]), (299, 1));
        assert_eq!(report.retries["idle_close"], sent as u64 - 1);
    }
}

#[test]
fn a_request_that_a_goaway_covers_is_not_sent_again_after_the_close() {
    let choose =
        |seen: &Sighting| if seen.number == 2 { Action::GoAwayAndClose } else { Action::Answer };
    let (report, tries) = run("--http 2 -n 4 -c 1", choose);
    assert_eq!((report.errors["closed"], report.requests.retried, tries.len()), (1, 0, 4));
}

#[test]
fn an_unread_request_takes_an_idle_connection_after_the_last_has_started() {
    let (report, _) = run("--http 2 -n 8 -c 2 --streams 3", |seen| {
        let second = [Action::Answer, Action::Answer, Action::Stall, Action::GoAwayAndStall];
        if seen.connection == 1 { second[seen.number as usize] } else { Action::Answer }
    });
    assert_eq!([report.requests.completed, report.errors["timeout"]], [7, 1]);
    assert_eq!((report.retries["unread"], report.connections.opened), (1, 2));
}

#[test]
fn a_visit_goes_on_after_an_idle_close_whether_by_fin_or_by_reset() {
    for action in [Action::Close, Action::Reset] {
        let choose = move |seen: &Sighting| if seen.number == 3 { action } else { Action::Answer };
        let (report, _) = run("--connection-rate 1 -d 1s --requests-per-connection 5", choose);
        assert_eq!([report.requests.completed, report.retries["idle_close"]], [5, 1], "{action:?}");
    }
}

#[test]
fn a_visit_stays_with_its_target() {
    let mut load = load("--http 2 --connection-rate 10 -d 1s --requests-per-connection 4");
    load.origin.targets = [80, 7].map(|port| ([198, 18, 0, 1], port).into()).into();
    let server = Hostile::new(|seen| match seen.number {
        2 => Action::AnswerAndGoAway,
        _ => Action::Answer,
    });
    let report = report_of(&load, &mut [against(<Generator>::new(&load, 0, 1), server)]);
    let shares = report.targets.iter().map(|target| (target.completed, target.connections));
    assert_eq!(shares.collect::<Vec<_>>(), [(20, 10); 2]);
}

#[test]
fn a_visit_ends_with_a_connection_that_has_gone_silent() {
    for flags in ["", "--http 2"] {
        let visit = "--connection-rate 1 -d 1s --requests-per-connection 6 --timeout 300ms";
        let choose = |seen: &Sighting| if seen.number < 3 { Action::Answer } else { Action::Stall };
        let (Report { requests, connections, verdict, .. }, _) =
            run(&format!("{visit} {flags}"), choose);
        let counts = [requests.completed, requests.failed, requests.abandoned, connections.opened];
        assert_eq!((counts, verdict.result), ([3, 1, 2, 1], Decision::Incomplete), "{flags}");
    }
}

#[test]
fn a_visit_outlives_a_stream_that_fails_alone() {
    for action in [Action::Refuse, Action::ResetStream] {
        let choose = move |seen: &Sighting| if seen.name == "1" { action } else { Action::Answer };
        let (Report { requests, connections, .. }, _) =
            run("--http 2 --connection-rate 1 -d 1s --requests-per-connection 6", choose);
        let counts = [requests.completed, requests.failed, requests.abandoned, connections.opened];
        assert_eq!(counts, [5, 1, 0, 1], "{action:?}");
    }
}

#[test]
fn a_request_does_not_time_out_behind_a_server_that_announces_its_close_and_stays() {
    for flags in ["--pipeline 4 -n 8", "--connection-rate 1 -d 1s --requests-per-connection 8"] {
        let choose =
            |seen: &Sighting| if seen.number == 2 { Action::AnswerAndHold } else { Action::Answer };
        let (report, _) = run(&format!("{flags} -c 1 --timeout 500ms"), choose);
        let counts = [report.requests.completed, report.requests.failed, report.connections.peak];
        assert_eq!(counts, [8, 0, 1], "{flags}");
    }
}

#[test]
fn a_retry_that_times_out_during_a_handshake_does_not_fail_that() {
    // A round trip takes 100 ms. The first request times out, since it waits for ARP. The third meets
    // the close, and the SYN for its retry leaves after 200 ms.
    let load = load("-R 1 -d 3s -c 1 --timeout 250ms");
    let choose = |seen: &Sighting| if seen.number == 1 { Action::Close } else { Action::Answer };
    let client = <Generator>::new(&load, 0, 1);
    let mut cores = [pair(client, Hostile::new(choose), "delay=50ms")];
    let Report { errors, retries, connections, .. } = report_of(&load, &mut cores);
    assert_eq!([retries["idle_close"], errors["timeout"], connections.failed], [1, 2, 0]);
}

#[test]
fn a_server_that_takes_one_request_on_each_connection_fails_none() {
    let (report, _) = run("--http 2 -n 200 -c 2 --streams 16 -X POST", |_| Action::AnswerAndGoAway);
    assert_eq!((report.requests.completed, report.connections.opened), (200, 200));
}

#[test]
fn a_server_that_allows_no_stream_is_not_waited_for() {
    let (report, _) = run("--http 2 -n 3 -c 1", |_| Action::Settings { streams: 0, window: 0 });
    assert_eq!((report.requests.completed, report.connections.opened), (3, 3));
}

/// Runs to the end, and returns the most that a connection had unsent and the most requests in flight.
fn watch<C: Codec, T: Carrier>(pair: &mut Core<C, T, Hostile>, limit: Duration) -> (u32, u64) {
    let (mut unsent, mut in_flight, mut next_look) = (0, 0, Instant::ZERO);
    let has_ended = pair.run_until(limit, &mut |_, _, _| true, |pair| {
        let (client, mut cx) = pair.client.parts_mut();
        if pair.now >= next_look {
            next_look = pair.now + Duration::from_millis(1);
            cx.for_each(|conn, _| unsent = unsent.max(conn.info().unsent));
            in_flight = in_flight.max(client.tally(pair.now).0.unfinished());
        }
        client.is_done()
    });
    assert!(has_ended, "the run has not ended after {limit:?}");
    (unsent, in_flight)
}

#[test]
fn a_server_that_asks_for_replies_and_never_reads_them_costs_no_more_than_the_limit() {
    let mut pair =
        against(<Generator>::new(&load("--http 2 -n 1"), 0, 1), Hostile::new(|_| Action::Flood));
    let (unsent, _) = watch(&mut pair, Duration::from_secs(3));
    assert!((MAX_UNSENT / 4..MAX_UNSENT).contains(&unsent), "{unsent}");
    assert_eq!(pair.client.parts_mut().0.tally(pair.now).0.failed(), 1);
}

/// Checks each request's tries against the retry table.
fn assert_tries_are_allowed(server: &Hostile, is_idempotent: bool) {
    let mut requests = BTreeMap::<&str, Vec<&Sighting>>::new();
    server.sightings.iter().for_each(|seen| requests.entry(&seen.name).or_default().push(seen));
    for tries in requests.values() {
        let (mut refusals, mut idle_closes) = (0, 0);
        assert!(tries[tries.len() - 1].at - tries[0].at < TIMEOUT, "{tries:?}");
        for pair in tries.windows(2) {
            let history = server.connections[pair[0].connection];
            let is_unread = matches!(history.ending, Ending::Announced { first_unread } if pair[0].number >= first_unread);
            match pair[0].action {
                None if is_unread && history.answered > 0 => {}
                None if is_unread => refusals += 1,
                Some(Action::Refuse) => refusals += 1,
                None if history.answered > 0 && history.ending == Ending::Silent => {
                    assert!(pair[1].connection > pair[0].connection, "{tries:?}");
                    idle_closes += 1;
                }
                _ => panic!("{tries:?} after {history:?}"),
            }
        }
        assert!(refusals <= 4 && idle_closes <= u32::from(is_idempotent), "{tries:?}");
    }
}

/// Each has at most four connections. All but the last ask for 120 requests.
const MODES: [&str; 10] = [
    "-R 120 -d 1s -c 4",
    "-R 240 -n 120 -c 4 --requests-per-connection 3",
    "-n 120 -c 4",
    "-n 120 -c 4 --requests-per-connection 1 --close rst",
    "-n 120 -c 4 --think-time 5ms",
    "--connection-rate 120 -d 1s -c 4",
    "--connection-rate 10 -d 1s -c 4 --requests-per-connection 12",
    "--connection-rate 40 -d 1s -c 4 --requests-per-connection 3 --think-time 20ms",
    "journeys -n 40 -c 4",
    "-d 100ms -c 4",
];

/// With whether their requests are idempotent.
const PROTOCOLS: [(&str, bool); 10] = [
    ("", true),
    ("--body x", false),
    ("--pipeline 4", true),
    ("--pipeline 4 -X POST", false),
    ("-X PUT --request-size 70kB", true),
    ("--http 2", true),
    ("--http 2 --streams 4", true),
    ("--http 2 --streams 4 --request-size 20kB", false),
    ("raw", false),
    ("raw --pipeline 4", false),
];

fn actions() -> impl Strategy<Value = Action> {
    use Action::*;
    let plain = [
        AnswerLate,
        Stall,
        Refuse,
        ResetStream,
        AnswerAndGoAway,
        AnswerAndHold,
        GoAway,
        GoAwayAndStall,
        GoAwayAndClose,
        GoAwayWithError,
        Close,
        Reset,
        Truncate,
    ];
    prop_oneof![
        40 => select(plain.to_vec()),
        8 => (0..4u32, select(vec![0, 100, 65_535])).prop_map(|(streams, window)| Settings { streams, window }),
        1 => Just(Flood),
    ]
}

fn load_for(mode: &str, protocol: &str) -> Load {
    let timeout = format!("--timeout {}ms", TIMEOUT.as_millis());
    let Some(mode) = mode.strip_prefix("journeys") else {
        return load(&format!("{protocol} {mode} {timeout}"));
    };
    let mut load = load(&format!("{mode} {timeout}"));
    set_origins(&mut load, &[("http/1.1", HTTP), ("h2", HTTP), ("tcp", RAW)]);
    add_journey(&mut load, &[(0, "/r/a{n};"), (1, "/r/b{n};{v}"), (2, "/r/c{n};{v}")]);
    add_journey(&mut load, &[(1, "/r/d{n};"), (1, "/r/e{n};{v}"), (1, "/r/f{n};{v}")]);
    load
}

fn check<C: Codec, T: Carrier>(load: &Load, server: Hostile, is_idempotent: bool) -> Tally {
    let mut pair = against(Generator::<C, T>::new(load, 0, 1), server);
    // Without a duration, each request may take its whole timeout, and a second to close after it.
    let sending = load.duration.unwrap_or((TIMEOUT + Duration::from_secs(1)) * 120 / 4);
    let (unsent, in_flight) = watch(&mut pair, sending + Duration::from_millis(2200));
    assert!(unsent <= MAX_UNSENT && in_flight <= 4 * load.pipeline as u64, "{unsent}, {in_flight}");
    let tally = pair.client.parts_mut().0.tally(pair.now).0;
    let server = pair.server.parts_mut().0;
    assert_tries_are_allowed(server, is_idempotent);
    assert!(server.sightings.len() as u64 <= tally.started + tally.retried());
    assert!(tally.opened <= tally.started + tally.retried() + 4);
    // Raw TCP cannot tell a flood from an answer.
    let is_answer = |seen: &&Sighting| matches!(seen.action, Some(Action::Answer));
    let has_flood = server.sightings.iter().any(|seen| seen.action == Some(Action::Flood));
    assert!(
        has_flood || tally.completed <= server.sightings.iter().filter(is_answer).count() as u64
    );
    assert_eq!(tally.opened, tally.closed);
    pair.run(Duration::from_secs(120));
    assert_eq!(pair.client.parts_mut().1.usage().records, 0);
    tally
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 30 * crate::figures::config().cases, ..crate::figures::config() })]

    #[test]
    fn whatever_a_server_does_it_sees_no_more_than_the_retry_table_allows(
        mode in select(&MODES[..]),
        (protocol, is_idempotent) in select(&PROTOCOLS[..]),
        misdeeds in prop::collection::vec(actions(), 1..4),
        share in select(&[0.03, 0.3, 0.9][..]),
        seed: u64,
    ) {
        prop_assume!(!mode.contains("think") || !protocol.contains(" 4"));
        let load = load_for(mode, protocol);
        let is_idempotent = is_idempotent || !load.journeys.is_empty();
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let mut floods = 0;
        let server = Hostile::new(move |_| {
            let action = misdeeds[random.random_range(..misdeeds.len())];
            let misbehaves = random.random_bool(share) && (action != Action::Flood || floods < 2);
            floods += u32::from(misbehaves && action == Action::Flood);
            if misbehaves { action } else { Action::Answer }
        });
        let tally = match PlainHttp::can_run(&load) {
            true => check::<maar::protocol::http1::Client, maar::protocol::Plain>(&load, server, is_idempotent),
            false => check::<maar::protocol::AnyCodec, maar::protocol::tls::Connector>(&load, server, is_idempotent),
        };
        if mode != MODES[9] {
            prop_assert_eq!(tally.started + tally.missed + tally.abandoned + tally.cancelled, 120);
        }
        // The wait at the end outlasts the timeout, so only a visit's later requests can be left.
        prop_assert!(tally.unfinished() == 0 || load.visits, "{} unfinished", tally.unfinished());
    }
}
