//! When requests start, and what their latencies then say.

use std::collections::HashSet;
use std::time::Duration;

use maar::cli::StageArgs;
use maar::plan::{Closing, Load, Site, Slice};
use maar::server::Server;
use maar::stats::{Cause, Measured};
use maar_engine::Instant;
use maar_engine::sim::packet::Seg;
use maar_engine::sim::{Direction, Pair, host};

use crate::script::{End, Script};
use crate::{Client, Run, pair, plan, server, workload};

/// The times, in seconds, at which a core's requests go on the wire.
fn starts(plan: &Load, core: usize, cores: usize) -> Vec<f64> {
    let (mut pair, mut times) = (pair(Client::new(plan, core, cores), server(), ""), Vec::new());
    let mut wire = |at: maar_engine::Instant, direction, frame: &mut Vec<u8>| {
        if direction == Direction::Up
            && Seg::parse(frame).is_some_and(|seg| !seg.payload.is_empty())
        {
            times.push(at.as_nanos() as f64 / 1e9);
        }
        true
    };
    assert!(pair.run_until(Duration::from_secs(600), &mut wire, |pair| {
        pair.client.parts_mut().0.is_done()
    }));
    times
}

fn each_second(times: &[f64]) -> Vec<usize> {
    let within = |second| times.iter().filter(|&&time| time as usize == second).count();
    (0..=times[times.len() - 1] as usize).map(within).collect()
}

/// Each stage is seconds, seconds of ramp, a rate and connections.
fn staged(path: &str, stages: &[(u64, u64, Option<f64>, Option<u64>)]) -> Load {
    let mut args = workload("");
    for &(duration, ramp, rate, connections) in stages {
        let [duration, ramp] = [duration, ramp].map(|seconds| Some(Duration::from_secs(seconds)));
        args.stages.push((String::new(), StageArgs { duration, ramp, rate, connections }));
    }
    args.load(&format!("http://198.18.0.1{path}")).unwrap()
}

#[test]
fn a_pause_of_a_second_shows_in_the_p99_only_with_a_schedule() {
    let paused =
        |line| Run::finish(&mut pair(Client::new(&plan(line), 0, 1), server(), "spike=1s@4s"));
    for line in ["/ -R 1000 -d 10s", "/ -R 1000 -d 10s -c 1", "/ -R 1000 -d 10s -c 2 --pipeline 8"]
    {
        let mut run = paused(line);
        assert_eq!((run.tally.completed, run.tally.missed), (10_000, 0));
        assert!((895.0..925.0).contains(&run.millis_at(0.99)), "{line}: {}", run.millis_at(0.99));
        assert!(
            run.millis_at(0.5) < 0.2 && run.tally.pressure.starved > Duration::from_millis(900)
        );
    }
    assert!(paused("/ -d 10s -c 1 --think-time 1ms").millis_at(0.99) < 0.2);
}

#[test]
fn cores_and_machines_share_one_schedule_exactly() {
    let slow = plan("/ -R 1 -d 10s");
    assert_eq!([0, 1].map(|core| starts(&slow, core, 2).len()), [5, 5]);

    for (line, total) in [("/ -R 100 -d 1s", 100), ("/ -R 100 -n 47", 47)] {
        let mut all = Vec::new();
        for (index, cores) in [(0, 1), (1, 2), (2, 5)] {
            let mut plan = plan(line);
            plan.take_slice(Slice { index, count: 3 }).unwrap();
            all.extend((0..cores).flat_map(|core| starts(&plan, core, cores)));
        }
        all.sort_by(f64::total_cmp);
        assert!(all.iter().map(|time| (time * 100.0).round() as u64).eq(0..total), "{all:?}");
    }
}

#[test]
fn poisson_gaps_are_exponential_and_follow_the_seed() {
    let times = |seed, core| {
        starts(&plan(&format!("/ -R 1000 -d 20s --arrivals poisson --seed {seed}")), core, 2)
    };
    let mut all = [times(1, 0), times(1, 1)].concat();
    all.sort_by(f64::total_cmp);
    assert!((19_500..20_500).contains(&all.len()));
    for millis in [0.25f64, 1.0, 3.0] {
        let longer = all.windows(2).filter(|pair| pair[1] - pair[0] > millis / 1000.0).count();
        assert!((longer as f64 / all.len() as f64 - (-millis).exp()).abs() < 0.015, "{millis}");
    }
    assert!(times(1, 0) == times(1, 0) && times(1, 0) != times(2, 0));
}

