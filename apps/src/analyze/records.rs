//! From the records of pcap and the blocks of pcapng to frames with their times.

use pcap_parser::{Block, PcapBlockOwned};

/// A block with no packet may hold all the secrets of TLS.
const MAX_OTHER_BLOCK: u32 = 256 << 20;
pub const FILE_HEADER: usize = 24;
const MAX_INTERFACES: usize = 1 << 16;

pub struct Frame<'a> {
    /// Since 1970.
    pub nanos: u64,
    pub link_type: i32,
    pub interface: u32,
    pub bytes: &'a [u8],
    /// Its length before the snap length cut it.
    pub len: u32,
}

#[derive(Clone, Copy)]
struct Interface {
    link_type: i32,
    ticks_a_second: u64,
    offset_s: i64,
}

impl Interface {
    fn nanos(self, ticks: u64) -> u64 {
        let (seconds, rest) = (ticks / self.ticks_a_second, ticks % self.ticks_a_second);
        let fraction = (u128::from(rest) * 1_000_000_000 / u128::from(self.ticks_a_second)) as u64;
        seconds
            .saturating_add_signed(self.offset_s)
            .saturating_mul(1_000_000_000)
            .saturating_add(fraction)
    }
}

/// pcapng's `if_tsresol`: a negative power of ten, or with the top bit of two.
fn ticks_a_second(resolution: u8) -> Option<u64> {
    if resolution < 0x80 { 10u64 } else { 2 }.checked_pow(u32::from(resolution & 0x7f))
}

fn word(bytes: &[u8], at: usize, is_big_endian: bool) -> u32 {
    let own = *bytes[at..].first_chunk().expect("the caller has checked the length");
    if is_big_endian { u32::from_be_bytes(own) } else { u32::from_le_bytes(own) }
}

/// What a file's headers have said so far.
#[derive(Default)]
pub struct Records {
    interfaces: Vec<Interface>,
    latest: u64,
    /// The start of pcap's.
    file_header: Option<[u8; 8]>,
    is_big_endian: bool,
    may_be_swapped: bool,
}

impl Records {
    /// Files that were joined by `cat` repeat the header, in which only the clock and link may differ.
    /// Returns whether `data` begins with one.
    pub fn take_repeated_header(&mut self, data: &[u8]) -> bool {
        let Some((next, first)) = data.first_chunk::<FILE_HEADER>().zip(self.file_header) else {
            return false;
        };
        self.interfaces[0].ticks_a_second = match word(next, 0, self.is_big_endian) {
            _ if next[4..8] != first[4..] => return false,
            0xa1b2_c3d4 => 1_000_000,
            0xa1b2_3c4d => 1_000_000_000,
            _ => return false,
        };
        self.interfaces[0].link_type = (word(next, 20, self.is_big_endian) & 0xffff) as i32;
        true
    }

    /// Before version 2.4, a record's two lengths may come in either order. Returns its size too.
    pub fn old_record<'a>(&self, data: &'a [u8]) -> Option<(usize, Frame<'a>)> {
        let (header, rest) = data.split_first_chunk::<16>().filter(|_| self.may_be_swapped)?;
        let [seconds, ticks, one, other] =
            [0, 4, 8, 12].map(|at| word(header, at, self.is_big_endian));
        let (interface, bytes) = (self.interfaces[0], rest.get(..one.min(other) as usize)?);
        let nanos =
            interface.nanos(u64::from(seconds) * interface.ticks_a_second + u64::from(ticks));
        let frame = Frame {
            nanos,
            link_type: interface.link_type,
            interface: 0,
            bytes,
            len: one.max(other),
        };
        Some((16 + bytes.len(), frame))
    }

    /// The length of the block of pcapng that `data` begins, if that may be larger than a packet's.
    pub fn large_block(&self, data: &[u8]) -> Option<usize> {
        let header = data.get(..8)?;
        let [kind, len] = [0, 4].map(|at| word(header, at, self.is_big_endian));
        (!matches!(kind, 2 | 3 | 6) && len < MAX_OTHER_BLOCK).then_some(len as usize)
    }

    /// The block's frame, if it has one. `start` is its first bytes.
    pub fn frame<'a>(
        &mut self,
        block: &PcapBlockOwned<'a>,
        start: Option<[u8; 8]>,
    ) -> Result<Option<Frame<'a>>, &'static str> {
        let packet = match block {
            PcapBlockOwned::LegacyHeader(header) => {
                let ticks_a_second =
                    if header.is_nanosecond_precision() { 1_000_000_000 } else { 1_000_000 };
                (self.file_header, self.is_big_endian) = (start, header.is_bigendian());
                self.may_be_swapped = (header.version_major, header.version_minor) < (2, 4);
                // The upper bits tell of a frame check sequence.
                self.interfaces.push(Interface {
                    link_type: header.network.0 & 0xffff,
                    ticks_a_second,
                    offset_s: 0,
                });
                None
            }
            PcapBlockOwned::Legacy(record) => {
                let ticks = u64::from(record.ts_sec) * self.interfaces[0].ticks_a_second
                    + u64::from(record.ts_usec);
                Some((0, Some(ticks), record.data, record.origlen))
            }
            PcapBlockOwned::NG(Block::SectionHeader(header)) => {
                self.is_big_endian = header.big_endian();
                self.interfaces.clear();
                None
            }
            PcapBlockOwned::NG(Block::InterfaceDescription(described))
                if self.interfaces.len() < MAX_INTERFACES =>
            {
                let ticks_a_second =
                    ticks_a_second(described.if_tsresol).ok_or("has an unusable clock")?;
                self.interfaces.push(Interface {
                    link_type: described.linktype.0,
                    ticks_a_second,
                    // The library reads this as little-endian in any file.
                    offset_s: if self.is_big_endian {
                        described.if_tsoffset.swap_bytes()
                    } else {
                        described.if_tsoffset
                    },
                });
                None
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
                let bytes = &packet.data[..packet.data.len().min(packet.caplen as usize)];
                Some((
                    packet.if_id,
                    Some(u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low)),
                    bytes,
                    packet.origlen,
                ))
            }
            PcapBlockOwned::NG(Block::SimplePacket(packet)) => {
                Some((0, None, packet.data, packet.origlen))
            }
            // The packet block of pcapng's first drafts, whose interface takes half a word.
            PcapBlockOwned::NG(Block::Unknown(old))
                if matches!(old.block_type, 2 | 0x0200_0000) =>
            {
                let bytes = old.data.get(20..).ok_or("is damaged")?;
                let [first, high, low, held, len] =
                    [0, 4, 8, 12, 16].map(|at| word(old.data, at, self.is_big_endian));
                let number = if self.is_big_endian { first >> 16 } else { first & 0xffff };
                let ticks = u64::from(high) << 32 | u64::from(low);
                Some((number, Some(ticks), &bytes[..bytes.len().min(held as usize)], len))
            }
            PcapBlockOwned::NG(_) => None,
        };
        let Some((number, ticks, bytes, len)) = packet else { return Ok(None) };
        let interface = self.interfaces.get(number as usize);
        let interface = interface.ok_or("names an interface that it does not describe")?;
        self.latest = ticks.map_or(self.latest, |ticks| interface.nanos(ticks));
        let link_type = interface.link_type;
        Ok(Some(Frame { nanos: self.latest, link_type, interface: number, bytes, len }))
    }
}
