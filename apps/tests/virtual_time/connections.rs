//! What a connection asks for and who ends it, as the wire shows them.

use maar::generator::Generator;
use maar_engine::sim::Direction;
use maar_engine::sim::packet::Seg;

use crate::{Client, pair, plan, report, report_of, report_through, server};

/// Every segment of a run, with its direction.
fn segments(line: &str) -> Vec<(Direction, Seg)> {
    let (load, mut all) = (plan(line), Vec::new());
    let mut wire = |_, direction, frame: &mut Vec<u8>| {
        all.extend(Seg::parse(frame).map(|seg| (direction, seg)));
        true
    };
    report_through(&mut wire, &load, &mut [pair(Client::new(&load, 0, 1), server(), "")]);
    all
}

#[test]
fn the_server_sends_the_first_fin_unless_the_client_is_to() {
    for (flag, first) in [("", Direction::Down), ("--close-first", Direction::Up)] {
        let all = segments(&format!("/ -n 3 -c 1 --requests-per-connection 3 {flag}"));
        let fins: Vec<_> = all.iter().filter(|(_, seg)| seg.has('F')).map(|sent| sent.0).collect();
        assert_eq!((fins.len(), fins[0]), (2, first));
        assert!(!all.iter().any(|(_, seg)| seg.has('R')));
    }
}

#[test]
fn body_sizes_come_as_often_as_their_weights_say() {
    let report = report("/ -n 100 --body-sizes 1KiB:3,100kB", server(), "");
    assert_eq!(report.bytes.body_rx, 75 * 1024 + 25 * 100_000);
}

#[test]
fn visits_arrive_on_schedule_and_stay_for_a_think_time_after_each_answer() {
    // Each lives for 400 ms and five round trips, so the 41st has come when the first leaves.
    let line = "/ --connection-rate 100 --requests-per-connection 4 --think-time 100ms --close-first -d 2s";
    let second = plan(&format!("{line} --http 2"));
    let generator = <Generator>::new(&second, 0, 1);
    for report in
        [report(line, server(), ""), report_of(&second, &mut [pair(generator, server(), "")])]
    {
        assert_eq!((report.connections.opened, report.connections.peak), (200, 41));
        // The end cuts the last three tenths of a second short, by one, two and three requests.
        assert_eq!((report.requests.completed, report.requests.started), (740, 740));
    }
}

#[test]
fn a_visit_that_does_not_think_is_finished_after_the_end() {
    let line = "/ --connection-rate 100 --requests-per-connection 10 -d 1s";
    let pipelined = format!("{line} --pipeline 4");
    for line in [line, &pipelined] {
        let report = report(line, server(), "delay=20ms");
        assert_eq!((report.connections.opened, report.requests.completed), (100, 1000));
    }
}
