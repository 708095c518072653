//! Users with several steps, over several protocols in one run.

use std::time::Duration;

use maar::generator::Generator;
use maar::plan::Load;
use maar::report::Report;
use maar::stats::Measured;
use maar_engine::Instant;
use maar_engine::sim::{Pair, host};

use crate::hostile::{Action, Hostile, Sighting};
use crate::shared::{add_journey, set_origins};
use crate::{report_of, workload};

/// One journey, whose steps go over HTTP/1.1, HTTP/2 and raw TCP.
fn three_steps(flags: &str) -> Load {
    let mut load = workload(flags).load("http://198.18.0.1/").unwrap();
    let http = "http://198.18.0.1";
    set_origins(&mut load, &[("http/1.1", http), ("h2", http), ("tcp", "tcp://198.18.0.1:7")]);
    add_journey(&mut load, &[(0, "/r/first{v};"), (1, "/r/second-{v};"), (2, "/r/third-{v};")]);
    load
}

fn run(load: &Load, choose: fn(&Sighting) -> Action) -> (Report, Vec<Sighting>) {
    let mut client = host(2, 1, <Generator>::new(load, 0, 1), |_| {});
    client.parts_mut().0.start(Instant::ZERO);
    let server = host(1, 1, Hostile::new(choose), |config| config.listen = vec![7, 80]);
    let mut cores = [Pair::new(client, server, &"delay=50us".parse().unwrap())];
    let report = report_of(load, &mut cores);
    (report, cores[0].server.parts_mut().0.sightings.clone())
}

#[test]
fn a_user_carries_its_value_from_one_protocol_to_the_next_and_thinks_between_them() {
    let mut load = three_steps("-n 2 -c 1");
    load.journeys[0].steps[1].think_time = Duration::from_secs(1);
    let (report, seen) = run(&load, |_| Action::Answer);
    let names = seen.iter().map(|seen| (seen.name.as_str(), seen.at.as_nanos() / 1_000_000_000));
    let user = |at| [("first", at), ("second-value", at), ("third-value", at + 1)];
    assert!(names.eq([user(0), user(1)].concat()), "{seen:?}");
    assert_eq!(
        (report.requests.completed, report.status["200"], report.connections.opened),
        (6, 4, 6)
    );
    assert!(report.targets.iter().map(|target| target.completed).eq([2, 4]));
}

#[test]
fn a_step_that_fails_or_lacks_its_value_ends_its_journey() {
    let resets = |seen: &Sighting| match seen.name.starts_with("second") {
        true => Action::ResetStream,
        false => Action::Answer,
    };
    let mut load = three_steps("-R 10 -d 1s");
    let reset = run(&load, resets).0;
    load.journeys[0].steps[1].extracts[0].left = b"absent".into();
    for (report, cause) in
        [(reset, "stream_reset"), (run(&load, |_| Action::Answer).0, "wrong_body")]
    {
        let counts = [report.requests.completed, report.errors[cause], report.requests.abandoned];
        assert_eq!((counts, report.connections.cut_short), ([10; 3], 10));
    }
}
