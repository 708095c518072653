//! Bytes that many connections send, stored and summed once.

use std::rc::Rc;

use crate::cpu::Summer;
use crate::wire::checksum;

/// Larger payloads are summed as they are sent: a table of sums would no longer be in cache.
const MAX_PRESUMMED: usize = 256 * 1024;

/// Immutable bytes that any number of a shard's connections can send without copying them into a
/// buffer of their own. Cloning is cheap. See [`Conn::send_shared`](crate::Conn::send_shared).
#[derive(Clone, Debug)]
pub struct Payload(Rc<Shared>);

#[derive(Debug)]
struct Shared {
    bytes: Box<[u8]>,
    /// The ones' complement sum of each prefix of `bytes`; empty above [`MAX_PRESUMMED`].
    prefix_sums: Box<[u16]>,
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
        Self(Rc::new(Shared { bytes, prefix_sums: prefix_sums.into() }))
    }

    /// The bytes.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    /// Fills `out` from `offset` on, starting over at the payload's end, and returns the sum.
    #[inline(always)]
    pub(super) fn read(&self, offset: usize, out: &mut [u8], summer: Summer) -> u16 {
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
            for (offset, len) in
                [(0, 1), (1, 2), (3, 100), (250, 1447), (period - 1, 9), (5 * period + 2, 64)]
            {
                let mut out = vec![0; len];
                let sum = payload.read(offset, &mut out, Summer::best());
                let expected: Vec<u8> =
                    (offset..offset + len).map(|i| payload.bytes()[i % period]).collect();
                assert_eq!(out, expected);
                assert_eq!(sum % 0xffff, checksum::sum_short(&expected) % 0xffff);
            }
        }
    }
}
