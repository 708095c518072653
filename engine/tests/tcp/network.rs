use std::collections::HashSet;
use std::net::SocketAddr;

use etherparse::icmpv4::DestUnreachableHeader;
use etherparse::{Icmpv4Type, PacketBuilder, SlicedPacket, TransportSlice};
use maar_engine::sim::host;
use maar_engine::sim::packet::{End, Seg};
use maar_engine::sim::transfer::Transfer;
use maar_engine::{AddressRange, ConnectError, DropReason, Instant, TcpEvent};

use crate::script::*;

const OWN: End = End::of_host(1, 0);

#[test]
fn arp_is_answered_for_every_configured_address_and_no_other() {
    let mut s = Script::with("", |config| {
        config.addresses.push("198.18.0.10-198.18.0.12/16".parse().unwrap())
    });
    for number in [1, 9, 10, 12, 13] {
        s.frame(arp(1, PEER, End::of_host(number, 0)));
    }
    let reply = |number| arp(2, End { mac: OWN.mac, ..End::of_host(number, 0) }, PEER);
    assert_eq!(s.other_frames, [reply(1), reply(10), reply(12)]);
    s.dropped(DropReason::NotForUs, 2);
}

#[test]
fn a_silent_neighbour_is_asked_again_and_given_up_after_three_seconds() {
    let mut s = Script::listening("");
    s.connect().at(2999).told(&[]).at(3000).told(&["unreachable"]).nothing_left();
    assert_eq!(s.other_frames, vec![arp(1, OWN, PEER); 5]);
}

#[test]
fn a_neighbour_that_answers_late_is_used() {
    let mut s = Script::listening("");
    s.connect().at(2500).frame(arp(2, PEER, OWN)).expect(syn());
}

#[test]
fn a_peer_outside_the_subnet_is_reached_through_the_gateway() {
    let (gateway, far) = (End::of_host(9, 0), "198.19.0.1:80".parse().unwrap());
    let mut s = Script::with("", |config| config.gateway = Some((*gateway.address.ip()).into()));
    s.peer = End { mac: gateway.mac, address: far };
    s.connect().frame(arp(2, gateway, OWN)).expect(syn());
    assert_eq!(s.other_frames, [arp(1, OWN, gateway)]);

    let outcome = Script::listening("").shard.parts_mut().1.connect(far.into(), ()).map(|_| ());
    assert_eq!(outcome, Err(ConnectError::NoRoute));
}

#[test]
fn a_timeout_makes_it_ask_again_and_follow_a_neighbour_that_has_moved() {
    let mut s = Script::connecting("");
    s.expect(syn()).at(1000).expect(syn());
    assert_eq!(s.other_frames.len(), 2);
    s.peer.mac[4] = 0x77;
    let moved = s.peer;
    s.frame(arp(2, moved, OWN)).at(3000).expect(syn());
}

#[test]
fn ping_is_answered() {
    let mut s = Script::listening("");
    let mut request = Vec::new();
    let builder =
        PacketBuilder::ethernet2(PEER.mac, OWN.mac).ipv4([198, 18, 0, 2], [198, 18, 0, 1], 64);
    builder.icmpv4_echo_request(7, 9).write(&mut request, b"hello").unwrap();
    s.frame(request);
    let reply = SlicedPacket::from_ethernet(&s.other_frames[0]).unwrap();
    let Some(TransportSlice::Icmpv4(icmp)) = reply.transport else { panic!("not ICMP") };
    assert!(
        matches!(icmp.icmp_type(), Icmpv4Type::EchoReply(echo) if (echo.id, echo.seq) == (7, 9))
    );
    assert_eq!(
        (icmp.payload(), icmp.checksum()),
        (&b"hello"[..], icmp.icmp_type().calc_checksum(b"hello"))
    );
}

