//! Every request that was asked for ends in one count, every status is counted, and the verdict follows.

use std::time::Duration;

use maar::cli::{MixArgs, TlsArgs};
use maar::generator::Generator;
use maar::plan::{Load, Site};
use maar::report::{Decision, Report, summary};
use maar::server::Server;
use maar::stats::Measured;
use maar_engine::Instant;
use maar_engine::sim::packet::Seg;
use maar_engine::sim::{Direction, Wire};
use proptest::prelude::*;
use proptest::sample::select;

use crate::{Client, pair, plan, report, report_until, server, workload};

/// Each asks for this many requests in two seconds.
const ASKED: u64 = 300;
const MODES: [&str; 7] = [
    "-R 150 -d 2s -c 60",
    "-R 150 -d 2s -c 3",
    "-R 150 -n 300 -c 20 --requests-per-connection 4",
    "-n 300 -c 20",
    "--connection-rate 50 -d 2s --requests-per-connection 3",
    "--connection-rate 50 -d 2s --requests-per-connection 3 -c 3",
    "--connection-rate 30 -d 2s --requests-per-connection 5 --think-time 300ms",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    None,
    /// One frame in so many is lost.
    Loss(u32),
    /// Nothing gets through from this millisecond on.
    Outage(u64),
    /// One in so many of the server's segments with data becomes a reset, or a FIN.
    Reset(u32),
    Close(u32),
    /// One SYN in so many is refused.
    Refusal(u32),
}

impl Fault {
    fn wire(self) -> Box<Wire<'static>> {
        let mut count = 0;
        Box::new(move |now, way, frame| {
            let Some(mut seg) = Seg::parse(frame) else { return true };
            let (has_data, is_down) = (!seg.payload.is_empty(), way == Direction::Down);
            let mut is_hit = |period: u32| {
                count += 1;
                count % period == 0
            };
            seg.flags = match self {
                Self::Loss(period) => return !is_hit(period),
                Self::Outage(millis) => return now.as_nanos() < millis * 1_000_000,
                Self::Reset(period) if is_down && has_data && is_hit(period) => "R.".into(),
                Self::Close(period) if is_down && has_data && is_hit(period) => "F.".into(),
                Self::Refusal(period) if is_down && seg.has('S') && is_hit(period) => "R.".into(),
                _ => return true,
            };
            seg.payload.clear();
            *frame = seg.to_frame();
            true
        })
    }
}

fn faults() -> impl Strategy<Value = Fault> {
    prop_oneof![
        Just(Fault::None),
        (5..50u32).prop_map(Fault::Loss),
        (0..2000u64).prop_map(Fault::Outage),
        (1..40u32).prop_map(Fault::Reset),
        (1..40u32).prop_map(Fault::Close),
        (1..5u32).prop_map(Fault::Refusal),
    ]
}

/// Its report, and the 503s that the servers sent.
fn play(
    (load, site): &(Load, Site),
    cores: usize,
    fault: Fault,
    signal: Option<Duration>,
) -> (Report, u64) {
    let end = |core| pair(<Generator>::new(load, core, cores), Server::new(site), "");
    let mut pairs: Vec<_> = (0..cores).map(end).collect();
    let report = report_until(signal, &mut *fault.wire(), load, &mut pairs);
    let sent = pairs.iter_mut().map(|pair| pair.server.parts_mut().0.tally(pair.now).0.status[503]);
    (report, sent.sum())
}

fn ends(scheme: &str, flags: &str) -> (Load, Site) {
    let mut args = workload(&format!("{flags} --timeout 700ms"));
    if scheme != "tcp" {
        let entry = |path: &str| MixArgs { path: Some(path.into()), ..MixArgs::default() };
        args.mix = ["/bytes/3000", "/status/503", "/delay/90"]
            .map(|path| (String::new(), entry(path)))
            .into();
        args.request.check_body = Some("pattern".into());
    }
    let (mut load, tls);
    load = args.load(&format!("{scheme}://198.18.0.1:80")).unwrap();
    (load.origin.tls, tls) = TlsArgs::default().pair(&load).unwrap().unzip();
    let listener = format!("{}:80", scheme.replace("tcp", "echo")).parse().unwrap();
    (load, Site { listeners: vec![listener], tls, ..Site::with_size(64) })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 9 * crate::figures::config().cases, ..crate::figures::config() })]

    #[test]
    fn each_request_has_one_fate_and_each_response_its_status(
        mode in select(&MODES[..]),
        (scheme, flags) in select(vec![("http", ""), ("http", "--pipeline 3"), ("https", ""), ("http", "--http 2 --streams 3"), ("https", "--http 2"), ("tcp", "")]),
        fault in faults(),
        signal in prop::option::weighted(0.3, 1..1900u64),
        cores in 1..3usize,
    ) {
        prop_assume!(!mode.contains("think") || !flags.ends_with('3'));

        let (mut report, sent_503) = play(&ends(scheme, &format!("{mode} {flags}")), cores, fault, signal.map(Duration::from_millis));
        let own = report.requests.clone();

        prop_assert_eq!(own.started, own.completed + own.failed + own.unfinished);
        prop_assert_eq!(own.failed, report.errors.values().sum::<u64>());
        prop_assert_eq!(own.started + own.missed + own.abandoned + own.cancelled, ASKED, "{:?}", own);
        if scheme != "tcp" {
            let of_failed = report.failed_status.values().sum::<u64>();
            prop_assert_eq!(report.status.values().sum::<u64>(), own.completed + of_failed);
            let seen_503 = report.status.get("503").copied().unwrap_or(0);
            prop_assert!(seen_503 <= sent_503 && (seen_503 == sent_503 || fault != Fault::None));
        }

        report.judge(&["errors<=0".parse().unwrap()]);
        let is_whole = !report.interrupted && own.completed > 0 && own.missed + own.abandoned <= ASKED / 100;
        match report.verdict.result {
            Decision::Pass => prop_assert!(is_whole && own.failed + own.unfinished == 0),
            Decision::Fail => prop_assert!(is_whole && own.failed + own.unfinished > 0),
            other => prop_assert_eq!(other, Decision::Incomplete),
        }
        prop_assert!(summary(&report).contains(report.verdict.result.word().unwrap()));
    }
}

