//! A quick reader for heads that are whole and plain: CRLF line ends, and no tab or other control.
//!
//! It checks all that `httparse` checks, sixteen bytes at a time, and hands each field straight to
//! its user. `httparse` reads whatever this declines, and a test holds the two together.

use wide::u8x16;

pub const LANES: usize = 16;

/// Zero in each lane whose byte is from `least` to `span` more.
#[inline(always)]
pub fn excess(bytes: u8x16, least: u8x16, span: u8x16) -> u8x16 {
    (bytes - least).saturating_sub(span)
}

/// All ones in each lane whose byte is from `least` to `most`.
#[inline(always)]
fn within(bytes: u8x16, least: u8, most: u8) -> u8x16 {
    excess(bytes, u8x16::splat(least), u8x16::splat(most - least)).simd_eq(u8x16::splat(0))
}

/// RFC 9110 §5.6.2.
static IS_TOKEN: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0u8);
    while byte < 128 {
        table[byte as usize] = matches!(byte, b'!' | b'#'..=b'\'' | b'*' | b'+' | b'-' | b'.' | b'^'..=b'`' | b'|' | b'~')
            || byte.is_ascii_alphanumeric();
        byte += 1;
    }
    table
};

/// Splits off the leading bytes that are from `least` to `~`. Something else must follow them.
#[inline(always)]
fn visible(bytes: &[u8], least: u8) -> Option<(&[u8], &[u8])> {
    let mut at = 0;
    while let Some(&lanes) = bytes.get(at..).and_then(<[u8]>::first_chunk) {
        let len = within(u8x16::new(lanes), least, b'~').to_bitmask().trailing_ones() as usize;
        if len < LANES {
            return bytes.split_at_checked(at + len);
        }
        at += LANES;
    }
    let tail = bytes.get(at..)?.iter().position(|byte| !(least..=b'~').contains(byte))?;
    bytes.split_at_checked(at + tail)
}

/// Splits off a token that `end` follows.
#[inline(always)]
fn token(bytes: &[u8], end: u8) -> Option<(&[u8], &[u8])> {
    // Most are short, and have only letters and hyphens.
    let plain = bytes.first_chunk().map_or(0, |&lanes| {
        let lanes = u8x16::new(lanes);
        let is_plain = within(lanes | u8x16::splat(0x20), b'a', b'z') | within(lanes, b'-', b'-');
        is_plain.to_bitmask().trailing_ones() as usize
    });
    let len = plain + bytes.get(plain..)?.iter().position(|&byte| !IS_TOKEN[usize::from(byte)])?;
    (len > 0 && bytes[len] == end).then(|| (&bytes[..len], &bytes[len + 1..]))
}

#[inline(always)]
fn rest_of_line(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (line, rest) = visible(bytes, b' ')?;
    Some((line, rest.strip_prefix(b"\r\n")?))
}

/// Reads `HTTP/1.x`, and returns `x`.
#[inline(always)]
fn version(bytes: &[u8]) -> Option<(u8, &[u8])> {
    match bytes.split_first_chunk()? {
        (b"HTTP/1.1", rest) => Some((1, rest)),
        (b"HTTP/1.0", rest) => Some((0, rest)),
        _ => None,
    }
}

/// The minor version, the status code, and what follows the line.
#[inline(always)]
pub fn status_line(bytes: &[u8]) -> Option<(u8, u16, &[u8])> {
    let (minor, rest) = version(bytes)?;
    if let Some(rest) = rest.strip_prefix(b" 200 OK\r\n") {
        return Some((minor, 200, rest));
    }
    let [b' ', a @ b'0'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9', b' ', rest @ ..] = rest else {
        return None;
    };
    let status = [a, b, c].iter().fold(0, |status, &digit| status * 10 + u16::from(digit - b'0'));
    Some((minor, status, rest_of_line(rest)?.1))
}

pub struct RequestLine<'a> {
    pub method: &'a [u8],
    pub target: &'a [u8],
    pub minor: u8,
}

#[inline(always)]
pub fn request_line(bytes: &[u8]) -> Option<(RequestLine<'_>, &[u8])> {
    let get = bytes.strip_prefix(b"GET ").map(|rest| (&b"GET"[..], rest));
    let (method, rest) = get.or_else(|| token(bytes, b' '))?;
    let (target, rest) = visible(rest, b'!').filter(|(target, _)| !target.is_empty())?;
    let (minor, rest) = version(rest.strip_prefix(b" ")?)?;
    Some((RequestLine { method, target, minor }, rest.strip_prefix(b"\r\n")?))
}

/// Shows `field` each name and value, at most `limit` of them, and returns what follows the head.
#[inline(always)]
pub fn fields(
    mut bytes: &[u8],
    limit: usize,
    mut field: impl FnMut(&[u8], &[u8]) -> Option<()>,
) -> Option<&[u8]> {
    for _ in 0..=limit {
        if let Some(rest) = bytes.strip_prefix(b"\r\n") {
            return Some(rest);
        }
        let (name, rest) = token(bytes, b':')?;
        let (value, rest) = rest_of_line(rest)?;
        field(name, value)?;
        bytes = rest;
    }
    None
}