#[test]
fn tcp_for_another_host_or_from_a_broadcast_address_is_not_answered() {
    let mut s = Script::listening("");
    s.own = End::of_host(3, 80);
    s.recv(syn()).dropped(DropReason::NotForUs, 1);
    s.own = End::of_host(1, 80);
    s.peer.address = "198.18.255.255:9".parse().unwrap();
    s.recv(syn()).dropped(DropReason::Malformed, 1).nothing_left();
}

#[test]
fn a_bad_address_range_says_what_is_wrong() {
    for (text, complaint) in [
        ("198.18.0.2", "prefix length is missing"),
        ("198.18.0/24", "not an IP address"),
        ("198.18.0.2/33", "0 to 32"),
        ("198.18.0.9-198.18.0.2/24", "swap"),
        ("198.18.0.2-198.18.1.2/24", "shorter prefix"),
        ("198.18.0.255/24", "not a host address"),
    ] {
        let error = text.parse::<AddressRange>().unwrap_err().to_string();
        assert!(error.contains(complaint), "{text}: {error}");
    }
}

/// A router's word that the segment at `seq` did not fit a link with this MTU.
fn too_big(s: &mut Script, seq: u32, mtu: u16) -> Vec<u8> {
    unreachable(s, seq, DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: mtu })
}

fn unreachable(s: &mut Script, seq: u32, why: DestUnreachableHeader) -> Vec<u8> {
    // What the peer would acknowledge is the same number in absolute terms.
    let absolute = Seg::parse(&s.build(ack(seq))).unwrap().ack.unwrap();
    let quoted = Seg::new(s.own, s.peer, absolute).to_frame();
    let kind = Icmpv4Type::DestinationUnreachable(why);
    let builder =
        PacketBuilder::ethernet2(PEER.mac, OWN.mac).ipv4([198, 18, 0, 9], [198, 18, 0, 1], 64);
    let mut frame = Vec::new();
    builder.icmpv4(kind).write(&mut frame, &quoted[14..42]).unwrap();
    frame
}

#[test]
fn a_smaller_mtu_is_repaired_at_once_and_only_a_timeout_counts_as_congestion() {
    let mut s = Script::accepted("timestamps=off");
    s.write(1000).expect(data(1..1001));
    let (before, forged, real) = (s.info(), too_big(&mut s, 1001, 540), too_big(&mut s, 1, 540));
    s.frame(forged).silent().dropped(DropReason::OutOfWindow, 1);
    s.frame(real.clone()).expect(data(1..501)).expect(data(501..1001));
    s.frame(real).silent().counted(TcpEvent::MtuReduction, 1);
    assert_eq!(s.info().ssthresh, before.ssthresh);
    s.skip(500).counted(TcpEvent::Timeout, 1).ssthresh(7000);
}

#[test]
fn a_smaller_mtu_is_no_congestion_event() {
    let mut s = Script::accepted("timestamps=off,icn=control");
    s.write(1000).expect(data(1..1001));
    let message = too_big(&mut s, 1, 540);
    s.frame(message).expect(data(1..501)).expect(data(501..1001)).at(150).recv(ack(1001));
    s.counted(TcpEvent::CongestionEvent, 0).ssthresh(u32::MAX);
}

#[test]
fn an_untagged_segment_does_not_reach_a_connection_on_a_vlan() {
    let mut server = host(2, 1, Transfer::serving(0), |config| {
        (config.vlan, config.listen) = (Some(7), vec![80])
    });
    let app = Transfer::sending(End::of_host(2, 80).address, 5000);
    let mut client = host(1, 1, app, |config| config.vlan = Some(7));
    for step in 0..20 {
        let now = Instant::from_nanos(step * 1000);
        client.poll(now);
        for mut frame in client.link_mut().outbox.drain(..) {
            if frame.len() > 200 {
                frame.drain(12..16);
            }
            server.link_mut().inbox.push_back(frame);
        }
        server.poll(now);
        client.link_mut().inbox.append(&mut server.link_mut().outbox);
    }
    let (app, cx) = server.parts_mut();
    assert_eq!((app.received, cx.counters().drops(DropReason::OtherVlan)), (0, 4));
}

