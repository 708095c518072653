//! The time–sequence plot of one flow.

use super::findings::Flow;
use super::trace::{MAX_POINTS, Trace};
use crate::support::plot::{Chart, Mark, Series};

impl Trace {
    pub fn chart(&self, flow: &Flow) -> Chart {
        let (unit, bytes) =
            if flow.bytes < 10_000_000 { ("kB sent", 1e3) } else { ("MB sent", 1e6) };
        let point = |&(seconds, offset): &(f64, i64)| (seconds, offset as f64 / bytes);
        let steps = self.acked.points.windows(2).flat_map(|pair| [(pair[1].0, pair[0].1), pair[1]]);
        let events = flow.events.iter().step_by(flow.events.len() / MAX_POINTS + 1);
        let series = vec![
            Series::new("sent", Mark::Dots, self.sent.points.iter().map(point)),
            Series::new("sent again", Mark::Dots, self.resent.points.iter().map(point)),
            Series::new(
                "acknowledged",
                Mark::Line,
                self.acked
                    .points
                    .first()
                    .copied()
                    .into_iter()
                    .chain(steps)
                    .map(|step| point(&step)),
            ),
            Series::new(
                "congestion event",
                Mark::Crosses,
                events.map(|event| point(&(event.time_s, event.offset))),
            ),
        ];
        Chart::new(
            format!("{} to {}", flow.src, flow.dst),
            ("seconds from the capture's start", unit),
            series,
        )
    }
}
