//! The bytes of bodies: a user's own, or the pattern that maar makes up.

use std::sync::Arc;

use maar_engine::Payload;

/// Byte `i` of the pattern is `i` mod this. A prime period shows up misplaced bytes.
pub const PERIOD: usize = 251;

/// Whole periods: enough that a segment seldom wraps, few enough to stay in cache.
static PATTERN: [u8; 32 * PERIOD] = {
    let (mut bytes, mut at) = ([0; _], 0);
    while at < 32 * PERIOD {
        bytes[at] = (at % PERIOD) as u8;
        at += 1;
    }
    bytes
};

/// The pattern, to send.
pub fn pattern() -> Payload {
    Payload::new(&PATTERN[..])
}

/// Whether `bytes` are those of the pattern from `offset` on.
fn is_pattern(offset: u64, bytes: &[u8]) -> bool {
    let expected = &PATTERN[(offset % PERIOD as u64) as usize..];
    bytes.chunks(PATTERN.len() - PERIOD).all(|part| expected.starts_with(part))
}

#[derive(Clone, Debug)]
pub enum Content {
    /// This many bytes of the pattern.
    Pattern(u64),
    Bytes(Arc<[u8]>),
}

/// One core's payloads. Contents that share their bytes share one.
#[derive(Default)]
pub struct Payloads(Vec<(Arc<[u8]>, Payload)>);

impl Payloads {
    pub fn of(&mut self, content: &Content) -> Payload {
        let Content::Bytes(bytes) = content else { return content.payload() };
        if let Some(known) = self.0.iter().find(|known| Arc::ptr_eq(&known.0, bytes)) {
            return known.1.clone();
        }
        let payload = content.payload();
        self.0.push((bytes.clone(), payload.clone()));
        payload
    }
}

impl Content {
    pub fn size(&self) -> u64 {
        match self {
            Self::Pattern(size) => *size,
            Self::Bytes(bytes) => bytes.len() as u64,
        }
    }

    /// A payload that, repeated, begins with the content.
    pub fn payload(&self) -> Payload {
        match self {
            Self::Pattern(_) => pattern(),
            Self::Bytes(bytes) => Payload::new(&bytes[..]),
        }
    }

    /// For content that is known to be small.
    pub fn to_vec(&self) -> Vec<u8> {
        match self {
            Self::Pattern(size) => PATTERN.iter().copied().cycle().take(*size as usize).collect(),
            Self::Bytes(bytes) => bytes.to_vec(),
        }
    }

    /// Whether it has `bytes` at `offset`.
    fn has(&self, offset: u64, bytes: &[u8]) -> bool {
        offset + bytes.len() as u64 <= self.size()
            && match self {
                Self::Pattern(_) => is_pattern(offset, bytes),
                Self::Bytes(all) => all[offset as usize..].starts_with(bytes),
            }
    }
}

/// What an answer's body has to be.
#[derive(Clone, Debug)]
pub enum Check {
    /// The pattern, of any length.
    Pattern,
    Exactly(Content),
}

/// A body that is being read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Checked {
    pub size: u64,
    differs: bool,
}

impl Checked {
    /// Takes the next bytes. If the body is the pattern, it began at `start` of that.
    #[inline]
    pub fn feed(&mut self, check: Option<&Check>, start: u64, bytes: &[u8]) {
        self.differs |= match check {
            None => false,
            Some(Check::Pattern) => !is_pattern(start + self.size, bytes),
            Some(Check::Exactly(expected)) => !expected.has(self.size, bytes),
        };
        self.size += bytes.len() as u64;
    }

    /// The same for a body that has to be `expected`. It is judged with no other check.
    pub fn feed_against(&mut self, expected: &[u8], bytes: &[u8]) {
        self.differs |=
            !expected.get(self.size as usize..).is_some_and(|rest| rest.starts_with(bytes));
        self.size += bytes.len() as u64;
    }

    /// [`passes`](Self::passes) for an HTTP response. The pattern may have any length, but an empty error page is not it.
    #[inline]
    pub fn answers(self, check: Option<&Check>, status: u16) -> bool {
        self.passes(check)
            && !(matches!(check, Some(Check::Pattern)) && self.size == 0 && status >= 300)
    }

    /// Whether it is right, now that it has ended.
    pub fn passes(self, check: Option<&Check>) -> bool {
        !self.differs && !matches!(check, Some(Check::Exactly(whole)) if self.size < whole.size())
    }
}
