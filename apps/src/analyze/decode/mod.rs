//! From a captured frame to its TCP header, one header at a time.
//!
//! Unlike a stack's parser, this one reads a frame that is cut anywhere after the fixed TCP header,
//! believes no checksum, and takes lengths from the headers and not from what was captured.

mod cursor;
mod ethernet;
mod fragments;
mod ip;
mod link;
mod tcp;
mod udp;
mod wifi;

use cursor::{Cursor, Layer};
use fragments::Fragments;

use crate::analyze::packet::Packet;
use crate::analyze::records::Frame;
use crate::analyze::skip::Skip;

const MAX_HEADERS: usize = 100;

#[derive(Debug, Default)]
pub struct Decoder {
    fragments: Fragments,
    pub has_seen_tunnels: bool,
    pub has_seen_nflog: bool,
}

impl Decoder {
    /// Shows `visit` each packet of the frame. Only 802.11 has more than one.
    pub fn decode(&mut self, frame: &Frame<'_>, mut visit: impl FnMut(Result<&Packet, Skip>)) {
        let (mut cursor, mut layer) = (Cursor::new(frame), Layer::Link(frame.link_type));
        self.has_seen_nflog |= frame.link_type == link::NFLOG;
        loop {
            match self.descend(&mut cursor, layer) {
                Ok(packet) => visit(Ok(&packet)),
                Err(Skip::Cut) if frame.bytes.len() >= frame.len as usize => {
                    visit(Err(Skip::Malformed))
                }
                Err(reason) => visit(Err(reason)),
            }
            self.has_seen_tunnels |= cursor.tunnels.key != 0;
            let Some(next) = cursor.next_subframe.take() else { return };
            (cursor, layer) = (*next, Layer::Subframe);
        }
    }

    fn descend(&mut self, cursor: &mut Cursor<'_>, mut layer: Layer) -> Result<Packet, Skip> {
        for _ in 0..MAX_HEADERS {
            layer = match layer {
                Layer::Link(number) => link::header(cursor, number)?,
                Layer::Ethernet => ethernet::header(cursor)?,
                Layer::EtherType(number) => ethernet::payload(cursor, number)?,
                Layer::Llc => ethernet::llc(cursor)?,
                Layer::Ppp => link::ppp(cursor)?,
                Layer::Wifi { is_padded } => wifi::header(cursor, is_padded)?,
                Layer::Subframe => wifi::subframe(cursor)?,
                Layer::Ip => ip::header(cursor)?,
                Layer::Protocol(6) => return self.fragments.read_tcp(cursor),
                Layer::Protocol(_) if cursor.ip.offset > 0 => return Err(Skip::Fragment),
                Layer::Protocol(17) => udp::header(cursor)?,
                Layer::Protocol(number) => ip::payload(cursor, number)?,
            };
        }
        Err(Skip::TooDeep)
    }

    /// The fragments that were counted as such, and whose segment never became whole.
    pub fn lone_fragments(&self) -> u64 {
        self.fragments.lone()
    }
}
