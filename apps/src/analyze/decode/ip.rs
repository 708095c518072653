//! IP, and the tunnels that run straight over it.

use etherparse::err::ipv4::HeaderSliceError;
use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice};

use super::cursor::{Cursor, Ip, Layer};
use crate::analyze::skip::Skip;
use crate::analyze::tunnel::Kind;

pub fn header(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    // A segment that is left for a NIC to cut may state no length.
    let end = |c: &Cursor<'_>, uncounted: usize, len: u16| {
        if len == 0 { c.frame_len } else { c.at + uncounted + usize::from(len) }
    };
    match c.byte(0)? >> 4 {
        4 => {
            let own = Ipv4HeaderSlice::from_slice(c.rest()).map_err(|error| match error {
                HeaderSliceError::Len(_) => Skip::Cut,
                HeaderSliceError::Content(_) => Skip::Malformed,
            })?;
            c.ip = Ip {
                addresses: [own.source().into(), own.destination().into()],
                id: own.identification().into(),
                ttl: own.ttl(),
                end: end(c, 0, own.total_len()),
                offset: 8 * usize::from(own.fragments_offset().value()),
                has_more: own.more_fragments(),
            };
            c.then(own.slice().len(), Layer::Protocol(own.protocol().0))
        }
        6 => {
            let own = Ipv6HeaderSlice::from_slice(c.rest()).map_err(|_| Skip::Cut)?;
            c.ip = Ip {
                addresses: [own.source().into(), own.destination().into()],
                id: 0,
                ttl: own.hop_limit(),
                end: end(c, 40, own.payload_length()),
                offset: 0,
                has_more: false,
            };
            c.then(40, Layer::Protocol(own.next_header().0))
        }
        _ => Err(Skip::Other("not IP")),
    }
}

pub fn payload(c: &mut Cursor<'_>, protocol: u8) -> Result<Layer, Skip> {
    let extension = |c: &mut Cursor<'_>, unit: usize, uncounted: usize| {
        let [next, len] = c.take(0)?;
        c.then(unit * (usize::from(len) + uncounted), Layer::Protocol(next))
    };
    match protocol {
        43 => {
            // Until the last hop of a route, its end is in this header: first with segment routing.
            let [_, len, kind, left] = c.take(0)?;
            if left > 0 && len >= 2 && matches!(kind, 0 | 2 | 4) {
                let at = if kind == 4 { 8 } else { 8 * usize::from(len) - 8 };
                c.ip.addresses[1] = c.take::<16>(at)?.into();
            }
            extension(c, 8, 1)
        }
        // Hop-by-hop and destination options, and the authentication header.
        0 | 60 => extension(c, 8, 1),
        51 => extension(c, 4, 2),
        44 => {
            let place = c.short(2)?;
            (c.ip.id, c.ip.offset, c.ip.has_more) =
                (c.word(4)?, (place & !7).into(), place & 1 != 0);
            c.then(8, Layer::Protocol(c.byte(0)?))
        }
        4 | 41 => c.enter(Kind::IpInIp, None).map(|()| Layer::Ip),
        47 => gre(c),
        97 | 143 => {
            c.enter(Kind::EtherIp, None)?;
            c.then(if protocol == 97 { 2 } else { 0 }, Layer::Ethernet)
        }
        115 => l2tp_session(c),
        137 => Ok(Layer::EtherType(0x8847)),
        50 => Err(Skip::Encrypted("IPsec")),
        108 => Err(Skip::Unopened("IPComp")),
        other => Err(Skip::IpProtocol(other)),
    }
}

/// RFC 3931. Only its control channel knows the lengths of the cookie and the sublayer.
pub fn l2tp_session(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    let session = c.word(0)?;
    if session == 0 {
        return Err(Skip::Other("L2TP's own"));
    }
    c.enter(Kind::L2tp, Some(session))?;
    let len = [4, 8, 12, 16].into_iter().find(|&len| c.has_ethernet(len));
    c.then(len.ok_or(Skip::Unopened("L2TPv3 with no IP that maar can find"))?, Layer::Ethernet)
}

/// RFC 2784 and RFC 2890, and PPTP's version of RFC 2637.
pub fn gre(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    let (flags, ether_type) = (c.short(0)?, c.short(2)?);
    let size = |mask: u16| if flags & mask != 0 { 4 } else { 0 };
    if flags & 0x4000 != 0 {
        return Err(Skip::Unopened("GRE with a source route"));
    }
    let (is_pptp, key_at) = (flags & 7 == 1, 4 + size(0x8000));
    let key = (flags & 0x2000 != 0).then(|| c.word(key_at)).transpose()?;
    c.skip(key_at + size(0x2000) + size(0x1000) + if is_pptp { size(0x80) } else { 0 });
    match ether_type {
        // ERSPAN's first type has no sequence number, and no header of its own.
        0x88be if flags & 0x1000 == 0 => c.enter(Kind::Erspan, None).map(|()| Layer::Ethernet),
        0x88be | 0x22eb => erspan(c),
        _ if is_pptp && flags & 0x1000 == 0 => Err(Skip::Other("PPTP's own")),
        _ => {
            // PPTP has the payload's length in the key's upper half.
            c.enter(Kind::Gre, key.map(|key| if is_pptp { key & 0xffff } else { key }))?;
            match ether_type {
                0 => Err(Skip::Other("GRE keep-alives")),
                // WCCP, whose second version adds a word.
                0x883e => c.then(if c.has_ip(0) { 0 } else { 4 }, Layer::Ip),
                // Aruba's access points.
                0x8200 | 0x8210..=0x8370 if ether_type & 0xf == 0 => {
                    Ok(Layer::Wifi { is_padded: false })
                }
                _ => Ok(Layer::EtherType(ether_type)),
            }
        }
    }
}

fn erspan(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    c.enter(Kind::Erspan, Some((c.short(2)? & 0x3ff).into()))?;
    c.vantage.vlans = (c.short(0)? & 0xfff).into();
    if c.byte(0)? >> 4 != 2 {
        return c.then(8, Layer::Ethernet);
    }
    let flags = c.short(10)?;
    let next = if flags >> 10 & 0x1f == 2 { Layer::Ip } else { Layer::Ethernet };
    c.then(if flags & 1 != 0 { 20 } else { 12 }, next)
}
