//! Which request of the mix is next.

use maar_engine::Instant;

use crate::protocol::{Kind, Pick};

/// A request that has been started.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    /// Its latency counts from here.
    pub due: Instant,
    pub kind: Kind,
    pub serial: u64,
}

impl Ticket {
    #[inline(always)]
    pub fn pick(self) -> Pick {
        Pick { kind: self.kind, serial: self.serial }
    }
}

#[derive(Debug)]
pub struct Requests {
    /// The running totals of the weights.
    bounds: Vec<u64>,
    /// How many of each kind have been numbered.
    serials: Vec<u64>,
    place: u64,
    stride: u64,
}

fn are_coprime(a: u64, b: u64) -> bool {
    if b == 0 { a == 1 } else { are_coprime(b, a % b) }
}

impl Requests {
    pub fn new(weights: impl Iterator<Item = u32>, shard: u64) -> Self {
        let add = |total: &mut u64, weight: u32| {
            *total += u64::from(weight);
            Some(*total)
        };
        let bounds: Vec<u64> = weights.scan(0, add).collect();
        let total = bounds[bounds.len() - 1];
        // Such a stride visits every place once in a round, so the shares are exact; and one near
        // the golden section spreads each kind evenly over the round.
        let stride = ((total as f64 * 0.618) as u64..).find(|&stride| are_coprime(stride, total));
        let stride = stride.expect("total + 1 would do");
        Self { serials: vec![0; bounds.len()], bounds, place: shard * stride % total, stride }
    }

    #[inline(always)]
    pub fn pick(&mut self) -> Kind {
        if self.bounds.len() == 1 { 0 } else { self.pick_by_weight() }
    }

    #[inline(always)]
    pub fn number(&mut self, kind: Kind) -> u64 {
        let next = &mut self.serials[usize::from(kind)];
        std::mem::replace(next, *next + 1)
    }

    fn pick_by_weight(&mut self) -> Kind {
        self.place = (self.place + self.stride) % self.bounds[self.bounds.len() - 1];
        self.bounds.partition_point(|&bound| bound <= self.place) as Kind
    }
}
