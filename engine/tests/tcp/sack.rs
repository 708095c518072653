//! SACK recovery (RFC 6675), Limited Transmit (RFC 3042) and Early Retransmit (RFC 5827).

use maar_engine::TcpEvent::*;

use crate::script::*;

fn sent(tcp: &str, queued: u64) -> Script {
    let mut s = Script::accepted(&format!("cc=newreno,{tcp}"));
    s.write(queued).expect_all(1..1 + queued.min(10_000) as u32).at(100);
    s
}

#[test]
fn two_holes_are_repaired_in_one_round_trip_as_the_pipe_allows() {
    let mut s = sent("limited-transmit=off", 40_000);
    s.sack_each(1001, 3001).recv(ack(1).sack(&[(4001, 5001), (1001, 3001)])).expect_all(1..1001);
    s.cwnd(5000).ssthresh(5000);
    // The pipe is 7, 6, then 4 segments once the second hole counts as lost.
    s.recv(ack(1).sack(&[(4001, 6001)])).recv(ack(1).sack(&[(4001, 7001)])).expect_all(3001..4001);
    s.recv(ack(1).sack(&[(4001, 8001)])).expect_all(10_001..11_001);
    s.at(200).recv(ack(10_001)).cwnd(5000).expect_all(11_001..15_001).counted(FastRetransmit, 1);
}

#[test]
fn one_ack_that_sacks_three_segments_is_enough_and_repeats_count_for_nothing() {
    sent("", 10_000).recv(ack(1).sack(&[(1001, 4001)])).expect_all(1..1001);
    let mut s = sent("", 10_000);
    for _ in 0..5 {
        s.recv(ack(1).sack(&[(1001, 3001)])).recv(ack(1));
    }
    s.counted(FastRetransmit, 0);
}

#[test]
fn three_sacks_of_small_segments_are_enough() {
    let mut s = Script::accepted("");
    for i in 0..6 {
        s.write(10).expect(data(1 + 10 * i..11 + 10 * i));
    }
    s.recv(ack(1).sack(&[(11, 21)]))
        .recv(ack(1).sack(&[(11, 31)]))
        .recv(ack(1).sack(&[(11, 41)]))
        .expect(data(1..11));
}

#[test]
fn nonsense_blocks_are_ignored() {
    let mut s = sent("", 10_000);
    s.recv(ack(1).sack(&[(5001, 1001), (9001, 20_001), (50_001, 60_001)]))
        .counted(FastRetransmit, 0);
}

#[test]
fn with_nothing_new_a_hole_not_yet_lost_is_sent_again_and_then_the_tail_is_rescued() {
    let mut s = sent("", 10_000);
    s.recv(ack(1).sack(&[(1001, 7001)])).expect_all(1..1001);
    // NextSeg() (3).
    s.recv(ack(1).sack(&[(8001, 9001), (1001, 7001)])).expect_all(7001..8001);
    // NextSeg() (4), once.
    s.at(200).recv(ack(7001).sack(&[(8001, 9001)])).expect_all(9001..10_001).recv(ack(9001));
}

#[test]
fn a_lost_retransmission_is_noticed_from_later_data_and_lowers_the_window_again() {
    let mut s = sent("limited-transmit=off", 40_000);
    s.recv(ack(1).sack(&[(1001, 10_001)])).expect(data(1..1001)).expect_all(10_001..14_001);
    s.at(200).recv(ack(1).sack(&[(1001, 13_001)])).ssthresh(2500).expect_all(1..1001);
    s.counted(LostRetransmit, 1).counted(Timeout, 0);
}

#[test]
fn sacks_outlast_a_timeout() {
    let mut s = sent("", 10_000);
    s.recv(ack(1).sack(&[(2001, 4001)])).at(300).expect_all(1..1001);
    s.at(400).recv(ack(1001)).expect(data(1001..2001)).expect_all(4001..5001);
}

#[test]
fn a_peer_that_reneges_gets_everything_again() {
    let mut s = sent("min-rto=1s", 4000);
    s.recv(ack(1).sack(&[(1001, 4001)])).expect_all(1..1001).at(200).recv(ack(1001));
    s.at(1000).expect_all(1001..2001).counted(Reneging, 1).recv(ack(2001)).expect_all(2001..4001);
}

