//! Reading one answer that may be split at any byte, and checking its body.

use maar_engine::Instant;

use crate::plan::{Answer, Check, Request};
use crate::protocol::http1::{Body, Error, PartialHead, ResponseHead, is_pattern};

#[derive(Debug, Default)]
pub struct Reader {
    partial: PartialHead,
    head: Option<ResponseHead>,
    pub first_byte: Option<Instant>,
    /// The server has said 100 Continue.
    pub may_continue: bool,
    /// How much of the body has been read.
    pub size: u64,
    /// Where in the pattern the body starts: a download is one stretch of a longer stream.
    stream_offset: u64,
    differs: bool,
}

/// A whole answer.
#[derive(Clone, Copy, Debug)]
pub struct Answered {
    /// Zero without HTTP.
    pub status: u16,
    pub persists: bool,
    pub first_byte: Option<Instant>,
    pub is_right: bool,
}

impl Reader {
    /// Makes it ready for the connection's next answer.
    fn next(&mut self) {
        self.partial.clear();
        (self.head, self.first_byte, self.may_continue) = (None, None, false);
        (self.size, self.differs) = (0, false);
    }

    /// Makes it ready for another connection.
    pub fn clear(&mut self) {
        self.next();
        self.stream_offset = 0;
    }

    /// Whether the final response has begun.
    pub fn has_head(&self) -> bool {
        self.head.is_some()
    }

    /// Reads from `bytes`, leaves in it what comes after the answer, and returns how much of the
    /// body there was.
    #[inline]
    pub fn feed(
        &mut self,
        bytes: &mut &[u8],
        request: &Request,
        now: Instant,
    ) -> Result<u64, Error> {
        self.first_byte.get_or_insert(now);
        let head = loop {
            let is_head = match (&mut self.head, request.answer) {
                (Some(head), _) => break head,
                (None, Answer::Http { is_head }) => is_head,
                (head @ None, Answer::Bytes(size)) => {
                    break head.insert(ResponseHead {
                        status: 0,
                        body: Body::Length(size),
                        persists: true,
                    });
                }
                (None, Answer::Delivery) => return Ok(std::mem::take(bytes).len() as u64),
            };
            let parse = |bytes: &[u8]| ResponseHead::parse(bytes, is_head);
            let Some((head, len)) = self.partial.feed(bytes, parse)? else {
                *bytes = &[];
                return Ok(0);
            };
            *bytes = &bytes[len..];
            self.may_continue |= head.status == 100;
            self.head = Some(head).filter(|head| !head.is_interim());
        };
        let before = self.size;
        let len = head.body.feed(bytes, |content| {
            self.differs |= match &request.check {
                None => false,
                Some(Check::Pattern) => !is_pattern(self.stream_offset + self.size, content),
                Some(Check::Exactly(expected)) => !expected.has(self.size, content),
            };
            self.size += content.len() as u64;
        })?;
        *bytes = &bytes[len..];
        Ok(self.size - before)
    }

    /// The answer, if it is whole. The end of the stream completes one that has no other framing.
    #[inline]
    pub fn finish(&mut self, request: &Request, is_eof: bool) -> Option<Answered> {
        let ResponseHead { status, persists, .. } = self
            .head
            .filter(|head| head.body.is_done() || (is_eof && head.body == Body::UntilClose))?;
        let has_body =
            request.answer != Answer::Http { is_head: true } && status != 204 && status != 304;
        let is_short = has_body
            && match &request.check {
                None => false,
                Some(Check::Pattern) => self.size == 0 && status >= 300,
                Some(Check::Exactly(expected)) => self.size < expected.size(),
            };
        let answered = Answered {
            status,
            // RFC 9112 §9.6: no request follows our own "close", whatever the answer says.
            persists: persists && !request.closes,
            first_byte: self.first_byte,
            is_right: !self.differs && !is_short,
        };
        self.stream_offset += if request.is_download() { self.size } else { 0 };
        self.next();
        Some(answered)
    }
}
