//! What lies between a protocol and its TCP connection: nothing, or TLS.

use maar_engine::{CloseReason, ConnId, Instant};

use super::Stream;
use crate::stats::Tally;

/// How far a transport's own handshake has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Waiting,
    Ready { is_resumed: bool },
    Failed,
}

/// One connection's user, while bytes that have arrived for it are read.
pub trait Host<T: Transport> {
    fn parts(&mut self) -> (&mut T, &mut T::State, &mut impl Stream);

    /// The peer's next bytes. Returns how many it took; the rest come again once it resumes reading.
    fn on_plaintext(&mut self, plaintext: &[u8]) -> usize;

    /// The peer has said that it will send no more. Its FIN may yet follow.
    fn on_end(&mut self);

    /// The connection is of no more use. The transport has counted why.
    fn on_fault(&mut self);
}

/// A transport on one shard. The defaults are those of one that has no handshake.
pub trait Transport: Sized + 'static {
    /// What it keeps for each connection.
    type State: Default;

    /// What the protocol writes to, in place of `wire`.
    fn stream<'a>(
        &'a mut self,
        wire: &'a mut impl Stream,
        state: &'a mut Self::State,
    ) -> impl Stream;

    /// Reads `bytes` for `host`, and returns how many it took.
    fn receive(host: &mut impl Host<Self>, bytes: &[u8]) -> usize;

    /// Whether another connection may be opened now, which then counts as done.
    fn admits(&mut self, _: Instant) -> bool {
        true
    }

    /// TCP's handshake is done. Returns whether the stream can be used at once.
    fn open(&mut self, _: &mut impl Stream, _: &mut Self::State) -> bool {
        true
    }

    /// Asked in each poll step: the connection whose handshake may take a turn in it. The shard
    /// `is_pressed` if it has other work waiting.
    fn next_turn(&mut self, _: Instant, _is_pressed: bool) -> Option<ConnId> {
        None
    }

    /// Whether [`next_turn`](Self::next_turn) has work.
    fn has_turns(&self) -> bool {
        false
    }

    fn take_turn(&mut self, _: &mut impl Stream, _: &mut Self::State) -> Progress {
        Progress::Waiting
    }

    /// The peer's FIN has come, perhaps `in_message`. Returns false if that is a fault.
    fn ends_well(&mut self, _: &mut impl Stream, _: &mut Self::State, _in_message: bool) -> bool {
        true
    }

    /// The connection is over, or is about to be given up for this reason.
    fn release(&mut self, _: &mut impl Stream, _: &mut Self::State, _: CloseReason) {}

    /// Adds its counts to `total`.
    fn count(&self, _total: &mut Tally) {}
}

/// TCP alone.
#[derive(Debug)]
pub struct Plain;

impl Transport for Plain {
    type State = ();

    #[inline(always)]
    fn stream<'a>(&'a mut self, wire: &'a mut impl Stream, (): &'a mut ()) -> impl Stream {
        wire
    }

    #[inline(always)]
    fn receive(host: &mut impl Host<Self>, bytes: &[u8]) -> usize {
        host.on_plaintext(bytes)
    }
}
