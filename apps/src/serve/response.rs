//! Writing responses.

use std::io::Write;
use std::ops::Range;

use maar_engine::{Conn, Payload};

const CHUNK: u64 = 16 * 1024;

/// What the response says about its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Persistence {
    Implied,
    /// HTTP/1.0 has to be told that the connection stays open.
    KeepAlive,
    Close,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    Chunked,
}

/// Appends a response's head to `out`.
pub fn write_head(out: &mut Vec<u8>, status: u16, framing: Framing, persistence: Persistence) {
    let code =
        ::http::StatusCode::from_u16(status).unwrap_or(::http::StatusCode::INTERNAL_SERVER_ERROR);
    let mut digits = itoa::Buffer::new();
    let framing = match framing {
        // RFC 9110 §8.6.
        _ if status == 204 || status == 304 => [""; 3],
        Framing::Length(length) => ["Content-Length: ", digits.format(length), "\r\n"],
        Framing::Chunked => ["Transfer-Encoding: chunked\r\n", "", ""],
    };
    let connection = match persistence {
        Persistence::Implied => "",
        Persistence::KeepAlive => "Connection: keep-alive\r\n",
        Persistence::Close => "Connection: close\r\n",
    };
    let start =
        ["HTTP/1.1 ", code.as_str(), " ", code.canonical_reason().unwrap_or_default(), "\r\n"];
    for part in start.into_iter().chain(framing).chain([connection, "\r\n"]) {
        out.extend_from_slice(part.as_bytes());
    }
}

/// What is left of a response's body.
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
    pub fn send(&mut self, conn: &mut Conn<'_>) -> bool {
        if !self.chunked {
            self.range.start += if self.copy {
                conn.send(&self.payload.bytes()[self.range.start as usize..]) as u64
            } else {
                conn.send_shared(&self.payload, self.range.clone())
            };
            return self.range.is_empty();
        }
        while conn.is_writable() {
            let len = CHUNK.min(self.range.end - self.range.start);
            let mut line = std::io::Cursor::new([0; 8]);
            write!(line, "{len:x}\r\n").expect("a chunk's size has at most four digits");
            conn.send(&line.get_ref()[..line.position() as usize]);
            self.range.start +=
                conn.send_shared(&self.payload, self.range.start..self.range.start + len);
            conn.send(b"\r\n");
            if len == 0 {
                return true;
            }
        }
        conn.notify_writable();
        false
    }
}
