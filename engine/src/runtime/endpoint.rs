//! The control thread's handle on a device and its shards.

use std::any::Any;
use std::fs::File;
use std::marker::PhantomData;
use std::sync::Arc;

use super::dpdk_link::DpdkLink;
use super::threads::{Answer, Threads};
use super::{CoreStats, Device, EndpointStats, Error};
use crate::{App, Config, Context, Impairment, Shard};

/// What an endpoint runs on, and with which settings.
#[derive(Debug)]
#[non_exhaustive]
pub struct EndpointOptions {
    /// The device. On memif, an endpoint that listens on a port is the server.
    pub device: Device,
    /// The settings of its shards.
    pub config: Config,
    /// A shard runs on each of these cores. If there are none, one runs on a free core.
    pub cores: Vec<usize>,
    /// What is done to frames between the shards and the device.
    pub impairment: Option<Impairment>,
    /// Gets every frame that the shards send or receive, in pcap format. It is emptied once the
    /// device has opened.
    pub capture: Option<File>,
    /// Have the device check and fill in TCP checksums, if it can. An impairment or a capture turns this off.
    pub checksum_offload: bool,
    /// Have it cut segments too, if it can.
    pub tso: bool,
}

impl EndpointOptions {
    /// One shard on a free core, with no impairment or capture.
    pub fn new(device: Device, config: Config) -> Self {
        Self {
            device,
            config,
            cores: Vec::new(),
            impairment: None,
            capture: None,
            checksum_offload: true,
            tso: true,
        }
    }
}

/// Which of an endpoint's shards an application instance is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Place {
    /// From 0 to `shards - 1`.
    pub shard: usize,
    /// How many shards there are.
    pub shards: usize,
}

/// A device with shards running on it. Dropping it stops them and closes the device.
pub struct Endpoint<A: App> {
    threads: Threads,
    app: PhantomData<fn() -> A>,
}

impl<A: App + 'static> Endpoint<A> {
    /// `threads` must run shards of `A`.
    pub(super) fn new(threads: Threads) -> Self {
        Self { threads, app: PhantomData }
    }

    /// Runs `job` on every shard's thread, between two poll steps, and returns the results in the
    /// order of the shards. A shard does nothing else meanwhile, so the job should be brief.
    pub fn each<R: Send + 'static>(
        &self,
        job: impl Fn(&mut A, &mut Context<'_, A::State>) -> R + Send + Sync + 'static,
    ) -> Result<Vec<R>, Error> {
        self.ask(move |app, cx, _| job(app, cx))
    }

    /// The shards' and the device's counters.
    pub fn stats(&self) -> Result<EndpointStats, Error> {
        let cores =
            self.ask(|_, cx, stats| CoreStats { counters: cx.counters().clone(), ..stats })?;
        Ok(self.threads.stats(cores))
    }

    fn ask<R: Send + 'static>(
        &self,
        job: impl Fn(&mut A, &mut Context<'_, A::State>, CoreStats) -> R + Send + Sync + 'static,
    ) -> Result<Vec<R>, Error> {
        let question = move |shard: &mut dyn Any, stats| -> Answer {
            let shard: &mut Shard<DpdkLink, A> = shard.downcast_mut().expect("it runs an `A`");
            let (app, mut cx) = shard.parts_mut();
            Box::new(job(app, &mut cx, stats))
        };
        let answers = self.threads.ask(Arc::new(question))?;
        Ok(answers.into_iter().map(|answer| *answer.downcast().expect("it is an `R`")).collect())
    }
}

impl<A: App> Endpoint<A> {
    /// Stops the shards and closes the device, as dropping does, and tells whether the capture
    /// was written.
    pub fn stop(mut self) -> Result<(), Error> {
        self.threads.shut_down()
    }
}
