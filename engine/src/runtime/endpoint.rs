//! The control thread's handle on a device and its shards.

use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use crossbeam::channel::{Sender, bounded, unbounded};
use dpdk_ffi::Port;

use super::capture::{Captured, Writer};
use super::dpdk_link::DpdkLink;
use super::impaired::Impaired;
use super::memif::{Gate, Relay};
use super::worker::{Job, Worker};
use super::{Device, Error, Runtime, cores};
use crate::{App, Config, ConfigError, Context, Counters, Impairment, Shard};

/// How long a link may take to come up. Copper links negotiate for several seconds.
const LINK_PATIENCE: Duration = Duration::from_secs(10);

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
}

impl EndpointOptions {
    /// One shard on a free core, with no impairment or capture.
    pub fn new(device: Device, config: Config) -> Self {
        Self { device, config, cores: Vec::new(), impairment: None, capture: None }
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

/// What one core has done since the launch.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CoreStats {
    /// The core's number.
    pub core: usize,
    /// Another shard, perhaps of another process, had the core first.
    pub shared: bool,
    /// The time spent in poll steps that had something to do.
    pub busy: Duration,
    /// The shard's counters.
    pub counters: Counters,
    /// Frames that the impairment dropped.
    pub impaired: u64,
    /// Frames left out of the capture because the disk was too slow.
    pub not_captured: u64,
}

/// What an endpoint has done since the launch.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct EndpointStats {
    /// In the order of the shards.
    pub cores: Vec<CoreStats>,
    /// Whether the device has a link.
    pub link_up: bool,
    /// Frames that the device dropped because a receive ring was full.
    pub device_missed: u64,
    /// Frames that the device received with errors.
    pub device_errors: u64,
    /// How often the device found no buffer for a frame.
    pub device_no_buffer: u64,
}

struct ShardThread<A: App> {
    core: usize,
    jobs: Sender<Job<A>>,
    failure: Arc<OnceLock<String>>,
    thread: JoinHandle<()>,
}

/// A device with shards running on it. Dropping it stops them and closes the device.
pub struct Endpoint<A: App> {
    shards: Vec<ShardThread<A>>,
    writer: Option<Writer>,
    // Dropped in this order: the driver has to be disconnected before it is closed.
    _relay: Option<Relay>,
    port: Port,
}

pub(super) fn random_seed() -> rustix::io::Result<u128> {
    let mut bytes = [0; 16];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Ok(u128::from_ne_bytes(bytes))
}

impl<A: App + 'static> Endpoint<A> {
    pub(super) fn launch(
        runtime: &Runtime,
        options: EndpointOptions,
        make_app: impl Fn(Place) -> A + Send + Sync + 'static,
    ) -> Result<Self, Error> {
        let EndpointOptions { device, config, cores, impairment, capture } = options;
        config.validate()?;
        if cores.len() > 1 {
            return Err(ConfigError::new("an endpoint runs on one core; name only one").into());
        }
        let claim = cores::claim(&cores)?.remove(0);
        let seed =
            random_seed().map_err(|error| Error::System(format!("no random numbers: {error}")))?;
        let (gate, listens) = (Arc::new(Gate::default()), !config.listen.is_empty());
        let (id, mut relay) = device.open(runtime, listens, &gate)?;
        let (port, rx, tx) = Port::start(runtime.eal, id, device.port_config(config.mtu))
            .map_err(|error| device.failure(&error))?;
        let link = DpdkLink::new(port.mac().map_err(|error| device.failure(&error))?, rx, tx);
        relay.iter_mut().for_each(Relay::admit);
        let origin = std::time::Instant::now();
        let (writer, records) = capture.map(|file| Writer::start(file, SystemTime::now())).unzip();
        while !listens && !port.is_up() {
            if origin.elapsed() > LINK_PATIENCE || relay.as_ref().is_some_and(Relay::has_ended) {
                return Err(Error::System(format!(
                    "{device} has no link; check its other end, which may be down or in use"
                )));
            }
            std::thread::sleep(Duration::from_millis(5));
        }

        let (core, eal, place) = (claim.core, runtime.eal, Place { shard: 0, shards: 1 });
        let ((jobs, inbox), failure) = (unbounded(), Arc::new(OnceLock::new()));
        let cause = failure.clone();
        let thread = std::thread::Builder::new().name(format!("shard-{core}")).spawn(move || {
            let run = || -> Result<(), Box<dyn std::error::Error>> {
                if !core_affinity::set_for_current(core_affinity::CoreId { id: core }) {
                    return Err("its thread could not be pinned".into());
                }
                let _registered = eal.register_thread()?;
                let stats = CoreStats { core, shared: claim.is_shared(), ..CoreStats::default() };
                let worker = Worker { stats, origin, jobs: &inbox, gate: &gate };
                if impairment.is_none() && records.is_none() {
                    worker.run(Shard::new(&config, seed, link, make_app(place))?);
                } else {
                    let link = Impaired::new(link, &impairment.unwrap_or_default(), place.shard);
                    worker.run(Shard::new(
                        &config,
                        seed,
                        Captured::new(link, records),
                        make_app(place),
                    )?);
                }
                Ok(())
            };
            let message = match catch_unwind(AssertUnwindSafe(run)) {
                Ok(Ok(())) => return,
                Ok(Err(error)) => error.to_string(),
                Err(panic) => panic_message(&*panic),
            };
            cause.get_or_init(|| message);
        });
        let thread =
            thread.map_err(|error| Error::System(format!("cannot start a thread: {error}")))?;
        let endpoint = Self {
            shards: vec![ShardThread { core, jobs, failure, thread }],
            writer,
            _relay: relay,
            port,
        };
        endpoint.each(|_, _| ())?;
        Ok(endpoint)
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
            link_up: self.port.is_up(),
            device_missed: device.missed,
            device_errors: device.rx_errors,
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

fn panic_message(panic: &(dyn std::any::Any + Send)) -> String {
    let text = panic
        .downcast_ref::<String>()
        .map(String::as_str)
        .or(panic.downcast_ref::<&str>().copied());
    text.unwrap_or("it panicked").to_owned()
}
