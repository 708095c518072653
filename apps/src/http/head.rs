//! The start line and fields of a message, reduced to what decides its framing.

use std::mem::MaybeUninit;

use httparse::{Header, ParserConfig, Status};

use super::{Body, Error};

/// The longest head, in bytes.
pub const MAX_HEAD: usize = 64 * 1024;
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

fn items(list: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    list.split(|&byte| byte == b',').map(<[u8]>::trim_ascii)
}

#[inline]
fn decimal(digits: &[u8]) -> Option<u64> {
    let add = |number: u64, digit: &u8| {
        digit.is_ascii_digit().then(|| number * 10 + u64::from(digit - b'0'))
    };
    (1..=19).contains(&digits.len()).then(|| digits.iter().try_fold(0, add))?
}

impl Fields {
    #[inline(always)]
    fn read(headers: &[Header<'_>]) -> Result<Self, Error> {
        let mut fields = Self::default();
        for &Header { name, value } in headers {
            let name = name.as_bytes();
            if is(name, b"content-length") {
                // RFC 9112 §6.3 (5): it may be repeated, if always the same.
                let first = decimal(value).or_else(|| {
                    let first = items(value).next().and_then(decimal)?;
                    items(value).all(|item| decimal(item) == Some(first)).then_some(first)
                });
                let length =
                    first.filter(|&length| fields.length.is_none_or(|earlier| earlier == length));
                fields.length = Some(length.ok_or(Error::Malformed)?);
            } else if is(name, b"connection") {
                for option in items(value) {
                    fields.close |= is(option, b"close");
                    fields.keep_alive |= is(option, b"keep-alive");
                }
            } else if is(name, b"transfer-encoding") {
                fields.chunked =
                    Some(items(value).next_back().is_some_and(|last| is(last, b"chunked")));
            } else if is(name, b"expect") {
                fields.expects_continue = is(value, b"100-continue");
            }
        }
        Ok(fields)
    }

    /// RFC 9112 §9.3; and §6.1 for a message with both kinds of framing.
    fn persists(self, minor_version: Option<u8>) -> bool {
        let is_ambiguous = self.chunked.is_some() && self.length.is_some();
        !self.close && !is_ambiguous && (minor_version == Some(1) || self.keep_alive)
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
    #[inline(always)]
    pub fn parse(bytes: &[u8], answers_head: bool) -> Parsed<Self> {
        let mut headers = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut response = httparse::Response::new(&mut []);
        let parser = ParserConfig::default();
        let Some(len) = length_of(parser.parse_response_with_uninit_headers(
            &mut response,
            bytes,
            &mut headers,
        ))?
        else {
            return Ok(None);
        };
        let (status, fields) = (
            response.code.filter(|&code| code >= 100).ok_or(Error::Malformed)?,
            Fields::read(response.headers)?,
        );
        // RFC 9112 §6.3.
        let body = match (fields.chunked, fields.length) {
            _ if answers_head || status < 200 || status == 204 || status == 304 => Body::Length(0),
            (Some(true), _) => Body::chunked(),
            (None, Some(length)) => Body::Length(length),
            _ => Body::UntilClose,
        };
        // After 101, what follows is no longer HTTP.
        let persists =
            fields.persists(response.version) && body != Body::UntilClose && status != 101;
        Ok(Some((Self { status, body, persists }, len)))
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
    #[inline(always)]
    pub fn parse(bytes: &[u8], route: impl FnOnce(&str) -> T) -> Parsed<Self> {
        let mut headers = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut request = httparse::Request::new(&mut []);
        let Some(len) = length_of(request.parse_with_uninit_headers(bytes, &mut headers))? else {
            return Ok(None);
        };
        let (fields, is_http_10) = (Fields::read(request.headers)?, request.version == Some(0));
        // RFC 9112 §6.3.
        let body = match fields.chunked {
            None => Body::Length(fields.length.unwrap_or(0)),
            Some(true) => Body::chunked(),
            Some(false) => return Err(Error::Malformed),
        };
        let head = Self {
            target: route(request.path.unwrap_or_default()),
            body,
            is_head: request.method == Some("HEAD"),
            is_http_10,
            persists: fields.persists(request.version),
            expects_continue: fields.expects_continue && !is_http_10,
        };
        Ok(Some((head, len)))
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
