//! A capture's outermost header. tcpdump.org's list of link types describes each.

use super::cursor::{Cursor, Layer};
use crate::analyze::skip::Skip;

pub const NFLOG: i32 = 239;
const WIFI: Layer = Layer::Wifi { is_padded: false };

pub fn header(c: &mut Cursor<'_>, link_type: i32) -> Result<Layer, Skip> {
    match link_type {
        1 => Ok(Layer::Ethernet),
        // BSD's loopback, whose family has another number on each system.
        0 | 108 => c.then(4, Layer::Ip),
        12 | 14 | 101 | 228 | 229 => Ok(Layer::Ip),
        113 => {
            (c.vantage.port[1], c.vantage.is_vague) = (c.short(0)?.into(), true);
            cooked(c, [2, 14], 16)
        }
        276 => {
            c.vantage.port = [c.word(4)?, c.byte(10)?.into()];
            cooked(c, [8, 0], 20)
        }
        NFLOG => nflog(c),
        // OpenBSD's packet filter and its IPsec interface, and Solaris' ipnet.
        117 => c.then(usize::from(c.byte(0)?).next_multiple_of(4), Layer::Ip),
        109 => c.then(12, Layer::Ip),
        226 => c.then(24, Layer::Ip),
        // Apple's header for several interfaces.
        149 | 258 if c.word(4)? == 0x0100_0000 => {
            c.vantage.port = [c.word(12)?, c.word(16)?];
            let [len, inner] = [c.word(0)?, c.word(8)?].map(u32::swap_bytes);
            c.then(len as usize, Layer::Link(inner as i32))
        }
        9 | 50 if c.byte(0)? & 0x7f != 0x0f => Ok(Layer::Ppp),
        // Cisco's HDLC.
        9 | 50 | 104 | 112 => c.typed(2, 4),
        204 => c.then(1, Layer::Ppp),
        51 => Ok(Layer::EtherType(0x8864)),
        107 => frame_relay(c),
        // Token ring, whose source address says whether a route follows; FDDI; ATM.
        6 if c.byte(8)? & 0x80 != 0 => c.then(14 + usize::from(c.byte(14)? & 0x1f), Layer::Llc),
        6 => c.then(14, Layer::Llc),
        10 => c.then(13, Layer::Llc),
        11 | 100 => Ok(Layer::Llc),
        // IP over InfiniBand.
        242 => c.typed(40, 44),
        105 => Ok(WIFI),
        127 => radiotap(c),
        // The headers of Prism and of AVS, which is also found under Prism's number.
        119 if c.word(0)? >> 4 != 0x0802_1100 => c.then(144, WIFI),
        119 | 163 => c.then(c.word(4)? as usize, WIFI),
        // Per-packet information.
        192 => {
            let inner = c.word(4)?.swap_bytes() as i32;
            c.then(c.short(2)?.swap_bytes().into(), Layer::Link(inner))
        }
        197 => erf(c),
        // Ethernet after netANALYZER's header, and with its preamble.
        240 => c.then(4, Layer::Ethernet),
        274 if c.byte(7)? == 0xd5 => c.then(8, Layer::Ethernet),
        other => Err(Skip::UnknownLink(other)),
    }
}

/// `offsets` are those of the hardware's type and of the protocol.
fn cooked(c: &mut Cursor<'_>, offsets: [usize; 2], len: usize) -> Result<Layer, Skip> {
    let next = match (c.short(offsets[0])?, c.short(offsets[1])?) {
        (824, _) => return Err(Skip::Other("netlink")),
        (803, _) => Layer::Link(127),
        // Some kernels leave a GRE interface's outer headers on what it sends.
        (778 | 823, _) if c.has_ip(len) => Layer::Ip,
        (_, 3) => Layer::Ethernet,
        (_, 4) => Layer::Llc,
        (_, 0..0x600) if c.has_ip(len) => Layer::Ip,
        (_, number) => Layer::EtherType(number),
    };
    c.then(len, next)
}

/// Its attributes are in the byte order of the machine that wrote them. That of the packet may be cut.
fn nflog(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    c.skip(4);
    let is_swapped = c.short(2)? > 0xff;
    loop {
        let [len, kind] =
            [c.short(0)?, c.short(2)?].map(|own| if is_swapped { own.swap_bytes() } else { own });
        match kind {
            9 => return c.then(4, Layer::Ip),
            _ if len < 4 => return Err(Skip::Malformed),
            // The hook, and the interfaces in and out.
            1 => c.vantage.vlans = c.byte(6)?.into(),
            4 | 5 => c.vantage.port[usize::from(kind - 4)] = c.word(4)?,
            _ => {}
        }
        c.skip(usize::from(len).next_multiple_of(4));
    }
}

/// Endace's record header.
fn erf(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    let (kind, mut len) = (c.byte(8)?, 16);
    c.vantage.port[0] = (c.byte(9)? & 3).into();
    let mut is_extended = kind & 0x80 != 0;
    while is_extended {
        (is_extended, len) = (c.byte(len)? & 0x80 != 0, len + 8);
    }
    match kind & 0x7f {
        2 | 11 | 16 | 20 => c.then(len + 2, Layer::Ethernet),
        1 | 10 | 15 | 19 => c.then(len, Layer::Link(50)),
        22 | 23 => c.then(len, Layer::Ip),
        27 | 48 => Err(Skip::Other("ERF's own records")),
        _ => Err(Skip::Unopened("ERF records of a link other than Ethernet, PPP or IP")),
    }
}

/// RFC 2427, or Cisco's form, which has an EtherType.
fn frame_relay(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    match c.take(2)? {
        [0x03, 0xcc | 0x8e] => c.then(4, Layer::Ip),
        [0x03, 0xcf] => c.then(4, Layer::Ppp),
        [0x03, 0x00] => c.then(2, Layer::Llc),
        [0x03, _] => Err(Skip::Other("Frame Relay's own")),
        _ => c.typed(2, 4),
    }
}

fn radiotap(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    // After the words that say which fields there are, the flags follow a clock of eight bytes.
    let (present, mut at) = (c.byte(4)?, 8);
    while c.byte(at - 1)? & 0x80 != 0 {
        at += 4;
    }
    if present & 1 != 0 {
        at = at.next_multiple_of(8) + 8;
    }
    let flags = if present & 2 != 0 { c.byte(at)? } else { 0 };
    if flags & 0x40 != 0 {
        return Err(Skip::Other("802.11 with a bad checksum"));
    }
    c.then(c.short(2)?.swap_bytes().into(), Layer::Wifi { is_padded: flags & 0x20 != 0 })
}

/// RFC 1661. The address and control bytes may be left out, and the protocol's first byte.
pub fn ppp(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    if c.short(0)? == 0xff03 {
        c.skip(2);
    }
    let (protocol, len) =
        if c.byte(0)? & 1 == 1 { (c.byte(0)?.into(), 1) } else { (c.short(0)?, 2) };
    match protocol {
        0x21 | 0x57 => c.then(len, Layer::Ip),
        0x281 | 0x283 => c.then(len, Layer::EtherType(0x8847)),
        0x31 => c.then(len + 2, Layer::Ethernet),
        0x2d | 0x2f | 0x61..=0x69 | 0xfb | 0xfd => {
            Err(Skip::Unopened("compressed or encrypted PPP"))
        }
        0x3d => Err(Skip::Unopened("multilink PPP")),
        _ => Err(Skip::Other("PPP's own")),
    }
}
