//! The start line and fields of a message, reduced to what decides its framing.

use std::mem::MaybeUninit;
use std::ops::Range;

use httparse::{Header, ParserConfig, Status};

use super::scan::{self, RequestLine};
use super::{Body, Error, MAX_HEAD};

const MAX_FIELDS: usize = 256;

/// What was read and how many bytes it took, or `None` if more are needed.
type Parsed<T> = Result<Option<(T, usize)>, Error>;

#[derive(Clone, Copy, Debug, Default)]
struct Fields {
    length: Option<u64>,
    /// There is a Transfer-Encoding, and whether its last coding is chunked.
    chunked: Option<bool>,
    close: bool,
    keep_alive: bool,
    expects_continue: bool,
}

/// Whether `text` is `name` in any letter case. `name` has only lower-case letters, digits and hyphens.
#[inline(always)]
fn is<const N: usize>(text: &[u8], name: &[u8; N]) -> bool {
    <&[u8; N]>::try_from(text).is_ok_and(|text| {
        // Eight bytes at a time; the last word overlaps the one before.
        let word = |bytes: &[u8]| {
            bytes.iter().rev().take(8).fold(0, |word, &byte| word << 8 | u64::from(byte))
        };
        let same = |at: std::ops::Range<usize>| {
            word(&text[at.clone()]) | word(&[0x20; N][at.clone()]) == word(&name[at])
        };
        (0..N.div_ceil(8)).all(|part| {
            let end = N.min(8 * part + 8);
            same(end.saturating_sub(8)..end)
        })
    })
}

/// RFC 9110 §5.6.1.2: empty elements do not count.
fn items(list: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    list.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

#[inline]
fn decimal(digits: &[u8]) -> Option<u64> {
    let add = |number: u64, digit: &u8| {
        digit.is_ascii_digit().then(|| number * 10 + u64::from(digit - b'0'))
    };
    (1..=19).contains(&digits.len()).then(|| digits.iter().try_fold(0, add))?
}

/// RFC 9112 §6.3 (5): the length may be repeated, if always the same.
#[cold]
fn repeated_length(value: &[u8]) -> Option<u64> {
    let first = items(value).next().and_then(decimal)?;
    items(value).all(|item| decimal(item) == Some(first)).then_some(first)
}

/// The fields that have a bearing on what a head means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Name {
    ContentLength,
    Connection,
    TransferEncoding,
    Expect,
}

impl Name {
    #[inline(always)]
    fn of(name: &[u8]) -> Option<Self> {
        match name {
            _ if is(name, b"content-length") => Some(Self::ContentLength),
            _ if is(name, b"connection") => Some(Self::Connection),
            _ if is(name, b"transfer-encoding") => Some(Self::TransferEncoding),
            _ if is(name, b"expect") => Some(Self::Expect),
            _ => None,
        }
    }
}

/// Tells `found` where the values of all other fields are in a plain head.
pub fn free_values(head: &[u8], mut found: impl FnMut(Range<usize>)) {
    let first = head.iter().position(|&byte| byte == b'\n').map_or(head.len(), |end| end + 1);
    let mut at = first;
    scan::fields(&head[first..], MAX_FIELDS, |name, value| {
        let start = at + name.len() + b":".len();
        if Name::of(name).is_none() {
            found(start..start + value.len());
        }
        at = start + value.len() + b"\r\n".len();
        Some(())
    });
}

impl Fields {
    /// Takes note of one field. `None` if it makes the message malformed.
    #[inline(always)]
    fn note(&mut self, name: &[u8], value: &[u8]) -> Option<()> {
        match Name::of(name) {
            Some(Name::ContentLength) => {
                let length = decimal(value.strip_prefix(b" ").unwrap_or(value))
                    .or_else(|| repeated_length(value))?;
                return self
                    .length
                    .replace(length)
                    .is_none_or(|earlier| earlier == length)
                    .then_some(());
            }
            Some(Name::Connection) if value == b" close" => self.close = true,
            Some(Name::Connection) => {
                for option in items(value) {
                    self.close |= is(option, b"close");
                    self.keep_alive |= is(option, b"keep-alive");
                }
            }
            Some(Name::TransferEncoding) => {
                self.chunked =
                    items(value).next_back().map(|last| is(last, b"chunked")).or(self.chunked);
            }
            Some(Name::Expect) => {
                self.expects_continue |= items(value).any(|item| is(item, b"100-continue"));
            }
            None => {}
        }
        Some(())
    }

