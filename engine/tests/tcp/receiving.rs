use maar_engine::{DropReason, State};

use crate::script::*;

fn with_window(bytes: u32) -> Script {
    let configure = |config: &mut maar_engine::Config| config.receive_window = bytes;
    Script::with("", configure).accept(syn(), syn_ack())
}

#[test]
fn one_segment_is_acknowledged_after_the_delay_and_the_second_at_once() {
    let mut s = Script::accepted("");
    s.recv(data(1..1001)).at(40).expect(ack(1001));
    s.recv(data(1001..2001)).recv(data(2001..3001)).expect(ack(3001)).at(1000).received(3000);
}

#[test]
fn a_reply_carries_the_delayed_ack() {
    let mut s = Script::accepted("");
    s.recv(data(1..101)).at(10).write(5).expect(data(1..6).ack(101)).at(100);
}

#[test]
fn acks_are_coalesced_within_a_burst_up_to_sixteen_segments() {
    let mut s = Script::accepted("");
    s.recv_burst((0..20).map(|i| data(1 + i * MSS..1 + (i + 1) * MSS)));
    s.expect(ack(16_001)).expect(ack(20_001));
}

#[test]
fn the_ack_limit_is_never_exceeded_even_by_short_segments() {
    let mut s = Script::accepted("ack-limit=10");
    s.recv_burst((0..20).map(|i| data(1 + i * MSS..1 + (i + 1) * MSS)));
    s.expect(ack(10_001)).expect(ack(20_001));
    s.recv_burst((0..12).map(|i| data(20_001 + i * 950..20_001 + (i + 1) * 950)));
    s.expect(ack(29_501)).expect(ack(31_401));
}

#[test]
fn the_echoed_timestamp_is_that_of_the_earliest_unacknowledged_segment() {
    // RFC 7323 §4.3's two examples.
    let mut s = Script::accepted("");
    s.recv(data(1..1001).ts(20_001))
        .recv(data(1001..2001).ts(20_002))
        .expect(ack(2001).echo(20_001));
    s.recv(data(3001..4001).ts(20_004)).expect(ack(2001).echo(20_001));
    s.recv(data(2001..3001).ts(20_003)).expect(ack(4001).echo(20_003));
}

#[test]
fn sack_blocks_list_the_newest_first_and_merge() {
    let mut s = Script::accepted("");
    s.recv(data(1001..2001)).expect(ack(1).sack(&[(1001, 2001)]));
    s.recv(data(3001..4001)).expect(ack(1).sack(&[(3001, 4001), (1001, 2001)]));
    s.recv(data(5001..6001)).expect(ack(1).sack(&[(5001, 6001), (3001, 4001), (1001, 2001)]));
    s.recv(data(7001..8001)).expect(ack(1).sack(&[(7001, 8001), (5001, 6001), (3001, 4001)]));
    s.recv(data(2001..3001)).expect(ack(1).sack(&[(1001, 4001), (7001, 8001), (5001, 6001)]));
    s.received(0)
        .recv(data(1..1001))
        .expect(ack(4001).sack(&[(7001, 8001), (5001, 6001)]))
        .received(4000);
    s.recv(data(4001..5001)).expect(ack(6001)).recv(data(6001..7001)).expect(ack(8001).sack(&[]));
    assert_eq!(s.received(8000).usage().records, 1, "only the path is left");
}

#[test]
fn without_sack_a_gap_gets_plain_duplicate_acks() {
    let mut s = Script::accepted("sack=off");
    s.recv_burst([data(1001..2001), data(2001..3001)])
        .expect(ack(1).sack(&[]))
        .expect(ack(1).sack(&[]));
    s.recv(data(1..1001)).expect(ack(3001)).recv(data(1..1001)).expect(ack(3001).sack(&[]));
}

