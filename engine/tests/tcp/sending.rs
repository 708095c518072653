use maar_engine::TcpEvent;

use crate::script::*;

const RENO: &str = "sack=off,cc=newreno,limited-transmit=off";

#[test]
fn slow_start_begins_with_the_initial_window_and_doubles() {
    let mut s = Script::accepted("iw=2");
    s.write(20_000).expect_all(1..2001);
    s.at(100).recv(ack(2001)).cwnd(4000).expect_all(2001..6001);
    s.at(200).recv(ack(4001)).cwnd(6000).expect_all(6001..10_001);
}

#[test]
fn a_window_that_is_not_used_does_not_grow() {
    let mut s = Script::accepted("");
    s.write(3000).expect_all(1..3001).at(100).recv(ack(3001)).cwnd(10_000);
}

#[test]
fn the_estimator_follows_rfc_6298() {
    let mut s = Script::accepted("");
    // RTTVAR = 3/4 × 50 + 1/4 × |100 − 180| = 57.5; SRTT = 7/8 × 100 + 1/8 × 180 = 110.
    s.write(10).expect(data(1..11)).at(180).recv(ack(11)).rto(110.0 + 4.0 * 57.5);
}

#[test]
fn the_rto_has_a_floor() {
    for (tcp, rto) in [("rto-margin=1ms", 200.0), ("min-rto=5ms", 30.0)] {
        let mut s = Script::listening(tcp);
        s.recv(syn()).expect(syn_ack()).at(10).recv(ack(1)).rto(rto);
    }
}

#[test]
fn timeouts_back_off_to_a_minute_and_end_the_connection() {
    let mut s = Script::accepted("");
    s.write(1500).expect_all(1..1501);
    let (mut now, mut rto) = (0, 300);
    for _ in 0..15 {
        now += rto;
        rto = (rto * 2).min(60_000);
        s.at(now).expect(data(1..1001)).cwnd(MSS);
    }
    s.at(now + 60_000).told(&["timed out"]).counted(TcpEvent::Timeout, 15).nothing_left();
}

#[test]
fn karns_rule_keeps_the_backoff_until_new_data_is_acknowledged() {
    let mut s = Script::accepted("timestamps=off,rto-margin=1ms");
    s.write(10).expect(data(1..11)).at(300).expect(data(1..11));
    s.at(400).recv(ack(11)).rto(600.0);
    s.write(10).expect(data(11..21)).at(500).recv(ack(21)).rto(100.0 + 4.0 * 37.5);
}

#[test]
fn after_a_timeout_the_flight_is_sent_again_in_slow_start() {
    let mut s = Script::accepted(RENO);
    s.write(8000).expect_all(1..8001).at(300).expect_all(1..1001).ssthresh(4000);
    s.at(400).recv(ack(1001)).cwnd(2000).expect_all(1001..3001);
    s.at(500).recv(ack(6001)).cwnd(3000).expect_all(6001..8001);
}

#[test]
fn congestion_avoidance_adds_a_segment_a_window() {
    let mut s = Script::accepted(RENO);
    s.write(4000).expect_all(1..4001).at(300).expect_all(1..1001).ssthresh(2000);
    s.at(400).recv(ack(4001)).cwnd(2000).write(20_000).expect_all(4001..6001);
    s.at(500).recv(ack(6001)).cwnd(3000).expect_all(6001..9001);
    s.at(600).recv(ack(9001)).cwnd(4000).expect_all(9001..13_001);
}

#[test]
fn newreno_repairs_two_losses_in_one_recovery() {
    let mut s = Script::accepted(RENO);
    s.write(10_000).expect_all(1..10_001).at(100).recv(ack(1)).recv(ack(1));
    // RFC 6582 §3.2 (2).
    s.recv(ack(1)).expect_all(1..1001).ssthresh(5000).cwnd(8000);
    s.recv(ack(1))
        .recv(ack(1))
        .cwnd(10_000)
        .write(5000)
        .silent()
        .recv(ack(1))
        .expect_all(10_001..11_001);
    // A partial ACK: deflate by 4 segments and add one back.
    s.at(200).recv(ack(4001)).cwnd(8000).expect(data(4001..5001)).expect_all(11_001..12_001);
    // The full ACK: min(ssthresh, FlightSize + SMSS).
    s.at(300).recv(ack(11_001)).cwnd(2000).expect_all(12_001..13_001);
    s.counted(TcpEvent::FastRetransmit, 1).counted(TcpEvent::Timeout, 0);
}

#[test]
fn window_updates_and_data_are_not_duplicate_acks() {
    let mut s = Script::accepted(RENO);
    s.write(5000).expect_all(1..5001);
    s.recv(ack(1).window(5000)).recv(ack(1).window(5001)).recv(ack(1).window(5002));
    s.recv(data(1..2)).recv(data(2..3)).recv(data(3..4)).counted(TcpEvent::FastRetransmit, 0);
}

#[test]
fn the_peers_scaled_window_limits_the_flight() {
    let mut s = Script::accepted("");
    s.recv(ack(1).window(125)).write(5000).expect_all(1..2001);
    s.at(100).recv(ack(1001)).expect_all(2001..3001);
}

