//! The seam between the generator and a protocol.

use maar_engine::Instant;

use super::Stream;
use crate::stats::{Cause, Tally};

/// A body up to this size is stored with its request, and the whole is queued at once.
pub const MAX_INLINE: u64 = 64 * 1024;

/// Which request of a run's mix, from 0.
pub type Kind = u16;

/// One request: its kind, and how many of that kind its shard started before it.
#[derive(Clone, Copy, Debug)]
pub struct Pick {
    pub kind: Kind,
    pub serial: u64,
}

/// How a connection keeps a request's serial number: as `u64`, or not at all if requests never vary.
pub trait Serial: Copy + Default + 'static {
    const IS_KEPT: bool;
    fn keep(serial: u64) -> Self;
    fn get(self) -> u64;
}

impl Serial for () {
    const IS_KEPT: bool = false;

    #[inline(always)]
    fn keep(_: u64) {}

    #[inline(always)]
    fn get(self) -> u64 {
        0
    }
}

impl Serial for u64 {
    const IS_KEPT: bool = true;

    #[inline(always)]
    fn keep(serial: u64) -> Self {
        serial
    }

    #[inline(always)]
    fn get(self) -> u64 {
        self
    }
}

/// What the generator has to know of a request, in any protocol.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shape {
    /// The size of the body that [`Client::send`] queues.
    pub inline_size: u64,
    /// The size of one that [`Client::send_body`] does, which is followed until it is acknowledged.
    pub upload: Option<u64>,
    /// That body waits a while for the server's [consent](Client::consent).
    pub awaits_consent: bool,
    /// It has no answer, and is complete when that body is acknowledged.
    pub ends_on_delivery: bool,
    /// It may be sent again when its fate is unknown.
    pub is_idempotent: bool,
}

impl Shape {
    /// That of a request with a body of `size` bytes.
    pub fn with_body(size: u64, is_upload: bool) -> Self {
        let inline_size = if is_upload { 0 } else { size };
        Self { inline_size, upload: is_upload.then_some(size), ..Self::default() }
    }
}

/// The end of an answer.
#[derive(Clone, Copy, Debug)]
pub struct Answer {
    /// Below 1,000, and zero in a protocol that has none.
    pub status: u16,
    /// The server keeps the connection open for another request.
    pub persists: bool,
    /// The flags below, and in the low bits one more than any gRPC status. As separate fields, they
    /// would keep an answer out of registers, which slows HTTP/2.
    findings: u8,
}

const WRONG_BODY: u8 = 0x80;
const SURPLUS: u8 = 0x40;
const GRPC: u8 = 0x1f;

impl Answer {
    pub const PLAIN: Self = Self { status: 0, persists: true, findings: 0 };

    /// One whose body has passed its checks if it `is_right`.
    #[inline(always)]
    pub fn checked(status: u16, persists: bool, is_right: bool) -> Self {
        Self { status, persists, findings: if is_right { 0 } else { WRONG_BODY } }
    }

    /// The same, with more bytes after it. The connection is then out of step.
    pub fn with_surplus(self) -> Self {
        Self { persists: false, findings: self.findings | SURPLUS, ..self }
    }

    /// The same for a gRPC call that has ended with one of the 17 codes.
    #[inline(always)]
    pub fn with_grpc_status(self, code: u8) -> Self {
        Self { findings: self.findings | (code + 1), ..self }
    }

    #[inline(always)]
    pub fn grpc_status(self) -> Option<u8> {
        (self.findings & GRPC).checked_sub(1)
    }

    /// Why the request has failed although its answer is whole.
    #[inline(always)]
    pub fn fault(self) -> Option<Cause> {
        match self.findings {
            0 | 1 => None,
            all if all & SURPLUS != 0 => Some(Cause::Surplus),
            all if all & GRPC > 1 => Some(Cause::Grpc),
            _ => Some(Cause::WrongBody),
        }
    }
}

/// How one request of several on a connection has ended without an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    /// The server has not acted on it, so it may be sent again.
    Refused,
    Reset,
    Malformed,
}

/// What [`Client::read`] has found.
#[derive(Clone, Copy, Debug)]
pub enum Event {
    /// Some of the awaited answer, with this many bytes of its `body`, and perhaps its `end`.
    Part {
        body: u64,
        end: Option<Answer>,
    },
    /// The same in a protocol that multiplexes, for the request at `place` among those in flight, the oldest first.
    Stream {
        place: usize,
        body: u64,
        end: Option<Answer>,
    },
    Lost {
        place: usize,
        loss: Loss,
        /// Zero if no head had come.
        status: u16,
    },
    /// The server speaks another protocol, or another version.
    OtherProtocol,
    /// Bytes that belong to no answer, and do no harm.
    Skipped,
    /// The answer to a request that has not been started. The bytes are left unread.
    Ahead,
    /// Bytes that no request has asked for.
    Unasked,
    /// The same, but they only announce that the server closes an idle connection.
    Farewell,
    Malformed,
}

