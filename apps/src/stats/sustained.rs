//! What became of the visits and requests that began in a chosen part of a run.

use std::collections::BTreeMap;

use super::Cause;

/// Some times, in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Extent {
    pub count: u64,
    pub least: u64,
    pub most: u64,
    pub sum: f64,
}

impl Extent {
    pub fn record(&mut self, nanos: u64) {
        self.add(Self { count: 1, least: nanos, most: nanos, sum: nanos as f64 });
    }

    pub fn add(&mut self, other: Self) {
        if self.count == 0 {
            *self = other;
        } else if other.count > 0 {
            (self.least, self.most) = (self.least.min(other.least), self.most.max(other.most));
            (self.count, self.sum) = (self.count + other.count, self.sum + other.sum);
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Sustained {
    /// From a connection's SYN to its first and its last byte of an answer, by the second of that SYN.
    pub first_byte: Vec<Extent>,
    pub last_byte: Vec<Extent>,
    /// From when a request was due to the end of an answer with status 200, for each request of the mix.
    pub kinds: Vec<Extent>,
    /// The requests that had another fate.
    pub other_status: BTreeMap<u16, u64>,
    pub errors: [u64; Cause::NAMES.len()],
    pub unfinished: u64,
}

impl Sustained {
    pub fn absorb(&mut self, other: Self) {
        for (sums, parts) in [
            (&mut self.first_byte, other.first_byte),
            (&mut self.last_byte, other.last_byte),
            (&mut self.kinds, other.kinds),
        ] {
            sums.resize(sums.len().max(parts.len()), Extent::default());
            sums.iter_mut().zip(parts).for_each(|(sum, part)| sum.add(part));
        }
        for (status, count) in other.other_status {
            *self.other_status.entry(status).or_default() += count;
        }
        self.errors.iter_mut().zip(other.errors).for_each(|(sum, part)| *sum += part);
        self.unfinished += other.unfinished;
    }
}
