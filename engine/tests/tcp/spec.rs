//! Segments as scripts write them.

use std::ops::Range;

use maar_engine::sim::packet::Seg;

/// A segment to send, or a pattern to match.
#[derive(Clone, Debug, Default)]
pub struct Spec {
    pub flags: String,
    pub seq: Option<u32>,
    pub len: u32,
    pub ack: Option<u32>,
    pub no_ack: bool,
    pub window: Option<u16>,
    pub sack: Option<Vec<Range<u32>>>,
    pub value: Option<u32>,
    pub echo: Option<u32>,
    pub no_timestamps: bool,
    pub ecn: Option<u8>,
    pub syn_options: Option<(Option<u16>, Option<u8>, bool)>,
}

pub fn ack(number: u32) -> Spec {
    Spec::default().ack(number)
}

pub fn data(range: Range<u32>) -> Spec {
    Spec { seq: Some(range.start), len: range.end - range.start, ..Spec::default() }
}

pub fn syn() -> Spec {
    Spec { no_ack: true, ..data(0..0).flag('S') }
}

pub fn syn_ack() -> Spec {
    syn().ack(1)
}

pub fn fin(seq: u32) -> Spec {
    data(seq..seq).flag('F')
}

pub fn rst(seq: u32) -> Spec {
    data(seq..seq).flag('R')
}

impl Spec {
    pub fn flag(mut self, letter: char) -> Self {
        self.flags.push(letter);
        self
    }

    pub fn fin(self) -> Self {
        self.flag('F')
    }

    pub fn seq(self, seq: u32) -> Self {
        Self { seq: Some(seq), ..self }
    }

    pub fn ack(self, number: u32) -> Self {
        Self { ack: Some(number), no_ack: false, ..self }
    }

    pub fn no_ack(self) -> Self {
        Self { no_ack: true, ..self }
    }

    pub fn window(self, window: u16) -> Self {
        Self { window: Some(window), ..self }
    }

    pub fn sack(self, blocks: &[(u32, u32)]) -> Self {
        Self { sack: Some(blocks.iter().map(|&(start, end)| start..end).collect()), ..self }
    }

    pub fn ts(self, value: u32) -> Self {
        Self { value: Some(value), ..self }
    }

    pub fn echo(self, echo: u32) -> Self {
        Self { echo: Some(echo), ..self }
    }

    pub fn no_timestamps(self) -> Self {
        Self { no_timestamps: true, ..self }
    }

    pub fn ecn(self, codepoint: u8) -> Self {
        Self { ecn: Some(codepoint), ..self }
    }

    pub fn options(self, mss: Option<u16>, window_shift: Option<u8>, sack_permitted: bool) -> Self {
        Self { syn_options: Some((mss, window_shift, sack_permitted)), ..self }
    }

    pub fn matches(&self, seg: &Seg) -> bool {
        fn same<T: PartialEq>(wanted: &Option<T>, actual: Option<T>) -> bool {
            wanted.is_none() || *wanted == actual
        }
        "SFREC".chars().all(|flag| self.flags.contains(flag) == seg.has(flag))
            && self.len as usize == seg.payload.len()
            && same(&self.seq, Some(seg.seq))
            && same(&self.ack, seg.ack)
            && !(self.no_ack && seg.ack.is_some())
            && same(&self.window, Some(seg.window))
            && same(&self.sack, Some(seg.sack.clone()))
            && same(&self.echo, seg.timestamps.map(|(_, echo)| echo))
            && !(self.no_timestamps && seg.timestamps.is_some())
            && same(&self.ecn, Some(seg.ecn))
            && same(&self.syn_options, Some((seg.mss, seg.window_shift, seg.sack_permitted)))
    }
}