#[test]
fn a_closed_window_is_probed_for_as_long_as_the_peer_answers() {
    let mut s = Script::accepted("");
    s.recv(ack(1).window(0)).write(10);
    let (mut now, mut rto) = (0, 300);
    for _ in 0..30 {
        now += rto;
        rto = (rto * 2).min(60_000);
        s.at(now).expect(data(0..0)).recv(ack(1));
    }
    s.recv(ack(1).window(100)).expect(data(1..11)).rto(300.0).counted(TcpEvent::WindowProbe, 30);
}

#[test]
fn a_peer_that_ignores_probes_is_given_up() {
    let mut s = Script::accepted("");
    s.recv(ack(1).window(0)).write(10).skip(600_000).told(&["timed out"]).nothing_left();
}

#[test]
fn a_silly_window_is_filled_only_when_the_timer_says_so() {
    let mut s = Script::accepted("");
    s.recv(ack(1).window(10)).write(5000).at(300).expect(data(1..161));
}

#[test]
fn a_window_that_shrinks_to_nothing_is_probed_without_a_congestion_response() {
    let mut s = Script::accepted("rtor=off,rto-margin=1ms");
    s.write(3000).expect_all(1..3001).at(100).recv(ack(1001).window(0));
    s.at(350).expect(data(1000..1000)).cwnd(10_000).recv(ack(1001));
    // Our ACKs stay acceptable to the peer.
    s.recv(data(1..2001)).expect(ack(2001).seq(1001));
    s.recv(ack(1001).window(25)).at(600).expect(data(1001..1401));
}

#[test]
fn nagle_holds_a_small_segment_only_when_it_is_on() {
    let mut s = Script::accepted("nagle=on");
    s.write(10).expect(data(1..11)).write(10).write(10).at(100).recv(ack(11)).expect(data(11..31));
    let mut s = Script::accepted("");
    s.write(10).expect(data(1..11)).write(10).expect(data(11..21));
}

#[test]
fn a_full_link_holds_segments_back_and_loses_none() {
    let mut s = Script::accepted("");
    s.shard.link_mut().capacity = 0;
    s.write(3000).at(2000).shard.link_mut().capacity = 100;
    s.act(|_| {}).expect_all(1..3001).counted(TcpEvent::Retransmit, 0);
}

#[test]
fn a_short_send_is_followed_by_writable() {
    let mut s = Script::with("", |config| config.send_buffer = 4096).accept(syn(), syn_ack());
    let bytes: Vec<u8> = (0..5000).map(maar_engine::sim::transfer::pattern).collect();
    s.act(|conn| assert_eq!(conn.send(&bytes), 4096)).expect_all(1..4097);
    s.recv(ack(2001)).told(&[]).recv(ack(3001)).told(&["writable"]).recv(ack(4097)).told(&[]);
}

#[test]
fn a_peer_that_only_ever_offers_a_silly_window_is_not_given_up() {
    let mut s = Script::accepted("");
    s.recv(ack(1).window(10)).write(50_000);
    for round in 1..40 {
        while s.skip(10).info().flight_size == 0 {}
        s.recv(ack(1 + 160 * round));
    }
    s.told(&[]);
}

/// The peer sends 100 bytes with a closed window, then opens it. The update overtakes the data.
fn an_overtaken_window(tcp: &str) {
    let mut s = Script::accepted(&format!("delack=0ms,{tcp}"));
    s.at(10).recv(ack(1).seq(101).window(1000));
    s.recv(data(1..101).window(0)).expect(ack(101));
    s.write(100).expect(data(1..101));
}

#[test]
fn the_window_of_an_overtaken_segment_is_not_taken() {
    an_overtaken_window("");
    // A watched connection leaves header prediction.
    an_overtaken_window("icn=observe");
}

#[test]
fn on_a_long_steady_path_the_rto_keeps_a_margin_for_a_delayed_ack() {
    for (tcp, rto, timeouts) in [
        ("", 400, 0),
        ("min-rto=50ms", 250, 1),
        ("rto-margin=1ms", 201, 1),
        ("min-rto=5ms,rto-margin=1s", 1200, 0),
    ] {
        let mut s = Script::listening(tcp);
        s.recv(syn()).skip(200).recv(ack(1));
        for round in 1..=80 {
            s.write(100).skip(200).recv(ack(1 + 100 * round));
        }
        s.rto(rto.into()).write(100).skip(399).recv(ack(8101)).counted(TcpEvent::Timeout, timeouts);
    }
}

#[test]
fn a_fast_retransmit_is_timed_with_a_quarter_of_the_margin() {
    let mut s = Script::accepted("rto-margin=1s");
    s.write(5000).expect_all(1..5001).rto(1100.0).at(100).sack_each(1001, 4001).expect_all(1..1001);
    s.rto(350.0).at(450).expect_all(1..1001).rto(2200.0);
}

#[test]
fn the_number_of_retransmissions_can_be_set() {
    let mut s = Script::accepted("retries=1");
    s.write(10).expect(data(1..11)).at(300).expect(data(1..11)).at(899).told(&[]);
    s.at(900).told(&["timed out"]);
}
