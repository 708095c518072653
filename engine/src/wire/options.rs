//! TCP options: reading them from a header, and encoding those that are not on every segment.

use arrayvec::ArrayVec;

use super::{Seq, SeqRange, Timestamps};
use crate::cpu::all_usually;

const END: u8 = 0;
const NOP: u8 = 1;
const MSS: u8 = 2;
const WINDOW_SCALE: u8 = 3;
const SACK_PERMITTED: u8 = 4;
const SACK: u8 = 5;
const TIMESTAMPS: u8 = 8;
/// RFC 7323 §2.3: a larger shift counts as this.
const MAX_SHIFT: u8 = 14;

/// The length of the options in the usual SYN.
pub(crate) const USUAL_SYN_LEN: usize = 20;

/// The blocks of one SACK option.
pub(crate) type SackBlocks = ArrayVec<SeqRange, 4>;

/// Encoded options, a multiple of four bytes long.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Encoded {
    /// All of it is written, so that it can be copied whole.
    pub padded: [u8; Self::ROOM],
    len: u8,
}

impl Encoded {
    pub const ROOM: usize = 40;

    #[inline(always)]
    pub const fn new() -> Self {
        Self { padded: [0; _], len: 0 }
    }
}

impl std::ops::Deref for Encoded {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        &self.padded[..Self::ROOM.min(self.len.into())]
    }
}

/// The options that only a SYN carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SynOptions {
    pub mss: Option<u16>,
    pub window_shift: Option<u8>,
    pub sack_permitted: bool,
}

/// Calls `visit` with the kind and body of each option. Returns false if the list is malformed.
#[inline]
fn walk(mut bytes: &[u8], mut visit: impl FnMut(u8, &[u8])) -> bool {
    loop {
        bytes = match *bytes {
            [] | [END, ..] => return true,
            [NOP, ref rest @ ..] => rest,
            [kind, len, ..] if (2..=bytes.len()).contains(&len.into()) => {
                let (option, rest) = bytes.split_at(len.into());
                visit(kind, &option[2..]);
                rest
            }
            _ => return false,
        };
    }
}

fn two_words(bytes: &[u8; 8]) -> (u32, u32) {
    let both = u64::from_be_bytes(*bytes);
    ((both >> 32) as u32, both as u32)
}

/// Checks an option list, and finds its timestamps and what it offers. `None` if it is malformed.
#[inline(always)]
pub(crate) fn read(bytes: &[u8]) -> Option<(Option<Timestamps>, SynOptions)> {
    match bytes.try_into().ok().filter(|&all| is_usual(all)).map(read_usual) {
        Some((timestamps, offer)) => Some((Some(timestamps), offer)),
        None => read_any(bytes),
    }
}

/// Whether these are the four options that Linux and maar write in a SYN, in their order.
#[inline(always)]
pub(crate) fn is_usual(bytes: &[u8; USUAL_SYN_LEN]) -> bool {
    let [mss, middle, _, _, scale] = words(bytes).map(u32::from_le_bytes);
    all_usually!(
        mss & 0xffff == u32::from_le_bytes([MSS, 4, 0, 0]),
        middle == u32::from_le_bytes([SACK_PERMITTED, 2, TIMESTAMPS, 10]),
        scale & 0xff_ffff == u32::from_le_bytes([NOP, WINDOW_SCALE, 3, 0]),
    )
}

/// [`read`] for those.
#[inline(always)]
pub(crate) fn read_usual(bytes: &[u8; USUAL_SYN_LEN]) -> (Timestamps, SynOptions) {
    let [[_, _, high, low], _, value, echo, [.., shift]] = words(bytes);
    let offer = SynOptions {
        mss: Some(u16::from_be_bytes([high, low])),
        window_shift: Some(shift.min(MAX_SHIFT)),
        sack_permitted: true,
    };
    (Timestamps { value: u32::from_be_bytes(value), echo: u32::from_be_bytes(echo) }, offer)
}

#[inline(always)]
fn words(bytes: &[u8; USUAL_SYN_LEN]) -> [[u8; 4]; 5] {
    bytemuck::cast(*bytes)
}

