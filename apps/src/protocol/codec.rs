//! The seam between the generator and a protocol.

use super::template::Turn;
use super::{Answer, Kind, Request, Shape, Stream};
use crate::stats::{Cause, Tally};

/// Names a request and its answer within their connection. The generator counts them from 0.
pub type ExchangeId = u32;

/// A request on a connection.
#[derive(Clone, Copy, Debug)]
pub struct Exchange<'a> {
    pub id: ExchangeId,
    pub kind: Kind,
    /// What its variables are written from.
    pub turn: Turn<'a>,
}

/// Where a request stands in the life of its connection.
#[derive(Clone, Copy, Debug, Default)]
pub struct Position {
    /// No other request will follow it.
    pub is_last: bool,
    /// It has been sent before.
    pub is_retry: bool,
}

/// What a codec is made from.
#[derive(Debug)]
pub struct Setup<'a> {
    /// Its name, as ALPN or a URL's scheme has it.
    pub protocol: &'a str,
    /// All of the run's requests by [`Kind`], each with its URL's scheme. Some may be in other protocols.
    pub requests: Vec<(&'a Request, &'a str)>,
    /// The most requests in flight on a connection.
    pub depth: usize,
    /// What each stream of HTTP/2 is offered.
    pub stream_window: u32,
    /// A connection's last request asks the server to close.
    pub asks_to_close: bool,
}

impl<'a> Setup<'a> {
    /// A request and its scheme for each [`Kind`]. The first that `own` accepts stands in for those
    /// that it does not, which the codec is never asked to send.
    pub fn own_requests<R>(
        &self,
        own: fn(&Request) -> Option<&R>,
    ) -> impl Iterator<Item = (&'a R, &'a str)>
    where
        R: 'a,
    {
        let first = self.requests.iter().find_map(|(request, _)| own(request));
        self.requests
            .iter()
            .filter_map(move |&(request, scheme)| Some((own(request).or(first)?, scheme)))
    }
}

/// What [`Codec::read`] has found. With a tag of its own, the compiler keeps its fields whole and in registers.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Event {
    /// Some of an answer, with this many bytes of its `body`, and perhaps its `end`.
    Part { id: ExchangeId, body: u64, end: Option<Answer> },
    /// The server asks for the request's body.
    Continue { id: ExchangeId },
    /// The server has not acted on the request, and will not.
    Refused { id: ExchangeId },
    /// This exchange alone has failed. `status` is zero if no head had come.
    Failed { id: ExchangeId, cause: Cause, status: u16 },
    /// The server takes no more requests, and has read none from this one on.
    Closing { first_unread: ExchangeId },
    /// All the bytes have been read.
    Exhausted,
    /// The answer to a request that has not been started. The bytes are left unread.
    Ahead,
    /// The connection is of no more use, and every exchange on it has failed.
    Broken(Breach),
}

/// What the server has sent to break a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Breach {
    /// Bytes that no request has asked for.
    Unasked,
    /// Such bytes, which only announce that the server closes an idle connection.
    Farewell,
    /// The server speaks another protocol, or another version.
    OtherProtocol,
    Error(Cause),
}

