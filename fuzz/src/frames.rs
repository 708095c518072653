//! Frames of any kind, into a shard that listens and that has a connection waiting for a neighbour.

use std::net::Ipv6Addr;
use std::time::Duration;

use arbitrary::Unstructured;
use etherparse::checksum::Sum16BitWords;
use maar_engine::Instant;
use maar_engine::sim::host;
use maar_engine::sim::packet::{End, Seg};
use maar_engine::sim::transfer::Transfer;

const OWN: End = End::of_host(1, 80);
const PEER: End = End::of_host(2, 5000);

/// Well-formed frames, which the input then changes: TCP, ping and "too big" in both IPs, ARP and
/// neighbour discovery.
fn templates() -> Vec<Vec<u8>> {
    let syn = Seg {
        flags: "S".into(),
        mss: Some(1460),
        timestamps: Some((1, 0)),
        ..Seg::new(PEER, OWN, 0)
    }
    .to_frame();
    let [own, peer] = [1, 2].map(|host| Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host).octets());
    let ipv4 = |body: &[u8]| {
        [
            &syn[..16],
            &(20 + body.len() as u16).to_be_bytes(),
            &syn[18..23],
            &[1],
            &syn[24..34],
            body,
        ]
        .concat()
    };
    let ipv6 = |protocol: u8, body: &[u8]| {
        [
            &syn[..12],
            &[0x86, 0xdd, 0x60, 0, 0, 0, 0, body.len() as u8, protocol, 255],
            &peer,
            &own,
            body,
        ]
        .concat()
    };
    let quoted = Seg::new(OWN, PEER, 0).to_frame();
    let discovery = |kind: u8, target: &[u8], option: u8| {
        ipv6(58, &[&[kind, 0, 0, 0, 0x60, 0, 0, 0], target, &[option, 1], &PEER.mac].concat())
    };
    vec![
        ipv6(6, &syn[34..]),
        ipv4(&[8, 0, 0, 0, 0, 1, 0, 1, 7, 7]),
        ipv6(58, &[128, 0, 0, 0, 0, 1, 0, 1, 7, 7]),
        ipv4(&[&[3, 4, 0, 0, 0, 0, 2, 0], &quoted[14..]].concat()),
        ipv6(
            58,
            &[
                &[2, 0, 0, 0, 0, 0, 5, 0, 0x60, 0, 0, 0, 0, 20, 6, 64][..],
                &own,
                &peer,
                &quoted[34..],
            ]
            .concat(),
        ),
        discovery(135, &own, 1),
        discovery(136, &peer, 2),
        [
            &syn[..12],
            &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1],
            &PEER.mac,
            &syn[26..30],
            &[0; 6],
            &syn[30..34],
        ]
        .concat(),
        syn,
    ]
}

/// A fuzzer would seldom get past a checksum.
fn mend_checksums(frame: &mut [u8]) -> Option<()> {
    let (start, protocol, addresses) = match *frame.get(12..15)? {
        [8, 0, first] => (14 + 4 * usize::from(first & 15), *frame.get(23)?, 26..34),
        [0x86, 0xdd, _] => (54, *frame.get(20)?, 22..54),
        _ => return None,
    };
    let len = frame.len();
    let mut set = |at: usize, over: std::ops::Range<usize>, has_pseudo_header: bool| {
        frame.get_mut(at..at + 2)?.fill(0);
        let mut sum = Sum16BitWords::new();
        if has_pseudo_header {
            sum = sum
                .add_slice(frame.get(addresses.clone())?)
                .add_2bytes([0, protocol])
                .add_2bytes((over.len() as u16).to_be_bytes());
        }
        let sum = sum.add_slice(frame.get(over)?).ones_complement();
        frame[at..at + 2].copy_from_slice(&sum.to_ne_bytes());
        Some(())
    };
    if addresses.len() == 8 {
        set(24, 14..start, false)?;
    }
    set(start + if protocol == 6 { 16 } else { 2 }, start..len, protocol != 1)
}

/// Runs the target. Useful work is an answer.
pub fn frames(input: &[u8]) -> bool {
    let (mut input, templates, mut now) = (Unstructured::new(input), templates(), Instant::ZERO);
    let mut shard = host(1, 1, Transfer::sending(PEER.address, 3000), |config| {
        config.addresses.extend("2001:db8::1/64".parse::<maar_engine::AddressRange>());
        (config.listen, config.max_connections) = (vec![80], 4);
    });
    crate::settle(&mut shard, now);
    shard.link_mut().outbox.clear();
    let mut is_answered = false;
    while let Ok(&[template, len, millis, mode]) = input.bytes(4) {
        let mut frame = templates[usize::from(template) % templates.len()].clone();
        frame.resize(frame.len().saturating_add_signed((len as i8).into()), 0);
        let changes = input.bytes(frame.len().min(input.len())).unwrap_or_default();
        frame.iter_mut().zip(changes).for_each(|(byte, change)| *byte ^= change);
        if mode & 1 == 0 {
            mend_checksums(&mut frame);
        }
        now += Duration::from_millis(millis.into());
        shard.link_mut().inbox.push_back(frame);
        crate::settle(&mut shard, now);
        is_answered |= shard.link_mut().outbox.drain(..).any(|frame| frame[12..14] != [8, 6]);
    }
    crate::assert_nothing_leaks(&mut shard, now);
    is_answered
}
