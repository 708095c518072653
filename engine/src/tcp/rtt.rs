//! The round-trip estimator and the retransmission timeout (RFC 6298).

use super::TcpConfig;
use crate::cpu::{rarely, usually};
use crate::time::Micros;

/// RFC 6298's G. The wheel is finer, but a shard sees the time only once a poll step, and may share
/// its core for a moment.
pub(super) const GRANULARITY: Micros = 1000;
/// RFC 6298 (2.5).
pub(super) const MAX_RTO: Micros = 60_000_000;
/// The estimates are kept in 32nds of a microsecond, so that small gains still move them. The
/// longest fits 31 bits.
const SCALE: u32 = 5;

/// A sample up to this far above the least needs no check: it still fits once scaled.
const USUAL_SPREAD: Micros = 4_000_000;

/// With fewer segments outstanding than this, a sample has its full gain.
pub(super) const FEW_SEGMENTS: u32 = 4;

/// The least until data has been timed. It makes that first sample an extreme one.
const NO_LEAST: Micros = 1 << 31;

#[derive(Clone, Copy, Debug)]
pub(super) struct Rtt {
    /// Zero until the first sample.
    srtt: u32,
    rttvar: u32,
    min: Micros,
}

/// While both estimates are under this, the margin exceeds 4 × RTTVAR and neither bound of the timeout applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ShortPath(u32);

impl ShortPath {
    pub const fn new(min_rto: Micros, margin: Micros) -> Self {
        Self(if min_rto <= margin && margin <= MAX_RTO / 2 { margin << (SCALE - 2) } else { 0 })
    }
}

impl Default for Rtt {
    fn default() -> Self {
        Self { srtt: 0, rttvar: 0, min: NO_LEAST }
    }
}

impl Rtt {
    /// A SYN proxy answers from part of the way, so this sample stays the least only if the first
    /// from data is at most twice as long.
    pub fn of_handshake(sample: Micros) -> Self {
        Self { min: NO_LEAST, ..Self::of_first(sample.clamp(1, MAX_RTO)) }
    }

    /// RFC 6298 (2.2).
    #[inline(always)]
    fn of_first(sample: Micros) -> Self {
        Self { srtt: sample << SCALE, rttvar: sample << (SCALE - 1), min: sample }
    }

    /// Takes a sample from a connection that has `segments` outstanding.
    #[inline(always)]
    pub fn sample(&mut self, mut sample: Micros, segments: u32) {
        if rarely(sample.wrapping_sub(self.min) > USUAL_SPREAD) {
            let is_first = self.srtt == 0;
            sample = self.note_extreme(sample);
            if is_first {
                return;
            }
        }
        // RFC 7323 appendix G: with many samples a round trip, each counts for less, so that the
        // estimator's memory stays as long as RFC 6298 meant it to be.
        if segments < FEW_SEGMENTS {
            self.smooth(sample, 2);
        } else {
            self.smooth(sample, segments.ilog2() + 1);
        }
    }

    /// RFC 6298 (2.3), with a gain of 2^-`shift` for RTTVAR and half of that for SRTT.
    #[inline(always)]
    fn smooth(&mut self, sample: Micros, shift: u32) {
        let error = (sample << SCALE) as i32 - self.srtt as i32;
        self.rttvar = self.rttvar.wrapping_add_signed((error.abs() - self.rttvar as i32) >> shift);
        self.srtt = self.srtt.wrapping_add_signed(error >> shift >> 1);
    }

    /// The first sample, the least, or a very long one.
    #[inline(always)]
    fn note_extreme(&mut self, sample: Micros) -> Micros {
        let sample = sample.clamp(1, MAX_RTO);
        if self.srtt == 0 {
            *self = Self::of_first(sample);
        } else if self.min == NO_LEAST && sample <= 2 * self.min() {
            self.min = self.min();
        }
        self.min = self.min.min(sample);
        sample
    }

    pub fn smoothed(&self) -> Option<Micros> {
        (self.srtt != 0).then_some(self.srtt >> SCALE)
    }

    /// The least sample so far, or zero.
    pub fn min(&self) -> Micros {
        if self.min == NO_LEAST { self.srtt >> SCALE } else { self.min }
    }

    pub fn set(&mut self, srtt: Micros, rttvar: Micros) {
        (self.srtt, self.rttvar) = (srtt.clamp(1, MAX_RTO) << SCALE, rttvar.min(MAX_RTO) << SCALE);
    }

    pub fn variation(&self) -> Micros {
        self.rttvar >> SCALE
    }

    /// The timeout before any backoff, and before its ceiling. It is at least `margin` above SRTT.
    #[inline]
    pub fn rto(&self, config: &TcpConfig, margin: Micros) -> Micros {
        if self.srtt == 0 {
            // RFC 6298 (2.1).
            return config.initial_rto;
        }
        self.sampled_rto(config, margin)
    }

    /// The timeout on a path that is `short`, which is SRTT and the margin.
    #[inline(always)]
    pub fn short_rto(&self, short: ShortPath, margin: Micros) -> Option<Micros> {
        usually(self.srtt | self.rttvar < short.0).then_some((self.srtt >> SCALE) + margin)
    }

    /// [`rto`](Self::rto) once there has been a sample.
    #[inline(always)]
    pub fn sampled_rto(&self, config: &TcpConfig, margin: Micros) -> Micros {
        // RFC 6298 (2.3) and (2.4), with the margin for G. On a steady path RTTVAR falls to nothing.
        let rto = (self.srtt >> SCALE) + (self.rttvar >> (SCALE - 2)).max(margin);
        rto.max(config.min_rto)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_path_has_the_timeout_of_the_whole_formula() {
        let spans = [1, 999, 1000, 12_499, 12_500, 49_999, 50_000, 200_000, 7_500_000, MAX_RTO];
        let mut short_ones = 0;
        for settings in ["", "min-rto=1ms", "min-rto=1s", "rto-margin=30s", "rto-margin=60s"] {
            let config: TcpConfig = settings.parse().unwrap();
            for (srtt, rttvar) in spans.into_iter().flat_map(|a| spans.map(|b| (a, b))) {
                let mut rtt = Rtt::default();
                rtt.set(srtt, rttvar);
                if let Some(rto) = rtt.short_rto(config.short_path, config.rto_margin) {
                    assert_eq!(rto, rtt.rto(&config, config.rto_margin).min(MAX_RTO));
                    short_ones += 1;
                }
            }
        }
        assert!(short_ones > 50, "{short_ones}");
    }
}
