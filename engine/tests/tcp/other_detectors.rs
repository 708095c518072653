//! DSACK detection (RFC 3708 §3) and F-RTO (RFC 5682), each feeding the Eifel response.

use maar_engine::TcpEvent::*;

use crate::script::*;

/// Two segments were delayed; both have been sent again, and their originals acknowledged.
fn went_back(tcp: &str) -> Script {
    let mut s = Script::accepted(&format!("cc=newreno,eifel=off,{tcp}"));
    s.write(2000).expect_all(1..2001).at(300).expect_all(1..1001);
    s.at(400)
        .recv_for(1, ack(1001))
        .expect_all(1001..2001)
        .recv_for(1001, ack(2001))
        .ssthresh(2000);
    s
}

#[test]
fn dsacks_for_every_retransmission_show_a_late_spurious_timeout() {
    let mut s = went_back("");
    s.write(2000).expect_all(2001..4001);
    s.at(410).recv(ack(2001).sack(&[(1, 1001)])).counted(SpuriousTimeout, 0);
    s.recv(ack(3001).sack(&[(1001, 2001)])).counted(SpuriousTimeout, 1).counted(DsackDetection, 1);
    s.cwnd(1000 + 1000).ssthresh(u32::MAX);
    s.at(420).recv(ack(4001)).rto(102.0 + 4.0 * 50.0);
}

#[test]
fn with_dsack_off_they_show_nothing() {
    let mut s = went_back("dsack=off");
    s.recv(ack(2001).sack(&[(1, 1001)])).recv(ack(2001).sack(&[(1001, 2001)]));
    s.counted(SpuriousTimeout, 0).ssthresh(2000);
}

#[test]
fn a_late_finding_does_not_stop_the_retransmissions() {
    let mut s = Script::accepted("cc=newreno,eifel=off");
    s.write(4000).expect_all(1..4001).at(300).expect_all(1..1001);
    s.at(400).recv(ack(1001).window(0)).recv(ack(1001).sack(&[(0, 1), (0, 0)]));
    s.recv(ack(1001).sack(&[(1, 1001)])).counted(SpuriousTimeout, 1);
    s.recv(ack(1001).window(1000)).expect_all(1001..2001).ssthresh(u32::MAX);
}

#[test]
fn a_dsack_at_snd_una_with_no_sacks_means_that_the_acks_were_lost() {
    let mut s = Script::accepted("cc=newreno,eifel=off");
    s.write(2000).expect_all(1..2001).at(300).expect_all(1..1001);
    s.at(400).recv(ack(2001).sack(&[(1, 1001)])).counted(SpuriousTimeout, 0).ssthresh(2000);
}

#[test]
fn a_segment_that_was_sent_again_twice_proves_nothing() {
    let mut s = Script::accepted("cc=newreno,eifel=off");
    s.write(1000).expect_all(1..1001).at(300).expect_all(1..1001).at(900).expect_all(1..1001);
    s.recv(ack(1001)).recv(ack(1001).sack(&[(1, 1001)])).counted(SpuriousTimeout, 0);
}

#[test]
fn duplication_by_the_network_ends_dsack_detection_for_good() {
    for (duplicated, found) in [(true, 0), (false, 1)] {
        let mut s = went_back("min-rto=300ms");
        s.write(1000).expect_all(2001..3001).recv(ack(3001));
        if duplicated {
            s.recv(ack(3001).sack(&[(2001, 3001)]));
        }
        s.write(1000).expect_all(3001..4001);
        while s.skip(100).timestamps(3001).len() < 2 {}
        s.recv(ack(4001)).recv(ack(4001).sack(&[(3001, 4001)])).counted(SpuriousTimeout, found);
    }
}

#[test]
fn a_dsack_shows_a_spurious_fast_retransmit() {
    let mut s = Script::accepted("timestamps=off");
    s.write(5000).expect_all(1..5001).at(100).sack_each(1001, 4001).expect_all(1..1001);
    s.recv(ack(5001))
        .recv(ack(5001).sack(&[(1, 1001)]))
        .counted(SpuriousFastRetransmit, 1)
        .ssthresh(7000);
}

