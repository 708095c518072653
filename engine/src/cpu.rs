//! The engine's only `unsafe` code, and its hints to the compiler: vector checksums, prefetch and branches.
#![allow(unsafe_code)]

use wide::{CmpEq, i8x16, i16x8, u32x8};

/// Asks for the cache line at `value` to be loaded.
#[inline(always)]
pub(crate) fn prefetch<T: ?Sized>(value: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch neither faults nor changes memory.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(value.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch neither faults nor changes memory.
    unsafe {
        let address = value.cast::<u8>();
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = value;
}

/// Marks a branch as seldom taken. The compiler takes each of a long row of checks for even odds, and
/// would then spend its registers on what they rule out.
#[cold]
#[inline(always)]
pub(crate) fn cold_path() {}

/// Does `work`, which is seldom needed, in a function of its own.
#[cfg(feature = "dpdk")]
#[cold]
#[inline(never)]
pub(crate) fn apart(work: impl FnOnce()) {
    work();
}

/// `condition`, which seldom holds.
#[inline(always)]
pub(crate) fn rarely(condition: bool) -> bool {
    if condition {
        cold_path();
    }
    condition
}

/// `condition`, which nearly always holds.
#[inline(always)]
pub(crate) fn usually(condition: bool) -> bool {
    !rarely(!condition)
}

/// Whether all the conditions hold, as they nearly always do. Each gets a branch of its own: the
/// compiler would otherwise work several out and join them, which takes more instructions.
macro_rules! all_usually {
    ($($condition:expr),+ $(,)?) => { $($crate::cpu::usually_by_itself($condition))&&+ };
}
pub(crate) use all_usually;

#[inline(always)]
pub(crate) fn usually_by_itself(condition: bool) -> bool {
    if !condition {
        cold_path();
        return false;
    }
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    // SAFETY: it is no instruction at all. The compiler only cannot join branches across it.
    unsafe {
        std::arch::asm!("", options(nomem, nostack, preserves_flags));
    }
    true
}

/// `word`, about which the compiler then knows nothing.
#[inline(always)]
pub(crate) fn opaque(word: u32) -> u32 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: it is no instruction at all.
    unsafe {
        let mut word = word;
        std::arch::asm!("/* {:e} */", inout(reg) word, options(pure, nomem, nostack, preserves_flags));
        word
    }
    #[cfg(not(target_arch = "x86_64"))]
    word
}

/// A set of the eight lanes of a vector, lowest first. Each has two bits, as SSE2 gives them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lanes(u32);

impl Lanes {
    /// The `words` that equal `wanted`.
    #[inline(always)]
    pub fn equal(words: &[u32; 8], wanted: u32) -> Self {
        let equal = u32x8::new(*words).simd_eq(u32x8::splat(wanted));
        let narrow = i16x8::from_i32x8_saturate(bytemuck::cast(equal));
        Self(bytemuck::cast::<_, i8x16>(narrow).to_bitmask())
    }

    #[inline(always)]
    pub fn first(self) -> Option<usize> {
        (self.0 != 0).then(|| self.0.trailing_zeros() as usize / 2 % 8)
    }

    #[inline(always)]
    pub fn first_or_any(self) -> usize {
        (self.0 | 1 << 14).trailing_zeros() as usize / 2 % 8
    }
}

impl Iterator for Lanes {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let lane = self.first()?;
        self.0 &= !(3 << (2 * lane));
        Some(lane)
    }
}

/// A way to add up bytes for the Internet checksum. Only ways that this CPU has can be obtained.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summer(Kind);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    None,
    Scalar,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "aarch64")]
    Neon,
}

impl Summer {
    /// For bytes that a device will sum.
    pub(crate) const NONE: Self = Self(Kind::None);
    /// Plain integer code.
    pub const SCALAR: Self = Self(Kind::Scalar);

    /// Every way that this CPU has, with its name, slowest first.
    pub fn available() -> impl Iterator<Item = (&'static str, Self)> {
        [
            Some(("scalar", Self::SCALAR)),
            #[cfg(target_arch = "x86_64")]
            is_x86_feature_detected!("avx2").then_some(("avx2", Self(Kind::Avx2))),
            #[cfg(target_arch = "x86_64")]
            (is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("bmi2"))
                .then_some(("avx512", Self(Kind::Avx512))),
            #[cfg(target_arch = "aarch64")]
            std::arch::is_aarch64_feature_detected!("neon").then_some(("neon", Self(Kind::Neon))),
        ]
        .into_iter()
        .flatten()
    }

    /// The fastest way that this CPU has.
    pub fn best() -> Self {
        Self::available().last().map_or(Self::SCALAR, |(_, summer)| summer)
    }

