use std::time::Duration;

use super::Cause::*;
use super::*;
use crate::Instant;

/// Segments are 1,000 bytes, numbered from just below the wrap. A timestamp is the time in ms.
struct Flow(Detector, Vec<(Cause, u64)>);

fn seq(segment: u32) -> u32 {
    (segment * 1000).wrapping_sub(2500)
}

fn at(millis: u64) -> Instant {
    Instant::ZERO + Duration::from_millis(millis)
}

impl Flow {
    fn unmeasured(settings: &str) -> Self {
        Self(Detector::new(settings.parse().unwrap()), Vec::new())
    }

    /// One round trip of 100 ms is behind it, and segments 1 to 9 are on their way.
    fn new(settings: &str) -> Self {
        let mut flow = Self::unmeasured(settings);
        flow.send(0, 0..1).ack(100, 1).send(100, 1..10);
        flow
    }

    fn send(&mut self, millis: u64, segments: std::ops::Range<u32>) -> &mut Self {
        for number in segments {
            let segment = Segment::new(seq(number), 1000).timestamp(Some(millis as u32));
            self.0.on_segment(at(millis), segment, |event| {
                self.1.push((event.cause, event.at.as_nanos() / 1_000_000))
            });
        }
        self
    }

    fn ack(&mut self, millis: u64, next: u32) -> &mut Self {
        self.show(millis, Ack::new(seq(next)))
    }

    fn show(&mut self, millis: u64, ack: Ack<'_>) -> &mut Self {
        self.0.on_ack(at(millis), ack, |event| {
            self.1.push((event.cause, event.at.as_nanos() / 1_000_000))
        });
        self
    }

    #[track_caller]
    fn found(&mut self, events: &[(Cause, u64)]) -> &mut Self {
        assert_eq!((&self.1[..], self.0.events()), (events, events.len() as u64));
        self
    }
}

#[test]
fn a_loss_is_confirmed_only_when_the_delay_has_passed() {
    Flow::new("").send(200, 1..2).ack(299, 10).ack(900, 10).found(&[]);
    Flow::new("").send(200, 1..2).ack(299, 1).found(&[]).ack(300, 10).found(&[(Loss, 200)]);
    let (mut flow, mut confirmed) = (Flow::new(""), None);
    flow.send(200, 1..2).0.on_time(at(777), |event| confirmed = Some((event.confirmed, event.seq)));
    assert_eq!((confirmed, flow.0.loss_event_ratio()), (Some((at(300), seq(1))), 1.0 / 11.0));
}

#[test]
fn the_delay_is_alpha_times_its_base_or_three_seconds_without_a_sample() {
    // The samples are 100, 260 and 180 ms.
    for (settings, delay) in [
        ("", 100),
        ("alpha=0.25", 25),
        ("base=srtt", 128),
        ("base=last", 180),
        ("base=last,alpha=0.5", 90),
    ] {
        for (wait, events) in [(delay - 1, &[][..]), (delay, &[(Loss, 1000)])] {
            let mut flow = Flow::new(settings);
            flow.ack(360, 10).send(360, 10..11).ack(540, 11).send(540, 11..12);
            flow.send(1000, 11..12).ack(1000 + wait, 12).found(events);
        }
    }
    Flow::unmeasured("alpha=0.25").send(0, 0..1).send(1000, 0..1).ack(3999, 1).found(&[]);
    Flow::unmeasured("").send(0, 0..1).send(1000, 0..1).ack(4000, 1).found(&[(Loss, 1000)]);
}

#[test]
fn no_sample_is_taken_from_a_retransmission_or_during_an_event() {
    let mut flow = Flow::new("");
    flow.send(200, 1..2).send(250, 10..11).ack(310, 5).send(320, 11..12).ack(330, 12);
    assert_eq!(flow.0.rtt().unwrap().samples, 1);
    let rtt = flow.send(400, 12..14).ack(480, 13).ack(490, 14).0.rtt().unwrap();
    assert_eq!((rtt.samples, rtt.min), (2, Duration::from_millis(80)));
}

