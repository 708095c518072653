//! Where a server's replies go: behind load balancers, and when a router fails over.

use maar_engine::TcpEvent::*;
use maar_engine::sim::packet::End;
use maar_engine::{Config, DropReason};

use crate::script::*;

const OWN: End = End::of_host(1, 0);
const ROUTER: End = End::of_host(9, 0);
const BALANCER: u8 = 0xb;

/// A client beyond the link, whose frames come through the box with this number.
fn via(number: u8, port: u16) -> End {
    End { address: format!("198.19.0.1:{port}").parse().unwrap(), ..End::of_host(number, 0) }
}

fn with_gateway(config: &mut Config) {
    config.gateway = Some((*ROUTER.address.ip()).into());
}

/// A connection that was accepted through the router. It is watched, since ICN has to move with it.
fn through_router(configure: fn(&mut Config)) -> Script {
    let mut s = Script::with("icn=observe", configure);
    s.peer = via(9, 5000);
    s.accept(syn(), syn_ack())
}

/// The segment arrives through `sender`, and replies are still expected at the peer's Ethernet address.
fn recv_via(s: &mut Script, sender: u8, spec: Spec) -> &mut Script {
    let mut frame = s.build(spec);
    frame[11] = sender;
    s.frame(frame)
}

#[test]
fn each_connection_is_answered_through_the_box_that_its_segments_come_from() {
    let mut s = through_router(with_gateway);
    s.peer = via(BALANCER, 5001);
    let other = s.build(syn().seq(0));
    s.shard.link_mut().inbox.push_back(other);
    let now = s.now();
    s.shard.poll(now);
    assert_eq!(s.shard.link_mut().outbox.pop_front().unwrap()[5], BALANCER);
    s.recv(rst(1)).peer = via(9, 5000);
    s.write(10).expect(data(1..11)).counted(HopChange, 0);
}

#[test]
fn a_connection_follows_its_segments_to_a_new_router_but_not_a_strangers() {
    for (moved, is_followed) in
        [(ack(1001), true), (ack(1), true), (ack(1).seq(1 << 30), false), (ack(9999), false)]
    {
        let mut s = through_router(|_| {});
        s.write(3000).expect_all(1..3001);
        s.peer.mac[5] = if is_followed { 0x77 } else { 9 };
        recv_via(&mut s, 0x77, moved).skip(500).counted(HopChange, is_followed.into());
        s.recv(ack(3001).seq(1)).counted(CongestionEvent, 1);
    }
}

#[test]
fn a_silent_connection_follows_a_router_that_announces_itself_or_is_asked() {
    let moved = End { mac: [2, 0, 0, 0, 0, 0x77], ..ROUTER };
    // With no gateway set, the router is known from its asking for us.
    let mut s = through_router(|_| {});
    s.frame(arp(1, ROUTER, OWN)).write(10).expect(data(1..11)).frame(arp(1, moved, moved));
    s.peer.mac = moved.mac;
    s.at(300).expect(data(1..11)).dropped(DropReason::NotForUs, 0);

    for (configure, has_asked) in [(with_gateway as fn(&mut Config), false), (|_| {}, true)] {
        let mut s = through_router(configure);
        if has_asked {
            s.frame(arp(1, ROUTER, OWN));
        }
        s.at(1000).write(10).expect(data(1..11)).at(1300).expect(data(1..11));
        assert_eq!(s.other_frames.last(), Some(&arp(1, OWN, ROUTER)));
        s.peer.mac = moved.mac;
        s.frame(arp(2, moved, OWN)).at(1900).expect(data(1..11));
    }
}

#[test]
fn a_box_that_still_answers_keeps_its_connections_through_timeouts() {
    let (mut s, balancer) = (Script::with("", with_gateway), End::of_host(BALANCER, 0));
    s.peer = via(BALANCER, 5000);
    let mut s = s.accept(syn(), syn_ack());
    s.frame(arp(1, ROUTER, OWN)).write(10);
    for _ in 0..10 {
        s.frame(arp(2, balancer, OWN)).skip(1000);
    }
    s.counted(Timeout, 5).counted(HopChange, 0);
}

fn direct_routing(configure: fn(&mut Config)) -> Script {
    let mut s = Script::with("", |config| {
        config.virtual_addresses = vec![[198, 18, 0, 100].into()];
        configure(config);
    });
    s.own.address = End::of_host(100, 80).address;
    s.at(0);
    s
}

#[test]
fn a_virtual_address_is_served_and_never_given_away_and_its_replies_go_by_route() {
    for (client, next_hop) in [(via(9, 5000), ROUTER), (PEER, PEER)] {
        let mut s = direct_routing(with_gateway);
        s.frame(arp(1, PEER, End::of_host(100, 0))).dropped(DropReason::NotForUs, 1).peer = client;
        recv_via(&mut s, BALANCER, syn()).silent().frame(arp(2, next_hop, OWN)).expect(syn_ack());
        assert_eq!(s.other_frames, [arp(1, OWN, next_hop)]);
        recv_via(&mut s, BALANCER, data(1..11).ack(1)).received(10).write(10).expect(data(1..11));
        // So does a reset for a stranger.
        s.own.address.set_port(81);
        recv_via(&mut s, BALANCER, syn()).expect(ack(1).flag('R')).own.address.set_port(80);
    }
}

#[test]
fn a_cookie_goes_by_route_too_and_a_configured_ethernet_address_is_never_asked_or_replaced() {
    let mut s =
        direct_routing(|config| (config.gateway_mac, config.max_half_open) = (Some(ROUTER.mac), 0));
    s.peer = via(9, 5000);
    recv_via(&mut s, BALANCER, syn()).expect(syn_ack());
    recv_via(&mut s, BALANCER, ack(1)).told(&["connected"]).write(10).skip(5000);
    assert!(s.other_frames.is_empty());

    let mut s = Script::with("", |config| {
        with_gateway(config);
        config.gateway_mac = Some(ROUTER.mac);
    });
    s.peer = via(9, 80);
    let moved = End { mac: [2, 0, 0, 0, 0, 0x77], ..ROUTER };
    s.frame(arp(1, moved, moved)).connect().expect(syn());
}

#[test]
fn if_the_gateway_is_silent_replies_go_back_where_requests_came_from() {
    let mut s = Script::with("", |config| {
        with_gateway(config);
        config.reply_by_route = true;
    });
    s.at(0).peer = via(BALANCER, 5000);
    s.recv(syn())
        .at(3000)
        .expect(syn_ack())
        .counted(UnroutedReply, 1)
        .recv(ack(1))
        .told(&["connected"]);
}

#[test]
fn a_client_that_only_receives_asks_again_when_data_is_repeated() {
    let mut s = Script::connecting("delack=0ms");
    s.expect(syn()).recv(syn_ack()).expect(ack(1)).at(1000).recv(data(1..11)).expect(ack(11));
    assert_eq!(s.other_frames.len(), 1);
    s.at(1200).recv(data(1..11)).expect(ack(11)).peer.mac[5] = 0x77;
    assert_eq!(s.other_frames.len(), 2);
    s.frame(arp(2, s.peer, OWN)).recv(data(1..11)).expect(ack(11));
}
