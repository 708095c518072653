//! Cutting a capture into its records, and telling how it ends.

use pcap_parser::PcapError;

use super::records::{FILE_HEADER, Frame, Records};
use super::source::Source;

/// The most that one record or block may take. The largest packets have an eighth of it.
const MAX_RECORD: usize = 4 << 20;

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
    let mut records = Records::default();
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
        if records.take_repeated_header(reader.data()) {
            reader.consume_noshift(FILE_HEADER);
            continue;
        }
        if let Some((len, frame)) = records.old_record(reader.data()) {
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
                if is_pcapng
                    && let Some(len) = records.large_block(reader.data())
                    && reader.grow(len + MAX_RECORD)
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
        if let Some(frame) = records.frame(&block, start)? {
            visit(frame);
        }
        reader.consume_noshift(len);
    }
}
