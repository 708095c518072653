//! Eifel detection (RFC 3522 §3.2, §3.4) and response (RFC 4015 §3.1, §4).

use maar_engine::TcpEvent::{self, *};

use crate::script::*;

const UNSET: u32 = u32::MAX;

fn connection(tcp: &str) -> Script {
    Script::accepted(&format!("cc=newreno,dsack=off,{tcp}"))
}

/// Ten segments are out and more are queued. The timer has expired at 300 ms.
fn timed_out(mut s: Script) -> Script {
    s.write(40_000)
        .expect_all(1..10_001)
        .at(300)
        .expect_all(1..1001)
        .cwnd(1000)
        .ssthresh(5000)
        .rto(600.0);
    s
}

/// The first segment is late, the next three are SACKed, and it has been sent again at 100 ms.
fn fast_retransmitted(tcp: &str) -> Script {
    let mut s = connection(tcp);
    s.write(10_000).expect_all(1..10_001).at(100).sack_each(1001, 4001).expect_all(1..1001);
    s.cwnd(5000).ssthresh(5000);
    s
}

#[track_caller]
fn found(s: &mut Script, event: TcpEvent, count: u64) {
    s.counted(event, count).counted(EifelDetection, count);
}

#[test]
fn an_echo_of_the_original_shows_a_spurious_timeout_and_new_data_follows() {
    let mut s = timed_out(connection(""));
    // cwnd = FlightSize + min(bytes_acked, IW) = 9,000 + 1,000, and this ACK adds nothing more.
    s.at(400).recv_for(1, ack(1001)).cwnd(10_000).ssthresh(UNSET).expect_all(10_001..11_001);
    s.recv_for(1001, ack(2001)).cwnd(11_000).expect_all(11_001..13_001);
    found(&mut s, SpuriousTimeout, 1);
    s.counted(Retransmit, 1).counted(Reversal, 1);
}

#[test]
fn with_detection_off_the_same_acks_bring_go_back_n() {
    let mut s = timed_out(connection("eifel=off"));
    s.at(400).recv_for(1, ack(1001)).cwnd(2000).ssthresh(5000).expect_all(1001..3001);
    s.recv_for(1001, ack(2001)).cwnd(3000).expect_all(3001..5001);
    found(&mut s, SpuriousTimeout, 0);
}

#[test]
fn an_echo_of_the_retransmission_shows_a_real_loss_and_only_the_first_ack_is_judged() {
    let mut s = timed_out(connection(""));
    s.at(400).recv(ack(1001)).cwnd(2000).ssthresh(5000).expect_all(1001..3001);
    s.recv_for(1001, ack(2001)).expect_all(3001..5001);
    found(&mut s, SpuriousTimeout, 0);
}

#[test]
fn duplicate_acks_are_not_the_acceptable_ack() {
    let mut s = timed_out(connection("sack=off"));
    s.at(390).recv_for(1, ack(1));
    found(&mut s, SpuriousTimeout, 0);
    s.at(400).recv_for(1, ack(1001)).expect_all(10_001..11_001);
    found(&mut s, SpuriousTimeout, 1);
}

#[test]
fn a_second_timeout_keeps_the_first_retransmit_ts_and_the_first_saved_state() {
    let mut s = timed_out(connection(""));
    s.at(900).expect_all(1..1001).ssthresh(5000).rto(1200.0);
    let first_retransmit = s.timestamps(1)[1];
    s.at(950).recv(ack(1001).echo(first_retransmit)).expect_all(1001..3001);
    found(&mut s, SpuriousTimeout, 0);

    let mut s = timed_out(connection(""));
    s.at(900)
        .expect_all(1..1001)
        .at(950)
        .recv_for(1, ack(1001))
        .ssthresh(UNSET)
        .expect_all(10_001..11_001);
    found(&mut s, SpuriousTimeout, 1);
}

#[test]
fn a_timeout_within_fast_recovery_starts_neither_algorithm_again() {
    let mut s = fast_retransmitted("");
    let fast_retransmit = s.timestamps(1)[1];
    s.at(400).expect_all(1..1001).ssthresh(2500);
    s.at(450).recv(ack(4001).echo(fast_retransmit)).ssthresh(2500).expect_all(4001..6001);
    found(&mut s, SpuriousTimeout, 0);
}

#[test]
fn a_dsack_on_the_acceptable_ack_means_that_the_acks_were_lost() {
    let mut s = timed_out(connection(""));
    s.at(400)
        .recv_for(1, ack(5001).sack(&[(1, 1001)]))
        .cwnd(2000)
        .ssthresh(5000)
        .expect_all(5001..7001);
    found(&mut s, SpuriousTimeout, 0);
}

