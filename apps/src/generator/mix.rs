//! Choosing by weight: a request of a mix, or a journey.

#[derive(Debug)]
pub struct Mix {
    /// The running totals of the weights.
    bounds: Vec<u64>,
    position: u64,
    stride: u64,
}

fn are_coprime(a: u64, b: u64) -> bool {
    if b == 0 { a == 1 } else { are_coprime(b, a % b) }
}

impl Mix {
    /// Each `core` begins at another point of the round.
    pub fn new(weights: impl Iterator<Item = u32>, core: u64) -> Self {
        let add = |total: &mut u64, weight: u32| {
            *total += u64::from(weight);
            Some(*total)
        };
        let bounds: Vec<u64> = weights.scan(0, add).collect();
        let total = bounds[bounds.len() - 1];
        // Such a stride visits every position once in a round, so the shares are exact; and one near
        // the golden section spreads each choice evenly over the round.
        let stride = ((total as f64 * 0.618) as u64..).find(|&stride| are_coprime(stride, total));
        let stride = stride.expect("total + 1 would do");
        Self { bounds, position: core * stride % total, stride }
    }

    /// The index of the next choice.
    #[inline(always)]
    pub fn pick(&mut self) -> u16 {
        if self.bounds.len() == 1 { 0 } else { self.pick_by_weight() }
    }

    fn pick_by_weight(&mut self) -> u16 {
        self.position = (self.position + self.stride) % self.bounds[self.bounds.len() - 1];
        self.bounds.partition_point(|&bound| bound <= self.position) as u16
    }
}
