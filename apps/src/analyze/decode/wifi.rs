//! IEEE 802.11's data frames.

use super::cursor::{Cursor, Layer};
use crate::analyze::skip::Skip;

pub fn header(c: &mut Cursor<'_>, is_padded: bool) -> Result<Layer, Skip> {
    let [kind, flags] = match c.take(0)? {
        // The version is zero, so these are swapped, as Cisco's access points send them in CAPWAP.
        [flags, kind] if flags & 3 != 0 => [kind, flags],
        both => both,
    };
    if kind & 0x4f != 0x08 {
        return Err(Skip::Other("802.11's own"));
    }
    // A frame is sent again until it is acknowledged, and again by the access point.
    (c.vantage.port[1], c.vantage.is_vague) = ((flags & 3).into(), true);
    let (mut len, mut next) = (if flags & 3 == 3 { 30 } else { 24 }, Layer::Llc);
    if kind & 0x80 != 0 {
        if c.byte(len)? & 0x80 != 0 {
            next = Layer::Subframe;
        }
        len += if flags & 0x80 != 0 { 6 } else { 2 };
    }
    if is_padded {
        len = len.next_multiple_of(4);
    }
    if flags & 0x40 != 0 {
        // A driver may have decrypted it, and left the flag or even the cipher's header.
        let llc = len + if matches!(next, Layer::Subframe) { 14 } else { 0 };
        let extra = [0, 8].into_iter().find(|extra| c.word(llc + extra) == Ok(0xaaaa_0300));
        len += extra.ok_or(Skip::Encrypted("protected 802.11"))?;
    }
    c.then(len, next)
}

pub fn subframe(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    let len = (14 + usize::from(c.short(12)?)).next_multiple_of(4);
    if c.word(len + 14) == Ok(0xaaaa_0300) {
        c.next_subframe = None;
        let mut next = Box::new(c.clone());
        next.skip(len);
        c.next_subframe = Some(next);
    }
    c.then(14, Layer::Llc)
}
