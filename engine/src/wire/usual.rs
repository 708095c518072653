//! The frame that nearly all traffic is: plain IPv4, and a TCP ACK or FIN with or without data whose only
//! option is timestamps. Its fields are at fixed offsets, so a few wide loads check it.
//! Anything else, including anything wrong, is for [`parse`](super::parse::parse).

use super::parse::Segment;
use super::{Control, Ports, RawWindow, Seq, Timestamps};
use crate::cpu::Summer;

const IP: usize = 14;
const ADDRESSES: usize = 26;
const TCP: usize = 34;
const HEADERS: usize = 66;

#[inline(always)]
fn bytes<const N: usize, const LEN: usize>(head: &[u8; LEN], at: usize) -> [u8; N] {
    *head[at..].first_chunk().expect("the offsets are constants inside the head")
}

/// The key of the addresses, and the ports, if this is a plain IPv4 TCP frame. Nothing is checked,
/// so they are only a hint of which connection to fetch.
#[inline(always)]
pub(crate) fn peek_flow(frame: &[u8]) -> (u64, Ports) {
    frame.first_chunk::<{ TCP + 4 }>().map_or((0, Ports(0)), |head| {
        (u64::from_le_bytes(bytes(head, ADDRESSES)), Ports(u32::from_be_bytes(bytes(head, TCP))))
    })
}

/// Whether the words' ones' complement sum is all ones. 2⁶⁴ − 1 is a multiple of 65,535, so
/// nothing needs folding, and a header is never all zeros.
#[inline(always)]
fn adds_up<const N: usize>(words: [u64; N]) -> bool {
    let add = |sum: u64, word: u64| {
        let (sum, carry) = sum.overflowing_add(word);
        sum + u64::from(carry)
    };
    words.into_iter().reduce(add).is_some_and(|sum| sum.is_multiple_of(0xffff))
}

/// If the frame is the usual one and its checksums are right, returns what `handle` makes of the key
/// of its addresses and its segment. `handle` is compiled twice, once knowing that there is no data.
/// The segment's flags have to be `control`, and perhaps PSH.
#[inline(always)]
pub(crate) fn parse_usual<'a, R>(
    frame: &'a [u8],
    control: Control,
    summer: Summer,
    is_verified: bool,
    handle: impl FnOnce(u64, &Segment<'a>) -> R,
) -> Option<R> {
    let head = frame.first_chunk::<HEADERS>()?;
    let word = |at| u32::from_le_bytes(bytes(head, at));
    let long = |at| u64::from_le_bytes(bytes(head, at));
    let is = |at, mask: [u8; 4], value: [u8; 4]| {
        word(at) & u32::from_le_bytes(mask) == u32::from_le_bytes(value)
    };
    // IPv4 with no options, and not marked as congested. That leaves out ECT(1) too, which is rare.
    let is_usual = is(12, [0xff, 0xff, 0xff, 0x01], [0x08, 0x00, 0x45, 0x00])
        // No fragment, and TCP.
        && is(IP + 6, [0x3f, 0xff, 0x00, 0xff], [0, 0, 0, 6])
        // A header of 32 bytes, and these flags.
        && is(TCP + 12, [0xf0, 0xf7, 0, 0], [0x80, control.bits(), 0, 0])
        // Two no-ops and the timestamps.
        && is(TCP + 20, [0xff; 4], [1, 1, 8, 10])
        && adds_up([long(IP), long(IP + 8), word(IP + 16).into()]);
    if !is_usual {
        return None;
    }
    let field = |at| word(TCP + at).swap_bytes();
    let segment = |payload| Segment {
        ports: Ports(field(0)),
        seq: Seq(field(4)),
        ack: Seq(field(8)),
        control,
        window: RawWindow(u16::from_be_bytes(bytes(head, TCP + 14))),
        timestamps: Some(Timestamps { value: field(24), echo: field(28) }),
        options: &[],
        payload,
        congested: false,
    };
    // The protocol and the length, which as big-endian fields count 256 times in these sums.
    let pseudo_header = |end: usize| (6 + (end - TCP) as u64) << 8;
    let total_length = bytes(head, IP + 2);
    if total_length == [0, (HEADERS - IP) as u8] {
        let start =
            pseudo_header(HEADERS) + u64::from(word(ADDRESSES)) + u64::from(word(ADDRESSES + 4));
        if !is_verified
            && !adds_up([start, long(TCP), long(TCP + 8), long(TCP + 16), long(TCP + 24)])
        {
            return None;
        }
        return Some(handle(long(ADDRESSES), &segment(&[])));
    }
    let end = IP + usize::from(u16::from_be_bytes(total_length));
    let payload = frame.get(HEADERS..end)?;
    if !is_verified && !adds_up([summer.sum(&frame[ADDRESSES..end]) + pseudo_header(end)]) {
        return None;
    }
    Some(handle(long(ADDRESSES), &segment(payload)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::packet::{End, Seg};
    use crate::wire::parse::{Packet, parse};

    /// Swapping a bit between two words keeps both checksums right, so the other checks are reached.
    #[test]
    fn whatever_it_accepts_the_full_parser_reads_the_same_way() {
        let seg = Seg {
            ack: Some(7),
            timestamps: Some((8, 9)),
            ..Seg::new(End::of_host(1, 2), End::of_host(3, 4), 5)
        };
        let (summer, mut accepted) = (Summer::best(), 0);
        for (payload, fin) in
            [(vec![], false), (vec![0x5a; 77], false), (vec![], true), (vec![1], true)]
        {
            let control = if fin { Control::ACK | Control::FIN } else { Control::ACK };
            let good =
                Seg { payload, flags: if fin { "F" } else { "" }.into(), ..seg.clone() }.to_frame();
            assert!(parse_usual(&good, control, summer, false, |_, _| ()).is_some());
            let flips = || (12..good.len()).flat_map(|at| (0..8).map(move |bit| (at, 1 << bit)));
            for ((at, bit), other) in
                flips().flat_map(|flip| (12..=HEADERS).map(move |other| (flip, other)))
            {
                let mut frame = good.clone();
                frame[at] ^= bit;
                frame.get_mut(other).into_iter().for_each(|byte| *byte ^= bit);
                let Some((key, usual)) =
                    parse_usual(&frame, control, summer, false, |key, usual| (key, *usual))
                else {
                    continue;
                };
                let Ok(Packet::Tcp(mut full)) = parse(&frame, 0, summer, false) else {
                    panic!("{frame:x?}")
                };
                full.control -= Control::PSH;
                assert_eq!(
                    (key, format!("{usual:?}")),
                    (u64::from_le_bytes(frame[26..34].try_into().unwrap()), format!("{full:?}"))
                );
                assert_eq!(peek_flow(&frame), (key, full.ports));
                accepted += 1;
            }
        }
        assert!(accepted > 1000);
    }
}
