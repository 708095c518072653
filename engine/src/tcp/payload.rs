//! Bytes that many connections send, stored and summed once.

use std::ops::Range;
use std::rc::Rc;
#[cfg(feature = "dpdk")]
use std::{cell::Cell, cell::OnceCell, panic::AssertUnwindSafe};

#[cfg(feature = "dpdk")]
use dpdk_ffi::{SharedBytes, Stock};

use crate::cpu::Summer;
use crate::wire::checksum;

/// Larger payloads are summed as they are sent: a table of sums would no longer be in cache.
const MAX_PRESUMMED: usize = 256 * 1024;

/// A message up to this long is copied with a few wide moves, and no call.
const SHORT: usize = 128;
/// The room in a short note, and in a long one, which has a whole record of TLS.
pub(super) const NOTE: usize = 512;
pub(super) const LONG_NOTE: usize = 16 * 1024 + 64;
/// The largest payload that gets a copy in DPDK's memory.
#[cfg(feature = "dpdk")]
const MAX_FOR_DEVICE: usize = 4 << 20;

/// Immutable bytes that any number of a shard's connections can send without copying them into a
/// buffer of their own. Cloning is cheap. See [`Conn::send_shared`](crate::Conn::send_shared).
#[derive(Clone, Debug)]
pub struct Payload(Rc<Shared>);

#[derive(Debug)]
struct Shared {
    bytes: Box<[u8]>,
    /// The ones' complement sum of each prefix of `bytes`; empty above [`MAX_PRESUMMED`].
    prefix_sums: Box<[u16]>,
    /// The first of `bytes`, padded with zeros.
    start: [u8; SHORT],
    /// It is one connection's copy of a message, and is written over for the next.
    is_note: bool,
    #[cfg(feature = "dpdk")]
    for_device: AssertUnwindSafe<ForDevice>,
}

#[cfg(feature = "dpdk")]
#[derive(Debug, Default)]
struct ForDevice {
    /// How many bytes were copied into frames for want of `bytes`.
    copied: Cell<usize>,
    bytes: OnceCell<Option<SharedBytes>>,
}

