use maar_engine::{DropReason, State, TcpEvent};

use crate::script::*;

#[test]
fn a_passive_open_negotiates_every_option() {
    let mut s = Script::listening("");
    s.recv(syn().ts(77))
        .expect(syn_ack().options(Some(1460), Some(7), true).echo(77).window(65535));
    s.at(100).told(&[]).recv(ack(1)).told(&["connected"]).state(State::Established);
    s.cwnd(10 * MSS).rto(300.0);
}

#[test]
fn a_peer_without_options_gets_none_and_an_mss_of_536() {
    let mut s = Script::listening("");
    s.recv(syn().no_timestamps().options(None, None, false));
    s.expect(syn_ack().no_timestamps().options(Some(1460), None, false));
    s.recv(ack(1).no_timestamps()).write(600);
    s.expect(data(1..537).no_timestamps().window(65535)).expect(data(537..601));
}

#[test]
fn options_that_are_switched_off_are_not_offered() {
    let mut s = Script::connecting("sack=off,timestamps=off,mss=900");
    s.expect(syn().no_timestamps().options(Some(900), Some(7), false));
}

#[test]
fn a_tiny_mss_is_raised() {
    let mut s = Script::listening("timestamps=off");
    s.recv(syn().options(Some(0), None, false)).expect(syn_ack()).recv(ack(1));
    assert_eq!(s.info().mss, 64);
}

#[test]
fn queued_bytes_ride_on_the_handshakes_ack() {
    let mut s = Script::connecting("");
    s.expect(syn()).write(100).silent();
    s.at(10).recv(syn_ack()).expect(data(1..101).ack(1)).told(&["connected"]);
}

#[test]
fn a_short_connection_takes_three_segments_each_way() {
    let mut s = Script::listening("");
    s.recv(syn()).expect(syn_ack());
    s.recv(data(1..101).ack(1))
        .write_then(200, |conn| conn.close())
        .expect(data(1..201).fin().ack(101));
    s.recv(fin(101).ack(202)).expect(ack(102)).told(&["connected", "peer closed", "finished"]);
}

#[test]
fn a_syn_is_sent_again_with_backoff_and_then_given_up() {
    for (tcp, sends, end) in
        [("", 8, 180_000), ("syn-timeout=5s", 3, 5000), ("syn-timeout=300ms", 1, 300)]
    {
        let mut s = Script::connecting(tcp);
        for seconds in &[0, 1, 3, 7, 15, 31, 63, 123][..sends] {
            s.at(seconds * 1000).expect(syn());
        }
        s.at(end - 1).told(&[]).at(end).told(&["timed out"]);
        s.counted(TcpEvent::Retransmit, sends as u64 - 1).nothing_left();
    }
    // A short first timeout does not shorten the whole.
    for (tcp, end) in [("initial-rto=1ms", 180_000), ("initial-rto=1ms,syn-timeout=15m", 900_000)] {
        Script::connecting(tcp).skip(end - 1).told(&[]).skip(2).told(&["timed out"]);
    }
}

#[test]
fn after_a_lost_syn_the_window_is_one_segment_and_the_rto_at_least_three_seconds() {
    let mut s = Script::connecting("");
    s.expect(syn()).at(1000).expect(syn());
    s.at(1010).recv(syn_ack()).expect(ack(1)).cwnd(MSS).rto(4000.0);
}

#[test]
fn a_half_open_connection_is_freed_without_troubling_the_application() {
    let mut s = Script::listening("");
    s.recv(syn());
    for seconds in [0, 1, 3, 7, 15, 31] {
        s.at(seconds * 1000).expect(syn_ack());
    }
    s.at(63_000).told(&[]).nothing_left();
}

#[test]
fn fewer_retries_also_hold_for_a_syn_ack() {
    let mut s = Script::listening("retries=3");
    s.recv(syn());
    for seconds in [0, 1, 3, 7] {
        s.at(seconds * 1000).expect(syn_ack());
    }
    s.at(15_000).nothing_left();
}

#[test]
fn every_syn_is_counted_at_both_ends_and_no_syn_ack() {
    let mut s = Script::connecting("");
    s.expect(syn()).at(1000).expect(syn()).recv(syn_ack()).expect(ack(1));
    s.counted(TcpEvent::SynSent, 2).counted(TcpEvent::SynReceived, 0);
    let mut s = Script::listening("");
    s.recv(syn()).expect(syn_ack()).recv(syn()).expect(syn_ack());
    s.counted(TcpEvent::SynSent, 0).counted(TcpEvent::SynReceived, 2);
}

