//! The tunnels that run over UDP. A port counts only with a header that fits, since any can be a client's.

use super::cursor::{Cursor, Layer};
use super::{ethernet, ip};
use crate::analyze::skip::Skip;
use crate::analyze::tunnel::Kind;

const PLAIN: Skip = Skip::IpProtocol(17);

pub fn header(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    let ports = [c.short(2), c.short(0)].map(Result::unwrap_or_default);
    c.skip(8);
    for port in ports {
        match by_port(c, port) {
            Err(PLAIN) => {}
            // It has no more to it.
            Err(Skip::Cut) if c.at + c.rest().len() >= c.ip.end => return Err(PLAIN),
            decided => return decided,
        }
    }
    // These two are often put on other ports, and are unmistakable.
    match c.take(0) {
        Ok([8, 0, 0, 0, _, _, _, 0]) if c.has_ethernet(8) => by_port(c, 4789),
        Ok([words @ 0..0x40, 0 | 0x40, 0x65, 0x58, _, _, _, 0])
            if c.has_ethernet(8 + 4 * usize::from(words)) =>
        {
            by_port(c, 6081)
        }
        Ok([4, 0, 0, 0, ..])
            if c.ip.end.saturating_sub(c.at).is_multiple_of(16) || ports.contains(&51820) =>
        {
            Err(Skip::Encrypted("WireGuard"))
        }
        _ if ports.contains(&443) => Err(Skip::Other("QUIC")),
        _ => Err(PLAIN),
    }
}

fn by_port(c: &mut Cursor<'_>, port: u16) -> Result<Layer, Skip> {
    match port {
        // RFC 7348, on IANA's port and on Linux's; and its generic extension.
        4789 | 4790 | 8472 if c.byte(0)? & 0x38 == 8 && c.byte(7)? == 0 => {
            let next = if c.byte(0)? & 4 != 0 {
                ethernet::next_protocol(c.byte(3)?)?
            } else {
                Layer::Ethernet
            };
            c.enter(Kind::Vxlan, Some(c.word(4)? >> 8))?;
            c.then(8, next)
        }
        // RFC 8926.
        6081 if c.byte(0)? < 0x40 && c.short(2)? >= 0x600 => {
            c.enter(Kind::Geneve, Some(c.word(4)? >> 8))?;
            c.typed(2, 8 + 4 * usize::from(c.byte(0)?))
        }
        2152 | 2123 if c.short(0)? & 0xf0ff == 0x30ff => gtp(c),
        1701 => l2tp(c),
        // RFC 8086 and RFC 7510, whose source port means nothing.
        4754 if c.short(0)? & 0x4fff == 0 => ip::gre(c),
        6635 if c.rest().len() >= 24 => Ok(Layer::EtherType(0x8847)),
        3544 => teredo(c),
        5072 if c.byte(2)? & 0xf == 1 && matches!(c.byte(3)?, 4 | 41) => {
            c.enter(Kind::Ayiya, None)?;
            c.then(8 + (1 << (c.byte(0)? >> 4)) + 4 * usize::from(c.byte(1)? >> 4), Layer::Ip)
        }
        5247 if c.byte(0)? == 0 && c.byte(1)? >= 0x10 => capwap(c),
        37008 if c.word(0)? & !0x1_0000 == 0x0100_0001 => tzsp(c),
        4500 if c.word(0).is_ok_and(|index| index != 0) => Err(Skip::Encrypted("IPsec")),
        1194 if matches!(c.byte(0)? >> 3, 6 | 9) => Err(Skip::Encrypted("OpenVPN")),
        _ => Err(PLAIN),
    }
}

/// 3GPP TS 29.281. Each extension ends with the type of the next.
fn gtp(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    let flags = c.byte(0)?;
    let mut len = if flags & 7 == 0 { 8 } else { 12 };
    while flags & 4 != 0 && c.byte(len - 1)? != 0 {
        len +=
            4 * usize::from(Some(c.byte(len)?).filter(|&words| words > 0).ok_or(Skip::Malformed)?);
    }
    c.enter(Kind::Gtp, Some(c.word(4)?))?;
    c.then(len, if !c.has_ip(len) && c.has_ethernet(len) { Layer::Ethernet } else { Layer::Ip })
}

/// RFC 2661, and the third version.
fn l2tp(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    let flags = c.short(0)?;
    let size = |mask: u16, len: usize| if flags & mask != 0 { len } else { 0 };
    match flags & 0x800f {
        2 => c.skip(2 + size(0x4000, 2)),
        3 => return c.then(4, Layer::Protocol(115)),
        _ => return Err(PLAIN),
    }
    c.enter(Kind::L2tp, Some(c.short(2)?.into()))?;
    c.skip(4 + size(0x0800, 4));
    let padding = if flags & 0x0200 != 0 { 2 + usize::from(c.short(0)?) } else { 0 };
    c.then(padding, Layer::Ppp)
}

/// RFC 4380 §5.1.1: an authentication and an origin may come first.
fn teredo(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    let mut len = match c.take(0)? {
        [0, 1, identity, proof] => 13 + usize::from(identity) + usize::from(proof),
        _ => 0,
    };
    len += if c.short(len)? == 0 { 8 } else { 0 };
    if c.byte(len)? >> 4 != 6 {
        return Err(PLAIN);
    }
    c.enter(Kind::Teredo, None)?;
    c.then(len, Layer::Ip)
}

/// RFC 5415 §4.3.
fn capwap(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    let flags = c.short(2)?;
    if flags & 8 != 0 {
        return Err(Skip::Other("CAPWAP keep-alives"));
    } else if flags & 0x80 != 0 && c.short(6)? >> 3 != 0 {
        return Err(Skip::Fragment);
    }
    c.enter(Kind::Capwap, None)?;
    let next = if flags & 0x100 != 0 { Layer::Wifi { is_padded: false } } else { Layer::Ethernet };
    c.then(4 * usize::from(c.byte(1)? >> 3), next)
}

/// What MikroTik's sniffer sends.
fn tzsp(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    c.enter(Kind::Tzsp, None)?;
    c.skip(4);
    loop {
        match c.byte(0)? {
            0 => c.skip(1),
            1 => return c.then(1, Layer::Ethernet),
            _ => c.skip(2 + usize::from(c.byte(1)?)),
        }
    }
}