/// The client's side of a protocol, on one shard. Unless it multiplexes, a connection's answers come in the order of its requests.
pub trait Client: 'static {
    /// What it keeps for the life of a connection. Beyond one byte, that makes connections larger.
    type Connection: Default;
    /// What it keeps of an answer that has come in part. A connection borrows one meanwhile.
    type Reader: Default;
    type Serial: Serial;

    /// Its answers come in any order. It then sends its own uploads, is given no `awaited` request, and is
    /// read until it finds [`Event::Skipped`]. What it writes may wait for [`flush`](Self::flush).
    const MULTIPLEXES: bool = false;

    fn shape(&self, _: Kind) -> Shape {
        Shape::default()
    }

    /// The size of the body that [`send`](Self::send) queues for this request.
    #[inline(always)]
    fn inline_size(&mut self, pick: Pick) -> u64 {
        self.shape(pick.kind).inline_size
    }

    /// How many requests may be in flight on the connection.
    fn depth(&self, _: &Self::Connection) -> usize {
        1
    }

    /// The connection has been established.
    fn open(&mut self, _: &mut impl Stream, _: &mut Self::Connection) {}

    /// Queues a request, but for an upload's body. It may be the last on its connection.
    fn send(
        &mut self,
        stream: &mut impl Stream,
        connection: &mut Self::Connection,
        pick: Pick,
        is_last: bool,
    );

    /// Queues what fits of an upload's body from `offset` on, and advances that. Returns true once
    /// all is queued.
    fn send_body(
        &mut self,
        _: &mut impl Stream,
        _: &mut Self::Connection,
        _: Kind,
        _offset: &mut u64,
    ) -> bool {
        true
    }

    /// Reads from the start of `bytes`, at most to the end of one answer, and leaves the rest in it.
    /// `awaited` is the oldest request in flight, and its reader, which the answer's end leaves as new.
    fn read(
        &mut self,
        stream: &mut impl Stream,
        connection: &mut Self::Connection,
        awaited: Option<(Pick, &mut Self::Reader)>,
        bytes: &mut &[u8],
    ) -> Event;

    /// A shortcut past [`read`](Self::read), for `bytes` that are exactly one faultless answer: that, and
    /// the size of its body.
    fn read_whole(&mut self, _: Kind, _bytes: &[u8]) -> Option<(Answer, u64)> {
        None
    }

    /// Another shortcut: takes `bytes` if they are all body, and more of it is to come.
    fn read_inside(&mut self, _: Kind, _: &mut Self::Reader, _bytes: &[u8]) -> bool {
        false
    }

    /// The answer, if the end of the stream completes it.
    fn read_end(&mut self, _: Pick, _: &mut Self::Reader) -> Option<Answer> {
        None
    }

    /// Whether `rest` is wrong after an answer, if no other request is in flight.
    fn is_surplus(&self, _rest: &[u8]) -> bool {
        false
    }

    /// The status that has come for the request in flight at `place`, or zero.
    fn status_at(_: &Self::Connection, _: &Self::Reader, _place: usize) -> u16 {
        0
    }

    /// Adds its own counts to `total`.
    fn count(&self, _total: &mut Tally) {}

    /// Whether the server wants an upload's body, once it has said.
    fn consent(_: &Self::Reader) -> Option<bool> {
        None
    }

    /// Makes a reader as good as new. It may keep its buffers.
    fn reset(reader: &mut Self::Reader) {
        *reader = Self::Reader::default();
    }

    /// These three are for a protocol that multiplexes. This one sends what it can, and tells of an upload's
    /// bytes by its place. It returns when it has to be called again even if nothing happens.
    fn flush(
        &mut self,
        _: &mut impl Stream,
        _: &mut Self::Connection,
        _now: Instant,
        _on_upload: impl FnMut(usize, u64),
    ) -> Option<Instant> {
        None
    }

    fn cancel_oldest(&mut self, _: &mut Self::Connection) {}

    /// Whether the connection will take no more requests.
    fn is_spent(_: &Self::Connection) -> bool {
        false
    }

    /// Ends a connection in order.
    fn close(&mut self, stream: &mut impl Stream, _: &mut Self::Connection) {
        stream.close();
    }
}
