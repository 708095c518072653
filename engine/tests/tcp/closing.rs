use std::time::Duration;

use maar_engine::{ConnectError, State, TcpEvent};

use crate::script::*;

fn in_time_wait(mut s: Script) -> Script {
    s.close().expect(fin(1)).recv(fin(1).ack(2)).expect(ack(2));
    s.told(&["peer closed", "finished"]);
    assert_eq!(s.usage().time_wait, 1);
    s
}

#[test]
fn an_active_close_goes_through_both_fin_waits_and_time_wait() {
    let mut s = Script::accepted("");
    s.close().expect(fin(1)).state(State::FinWait1);
    s.at(100).recv(ack(2)).state(State::FinWait2);
    s.recv(fin(1)).expect(ack(2)).told(&["peer closed", "finished"]);
    assert_eq!(s.at(60_099).usage().time_wait, 1);
    s.at(60_100).nothing_left();
}

#[test]
fn a_passive_close_goes_through_close_wait_and_last_ack() {
    let mut s = Script::accepted("");
    s.recv(fin(1)).expect(ack(2)).told(&["peer closed"]).state(State::CloseWait);
    s.write(1500).expect_all(1..1501).close().expect(fin(1501)).state(State::LastAck);
    s.recv(ack(1501)).told(&[]).recv(ack(1502)).told(&["finished"]).nothing_left();
}

#[test]
fn simultaneous_close() {
    let mut s = Script::accepted("");
    s.close().expect(fin(1)).recv(fin(1).ack(1)).expect(ack(2)).state(State::Closing);
    s.recv(ack(2)).told(&["peer closed", "finished"]);
    assert_eq!(s.usage().time_wait, 1);
}

#[test]
fn a_half_closed_connection_receives_for_as_long_as_the_peer_sends() {
    let mut s = Script::accepted("delack=0ms");
    s.close().expect(fin(1)).recv(ack(2));
    s.at(50_000).recv(data(1..101)).expect(ack(101));
    s.at(100_000).recv(data(101..201)).expect(ack(201)).received(200);
    s.at(399_999).told(&[]).at(400_000).told(&["timed out"]).nothing_left();
}

#[test]
fn a_lost_fin_is_sent_again() {
    let mut s = Script::accepted("");
    s.write_then(10, |conn| conn.close()).expect(data(1..11).fin());
    s.at(300).expect(data(1..11).fin()).recv(ack(12)).state(State::FinWait2);
}

#[test]
fn a_repeated_fin_is_acknowledged_and_restarts_time_wait() {
    let mut s = in_time_wait(Script::accepted(""));
    s.at(30_000).recv(fin(1)).expect(ack(2));
    assert_eq!(s.at(89_999).usage().time_wait, 1);
    s.at(90_000).nothing_left();
}

#[test]
fn a_syn_with_a_later_timestamp_takes_over_time_wait() {
    let mut s = in_time_wait(Script::accepted(""));
    s.at(10).recv(syn().ts(5)).expect(ack(2));
    s.recv(syn()).expect(syn_ack()).recv(ack(1).seq(1)).told(&["connected"]);
    s.counted(TcpEvent::TimeWaitReuse, 1);
    assert_eq!((s.usage().connections, s.usage().time_wait), (1, 0));
}

#[test]
fn without_timestamps_only_a_later_sequence_number_takes_over_time_wait() {
    let mut s = in_time_wait(Script::accepted("timestamps=off"));
    s.recv(syn()).expect(ack(2));
    s.recv(syn().seq(5000)).expect(syn_ack().ack(5001));
}

#[test]
fn our_own_time_wait_is_reused_only_with_timestamps() {
    for (tcp, reusable) in [("", true), ("timestamps=off", false)] {
        let mut s = Script::connecting(tcp);
        s.expect(syn()).recv(syn_ack()).expect(ack(1)).told(&["connected"]);
        let mut s = in_time_wait(s);
        if reusable {
            let old = s.history.last().unwrap().timestamps.unwrap().0;
            s.connect().expect(syn());
            assert_eq!(s.history.last().unwrap().timestamps.unwrap().0, old.wrapping_add(1));
        } else {
            let outcome = s.shard.parts_mut().1.connect(PEER.address.into(), ()).map(|_| ());
            assert_eq!(outcome, Err(ConnectError::PortsBusy));
        }
    }
}