    /// Reads plain fields from `rest`, the end of `head`, and returns the head's length too.
    #[inline(always)]
    fn scan(head: &[u8], rest: &[u8]) -> Option<(Self, usize)> {
        let mut fields = Self::default();
        let rest = scan::fields(
            rest,
            MAX_FIELDS,
            #[inline(always)]
            |name, value| fields.note(name, value),
        )?;
        Some((fields, head.len() - rest.len()))
    }

    fn of(headers: &[Header<'_>]) -> Result<Self, Error> {
        let mut fields = Self::default();
        let noted =
            headers.iter().try_for_each(|header| fields.note(header.name.as_bytes(), header.value));
        noted.map(|()| fields).ok_or(Error::Malformed)
    }

    /// RFC 9112 §9.3; and §6.1 for a message whose framing is in doubt.
    fn persists(self, minor_version: u8) -> bool {
        let is_ambiguous = self.chunked.is_some() && (self.length.is_some() || minor_version == 0);
        !self.close && !is_ambiguous && (minor_version == 1 || self.keep_alive)
    }
}

#[inline]
fn length_of(status: httparse::Result<usize>) -> Result<Option<usize>, Error> {
    match status {
        Ok(Status::Complete(len)) => Ok(Some(len)),
        Ok(Status::Partial) => Ok(None),
        Err(httparse::Error::TooManyHeaders) => Err(Error::TooLarge),
        Err(_) => Err(Error::Malformed),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResponseHead {
    pub status: u16,
    pub body: Body,
    pub persists: bool,
}

impl ResponseHead {
    pub fn parse(bytes: &[u8], answers_head: bool) -> Parsed<Self> {
        Self::parse_plain(bytes, answers_head)
            .map_or_else(|| Self::parse_any(bytes, answers_head), |head| Ok(Some(head)))
    }

    /// The head and its length, if it is whole, well formed and plain.
    #[inline(always)]
    pub fn parse_plain(bytes: &[u8], answers_head: bool) -> Option<(Self, usize)> {
        let (minor, status, rest) = scan::status_line(bytes)?;
        let (fields, len) = Fields::scan(bytes, rest)?;
        Some((Self::new(minor, status, fields, answers_head)?, len))
    }

    fn parse_any(bytes: &[u8], answers_head: bool) -> Parsed<Self> {
        let mut headers = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut response = httparse::Response::new(&mut []);
        // RFC 9112 §5.2: a client unfolds. The line ends stay in the value, as white space.
        let status = ParserConfig::default()
            .allow_obsolete_multiline_headers_in_responses(true)
            .parse_response_with_uninit_headers(&mut response, bytes, &mut headers);
        let Some(len) = length_of(status)? else { return Ok(None) };
        let (minor, code) = (response.version.unwrap_or(0), response.code.unwrap_or(0));
        let head = Self::new(minor, code, Fields::of(response.headers)?, answers_head);
        Ok(Some((head.ok_or(Error::Malformed)?, len)))
    }

    #[inline(always)]
    fn new(minor: u8, status: u16, fields: Fields, answers_head: bool) -> Option<Self> {
        // RFC 9112 §6.3.
        let body = match (fields.chunked, fields.length) {
            _ if answers_head || status < 200 || status == 204 || status == 304 => Body::Length(0),
            (Some(true), _) => Body::chunked(),
            (None, Some(length)) => Body::Length(length),
            _ => Body::UntilClose,
        };
        // After 101, what follows is no longer HTTP.
        let persists = fields.persists(minor) && body != Body::UntilClose && status != 101;
        (status >= 100).then_some(Self { status, body, persists })
    }

    /// Whether the real response is still to come.
    pub fn is_interim(&self) -> bool {
        self.status < 200 && self.status != 101
    }
}

/// A request's head, with its target turned into a `T`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestHead<T> {
    pub target: T,
    pub body: Body,
    pub is_head: bool,
    pub is_http_10: bool,
    pub persists: bool,
    pub expects_continue: bool,
}

impl<T> RequestHead<T> {
    pub fn parse(bytes: &[u8], route: impl Fn(&[u8]) -> T) -> Parsed<Self> {
        Self::parse_plain(bytes, &route)
            .map_or_else(|| Self::parse_any(bytes, route), |head| Ok(Some(head)))
    }

    /// The head and its length, if it is whole, well formed and plain.
    #[inline(always)]
    pub fn parse_plain(bytes: &[u8], route: impl Fn(&[u8]) -> T) -> Option<(Self, usize)> {
        let (line, rest) = scan::request_line(bytes)?;
        let (fields, len) = Fields::scan(bytes, rest)?;
        Some((Self::new(line, fields, route)?, len))
    }

    fn parse_any(bytes: &[u8], route: impl Fn(&[u8]) -> T) -> Parsed<Self> {
        let mut headers = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut request = httparse::Request::new(&mut []);
        let Some(len) = length_of(request.parse_with_uninit_headers(bytes, &mut headers))? else {
            return Ok(None);
        };
        let [method, target] =
            [request.method, request.path].map(|text| text.unwrap_or_default().as_bytes());
        let line = RequestLine { method, target, minor: request.version.unwrap_or(0) };
        let head = Self::new(line, Fields::of(request.headers)?, route);
        Ok(Some((head.ok_or(Error::Malformed)?, len)))
    }

    #[inline(always)]
    fn new(line: RequestLine<'_>, fields: Fields, route: impl Fn(&[u8]) -> T) -> Option<Self> {
        // RFC 9112 §6.3.
        let body = match fields.chunked {
            None => Body::Length(fields.length.unwrap_or(0)),
            Some(true) => Body::chunked(),
            Some(false) => return None,
        };
        Some(Self {
            target: route(line.target),
            body,
            is_head: line.method == b"HEAD",
            is_http_10: line.minor == 0,
            persists: fields.persists(line.minor),
            expects_continue: fields.expects_continue && line.minor > 0,
        })
    }
}

/// The beginning of a head that did not arrive in one piece.
#[derive(Debug, Default)]
pub struct PartialHead(Vec<u8>);

impl PartialHead {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn clear(&mut self) {
        self.0.clear();
        self.0.shrink_to(2048);
    }

    /// Continues the head with `bytes`. Returns it and how many of `bytes` it took once it is whole;
    /// until then they are all kept.
    pub fn feed<T>(&mut self, bytes: &[u8], parse: impl FnOnce(&[u8]) -> Parsed<T>) -> Parsed<T> {
        let held = self.0.len();
        let bytes = &bytes[..bytes.len().min(MAX_HEAD - held)];
        let parsed = if held == 0 {
            parse(bytes)?
        } else {
            self.0.extend_from_slice(bytes);
            // Parsing starts from the top, so it waits for an empty line after a line with text:
            // a head sent byte by byte must not cost the square of its length.
            let new = &self.0[held.saturating_sub(4)..];
            let ends_head = |at: usize| {
                let after = new[at + 1..].strip_prefix(b"\r").unwrap_or(&new[at + 1..]);
                !matches!(new[at], b'\r' | b'\n')
                    && (after.starts_with(b"\n\n") || after.starts_with(b"\n\r\n"))
            };
            if (0..new.len()).any(ends_head) { parse(&self.0)? } else { None }
        };
        match parsed {
            Some((head, len)) => {
                self.clear();
                Ok(Some((head, len - held)))
            }
            None if held + bytes.len() == MAX_HEAD => Err(Error::TooLarge),
            None if held == 0 => {
                self.0.extend_from_slice(bytes);
                Ok(None)
            }
            None => Ok(None),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `good`, each of its prefixes, and every change, insertion or removal of one byte.
    fn variants(good: &[u8]) -> impl Iterator<Item = Vec<u8>> {
        (0..good.len()).flat_map(move |at| {
            let (before, after) = good.split_at(at);
            let changed = (0..=255).flat_map(move |byte| {
                [[before, &[byte], &after[1..]].concat(), [before, &[byte], after].concat()]
            });
            changed.chain([before.to_vec(), [before, &after[1..]].concat()])
        })
    }

    #[test]
    fn whatever_the_quick_reader_accepts_httparse_reads_the_same_way() {
        let mut accepted = 0;
        for good in [
            &b"HTTP/1.1 200 OK\r\nServer: x y\r\nContent-Length: 12\r\n\r\nbody"[..],
            b"HTTP/1.0 404 Not Found\r\nconnection: Keep-Alive \r\nTransfer-Encoding: gzip, chunked\r\nE:\r\n\r\n",
            b"HEAD /a/long/path?q=1 HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\ncontent-length: 3, 3\r\n\r\n",
        ] {
            for bytes in variants(good) {
                if let Some(head) = ResponseHead::parse_plain(&bytes, false) {
                    assert_eq!(ResponseHead::parse_any(&bytes, false), Ok(Some(head)), "{}", bytes.escape_ascii());
                    accepted += 1;
                }
                if let Some(head) = RequestHead::parse_plain(&bytes, <[u8]>::to_vec) {
                    assert_eq!(RequestHead::parse_any(&bytes, <[u8]>::to_vec), Ok(Some(head)), "{}", bytes.escape_ascii());
                    accepted += 1;
                }
            }
        }
        assert!(accepted > 10_000);
    }
}
