//! Floods, and peers that do not play by the rules.

use maar_engine::TcpEvent::*;
use maar_engine::sim::packet::End;
use maar_engine::{DropReason, State};

use crate::script::*;

/// Its one place for a half-open connection is taken.
fn flooded(tcp: &str) -> Script {
    let mut s = Script::with(tcp, |config| config.max_half_open = 1);
    s.peer = End::of_host(2, 1);
    s.recv(syn().seq(0)).expect(syn_ack());
    s.peer = PEER;
    s
}

/// Ends the half-open connection, whose retransmissions the script does not expect.
fn end_flood(s: &mut Script) {
    s.peer = End::of_host(2, 1);
    s.recv(rst(1).no_ack());
    s.peer = PEER;
}

#[test]
fn past_the_half_open_limit_a_cookie_opens_a_connection_with_all_its_options() {
    for tcp in ["", "timestamps=off"] {
        let mut s = flooded(tcp);
        let offer = syn().seq(0).flag('E').flag('C').options(Some(1410), Some(3), true);
        s.recv(offer).expect(syn_ack().flag('E').options(Some(1460), Some(7), true));
        assert_eq!(s.counted(CookieSent, 1).usage().connections, 1);
        end_flood(&mut s);
        s.at(70_000).recv(data(1..11).ack(1).window(100)).told(&["connected"]).received(10);
        assert_eq!(
            s.counted(CookieAccepted, 1).info().mss,
            if tcp.is_empty() { 1388 } else { 1400 }
        );
        s.write(2000)
            .expect(data(1..801).ecn(2))
            .recv(data(21..31))
            .expect(ack(11).sack(&[(21, 31)]));
    }
}

#[test]
fn a_cookie_that_is_changed_or_stale_opens_nothing() {
    for (wait, forged) in [
        (0, ack(2).seq(1)),
        (0, ack(1 + (1 << 20)).seq(1)),
        (0, ack(1).seq(2)),
        (140_000, ack(1).seq(1)),
    ] {
        let mut s = flooded("");
        s.recv(syn().seq(0)).expect(syn_ack());
        end_flood(&mut s);
        s.at(wait).recv(forged).expect(Spec::default().flag('R').no_ack()).told(&[]).nothing_left();
    }
}

#[test]
fn below_the_limit_there_is_no_cookie() {
    let mut s = flooded("");
    end_flood(&mut s);
    s.recv(syn().seq(0))
        .expect(syn_ack())
        .recv(ack(1).seq(1))
        .told(&["connected"])
        .counted(CookieSent, 0);
}

#[test]
fn challenge_acks_are_limited_also_for_acks_of_what_was_never_sent() {
    let mut s = Script::accepted("");
    for second in 0..3 {
        s.at(second * 2000);
        (0..10).for_each(|n| _ = s.recv(ack(5000 + n)).expect(ack(1)));
        (0..300).for_each(|n| _ = s.recv(ack(5000 + n)).recv(syn().seq(7)).recv(rst(9)).silent());
    }
    s.counted(ChallengeAck, 30).counted(ChallengeWithheld, 2700).dropped(DropReason::BadAck, 930);
    s.recv(data(1..11).ack(1)).received(10).state(State::Established);
}

#[test]
fn resets_for_strangers_are_limited() {
    let mut s = Script::with("", |config| config.max_resets = 5);
    for second in 0..2 {
        s.at(second * 2000);
        (0..5).for_each(|_| _ = s.recv(ack(1)).expect(Spec::default().flag('R').no_ack()));
        (0..20).for_each(|_| _ = s.recv(ack(1)).silent());
    }
    s.counted(ResetSent, 10).counted(ResetWithheld, 40).dropped(DropReason::NoConnection, 50);
}

#[test]
fn acknowledging_byte_by_byte_opens_the_window_no_faster() {
    let mut s = Script::accepted("");
    s.write(1_000_000).expect_all(1..10_001);
    for number in 2..=10_001 {
        s.recv_and_skip(ack(number));
    }
    assert!(s.info().cwnd <= 20_000 && s.history.len() <= 31 && s.usage().records <= 3);
}

#[test]
fn scattered_bytes_take_bounded_room_and_the_stream_goes_on() {
    let mut s = Script::with("", |config| config.receive_window = 100_000).accept(syn(), syn_ack());
    for seq in (3..40_000).step_by(2) {
        s.recv_and_skip(data(seq..seq + 1));
    }
    // The bytes that are kept lie in two pages.
    assert!(
        s.counted(OutOfOrder, 1024)
            .dropped(DropReason::ReassemblyFull, 19_999 - 1024)
            .usage()
            .records
            <= 3 + 2
    );
    (0..40).for_each(|n| _ = s.recv_and_skip(data(1 + 1000 * n..1001 + 1000 * n)));
    s.received(40_000).skip(100);
}

#[test]
fn a_storm_of_nonsense_sack_blocks_calls_forth_little_and_the_transfer_ends() {
    let mut s = Script::accepted("iw=50");
    s.write(50_000).expect_all(1..50_001);
    for n in 0..20_000u32 {
        let (tiny, wild) = (2 + n * 7919 % 49_000, n.wrapping_mul(0x9e37_79b9));
        s.recv_and_skip(ack(1).sack(&[
            (tiny, tiny + 1),
            (wild, wild.rotate_left(9)),
            (tiny + 900, tiny),
        ]));
    }
    assert!(s.history.len() <= 1 + 2 * 50 && s.usage().records <= 3, "{}", s.history.len());
    assert_eq!(s.recv(ack(50_001)).info().flight_size, 0);
}

#[test]
fn copied_bytes_are_limited_for_the_shard_and_the_room_comes_back() {
    let mut s =
        Script::with("", |config| config.send_memory = 100_000).accept(syn().window(0), syn_ack());
    let bytes: Vec<u8> = (0..500_000).map(maar_engine::sim::transfer::pattern).collect();
    s.act(|conn| {
        assert_eq!(
            (conn.send(&bytes), conn.send(&bytes[100_000..]), conn.is_writable()),
            (100_000, 0, false)
        )
    });
    s.recv_and_skip(ack(1).window(60_000));
    for number in (10_001..=100_001).step_by(10_000) {
        s.recv_and_skip(ack(number));
    }
    s.told(&["writable"]).act(|conn| {
        assert_eq!(conn.send(&bytes[100_000..]), 100_000);
        conn.abort();
    });
    s.skip(0);
}

#[test]
fn a_server_follows_a_client_whose_ethernet_address_has_changed() {
    let mut s = Script::accepted("");
    s.write(10).expect(data(1..11)).at(300).expect(data(1..11));
    assert_eq!(s.other_frames, [arp(1, s.own, PEER)]);
    s.peer.mac[5] = 99;
    s.frame(arp(2, s.peer, s.own)).at(900).expect(data(1..11)).recv(ack(11));
}
