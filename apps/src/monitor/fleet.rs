//! The endpoints of a run, one for each device, taken together.

use std::sync::Arc;

use anyhow::Result;
use maar_engine::runtime::{Endpoint, EndpointOptions, EndpointStats, Runtime};
use maar_engine::{App, Config, Context};

use crate::plan::Port;
use crate::support::output::{open_capture, warn};

/// Which of a run's shards an application is for.
#[derive(Clone, Copy, Debug)]
pub struct Seat<'a> {
    pub shard: usize,
    pub shards: usize,
    pub devices: usize,
    /// The settings of its device.
    pub config: &'a Config,
}

pub struct Fleet<A: App>(Vec<(Port, Endpoint<A>)>);

fn options(port: &Port) -> Result<EndpointOptions> {
    let mut options = EndpointOptions::new(port.device.clone(), port.config.clone());
    (options.cores, options.impairment) = (port.cores.clone(), port.impairment.clone());
    (options.checksum_offload, options.tso) = (port.checksum_offload, port.tso);
    options.capture = port.capture.as_deref().map(open_capture).transpose()?;
    Ok(options)
}

impl<A: App + 'static> Fleet<A> {
    pub fn launch(
        runtime: &Runtime,
        ports: &[Port],
        make_app: impl Fn(Seat<'_>) -> A + Send + Sync + 'static,
    ) -> Result<Self> {
        let (shards, devices, make_app, mut endpoints) =
            (ports.iter().map(Port::shards).sum(), ports.len(), Arc::new(make_app), Vec::new());
        for (number, port) in ports.iter().enumerate() {
            // Afterwards, it might no longer reach the user.
            if let Some(danger) = port.device.danger() {
                warn(format_args!("{danger}"));
            }
            let (config, make_app) = (port.config.clone(), make_app.clone());
            // Devices have equally many cores, and take turns, so that little work still uses them all.
            let seat = move |place: maar_engine::runtime::Place| {
                make_app(Seat {
                    shard: place.shard * devices + number,
                    shards,
                    devices,
                    config: &config,
                })
            };
            endpoints.push((port.clone(), runtime.launch(options(port)?, seat)?));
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

    /// Has `change` give every shard the part of a plan that `part_for` finds for its device's settings.
    pub fn hand_out<T: Send + Sync + 'static>(
        &self,
        part_for: impl Fn(&Config, usize) -> T,
        change: fn(&mut A, &T),
    ) -> Result<()> {
        for (port, endpoint) in &self.0 {
            let part = part_for(&port.config, self.0.len());
            endpoint.each(move |app, _| change(app, &part))?;
        }
        Ok(())
    }

    /// Each device's name and counters.
    pub fn stats(&self) -> Result<Vec<(String, EndpointStats)>> {
        self.0
            .iter()
            .map(|(port, endpoint)| Ok((port.device.to_string(), endpoint.stats()?)))
            .collect()
    }

    pub fn stop(self) -> Result<()> {
        Ok(self.0.into_iter().try_for_each(|(_, endpoint)| endpoint.stop())?)
    }
}