#[test]
fn a_ramp_rises_evenly_and_stages_follow_one_another() {
    assert_eq!(
        each_second(&starts(&plan("/ -R 800 -d 5s --ramp 4s"), 0, 1)),
        [100, 300, 500, 700, 800]
    );
    let stages = [
        (1, 0, Some(100.0), None),
        (1, 0, Some(0.0), None),
        (3, 2, Some(400.0), None),
        (2, 2, Some(0.0), None),
    ];
    assert_eq!(
        each_second(&starts(&staged("/", &stages), 0, 1)),
        [100, 0, 100, 300, 400, 300, 100]
    );
}

#[test]
fn without_a_rate_the_connections_ramp_and_follow_their_stages() {
    let open_at = |plan: &Load, millis: &[u64]| {
        let mut pair = pair(Client::new(plan, 0, 1), server(), "");
        let mut open = Vec::new();
        for &millis in millis {
            pair.run(Duration::from_millis(millis) - Duration::from_nanos(pair.now.as_nanos()));
            open.push(pair.server.parts_mut().0.tally(pair.now).0.open());
        }
        let run = Run::finish(&mut pair);
        assert_eq!((run.tally.failed(), run.tally.unfinished()), (0, 0));
        (open, run.tally.opened)
    };
    assert_eq!(
        open_at(&plan("/delay/10 -c 10 --ramp 1s -d 2s"), &[50, 450, 1500]),
        (vec![1, 5, 10], 10)
    );
    let stages = [
        (1, 0, None, Some(20)),
        (1, 0, None, Some(5)),
        (1, 0, None, Some(0)),
        (1, 0, None, Some(8)),
    ];
    assert_eq!(
        open_at(&staged("/delay/10", &stages), &[900, 1100, 2100, 3100]),
        (vec![20, 5, 0, 8], 28)
    );
    let stages = [(1, 0, Some(10.0), Some(20)), (1, 0, None, Some(5)), (1, 0, None, Some(30))];
    assert_eq!(open_at(&staged("/", &stages), &[900, 1100, 2100]), (vec![20, 5, 30], 45));
}

#[test]
fn the_warm_up_is_sent_and_left_out() {
    for line in ["/ -R 100 -d 2s --warmup 1s", "/ -R 100 -n 200 --warmup 1s"] {
        let mut pair = pair(Client::new(&plan(line), 0, 1), server(), "spike=100ms@100ms");
        let mut run = Run::finish(&mut pair);
        assert_eq!(
            (run.tally.completed, run.tally.warmup, run.tally.body_rx),
            (200, 100, 200 * 64)
        );
        assert!(run.millis_at(1.0) < 1.0 && (run.elapsed.as_secs_f64() - 2.0).abs() < 0.011);
        assert_eq!(pair.server.parts_mut().0.tally(pair.now).0.completed, 300);
    }
}

#[test]
fn every_request_of_a_schedule_that_cannot_be_kept_is_accounted_for() {
    let run = Run::of("/delay/100 -R 1000 -d 2s -c 10", server());
    assert_eq!((run.tally.started + run.tally.missed, run.tally.failed()), (2000, 0));
    assert!((200..=220).contains(&run.tally.completed));
}

#[test]
fn stopping_under_load_fails_nothing_but_a_timeout_does() {
    for line in [
        "/delay/5000 -d 1s",
        "/delay/5000 -d 1s --pipeline 4",
        "/bytes/99000000000 -d 1ms -c 1 --close rst --drain 1s",
    ] {
        let mut pair = pair(Client::new(&plan(line), 0, 1), server(), "rate=100mbit");
        let tally = Run::finish(&mut pair).tally;
        assert!(
            tally.failed() == 0 && tally.started > 0 && tally.unfinished() == tally.started,
            "{line}"
        );
    }
    assert_eq!(
        Run::of("/delay/5000 -n 12 -c 2 --pipeline 3 --timeout 1s", server())
            .errors(Cause::Timeout),
        12
    );
}

