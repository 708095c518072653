//! Reading through gzip, zstd, xz, bzip2 and lz4. A file's first bytes say which, and not its name.

use std::io::{self, BufRead, BufReader, Cursor, Read};

pub type Reader = Box<dyn Read + Send>;

/// As when a server has compressed a compressed file again.
const MAX_LAYERS: usize = 3;

/// The first bytes, which are still to be read. An error comes in its turn, after them.
pub fn peek(reader: &mut Reader) -> Vec<u8> {
    struct Failing(Option<io::Error>);
    impl Read for Failing {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            self.0.take().map_or(Ok(0), Err)
        }
    }
    let (mut start, mut rest) = (Vec::new(), std::mem::replace(reader, Box::new(io::empty())));
    if let Err(error) = rest.by_ref().take(16).read_to_end(&mut start) {
        rest = Box::new(Failing(Some(error)));
    }
    *reader = Box::new(Cursor::new(start.clone()).chain(rest));
    start
}

/// The library's decoder reports an end after each frame.
struct Lz4Frames(lz4_flex::frame::FrameDecoder<BufReader<Reader>>);

impl Read for Lz4Frames {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let len = self.0.read(buffer)?;
            if len > 0 || buffer.is_empty() || self.0.get_mut().fill_buf()?.is_empty() {
                return Ok(len);
            }
        }
    }
}

type Decoder = fn(Reader) -> io::Result<Reader>;

/// For a file that begins so, if it is compressed.
fn decoder(start: &[u8]) -> Option<Decoder> {
    Some(match start {
        [0x1f, 0x8b, ..] => |reader| Ok(Box::new(flate2::read::MultiGzDecoder::new(reader))),
        // pzstd begins with a frame that is to be skipped.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => |reader| {
            let mut decoder = zstd::Decoder::new(reader)?;
            // As far as `zstd --long=31` goes.
            decoder.window_log_max(31)?;
            Ok(Box::new(decoder))
        },
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            |reader| Ok(Box::new(lzma_rust2::XzReader::new(BufReader::new(reader), true)))
        }
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, 0x41 | 0x72, ..] => {
            |reader| Ok(Box::new(bzip2::read::MultiBzDecoder::new(reader)))
        }
        [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..] => |reader| {
            Ok(Box::new(Lz4Frames(lz4_flex::frame::FrameDecoder::new(BufReader::new(reader)))))
        },
        _ => return None,
    })
}

pub fn is_compressed(start: &[u8]) -> bool {
    decoder(start).is_some()
}

/// What `reader` holds, be it compressed or not. Parts that were joined by `cat` are read in turn.
pub fn unpacked(mut reader: Reader) -> io::Result<Reader> {
    for _ in 0..MAX_LAYERS {
        let Some(decode) = decoder(&peek(&mut reader)) else { break };
        reader = decode(reader)?;
    }
    Ok(reader)
}
