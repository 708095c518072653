//! The endpoints of a run, one for each device, taken together.

use std::sync::Arc;

use anyhow::Result;
use maar_engine::runtime::{Endpoint, EndpointOptions, EndpointStats, Runtime};
use maar_engine::{App, Config, Context};

/// Which of a run's shards an application is for.
#[derive(Clone, Copy, Debug)]
pub struct Seat<'a> {
    pub shard: usize,
    pub shards: usize,
    pub devices: usize,
    /// The settings of its device.
    pub config: &'a Config,
}

pub struct Fleet<A: App>(Vec<(String, Endpoint<A>)>);

/// How many shards these endpoints will have.
pub fn shards(endpoints: &[EndpointOptions]) -> usize {
    endpoints.iter().map(|options| options.cores.len().max(1)).sum()
}

impl<A: App + 'static> Fleet<A> {
    pub fn launch(
        runtime: &Runtime,
        all: Vec<EndpointOptions>,
        make_app: impl Fn(Seat<'_>) -> A + Send + Sync + 'static,
    ) -> Result<Self> {
        let (shards, devices, make_app, mut endpoints) =
            (shards(&all), all.len(), Arc::new(make_app), Vec::new());
        for (number, options) in all.into_iter().enumerate() {
            let (name, config, make_app) =
                (options.device.to_string(), options.config.clone(), make_app.clone());
            // Devices have equally many cores, and take turns, so that little work still uses them all.
            let seat = move |place: maar_engine::runtime::Place| {
                make_app(Seat {
                    shard: place.shard * devices + number,
                    shards,
                    devices,
                    config: &config,
                })
            };
            endpoints.push((name, runtime.launch(options, seat)?));
        }
        Ok(Self(endpoints))
    }

    /// Runs `job` on every shard.
    pub fn each<R: Send + 'static>(
        &self,
        job: impl Fn(&mut A, &mut Context<'_, A::State>) -> R + Send + Sync + 'static,
    ) -> Result<Vec<R>> {
        let (job, mut results) = (Arc::new(job), Vec::new());
        for (_, endpoint) in &self.0 {
            let job = job.clone();
            results.extend(endpoint.each(move |app, cx| job(app, cx))?);
        }
        Ok(results)
    }

    /// Each device's name and counters.
    pub fn stats(&self) -> Result<Vec<(String, EndpointStats)>> {
        self.0.iter().map(|(name, endpoint)| Ok((name.clone(), endpoint.stats()?))).collect()
    }

    pub fn stop(self) -> Result<()> {
        Ok(self.0.into_iter().try_for_each(|(_, endpoint)| endpoint.stop())?)
    }
}
