//! What the generator knows about one connection, and the reading of a response on it.

use maar_engine::Instant;

use crate::http::{Error, PartialHead, ResponseHead};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Connecting,
    Open,
    /// It waits before its next request.
    Thinking,
    /// It takes no more requests, and waits for the server to close first.
    Lingering,
    Closing,
}

/// This is multiplied by millions, so anything that an idle connection does not need is in `reader`.
#[derive(Debug, Default)]
pub struct Session {
    /// When the request was due.
    pub due: Instant,
    /// Attached while a response is partly read.
    pub reader: Option<Box<Reader>>,
    /// How many requests it has sent. Until it is connected, when it was opened, in wrapping [`STAMP`]s.
    pub requests: u32,
    pub phase: Phase,
    pub has_request: bool,
}

const _: () = assert!(size_of::<Session>() <= 24);

/// In nanoseconds. 2³² of them are 137 seconds, which is longer than TCP tries to connect.
const STAMP: u64 = 32;

impl Session {
    pub fn start_connecting(&mut self, now: Instant) {
        self.requests = (now.as_nanos() / STAMP) as u32;
    }

    /// Returns how many nanoseconds connecting took.
    pub fn connected(&mut self, now: Instant) -> u64 {
        self.phase = Phase::Open;
        let opened = std::mem::take(&mut self.requests);
        u64::from(((now.as_nanos() / STAMP) as u32).wrapping_sub(opened)) * STAMP
    }
}

#[derive(Debug, Default)]
pub struct Reader {
    partial: PartialHead,
    pub head: Option<ResponseHead>,
    pub first_byte: Instant,
}

impl Reader {
    pub fn clear(&mut self) {
        self.partial.clear();
        self.head = None;
    }

    /// Reads from `bytes`, and shows `content` the body. Returns the head once the response is
    /// whole, and leaves in `bytes` what comes after it.
    #[inline]
    pub fn feed(
        &mut self,
        bytes: &mut &[u8],
        content: impl FnMut(&[u8]),
    ) -> Result<Option<ResponseHead>, Error> {
        let head = loop {
            if let Some(head) = &mut self.head {
                break head;
            }
            let Some((head, len)) =
                self.partial.feed(bytes, |bytes| ResponseHead::parse(bytes, false))?
            else {
                *bytes = &[];
                return Ok(None);
            };
            *bytes = &bytes[len..];
            self.head = Some(head).filter(|head| !head.is_interim());
        };
        *bytes = &bytes[head.body.feed(bytes, content)?..];
        Ok(if head.body.is_done() { self.head.take() } else { None })
    }
}