#[test]
fn time_wait_beyond_its_limit_is_skipped_and_counted() {
    let mut s = Script::with("", |config| config.max_time_wait = 0).accept(syn(), syn_ack());
    s.close().expect(fin(1)).recv(fin(1).ack(2)).expect(ack(2));
    s.counted(TcpEvent::TimeWaitOverflow, 1).nothing_left();
}

#[test]
fn an_abort_sends_a_reset_and_frees_everything() {
    let mut s = Script::accepted("");
    s.write(5000).expect_all(1..5001).recv(data(101..201)).expect(ack(1));
    s.act(|conn| conn.abort()).expect(rst(5001)).told(&["aborted"]).nothing_left();
}

#[test]
fn the_end_is_not_reported_before_the_last_byte_is_read() {
    let mut s = Script::accepted("");
    s.app().read_limit = Some(10);
    s.close().expect(fin(1)).recv(data(1..101).fin().ack(2)).expect(ack(102));
    s.at(100_000).told(&[]).received(10).app().read_limit = None;
    s.act(|conn| conn.resume_reading())
        .received(100)
        .told(&["peer closed", "finished"])
        .nothing_left();
}

#[test]
fn a_handle_does_not_name_the_next_connection_in_its_slot() {
    let mut s = Script::accepted("");
    let old = s.app().id.unwrap();
    s.recv(rst(1)).recv(syn()).expect(syn_ack()).recv(ack(1).seq(1));
    assert!(s.shard.parts_mut().1.conn(old).is_none());
    s.state(State::Established);
}

#[test]
fn an_applications_timer_fires_once_at_the_last_time_set_however_far_off() {
    let mut s = Script::accepted("");
    for ms in [500, 50, 70] {
        s.act(|conn| conn.set_timer(conn.now() + Duration::from_millis(ms)));
    }
    s.at(69).told(&[]).at(70).told(&["timer"]).at(1000).told(&[]);
    s.act(|conn| conn.set_timer(conn.now() + Duration::from_secs(100_000)));
    s.at(100_000_999).told(&[]).at(100_001_000).told(&["timer"]);
    s.act(|conn| conn.set_timer(conn.now() + Duration::from_secs(1)))
        .act(|conn| conn.cancel_timer());
    s.at(100_005_000).told(&[]);
}

#[test]
fn time_wait_is_no_listener() {
    let mut s = Script::connecting("");
    s.expect(syn()).recv(syn_ack()).expect(ack(1)).told(&["connected"]);
    in_time_wait(s).at(10).recv(syn()).expect(ack(2)).counted(TcpEvent::ChallengeAck, 1).told(&[]);
}

#[test]
fn without_timestamps_an_old_syn_does_not_end_time_wait() {
    // The server has timestamps off, and the client offers them. RFC 6191 §2: only the sequence
    // number may decide then.
    let mut s = Script::with("", |c| c.tcp = "timestamps=off".parse().unwrap());
    s.recv(syn()).expect(syn_ack().no_timestamps()).at(0).recv(ack(1).no_timestamps());
    s.close().expect(fin(1)).recv(fin(1).ack(2).no_timestamps()).expect(ack(2));
    s.at(10).recv(syn()).expect(ack(2)).counted(TcpEvent::TimeWaitReuse, 0);
}

/// The slot's wheel entry outlasts its connection, whether that has left it early or late.
#[test]
fn the_next_connection_in_a_slot_has_its_own_timers() {
    for wait in [0, 400, 5000] {
        let mut s = Script::accepted("");
        s.act(|conn| conn.set_timer(conn.now() + std::time::Duration::from_secs(3)));
        s.at(wait.min(1000)).recv(rst(1)).told(&["reset by the peer"]).nothing_left();
        s.at(wait).recv(syn().seq(0)).expect(syn_ack());
        s.at(wait + 999).silent().at(wait + 1000).expect(syn_ack()).told(&[]);
    }
}

#[test]
fn a_wait_ends_at_the_first_tick_that_is_not_early() {
    for (start, wait) in [0, 1, 7].into_iter().flat_map(|at| [1, 8, 9, 500].map(|wait| (at, wait)))
    {
        let due = u64::next_multiple_of(start + wait, 8);
        let mut s = Script::accepted("");
        s.at_micros(start).act(|conn| conn.set_timer_in(Duration::from_micros(wait)));
        s.at_micros(due - 1).told(&[]).at_micros(due).told(&["timer"]);
    }
}
