//! The points that are kept for a flow's plot.

/// More would not show.
pub const MAX_POINTS: usize = 3000;

/// An even selection from any number of points.
#[derive(Debug, Default)]
pub struct Thinned {
    pub points: Vec<(f64, i64)>,
    seen: u64,
    halvings: u32,
}

impl Thinned {
    pub fn add(&mut self, seconds: f64, offset: i64) {
        if self.points.len() == MAX_POINTS {
            self.points = self.points.iter().copied().step_by(2).collect();
            self.halvings += 1;
        }
        if self.seen.trailing_zeros() >= self.halvings {
            self.points.push((seconds, offset));
        }
        self.seen += 1;
    }
}

#[derive(Debug, Default)]
pub struct Trace {
    pub sent: Thinned,
    pub resent: Thinned,
    pub acked: Thinned,
}