#[test]
fn the_wait_for_dsacks_ends() {
    let mut s = went_back("");
    s.at(5000).write(10).expect(data(2001..2011)).recv(ack(2011));
    assert_eq!(s.usage().records, 1, "only the path is left");
}

fn timed_out(tcp: &str, bytes: u64) -> Script {
    let mut s = Script::accepted(&format!("cc=newreno,timestamps=off,dsack=off,{tcp}"));
    s.write(bytes).expect_all(1..10_001).at(300).expect_all(1..1001).at(400);
    s
}

#[test]
fn frto_sends_two_new_segments_and_a_second_new_ack_shows_the_timeout_spurious() {
    for tcp in ["", "sack=off"] {
        let mut s = timed_out(tcp, 40_000);
        s.recv(ack(1001)).expect_all(10_001..12_001).counted(SpuriousTimeout, 0);
        s.recv(ack(2001)).cwnd(10_000 + 1000).ssthresh(u32::MAX).expect_all(12_001..13_001);
        s.counted(SpuriousTimeout, 1).counted(FrtoDetection, 1).counted(Retransmit, 1);
    }
    timed_out("frto=off", 40_000).recv(ack(1001)).expect_all(1001..3001);
}

#[test]
fn frto_outlasts_a_second_expiry_before_any_ack_but_not_after() {
    let mut s = timed_out("", 40_000);
    s.at(900).expect_all(1..1001).recv(ack(1001)).expect_all(10_001..12_001);
    s.at(2100)
        .expect_all(1001..2001)
        .recv(ack(2001))
        .expect_all(2001..4001)
        .counted(SpuriousTimeout, 0);
}

#[test]
fn frto_gives_way_at_step_2() {
    // A duplicate, an ACK of everything, part of the retransmission, and nothing new to send.
    timed_out("sack=off", 40_000).recv(ack(1)).recv(ack(1001)).cwnd(2000).expect_all(1001..3001);
    timed_out("", 40_000)
        .recv(ack(10_001))
        .cwnd(2000)
        .expect_all(10_001..12_001)
        .recv(ack(11_001))
        .skip(0)
        .counted(SpuriousTimeout, 0);
    timed_out("", 40_000).recv(ack(501)).cwnd(1500).expect_all(1001..2001);
    timed_out("", 10_000).recv(ack(1001)).cwnd(2000).expect_all(1001..3001);
}

#[test]
fn frto_gives_way_at_step_3_with_a_window_of_three_segments() {
    let mut s = timed_out("sack=off", 40_000);
    s.recv(ack(1001)).expect_all(10_001..12_001).recv(ack(1001)).cwnd(3000).expect_all(1001..2001);
    let mut s = timed_out("", 40_000);
    s.recv(ack(1001)).expect_all(10_001..12_001);
    s.recv(ack(1001).sack(&[(10_001, 11_001)]))
        .cwnd(3000)
        .expect_all(1001..3001)
        .counted(SpuriousTimeout, 0);
}

#[test]
fn with_sack_frto_waits_through_duplicates_and_accepts_a_sack_of_the_old_flight() {
    let mut s = timed_out("limited-transmit=off", 40_000);
    s.recv(ack(1).sack(&[(2001, 3001)]))
        .recv(ack(1001).sack(&[(2001, 3001)]))
        .expect_all(10_001..12_001);
    s.recv(ack(1001).sack(&[(2001, 4001)])).counted(SpuriousTimeout, 1).cwnd(11_000);
}

#[test]
fn frto_sends_one_segment_again_however_small() {
    let mut s = Script::accepted("timestamps=off");
    s.write(100).write(100).write(40_000).skip(0).at(300).expect(data(1..101)).silent();
}

#[test]
fn a_connection_that_only_receives_after_a_loss_lets_go_of_its_recovery_state() {
    let mut s = went_back("delack=0ms");
    s.at(5000).recv(data(1..11)).expect(ack(11));
    assert_eq!(s.usage().records, 1, "only the path is left");
}