#[test]
fn the_losses_of_one_window_are_one_event() {
    let mut flow = Flow::new("");
    flow.send(200, 1..3).send(210, 10..12).ack(300, 5).send(300, 5..6).ack(400, 9).send(400, 9..10);
    flow.ack(500, 10)
        .found(&[(Loss, 200)])
        .send(500, 10..11)
        .ack(600, 12)
        .found(&[(Loss, 200), (Loss, 500)]);
}

#[test]
fn a_real_loss_behind_a_needless_retransmission_is_found() {
    Flow::new("").send(200, 1..2).send(205, 4..5).ack(220, 4).ack(305, 10).found(&[(Loss, 205)]);
}

#[test]
fn a_sack_block_clears_a_suspect_and_so_does_an_earlier_ack() {
    let sacked = [seq(3)..seq(4), seq(2)..seq(3)];
    Flow::new("").send(200, 2..3).show(220, Ack::new(seq(1)).sack(&sacked)).ack(400, 10).found(&[]);
    Flow::new("").ack(200, 5).send(210, 4..5).ack(400, 10).found(&[]);
}

#[test]
fn retransmissions_that_are_sent_again_are_one_more_event_unless_recover_is_acknowledged_in_time() {
    let twice = || {
        let mut flow = Flow::new("");
        flow.send(200, 1..4).send(600, 1..2);
        flow
    };
    twice().ack(699, 10).ack(900, 10).found(&[(Loss, 200)]);
    twice().ack(650, 2).send(650, 2..4).ack(800, 10).found(&[(Loss, 200), (Recongestion, 600)]);
    twice().send(1400, 1..2).ack(1500, 10).found(&[
        (Loss, 200),
        (Recongestion, 600),
        (Recongestion, 1400),
    ]);
}

#[test]
fn with_timestamps_the_echo_decides_however_soon_or_late_it_comes() {
    let echoing = |echo| Ack::new(seq(10)).echo(Some(echo));
    for (settings, late, soon) in
        [("timestamps=on", &[][..], &[(Loss, 200)][..]), ("", &[(Loss, 200)], &[])]
    {
        Flow::new(settings).send(200, 1..2).show(350, echoing(100)).found(late);
        Flow::new(settings).send(200, 1..2).show(250, echoing(200)).found(soon);
    }
    for (echo, events) in
        [(100, &[][..]), (200, &[(Loss, 200)]), (600, &[(Loss, 200), (Recongestion, 600)])]
    {
        Flow::new("timestamps=on")
            .send(200, 1..2)
            .send(600, 1..2)
            .show(700, echoing(echo))
            .found(events);
    }
    Flow::new("timestamps=on").send(200, 1..2).ack(300, 10).found(&[(Loss, 200)]);
    let mut unanswered = Flow::new("timestamps=on");
    unanswered.send(200, 1..2).0.finish(at(300), drop);
    assert_eq!(unanswered.0.events(), 1);
}

#[test]
fn ecn_echo_is_one_event_in_each_window_and_shares_it_with_losses() {
    let marked = |next| Ack::new(seq(next)).ecn_echo(true);
    let mut flow = Flow::new("");
    flow.show(200, marked(2))
        .send(210, 10..20)
        .send(220, 3..4)
        .show(330, marked(10))
        .found(&[(EcnEcho, 200)]);
    flow.show(340, marked(11)).found(&[(EcnEcho, 200), (EcnEcho, 340)]);
}

#[test]
fn a_needless_repeat_does_not_hide_a_retransmission_that_was_lost() {
    let mut flow = Flow::new("timestamps=on");
    flow.send(200, 1..2).send(200, 5..6).send(290, 1..2);
    flow.show(300, Ack::new(seq(5)).echo(Some(200))).send(600, 5..6);
    flow.show(700, Ack::new(seq(10)).echo(Some(600))).found(&[(Loss, 200), (Recongestion, 600)]);
}
