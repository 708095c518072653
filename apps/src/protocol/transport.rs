//! What lies between the generator's protocols and their TCP connections: nothing, or TLS.

use maar_engine::{CloseReason, Conn, ConnId, Instant};

use super::Stream;
use crate::stats::Tally;

/// How far a TLS handshake has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    Waiting,
    /// With the protocol that ALPN has chosen, if it has.
    Ready {
        is_resumed: bool,
        protocol: Option<String>,
    },
    Failed,
}

/// The owner of a connection, while `T` reads the bytes that have arrived on it.
pub trait Host<T> {
    fn parts(&mut self) -> (&mut T, &mut impl Stream);

    /// The peer's next bytes. Returns how many it took; the rest come again once it resumes reading.
    fn on_plaintext(&mut self, plaintext: &[u8]) -> usize;

    /// The peer has sent close_notify. Its FIN may yet follow.
    fn on_end(&mut self);

    /// The connection's TLS has failed, and the cause has been counted.
    fn on_fault(&mut self);
}

/// The transport of one core's connections. The defaults are those of plain TCP.
pub trait Transport: Sized + 'static {
    /// Whether it may copy what is sent by reference.
    const COPIES: bool = false;

    /// What a protocol writes to, in place of `wire`.
    fn stream<'a>(&'a mut self, wire: &'a mut impl Stream) -> impl Stream;

    /// Reads `bytes` for `host`, and returns how many it took.
    fn receive(host: &mut impl Host<Self>, bytes: &[u8]) -> usize;

    /// Whether another connection to this origin may be opened now. If so, it counts as opened.
    fn admits(&mut self, _origin: usize, _: Instant) -> bool {
        true
    }

    /// TCP's handshake with one of an origin's targets is done. Returns whether the stream can be used at once.
    fn open(&mut self, _: &Conn<'_>, _origin: usize) -> bool {
        true
    }

    /// Whether [`next_handshake`](Self::next_handshake) has work.
    fn has_handshakes(&self) -> bool {
        false
    }

    /// The connection whose handshake may advance in this poll step. The core `is_busy` if other work is waiting.
    fn next_handshake(&mut self, _: Instant, _is_busy: bool) -> Option<ConnId> {
        None
    }

    fn advance_handshake(&mut self, _: &mut impl Stream) -> Progress {
        Progress::Waiting
    }

    /// Answers the peer's close_notify, and leaves TCP open.
    fn answer_close(&mut self, _: &mut impl Stream) {}

    /// The peer's FIN has come, perhaps `in_message`. Returns false if that is a fault.
    fn ends_well(&mut self, _: &mut impl Stream, _in_message: bool) -> bool {
        true
    }

    /// The connection is over, or is about to be given up for this reason.
    fn release(&mut self, _: &mut impl Stream, _: CloseReason) {}

    /// Adds its counts to `total`.
    fn count(&self, _total: &mut Tally) {}
}

/// TCP alone.
#[derive(Debug)]
pub struct Plain;

impl Transport for Plain {
    #[inline(always)]
    fn stream<'a>(&'a mut self, wire: &'a mut impl Stream) -> impl Stream {
        wire
    }

    #[inline(always)]
    fn receive(host: &mut impl Host<Self>, bytes: &[u8]) -> usize {
        host.on_plaintext(bytes)
    }
}