#[test]
fn duplicates_are_reported_once_by_dsack() {
    // The cases of RFC 2883 §4.1 and §4.2.
    let mut s = Script::accepted("delack=0ms");
    s.recv(data(1..501)).expect(ack(501));
    s.recv(data(1..501)).expect(ack(501).sack(&[(1, 501)])).dropped(DropReason::Duplicate, 1);
    s.recv(data(401..601)).expect(ack(601).sack(&[(401, 501)]));
    s.recv(data(1001..2001)).expect(ack(601).sack(&[(1001, 2001)]));
    s.recv(data(1001..1501)).expect(ack(601).sack(&[(1001, 1501), (1001, 2001)]));
    s.recv(data(601..1201)).expect(ack(2001).sack(&[(1001, 1201)])).received(2000);
    s.recv(data(2001..2002)).expect(ack(2002).sack(&[]));
}

#[test]
fn a_fin_beyond_a_gap_waits_for_the_gap() {
    let mut s = Script::accepted("");
    s.recv(data(101..201).fin()).expect(ack(1)).told(&[]);
    s.recv(data(1..101))
        .expect(ack(202))
        .received(200)
        .told(&["peer closed"])
        .state(State::CloseWait);
}

#[test]
fn a_reader_that_stops_closes_the_window_and_reopens_it_with_an_update() {
    let mut s = with_window(3000);
    s.app().read_limit = Some(0);
    s.recv(data(1..1001)).at(40).expect(ack(1001).window(2000));
    s.recv(data(1001..2001)).expect(ack(2001).window(1000));
    s.recv(data(2001..3201)).expect(ack(3001).window(0));
    s.recv(data(3001..3002)).expect(ack(3001).window(0)).dropped(DropReason::OutOfWindow, 1);

    // Reading a little opens no silly window.
    s.app().read_limit = Some(100);
    s.act(|conn| conn.resume_reading())
        .received(100)
        .recv(ack(1).seq(3000))
        .expect(ack(3001).window(0));
    s.app().read_limit = None;
    s.act(|conn| conn.resume_reading()).received(3000).expect(ack(3001).window(3000));
}

#[test]
fn a_closed_window_still_takes_acks() {
    let mut s = with_window(1024);
    s.app().read_limit = Some(0);
    s.write(10).expect(data(1..11)).recv(data(1..1025).ack(1)).expect(ack(1025).window(0));
    s.recv(data(1025..1026).ack(11)).expect(ack(1025));
    assert_eq!(s.info().flight_size, 0);
}

#[test]
fn the_window_is_scaled() {
    let mut s = Script::accepted("");
    s.write(1).expect(data(1..2).window(((4 << 20) >> 7) as u16));
}

#[test]
fn out_of_order_data_beyond_the_memory_limit_is_dropped_but_the_gap_can_be_filled() {
    let mut s = Script::with("", |config| config.reassembly_memory = 8192).accept(syn(), syn_ack());
    s.recv(data(10_001..10_101)).expect(ack(1));
    s.recv(data(20_001..20_101))
        .expect(ack(1).sack(&[(10_001, 10_101)]))
        .dropped(DropReason::ReassemblyFull, 1);
    s.recv(data(1..1001)).expect(ack(1001)).received(1000);
}

#[test]
fn a_segment_that_could_not_be_kept_does_not_freeze_the_window() {
    let configure = |config: &mut maar_engine::Config| {
        (config.receive_window, config.reassembly_memory) = (3000, 0);
    };
    let mut s = Script::with("delack=0ms", configure).accept(syn(), syn_ack());
    s.recv(data(1001..2001)).expect(ack(1)).dropped(DropReason::ReassemblyFull, 1);
    s.recv(data(1..1001)).expect(ack(1001).window(3000));
}

#[test]
fn an_ack_that_is_asked_for_waits_for_the_burst_only_while_the_application_has_a_timer() {
    let mut s = Script::accepted("");
    s.app().acknowledges = true;
    s.recv_burst([data(1..11), data(11..21)]).expect(ack(11)).expect(ack(21));
    s.act(|conn| conn.set_timer(conn.now() + std::time::Duration::from_secs(1)));
    s.recv_burst([data(21..31), data(31..41)]).expect(ack(41)).at(999).silent();
}
