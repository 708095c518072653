//! The control thread's handle on a device and its shards.

use std::fs::File;
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;

use crossbeam::channel::{Sender, bounded};
use dpdk_ffi::Port;

use super::capture::Writer;
use super::kernel::Tenancy;
use super::memif::Relay;
use super::sleep::Bell;
use super::worker::Job;
use super::{CoreStats, Device, DeviceInfo, EndpointStats, Error};
use crate::{App, Config, Context, Impairment};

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

pub(super) struct ShardThread<A: App> {
    pub core: usize,
    pub jobs: Sender<Job<A>>,
    pub failure: Arc<OnceLock<String>>,
    pub thread: JoinHandle<()>,
}

/// A device with shards running on it. Dropping it stops them and closes the device.
pub struct Endpoint<A: App> {
    shards: Vec<ShardThread<A>>,
    writer: Option<Writer>,
    bell: Option<Bell>,
    info: DeviceInfo,
    // Dropped in this order: the driver has to be disconnected before it is closed.
    _relay: Option<Relay>,
    port: Port,
    tenancy: Tenancy,
}

impl<A: App + 'static> Endpoint<A> {
    pub(super) fn new(
        port: Port,
        info: DeviceInfo,
        (relay, tenancy): (Option<Relay>, Tenancy),
        writer: Option<Writer>,
        bell: Option<Bell>,
    ) -> Self {
        Self { shards: Vec::new(), writer, bell, info, _relay: relay, port, tenancy }
    }

    pub(super) fn add(&mut self, shard: ShardThread<A>) {
        self.shards.push(shard);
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
        let device = self.port.stats();
        Ok(EndpointStats {
            cores,
            device: self.info.clone(),
            link_up: self.port.is_up(),
            device_missed: device.missed,
            device_errors: device.rx_errors + device.tx_errors,
            device_refused: device.refused + self.tenancy.dropped(),
            device_no_buffer: device.no_buffer,
        })
    }

    fn ask<R: Send + 'static>(
        &self,
        job: impl Fn(&mut A, &mut Context<'_, A::State>, CoreStats) -> R + Send + Sync + 'static,
    ) -> Result<Vec<R>, Error> {
        let job = Arc::new(job);
        let send = |shard: &ShardThread<A>| {
            let (job, (reply, answer)) = (job.clone(), bounded(1));
            // If the shard is gone, the job is dropped with `reply` in it, which `answer` reports.
            let _ = shard
                .jobs
                .send(Box::new(move |app, cx, stats| drop(reply.send(job(app, cx, stats)))));
            answer
        };
        let answers: Vec<_> = self.shards.iter().map(send).collect();
        self.bell.iter().for_each(Bell::ring);
        let receive = |(answer, shard): (crossbeam::channel::Receiver<R>, &ShardThread<A>)| {
            answer.recv().map_err(|_| Error::ShardFailed {
                core: shard.core,
                message: shard.failure.wait().clone(),
            })
        };
        answers.into_iter().zip(&self.shards).map(receive).collect()
    }
}

impl<A: App> Endpoint<A> {
    /// Stops the shards and closes the device, as dropping does, and tells whether the capture
    /// was written.
    pub fn stop(mut self) -> Result<(), Error> {
        self.shut_down()
    }

    fn shut_down(&mut self) -> Result<(), Error> {
        let threads: Vec<_> = self.shards.drain(..).map(|shard| shard.thread).collect();
        self.bell.iter().for_each(Bell::ring);
        // A thread catches its own panic, and `each` reports it.
        threads.into_iter().for_each(|thread| drop(thread.join()));
        self.writer.take().map_or(Ok(()), Writer::finish)
    }
}

impl<A: App> Drop for Endpoint<A> {
    fn drop(&mut self) {
        // `stop` is for those who want to know.
        let _ = self.shut_down();
    }
}
