//! CUBIC (RFC 9438) and congestion window validation (RFC 2861).

use maar_engine::TcpEvent::*;

use crate::script::*;

fn on_path(tcp: &str, rtt: u64) -> Script {
    let mut s = Script::listening(&format!("min-rto=2s,{tcp}"));
    s.recv(syn()).skip(rtt).recv(ack(1));
    s
}

/// A sender whose window of 100 segments has just been cut by a loss.
fn after_loss(tcp: &str, rtt: u64) -> Script {
    let mut s = on_path(&format!("iw=100,{tcp}"), rtt);
    s.write(100_000).skip(rtt).sack_each(1001, 4001).skip(rtt).recv(ack(100_001));
    s.write(1 << 29).skip(0);
    s
}

/// Acknowledges the flight after each of `rounds` round trips of `rtt` ms, and returns the window in segments.
fn run(s: &mut Script, rounds: u32, rtt: u64) -> f64 {
    for _ in 0..rounds {
        let last = s.skip(rtt).history.last().unwrap();
        let end = last.seq + last.payload.len() as u32;
        s.recv(ack(end)).skip(0);
    }
    f64::from(s.info().cwnd) / f64::from(MSS)
}

#[track_caller]
fn assert_near(actual: f64, expected: f64) {
    assert!((actual - expected).abs() < 1.0, "{actual} is not {expected}");
}

#[test]
fn cubic_cuts_to_seven_tenths_and_follows_its_curve_through_the_plateau() {
    let mut s = after_loss("", 100);
    s.cwnd(70_000).ssthresh(70_000);
    // K = ∛(100 × 0.3 / 0.4), and the ACK of round n aims at W_cubic((n + 1) × RTT).
    let w_cubic = |t: f64| 0.4 * (t - 75f64.cbrt()).powi(3) + 100.0;
    assert_near(run(&mut s, 9, 100), w_cubic(1.0));
    assert_near(run(&mut s, 32, 100), 100.0);
    assert_near(run(&mut s, 38, 100), w_cubic(8.0));
    assert_near(run(after_loss("cc=newreno", 100).ssthresh(50_000), 10, 100), 60.0);
}

#[test]
fn on_a_short_path_cubic_grows_as_standard_tcp_would() {
    let mut s = after_loss("", 1);
    // W_est gains 3 × 0.3 / 1.7 in a round trip, and a whole segment once it is back at 100.
    assert_near(run(&mut s, 57, 1), 70.0 + 0.9 / 1.7 * 57.0);
    assert_near(run(&mut s, 43, 1), 143.0);
}

#[test]
fn fast_convergence_lowers_the_plateau_when_losses_come_sooner() {
    let mut s = after_loss("limited-transmit=off", 300);
    s.skip(300).sack_each(101_001, 104_001).skip(300).ssthresh(49_000).recv(ack(170_001)).skip(0);
    // W_max = 70 × 1.7 / 2, which is reached after ∛(10.5 / 0.4) = 3 s.
    assert_near(run(&mut s, 9, 300), 59.5);
}

#[test]
fn after_a_timeout_cubic_starts_at_its_plateau() {
    let mut s = on_path("", 500);
    s.write(1 << 29).skip(2000).ssthresh(7000).cwnd(1000).recv(ack(10_001)).skip(0);
    assert_near(run(&mut s, 2, 500), 7.0);
    assert_near(run(&mut s, 6, 500), 7.0 + 0.4 * 27.0);
}

/// A connection whose window has grown to 16 segments, with nothing outstanding at 300 ms.
fn grown(tcp: &str) -> Script {
    let mut s = Script::accepted(&format!("iw=2,min-rto=1s,{tcp}"));
    s.write(14_000).skip(0);
    run(&mut s, 3, 100);
    s.cwnd(16_000);
    s
}

#[test]
fn an_idle_window_is_halved_for_each_rto_down_to_the_initial_window() {
    // The last data was sent at 200 ms.
    for (tcp, now, cwnd) in [
        ("", 1199, 16_000),
        ("", 1200, 8000),
        ("", 2200, 4000),
        ("", 60_000, 2000),
        ("cwv=off", 60_000, 16_000),
    ] {
        let mut s = grown(tcp);
        s.at(now)
            .write(16_000)
            .expect_all(14_001..14_001 + cwnd)
            .cwnd(cwnd)
            .counted(WindowDecay, (cwnd < 16_000).into());
    }
}

#[test]
fn a_window_that_is_underused_for_an_rto_falls_halfway_to_what_was_used() {
    let mut s = grown("");
    s.at(700).write(4000).expect_all(14_001..18_001).at(800).recv(ack(18_001)).cwnd(16_000);
    s.at(1200).write(1000).expect_all(18_001..19_001).cwnd((16_000 + 4000) / 2);
}

#[test]
fn ssthresh_remembers_three_quarters_of_a_window_that_decays() {
    let mut s = Script::accepted("iw=2,min-rto=1s,cc=newreno");
    s.write(2000).skip(1000).recv(ack(2001)).ssthresh(2000).write(27_000).skip(0);
    assert_near(run(&mut s, 6, 100), 8.0);
    s.skip(1000).write(1000).skip(0).cwnd(4000).ssthresh(6000);
}

#[test]
fn far_above_its_plateau_cubic_grows_by_half_in_a_round_trip_and_no_more() {
    let mut s = after_loss("min-rto=30s", 100);
    assert_near(run(&mut s, 1, 10_000), 105.0);
}

#[test]
fn a_window_decays_however_long_the_idle_time() {
    for idle_ms in [3_600_000, (1 << 32) / 1000 + 50] {
        let mut s = grown("");
        s.at(200 + idle_ms).write(1000).skip(0).cwnd(2000);
    }
}