fn judged(mut report: Report, rule: &str) -> Report {
    report.judge(&[rule.parse().unwrap()]);
    report
}

#[test]
fn a_response_with_a_wrong_body_has_its_status_counted() {
    let mut args = workload("-R 100 -d 1s --check-body pattern");
    let entry =
        |path: &str| (String::new(), MixArgs { path: Some(path.into()), ..MixArgs::default() });
    args.mix = ["/bytes/100", "/status/503"].map(entry).into();
    let load = args.load("http://198.18.0.1/").unwrap();
    let half = crate::report_of(&load, &mut [pair(Client::new(&load, 0, 1), server(), "")]);
    let half = judged(half, "5xx<1%");
    assert_eq!((half.status["200"], half.status["503"]), (50, 50));
    assert!(half.thresholds[0].shown.contains("50") && half.enforce_verdict().is_err());
    assert_eq!(half.verdict.result, Decision::Fail);

    let all = report("/status/503 --check-body pattern -R 100 -d 3s", server(), "");
    assert!(all.limit.as_ref().unwrap().reason.contains("100% of the requests failed"), "{all:?}");
    assert_eq!(judged(all, "4xx<1%").verdict.result, Decision::Incomplete);
}

#[test]
fn the_result_and_the_limit_give_one_share_of_failures() {
    let (report, _) = play(&ends("http", "-R 1000 -d 2s -c 2"), 1, Fault::Reset(2), None);
    let (own, text) = (&report.requests, summary(&report));
    assert!(own.missed > own.started && own.unfinished == 0, "{own:?}");
    let share = format!("{:.1}%", 100.0 * own.failed as f64 / own.started as f64);
    for words in ["failed", "of the requests failed"] {
        assert!(text.contains(&format!("{share} {words}")), "{text}");
    }
}

#[test]
fn the_four_verdicts() {
    let line = "/ -R 100 -d 2s";
    let whole = report(line, server(), "");
    assert_eq!(whole.verdict.result, Decision::None);
    assert_eq!(judged(whole.clone(), "p99<1s").verdict.result, Decision::Pass);
    assert_eq!(judged(whole, "p99<1us").verdict.result, Decision::Fail);
    let mut cores = [pair(Client::new(&plan(line), 0, 1), server(), "")];
    let signal = Some(Duration::from_millis(500));
    let cut = judged(report_until(signal, &mut |_, _, _| true, &plan(line), &mut cores), "p99<1s");
    assert!(summary(&cut).contains("INCOMPLETE") && cut.verdict.reasons[0].contains("signal"));
}

#[test]
fn connections_that_were_never_tried_are_counted_and_make_a_run_incomplete() {
    let load = plan("/ -c 1000 -d 1s");
    // It has source ports for a tenth of them.
    let mut client = maar_engine::sim::host(2, 1, Client::new(&load, 0, 1), |own| {
        own.source_ports = 5000..=5099
    });
    client.parts_mut().0.start(Instant::ZERO);
    let target = maar_engine::sim::host(1, 1, server(), |own| own.listen = vec![80]);
    let pair = maar_engine::sim::Pair::new(client, target, &"delay=20ms".parse().unwrap());
    let report = judged(crate::report_of(&load, &mut [pair]), "errors<=0");
    assert_eq!((report.connections.opened, report.connections.unopened), (100, 900));
    assert_eq!(report.verdict.result, Decision::Incomplete);
}

#[test]
fn visits_that_the_end_cuts_short_are_counted() {
    let line = "/ --connection-rate 10 --requests-per-connection 3 --think-time 1s -d 3s";
    let report = report(line, server(), "");
    assert_eq!((report.requests.completed, report.requests.cancelled), (60, 30));
    assert_eq!(report.connections.cut_short, 20);
}

#[test]
fn visits_that_outlast_the_wait_at_the_end_make_a_run_incomplete() {
    let line = "/delay/50 --connection-rate 10 --requests-per-connection 1000 -d 1s";
    let report = judged(report(line, server(), ""), "errors<1%");
    assert_eq!(report.requests.started + report.requests.abandoned, 10_000);
    assert_eq!(report.verdict.result, Decision::Incomplete);
}

#[test]
fn a_download_is_waited_for_while_its_bytes_keep_coming() {
    let report = report("/bytes/10000000 -c 1 -d 1s", server(), "rate=20mbit");
    assert_eq!((report.requests.completed, report.requests.unfinished), (1, 0));
    assert!((4.0e6..4.5e6).contains(&report.latency_us.request.max), "{:?}", report.latency_us);
}
