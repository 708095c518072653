//! A report's rate, series and percentiles, against those worked out for a server whose behaviour is known.

use std::collections::VecDeque;
use std::time::Duration;

use maar::cli::{MixArgs, StageArgs};
use maar::report::Report;
use maar_engine::{App, Conn, ConnId, Context, Instant};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use crate::{Client, pair, report, report_of, server, workload};

/// The most that the path, a handshake, ARP and the wheel add to a delay, in milliseconds.
const OVERHEAD: f64 = 0.33;

fn each_second(report: &Report) -> Vec<u64> {
    report.series.points.iter().map(|point| point.completed).collect()
}

fn is_near(actual: f64, expected: f64, tolerance: f64) -> bool {
    (actual - expected).abs() <= tolerance * expected
}

/// Whether a percentile in microseconds is that of answers which are delayed by `millis`.
fn is_delay(micros: f64, millis: u64, digits: i32) -> bool {
    (millis as f64..=(millis as f64 + OVERHEAD) * (1.0 + 0.1f64.powi(digits)))
        .contains(&(micros / 1000.0))
}

fn delays(quick: u64, slow: u64) -> Vec<(String, MixArgs)> {
    let entry = |millis, weight| MixArgs {
        path: Some(format!("/delay/{millis}")),
        weight: Some(weight),
        ..MixArgs::default()
    };
    vec![(String::new(), entry(quick, 3)), (String::new(), entry(slow, 1))]
}

/// `PROPTEST_CASES` tries more.
pub fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 64,
        failure_persistence: None,
        rng_seed: RngSeed::Fixed(1),
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(config())]

    /// Each stage is its seconds, whether it ramps over all of them, and its rate.
    #[test]
    fn a_target_that_keeps_up_shows_the_schedule_whatever_its_delay(
        delay in prop_oneof![0..20u64, 20..3000u64],
        warmup in select(vec![0, 0, 300, 1000, 1700, 4000]),
        stages in prop::collection::vec((1..4u64, any::<bool>(), 1..40u64), 1..3),
        cores in 1..4usize,
    ) {
        let mut args = workload(&format!("-c 1500 --warmup {warmup}ms --drain 10s"));
        let (mut expected, mut level) = (Vec::new(), None);
        for &(seconds, ramps, twelves) in &stages {
            let (rate, duration) = (12.0 * twelves as f64, Duration::from_secs(seconds));
            let from = level.replace(rate).filter(|_| ramps);
            let stage = StageArgs { duration: Some(duration), rate: Some(rate), ramp: from.map(|_| duration), connections: None };
            args.stages.push((String::new(), stage));
            let from = from.unwrap_or(rate);
            expected.extend((0..seconds).map(|second| from + (rate - from) * (second as f64 + 0.5) / seconds as f64));
        }
        let plan = args.load(&format!("http://198.18.0.1/delay/{delay}")).unwrap();
        let mut pairs: Vec<_> = (0..cores).map(|core| pair(Client::new(&plan, core, cores), server(), "")).collect();
        let report = report_of(&plan, &mut pairs);

        let expected: Vec<u64> = expected.iter().map(|count| count.round() as u64).collect();
        let total = expected.iter().sum::<u64>();
        prop_assert_eq!(each_second(&report), &expected[..]);
        prop_assert_eq!((report.requests.started, report.requests.completed), (total, total));
        prop_assert!(is_near(report.requests.per_s, total as f64 / expected.len() as f64, 1e-9));
        let latency = &report.latency_us.request;
        prop_assert!([latency.p50, latency.p99, latency.max].iter().all(|&micros| is_delay(micros, delay, 3)), "{latency:?}");
        for point in &report.series.points {
            prop_assert!(point.span_s == 1.0 && point.body_rx == 64 * point.completed && point.status["200"] == point.completed);
            prop_assert!(is_delay(point.p50_us, delay, 3) && is_delay(point.max_us, delay, 3), "{point:?}");
        }
    }

    #[test]
    fn so_it_does_with_a_count_with_random_arrivals_and_with_a_mix_of_delays(
        quick in 0..100u64,
        slow in 200..2000u64,
        warmup in select(vec![0, 500, 2500]),
        shape in select(vec!["-d 4s", "-n 800", "-d 4s --arrivals poisson --seed 7"]),
    ) {
        let mut args = workload(&format!("-R 200 -c 500 --warmup {warmup}ms {shape}"));
        args.mix = delays(quick, slow);
        let plan = args.load("http://198.18.0.1/").unwrap();
        let report = report_of(&plan, &mut [pair(Client::new(&plan, 0, 1), server(), "")]);
        prop_assert_eq!((report.elapsed_s, report.requests.completed), (4.0, report.requests.started));
        prop_assert!(shape.contains("poisson") || each_second(&report) == [200; 4], "{:?}", each_second(&report));
        let latency = &report.latency_us.request;
        prop_assert!(is_delay(latency.p50, quick, 3) && is_delay(latency.p90, slow, 3), "{latency:?}");
        for (kind, delay) in report.workload.unwrap().mix.iter().zip([quick, slow]) {
            let own = kind.latency_us.as_ref().unwrap();
            prop_assert!(own.count == kind.completed && is_delay(own.p50, delay, 3) && is_delay(own.max, delay, 3), "{own:?}");
        }
    }

    #[test]
    fn without_a_schedule_the_rate_is_the_connections_over_the_delay(
        delay in 20..1500u64,
        connections in 1..40u64,
        warmup in select(vec![0, 0, 700, 2000]),
        millis in 3000..6000u64,
    ) {
        let report = report(&format!("/delay/{delay} -c {connections} -d {millis}ms --warmup {warmup}ms"), server(), "");
        let expected = connections as f64 * 1000.0 / (delay as f64 + 0.11);
        prop_assert!(is_near(report.requests.per_s, expected, 0.002), "{} is not {expected}", report.requests.per_s);
        prop_assert_eq!(each_second(&report).iter().sum::<u64>(), report.requests.started);
        let spans: f64 = report.series.points.iter().map(|point| point.span_s).sum();
        prop_assert!(is_near(spans, report.elapsed_s, 1e-9) && is_delay(report.latency_us.request.p99, delay, 3));
    }

    #[test]
    fn a_target_that_falls_behind_shows_what_it_can_do(
        capacity in 100..400u64,
        excess in 1.2..2.5f64,
        delay in select(vec![0, 30, 400]),
        warmup in select(vec![0, 1000]),
        connections in select(vec![250, 6000]),
    ) {
        let rate = (capacity as f64 * excess).round();
        let target = Queue { each: Duration::from_secs(1) / capacity as u32, delay: Duration::from_millis(delay), ..Queue::default() };
        let line = format!("/ -R {rate} -c {connections} -d 4s --warmup {warmup}ms --timeout 1m");
        let report = report(&line, target, "");
        // A schedule that runs out of connections is measured as one that has only those, from its first request on.
        let tolerance = if report.requests.missed > 0 && warmup == 0 { 0.01 + delay as f64 / 4000.0 } else { 0.02 };
        prop_assert!(is_near(report.requests.per_s, capacity as f64, tolerance), "{} in {:?}", report.requests.per_s, each_second(&report));
        let points = &report.series.points;
        prop_assert!(is_near(points[points.len() - 2].completed as f64, capacity as f64, 0.02), "{:?}", each_second(&report));
    }
}

