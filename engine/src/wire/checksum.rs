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

/// The ones' complement sum of two words.
#[inline(always)]
pub(crate) fn add(a: u16, b: u16) -> u16 {
    let (sum, carry) = a.overflowing_add(b);
    sum + u16::from(carry)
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
}
