//! A device and the threads of its shards, whatever their application.
//!
//! Nothing here is generic, so that a program with many applications compiles it only once.

use std::any::Any;
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;

use crossbeam::channel::{Receiver, Sender, bounded};
use dpdk_ffi::Port;

use super::capture::Writer;
use super::kernel::KernelSharing;
use super::memif::Relay;
use super::sleep::Bell;
use super::worker::Job;
use super::{CoreStats, DeviceInfo, EndpointStats, Error};

pub(super) type Answer = Box<dyn Any + Send>;
/// A [`Job`] that every shard runs, and that has a result.
pub(super) type Question = Arc<dyn Fn(&mut dyn Any, CoreStats) -> Answer + Send + Sync>;

pub(super) struct ShardThread {
    pub core: usize,
    pub jobs: Sender<Job>,
    pub failure: Arc<OnceLock<String>>,
    pub thread: JoinHandle<()>,
}

pub(super) struct Threads {
    shards: Vec<ShardThread>,
    writer: Option<Writer>,
    bell: Option<Bell>,
    /// Its speed is only that of the impairment.
    info: DeviceInfo,
    /// Any other of DPDK's ports makes its speed up.
    pub is_pci: bool,
    // Dropped in this order: the driver has to be disconnected before it is closed.
    _relay: Option<Relay>,
    port: Port,
    sharing: KernelSharing,
}

impl Threads {
    pub fn new(
        port: Port,
        info: DeviceInfo,
        (relay, sharing): (Option<Relay>, KernelSharing),
        writer: Option<Writer>,
        bell: Option<Bell>,
    ) -> Self {
        Self { shards: Vec::new(), writer, bell, info, is_pci: false, _relay: relay, port, sharing }
    }

    pub fn add(&mut self, shard: ShardThread) {
        self.shards.push(shard);
    }

    /// The device's counters, beside those of its `cores`.
    pub fn stats(&self, cores: Vec<CoreStats>) -> EndpointStats {
        // A server starts before its link has a speed.
        let speed = if self.is_pci { self.port.speed() } else { self.sharing.speed() };
        let speed = speed.into_iter().chain(self.info.speed).min();
        let device = DeviceInfo { speed, ..self.info.clone() };
        EndpointStats { cores, device, ..self.sharing.stats(&self.port) }
    }

    /// Returns the answers in the order of the shards.
    pub fn ask(&self, question: Question) -> Result<Vec<Answer>, Error> {
        let send = |shard: &ShardThread| {
            let (question, (reply, answer)) = (question.clone(), bounded(1));
            // If the shard is gone, the job is dropped with `reply` in it, which `answer` reports.
            let _ = shard
                .jobs
                .send(Box::new(move |shard, stats| drop(reply.send(question(shard, stats)))));
            answer
        };
        let answers: Vec<_> = self.shards.iter().map(send).collect();
        self.bell.iter().for_each(Bell::ring);
        let receive = |(answer, shard): (Receiver<Answer>, &ShardThread)| {
            answer.recv().map_err(|_| Error::ShardFailed {
                core: shard.core,
                message: shard.failure.wait().clone(),
            })
        };
        answers.into_iter().zip(&self.shards).map(receive).collect()
    }

    /// Stops the shards, and tells whether the capture was written.
    pub fn shut_down(&mut self) -> Result<(), Error> {
        let threads: Vec<_> = self.shards.drain(..).map(|shard| shard.thread).collect();
        self.bell.iter().for_each(Bell::ring);
        // A thread catches its own panic, and `ask` reports it.
        threads.into_iter().for_each(|thread| drop(thread.join()));
        self.writer.take().map_or(Ok(()), Writer::finish)
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        // `Endpoint::stop` is for those who want to know.
        let _ = self.shut_down();
    }
}
