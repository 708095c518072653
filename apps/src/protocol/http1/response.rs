//! Writing the heads of responses.

use super::RequestHead;

/// What the response says about its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Persistence {
    Implied,
    /// HTTP/1.0 has to be told that the connection stays open.
    KeepAlive,
    Close,
}

impl Persistence {
    #[inline(always)]
    pub fn after<T>(request: &RequestHead<T>) -> Self {
        match (request.persists, request.is_http_10) {
            (false, _) => Self::Close,
            (true, true) => Self::KeepAlive,
            (true, false) => Self::Implied,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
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
        Framing::UntilClose => [""; 3],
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
