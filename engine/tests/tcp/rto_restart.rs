//! RFC 7765 §4. The RTO is held at 1 s, so each expected time is read straight off the algorithm.

use maar_engine::TcpEvent;

use crate::script::*;

fn connection(tcp: &str) -> Script {
    Script::accepted(&format!("min-rto=1s,{tcp}"))
}

#[test]
fn a_lost_tail_is_sent_again_one_rto_after_it_was_sent_and_a_round_trip_later_without() {
    for (tcp, expiry, restarts) in [("", 1000, 1), ("rtor=off", 1100, 0)] {
        let mut s = connection(tcp);
        s.write(3000).expect_all(1..3001).at(100).recv(ack(2001)).rto(1000.0).cwnd(10_000);
        s.at(expiry).expect_all(2001..3001).counted(TcpEvent::RtoRestart, restarts);
        s.cwnd(1000).ssthresh(7000).rto(2000.0);
    }
}

#[test]
fn it_applies_only_below_rrthresh() {
    for (tcp, acked, expiry) in
        [("", 1001, 1100), ("", 2001, 1000), ("rrthresh=5", 1001, 1000), ("rrthresh=3", 2001, 1100)]
    {
        let mut s = connection(tcp);
        s.write(5000).expect_all(1..5001).at(100).recv(ack(acked));
        s.at(expiry).expect_all(acked..acked + 1000);
    }
}

#[test]
fn unsent_segments_count() {
    // One is outstanding after the ACK; 2,000 unsent bytes are two more, and 2,001 are three.
    for (bytes, expiry) in [(4000, 1000), (4001, 1100)] {
        let mut s = connection("iw=2");
        s.write(bytes).expect_all(1..2001).at(100).recv(ack(1001)).expect_all(2001..4001);
        s.at(expiry).expect_all(1001..2001);
    }
}

#[test]
fn segments_are_counted_by_their_real_boundaries() {
    for (writes, expiry) in [(4, 1000), (5, 1100)] {
        let mut s = connection("");
        for i in 0..writes {
            s.write(10).expect(data(1 + 10 * i..11 + 10 * i));
        }
        s.at(100).recv(ack(11)).at(expiry).expect(data(11..21)).skip(0);
    }
}

#[test]
fn a_fin_counts_when_it_is_a_segment_of_its_own() {
    let mut s = connection("");
    s.write(4000).expect_all(1..4001).close().expect(fin(4001));
    s.at(100).recv(ack(1001)).at(1100).expect(data(1001..2001));

    let mut s = connection("");
    s.write_then(4000, |conn| conn.close()).skip(0);
    s.at(100).recv(ack(1001)).at(1000).expect(data(1001..2001));

    // The peer's window of 4,000 bytes keeps the FIN unsent until the ACK.
    let mut s = connection("");
    s.recv(ack(1).window(250)).write_then(4000, |conn| conn.close()).expect_all(1..4001);
    s.at(100).recv(ack(1001)).expect(fin(4001)).at(1100).expect(data(1001..2001));
}

#[test]
fn t_earliest_is_that_of_the_earliest_segment_still_outstanding() {
    for writes in [3, 4] {
        let mut s = connection("");
        for i in 0..writes {
            s.at(u64::from(i) * 30).write(10).expect(data(1 + 10 * i..11 + 10 * i));
        }
        s.at(100).recv(ack(11)).at(1030).expect(data(11..21)).skip(0);
    }
}

#[test]
fn a_whole_rto_is_used_when_none_of_it_is_left() {
    for (now, expiry) in [(999, 1000), (1000, 2000), (1050, 2050)] {
        let mut s = connection("");
        s.write(5000).expect_all(1..5001).at(100).recv(ack(1001));
        s.at(now).recv(ack(2001)).rto(1000.0).at(expiry).expect_all(2001..3001);
    }
}

#[test]
fn a_connection_can_have_its_own_setting() {
    let mut s = connection("");
    s.act(|conn| {
        let mut tcp = conn.tcp();
        tcp.set("rtor", "off").unwrap();
        conn.set_tcp(&tcp).unwrap();
    });
    s.write(2000).expect_all(1..2001).at(100).recv(ack(1001)).at(1100).expect_all(1001..2001);
}

#[test]
fn a_connection_that_has_lost_nothing_holds_no_recovery_state() {
    let mut s = connection("");
    let path_only = s.usage().records;
    assert_eq!(s.write(3000).expect_all(1..3001).usage().records, path_only);
    assert_eq!(s.write(7000).expect_all(3001..10_001).recv(ack(10_001)).usage().records, path_only);
}

#[test]
fn a_newreno_retransmission_gets_a_whole_rto() {
    for tcp in ["sack=off", "sack=off,rtor=off"] {
        let mut s = connection(tcp);
        s.write(6000).expect_all(1..6001);
        s.at(100).recv(ack(1)).recv(ack(1)).recv(ack(1)).expect(data(1..1001)).recv(ack(1));
        s.at(200).recv(ack(5001)).expect(data(5001..6001)).counted(TcpEvent::RtoRestart, 0);
        s.at(1200).expect(data(5001..6001)).counted(TcpEvent::Timeout, 1);
    }
}
