//! The stream of a connection that may or may not have TLS.

use std::ops::Range;

use maar_engine::{ConnId, Payload};

use crate::protocol::Stream;

pub enum Either<A, B> {
    Sealed(A),
    Plain(B),
}

/// Methods that call the same one on whichever stream it is.
macro_rules! pass {
    ($($name:ident($this:ty $(, $argument:ident: $kind:ty)*) -> $result:ty;)*) => {$(
        #[inline(always)]
        fn $name(self: $this $(, $argument: $kind)*) -> $result {
            match self {
                Self::Sealed(stream) => stream.$name($($argument),*),
                Self::Plain(stream) => stream.$name($($argument),*),
            }
        }
    )*};
}

impl<A: Stream, B: Stream> Stream for Either<A, B> {
    pass! {
        send(&mut Self, bytes: &[u8]) -> usize;
        send_shared(&mut Self, payload: &Payload, range: Range<u64>) -> u64;
        send_whole(&mut Self, bytes: &[u8]) -> ();
        send_made(&mut Self, most: usize, fill: impl FnOnce(&mut [u8]) -> usize) -> ();
        room(&Self) -> i64;
        id(&Self) -> ConnId;
        is_wanted(&Self) -> bool;
        is_writable(&Self) -> bool;
        notify_writable(&mut Self) -> ();
        resume_reading(&mut Self) -> ();
        acknowledge(&mut Self) -> ();
        close(&mut Self) -> ();
    }
}
