//! CUBIC (RFC 9438). Windows are in bytes.

use std::time::Duration;

use crate::Instant;
use crate::time::Micros;

/// RFC 9438 §5.1.
const C: f64 = 0.4;
/// RFC 9438 §4.6, in tenths.
const BETA_TENTHS: u64 = 7;
const BETA: f64 = BETA_TENTHS as f64 / 10.0;
/// RFC 9438 §4.3.
const ALPHA: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

#[derive(Clone, Copy, Debug)]
pub(super) struct Window {
    pub cwnd: u32,
    pub mss: u32,
}

/// A stage of congestion avoidance.
#[derive(Clone, Copy, Debug)]
struct Epoch {
    start: Instant,
    k: f64,
    w_est: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(in crate::tcp) struct Cubic {
    w_max: u32,
    /// Zero until the first congestion event, which has the effect that §4.10 asks for.
    cwnd_prior: u32,
    epoch: Option<Epoch>,
}

impl Cubic {
    /// A congestion event: returns the reduced window.
    pub(super) fn decrease(&mut self, cwnd: u32) -> u32 {
        let scaled = |twentieths: u64| (u64::from(cwnd) * twentieths / 20) as u32;
        // RFC 9438 §4.7: a flow whose ceiling is sinking makes room for others.
        self.w_max = if cwnd < self.w_max { scaled(10 + BETA_TENTHS) } else { cwnd };
        (self.cwnd_prior, self.epoch) = (cwnd, None);
        // RFC 9438 §4.6 allows cwnd in place of the flight, since a window grows only while it is full.
        scaled(2 * BETA_TENTHS)
    }

    /// RFC 9438 §4.8: after a timeout, the curve starts at its plateau.
    pub fn forget_ceiling(&mut self) {
        (self.w_max, self.epoch) = (0, None);
    }

    /// RFC 9438 §4.2: time in which the window was not used does not count. It is now `cwnd`.
    pub(super) fn skip(&mut self, unused: Duration, cwnd: u32, now: Instant) {
        if let Some(epoch) = &mut self.epoch {
            epoch.start = now.min(epoch.start + unused);
            epoch.w_est = epoch.w_est.min(cwnd.into());
        }
    }

    /// Congestion avoidance begins, unless it has.
    pub(super) fn begin(&mut self, Window { cwnd, mss }: Window, now: Instant) {
        if self.epoch.is_none() {
            self.w_max = self.w_max.max(cwnd);
            // RFC 9438 figure 2.
            let k = (f64::from(self.w_max - cwnd) / f64::from(mss) / C).cbrt();
            self.epoch = Some(Epoch { start: now, k, w_est: cwnd.into() });
        }
    }

    /// The bytes that an ACK for `acked` adds to the window in congestion avoidance.
    pub(super) fn increase(
        &mut self,
        window: Window,
        acked: u32,
        rtt: Micros,
        now: Instant,
    ) -> u32 {
        self.begin(window, now);
        let Some(Epoch { start, k, w_est }) = &mut self.epoch else { return 0 };
        let (cwnd, mss) = (f64::from(window.cwnd), f64::from(window.mss));
        let (t, share) = ((now - *start).as_secs_f64(), f64::from(acked) / cwnd);
        // RFC 9438 figures 1 and 4.
        let w_cubic = |t: f64| C * (t - *k).powi(3) * mss + f64::from(self.w_max);
        *w_est += if *w_est >= self.cwnd_prior.into() { 1.0 } else { ALPHA } * share * mss;
        let increase = if w_cubic(t) < *w_est {
            // RFC 9438 §4.3.
            *w_est - cwnd
        } else {
            // RFC 9438 §4.2, §4.4 and §4.5.
            (w_cubic(t + f64::from(rtt) / 1e6).clamp(cwnd, 1.5 * cwnd) - cwnd) * share
        };
        // Never faster than slow start, and never back.
        (increase as u32).min(acked)
    }
}
