//! RACK-TLP (RFC 8985). The least RTT is 100 ms, so the reordering window starts at 25 ms.

use maar_engine::TcpEvent::*;

use crate::script::*;

fn sent(bytes: u32) -> Script {
    let mut s = Script::accepted("loss=rack,cc=newreno,min-rto=1s");
    s.write(bytes.into()).expect_all(1..1 + bytes.min(10_000));
    s
}

#[test]
fn one_sack_marks_a_loss_when_the_reordering_window_has_passed() {
    let mut s = sent(10_000);
    s.at(100).sack_each(1001, 2001).at(125).expect_all(1..1001).ssthresh(5000).counted(RackLoss, 1);
}

#[test]
fn three_sacks_mark_it_at_once_until_reordering_has_been_seen() {
    sent(10_000).at(100).sack_each(1001, 4001).expect_all(1..1001);

    let mut s = sent(2000);
    s.at(100)
        .sack_each(1001, 2001)
        .at(110)
        .recv(ack(2001))
        .at(200)
        .write(10_000)
        .expect_all(2001..12_001);
    s.at(300).sack_each(3001, 9001).at(325).expect(data(2001..3001));
}

#[test]
fn a_dsack_widens_the_window() {
    let mut s = sent(1000);
    s.at(100).recv(ack(1001)).recv(ack(1001).sack(&[(1, 1001)])).write(5000).expect_all(1001..6001);
    s.at(200).sack_each(2001, 3001).at(250).expect_all(1001..2001);
}

#[test]
fn a_lost_retransmission_is_found_without_a_timeout() {
    let mut s = sent(40_000);
    s.at(100).recv(ack(1).sack(&[(1001, 10_001)])).expect(data(1..1001)).expect_all(10_001..14_001);
    s.at(200).recv(ack(1).sack(&[(1001, 13_001)])).expect_all(1..1001).counted(LostRetransmit, 1);
}

#[test]
fn a_probe_after_two_round_trips_turns_a_lost_tail_into_a_fast_recovery() {
    let mut s = sent(5000);
    s.at(100).recv(ack(2001)).at(300).expect_all(4001..5001).counted(TailProbe, 1).cwnd(10_000);
    s.at(400)
        .recv_for(1, ack(2001).sack(&[(4001, 5001)]))
        .expect_all(2001..4001)
        .counted(Timeout, 0);

    let mut s = Script::accepted("min-rto=1s");
    s.write(5000).expect_all(1..5001).at(100).recv(ack(2001)).at(1000).expect_all(2001..3001);
}

#[test]
fn the_probe_is_new_data_if_there_is_any_and_the_timeout_follows_it() {
    let mut s = sent(40_000);
    s.at(200).expect_all(10_001..11_001).at(1200).expect_all(1..1001).counted(Timeout, 1);
}

#[test]
fn a_single_segment_allows_for_a_delayed_ack_and_a_probe_that_repairs_it_lowers_the_window() {
    for (both_arrived, ssthresh) in [(false, 5000), (true, u32::MAX)] {
        let mut s = sent(1000);
        s.at(400).expect_all(1..1001).at(500).recv(ack(1001));
        if both_arrived {
            s.recv(ack(1001).sack(&[(1, 1001)]));
        }
        s.write(1000).expect_all(1001..2001).at(600).recv(ack(2001)).ssthresh(ssthresh);
    }
}

#[test]
fn new_data_sent_just_before_a_retransmission_does_not_condemn_it() {
    let mut s = sent(40_000);
    s.at(100).sack_each(1001, 2001).expect_all(10_001..11_001);
    s.recv(ack(1).sack(&[(1001, 4001)])).expect_all(1..1001);
    s.at(200).recv(ack(1).sack(&[(1001, 11_001)])).skip(0).counted(LostRetransmit, 0);
}

#[test]
fn a_trickle_of_writes_does_not_put_the_timeout_off() {
    let mut s = sent(10);
    for _ in 0..25 {
        s.write(10).skip(100);
    }
    s.counted(TailProbe, 1).counted(Timeout, 1);
}

#[test]
fn the_window_follows_the_datas_round_trip_and_not_a_syn_proxys() {
    let mut s = Script::connecting("loss=rack,min-rto=1s");
    s.expect(syn()).at(1).recv(syn_ack()).expect(ack(1));
    // The estimate of the round trip, which bounds the window, takes some samples to rise.
    for round in 0..5 {
        s.at(100 * u64::from(round) + 100).write(2000).skip(100).recv(ack(2001 + 2000 * round));
    }
    s.at(1000).write(2000).expect_all(10_001..12_001).at(1010).skip(90);
    s.counted(RackLoss, 0)
        .sack_each(11_001, 12_001)
        .at(1124)
        .counted(RackLoss, 0)
        .skip(2)
        .counted(RackLoss, 1);
}
