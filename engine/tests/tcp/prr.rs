//! Proportional Rate Reduction, by the examples of RFC 6937 §3.1.

use crate::script::*;

/// Of twenty segments, the first `lost` never arrive. Returns what each ACK of the others calls
/// forth, as the RFC writes it: N for new data and R for a retransmission, with a dot for nothing.
fn answers(tcp: &str, lost: u32) -> (String, Script) {
    let mut s = Script::accepted(&format!("cc=newreno,iw=20,{tcp}"));
    s.write(100_000).expect_all(1..20_001).at(100);
    let answer = |segment: u32| {
        let before = s.history.len();
        s.recv_and_skip(ack(1).sack(&[(1 + lost * MSS, 1 + (segment + 1) * MSS)]));
        let sent = s.history[before..].iter().map(|seg| if seg.seq < 20_001 { 'R' } else { 'N' });
        Some(sent.collect::<String>()).filter(|sent| !sent.is_empty()).unwrap_or(".".into())
    };
    ((lost..20).map(answer).collect::<Vec<_>>().join(" "), s)
}

#[test]
fn after_one_loss_every_second_ack_sends_in_place_of_half_a_window_of_silence() {
    // RecoverFS is 22, so the nth ACK of the recovery brings what has been sent to ⌈n × 10 ÷ 22⌉.
    for tcp in ["", "sack=off"] {
        assert_eq!(answers(tcp, 1).0, "N N R . N . N . N . N . . N . N . . N", "{tcp}");
    }
    assert_eq!(answers("prr=off", 1).0, "N N R . . . . . . . . . N N N N N N N");
}

#[test]
fn after_many_losses_it_sends_two_for_each_ack_in_place_of_a_burst() {
    assert_eq!(answers("", 15).0, "N N RR RR RR");
    assert_eq!(answers("prr=off", 15).0, "N N RRRRRR R R");
}

#[test]
fn the_recovery_ends_with_the_window_at_ssthresh() {
    let (_, mut s) = answers("", 1);
    s.at(200).recv_and_skip(ack(22_001)).cwnd(10_000).ssthresh(10_000);
    assert_eq!(s.info().flight_size, 10_000);
}