#[test]
fn an_ack_of_everything_counts_only_from_a_peer_known_to_send_dsacks() {
    let mut s = timed_out(connection(""));
    s.at(400).recv_for(1, ack(10_001)).cwnd(2000).ssthresh(5000).expect_all(10_001..12_001);
    found(&mut s, SpuriousTimeout, 0);

    let mut s = connection("");
    s.recv(ack(1).sack(&[(0, 1)]));
    let mut s = timed_out(s);
    s.at(400).recv_for(1, ack(10_001)).cwnd(10_000).ssthresh(UNSET).expect_all(10_001..20_001);
    found(&mut s, SpuriousTimeout, 1);
}

#[test]
fn a_spurious_fast_retransmit_is_counted_and_undone_only_on_request() {
    let mut s = fast_retransmitted("");
    s.at(110).recv_for(1, ack(4001)).cwnd(5000).ssthresh(5000).counted(SpuriousTimeout, 0);
    found(&mut s, SpuriousFastRetransmit, 1);

    let mut s = fast_retransmitted("undo-fast=on");
    s.at(110).recv_for(1, ack(4001)).cwnd(6000 + 4000).ssthresh(UNSET);
    found(&mut s, SpuriousFastRetransmit, 1);

    let mut s = fast_retransmitted("undo-fast=on");
    s.at(200).recv(ack(4001)).cwnd(5000).ssthresh(5000);
    found(&mut s, SpuriousFastRetransmit, 0);
}

#[test]
fn it_works_when_the_round_trip_is_far_below_a_timestamp_tick() {
    for (copy, spurious) in [(0, 1), (1, 0)] {
        let mut s = connection("");
        s.write(10_000)
            .expect_all(1..10_001)
            .at_micros(20)
            .sack_each(1001, 4001)
            .expect_all(1..1001);
        let sent = s.timestamps(1);
        assert_eq!(sent[1], sent[0].wrapping_add(1));
        s.at_micros(40).recv(ack(4001).echo(sent[copy]));
        found(&mut s, SpuriousFastRetransmit, spurious);
    }
}

#[test]
fn the_safe_variant_believes_only_the_originals_own_timestamp() {
    // The first segment is lost. The forger echoes what it saw on the second, or before the first.
    for (tcp, forged, spurious) in [
        ("eifel=safe", None, 1),
        ("eifel=safe", Some(1001), 0),
        ("eifel=safe", Some(0), 0),
        ("", Some(1001), 1),
        ("", Some(0), 1),
    ] {
        let mut s = timed_out(connection(tcp));
        let echo = match forged {
            Some(0) => s.history[0].timestamps.unwrap().0,
            seq => s.timestamps(seq.unwrap_or(1))[0],
        };
        s.at(400).recv(ack(1001).echo(echo)).expect_all(if spurious == 1 {
            10_001..11_001
        } else {
            1001..3001
        });
        found(&mut s, SpuriousTimeout, spurious);
    }
}

#[test]
fn pipe_prev_is_the_flight_size_in_congestion_avoidance() {
    let mut s = connection("min-rto=1s");
    s.write(4000).expect_all(1..4001).at(1000).expect_all(1..1001);
    s.at(1100).recv(ack(4001)).write(40_000).expect_all(4001..6001);
    s.at(1200)
        .recv(ack(6001))
        .expect_all(6001..9001)
        .at(1300)
        .recv(ack(9001))
        .expect_all(9001..13_001);
    s.ssthresh(2000).at(2300).expect_all(9001..10_001);
    s.at(2400).recv_for(9001, ack(10_001)).ssthresh(4000).cwnd(4000).expect_all(13_001..14_001);
}

#[test]
fn the_reversal_allows_a_burst_of_at_most_the_initial_window() {
    let mut s = connection("iw=4,min-rto=1s");
    s.write(40_000).expect_all(1..4001).at(100).recv(ack(4001)).expect_all(4001..12_001);
    s.at(1100).expect_all(4001..5001);
    s.at(1200).recv_for(4001, ack(11_001)).cwnd(1000 + 4000).expect_all(12_001..16_001);
}

#[test]
fn ecn_echo_stops_the_reversal_and_what_follows_it_but_not_the_resumption() {
    let ecn = Script::with("cc=newreno,iw=3", |_| {})
        .accept(syn().flag('E').flag('C'), syn_ack().flag('E'));
    let mut s = ecn;
    s.write(4000).expect_all(1..3001).at(300).expect_all(1..1001).ssthresh(2000);
    s.at(400).recv_for(1, ack(1001).flag('E')).cwnd(1000).ssthresh(2000).silent();
    s.counted(SpuriousTimeout, 1).counted(Reversal, 0).counted(EcnReduction, 0);
    // RFC 6298 alone, over the samples 100, 400, 400 and 60.
    s.recv_for(1001, ack(3001)).expect(data(3001..4001).flag('C')).at(460).recv(ack(4001));
    s.rto(156.523 + 4.0 * 140.078);
}

