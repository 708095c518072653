//! Writing requests.

use crate::protocol::http::Request;

/// The head. If it `closes`, it asks for that in place of what the request's own fields say.
pub fn head(request: &Request, closes: bool) -> String {
    let Request { method, target, fields, is_http_10, .. } = request;
    let fields =
        fields.iter().filter(|(name, _)| !(closes && name.eq_ignore_ascii_case("connection")));
    let fields: String = fields.map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    let closing = if closes && !is_http_10 { "Connection: close\r\n" } else { "" };
    format!("{method} {target} HTTP/1.{}\r\n{fields}{closing}\r\n", u8::from(!is_http_10))
}

/// What is queued first: all of it, unless it is an upload.
pub fn opening(request: &Request, closes: bool) -> Vec<u8> {
    let mut bytes = head(request, closes).into_bytes();
    if request.shape().upload.is_some() {
        return bytes;
    }
    let body = request.body.to_vec();
    match (request.is_chunked(), body.len()) {
        (false, _) => bytes.extend(body),
        (true, 0) => bytes.extend(b"0\r\n\r\n"),
        (true, size) => {
            bytes.extend([format!("{size:x}\r\n").as_bytes(), &body, b"\r\n0\r\n\r\n"].concat())
        }
    }
    bytes
}
