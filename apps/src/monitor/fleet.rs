//! The endpoints of a run, one for each device, taken together.

use std::sync::Arc;

use anyhow::Result;
use maar_engine::Config;
use maar_engine::runtime::{EndpointOptions, EndpointStats, Runtime};

use super::remote::{Answer, AnyEndpoint, Core, Job};
use crate::plan::Port;
use crate::stats::Measured;
use crate::support::console::warn;
use crate::support::output::open_capture;

/// Which of a run's shards an application is for.
#[derive(Clone, Copy, Debug)]
pub struct Seat<'a> {
    pub shard: usize,
    pub shards: usize,
    pub devices: usize,
    /// The settings of its device.
    pub config: &'a Config,
}

pub struct Fleet(Vec<(Port, Box<dyn AnyEndpoint>)>);

fn options(port: &Port) -> Result<EndpointOptions> {
    let mut options = EndpointOptions::new(port.device.clone(), port.config.clone());
    (options.cores, options.impairment) = (port.cores.clone(), port.impairment.clone());
    (options.checksum_offload, options.tso) = (port.checksum_offload, port.tso);
    options.capture = port.capture.as_deref().map(open_capture).transpose()?;
    Ok(options)
}

fn boxed<R: Send + 'static>(job: impl Fn(&mut dyn Core) -> R + Send + Sync + 'static) -> Job {
    Arc::new(move |core| Box::new(job(core)))
}

fn unboxed<R: 'static>(answer: Answer) -> R {
    *answer.downcast().expect("it is the job's result")
}

impl Fleet {
    pub fn launch<A: Measured>(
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
            let endpoint: Box<dyn AnyEndpoint> = Box::new(runtime.launch(options(port)?, seat)?);
            endpoints.push((port.clone(), endpoint));
        }
        Ok(Self(endpoints))
    }

    /// Runs `job` on every shard.
    pub fn each<R: Send + 'static>(
        &self,
        job: impl Fn(&mut dyn Core) -> R + Send + Sync + 'static,
    ) -> Result<Vec<R>> {
        Ok(self.ask(&boxed(job))?.into_iter().map(unboxed).collect())
    }

    /// Whether `question` is true of any shard.
    pub fn any(&self, question: fn(&mut dyn Core) -> bool) -> Result<bool> {
        Ok(self.each(question)?.contains(&true))
    }

    fn ask(&self, job: &Job) -> Result<Vec<Answer>> {
        let mut answers = Vec::new();
        for (_, endpoint) in &self.0 {
            answers.extend(endpoint.each(job.clone())?);
        }
        Ok(answers)
    }

    /// Has `change` give every shard the part of a plan that `part_for` finds for its device's settings.
    pub fn hand_out<T: Send + Sync + 'static>(
        &self,
        part_for: impl Fn(&Config, usize) -> T,
        change: fn(&mut dyn Core, &T),
    ) -> Result<()> {
        for (port, endpoint) in &self.0 {
            let part = part_for(&port.config, self.0.len());
            endpoint.each(boxed(move |core| change(core, &part)))?;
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