#[test]
fn a_repeated_syn_gets_the_syn_ack_again() {
    let mut s = Script::listening("");
    s.recv(syn()).expect(syn_ack()).at(500).recv(syn()).expect(syn_ack());
    s.recv(ack(1)).told(&["connected"]);
    assert_eq!(s.info().srtt, None, "it is not known which SYN-ACK was answered");
}

#[test]
fn simultaneous_open() {
    let mut s = Script::connecting("");
    s.expect(syn()).at(50).recv(syn()).expect(syn_ack()).state(State::SynReceived);
    s.at(100).recv(syn_ack()).told(&["connected"]).state(State::Established);
    s.write(10).expect(data(1..11).ack(1));
}

#[test]
fn only_a_reset_that_acknowledges_the_syn_refuses_the_connection() {
    let mut s = Script::connecting("");
    s.expect(syn()).recv(rst(0).no_ack()).recv(rst(0).ack(5)).told(&[]);
    s.recv(rst(0).ack(1)).told(&["refused"]).nothing_left();
}

#[test]
fn a_stale_ack_is_reset_and_the_syn_sent_again_promptly() {
    let mut s = Script::connecting("");
    s.expect(syn()).at(5).recv(ack(90_000).seq(7)).expect(rst(90_000).no_ack());
    s.at(6)
        .expect(syn())
        .recv(syn_ack())
        .expect(ack(1))
        .cwnd(10 * MSS)
        .counted(TcpEvent::Timeout, 0);
}

#[test]
fn a_wrong_ack_of_the_syn_ack_is_reset() {
    let mut s = Script::listening("");
    s.recv(syn()).expect(syn_ack()).recv(ack(50)).expect(rst(50)).dropped(DropReason::BadAck, 1);
    s.recv(ack(1)).told(&["connected"]);
}

#[test]
fn a_reset_frees_a_half_open_connection() {
    let mut s = Script::listening("");
    s.recv(syn()).expect(syn_ack()).recv(rst(1)).told(&[]).nothing_left();
}

#[test]
fn segments_for_no_connection_are_reset_unless_they_are_resets() {
    let mut s = Script::listening("");
    s.recv(ack(700)).expect(rst(700).no_ack());
    s.own.address.set_port(81);
    s.recv(syn()).expect(rst(0).ack(1));
    s.recv(rst(1)).dropped(DropReason::NoConnection, 3).nothing_left();
}

#[test]
fn syns_beyond_the_connection_limit_are_counted() {
    let mut s = Script::with("", |config| config.max_connections = 1).accept(syn(), syn_ack());
    s.peer.address.set_port(5001);
    s.recv(syn()).dropped(DropReason::TableFull, 1);
    s.peer = PEER;
}

#[test]
fn initial_sequence_numbers_follow_a_clock_for_one_peer_and_are_unrelated_between_peers() {
    let mut s = Script::listening("");
    let mut iss_for = |port: u16, at_ms: u64| {
        s.at(at_ms).peer.address.set_port(port);
        let (syn, reset, now) = (s.build(syn()), s.build(rst(1)), s.now());
        let mut exchange = |frame| {
            s.shard.link_mut().inbox.push_back(frame);
            s.shard.poll(now);
            s.shard.link_mut().outbox.pop_front()
        };
        let answer = exchange(syn).unwrap();
        assert_eq!(exchange(reset), None);
        maar_engine::sim::packet::Seg::parse(&answer).unwrap().seq
    };
    let (first, other_peer, later) = (iss_for(5000, 0), iss_for(5001, 0), iss_for(5000, 4));
    assert_eq!(later.wrapping_sub(first), 1000, "one step every 4 µs");
    assert!(first.abs_diff(other_peer) > 1 << 20);
}

#[test]
fn a_syn_proxy_may_open_its_window_later() {
    let mut s = Script::connecting("");
    s.expect(syn()).write(100).at(1).recv(syn_ack().window(0)).expect(ack(1)).silent();
    s.at(50)
        .recv(ack(1).window(1000))
        .expect(data(1..101))
        .recv(ack(101))
        .counted(TcpEvent::Retransmit, 0);
}