#[test]
fn each_request_on_a_busy_connection_has_the_whole_timeout_and_no_more() {
    let steady = Run::of("/delay/700 -n 5 -c 1 --timeout 1s", server());
    assert_eq!((steady.tally.completed, steady.tally.opened), (5, 1));

    let answers = ["HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"; 2];
    let target = Script { gap: Duration::from_millis(700), ..Script::new(answers, End::Stay) };
    let mut pair = pair(Client::new(&plan("/ -n 3 -c 1 --timeout 1s"), 0, 1), target, "");
    let has_failed = |pair: &mut maar_engine::sim::Pair<crate::Host<Client>, _>| {
        pair.client.parts_mut().0.tally(pair.now).0.failed() > 0
    };
    assert!(pair.run_until(Duration::from_secs(9), &mut |_, _, _| true, has_failed));
    assert_eq!(pair.now.as_nanos() / 1_000_000, 1700);
}

#[test]
fn a_crowd_of_idle_connections_needs_no_timers_and_still_recovers_its_losses() {
    let line = "/ -c 3000 --rate 20000 -d 1s";
    let mut lossless = pair(Client::new(&plan(line), 0, 1), server(), "");
    lossless.run(Duration::from_millis(900));
    let usage = lossless.client.parts_mut().1.usage();
    assert!(usage.connections == 3000 && usage.timers < 10, "{usage:?}");

    let lossy = Run::finish(&mut pair(
        Client::new(&plan(&format!("{line} --drain 60s")), 0, 1),
        server(),
        "loss=1%",
    ));
    assert_eq!((lossy.tally.completed, lossy.tally.failed()), (20_000, 0));
}

#[test]
fn each_pipelined_request_has_its_own_latency() {
    // The server takes them one after another.
    let mut run = Run::of("/delay/10 -n 4 -c 1 --pipeline 4", server());
    assert_eq!(
        [0.25, 0.5, 0.75, 1.0].map(|quantile| run.millis_at(quantile).floor()),
        [10.0, 20.0, 30.0, 40.0]
    );
}

#[test]
fn the_rate_is_true_after_an_overloaded_warm_up_and_despite_a_straggler() {
    let rate = |run: Run| run.tally.completed as f64 / run.elapsed.as_secs_f64();
    // Ten connections do just under 100 of these a second.
    for line in ["/delay/100 -c 10 -d 2s -R 1000 --warmup 2s", "/delay/100 -c 10 -d 250ms"] {
        assert!((98.0..101.0).contains(&rate(Run::of(line, server()))), "{line}");
    }
    let client = Client::new(&plan("/delay/10 -c 1 -d 2s"), 0, 1);
    assert!((97.0..100.0).contains(&rate(Run::finish(&mut pair(
        client,
        server(),
        "spike=900ms@1995ms"
    )))));
}

#[test]
fn a_think_time_outlasts_its_connection() {
    for flags in ["", "--requests-per-connection 1", "--requests-per-connection 2 --close rst"] {
        assert_eq!(
            Run::of(&format!("/ -c 3 -d 3500ms --think-time 1s {flags}"), server()).tally.completed,
            12
        );
    }
}

#[test]
fn a_server_that_resets_is_not_kept_waiting_for_a_delayed_ack() {
    let site = Site { closing: Closing::Rst, ..Site::with_size(64) };
    let run = Run::of("/ -c 1 -n 100 --requests-per-connection 1", Server::new(&site));
    assert!(run.tally.completed == 100 && run.elapsed < Duration::from_millis(100));
}

#[test]
fn every_source_address_reaches_every_target() {
    let mut plan = crate::plan("/ -n 2000 --requests-per-connection 1");
    plan.origin.targets = (1..=8).map(|last| ([198, 18, 1, last], 80).into()).collect();
    let mut client = host(2, 1, Client::new(&plan, 0, 1), |config| {
        config.addresses = vec!["198.18.2.1-198.18.2.8/16".parse().unwrap()]
    });
    client.parts_mut().0.start(Instant::ZERO);
    let target = host(1, 1, server(), |config| {
        config.addresses = vec!["198.18.1.1-198.18.1.8/16".parse().unwrap()];
        config.listen = vec![80];
    });
    let mut pair = Pair::new(client, target, &"delay=50us".parse().unwrap());
    let mut pairs = HashSet::new();
    let mut wire = |_, _, frame: &mut Vec<u8>| {
        let syn = Seg::parse(frame).filter(|seg| seg.has('S') && seg.ack.is_none());
        pairs.extend(syn.map(|syn| (*syn.from.address.ip(), *syn.to.address.ip())));
        true
    };
    pair.run_until(Duration::from_secs(60), &mut wire, |pair| pair.client.parts_mut().0.is_done());
    assert_eq!((pair.client.parts_mut().0.completed(), pairs.len()), (2000, 64));
}
