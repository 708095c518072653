//! Asking every core for its counts.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Sample;
use super::fleet::Fleet;
use crate::stats::RecentStats;

pub struct Sampler {
    origin: Instant,
    /// The shards get empty histograms from here, so that they need not allocate.
    spares: Arc<Mutex<Vec<RecentStats>>>,
}

impl Sampler {
    pub fn new() -> Self {
        Self { origin: Instant::now(), spares: Arc::default() }
    }

    pub fn uptime_at(&self, time: Instant) -> Duration {
        time - self.origin
    }

    /// The counts so far. What the cores have gathered since the last sample goes to `gather`.
    pub fn take(&self, fleet: &Fleet, mut gather: impl FnMut(&mut RecentStats)) -> Result<Sample> {
        let devices = fleet.stats()?;
        let mut sample = Sample::at(self.origin.elapsed());
        sample.devices = devices;
        let spares = self.spares.clone();
        spares
            .lock()
            .expect("no holder panics")
            .resize_with(sample.cores().count(), RecentStats::default);
        let parts = fleet.each(move |core| {
            let mut recent = spares.lock().expect("no holder panics").pop().unwrap_or_default();
            core.swap_recent_stats(&mut recent);
            (core.tally(), recent)
        })?;
        for ((tally, elapsed), mut recent) in parts {
            sample.add(&tally, elapsed);
            gather(&mut recent);
            self.spares.lock().expect("no holder panics").push(recent);
        }
        Ok(sample)
    }
}