#[inline(never)]
fn read_any(bytes: &[u8]) -> Option<(Option<Timestamps>, SynOptions)> {
    let (mut timestamps, mut offer) = (None, SynOptions::default());
    let is_well_formed = walk(bytes, |kind, body| {
        if let (TIMESTAMPS, Ok(body)) = (kind, body.try_into()) {
            let (value, echo) = two_words(body);
            timestamps = Some(Timestamps { value, echo });
        } else if let (MSS, &[high, low]) = (kind, body) {
            offer.mss = Some(u16::from_be_bytes([high, low]));
        } else if let (WINDOW_SCALE, &[shift]) = (kind, body) {
            offer.window_shift = Some(shift.min(MAX_SHIFT));
        } else if let (SACK_PERMITTED, []) = (kind, body) {
            offer.sack_permitted = true;
        }
    });
    is_well_formed.then_some((timestamps, offer))
}

impl SynOptions {
    /// Whether it has all three.
    #[inline(always)]
    pub fn is_complete(self) -> bool {
        self.mss.is_some() && self.window_shift.is_some() && self.sack_permitted
    }

    /// Encodes them, and returns the `timestamps` unless it has found a place for those too.
    #[inline(always)]
    pub fn encode(self, timestamps: Option<Timestamps>, out: &mut Encoded) -> Option<Timestamps> {
        if let Some([high, low]) = self.mss.map(u16::to_be_bytes) {
            append(out, [MSS, 4, high, low]);
        }
        let mut left = timestamps;
        if self.sack_permitted {
            // This is Linux's layout, which needs no padding.
            if let Some(Timestamps { value, echo }) = left.take() {
                append(out, [SACK_PERMITTED, 2, TIMESTAMPS, 10]);
                append(out, value.to_be_bytes());
                append(out, echo.to_be_bytes());
            } else {
                append(out, [NOP, NOP, SACK_PERMITTED, 2]);
            }
        }
        if let Some(shift) = self.window_shift {
            append(out, [NOP, WINDOW_SCALE, 3, shift]);
        }
        left
    }
}

/// The blocks of the SACK option in a list, if there is one.
pub(crate) fn sack_blocks(bytes: &[u8]) -> SackBlocks {
    let mut blocks = SackBlocks::new();
    walk(bytes, |kind, body| {
        if kind == SACK {
            let pairs = body.as_chunks().0.iter().map(two_words).take(blocks.remaining_capacity());
            blocks.extend(pairs.map(|(start, end)| SeqRange::new(Seq(start), Seq(end))));
        }
    });
    blocks
}

/// Encodes as many of `blocks` as fit in `room` bytes.
pub(crate) fn encode_sack(blocks: &[SeqRange], room: usize, out: &mut Encoded) {
    let count = blocks.len().min(room.saturating_sub(4) / 8);
    if count > 0 {
        append(out, [NOP, NOP, SACK, 2 + 8 * count as u8]);
        for &SeqRange { start: Seq(start), end: Seq(end) } in &blocks[..count] {
            append(out, start.to_be_bytes());
            append(out, end.to_be_bytes());
        }
    }
}

#[inline(always)]
fn append(out: &mut Encoded, word: [u8; 4]) {
    out.padded[out.len.into()..][..4].copy_from_slice(&word);
    out.len += 4;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn linuxs_order_and_any_change_to_it_read_as_they_do_one_by_one() {
        let linux = [2, 4, 5, 180, 4, 2, 8, 10, 0, 0, 1, 2, 0, 0, 0, 3, 1, 3, 3, 7];
        let offer = SynOptions { mss: Some(1460), window_shift: Some(7), sack_permitted: true };
        assert_eq!(read(&linux), Some((Some(Timestamps { value: 258, echo: 3 }), offer)));
        for (at, byte) in (0..linux.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
            let mut changed = linux;
            changed[at] = byte;
            assert_eq!(read(&changed), read_any(&changed), "{changed:?}");
        }
    }
}