#[test]
fn every_four_tuple_is_used_before_any_is_used_again() {
    for (sources, target) in [
        (&["198.18.0.1/16"][..], "198.18.1.1"),
        (&["198.18.0.1-198.18.0.8/16"], "198.18.1.1"),
        (&["198.18.0.1-198.18.0.3/16", "2001:db8::1/64", "198.18.0.9/16"], "198.18.1.1"),
        (&["2001:db8::1-2001:db8::4/64"], "2001:db8::99"),
    ] {
        let ranges: Vec<AddressRange> =
            sources.iter().map(|range| range.parse().unwrap()).collect();
        let target = SocketAddr::new(target.parse().unwrap(), 80);
        let usable = ranges
            .iter()
            .flat_map(AddressRange::iter)
            .filter(|own| own.is_ipv6() == target.is_ipv6());
        let pairs = 8 * usable.count();
        let mut shard = host(1, 1, Transfer::serving(0), |config| {
            (config.addresses, config.source_ports) = (ranges, 5000..=5039)
        });
        let mut open = |number: usize| {
            let target = SocketAddr::new(target.ip(), 80 + number as u16 % 8);
            let mut cx = shard.parts_mut().1;
            let mut conn = cx.connect(target, Default::default()).unwrap();
            let tuple = (conn.local_addr(), target);
            conn.abort();
            shard.poll(Instant::ZERO);
            tuple
        };
        let tuples: Vec<_> = (0..40 * pairs).map(&mut open).collect();
        let first: HashSet<_> =
            tuples[..pairs].iter().map(|(own, target)| (own.ip(), target)).collect();
        assert_eq!((first.len(), tuples.iter().collect::<HashSet<_>>().len()), (pairs, 40 * pairs));
    }
}

#[test]
fn addresses_are_announced_three_times_at_a_bounded_pace_and_virtual_ones_never() {
    let mut s = Script::with("", |config| {
        config.addresses.push("198.18.0.10-198.18.0.108/16".parse().unwrap());
        (config.announce, config.virtual_addresses) = (true, vec![[198, 18, 0, 200].into()]);
    });
    assert!(
        s.recv_burst([]).skip(5).other_frames.len() <= 48 && s.shard.parts_mut().1.is_announcing()
    );
    let announcement = |number| {
        let own = End { mac: OWN.mac, ..End::of_host(number, 0) };
        arp(1, own, own)
    };
    let round: Vec<_> = [1].into_iter().chain(10..=108).map(announcement).collect();
    assert!(s.skip(1000).other_frames == round && !s.shard.parts_mut().1.is_announcing());
    assert_eq!(s.skip(100_000).other_frames, [&round[..]; 3].concat());
}

#[test]
fn icmp_that_quotes_the_syn_ends_the_attempt_and_is_named() {
    for (why, words) in [
        (DestUnreachableHeader::Port, "198.18.0.9: port unreachable (ICMP type 3, code 3)"),
        (DestUnreachableHeader::Host, "198.18.0.9: host unreachable (ICMP type 3, code 1)"),
        (
            DestUnreachableHeader::FilterProhibited,
            "198.18.0.9: administratively prohibited (ICMP type 3, code 13)",
        ),
    ] {
        let mut s = Script::connecting("");
        let (forged, real) = (unreachable(&mut s, 1, why.clone()), unreachable(&mut s, 0, why));
        s.expect(syn()).frame(forged).told(&[]).dropped(DropReason::OutOfWindow, 1);
        s.frame(real).told(&["rejected", words]).nothing_left();
    }
}

#[test]
fn only_a_hard_error_ends_an_open_connection() {
    let mut s = Script::accepted("");
    s.write(10).expect(data(1..11));
    let [soft, hard] = [DestUnreachableHeader::Host, DestUnreachableHeader::Port]
        .map(|why| unreachable(&mut s, 1, why));
    s.frame(soft).told(&[]).frame(hard).counted(TcpEvent::IcmpError, 2).nothing_left();
    assert_eq!(s.app().events[0], "rejected");
}