#[test]
fn the_spike_is_not_taken_for_idle_time() {
    let mut s = connection("iw=4,rto-margin=1ms");
    s.write(90_000).expect_all(1..4001).at(100).recv(ack(4001)).expect_all(4001..12_001).rto(275.0);
    for expiry in [375, 925, 2025] {
        s.at(expiry).expect_all(4001..5001);
    }
    // Nothing has been sent for 2.1 s, which is more than the RTO that this sample leaves.
    s.at(4125)
        .recv_for(4001, ack(5001))
        .expect_all(12_001..13_001)
        .cwnd(8000)
        .counted(WindowDecay, 0);
    assert!(s.info().rto.as_millis() < 2100);
}

#[test]
fn the_first_sample_from_new_data_adapts_the_timer() {
    // SRTT_prev = 100 + 2 G = 102, and RTTVAR_prev = 50.
    for (sample, rto) in [(60, 102 + 4 * 50), (500, 500 + 4 * 250)] {
        let mut s = connection("iw=3");
        s.write(40_000).expect_all(1..3001).at(300).expect_all(1..1001);
        // Samples from the old flight follow RFC 6298.
        s.at(400).recv_for(1, ack(1001)).rto(137.5 + 4.0 * 112.5).expect_all(3001..4001);
        s.recv_for(1001, ack(3001)).rto(170.3125 + 4.0 * 150.0).expect_all(4001..8001);
        s.at(400 + sample).recv(ack(4001)).rto(rto as f64).expect_all(8001..10_001);
        s.at(400 + sample + rto).expect_all(4001..5001);
    }
}

#[test]
fn the_timer_is_adapted_once_and_within_its_bounds() {
    let mut s = connection("iw=3,min-rto=350ms");
    s.write(5000).expect_all(1..3001).at(350).expect_all(1..1001);
    s.at(400)
        .recv_for(1, ack(1001))
        .expect_all(3001..4001)
        .recv_for(1001, ack(3001))
        .expect_all(4001..5001);
    s.at(460).recv(ack(4001)).rto(350.0);
    s.write(10).expect(data(5001..5011)).recv(ack(5001)).write(10).expect(data(5011..5021));
    assert!(s.info().srtt.unwrap().as_millis() < 102, "later samples follow RFC 6298 again");
}

#[test]
fn after_a_spurious_timeout_newreno_takes_three_duplicates_for_a_loss_at_once() {
    let mut s = timed_out(connection("sack=off,limited-transmit=off"));
    s.at(400).recv_for(1, ack(1001)).expect_all(10_001..11_001);
    s.recv(ack(1001))
        .recv(ack(1001))
        .recv(ack(1001))
        .expect_all(1001..2001)
        .ssthresh(5000)
        .cwnd(8000);

    // After a real one, they must first pass `recover`.
    let mut s = timed_out(connection("sack=off,limited-transmit=off"));
    s.at(400).recv(ack(10_001)).expect_all(10_001..12_001);
    s.recv(ack(10_001)).recv(ack(10_001)).recv(ack(10_001)).counted(FastRetransmit, 0);
}

#[test]
fn a_real_loss_in_the_delayed_flight_is_repaired_by_sack_recovery() {
    let mut s = timed_out(connection("limited-transmit=off"));
    s.at(400).recv_for(1, ack(1001)).expect_all(10_001..11_001);
    s.sack_each(2001, 5001).expect_all(1001..2001).counted(Retransmit, 2);
}

#[test]
fn cubic_gets_its_ceiling_back() {
    let growth = |spike: bool| {
        let mut s = Script::accepted("min-rto=1s,iw=100,cwv=off");
        s.write(100_000)
            .skip(100)
            .sack_each(1001, 4001)
            .skip(100)
            .recv(ack(100_001))
            .write(900_000)
            .skip(100);
        s.recv(ack(101_001)).skip(if spike { 1050 } else { 950 });
        s.recv_for(101_001, ack(102_001)).skip(if spike { 0 } else { 100 });
        s.counted(SpuriousTimeout, spike.into()).recv_for(102_001, ack(170_001)).skip(0).info().cwnd
    };
    let (with, without) = (growth(true), growth(false));
    assert!(without > 80_000 && with.abs_diff(without) < 1000, "{with} against {without}");
}

#[test]
fn the_safe_variant_keeps_timestamps_rising_from_one_connection_to_the_next() {
    let mut s = Script::connecting("eifel=safe,iw=1000");
    s.expect(syn()).recv(syn_ack()).expect(ack(1)).recv(ack(1));
    s.write(500_000).skip(1).recv(fin(1).ack(500_001)).skip(0).close().skip(0).recv(ack(500_002));
    let last = s.history.last().unwrap().timestamps.unwrap().0;
    s.at(100).connect().expect(syn());
    let step = s.history.last().unwrap().timestamps.unwrap().0.wrapping_sub(last) as i32;
    assert!(step > 0, "the new SYN's timestamp is {step} ticks from the last one");
}
