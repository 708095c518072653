use super::*;
use crate::generator::location::InQueue;
use crate::generator::tests::{at, load};
use crate::plan::LoadOptions;

const ANSWER: Completion = Completion { status: 0, first_byte: None, received: 5, sent: 2 };

fn place(millis: u64, port: u16) -> InQueue {
    InQueue { now: at(millis), target: ([198, 18, 0, 1], port).into() }
}

/// Its run has two targets, and a warm-up of a second.
fn ledger() -> Ledger {
    let mut load = load(LoadOptions::default());
    load.origin.targets.push(place(0, 8).target);
    let mut ledger = Ledger::new(&load);
    ledger.begin(Outline { began: at(1000), has_warmup: true, ..Outline::default() }, at(0));
    ledger
}

fn start(ledger: &mut Ledger, due: u64) -> Started {
    let request = Started { due: at(due), kind: 0 };
    ledger.start(request);
    request
}

#[test]
fn a_request_of_the_warm_up_is_waited_for_and_is_in_no_figure() {
    let mut ledger = ledger();
    let [answered, failed] = [998, 999].map(|due| start(&mut ledger, due));
    assert_eq!(ledger.in_flight(), 2);
    ledger.retry(failed, RetryCause::Refused);
    ledger.fail(failed, Cause::Timeout, 0, &place(1500, 7));
    ledger.complete(answered, ANSWER, &place(1500, 7));
    let tally = ledger.snapshot();
    assert_eq!([tally.started, tally.failed(), tally.retried(), tally.body_rx], [0; 4]);
    assert_eq!((tally.warmup, ledger.in_flight(), ledger.has_answers()), (2, 0, true));
}

#[test]
fn each_request_ends_in_one_count_and_at_its_own_target() {
    let mut ledger = ledger();
    let requests = [1000; 4].map(|due| start(&mut ledger, due));
    ledger.complete(requests[0], ANSWER, &place(1001, 7));
    ledger.complete(requests[1], ANSWER, &place(1001, 8));
    ledger.fail(requests[2], Cause::Truncated, 200, &place(1002, 8));
    ledger.leave_unfinished(requests[3], 0, &place(1003, 7));
    let tally = ledger.snapshot();
    assert_eq!([tally.completed, tally.failed(), tally.unfinished()], [2, 1, 1]);
    assert_eq!([tally.body_rx, tally.body_tx, tally.failed_status[&200]], [10, 4, 1]);
    let shares = ledger.take_breakdown().addresses.into_values();
    let counts = shares.map(|share| [share.completed, share.failed, share.unfinished]);
    assert!(counts.eq([[1, 0, 1], [1, 1, 0]]));
}

#[test]
fn late_answers_that_are_counted_alike_give_the_histogram_that_each_alone_would() {
    let (mut ledger, mut expected) = (ledger(), crate::stats::Latency::default());
    let (place, mut alike) = (place(1900, 7), 0);
    for due in (0..50_000).map(|number| at(1500) + Duration::from_nanos(number * 997)) {
        let request = Started { due, kind: 0 };
        ledger.start(request);
        ledger.complete(request, Completion { first_byte: Some(place.now), ..ANSWER }, &place);
        expected.record(nanos(due, place.now));
        alike += u32::from(ledger.latest.likeness.due != due);
    }
    assert!(alike > 40_000, "{alike}");
    assert_eq!(ledger.current.latency.histogram(), expected.histogram());
    assert_eq!(ledger.recent.first_byte.histogram(), expected.histogram());
}

#[test]
fn a_user_that_never_arrives_or_ends_early_takes_its_later_requests_with_it() {
    let mut ledger = ledger();
    ledger.cut_short(9, false, at(999));
    ledger.cut_short(0, false, at(1000));
    ledger.cut_short(3, true, at(1000));
    ledger.count_unstarted(2, 1, 4.0);
    let tally = ledger.snapshot();
    assert_eq!([tally.cut_short, tally.missed, tally.abandoned, tally.cancelled], [1, 2, 8, 8]);
}
