//! Ethernet, and the tags and tunnels that an EtherType names.

use super::cursor::{Cursor, Layer};
use crate::analyze::skip::Skip;
use crate::analyze::tunnel::Kind;

pub fn header(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    match c.take(0)? {
        // Cisco's trunk header, from before 802.1Q.
        [0x01 | 0x03, 0, 0x0c, 0, 0] => {
            c.vantage.vlans = (c.short(20)? >> 1).into();
            c.then(26, Layer::Ethernet)
        }
        _ => c.typed(12, 14),
    }
}

pub fn payload(c: &mut Cursor<'_>, ether_type: u16) -> Result<Layer, Skip> {
    match ether_type {
        0x0800 | 0x86dd => Ok(Layer::Ip),
        // A length, or what stands for one in a jumbo frame.
        0..=1500 | 0x8870 => Ok(Layer::Llc),
        0x8100 | 0x88a8 | 0x9100 | 0x9200 | 0x9300 => {
            c.vantage.vlans = c.vantage.vlans << 12 | u32::from(c.short(0)? & 0xfff);
            c.typed(2, 4)
        }
        // Tags of switches: VN-Tag, HSR, 802.1CB; 802.1BR, Cisco's metadata; FabricPath; Arista's clock.
        0x8926 | 0x892f | 0xf1c1 => c.typed(4, 6),
        0x893f | 0x8909 => c.typed(6, 8),
        0x8903 => c.then(2, Layer::Ethernet),
        0xd28b if c.byte(3)? & 0xf0 == 0x10 => c.typed(12, 14),
        0xd28b => c.typed(10, 12),
        0x6558 => Ok(Layer::Ethernet),
        0x880b => Ok(Layer::Ppp),
        0x8847 | 0x8848 => mpls(c),
        0x8864 => {
            c.enter(Kind::Pppoe, Some(c.short(2)?.into()))?;
            c.then(6, Layer::Ppp)
        }
        0x88e7 => {
            c.enter(Kind::Pbb, Some(c.word(0)? & 0xff_ffff))?;
            c.then(4, Layer::Ethernet)
        }
        // RFC 8300.
        0x894f => {
            c.enter(Kind::Nsh, Some(c.word(4)? >> 8))?;
            c.then(4 * usize::from(c.byte(1)? & 0x3f), next_protocol(c.byte(3)?)?)
        }
        0x88e5 => match c.byte(0)? {
            control if control & 0x0c != 0 => Err(Skip::Encrypted("MACsec")),
            control if control & 0x20 != 0 => c.typed(14, 16),
            _ => c.typed(6, 8),
        },
        0x22f3 => Err(Skip::Unopened("TRILL")),
        other => Err(Skip::EtherType(other)),
    }
}

/// The numbers that NSH and VXLAN-GPE share.
pub fn next_protocol(number: u8) -> Result<Layer, Skip> {
    match number {
        1 | 2 => Ok(Layer::Ip),
        3 => Ok(Layer::Ethernet),
        4 => Ok(Layer::EtherType(0x894f)),
        5 => Ok(Layer::EtherType(0x8847)),
        _ => Err(Skip::Unopened("NSH or VXLAN-GPE with an unknown payload")),
    }
}

/// With SNAP, or RFC 2427's form of it.
pub fn llc(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    match c.take(0)? {
        [0xaa, 0xaa, 3] | [3, 0, 0x80] => match c.take::<5>(3)? {
            [0, 0, 0 | 0xf8, ..] => c.typed(6, 8),
            [0, 0x80, 0xc2, 0, 1 | 7] => c.then(10, Layer::Ethernet),
            _ => Err(Skip::Other("LLC")),
        },
        [6, 6, 3] => c.then(3, Layer::Ip),
        [0x42, 0x42, _] => Err(Skip::Other("STP")),
        _ => Err(Skip::Other("LLC")),
    }
}

/// RFC 3032. No label says what follows the last, so that is told by its look.
fn mpls(c: &mut Cursor<'_>) -> Result<Layer, Skip> {
    while c.word(0)? & 0x100 == 0 {
        c.skip(4);
    }
    c.enter(Kind::Mpls, Some(c.word(0)? >> 12))?;
    c.skip(4);
    match c.byte(0)? >> 4 {
        // RFC 4385's control word.
        0 if c.has_ethernet(4) => c.then(4, Layer::Ethernet),
        // An Ethernet address may begin as an IP header does, but hardly has its length too.
        4 | 6 if has_ip_length(c) => Ok(Layer::Ip),
        _ if c.has_ethernet(0) => Ok(Layer::Ethernet),
        4 | 6 => Ok(Layer::Ip),
        0 if c.short(16)? == 0x0806 => Err(Skip::EtherType(0x0806)),
        _ => Err(Skip::Unopened("MPLS with no IP that maar can find")),
    }
}

fn has_ip_length(c: &Cursor<'_>) -> bool {
    let len = if c.byte(0).is_ok_and(|first| first >> 4 == 4) {
        c.short(2)
    } else {
        c.short(4).map(|len| len.wrapping_add(40))
    };
    len.is_ok_and(|len| c.at + usize::from(len) == c.frame_len)
}
