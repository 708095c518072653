//! The byte stream that a protocol writes to.

use std::ops::Range;

use maar_engine::{Conn, ConnId, Payload};

/// A connection as a protocol sees it. The plain one is the engine's [`Conn`], whose methods of the
/// same names say more. A layer such as TLS wraps one stream, and is another.
pub trait Stream {
    /// Queues a copy of what fits of `bytes`, and returns how many that was.
    fn send(&mut self, bytes: &[u8]) -> usize;

    /// The same for a `range` of the payload repeated without end, if possible with no copy.
    fn send_shared(&mut self, payload: &Payload, range: Range<u64>) -> u64;

    /// Queues a copy of all of `bytes`. The caller keeps that in bounds.
    fn send_whole(&mut self, bytes: &[u8]);

    /// The same for the bytes that `fill` writes to a room of `most`, and whose number it returns.
    fn send_made(&mut self, most: usize, fill: impl FnOnce(&mut [u8]) -> usize);

    /// How many bytes would fit. It is negative after too many were sent whole.
    fn room(&self) -> i64;

    fn id(&self) -> ConnId;

    /// False once it has been aborted.
    fn is_wanted(&self) -> bool;

    /// Whether a small message would fit.
    fn is_writable(&self) -> bool;

    /// Asks to be told when there is room again.
    fn notify_writable(&mut self);

    /// Asks for the bytes that were left unread.
    fn resume_reading(&mut self);

    /// Acknowledges what has arrived at once, since no answer is about to.
    fn acknowledge(&mut self);

    /// Ends this direction after what is queued.
    fn close(&mut self);
}

impl Stream for Conn<'_> {
    #[inline(always)]
    fn send(&mut self, bytes: &[u8]) -> usize {
        Conn::send(self, bytes)
    }

    #[inline(always)]
    fn send_shared(&mut self, payload: &Payload, range: Range<u64>) -> u64 {
        Conn::send_shared(self, payload, range)
    }

    #[inline(always)]
    fn send_whole(&mut self, bytes: &[u8]) {
        Conn::send_made(self, bytes.len(), |room| {
            room.copy_from_slice(bytes);
            bytes.len()
        });
    }

    #[inline(always)]
    fn send_made(&mut self, most: usize, fill: impl FnOnce(&mut [u8]) -> usize) {
        Conn::send_made(self, most, fill);
    }

    #[inline(always)]
    fn room(&self) -> i64 {
        Conn::room(self)
    }

    #[inline(always)]
    fn id(&self) -> ConnId {
        Conn::id(self)
    }

    #[inline(always)]
    fn is_wanted(&self) -> bool {
        Conn::is_wanted(self)
    }

    #[inline(always)]
    fn is_writable(&self) -> bool {
        Conn::is_writable(self)
    }

    #[inline(always)]
    fn notify_writable(&mut self) {
        Conn::notify_writable(self);
    }

    #[inline(always)]
    fn resume_reading(&mut self) {
        Conn::resume_reading(self);
    }

    #[inline(always)]
    fn acknowledge(&mut self) {
        Conn::acknowledge(self);
    }

    #[inline(always)]
    fn close(&mut self) {
        Conn::close(self);
    }
}

impl<S: Stream> Stream for &mut S {
    #[inline(always)]
    fn send(&mut self, bytes: &[u8]) -> usize {
        S::send(self, bytes)
    }

    #[inline(always)]
    fn send_shared(&mut self, payload: &Payload, range: Range<u64>) -> u64 {
        S::send_shared(self, payload, range)
    }

    #[inline(always)]
    fn send_whole(&mut self, bytes: &[u8]) {
        S::send_whole(self, bytes);
    }

    #[inline(always)]
    fn send_made(&mut self, most: usize, fill: impl FnOnce(&mut [u8]) -> usize) {
        S::send_made(self, most, fill);
    }

    #[inline(always)]
    fn room(&self) -> i64 {
        S::room(self)
    }

    #[inline(always)]
    fn id(&self) -> ConnId {
        S::id(self)
    }

    #[inline(always)]
    fn is_wanted(&self) -> bool {
        S::is_wanted(self)
    }

    #[inline(always)]
    fn is_writable(&self) -> bool {
        S::is_writable(self)
    }

    #[inline(always)]
    fn notify_writable(&mut self) {
        S::notify_writable(self);
    }

    #[inline(always)]
    fn resume_reading(&mut self) {
        S::resume_reading(self);
    }

    #[inline(always)]
    fn acknowledge(&mut self) {
        S::acknowledge(self);
    }

    #[inline(always)]
    fn close(&mut self) {
        S::close(self);
    }
}
