//! The frame that nearly all traffic is: TCP straight after a plain IPv4 or IPv6 header, on the
//! endpoint's VLAN if it has one. Its fields are at fixed offsets, so a few wide loads check it.
//! Anything else, including anything wrong, is for [`parse`](super::parse::parse).

use super::headers::{Ethernet, Ipv4, Ipv6, PROTOCOL_TCP, Tcp, TimestampOption, VLAN_TAG_LEN};
use super::options::{self, USUAL_SYN_LEN};
use super::parse::Segment;
use super::{Control, Ports, RawWindow, Seq};
use crate::cpu::{Summer, all_usually, rarely, usually};
use crate::link::RxChecksums;

const IP: usize = Ethernet::LEN;
/// The length of a TCP header with timestamps and no other option.
pub(crate) const STAMPED: usize = Tcp::LEN + TimestampOption::LEN;

#[inline(always)]
fn bytes<const N: usize>(head: &[u8], at: usize) -> [u8; N] {
    *head[at..].first_chunk().expect("the offsets are constants inside the head")
}

/// Whether the bits of `mask` in the four bytes at `at` are `value`.
#[inline(always)]
fn is(head: &[u8], at: usize, mask: [u8; 4], value: [u8; 4]) -> bool {
    u32::from_le_bytes(bytes(head, at)) & u32::from_le_bytes(mask) == u32::from_le_bytes(value)
}

/// Whether the words' ones' complement sum is all ones. 2⁶⁴ − 1 is a multiple of 65,535, so
/// nothing needs folding, and a header is never all zeros.
#[inline(always)]
fn adds_up<const N: usize>(words: [u64; N]) -> bool {
    let mut sum = 0u64;
    for word in &words {
        let (low, carry) = sum.overflowing_add(*word);
        sum = low + u64::from(carry);
    }
    // Times the inverse, a multiple gives its quotient and any other number more than every quotient.
    const INVERSE: u64 = 0xfffe_fffe_fffe_ffff;
    const { assert!(INVERSE.wrapping_mul(0xffff) == 1) };
    sum.wrapping_mul(INVERSE) <= u64::MAX / 0xffff
}

/// A TCP header and its payload, whose checksums and options are still to be checked.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Located<'a> {
    pub tcp: &'a [u8],
    head: &'a [u8; Tcp::LEN],
    /// The same, with both addresses before it.
    summed: &'a [u8],
    ipv4: Option<&'a [u8; Ipv4::LEN]>,
}

/// Shows `handle` the bytes of the usual frame's addresses, and its TCP if that has at least `LEAST`
/// bytes. It is inlined for each IP version.
#[inline(always)]
pub(crate) fn locate<'a, const LEAST: usize, R>(
    mut frame: &'a [u8],
    vlan: u16,
    handle: impl FnOnce(&[u8], Located<'a>) -> R,
) -> Option<R> {
    if vlan != 0 {
        let ([high, low], head) = (vlan.to_be_bytes(), frame.first_chunk::<16>()?);
        is(head, 12, [0xff, 0xff, 0x0f, 0xff], [0x81, 0, high, low]).then_some(())?;
        frame = &frame[VLAN_TAG_LEN..];
    }
    if rarely(frame.len() < IP + Ipv4::LEN + LEAST) {
        return None;
    }
    let length = |at| usize::from(u16::from_be_bytes(bytes(frame, at)));
    // A frame that is marked as congested is not the usual one. Nor is ECT(1), which is rare.
    if usually(is(frame, 12, [0xff, 0xff, 0xff, 0x01], [0x08, 0x00, Ipv4::PLAIN, 0x00])) {
        // No fragment, and TCP.
        let is_tcp = is(frame, IP + 6, [0x3f, 0xff, 0x00, 0xff], [0, 0, 0, PROTOCOL_TCP]);
        let len = length(IP + 2);
        if !(all_usually!(is_tcp, len >= Ipv4::LEN + LEAST, IP + len <= frame.len())) {
            return None;
        }
        after_addresses::<8, R>(&frame[IP..IP + len], 12, handle)
    } else if is(frame, 12, [0xff, 0xff, 0xf0, 0x10], [0x86, 0xdd, 0x60, 0x00])
        && frame[IP + 6] == PROTOCOL_TCP
        && let len = length(IP + 4)
        && len >= LEAST
    {
        after_addresses::<32, R>(frame.get(IP..IP + Ipv6::LEN + len)?, 8, handle)
    } else {
        None
    }
}