    /// The sum of `bytes` as little-endian 32-bit words, the last one padded with zeros.
    #[inline]
    pub fn sum(self, bytes: &[u8]) -> u64 {
        match self.0 {
            Kind::None => 0,
            Kind::Scalar => scalar(bytes),
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `available` makes this kind only after detecting the feature.
            Kind::Avx2 => unsafe { x86::avx2(bytes) },
            #[cfg(target_arch = "x86_64")]
            // SAFETY: `available` makes this kind only after detecting the features.
            Kind::Avx512 => unsafe { x86::avx512(bytes) },
            #[cfg(target_arch = "aarch64")]
            // SAFETY: `available` makes this kind only after detecting the feature.
            Kind::Neon => unsafe { neon(bytes) },
        }
    }
}

#[inline(always)]
pub(crate) fn scalar(bytes: &[u8]) -> u64 {
    let (words, tail) = bytes.as_chunks::<4>();
    let tail = match *tail {
        [a] => [a, 0, 0, 0],
        [a, b] => [a, b, 0, 0],
        [a, b, c] => [a, b, c, 0],
        _ => [0; 4],
    };
    let widen = |word: &[u8; 4]| u64::from(u32::from_le_bytes(*word));
    words.iter().map(widen).sum::<u64>() + widen(&tail)
}

/// Each instruction adds pairs of words to 64-bit lanes. Four sums keep the pipelines full.
#[cfg(target_arch = "aarch64")]
#[target_feature(enable = "neon")]
fn neon(bytes: &[u8]) -> u64 {
    use std::arch::aarch64::*;

    let (blocks, tail) = bytes.as_chunks::<64>();
    let mut sums = [vdupq_n_u64(0); 4];
    for block in blocks {
        for (sum, part) in sums.iter_mut().zip(block.as_chunks::<16>().0) {
            // SAFETY: the part is 16 readable bytes, and the load needs no alignment.
            *sum = vpadalq_u32(*sum, vreinterpretq_u32_u8(unsafe { vld1q_u8(part.as_ptr()) }));
        }
    }
    vaddvq_u64(vaddq_u64(vaddq_u64(sums[0], sums[1]), vaddq_u64(sums[2], sums[3]))) + scalar(tail)
}

/// Both routines add whole 64-bit lanes and, separately, the lanes' upper halves. The lower
/// halves' sum then follows by subtraction, which saves masking every vector.
#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    #[target_feature(enable = "avx2")]
    pub fn avx2(bytes: &[u8]) -> u64 {
        let (blocks, tail) = bytes.as_chunks::<32>();
        let (mut whole, mut upper) = (_mm256_setzero_si256(), _mm256_setzero_si256());
        for block in blocks {
            // SAFETY: the block is 32 readable bytes, and the load needs no alignment.
            let lanes = unsafe { _mm256_loadu_si256(block.as_ptr().cast()) };
            whole = _mm256_add_epi64(whole, lanes);
            upper = _mm256_add_epi64(upper, _mm256_srli_epi64::<32>(lanes));
        }
        let lower = _mm256_sub_epi64(whole, _mm256_slli_epi64::<32>(upper));
        let four = _mm256_add_epi64(lower, upper);
        let two = _mm_add_epi64(_mm256_castsi256_si128(four), _mm256_extracti128_si256::<1>(four));
        (_mm_cvtsi128_si64(two) + _mm_extract_epi64::<1>(two)) as u64 + super::scalar(tail)
    }

    #[target_feature(enable = "avx512bw,bmi2")]
    pub fn avx512(bytes: &[u8]) -> u64 {
        let (blocks, tail) = bytes.as_chunks::<64>();
        let mask = _bzhi_u64(u64::MAX, tail.len() as u32);
        // SAFETY: the mask selects the tail's bytes, and masked-out bytes are not accessed.
        let mut whole = unsafe { _mm512_maskz_loadu_epi8(mask, tail.as_ptr().cast()) };
        let mut upper = _mm512_srli_epi64::<32>(whole);
        for block in blocks {
            // SAFETY: the block is 64 readable bytes, and the load needs no alignment.
            let lanes = unsafe { _mm512_loadu_si512(block.as_ptr().cast()) };
            whole = _mm512_add_epi64(whole, lanes);
            upper = _mm512_add_epi64(upper, _mm512_srli_epi64::<32>(lanes));
        }
        let lower = _mm512_sub_epi64(whole, _mm512_slli_epi64::<32>(upper));
        _mm512_reduce_add_epi64(_mm512_add_epi64(lower, upper)) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vector_sums_equal_the_scalar_one_at_every_length_and_alignment() {
        let noise: Vec<u8> =
            (0..2100u32).map(|i| (i.wrapping_mul(2_654_435_761) >> 13) as u8).collect();
        assert!(cfg!(not(target_arch = "aarch64")) || Summer::best() != Summer::SCALAR);
        for bytes in [noise, vec![0xff; 2100]] {
            for (name, summer) in Summer::available() {
                for (start, len) in (0..5).flat_map(|start| (0..2048).map(move |len| (start, len)))
                {
                    let part = &bytes[start..start + len];
                    assert_eq!(summer.sum(part), scalar(part), "{name}, {len} bytes at {start}");
                }
            }
        }
    }
}
