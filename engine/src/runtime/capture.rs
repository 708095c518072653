//! Writing a link's frames to a pcap file, from a thread that is not the shard's.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use crossbeam::channel::{Sender, bounded};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use super::Error;
use crate::{Burst, Instant, Link};

/// How many frames may wait for the disk. Any more are left out of the file, and counted.
const BACKLOG: usize = 128 * 1024;

/// At the end, the reader of a pipe may take no frame for this many times 10 ms.
const PATIENCE: u32 = 200;

pub(super) type Record = (Instant, Vec<u8>);

/// The thread that writes the file. It ends when every sender has been dropped.
#[derive(Debug)]
pub(super) struct Writer {
    thread: JoinHandle<Result<(), String>>,
    /// Set with each frame that is written. A regular file has none, since a disk is waited for.
    has_written: Option<Arc<AtomicBool>>,
}

impl Writer {
    /// `origin` is the wall-clock time of [`Instant::ZERO`].
    pub fn start(file: File, origin: SystemTime) -> (Self, Sender<Record>) {
        let (sender, records) = bounded::<Record>(BACKLOG);
        let origin = origin.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let (is_file, progress) =
            (file.metadata().is_ok_and(|own| own.is_file()), Arc::new(AtomicBool::new(false)));
        let has_written = (!is_file).then(|| progress.clone());
        let write = move || -> Result<(), Box<dyn std::error::Error>> {
            if is_file {
                file.set_len(0)?;
            }
            let mut writer = PcapWriter::with_header(BufWriter::new(file), PcapHeader::default())?;
            // A sleeping receiver would cost the shard a system call to wake.
            loop {
                match records.try_recv() {
                    Ok((at, frame)) => {
                        let time = origin + (at - Instant::ZERO);
                        writer.write_packet(&PcapPacket::new(
                            time,
                            frame.len() as u32,
                            &frame[..],
                        )?)?;
                        progress.store(true, Ordering::Relaxed);
                    }
                    Err(error) if error.is_empty() => std::thread::sleep(Duration::from_millis(2)),
                    Err(_) => return Ok(writer.into_inner().flush()?),
                }
            }
        };
        let thread = std::thread::spawn(move || write().map_err(|error| root_cause(&*error)));
        (Self { thread, has_written }, sender)
    }

    /// Waits for as long as the reader of a pipe goes on reading, and says whether it has stopped.
    fn is_stuck(&self) -> bool {
        let Some(has_written) = &self.has_written else { return false };
        let mut idle = 0;
        while !self.thread.is_finished() && idle < PATIENCE {
            std::thread::sleep(Duration::from_millis(10));
            idle = if has_written.swap(false, Ordering::Relaxed) { 0 } else { idle + 1 };
        }
        !self.thread.is_finished()
    }

    pub fn finish(self) -> Result<(), Error> {
        let outcome = if self.is_stuck() {
            Err("the reader of its pipe has stopped reading".into())
        } else {
            self.thread.join().unwrap_or_else(|_| Err("its thread panicked".into()))
        };
        outcome.map_err(|cause| Error::system(format!("the capture is incomplete: {cause}")))
    }
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// A link whose frames, in both directions, are also sent to a [`Writer`].
pub(super) struct Captured<L> {
    pub inner: L,
    records: Option<Sender<Record>>,
    /// The frames of this step. They get the time of its flush, which was read after they had arrived.
    undated: Vec<Vec<u8>>,
    pub missed: u64,
}

impl<L> Captured<L> {
    pub fn new(inner: L, records: Option<Sender<Record>>) -> Self {
        Self { inner, records, undated: Vec::new(), missed: 0 }
    }
}

impl<L: Link> Link for Captured<L> {
    type Burst = L::Burst;

    fn mac(&self) -> [u8; 6] {
        self.inner.mac()
    }

    fn receive(&mut self, now: Instant, burst: &mut L::Burst) {
        self.inner.receive(now, burst);
        if self.records.is_some() {
            self.undated.extend(burst.frames().map(<[u8]>::to_vec));
        }
    }

    fn full_burst(&self) -> usize {
        self.inner.full_burst()
    }

    fn buffer(&mut self) -> Option<&mut [u8]> {
        self.inner.buffer()
    }

    fn commit(&mut self, len: usize) {
        if let (Some(_), Some(buffer)) = (&self.records, self.inner.buffer()) {
            self.undated.push(buffer[..len].to_vec());
        }
        self.inner.commit(len);
    }

    fn flush(&mut self, now: Instant) {
        self.inner.flush(now);
        if let Some(records) = &self.records {
            let sent = self.undated.drain(..).map(|frame| records.try_send((now, frame)));
            self.missed += sent.filter(Result::is_err).count() as u64;
        }
    }
}