#[inline(always)]
fn after_addresses<'a, const LEN: usize, R>(
    packet: &'a [u8],
    start: usize,
    handle: impl FnOnce(&[u8], Located<'a>) -> R,
) -> Option<R> {
    let summed = packet.get(start..)?;
    let (addresses, tcp) = summed.split_first_chunk::<LEN>()?;
    let ipv4 = packet.first_chunk().filter(|_| LEN == 8);
    Some(handle(addresses, Located { tcp, head: tcp.first_chunk()?, summed, ipv4 }))
}

impl<'a> Located<'a> {
    #[inline(always)]
    pub fn ports(self) -> Ports {
        Ports(u32::from_be_bytes(bytes(self.head, 0)))
    }

    /// Whether the checksums that the device has not checked are right. With [`Summer::NONE`], TCP's never is.
    #[inline(always)]
    pub fn is_intact(self, checked: RxChecksums, summer: Summer) -> bool {
        if usually(checked == RxChecksums::BOTH) {
            return true;
        }
        self.is_ip_intact()
            && (checked.is_tcp_good || (summer != Summer::NONE && self.is_tcp_intact(summer)))
    }

    #[inline(always)]
    fn is_ip_intact(self) -> bool {
        let Some(header) = self.ipv4 else { return true };
        let long = |at| u64::from_le_bytes(bytes(header, at));
        adds_up([long(0), long(8), u32::from_le_bytes(bytes(header, 16)).into()])
    }

    #[inline(always)]
    fn is_tcp_intact(self, summer: Summer) -> bool {
        // As big-endian fields, these count 256 times in a sum of little-endian words.
        let rest = (u64::from(PROTOCOL_TCP) + self.tcp.len() as u64) << 8;
        match <&[u8; 40]>::try_from(self.summed) {
            // A bare ACK over IPv4 is too short to be worth a call.
            Ok(all) => {
                let long = |at| u64::from_le_bytes(bytes(all, at));
                adds_up([rest, long(0), long(8), long(16), long(24), long(32)])
            }
            Err(_) => adds_up([summer.sum(self.summed) + rest]),
        }
    }

    #[inline(always)]
    pub fn class(self) -> Class<'a> {
        // PSH makes no difference.
        let has = |len: usize, control: Control| {
            is(self.head, 12, [0xf0, 0xf7, 0, 0], [(len as u8) << 2, control.bits(), 0, 0])
        };
        let stamped = |has_fin| match self.tcp.first_chunk::<STAMPED>() {
            Some(header)
                if usually(bytes(header, Tcp::LEN) == TimestampOption::PREFIX.to_be_bytes()) =>
            {
                Class::Stamped { header, has_fin }
            }
            _ => Class::Other,
        };
        if usually(has(STAMPED, Control::ACK)) {
            stamped(false)
        } else if has(STAMPED, Control::ACK | Control::FIN) {
            stamped(true)
        } else if self.head[13] == Control::SYN.bits() {
            Class::Syn
        } else if self.head[13] == (Control::SYN | Control::ACK).bits() {
            Class::SynAck
        } else if has(Tcp::LEN, Control::ACK) {
            Class::Unstamped { header: self.head, has_fin: false }
        } else if has(Tcp::LEN, Control::ACK | Control::FIN) {
            Class::Unstamped { header: self.head, has_fin: true }
        } else {
            Class::Other
        }
    }
}

/// What a segment is by its flags and its header's length. The first two are [`Plain`].
#[derive(Clone, Copy, Debug)]
pub(crate) enum Class<'a> {
    Stamped { header: &'a [u8; STAMPED], has_fin: bool },
    Unstamped { header: &'a [u8; Tcp::LEN], has_fin: bool },
    Syn,
    SynAck,
    Other,
}

/// A SYN or SYN-ACK that has the usual options and no payload.
#[derive(Clone, Copy, Debug)]
pub(crate) struct UsualSyn<'a>(&'a [u8; Tcp::LEN + USUAL_SYN_LEN]);

