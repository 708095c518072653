//! The watcher of a run that has a report: it keeps the records, the live view and the metrics.

use std::time::Duration;

use super::live::Live;
use super::metrics::Metrics;
use super::watcher::{Samples, Watcher};
use super::{Record, RunInfo, Sample};
use crate::report::Role;
use crate::stats::RecentStats;
use crate::support::console::warn;

pub struct Reporter<'a> {
    role: Role,
    info: &'a RunInfo,
    pub record: Record,
    /// That of the server at the far end, if it is in the report.
    pub far: Option<(Record, &'a RunInfo)>,
    is_quiet: bool,
    /// From the start on.
    live: Option<Live>,
    metrics: Option<&'a Metrics>,
    elapsed: Duration,
}

impl<'a> Reporter<'a> {
    pub fn new(
        role: Role,
        info: &'a RunInfo,
        far: Option<&'a RunInfo>,
        is_quiet: bool,
        metrics: Option<&'a Metrics>,
    ) -> Self {
        Self {
            role,
            info,
            record: Record::new(role, Sample::default()),
            far: far.map(|info| (Record::new(Role::Serve, Sample::default()), info)),
            is_quiet,
            live: None,
            metrics,
            elapsed: Duration::ZERO,
        }
    }
}

impl Watcher for Reporter<'_> {
    fn begin(&mut self, [near, far]: &Samples) {
        self.record = Record::new(self.role, near.clone());
        if let Some((record, _)) = &mut self.far {
            *record = Record::new(Role::Serve, far.clone());
        }
        self.live = Some(Live::new(self.is_quiet, self.info));
    }

    /// The next whole second: of the warm-up, or of the measured time.
    fn next_mark(&mut self, elapsed: Duration) -> Duration {
        let after =
            |origin: Duration| origin + Duration::from_secs((elapsed - origin).as_secs() + 1);
        let warmup = self.info.warmup;
        if elapsed < warmup { after(Duration::ZERO).min(warmup) } else { after(warmup) }
    }

    fn gather(&mut self, role: Role, recent: &mut RecentStats) {
        match &mut self.far {
            Some((record, _)) if role != self.role => record.gather(recent),
            _ => self.record.gather(recent),
        }
    }

    fn sample(&mut self, mark: Duration, [near, far]: &Samples, is_done: bool) {
        let Self { record, info, live: Some(live), .. } = self else { return };
        let served = self.far.as_mut().map(|(record, info)| record.add(far.clone(), info));
        if mark <= info.warmup && !is_done {
            live.warming(self.elapsed, &record.last, near);
            record.warm(near.clone());
        } else {
            let early = near.total.warmup_answered - record.last.total.warmup_answered;
            let mut point = record.add(near.clone(), info);
            // Without them, a slow target would seem to dip as the warm-up ends.
            point.completed += early;
            if !is_done {
                live.second(self.elapsed, &point, near, served.as_ref());
            }
        }
        if let Some(metrics) = self.metrics {
            metrics.update(&record.interim(info));
        }
    }

    fn tick(&mut self, elapsed: Duration) {
        self.elapsed = elapsed;
        self.live.iter().for_each(|live| live.advance(elapsed, self.record.last.total.started));
    }

    fn warn(&mut self, problem: &str) {
        self.live.iter().for_each(|live| live.above(|| warn(format_args!("{problem}"))));
    }
}
