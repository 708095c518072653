//! Timers among so many connections that an idle one has no wheel entry.

use maar_engine::sim::packet::{End, Seg};

use crate::script::*;

const CROWD: usize = 3000;

fn from_crowd(s: &mut Script, flags: &str, seq: u32) {
    let frame = |port| {
        Seg { flags: flags.into(), ..Seg::new(End::of_host(2, port), s.own, seq) }.to_frame()
    };
    let frames: Vec<_> = (10_000..).take(CROWD).map(frame).collect();
    s.shard.link_mut().inbox.extend(frames);
    while s.shard.poll(s.now()) {
        s.shard.link_mut().outbox.clear();
    }
}

/// An idle connection at 100 ms, among others that are silent for the first second.
fn in_a_crowd() -> Script {
    let mut s = Script::accepted("");
    from_crowd(&mut s, "S", 0);
    s.at(100).act(|_| {});
    assert_eq!(s.usage().timers, CROWD);
    s
}

#[test]
fn a_slot_that_is_freed_while_it_awaits_its_turn_leaves_no_timer_miscounted() {
    let mut s = Script::accepted("");
    from_crowd(&mut s, "S", 0);
    s.at(2).recv_burst([data(1..11), rst(11)]).told(&["reset by the peer"]);
    assert_eq!((s.usage().connections, s.usage().timers), (CROWD, CROWD));
    from_crowd(&mut s, "R", 1);
    s.nothing_left();
}

#[test]
fn a_request_that_is_answered_soon_never_gets_an_entry() {
    let mut s = in_a_crowd();
    s.write(10).expect(data(1..11));
    assert_eq!(s.usage().timers, CROWD);
    s.at_micros(100_500).recv(ack(11)).at(110);
    assert_eq!(s.usage().timers, CROWD);
    from_crowd(s.at(900), "R", 1);
}

#[test]
fn one_that_is_not_is_sent_again_at_the_same_time_as_outside_a_crowd() {
    for mut s in [Script::accepted(""), in_a_crowd()] {
        let due = 100_000 + (s.at(100).info().rto.as_micros() as u64).next_multiple_of(8);
        s.write(10).expect(data(1..11)).at_micros(due - 1).silent();
        from_crowd(s.at_micros(due).expect(data(1..11)).recv(ack(11)), "R", 1);
    }
}

#[test]
fn the_applications_timer_is_on_time_however_near_it_is() {
    for micros in [8, 504, 1000, 16_000, 16_008, 50_000] {
        let mut s = in_a_crowd();
        let at = s.now() + std::time::Duration::from_micros(micros);
        s.write_then(10, |conn| conn.set_timer(at)).expect(data(1..11));
        s.at_micros(100_000 + micros - 1).told(&[]).at_micros(100_000 + micros).told(&["timer"]);
        from_crowd(s.recv(ack(11)), "R", 1);
    }
}

#[test]
fn probes_that_are_turned_on_before_it_has_an_entry_still_come() {
    let mut s = in_a_crowd();
    s.write(10).expect(data(1..11));
    s.act(|conn| conn.set_tcp(&"keepalive=1s".parse().unwrap()).unwrap()).recv(ack(11));
    from_crowd(&mut s, "R", 1);
    s.at(1100).silent().at(1101).expect(data(10..10));
}
