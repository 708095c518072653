//! From the records of pcap and pcapng to frames with their times.

use pcap_parser::{Block, PcapBlockOwned, PcapError};

use super::source::Source;

/// The most that one record or block may take. The largest packets have an eighth of it.
const MAX_RECORD: usize = 4 << 20;
/// A block with no packet may hold all the secrets of TLS.
const MAX_OTHER_BLOCK: u32 = 256 << 20;
const FILE_HEADER: usize = 24;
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

/// Before version 2.4, a record's two lengths may come in either order. Returns its size too.
fn old_record(
    data: &[u8],
    interface: Interface,
    is_big_endian: bool,
) -> Option<(usize, Frame<'_>)> {
    let (header, rest) = data.split_first_chunk::<16>()?;
    let [seconds, ticks, one, other] = [0, 4, 8, 12].map(|at| word(header, at, is_big_endian));
    let bytes = rest.get(..one.min(other) as usize)?;
    let nanos = interface.nanos(u64::from(seconds) * interface.ticks_a_second + u64::from(ticks));
    let frame =
        Frame { nanos, link_type: interface.link_type, interface: 0, bytes, len: one.max(other) };
    Some((16 + bytes.len(), frame))
}

/// Shows `visit` each frame. If the capture does not end as it should, the error says how it does.
pub fn read(source: Source, mut visit: impl FnMut(Frame<'_>)) -> Result<(), String> {
    let failure = source.error.clone();
    let ending = |is_cut: bool| match failure.get() {
        Some(error) if error.kind() != std::io::ErrorKind::UnexpectedEof => {
            Err(format!("cannot be read to its end ({error})"))
        }
        Some(_) => Err("is cut short".into()),
        None if is_cut => Err("is cut short".into()),
        None => Ok(()),
    };
    let Ok(mut reader) = pcap_parser::create_reader(MAX_RECORD, source) else {
        return ending(true);
    };
    let (mut interfaces, mut latest) = (Vec::<Interface>::new(), 0);
    let (mut file_header, mut is_big_endian, mut may_be_swapped) = (None, false, false);
    let is_pcapng = reader.data().starts_with(b"\n\r\r\n");
    loop {
        // No block is shorter than 12 bytes, in either byte order, and the library trusts one kind not to be.
        if is_pcapng && matches!(reader.data().get(4..8), Some([0..12, 0, 0, 0] | [0, 0, 0, 0..12]))
        {
            return Err("is damaged".into());
        }
        if !is_pcapng && reader.data().len() < FILE_HEADER {
            // If this fails, so will the next record.
            let _ = reader.refill();
        }
        // Files that were joined by `cat` repeat the header, in which only the clock and link may differ.
        if let Some(next) = reader.data().first_chunk::<FILE_HEADER>()
            && file_header.is_some_and(|first: [u8; 8]| next[4..8] == first[4..])
            && let magic @ (0xa1b2_c3d4 | 0xa1b2_3c4d) = word(next, 0, is_big_endian)
        {
            interfaces[0].ticks_a_second =
                if magic == 0xa1b2_c3d4 { 1_000_000 } else { 1_000_000_000 };
            interfaces[0].link_type = (word(next, 20, is_big_endian) & 0xffff) as i32;
            reader.consume_noshift(FILE_HEADER);
            continue;
        }
        if may_be_swapped
            && let Some((len, frame)) = old_record(reader.data(), interfaces[0], is_big_endian)
        {
            visit(frame);
            reader.consume_noshift(len);
            continue;
        }
        let start = reader.data().first_chunk().copied();
        let (len, block) = match reader.next() {
            Ok(next) => next,
            Err(PcapError::Eof) => return ending(false),
            Err(PcapError::UnexpectedEof) => return ending(true),
            Err(PcapError::Incomplete(_)) => {
                let held = reader.data().len();
                if reader.refill().is_err() || reader.data().len() == held {
                    return ending(held > 0);
                }
                continue;
            }
            Err(PcapError::BufferTooSmall) => {
                let header = reader.data().get(..8).filter(|_| is_pcapng);
                if let Some([kind, len]) =
                    header.map(|own| [0, 4].map(|at| word(own, at, is_big_endian)))
                    && !matches!(kind, 2 | 3 | 6)
                    && len < MAX_OTHER_BLOCK
                    && reader.grow(len as usize + MAX_RECORD)
                {
                    continue;
                }
                return Err(format!(
                    "has a record above the limit of {} MiB, or is damaged",
                    MAX_RECORD >> 20
                ));
            }
            Err(_) => return Err("is damaged".into()),
        };
        let packet = match &block {
            PcapBlockOwned::LegacyHeader(header) => {
                let ticks_a_second =
                    if header.is_nanosecond_precision() { 1_000_000_000 } else { 1_000_000 };
                (file_header, is_big_endian) = (start, header.is_bigendian());
                may_be_swapped = (header.version_major, header.version_minor) < (2, 4);
                // The upper bits tell of a frame check sequence.
                interfaces.push(Interface {
                    link_type: header.network.0 & 0xffff,
                    ticks_a_second,
                    offset_s: 0,
                });
                None
            }
            PcapBlockOwned::Legacy(record) => {
                let ticks = u64::from(record.ts_sec) * interfaces[0].ticks_a_second
                    + u64::from(record.ts_usec);
                Some((0, Some(ticks), record.data, record.origlen))
            }
            PcapBlockOwned::NG(Block::SectionHeader(header)) => {
                is_big_endian = header.big_endian();
                interfaces.clear();
                None
            }
            PcapBlockOwned::NG(Block::InterfaceDescription(described))
                if interfaces.len() < MAX_INTERFACES =>
            {
                let ticks_a_second =
                    ticks_a_second(described.if_tsresol).ok_or("has an unusable clock")?;
                interfaces.push(Interface {
                    link_type: described.linktype.0,
                    ticks_a_second,
                    // The library reads this as little-endian in any file.
                    offset_s: if is_big_endian {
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
                    [0, 4, 8, 12, 16].map(|at| word(old.data, at, is_big_endian));
                let number = if is_big_endian { first >> 16 } else { first & 0xffff };
                let ticks = u64::from(high) << 32 | u64::from(low);
                Some((number, Some(ticks), &bytes[..bytes.len().min(held as usize)], len))
            }
            PcapBlockOwned::NG(_) => None,
        };
        if let Some((number, ticks, bytes, len)) = packet {
            let interface: Interface = *interfaces
                .get(number as usize)
                .ok_or("names an interface that it does not describe")?;
            latest = ticks.map_or(latest, |ticks| interface.nanos(ticks));
            visit(Frame {
                nanos: latest,
                link_type: interface.link_type,
                interface: number,
                bytes,
                len,
            });
        }
        reader.consume_noshift(len);
    }
}
