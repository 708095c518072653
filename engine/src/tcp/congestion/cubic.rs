//! CUBIC (RFC 8312).
//!
//! Equations 2 and 4 take the window at the start of congestion avoidance to be `W_max × β`, which
//! it is not after fast convergence or a timeout. Here they use that window itself, so the curve
//! always starts where the window is.

use crate::time::{Micros, Stamp};

/// RFC 8312 §5.1.
const C: f64 = 0.4;
/// RFC 8312 §4.5, in tenths.
const BETA_TENTHS: u64 = 7;
const BETA: f64 = BETA_TENTHS as f64 / 10.0;
/// RFC 8312 §4.2.
const FRIENDLY_GAIN: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

/// In bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Window {
    pub cwnd: u32,
    /// Where congestion avoidance began.
    pub ssthresh: u32,
    pub mss: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub(in crate::tcp) struct Cubic {
    w_max: u32,
    w_last_max: u32,
    /// When congestion avoidance began, if it `has_begun`.
    epoch: Stamp,
    k_millis: u16,
    has_begun: bool,
}

impl Cubic {
    /// A congestion event: returns the reduced window.
    pub(super) fn decrease(&mut self, cwnd: u32) -> u32 {
        let scaled = |twentieths: u64| (u64::from(cwnd) * twentieths / 20) as u32;
        // RFC 8312 §4.6: a flow whose ceiling is sinking makes room for others.
        self.w_max = if cwnd < self.w_last_max { scaled(10 + BETA_TENTHS) } else { cwnd };
        (self.w_last_max, self.has_begun) = (cwnd, false);
        // RFC 8312 §4.5.
        scaled(2 * BETA_TENTHS)
    }

    /// RFC 8312 §4.7: after a timeout, the curve starts at its plateau.
    pub fn forget_ceiling(&mut self) {
        (self.w_max, self.has_begun) = (0, false);
    }

    /// RFC 8312 §5.8: time in which the window was not used does not count.
    pub(super) fn skip(&mut self, unused: Micros, now: Stamp) {
        self.epoch.0 = self.epoch.0.wrapping_add(unused.min(now.since(self.epoch)));
    }

    /// Congestion avoidance begins, unless it has.
    pub(super) fn begin(&mut self, window: Window, now: Stamp) {
        if !self.has_begun {
            self.w_max = self.w_max.max(window.cwnd);
            // RFC 8312 (Eq. 2).
            let k = (f64::from(self.w_max - window.cwnd) / f64::from(window.mss) / C).cbrt();
            (self.epoch, self.k_millis, self.has_begun) = (now, (k * 1e3).round() as u16, true);
        }
    }

    /// The bytes that an ACK for `acked` adds to the window in congestion avoidance.
    pub(super) fn increase(&mut self, window: Window, acked: u32, rtt: Micros, now: Stamp) -> u32 {
        let (cwnd, mss) = (f64::from(window.cwnd), f64::from(window.mss));
        self.begin(window, now);
        let (t, rtt) = (f64::from(now.since(self.epoch)) / 1e6, f64::from(rtt) / 1e6);
        // RFC 8312 (Eq. 1) and (Eq. 4).
        let w_cubic =
            |t: f64| C * (t - f64::from(self.k_millis) / 1e3).powi(3) * mss + f64::from(self.w_max);
        let w_est = f64::from(window.ssthresh) + FRIENDLY_GAIN * t / rtt * mss;
        let increase = if w_cubic(t) < w_est {
            // RFC 8312 §4.2.
            w_est - cwnd
        } else {
            // RFC 8312 §4.3 and §4.4.
            (w_cubic(t + rtt) - cwnd) / cwnd * f64::from(acked)
        };
        // Never faster than slow start, and never back.
        (increase as u32).min(acked)
    }
}
