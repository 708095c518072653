//! Finding a body's bytes and its end.

use super::{Error, MAX_HEAD};

/// What is left of a body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    Length(u64),
    Chunked(Chunked),
    /// It ends when the connection does.
    UntilClose,
}

/// The place in a chunked body (RFC 9112 §7.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunked {
    part: Part,
    /// The chunk's size as it is read, and then what is left of the chunk.
    size: u64,
    /// Bytes since the last chunk's data.
    overhead: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Part {
    FirstDigit,
    Size,
    Extension,
    Data,
    AfterData,
    LineStart,
    Trailer,
}

impl Body {
    pub fn chunked() -> Self {
        Self::Chunked(Chunked { part: Part::FirstDigit, size: 0, overhead: 0 })
    }

    #[inline]
    pub fn is_done(&self) -> bool {
        *self == Self::Length(0)
    }

    /// Reads up to the body's end, shows `content` the body's own bytes, and returns how many of
    /// `bytes` it took.
    #[inline]
    pub fn feed(&mut self, bytes: &[u8], mut content: impl FnMut(&[u8])) -> Result<usize, Error> {
        let len = match self {
            Self::Length(left) => {
                let len = (*left).min(bytes.len() as u64);
                *left -= len;
                len as usize
            }
            Self::UntilClose => bytes.len(),
            Self::Chunked(chunked) => {
                let end = chunked.feed(bytes, &mut content)?;
                if end.is_some() {
                    *self = Self::Length(0);
                }
                return Ok(end.unwrap_or(bytes.len()));
            }
        };
        content(&bytes[..len]);
        Ok(len)
    }
}

impl Chunked {
    /// Returns where in `bytes` the body ends, if it does.
    fn feed(
        &mut self,
        bytes: &[u8],
        content: &mut impl FnMut(&[u8]),
    ) -> Result<Option<usize>, Error> {
        let mut at = 0;
        while let Some(&byte) = bytes.get(at) {
            if self.part == Part::Data {
                let len = self.size.min((bytes.len() - at) as u64) as usize;
                content(&bytes[at..at + len]);
                (at, self.size, self.overhead) = (at + len, self.size - len as u64, 0);
                if self.size == 0 {
                    self.part = Part::AfterData;
                }
                continue;
            }
            (at, self.overhead) = (at + 1, self.overhead + 1);
            if self.overhead as usize > MAX_HEAD {
                return Err(Error::TooLarge);
            }
            self.part = match (self.part, byte, char::from(byte).to_digit(16)) {
                (Part::FirstDigit | Part::Size, _, Some(digit)) => {
                    self.size =
                        self.size.checked_mul(16).ok_or(Error::Malformed)? + u64::from(digit);
                    Part::Size
                }
                (Part::Size | Part::Extension, b'\n', _) if self.size == 0 => Part::LineStart,
                (Part::Size | Part::Extension, b'\n', _) => Part::Data,
                (Part::Size, b';' | b' ' | b'\t' | b'\r', _) | (Part::Extension, ..) => {
                    Part::Extension
                }
                (Part::AfterData | Part::LineStart, b'\r', _) => self.part,
                (Part::AfterData, b'\n', _) => Part::FirstDigit,
                (Part::LineStart, b'\n', _) => return Ok(Some(at)),
                (Part::Trailer, b'\n', _) => Part::LineStart,
                (Part::LineStart | Part::Trailer, ..) => Part::Trailer,
                _ => return Err(Error::Malformed),
            };
        }
        Ok(None)
    }
}
