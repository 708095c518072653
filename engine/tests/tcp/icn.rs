//! ICN in the stack: observing, and in control of the window.

use maar_engine::TcpEvent::*;

use crate::script::*;

/// Ten segments went out at 0 ms, and the first has just been sent again, at 100 ms.
fn retransmitted(icn: &str) -> Script {
    let mut s = Script::accepted(&format!("cc=newreno,{icn}"));
    s.write(10_000).expect_all(1..10_001).at(100).sack_each(1001, 4001).expect(data(1..1001));
    s
}

#[test]
fn observing_counts_a_loss_and_not_a_reordering_and_changes_nothing() {
    for (icn, watched) in [("icn=observe", 1), ("icn=off", 0)] {
        for (acked_at, events) in [(200, 1), (130, 0)] {
            let mut s = retransmitted(icn);
            s.ssthresh(5000).at(acked_at).recv(ack(10_001)).cwnd(5000).counted(WindowReduction, 1);
            s.counted(CongestionEvent, events * watched).counted(WatchedSegment, 11 * watched);
            s.recv(rst(1)).nothing_left();
        }
    }
}

#[test]
fn in_control_a_reordering_is_repaired_and_costs_no_window() {
    let mut s = retransmitted("icn=control");
    s.cwnd(10_000).at(130).recv(ack(10_001)).cwnd(10_000).ssthresh(u32::MAX);
    s.counted(FastRetransmit, 1).counted(WindowReduction, 0);
}

#[test]
fn in_control_a_loss_halves_the_window_once_and_only_after_the_delay() {
    let mut s = retransmitted("icn=control");
    s.at(199).recv(ack(1).sack(&[(1001, 5001)])).cwnd(10_000);
    s.at(200).recv(ack(1).sack(&[(1001, 6001)])).cwnd(5000).ssthresh(5000);
    s.recv(ack(10_001))
        .cwnd(5000)
        .ssthresh(5000)
        .counted(WindowReduction, 1)
        .counted(CongestionEvent, 1);

    let mut s = retransmitted("icn=control,icn-alpha=0.25");
    s.at(130).recv(ack(10_001)).cwnd(5000);
    for (echoed, cwnd) in [(0, 10_000), (1, 5000)] {
        let mut s = retransmitted("icn=control,icn-timestamps=on");
        let echo = s.timestamps(1)[echoed];
        s.at(150).recv(ack(10_001).echo(echo)).cwnd(cwnd);
    }
}

#[test]
fn in_control_a_timeout_restarts_slowly_and_lowers_ssthresh_only_if_it_was_real() {
    for (acked_at, ssthresh) in [(310, u32::MAX), (400, 5000)] {
        let mut s = Script::accepted("cc=newreno,icn=control,eifel=off,dsack=off");
        s.write(10_000).expect_all(1..10_001).at(300).expect(data(1..1001)).cwnd(1000);
        s.at(acked_at).recv(ack(10_001)).ssthresh(ssthresh);
    }
}

#[test]
fn ecn_echo_reduces_the_window_once_in_either_mode() {
    for icn in ["icn=observe", "icn=control"] {
        let mut s = Script::with(&format!("cc=newreno,{icn}"), |_| {})
            .accept(syn().flag('E').flag('C'), syn_ack().flag('E'));
        s.write(10_000)
            .expect_all(1..10_001)
            .at(100)
            .recv(ack(1001).flag('E'))
            .recv(ack(10_001).flag('E'));
        s.cwnd(5000)
            .counted(CongestionEvent, 1)
            .counted(EcnReduction, 1)
            .write(1)
            .expect(data(10_001..10_002).flag('C'));
    }
}

#[test]
fn it_can_be_switched_on_and_off_with_data_in_flight() {
    let switch =
        |s: &mut Script, tcp: &str| _ = s.act(|conn| conn.set_tcp(&tcp.parse().unwrap()).unwrap());
    let mut s = Script::accepted("");
    s.write(10).expect(data(1..11));
    switch(&mut s, "icn=observe");
    s.at(300).expect(data(1..11)).at(450).recv(ack(11)).counted(CongestionEvent, 1);
    switch(&mut s, "");
    s.write(10).expect(data(11..21)).counted(WatchedSegment, 1);
}

/// The data's RTT is 100 ms, and a retransmission is acknowledged after 30 ms: it was needless.
fn reordering_after_a_handshake_of(ms: u64) {
    let mut s = Script::connecting("icn=control");
    s.expect(syn()).at(ms).recv(syn_ack()).expect(ack(1));
    for round in 0..5 {
        let start = 1 + 100 * round as u32;
        s.at(100 + 100 * round).write(100).expect(data(start..start + 100));
        s.at(200 + 100 * round).recv(ack(start + 100));
    }
    s.write(10_000).expect_all(501..10_501).at(700).sack_each(1501, 4501).expect(data(501..1501));
    s.at(730).recv(ack(10_501)).counted(CongestionEvent, 0);
}

#[test]
fn icn_does_not_take_a_syn_proxys_rtt_for_the_paths() {
    reordering_after_a_handshake_of(1);
    reordering_after_a_handshake_of(100);
}

#[test]
fn icn_can_be_switched_on_for_an_accepted_connection() {
    let mut s = Script::accepted("");
    s.act(|conn| conn.set_tcp(&"icn=observe".parse().unwrap()).unwrap());
    s.write(10).expect(data(1..11)).counted(WatchedSegment, 1);
}
