//! What a report says when the target, or a device before it, is in trouble.

use std::collections::HashSet;
use std::net::SocketAddr;

use maar::cli::MixArgs;
use maar::plan::{Load, Threshold};
use maar::report::{Bottleneck, Report, summary, summary_within};
use maar::stats::Measured;
use maar_engine::sim::packet::Seg;
use maar_engine::sim::{Pair, host};
use maar_engine::{Instant, TcpEvent};

use crate::{Client, Run, pair, plan, report, report_through, server, workload};

/// The report of `plan` on two cores, behind a firewall that lets through what `passes`.
fn behind_firewall(plan: &Load, mut passes: impl FnMut(f64, &Seg) -> bool) -> Report {
    let mut cores = [0, 1].map(|core| pair(Client::new(plan, core, 2), server(), ""));
    let mut wire = |at: Instant, _, frame: &mut Vec<u8>| {
        Seg::parse(frame).is_none_or(|seg| passes(at.as_nanos() as f64 / 1e9, &seg))
    };
    report_through(&mut wire, plan, &mut cores)
}

#[track_caller]
fn assert_limited(report: &Report, cause: Bottleneck, words: &str) {
    let limit = report.limit.as_ref().unwrap();
    assert!(limit.cause == cause && limit.reason.contains(words), "{limit:?}");
}

#[test]
fn quick_errors_do_not_hide_slow_successes() {
    let entry = |path: &str, weight| MixArgs {
        path: Some(path.into()),
        weight: Some(weight),
        ..MixArgs::default()
    };
    let mut args = workload("-R 200 -c 100 -d 2s");
    args.mix = [entry("/status/429", 3), entry("/delay/300", 1)]
        .map(|entry| (String::new(), entry))
        .into();
    let mut report = behind_firewall(&args.load("http://198.18.0.1/").unwrap(), |_, _| true);
    let classes = &report.latency_us.by_status;
    assert_eq!([classes["2xx"].count, classes["4xx"].count, classes.len() as u64], [100, 300, 2]);
    assert!(
        classes["2xx"].min > 299_500.0
            && classes["4xx"].max < 400.0
            && report.latency_us.request.p50 < 400.0
    );
    assert_limited(&report, Bottleneck::Target, "75.0% of the requests got status 429");
    report.judge(
        &["p50<5ms", "2xx.p50<5ms", "4xx.p99<5ms"].map(|rule| rule.parse::<Threshold>().unwrap()),
    );
    assert!(report.thresholds.iter().map(|judgement| judgement.passed).eq([true, false, true]));
    let text = summary(&report);
    assert!(text.contains("300 answered 4xx") && text.contains("2xx only  300 ms"), "{text}");
}

#[test]
fn a_dead_target_is_named_and_the_targets_add_up() {
    for flags in [
        "-R 400 -c 40 -d 2s",
        "-c 8 -d 2s --timeout 300ms",
        "-c 8 -d 1s --pipeline 3 --warmup 1s --timeout 1500ms",
    ] {
        let mut plan = plan(&format!("/delay/1 {flags}"));
        plan.origin.targets =
            (80..84).map(|port| SocketAddr::from(([198, 18, 0, 1], port))).collect();
        let mut cores = [0, 1].map(|core| {
            let mut client = host(2, 1, Client::new(&plan, core, 2), |_| {});
            client.parts_mut().0.start(Instant::ZERO);
            Pair::new(
                client,
                host(1, 1, server(), |config| config.listen = (80..84).collect()),
                &"delay=50us".parse().unwrap(),
            )
        });
        let mut wire = |_, _, frame: &mut Vec<u8>| {
            Seg::parse(frame).is_none_or(|seg| seg.to.address.port() != 82)
        };
        let report = report_through(&mut wire, &plan, &mut cores);
        assert_limited(&report, Bottleneck::Target, "198.18.0.1:82 answered nothing");
        assert!(summary(&report).contains("Targets       198.18.0.1:82 ANSWERED NOTHING"));
        let sum =
            |count: fn(&maar::report::Target) -> u64| report.targets.iter().map(count).sum::<u64>();
        let requests = &report.requests;
        assert_eq!(
            [sum(|own| own.started), sum(|own| own.failed)],
            [requests.started, requests.failed]
        );

        let mut served = maar::stats::Breakdown::default();
        cores.iter_mut().for_each(|pair| served.absorb(pair.server.parts_mut().0.take_breakdown()));
        for target in report.targets.iter().filter(|target| target.address.port() != 82) {
            let share = served.addresses[&target.address];
            assert_eq!((target.started, target.connections), (target.completed, share.opened));
            assert!(target.completed == share.completed || requests.warmup > 0);
        }
    }
}

