//! The stream that a protocol writes to over TLS.

use std::ops::Range;

use maar_engine::{ConnId, Payload};

use super::record::{Buffer, MAX_PLAINTEXT};
use super::traffic::{Options, Traffic};
use crate::protocol::Stream;

/// How far the connection's queue may be overfilled. Protocols count on a message of 16 KiB and its
/// head fitting whenever the stream is writable.
const OVERDRAFT: i64 = 32 * 1024;
/// A client's request with its head and a small body is queued whole. The pipeline's depth bounds those.
const MAX_REQUEST: u64 = 256 * 1024;

/// What is written to it is gathered into records. The last is sent when it is dropped.
pub struct Sealed<'a, S: Stream> {
    pub wire: &'a mut S,
    /// Without it, nothing more can be sent.
    traffic: Option<&'a mut Traffic>,
    buffer: &'a mut Buffer,
    options: &'a Options,
    /// The plaintext in `buffer`.
    staged: usize,
}

impl<'a, S: Stream> Sealed<'a, S> {
    #[inline(always)]
    pub(super) fn new(
        wire: &'a mut S,
        traffic: Option<&'a mut Traffic>,
        buffer: &'a mut Buffer,
        options: &'a Options,
    ) -> Self {
        Self { wire, traffic, buffer, options, staged: 0 }
    }

    /// How many bytes it has taken in the connection's life, unless that has failed.
    pub fn sent(&self) -> Option<u64> {
        self.traffic.as_ref().map(|traffic| traffic.sent)
    }

    #[inline(always)]
    pub fn flush(&mut self) {
        if let (Some(traffic), len @ 1..) = (&mut self.traffic, std::mem::take(&mut self.staged)) {
            traffic.send(self.wire, self.buffer, len);
        }
    }

    #[inline(always)]
    fn is_open(&self) -> bool {
        self.traffic.as_ref().is_some_and(|traffic| !traffic.has_closed)
    }

    /// How many of `wanted` bytes it takes now. If that is not all, it asks to be told of more room.
    #[inline(always)]
    fn share_of(&mut self, wanted: u64) -> u64 {
        if !self.is_open() {
            return 0;
        }
        let room = self.room().max(0) as u64;
        if wanted <= room || (self.options.is_client && wanted <= MAX_REQUEST) {
            return wanted;
        }
        self.wire.notify_writable();
        // If it can, it stops where a record is full.
        let odd = (room + self.staged as u64) % MAX_PLAINTEXT as u64;
        if odd < room { room - odd } else { room }
    }
}

impl<S: Stream> Drop for Sealed<'_, S> {
    #[inline(always)]
    fn drop(&mut self) {
        self.flush();
    }
}

impl<S: Stream> Stream for Sealed<'_, S> {
    #[inline]
    fn send(&mut self, bytes: &[u8]) -> usize {
        let len = self.share_of(bytes.len() as u64) as usize;
        self.send_whole(&bytes[..len]);
        len
    }

    #[inline]
    fn send_shared(&mut self, payload: &Payload, range: Range<u64>) -> u64 {
        let bytes = payload.bytes();
        if bytes.is_empty() {
            return 0;
        }
        let len = self.share_of(range.end.saturating_sub(range.start));
        let period = bytes.len() as u64;
        let (mut at, mut left) =
            (if range.start < period { range.start } else { range.start % period }, len);
        while left > 0 {
            let part = left.min(period - at);
            self.send_whole(&bytes[at as usize..][..part as usize]);
            (at, left) = (0, left - part);
        }
        len
    }

    #[inline]
    fn send_whole(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty()
            && let Some(traffic) = self.traffic.as_mut().filter(|traffic| !traffic.has_closed)
        {
            if self.staged == 0 && traffic.needs_new_key() {
                traffic.update_key(self.wire, self.buffer, *self.options);
            }
            let (part, rest) = bytes.split_at(bytes.len().min(MAX_PLAINTEXT - self.staged));
            self.buffer[self.staged..][..part.len()].copy_from_slice(part);
            (self.staged, bytes) = (self.staged + part.len(), rest);
            if self.staged == MAX_PLAINTEXT {
                self.flush();
            }
        }
    }

    #[inline]
    fn send_made(&mut self, most: usize, fill: impl FnOnce(&mut [u8]) -> usize) {
        if most > MAX_PLAINTEXT - self.staged {
            self.flush();
        }
        match self.traffic.as_mut().filter(|traffic| !traffic.has_closed) {
            Some(traffic) if most < MAX_PLAINTEXT - self.staged && !traffic.needs_new_key() => {
                self.staged += fill(&mut self.buffer[self.staged..][..most]);
            }
            _ => {
                let mut bytes = vec![0; most];
                let len = fill(&mut bytes);
                self.send_whole(&bytes[..len]);
            }
        }
    }

    #[inline(always)]
    fn room(&self) -> i64 {
        self.wire.room() + OVERDRAFT - self.staged as i64
    }

    fn id(&self) -> ConnId {
        self.wire.id()
    }

    fn is_wanted(&self) -> bool {
        self.wire.is_wanted()
    }

    #[inline(always)]
    fn is_writable(&self) -> bool {
        self.is_open() && self.wire.is_writable()
    }

    fn notify_writable(&mut self) {
        if self.is_open() {
            self.wire.notify_writable();
        }
    }

    fn resume_reading(&mut self) {
        self.wire.resume_reading();
    }

    fn acknowledge(&mut self) {
        self.wire.acknowledge();
    }

    fn close(&mut self) {
        self.flush();
        if let Some(traffic) = &mut self.traffic {
            traffic.close(self.wire, self.buffer, None);
        }
        self.wire.close();
    }
}
