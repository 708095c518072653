//! The round-trip estimator and the retransmission timeout (RFC 6298).

use super::TcpConfig;
use crate::time::Micros;

/// RFC 6298's G. The wheel is finer, but a shard sees the time only once a poll step, and may share
/// its core for a moment.
pub(super) const GRANULARITY: Micros = 1000;
/// RFC 6298 (2.5).
pub(super) const MAX_RTO: Micros = 60_000_000;
/// The estimates are kept in 64ths of a microsecond, so that small gains still move them.
const SCALE: u32 = 6;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Rtt {
    /// Zero until the first sample.
    srtt: u32,
    rttvar: u32,
    min: Micros,
}

impl Rtt {
    /// Takes a sample from a connection that has `segments` outstanding.
    #[inline]
    pub fn sample(&mut self, sample: Micros, segments: u32) {
        let sample = sample.clamp(1, MAX_RTO);
        let scaled = sample << SCALE;
        if self.srtt == 0 {
            // RFC 6298 (2.2).
            *self = Self { srtt: scaled, rttvar: scaled / 2, min: sample };
            return;
        }
        self.min = self.min.min(sample);
        // RFC 7323 appendix G: with many samples a round trip, each counts for less, so that the
        // estimator's memory stays as long as RFC 6298 meant it to be.
        let damping = ((segments / 2) | 1).ilog2();
        // RFC 6298 (2.3).
        let error = i64::from(scaled) - i64::from(self.srtt);
        let rttvar = i64::from(self.rttvar);
        self.rttvar = (rttvar + ((error.abs() - rttvar) >> (2 + damping))) as u32;
        self.srtt = (i64::from(self.srtt) + (error >> (3 + damping))) as u32;
    }

    pub fn smoothed(&self) -> Option<Micros> {
        (self.srtt != 0).then_some(self.srtt >> SCALE)
    }

    /// The least sample so far, or zero.
    pub fn min(&self) -> Micros {
        self.min
    }

    pub fn set(&mut self, srtt: Micros, rttvar: Micros) {
        (self.srtt, self.rttvar) = (srtt.clamp(1, MAX_RTO) << SCALE, rttvar.min(MAX_RTO) << SCALE);
    }

    pub fn variation(&self) -> Micros {
        self.rttvar >> SCALE
    }

    /// The timeout before any backoff.
    #[inline]
    pub fn rto(&self, config: &TcpConfig) -> Micros {
        if self.srtt == 0 {
            // RFC 6298 (2.1).
            return config.initial_rto;
        }
        // RFC 6298 (2.3) to (2.5).
        let rto = (self.srtt >> SCALE) + (self.rttvar >> (SCALE - 2)).max(GRANULARITY);
        rto.max(config.min_rto).min(MAX_RTO)
    }
}
