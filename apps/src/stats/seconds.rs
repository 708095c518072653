//! The requests of each second, as a core hands them to the control thread.

use std::collections::BTreeMap;

use super::{Cause, Latency};

/// The requests and bytes that count for one second of the measured time.
#[derive(Clone, Debug, Default)]
pub struct Second {
    /// Without one, it is blank.
    pub second: Option<u64>,
    /// One sample for each request that completed.
    pub latency: Latency,
    /// How many of those had which status, other than the run's usual one.
    pub other_status: Vec<(u16, u64)>,
    /// The statuses of the requests that did not complete.
    pub failed_status: BTreeMap<u16, u64>,
    pub errors: [u64; Cause::NAMES.len()],
    pub body_rx: u64,
    pub body_tx: u64,
}

impl Second {
    pub fn count_status(&mut self, status: u16, count: u64) {
        match self.other_status.iter_mut().find(|entry| entry.0 == status) {
            Some(entry) => entry.1 += count,
            None => self.other_status.push((status, count)),
        }
    }

    /// Moves all of `other` here, and leaves it blank.
    pub fn absorb(&mut self, other: &mut Self) {
        self.latency.absorb(&mut other.latency);
        other.other_status.drain(..).for_each(|(status, count)| self.count_status(status, count));
        for (status, count) in std::mem::take(&mut other.failed_status) {
            *self.failed_status.entry(status).or_default() += count;
        }
        self.errors
            .iter_mut()
            .zip(std::mem::take(&mut other.errors))
            .for_each(|(sum, part)| *sum += part);
        self.body_rx += std::mem::take(&mut other.body_rx);
        self.body_tx += std::mem::take(&mut other.body_tx);
        other.second = None;
    }
}

/// What a core has gathered since it last handed over. Blank seconds go back to it, so that it need
/// not allocate.
#[derive(Clone, Debug, Default)]
pub struct RecentStats {
    pub seconds: Vec<Second>,
    pub connect: Latency,
    pub first_byte: Latency,
    pub handshake: Latency,
    pub resumed_handshake: Latency,
}

impl RecentStats {
    /// Puts `current` among the others, and in its place the one for `second`, or else a blank one.
    pub fn exchange(&mut self, current: &mut Second, second: Option<u64>) {
        if current.second == second {
            return;
        }
        let find = |second| self.seconds.iter().position(|other| other.second == second);
        let at = find(second).or_else(|| find(None)).unwrap_or(self.seconds.len());
        if at == self.seconds.len() {
            self.seconds.push(Second::default());
        }
        std::mem::swap(current, &mut self.seconds[at]);
        current.second = second;
    }
}

#[derive(Clone, Debug, Default)]
pub struct Latencies {
    pub request: Latency,
    pub connect: Latency,
    pub first_byte: Latency,
    pub handshake: Latency,
    pub resumed_handshake: Latency,
}

impl Latencies {
    /// Moves the samples of `other` here.
    pub fn absorb(&mut self, other: &mut Self) {
        self.request.absorb(&mut other.request);
        self.connect.absorb(&mut other.connect);
        self.first_byte.absorb(&mut other.first_byte);
        self.handshake.absorb(&mut other.handshake);
        self.resumed_handshake.absorb(&mut other.resumed_handshake);
    }

    /// Takes the samples of `recent`, and moves its seconds to `seconds`.
    pub fn gather(&mut self, recent: &mut RecentStats, seconds: &mut BTreeMap<u64, Second>) {
        self.connect.absorb(&mut recent.connect);
        self.first_byte.absorb(&mut recent.first_byte);
        self.handshake.absorb(&mut recent.handshake);
        self.resumed_handshake.absorb(&mut recent.resumed_handshake);
        for part in &mut recent.seconds {
            if let Some(second) = part.second {
                self.request.add(&mut part.latency);
                seconds.entry(second).or_default().absorb(part);
            }
        }
    }
}
