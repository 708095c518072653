//! Sending a body that may not fit the send queue at once.

use std::io::Write;
use std::ops::Range;

use maar_engine::Payload;

use crate::protocol::Stream;

const CHUNK: u64 = 16 * 1024;

/// What is left of a body.
#[derive(Debug)]
pub struct Outgoing {
    pub payload: Payload,
    pub range: Range<u64>,
    pub chunked: bool,
    /// The payload is this response's own. Sending copies of it leaves its memory with the request
    /// that is charged for it, however slowly the client reads.
    pub copy: bool,
}

impl Outgoing {
    /// Queues as much as fits. Returns true once all is queued; until then, `writable` is asked for.
    pub fn send(&mut self, stream: &mut impl Stream) -> bool {
        if !self.chunked {
            self.range.start += if self.copy {
                stream.send(&self.payload.bytes()[self.range.start as usize..]) as u64
            } else {
                stream.send_shared(&self.payload, self.range.clone())
            };
            return self.range.is_empty();
        }
        while stream.is_writable() {
            let len = CHUNK.min(self.range.end - self.range.start);
            let mut line = std::io::Cursor::new([0; 8]);
            write!(line, "{len:x}\r\n").expect("a chunk's size has at most four digits");
            stream.send(&line.get_ref()[..line.position() as usize]);
            self.range.start +=
                stream.send_shared(&self.payload, self.range.start..self.range.start + len);
            stream.send(b"\r\n");
            if len == 0 {
                return true;
            }
        }
        stream.notify_writable();
        false
    }
}
