//! From the records of pcap and pcapng to frames with their times.

use pcap_parser::{Block, PcapBlockOwned, PcapError};

use super::source::Source;

/// The most that one record or block may take. The largest packets have an eighth of it.
const MAX_RECORD: usize = 4 << 20;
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
    let (mut interfaces, mut latest) = (Vec::new(), 0);
    let is_pcapng = reader.data().starts_with(b"\n\r\r\n");
    loop {
        // No block is shorter than 12 bytes, in either byte order, and the library trusts one kind not to be.
        if is_pcapng && matches!(reader.data().get(4..8), Some([0..12, 0, 0, 0] | [0, 0, 0, 0..12]))
        {
            return Err("is damaged".into());
        }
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
            PcapBlockOwned::NG(Block::SectionHeader(_)) => {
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
                    offset_s: described.if_tsoffset,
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
