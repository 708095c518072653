//! Cutting the frames that GRO has merged back into the segments that were on the wire.
//!
//! The stack, a capture and the counters then see on `packet:` what they would with GRO off.

use std::fmt;

use arrayvec::ArrayVec;
use dpdk_ffi::{Mbuf, PacketRing, Received, Stock};

use crate::BURST;
use crate::cpu::Summer;
use crate::wire::checksum;

/// The most that Linux merges, with BIG TCP.
const MAX_FRAME: usize = 512 * 1024;
/// Both Ethernet addresses, after which a tag belongs.
const ADDRESSES: usize = 12;
const IP: usize = 14;
const TCP_PROTOCOL: u8 = 6;
const FIN_AND_PSH: u8 = 0x09;
const CWR: u8 = 0x80;

fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

fn set_word(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// A TCP frame that stands for several segments, and how far it has been cut.
#[derive(Clone, Copy, Debug)]
struct Merged {
    is_ipv6: bool,
    /// Where TCP's header and its payload begin.
    tcp: usize,
    payload: usize,
    segment_size: usize,
    segments_done: usize,
}

impl Merged {
    /// Only of plain TCP, whose segments have room in `room` bytes.
    fn parse(frame: &[u8], segment_size: usize, room: usize) -> Option<Self> {
        let (is_ipv6, tcp) = match *frame.get(ADDRESSES..)? {
            [0x08, 0x00, first @ 0x45..=0x4f, _, _, _, _, _, _, _, _, TCP_PROTOCOL, ..] => {
                (false, IP + 4 * usize::from(first & 0xf))
            }
            [0x86, 0xdd, _, _, _, _, _, _, TCP_PROTOCOL, ..] => (true, IP + 40),
            _ => return None,
        };
        let payload = tcp + 4 * usize::from(frame.get(tcp + 12)? >> 4);
        let is_sound = payload >= tcp + 20 && payload < frame.len() && payload < room;
        let segment_size = segment_size.min(room.saturating_sub(payload));
        is_sound.then_some(Self { is_ipv6, tcp, payload, segment_size, segments_done: 0 })
    }

    /// Writes the next segment of `frame` to `out`. Returns its length, and whether it is the last.
    fn cut(&mut self, frame: &[u8], out: &mut [u8], summer: Summer) -> (usize, bool) {
        let Self { is_ipv6, tcp, payload, segment_size, segments_done } = *self;
        self.segments_done += 1;
        let offset = segments_done * segment_size;
        let rest = &frame[payload + offset..];
        let (len, is_last) = (payload + rest.len().min(segment_size), rest.len() <= segment_size);
        let out = &mut out[..len];
        out[..payload].copy_from_slice(&frame[..payload]);
        out[payload..].copy_from_slice(&rest[..len - payload]);
        let addresses = if is_ipv6 {
            set_word(out, IP + 4, (len - tcp) as u16);
            IP + 8..IP + 40
        } else {
            set_word(out, IP + 2, (len - IP) as u16);
            set_word(out, IP + 4, word(frame, IP + 4).wrapping_add(segments_done as u16));
            set_word(out, IP + 10, 0);
            set_word(out, IP + 10, !checksum::sum(summer, &out[IP..tcp]));
            IP + 12..IP + 20
        };
        let first = u32::from(word(frame, tcp + 4)) << 16 | u32::from(word(frame, tcp + 6));
        out[tcp + 4..tcp + 8].copy_from_slice(&first.wrapping_add(offset as u32).to_be_bytes());
        if !is_last {
            out[tcp + 13] &= !FIN_AND_PSH;
        }
        if segments_done > 0 {
            out[tcp + 13] &= !CWR;
        }
        let pseudo = checksum::add((len - tcp) as u16, TCP_PROTOCOL.into());
        set_word(out, tcp + 16, checksum::add(pseudo, checksum::sum(summer, &out[addresses])));
        finish_checksum(out, (tcp, 16), summer);
        (len, is_last)
    }
}

/// Does a NIC's part of a checksum, whose field at `offset` from `start` has the pseudo-header's sum.
fn finish_checksum(frame: &mut [u8], (start, offset): (usize, usize), summer: Summer) {
    if start + offset + 2 <= frame.len() {
        set_word(frame, start + offset, !checksum::sum(summer, &frame[start..]));
    }
}

/// Puts `tag` back into the frame of `len` bytes that `out` begins with. Returns the new length.
fn insert_tag(out: &mut [u8], len: usize, tag: Option<[u8; 4]>) -> usize {
    let Some(tag) = tag.filter(|_| len >= ADDRESSES) else { return len };
    out.copy_within(ADDRESSES..len, ADDRESSES + tag.len());
    out[ADDRESSES..][..tag.len()].copy_from_slice(&tag);
    len + tag.len()
}

pub(super) struct Splitter {
    ring: PacketRing,
    frame: Box<[u8]>,
    /// What `frame` is, while it has segments left.
    unfinished: Option<(Received, Merged)>,
    summer: Summer,
}

impl fmt::Debug for Splitter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Splitter").field(&self.ring).finish()
    }
}

