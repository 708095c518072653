//! The TCP header, of which the options may be cut.

use std::net::SocketAddr;

use arrayvec::ArrayVec;

use super::cursor::Cursor;
use crate::analyze::packet::Packet;
use crate::analyze::skip::Skip;

pub fn header(c: &Cursor<'_>) -> Result<Packet, Skip> {
    let (control, tcp) = (c.short(12)?, c.rest());
    let header_len = 4 * usize::from(control >> 12);
    let len =
        c.ip.end.checked_sub(c.at + header_len).filter(|&len| header_len >= 20 && len < 1 << 24);
    let mut packet = Packet {
        from: SocketAddr::new(c.ip.addresses[0], c.short(0)?),
        to: SocketAddr::new(c.ip.addresses[1], c.short(2)?),
        vantage: c.vantage,
        tunnels: c.tunnels.clone(),
        id: c.ip.id as u16,
        ttl: c.ip.ttl,
        seq: c.word(4)?,
        ack: c.word(8)?,
        flags: control & 0x1ff,
        window: c.short(14)?,
        len: len.ok_or(Skip::Malformed)? as u32,
        options_len: header_len as u32 - 20,
        mss: None,
        timestamp: None,
        echo: None,
        sack: ArrayVec::new(),
        has_cut_options: tcp.len() < header_len,
    };
    read_options(tcp.get(20..header_len.min(tcp.len())).unwrap_or_default(), &mut packet);
    Ok(packet)
}

fn read_options(mut options: &[u8], packet: &mut Packet) {
    loop {
        let (kind, len) = match *options {
            [1, ..] => (1, 1),
            [kind @ 2..=255, len @ 2..=255, ..] => (kind, usize::from(len).min(options.len())),
            _ => return,
        };
        let value = options.get(2..len).unwrap_or_default();
        let mut words = value.as_chunks().0.iter().copied().map(u32::from_be_bytes);
        match kind {
            2 => packet.mss = value.first_chunk().copied().map(u16::from_be_bytes),
            5 => packet.sack = (0..4).map_while(|_| Some(words.next()?..words.next()?)).collect(),
            8 => (packet.timestamp, packet.echo) = (words.next(), words.next()),
            _ => {}
        }
        options = &options[len..];
    }
}
