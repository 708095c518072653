//! Frames on their way out. Those of one callback are gathered, so that they share segments and TLS records.

use std::ops::Range;

use maar_engine::Payload;

use super::frame::{self, Code, HEADER, Header, MAX_PAYLOAD};
use crate::protocol::Stream;

/// More of a shared body than this goes by reference.
const MAX_COPIED: u64 = 1024;

#[derive(Clone, Copy)]
pub enum Body<'a> {
    /// Repeated without end.
    Shared(&'a Payload),
    Bytes(&'a [u8]),
}

/// A shard has one, which has to be flushed before it writes for another connection.
#[derive(Debug)]
pub struct Writer {
    gathered: Vec<u8>,
    /// What is offered for each stream.
    pub(super) stream_window: u32,
}

impl Writer {
    pub fn new(stream_window: u32) -> Self {
        Self { gathered: Vec::new(), stream_window }
    }
    /// Returns whether it had gathered anything.
    #[inline(always)]
    pub fn flush(&mut self, stream: &mut impl Stream) -> bool {
        let has_frames = !self.gathered.is_empty();
        if has_frames {
            stream.send_whole(&self.gathered);
            self.gathered.clear();
        }
        has_frames
    }

    /// Keeps what is gathered short, so that the stream's own limits see it.
    #[inline(always)]
    pub(super) fn flush_if_long(&mut self, stream: &mut impl Stream) {
        if self.gathered.len() >= MAX_PAYLOAD {
            self.flush(stream);
        }
    }

    /// The stream's room, once what is gathered is in it.
    #[inline(always)]
    pub fn room(&self, stream: &impl Stream) -> i64 {
        stream.room() - self.gathered.len() as i64
    }

    pub(super) fn preface(&mut self) {
        self.gathered.extend_from_slice(frame::PREFACE);
    }

    #[inline(always)]
    pub(super) fn frame(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        self.gathered
            .extend_from_slice(&Header { len: payload.len(), kind, flags, stream }.bytes());
        self.gathered.extend_from_slice(payload);
    }

    pub fn reset(&mut self, stream: u32, code: Code) {
        self.frame(frame::RST_STREAM, 0, stream, &(code as u32).to_be_bytes());
    }

    pub fn go_away(&mut self, last_stream: u32, code: Code) {
        self.frame(
            frame::GOAWAY,
            0,
            0,
            [last_stream, code as u32].map(u32::to_be_bytes).as_flattened(),
        );
    }

    /// The block that `write` appends, in as many frames as it takes.
    #[inline(always)]
    pub(super) fn headers(&mut self, stream: u32, ends: bool, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.gathered.len();
        self.gathered.extend_from_slice(&[0; HEADER]);
        write(&mut self.gathered);
        let (len, flags) =
            (self.gathered.len() - start - HEADER, u8::from(ends) * frame::END_STREAM);
        if len > MAX_PAYLOAD {
            return self.split_headers(start, stream, flags);
        }
        self.gathered[start..start + HEADER].copy_from_slice(
            &Header { len, kind: frame::HEADERS, flags: flags | frame::END_HEADERS, stream }
                .bytes(),
        );
    }

    #[cold]
    fn split_headers(&mut self, start: usize, stream: u32, flags: u8) {
        let (block, mut first) = (self.gathered.split_off(start), Some((frame::HEADERS, flags)));
        let mut parts = block[HEADER..].chunks(MAX_PAYLOAD).peekable();
        while let Some(part) = parts.next() {
            let (kind, flags) = first.take().unwrap_or((frame::CONTINUATION, 0));
            self.frame(
                kind,
                flags | if parts.peek().is_none() { frame::END_HEADERS } else { 0 },
                stream,
                part,
            );
        }
    }

    /// One frame with this `range` of the body.
    #[inline(always)]
    pub(super) fn data(
        &mut self,
        stream: &mut impl Stream,
        header: Header,
        body: Body<'_>,
        mut range: Range<u64>,
    ) {
        self.gathered.extend_from_slice(&header.bytes());
        let bytes = match body {
            Body::Shared(payload) if range.end - range.start > MAX_COPIED => {
                self.flush(stream);
                range.start += stream.send_shared(payload, range.clone());
                payload.bytes()
            }
            Body::Shared(payload) => payload.bytes(),
            Body::Bytes(bytes) => bytes,
        };
        while !range.is_empty() {
            let at = if range.start < bytes.len() as u64 {
                range.start
            } else {
                range.start % bytes.len() as u64
            } as usize;
            let part = &bytes[at..bytes.len().min(at + (range.end - range.start) as usize)];
            self.gathered.extend_from_slice(part);
            range.start += part.len() as u64;
        }
    }
}
