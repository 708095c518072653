//! The Internet checksum (RFC 1071).

use crate::cpu::Summer;

/// Folds a wide sum into 16 bits with end-around carry.
#[inline(always)]
pub(crate) fn fold(sum: u64) -> u16 {
    // Adding a value to its own rotation leaves the carried sum of its halves in the upper half.
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}

/// The ones' complement sum of `bytes` as big-endian words.
#[inline]
pub(crate) fn sum(summer: Summer, bytes: &[u8]) -> u16 {
    fold(summer.sum(bytes)).swap_bytes()
}

/// [`fold`] for a sum below 2⁴⁷, with one multiplication. If `sum` is 65,535 q + r, the product is
/// r in each of four 16-bit places, less q. So the top place is r, or all ones if r is zero.
#[inline(always)]
pub(crate) fn fold_short(sum: u64) -> u16 {
    (sum.wrapping_mul(0x0001_0001_0001_0001) >> 48) as u16
}

/// The ones' complement sum of two words.
#[cfg(feature = "dpdk")]
#[inline(always)]
pub(crate) fn add(a: u16, b: u16) -> u16 {
    fold_short(u64::from(a) + u64::from(b))
}

/// What a part's sum adds to the whole when the part starts `offset` bytes in.
#[inline]
pub(crate) fn shifted(sum: u16, offset: usize) -> u16 {
    if offset.is_multiple_of(2) { sum } else { sum.swap_bytes() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_example_in_rfc_1071() {
        let bytes = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
        assert_eq!(sum(Summer::best(), &bytes), 0xddf2);
        let parts = u64::from(super::sum(Summer::SCALAR, &bytes[..3]))
            + u64::from(shifted(super::sum(Summer::SCALAR, &bytes[3..]), 3));
        assert_eq!(fold(parts), 0xddf2);
    }

    #[test]
    fn a_short_sum_folds_as_any_other() {
        let quotients = [0, 1, 2, 0xffff, 0x1_0001, 0x3_0002, (1 << 31) - 1];
        for sum in quotients.into_iter().flat_map(|q| (0..=0xffff).map(move |r| 0xffff * q + r)) {
            assert_eq!(fold_short(sum), fold(sum), "{sum:#x}");
        }
    }
}