impl<'a> UsualSyn<'a> {
    #[inline(always)]
    pub fn new(tcp: &'a [u8]) -> Option<Self> {
        let syn = Self(tcp.try_into().ok()?);
        let is_usual = all_usually!(
            usize::from(syn.0[12] >> 4) == syn.0.len() / 4,
            options::is_usual(syn.options()),
        );
        is_usual.then_some(syn)
    }

    #[inline(always)]
    fn options(self) -> &'a [u8; USUAL_SYN_LEN] {
        self.0.last_chunk().expect("they end the header")
    }

    /// `control` is its own, which a caller has as a constant.
    #[inline(always)]
    pub fn segment(self, control: Control) -> Segment<'a> {
        let (timestamps, offer) = options::read_usual(self.options());
        Segment {
            ports: Ports(field(self.0, 0)),
            seq: Seq(field(self.0, 4)),
            ack: Seq(field(self.0, 8)),
            control,
            window: RawWindow(u16::from_be_bytes(bytes(self.0, 14))),
            timestamps: Some(timestamps),
            options: self.options(),
            offer,
            payload: &[],
            congested: false,
        }
    }
}

#[inline(always)]
fn field(header: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(bytes(header, at))
}

/// A segment with ACK, no other flag but PSH and FIN, and no option but timestamps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Plain {
    pub seq: Seq,
    pub ack: Seq,
    pub window: RawWindow,
    /// The peer's own. What it echoes matters only after a loss.
    pub timestamp: Option<u32>,
    /// Of its payload.
    pub len: u32,
    pub has_fin: bool,
}

impl Plain {
    /// `header` ends with anything at all unless it `is_stamped`.
    #[inline(always)]
    pub fn read(header: &[u8; STAMPED], len: u32, is_stamped: bool, has_fin: bool) -> Self {
        Self {
            seq: Seq(field(header, 4)),
            ack: Seq(field(header, 8)),
            window: RawWindow(u16::from_be_bytes(bytes(header, 14))),
            timestamp: is_stamped.then_some(field(header, Tcp::LEN + 4)),
            len,
            has_fin,
        }
    }