#[test]
fn limited_transmit_sends_new_data_on_two_duplicates_and_leaves_it_out_of_ssthresh() {
    for tcp in ["", "sack=off"] {
        let mut s = sent(tcp, 40_000);
        s.sack_each(1001, 2001)
            .expect_all(10_001..11_001)
            .recv(ack(1).sack(&[(1001, 3001)]))
            .expect_all(11_001..12_001);
        s.cwnd(10_000)
            .recv(ack(1).sack(&[(1001, 4001)]))
            .expect_all(1..1001)
            .ssthresh(5000)
            .counted(LimitedTransmit, 2);
        sent(&format!("{tcp},limited-transmit=off"), 40_000).sack_each(1001, 3001).silent();
    }
}

#[test]
fn early_retransmit_lowers_the_threshold_for_a_small_flight() {
    for tcp in ["", "sack=off"] {
        sent(tcp, 2000).sack_each(1001, 2001).expect_all(1..1001).counted(EarlyRetransmit, 1);
        sent(tcp, 3000).sack_each(1001, 3001).expect_all(1..1001);
        sent(tcp, 4000).sack_each(1001, 3001).silent();
        sent(&format!("{tcp},early-retransmit=off"), 3000)
            .sack_each(1001, 3001)
            .at(300)
            .expect_all(1..1001);

        // With new data to send, Limited Transmit brings the third duplicate.
        let mut s = Script::accepted(&format!("iw=2,{tcp}"));
        s.write(9000).expect_all(1..2001).sack_each(1001, 2001).expect_all(2001..3001);
    }
}

#[test]
fn newreno_restarts_its_timer_only_on_the_first_partial_ack() {
    let mut s = sent("sack=off,min-rto=1s", 10_000);
    s.sack_each(5001, 8001).expect_all(1..1001);
    s.at(200).recv(ack(1001)).expect_all(1001..2001).at(300).recv(ack(2001)).expect_all(2001..3001);
    s.at(1200).expect_all(2001..3001).counted(Timeout, 1);
}

/// RFC 5827 §3.2: with one segment out, nothing can have arrived beyond it.
#[test]
fn one_repeated_ack_does_not_resend_a_lone_segment() {
    let mut s = Script::accepted("sack=off");
    s.write(100).expect(data(1..101)).at(1).recv(ack(1)).silent().counted(WindowReduction, 0);
}

#[test]
fn the_blocks_of_an_overtaken_ack_enter_the_scoreboard() {
    sent("", 8000).recv(ack(1001)).recv(ack(1).sack(&[(2001, 5001)])).expect_all(1001..2001);
    // Its DSACK is not taken for more data.
    sent("", 8000).recv(ack(2001)).recv(ack(1001).sack(&[(1, 1001)])).silent();
}

#[test]
fn duplicates_with_no_blocks_or_with_foreign_ones_count_until_a_block_makes_sense() {
    let shifted = |by: u32| ack(1).sack(&[(by + 1001, by + 2001)]);
    for duplicate in [ack(1), shifted(0x1234_5678), shifted(0x9234_5678)] {
        let mut s = sent("", 10_000);
        s.recv(duplicate.clone()).recv(duplicate.clone()).recv(duplicate).expect_all(1..1001);
        // Our own blocks go out as before.
        s.counted(SackFallback, 1).recv(data(11..21)).expect(ack(1).sack(&[(11, 21)]));
        s.at(200).recv(ack(10_001)).write(2000).expect_all(10_001..12_001).recv(ack(12_001));
        s.write(3000).expect_all(12_001..15_001).recv(ack(12_001).sack(&[(13_001, 15_001)]));
        s.expect_all(12_001..13_001).counted(SackFallback, 1);
    }
}

#[test]
fn duplicates_that_report_a_duplicate_are_no_sign_of_a_firewall() {
    let mut s = sent("", 10_000);
    s.recv(ack(2001));
    (0..5).for_each(|_| _ = s.recv(ack(2001).sack(&[(1, 1001)])));
    s.counted(SackFallback, 0).counted(FastRetransmit, 0);
}