#[test]
fn a_target_that_stops_answering_is_said_to_have_and_when() {
    for flags in [
        "-c 8 --timeout 1s",
        "-c 8",
        "-R 500 -c 100 --timeout 1s",
        "-c 8 --timeout 100ms --requests-per-connection 1",
    ] {
        let report = behind_firewall(&plan(&format!("/delay/2 -d 6s {flags}")), |at, _| at < 2.5);
        assert_limited(&report, Bottleneck::Target, "it stopped answering 2.5 s into the run");
        assert!(
            (report.elapsed_s - 6.0).abs() < 0.11
                && report.series.points[3..].iter().all(|point| point.completed == 0)
        );
    }
    let outage = behind_firewall(&plan("/delay/2 -d 7s -c 8 --timeout 500ms"), |at, _| {
        !(1.9..4.1).contains(&at)
    });
    assert_limited(
        &outage,
        Bottleneck::Target,
        "it stopped answering for about 2 s, from second 2",
    );
    let early =
        behind_firewall(&plan("/delay/2 -d 2s -c 8 --warmup 1s --timeout 1s"), |at, _| at < 0.5);
    assert_limited(&early, Bottleneck::Target, "in the warm-up");
    assert_limited(
        &behind_firewall(&plan("/ -d 1s"), |_, _| false),
        Bottleneck::Target,
        "it never answered",
    );
}

#[test]
fn connections_that_a_firewall_does_not_admit_are_reported() {
    for (flags, unopened, failed) in [("-d 3s", 200, 0), ("-d 3s --timeout 2s", 0, 200)] {
        let (plan, mut admitted) = (plan(&format!("/ -c 300 -R 200 {flags}")), HashSet::new());
        let mut wire = |_, _, frame: &mut Vec<u8>| {
            let Some(port) = Seg::parse(frame)
                .filter(|seg| seg.ack.is_none())
                .map(|syn| syn.from.address.port())
            else {
                return true;
            };
            admitted.len() < 100 && admitted.insert(port)
        };
        let report =
            report_through(&mut wire, &plan, &mut [pair(Client::new(&plan, 0, 1), server(), "")]);
        let connections = &report.connections;
        assert_eq!(
            [connections.opened, connections.unopened, connections.failed],
            [100, unopened, failed]
        );
        assert_limited(&report, Bottleneck::Target, "200 of 300 connections did not open");
    }
}

#[test]
fn think_time_is_named_where_it_is_the_limit() {
    for flags in ["", "-R 100", "--requests-per-connection 1"] {
        assert_limited(
            &report(&format!("/ -c 10 -d 3s --think-time 500ms {flags}"), server(), ""),
            Bottleneck::ThinkTime,
            "pauses 500 ms",
        );
    }
    assert_limited(
        &report("/ -c 10 -d 3s --think-time 500ms -R 5", server(), ""),
        Bottleneck::None,
        "kept",
    );
}

#[test]
fn a_lossless_path_has_no_timeout_at_any_round_trip() {
    let entry = |path: &str, weight| MixArgs {
        path: Some(path.into()),
        weight: Some(weight),
        ..MixArgs::default()
    };
    let paths = [
        entry("/", 46),
        entry("/delay/20", 1),
        entry("/delay/300", 1),
        entry("/bytes/2000", 1),
        entry("/bytes/300000", 1),
    ];
    for rtt in [20, 500, 10_000, 100_000, 160_000, 190_000, 200_000, 300_000, 450_000, 600_000] {
        for flags in ["", "--think-time 250ms", "--requests-per-connection 3"] {
            let mut args = workload(&format!("-n 1500 -c 10 {flags}"));
            args.mix = paths.clone().map(|entry| (String::new(), entry)).into();
            let client = Client::new(&args.load("http://198.18.0.1/").unwrap(), 0, 1);
            let mut pair = pair(client, server(), &format!("delay={}us", rtt / 2));
            assert_eq!(Run::finish(&mut pair).tally.completed, 1500);
            let timeouts = [
                pair.client.parts_mut().1.counters().events(TcpEvent::Timeout),
                pair.server.parts_mut().1.counters().events(TcpEvent::Timeout),
            ];
            assert_eq!(timeouts, [0; 2], "{rtt} µs, {flags}");
        }
    }
}

#[test]
fn the_summary_begins_with_the_verdict_and_fits_the_terminal() {
    let mut report = crate::report("/status/503 -c 4 -d 1s --think-time 10ms", server(), "");
    report.tcp.insert("retransmits".into(), 3);
    report.judge(&["5xx<1%".parse().unwrap()]);
    let whole = summary(&report);
    assert!(whole.starts_with("Result        FAIL: "), "{whole}");
    for words in ["503 Service Unavailable: ", " segments retransmitted\n", "MISSED 5xx<1%"] {
        assert!(whole.contains(words) && !whole.contains('_'), "{whole}");
    }
    let widest = |text: &str| text.lines().map(|line| line.chars().count()).max().unwrap();
    let narrow = summary_within(&report, Some(64));
    assert!(widest(&whole) > 64 && widest(&narrow) <= 64, "{narrow}");
    assert!(whole.split_whitespace().eq(narrow.split_whitespace()));
}
