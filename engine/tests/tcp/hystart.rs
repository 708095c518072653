//! HyStart++ (RFC 9406).

use maar_engine::TcpEvent::*;

use crate::script::*;

/// Sends a flight for each of `rtts`, and acknowledges its segments one by one after that many
/// milliseconds. Returns the window after each, in segments.
fn windows(tcp: &str, rtts: &[u64]) -> (Vec<u32>, Script) {
    let mut s = Script::accepted(&format!("min-rto=5s,{tcp}"));
    s.write(1 << 29);
    let (mut windows, mut acked) = (Vec::new(), 1);
    for &rtt in rtts {
        let end = acked + s.skip(rtt).info().flight_size;
        while acked < end {
            acked += MSS;
            s.recv_and_skip(ack(acked));
        }
        windows.push(s.info().cwnd / MSS);
    }
    (windows, s)
}

#[test]
fn a_longer_round_trip_slows_the_growth_and_five_rounds_later_ends_slow_start() {
    let rtts = [100, 113, 113, 113, 113, 113, 113];
    // Eight ACKs of the second round grow as before, and then each adds a quarter of a segment.
    let (slowed, mut s) = windows("", &rtts);
    assert_eq!(slowed[..5], [20, 31, 38, 48, 60]);
    assert!((71_000..75_000).contains(&s.counted(HyStartExit, 1).info().ssthresh));
    assert!(slowed[6] <= slowed[5] + 2);

    let (unslowed, mut s) = windows("hystart=off", &rtts[..5]);
    assert_eq!(unslowed, [20, 40, 80, 160, 320]);
    s.counted(HyStartExit, 0).ssthresh(u32::MAX);
}

#[test]
fn the_rise_has_to_be_an_eighth_of_the_round_trip_and_from_4_to_16_ms() {
    for (base, harmless) in [(8, 11), (80, 89), (400, 415)] {
        assert_eq!(windows("", &[base, harmless]).0, [20, 40]);
        assert_eq!(windows("", &[base, harmless + 1]).0, [20, 31]);
    }
}

#[test]
fn slow_start_resumes_if_the_round_trip_falls_again() {
    let (windows, mut s) = windows("", &[100, 120, 100, 100]);
    // A round ends two ACKs before its flight does, so six of the third flight's are still slow.
    assert_eq!(windows, [20, 31, 57, 114]);
    s.ssthresh(u32::MAX);
}
