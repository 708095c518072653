//! The points of the experiment, and what one run at a point gives.

use super::network::{Setup, Traffic};
use super::truth::Score;

pub const LOADS: [f64; 10] = [0.05, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95];
pub const BASES: [&str; 3] = ["min", "srtt", "last"];
pub const ALPHAS: [f64; 4] = [0.25, 0.5, 0.75, 1.0];
/// In the order of [`Trial::scores`].
pub const DETECTORS: [&str; 4] = ["TCP NewReno", "ICN", "ICN with timestamps", "TCP with Eifel"];

/// One seed at one point.
pub struct Trial {
    pub setup: Setup,
    pub traffic: Traffic,
    pub packets: u64,
    pub scores: [Score; 4],
    /// By base, then by α.
    pub sweep: [[Score; 4]; 3],
}