impl Splitter {
    pub fn new(ring: PacketRing) -> Self {
        Self { ring, frame: vec![0; MAX_FRAME].into(), unfinished: None, summer: Summer::best() }
    }

    /// Appends segments to `list` until it has `most`. Returns how many the kernel had no room for.
    pub fn receive(
        &mut self,
        stock: &mut Stock,
        list: &mut ArrayVec<Mbuf, BURST>,
        most: usize,
    ) -> u64 {
        let mut lost = 0;
        while list.len() < most.min(BURST) && (stock.count() > 0 || stock.refill()) {
            let out = stock.top().expect("the stock has a buffer");
            let Some(len) = self.next(out, &mut lost) else { break };
            list.push(stock.take(len));
        }
        lost
    }

    /// Writes the next segment to `out`, and returns its length.
    fn next(&mut self, out: &mut [u8], lost: &mut u64) -> Option<usize> {
        let room = out.len() - 4;
        while self.unfinished.is_none() {
            let received = self.ring.receive(&mut self.frame)?;
            if received.is_lost {
                *lost += received.segment_size.map_or(1, |size| received.len / size).max(1) as u64;
                continue;
            }
            let frame = &mut self.frame[..received.len];
            if let Some(merged) =
                received.segment_size.and_then(|size| Merged::parse(frame, size, room))
            {
                self.unfinished = Some((received, merged));
                break;
            }
            received.unfinished.into_iter().for_each(|at| finish_checksum(frame, at, self.summer));
            // The shard counts what does not fit as truncated.
            let len = frame.len().min(room);
            out[..len].copy_from_slice(&frame[..len]);
            return Some(insert_tag(out, len, received.tag));
        }
        let (received, mut merged) = self.unfinished.take()?;
        let (len, is_last) = merged.cut(&self.frame[..received.len], out, self.summer);
        if !is_last {
            self.unfinished = Some((received, merged));
        }
        Some(insert_tag(out, len, received.tag))
    }
}

#[cfg(all(test, feature = "unstable"))]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;

    /// With CWR, and with PSH and FIN, if it is the first and the last.
    fn segment(is_ipv6: bool, seq: u32, [is_first, is_last]: [bool; 2], payload: &[u8]) -> Vec<u8> {
        let link = PacketBuilder::ethernet2([2; 6], [4; 6]);
        let ip =
            if is_ipv6 { link.ipv6([1; 16], [9; 16], 64) } else { link.ipv4([1; 4], [9; 4], 64) };
        let mut tcp = ip.tcp(80, 5000, seq, 1000).ack(7);
        if is_first {
            tcp = tcp.cwr();
        }
        if is_last {
            tcp = tcp.psh().fin();
        }
        let mut frame = Vec::new();
        tcp.write(&mut frame, payload).unwrap();
        frame
    }

    #[test]
    fn a_merged_frame_gives_the_segments_that_another_library_builds() {
        let body: Vec<u8> = (0..3001).map(|at| (at % 251) as u8).collect();
        for is_ipv6 in [false, true] {
            let frame = segment(is_ipv6, u32::MAX - 1200, [true; 2], &body);
            let mut merged = Merged::parse(&frame, 1000, 2000).unwrap();
            for (number, part) in (0..).zip(body.chunks(1000)) {
                let mut out = [0; 2000];
                let (len, is_last) = merged.cut(&frame, &mut out, Summer::best());
                let seq = (u32::MAX - 1200).wrapping_add(1000 * number);
                let expected = segment(is_ipv6, seq, [number == 0, number == 3], part);
                assert_eq!(
                    (&out[merged.tcp..len], is_last),
                    (&expected[merged.tcp..], number == 3)
                );
                // In IPv4 the ID counts up, so the header's checksum differs.
                assert_eq!(out[..IP + 4], expected[..IP + 4]);
                assert!(is_ipv6 || checksum::sum(Summer::best(), &out[IP..merged.tcp]) == 0xffff);
            }
        }
    }

    #[test]
    fn a_frame_that_is_cut_off_anywhere_in_its_headers_is_not_taken_for_merged() {
        let frame = segment(false, 0, [true; 2], b"a");
        assert!((0..frame.len()).all(|len| Merged::parse(&frame[..len], 1000, 2000).is_none()));
    }
}
