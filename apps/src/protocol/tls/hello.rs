//! A look at a ClientHello before rustls has it.
//!
//! As a server, rustls takes P-384 or P-521 whenever a client lists it at all. That would cost most clients a
//! second round trip and three times the work, so they get a configuration without those.

use rustls::NamedGroup;

use super::record;

const SUPPORTED_GROUPS: [u8; 2] = [0, 10];

/// Takes a vector whose length has `width` bytes.
fn vector<'a>(bytes: &mut &'a [u8], width: usize) -> Option<&'a [u8]> {
    let len = bytes.split_off(..width)?.iter().fold(0, |len, &byte| len << 8 | usize::from(byte));
    bytes.split_off(..len)
}

/// The client's groups, the preferred one first, if its hello is all in the first record (RFC 8446 §4.1.2).
pub fn groups(records: &[u8]) -> Option<impl Iterator<Item = NamedGroup>> {
    let mut message = vector(&mut records.get(record::HEADER - 2..)?, 2)?.get(1..)?;
    // After the version and the random: the session, the suites and the compressions.
    let mut hello = vector(&mut message, 3)?.get(2 + 32..)?;
    for width in [1, 2, 1] {
        vector(&mut hello, width)?;
    }
    let mut extensions = vector(&mut hello, 2)?;
    loop {
        let (kind, mut body) = (extensions.split_off(..2)?, vector(&mut extensions, 2)?);
        if kind == SUPPORTED_GROUPS {
            return Some(
                vector(&mut body, 2)?
                    .as_chunks()
                    .0
                    .iter()
                    .map(|&code| u16::from_be_bytes(code).into()),
            );
        }
    }
}
