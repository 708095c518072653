//! HPACK's representations of a field (RFC 7541 §6).

use super::table::STATIC;

/// The first bits of each, and how many are left for a number.
pub type Prefix = (u8, u32);
pub const INDEXED: Prefix = (0x80, 7);
pub const INSERTED: Prefix = (0x40, 6);
pub const TABLE_SIZE: Prefix = (0x20, 5);
pub const LITERAL: Prefix = (0, 4);

const FIRST_STATUS: usize = 8;
const CONTENT_LENGTH: usize = 28;

/// §5.1.
#[inline(always)]
pub fn integer(out: &mut Vec<u8>, (pattern, bits): Prefix, number: usize) {
    let full = (1 << bits) - 1;
    out.push(pattern | number.min(full) as u8);
    if let Some(mut rest) = number.checked_sub(full) {
        while rest >= 0x80 {
            out.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        out.push(rest as u8);
    }
}

#[inline(always)]
pub fn plain_string(out: &mut Vec<u8>, text: &[u8]) {
    integer(out, (0, 7), text.len());
    out.extend_from_slice(text);
}

/// In the Huffman code, if that is shorter.
pub fn short_string(out: &mut Vec<u8>, text: &[u8]) {
    let mut coded = Vec::new();
    if httlib_huffman::encode(text, &mut coded).is_err() || coded.len() >= text.len() {
        return plain_string(out, text);
    }
    integer(out, (0x80, 7), coded.len());
    out.extend(coded);
}

/// All of a literal field but its value.
pub fn name(prefix: Prefix, name: &str) -> Vec<u8> {
    let (mut out, index) = (Vec::new(), STATIC.iter().position(|entry| entry.0 == name));
    integer(&mut out, prefix, index.map_or(0, |index| index + 1));
    if index.is_none() {
        short_string(&mut out, name.as_bytes());
    }
    out
}

#[inline(always)]
pub fn content_length(out: &mut Vec<u8>, length: u64) {
    integer(out, LITERAL, CONTENT_LENGTH);
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(length);
    out.push(digits.len() as u8);
    // They are too few to be worth a call.
    digits.bytes().for_each(|digit| out.push(digit));
}

/// Appends a response's fields. They are too short to need the dynamic table.
#[inline]
pub fn response_head(out: &mut Vec<u8>, status: u16, length: Option<u64>) {
    match [200, 204, 206, 304, 400, 404, 500].iter().position(|&known| known == status) {
        Some(place) => integer(out, INDEXED, FIRST_STATUS + place),
        None => {
            integer(out, LITERAL, FIRST_STATUS);
            plain_string(out, itoa::Buffer::new().format(status).as_bytes());
        }
    }
    // RFC 9110 §8.6.
    if let Some(length) = length.filter(|_| status != 204 && status != 304) {
        content_length(out, length);
    }
}