    #[cfg(test)]
    /// What the full parser's `segment` would be, if it is plain.
    pub fn of(segment: &super::parse::Segment<'_>) -> Option<Self> {
        let &super::parse::Segment { seq, ack, window, control, .. } = segment;
        let is_plain = control - Control::PSH - Control::FIN == Control::ACK
            && segment.options.is_empty()
            && !segment.congested;
        let (timestamp, len) =
            (segment.timestamps.map(|stamps| stamps.value), segment.payload.len() as u32);
        is_plain.then_some(Self {
            seq,
            ack,
            window,
            timestamp,
            len,
            has_fin: segment.has(Control::FIN),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::packet::{End, Seg};
    use crate::wire::envelope::Envelope;
    use crate::wire::parse::{self, Packet};

    /// Returns whether the frame was located, and whether its segment could be read too.
    fn compare(frame: &[u8], vlan: u16) -> [bool; 2] {
        let summer = Summer::best();
        let found = locate::<{ Tcp::LEN }, _>(frame, vlan, |addresses, located| {
            ((addresses.to_vec(), located.ports()), located)
        });
        assert_eq!(
            locate::<STAMPED, _>(frame, vlan, |_, located| located.tcp),
            found.as_ref().map(|(_, located)| located.tcp).filter(|tcp| tcp.len() >= STAMPED)
        );
        let Some((name, located)) =
            found.filter(|(_, located)| located.is_intact(RxChecksums::NEITHER, summer))
        else {
            return [false; 2];
        };
        let full = parse::parse(frame, vlan, summer, false).map(|packet| match packet {
            Packet::Tcp(segment) => segment,
            _ => panic!("{frame:x?}"),
        });
        assert_eq!(format!("{:?}", parse::tcp(located.tcp, 0)), format!("{full:?}"));
        if let Ok(full) = full {
            assert_eq!(name, (Envelope(frame).address_bytes().to_vec(), full.ports));
        }
        let read = |header: &[u8], has_fin| {
            let padded = std::array::from_fn(|at| header.get(at).copied().unwrap_or(0xee));
            let len = (located.tcp.len() - header.len()) as u32;
            (Some(Plain::read(&padded, len, header.len() == STAMPED, has_fin)), None)
        };
        let syn = |control| UsualSyn::new(located.tcp).map(|syn| syn.segment(control));
        let (plain, syn) = match located.class() {
            Class::Stamped { header, has_fin } => read(header, has_fin),
            Class::Unstamped { header, has_fin } => read(header, has_fin),
            Class::Syn => (None, syn(Control::SYN)),
            Class::SynAck => (None, syn(Control::SYN | Control::ACK)),
            Class::Other => (None, None),
        };
        assert_eq!(plain, full.ok().as_ref().and_then(Plain::of));
        assert!(syn.is_none() || format!("{syn:?}") == format!("{:?}", full.ok()));
        [true, plain.is_some() || syn.is_some()]
    }

    /// The same segment between two IPv6 addresses.
    fn in_ipv6(frame: &[u8]) -> Vec<u8> {
        let (header, payload) = etherparse::TcpHeader::from_slice(&frame[34..]).unwrap();
        let address = |host| std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host).octets();
        let mut converted = Vec::new();
        etherparse::PacketBuilder::ethernet2([2; 6], [4; 6])
            .ipv6(address(1), address(2), 64)
            .tcp_header(header)
            .write(&mut converted, payload)
            .unwrap();
        converted
    }

    #[test]
    fn each_checksum_is_checked_unless_the_device_has_checked_it() {
        let good =
            Seg { ack: Some(7), ..Seg::new(End::of_host(1, 2), End::of_host(3, 4), 5) }.to_frame();
        let (time_to_live, window) = (IP + 8, IP + Ipv4::LEN + 14);
        for (at, expected) in [(time_to_live, [false, false, true]), (window, [false, true, true])]
        {
            let mut frame = good.clone();
            frame[at] ^= 1;
            let is_intact = |checked| {
                locate::<{ Tcp::LEN }, _>(&frame, 0, |_, located| {
                    located.is_intact(checked, Summer::SCALAR)
                })
                .unwrap()
            };
            assert_eq!(
                [RxChecksums::NEITHER, RxChecksums::TCP, RxChecksums::BOTH].map(is_intact),
                expected
            );
        }
    }

    /// Swapping a bit between two words keeps both checksums right, so the other checks are reached.
    #[test]
    fn whatever_it_accepts_the_full_parser_reads_the_same_way() {
        let (from, to) = (End::of_host(1, 2), End::of_host(3, 4));
        let contents = [(0, Some((8, 9))), (21, Some((8, 9))), (0, None), (20, None)];
        for ((len, timestamps), is_ipv6) in
            contents.into_iter().flat_map(|content| [(content, false), (content, true)])
        {
            let seg =
                Seg { ack: Some(7), timestamps, payload: vec![0x5a; len], ..Seg::new(from, to, 5) };
            let untagged = if is_ipv6 { in_ipv6(&seg.to_frame()) } else { seg.to_frame() };
            let mut accepted = 0;
            let tagged = [&untagged[..12], &[0x81, 0, 0xa0, 7], &untagged[12..]].concat();
            assert_eq!([compare(&untagged, 7), compare(&tagged, 0)], [[false; 2]; 2]);
            for (good, vlan) in [(untagged, 0), (tagged, 7)] {
                assert_eq!(compare(&good, vlan), [true; 2]);
                assert!((0..good.len()).all(|len| compare(&good[..len], vlan) == [false; 2]));
                let flips = (12..good.len()).flat_map(|at| (0..8).map(move |bit| (at, 1 << bit)));
                for ((at, bit), other) in
                    flips.flat_map(|flip| (12..=good.len()).map(move |other| (flip, other)))
                {
                    let mut frame = good.clone();
                    frame[at] ^= bit;
                    frame.get_mut(other).into_iter().for_each(|byte| *byte ^= bit);
                    accepted += u32::from(compare(&frame, vlan)[1]);
                }
            }
            assert!(accepted > 1000);
        }
    }
}