impl Payload {
    /// Takes `bytes` and prepares their checksums.
    pub fn new(bytes: impl Into<Box<[u8]>>) -> Self {
        let bytes = bytes.into();
        let mut prefix_sums = Vec::new();
        if bytes.len() <= MAX_PRESUMMED {
            let mut sum = 0;
            prefix_sums.push(0);
            prefix_sums.extend(bytes.iter().enumerate().map(|(at, &byte)| {
                sum += u64::from(checksum::shifted(u16::from(byte) << 8, at));
                checksum::fold(sum)
            }));
        }
        Self(Rc::new(Shared {
            start: std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)),
            bytes,
            is_note: false,
            prefix_sums: prefix_sums.into(),
            #[cfg(feature = "dpdk")]
            for_device: Default::default(),
        }))
    }

    #[cold]
    pub(super) fn blank_note(room: usize) -> Self {
        Self(Rc::new(Shared {
            bytes: vec![0; room].into(),
            prefix_sums: Box::default(),
            start: [0; _],
            is_note: true,
            #[cfg(feature = "dpdk")]
            for_device: Default::default(),
        }))
    }

    #[inline(always)]
    pub(super) fn is_note(&self) -> bool {
        self.0.is_note
    }

    /// Whether nothing else refers to it.
    #[inline(always)]
    pub(super) fn is_alone(&self) -> bool {
        Rc::strong_count(&self.0) == 1
    }

    /// Has `fill` write to `range` of a note, and returns how much it did.
    #[inline(always)]
    pub(super) fn write_note(
        &mut self,
        range: Range<usize>,
        fill: impl FnOnce(&mut [u8]) -> usize,
    ) -> usize {
        let note = Rc::get_mut(&mut self.0).expect("a note has one owner");
        let (offset, len) = (range.start, fill(&mut note.bytes[range]));
        let (start, halves) =
            (note.start.as_chunks_mut::<{ SHORT / 2 }>().0, note.bytes.as_chunks().0);
        start[0] = halves[0];
        if offset + len > SHORT / 2 {
            start[1] = halves[1];
        }
        len
    }

    /// The bytes and `overlap` more of their repetition, where a device can read them, to send `len`.
    /// They are put there once copying has cost several times as much as that does.
    #[cfg(feature = "dpdk")]
    pub(crate) fn for_device(
        &self,
        stock: &Stock,
        len: usize,
        overlap: usize,
    ) -> Option<&SharedBytes> {
        let (ForDevice { copied, bytes }, period) = (&*self.0.for_device, self.bytes().len());
        if period > MAX_FOR_DEVICE || copied.get() < 16 * (period + overlap) {
            copied.set(copied.get().saturating_add(len));
            return None;
        }
        let bytes =
            bytes.get_or_init(|| SharedBytes::repeating(stock, self.bytes(), period + overlap));
        bytes.as_ref().filter(|bytes| bytes.has_room())
    }

    /// The bytes.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    /// Writes `len` bytes from `offset` on to `room`, starting over at the payload's end, and returns
    /// their sum. What follows them in `room` may be overwritten.
    #[inline(always)]
    pub(super) fn read(&self, offset: usize, room: &mut [u8], len: usize, summer: Summer) -> u16 {
        if crate::cpu::all_usually!(offset == 0, len <= SHORT, len <= self.0.bytes.len())
            && let Some(room) = room.first_chunk_mut::<SHORT>()
        {
            let (halves, start) =
                (room.as_chunks_mut::<{ SHORT / 2 }>().0, self.0.start.as_chunks().0);
            halves[0] = start[0];
            if len > SHORT / 2 {
                halves[1] = start[1];
            }
            return if summer == Summer::NONE {
                0
            } else {
                self.0
                    .prefix_sums
                    .get(len)
                    .copied()
                    .unwrap_or_else(|| checksum::sum(summer, &room[..len]))
            };
        }
        crate::cpu::cold_path();
        self.read_long(offset, &mut room[..len], summer)
    }

    #[inline(never)]
    fn read_long(&self, offset: usize, out: &mut [u8], summer: Summer) -> u16 {
        if offset + out.len() <= self.0.bytes.len() {
            self.read_straight(offset, out, summer)
        } else {
            self.read_around(offset, out, summer)
        }
    }

    #[inline(always)]
    fn read_straight(&self, offset: usize, out: &mut [u8], summer: Summer) -> u16 {
        let end = offset + out.len();
        let bytes = &self.0.bytes[offset..end];
        out.copy_from_slice(bytes);
        let Some(sums) = self.0.prefix_sums.get(..=end) else {
            return checksum::sum(summer, bytes);
        };
        checksum::shifted(checksum::fold(u64::from(sums[end]) + u64::from(!sums[offset])), offset)
    }

    fn read_around(&self, offset: usize, out: &mut [u8], summer: Summer) -> u16 {
        let period = self.0.bytes.len();
        let (mut offset, mut done, mut sum) = (offset % period, 0, 0);
        while done < out.len() {
            let len = (out.len() - done).min(period - offset);
            let part = self.read_straight(offset, &mut out[done..done + len], summer);
            sum += u64::from(checksum::shifted(part, done));
            (offset, done) = (0, done + len);
        }
        checksum::fold(sum)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_has_the_bytes_and_sum_of_the_endless_repetition() {
        for period in [1, 7, 251, MAX_PRESUMMED + 1] {
            let payload = Payload::new((0..period).map(|i| (i * 31 + 5) as u8).collect::<Vec<_>>());
            for (offset, len) in [
                (0, 1),
                (0, 64),
                (0, 65),
                (0, 128),
                (0, 129),
                (1, 2),
                (3, 100),
                (250, 1447),
                (period - 1, 9),
                (5 * period + 2, 64),
            ] {
                let mut out = vec![0; len + SHORT];
                let sum = payload.read(offset, &mut out, len, Summer::best());
                let expected: Vec<u8> =
                    (offset..offset + len).map(|i| payload.bytes()[i % period]).collect();
                assert_eq!(out[..len], expected);
                assert_eq!(sum % 0xffff, checksum::sum(Summer::SCALAR, &expected) % 0xffff);
            }
        }
    }
}
