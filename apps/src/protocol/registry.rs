//! The protocols that the generator speaks.

use super::template::Turn;
use super::{
    Answer, Codec, Event, Exchange, ExchangeId, Kind, Position, Setup, Shape, Stream, http1, http2,
    tcp,
};
use crate::stats::Tally;

/// A new protocol is one more `Or` here.
pub type AnyCodec = Or<http1::Client, Or<http2::Client, tcp::Client>>;

/// One of two codecs, or the state of one.
pub enum Or<A, B> {
    First(A),
    Second(B),
}

impl<A: Default, B> Default for Or<A, B> {
    fn default() -> Self {
        Self::First(A::default())
    }
}

/// A state is lent to one connection after another, so it may still be the other codec's. That counts as new.
impl<A: Default, B: Default> Or<A, B> {
    #[inline(always)]
    fn first(&self) -> Option<&A> {
        if let Self::First(state) = self { Some(state) } else { None }
    }

    #[inline(always)]
    fn second(&self) -> Option<&B> {
        if let Self::Second(state) = self { Some(state) } else { None }
    }

    #[inline(always)]
    fn first_mut(&mut self) -> &mut A {
        if self.first().is_none() {
            self.replace(|| Self::First(A::default()));
        }
        if let Self::First(state) = self { state } else { unreachable!() }
    }

    #[inline(always)]
    fn second_mut(&mut self) -> &mut B {
        if self.second().is_none() {
            self.replace(|| Self::Second(B::default()));
        }
        if let Self::Second(state) = self { state } else { unreachable!() }
    }

    #[cold]
    #[inline(never)]
    fn replace(&mut self, make: impl FnOnce() -> Self) {
        *self = make();
    }
}

/// Evaluates `$call` with whichever codec it is. `$state` becomes that codec's own.
macro_rules! either {
    ($both:ident, |$codec:ident| $call:expr) => {
        match $both {
            Or::First($codec) => $call,
            Or::Second($codec) => $call,
        }
    };
    ($both:ident, |$codec:ident, &$state:ident| $call:expr) => {
        either!(
            $both,
            $codec,
            $state,
            $state.and_then(Or::first),
            $state.and_then(Or::second),
            $call
        )
    };
    ($both:ident, |$codec:ident, &mut $state:ident| $call:expr) => {
        either!($both, $codec, $state, $state.first_mut(), $state.second_mut(), $call)
    };
    ($both:ident, $codec:ident, $state:ident, $first:expr, $second:expr, $call:expr) => {
        match $both {
            Or::First($codec) => {
                let $state = $first;
                $call
            }
            Or::Second($codec) => {
                let $state = $second;
                $call
            }
        }
    };
}

// A method that is not passed on would fall back to its default, unnoticed.
#[deny(clippy::missing_trait_methods)]
impl<A: Codec, B: Codec> Codec for Or<A, B> {
    type State = Or<A::State, B::State>;
    const PROTOCOLS: usize = A::PROTOCOLS + B::PROTOCOLS;

    fn speaks(protocol: &str) -> bool {
        A::speaks(protocol) || B::speaks(protocol)
    }

    fn new(setup: &Setup<'_>) -> Self {
        if A::speaks(setup.protocol) {
            Self::First(A::new(setup))
        } else {
            Self::Second(B::new(setup))
        }
    }

    #[inline(always)]
    fn send(
        &mut self,
        stream: &mut impl Stream,
        state: &mut Self::State,
        exchange: Exchange<'_>,
        position: Position,
    ) -> bool {
        either!(self, |codec, &mut state| codec.send(stream, state, exchange, position))
    }

    #[inline(always)]
    fn read(
        &mut self,
        state: &mut Self::State,
        oldest: Option<Exchange<'_>>,
        kept: Option<&mut Vec<u8>>,
        bytes: &mut &[u8],
    ) -> Event {
        either!(self, |codec, &mut state| codec.read(state, oldest, kept, bytes))
    }

    #[inline(always)]
    fn shape(&self, kind: Kind) -> Shape {
        either!(self, |codec| codec.shape(kind))
    }

    #[inline(always)]
    fn body_size(&mut self, kind: Kind, turn: Turn<'_>) -> u64 {
        either!(self, |codec| codec.body_size(kind, turn))
    }

    #[inline(always)]
    fn capacity(&self, state: Option<&Self::State>) -> usize {
        either!(self, |codec, &state| codec.capacity(state))
    }

    #[inline(always)]
    fn is_spent(&self, state: &Self::State) -> bool {
        let state = Some(state);
        either!(self, |codec, &state| state.is_some_and(|state| codec.is_spent(state)))
    }

    fn open(&mut self, stream: &mut impl Stream, state: &mut Self::State) {
        either!(self, |codec, &mut state| codec.open(stream, state));
    }

    fn send_body(
        &mut self,
        stream: &mut impl Stream,
        state: &mut Self::State,
        exchange: Exchange<'_>,
        offset: &mut u64,
    ) -> bool {
        either!(self, |codec, &mut state| codec.send_body(stream, state, exchange, offset))
    }

    #[inline(always)]
    fn flush(&mut self, stream: &mut impl Stream) -> bool {
        either!(self, |codec| codec.flush(stream))
    }

    fn read_end(&mut self, state: &mut Self::State, oldest: Exchange<'_>) -> Option<Answer> {
        either!(self, |codec, &mut state| codec.read_end(state, oldest))
    }

    fn is_surplus(&self, rest: &[u8]) -> bool {
        either!(self, |codec| codec.is_surplus(rest))
    }

    fn status(&self, state: &Self::State, id: ExchangeId) -> u16 {
        let state = Some(state);
        either!(self, |codec, &state| state.map_or(0, |state| codec.status(state, id)))
    }

    fn cancel(&mut self, state: &mut Self::State, id: ExchangeId) -> bool {
        either!(self, |codec, &mut state| codec.cancel(state, id))
    }

    fn close(&mut self, stream: &mut impl Stream, state: Option<&mut Self::State>) {
        match self {
            Self::First(codec) => codec.close(stream, state.map(Or::first_mut)),
            Self::Second(codec) => codec.close(stream, state.map(Or::second_mut)),
        }
    }

    #[inline(always)]
    fn is_at_rest(&self, state: &Self::State) -> bool {
        let state = Some(state);
        either!(self, |codec, &state| state.is_none_or(|state| codec.is_at_rest(state)))
    }

    #[inline(always)]
    fn reset(state: &mut Self::State) {
        match state {
            Or::First(state) => A::reset(state),
            Or::Second(state) => B::reset(state),
        }
    }

    fn count(&self, total: &mut Tally) {
        either!(self, |codec| codec.count(total));
    }

    #[inline(always)]
    fn send_alone(
        &mut self,
        stream: &mut impl Stream,
        kind: Kind,
        turn: Turn<'_>,
        is_last: bool,
    ) -> bool {
        either!(self, |codec| codec.send_alone(stream, kind, turn, is_last))
    }

    #[inline(always)]
    fn read_alone(&mut self, kind: Kind, bytes: &[u8]) -> Option<(Answer, u64)> {
        either!(self, |codec| codec.read_alone(kind, bytes))
    }

    #[inline(always)]
    fn read_inside(&mut self, state: &mut Self::State, kind: Kind, bytes: &[u8]) -> bool {
        either!(self, |codec, &mut state| codec.read_inside(state, kind, bytes))
    }
}