/// The client's side of a protocol, on one core: it writes exchanges and recognises their answers.
///
/// The generator does the rest: timing, timeouts, retries, the pacing of uploads, and the counts.
/// The defaults suit a protocol with one short request at a time.
pub trait Codec: Sized + 'static {
    /// What it keeps about one connection.
    type State: Default;

    /// How many protocols the type speaks. With one, the generator never has to choose.
    const PROTOCOLS: usize = 1;

    fn speaks(protocol: &str) -> bool;

    /// For a protocol that it [speaks](Self::speaks).
    fn new(setup: &Setup<'_>) -> Self;

    /// Queues a request. Returns false if its body is left to [`send_body`](Self::send_body).
    fn send(
        &mut self,
        stream: &mut impl Stream,
        state: &mut Self::State,
        exchange: Exchange<'_>,
        position: Position,
    ) -> bool;

    /// Reads from the start of `bytes` up to the next event, and leaves the rest in it. Where answers
    /// come in order, the next one is for the `oldest` exchange in flight. Any body is added to
    /// `kept`, by [`keep`](super::extract::keep).
    fn read(
        &mut self,
        state: &mut Self::State,
        oldest: Option<Exchange<'_>>,
        kept: Option<&mut Vec<u8>>,
        bytes: &mut &[u8],
    ) -> Event;

    fn shape(&self, _: Kind) -> Shape {
        Shape::default()
    }

    /// The size of a request's body, with its variables filled in.
    fn body_size(&mut self, kind: Kind, _: Turn<'_>) -> u64 {
        self.shape(kind).body_size()
    }

    /// How many exchanges may be in flight on a connection. One that is [at rest](Self::is_at_rest) has no state.
    fn capacity(&self, _: Option<&Self::State>) -> usize {
        1
    }

    /// Whether the connection will take no more requests.
    fn is_spent(&self, _: &Self::State) -> bool {
        false
    }

    /// The connection has been established.
    fn open(&mut self, _: &mut impl Stream, _: &mut Self::State) {}

    /// Queues the next part of a body, from `offset` on, and advances that. It may have to queue
    /// nothing. Returns true once all is queued.
    fn send_body(
        &mut self,
        _: &mut impl Stream,
        _: &mut Self::State,
        _: Exchange<'_>,
        _offset: &mut u64,
    ) -> bool {
        true
    }

    /// Queues what the other methods have held back, and returns whether there was any. It is
    /// called before the codec is used for another connection.
    fn flush(&mut self, _: &mut impl Stream) -> bool {
        false
    }

    /// The answer to the `oldest` exchange, if the end of the stream completes it.
    fn read_end(&mut self, _: &mut Self::State, _oldest: Exchange<'_>) -> Option<Answer> {
        None
    }

    /// Whether `rest` is wrong after an answer, if no other request is in flight.
    fn is_surplus(&self, _rest: &[u8]) -> bool {
        false
    }

    /// The status that has come for an exchange in flight, or zero.
    fn status(&self, _: &Self::State, _: ExchangeId) -> u16 {
        0
    }

    /// Gives up one exchange, which may have ended already. Returns false if the connection has to go with it.
    fn cancel(&mut self, _: &mut Self::State, _: ExchangeId) -> bool {
        false
    }

    /// Ends a connection in good order.
    fn close(&mut self, stream: &mut impl Stream, _: Option<&mut Self::State>) {
        stream.close();
    }

    /// Whether `state` is as good as new. An idle connection then keeps none.
    fn is_at_rest(&self, _: &Self::State) -> bool {
        false
    }

    /// Makes `state` as good as new. It may keep its buffers.
    fn reset(state: &mut Self::State) {
        *state = Self::State::default();
    }

    /// Adds its own counts to `total`.
    fn count(&self, _total: &mut Tally) {}

    /// A shortcut past [`open`](Self::open) and [`send`](Self::send), for a connection at rest that
    /// takes one request at a time. Returns false, having queued nothing, if the request needs state.
    fn send_alone(&mut self, _: &mut impl Stream, _: Kind, _: Turn<'_>, _is_last: bool) -> bool {
        false
    }

    /// A shortcut past [`read`](Self::read), for `bytes` that are exactly one faultless answer to such a
    /// request. Returns the answer and the size of its body.
    fn read_alone(&mut self, _: Kind, _bytes: &[u8]) -> Option<(Answer, u64)> {
        None
    }

    /// Another shortcut: takes `bytes` if they are all body of the oldest exchange's answer, and more is to come.
    fn read_inside(&mut self, _: &mut Self::State, _: Kind, _bytes: &[u8]) -> bool {
        false
    }
}