/// Works on one request at a time, for `each`, and its answer then takes `delay`.
#[derive(Default)]
struct Queue {
    each: Duration,
    delay: Duration,
    free_at: Instant,
    waiting: VecDeque<(Instant, ConnId)>,
}

impl App for Queue {
    type State = ();

    fn data(&mut self, conn: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
        self.free_at = self.free_at.max(conn.now()) + self.each;
        self.waiting.push_back((self.free_at + self.delay, conn.id()));
        bytes.len()
    }

    fn poll(&mut self, cx: &mut Context<'_, ()>) {
        while let Some(&(_, id)) = self.waiting.front().filter(|(at, _)| *at <= cx.now()) {
            self.waiting.pop_front();
            cx.conn(id)
                .into_iter()
                .for_each(|(mut conn, ())| _ = conn.send(b"HTTP/1.1 204 No Content\r\n\r\n"));
        }
    }

    fn next_poll(&self) -> Option<Instant> {
        self.waiting.front().map(|&(at, _)| at)
    }
}

#[test]
fn a_stall_shows_in_its_seconds_and_leaves_the_rate_of_a_target_that_catches_up() {
    let report = report("/delay/500 -R 200 -c 600 -d 6s", server(), "spike=1500ms@2500ms");
    let seconds = each_second(&report);
    assert!(
        seconds[..2] == [200; 2] && seconds[2] < 20 && seconds[3] + seconds[4] > 550,
        "{seconds:?}"
    );
    assert_eq!(report.requests.per_s, 200.0);
}

#[test]
fn the_last_answers_are_waited_for_while_they_keep_coming_or_as_long_as_asked() {
    for (line, completed, unfinished) in [
        ("/delay/2000 -R 50 -c 200 -d 6s", 300, 0),
        ("/delay/2000 -c 10 -d 4500ms", 30, 0),
        ("/delay/2000 -R 50 -c 200 -d 6s --drain 505ms", 226, 74),
        ("/delay/2000 -R 50 -c 200 -d 6s --drain 0", 200, 100),
        ("/delay/5000 -R 50 -c 200 -d 1s", 0, 50),
        ("/delay/5000 -R 50 -c 200 -d 1s --drain 1m", 50, 0),
    ] {
        let requests = report(line, server(), "").requests;
        assert_eq!((requests.completed, requests.unfinished), (completed, unfinished), "{line}");
    }
}

#[test]
fn after_a_signal_they_have_a_second() {
    use maar::stats::Measured;
    let mut pair =
        pair(Client::new(&crate::plan("/delay/2000 -R 50 -c 200 -d 60s"), 0, 1), server(), "");
    pair.run(Duration::from_millis(4005));
    let (client, mut cx) = pair.client.parts_mut();
    client.stop(&mut cx);
    let tally = crate::Run::finish(&mut pair).tally;
    assert_eq!((tally.completed, tally.unfinished()), (151, 50));
}
