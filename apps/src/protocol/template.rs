//! Text with values in it that differ from request to request.
//!
//! A value follows from its request's number, or is one that its user has extracted. So a request that
//! is sent again is the same, and cores need not agree on anything.

use std::sync::Arc;

use super::extract::MAX_VALUE;

/// A text up to this long is copied as one block, which may overrun its end.
const BLOCK: usize = 32;
/// In a line of [`Source::Lines`], this is followed by the number of one of its values.
pub const MARK: u8 = 1;
const UUID_LEN: usize = 36;

/// A text for each row, ready to send.
#[derive(Debug, Default)]
pub struct Column {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    longest: usize,
}

impl Column {
    pub fn push(&mut self, text: &[u8]) {
        self.bytes.extend_from_slice(text);
        self.ends.push(self.bytes.len());
        self.longest = self.longest.max(text.len());
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        (0..self.ends.len()).map(|row| self.row(row))
    }

    #[inline(always)]
    fn row(&self, row: usize) -> &[u8] {
        &self.bytes[row.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[row]]
    }

    #[inline(always)]
    fn in_turn(&self, turn: u64) -> &[u8] {
        self.row((turn % self.ends.len() as u64) as usize)
    }
}

/// Whole numbers, with zeros in front up to a `width`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Numbers {
    pub first: u64,
    /// Above zero.
    pub count: u64,
    pub width: usize,
}

impl Numbers {
    #[inline(always)]
    fn in_turn(self, place: u64) -> u64 {
        self.first + place % self.count
    }

    #[inline(always)]
    fn at_random(self, key: u64, place: u64) -> u64 {
        self.first + ((u128::from(scramble(key, place)) * u128::from(self.count)) >> 64) as u64
    }
}

#[derive(Clone, Debug)]
pub enum Source {
    Counter(Numbers),
    /// These two have a key, which the run's seed gives.
    Random(Numbers, u64),
    Uuid(u64),
    Rows(Arc<Column>),
    /// Rows with other values in them.
    Lines(Arc<Column>, Vec<Value>),
    /// The user's value in this slot.
    Extracted(usize),
}

/// In each round of the mix, a variable is used `total` times: `weight` times by this request, after
/// `offset` uses by others.
#[derive(Clone, Copy, Debug, Default)]
pub struct Share {
    pub weight: u64,
    pub offset: u64,
    pub total: u64,
}

#[derive(Clone, Debug)]
pub struct Value {
    pub source: Source,
    /// Which of the run's variables it is of. The columns of a file are one.
    pub variable: usize,
    pub share: Share,
}

/// Which request is written: the `serial`th of its kind on shard `index` of `count`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Turn<'a> {
    pub serial: u64,
    pub index: u64,
    pub count: u64,
    /// What its user has extracted so far.
    pub values: &'a [Vec<u8>],
}

/// SplitMix64's output for this step of this sequence.
#[inline(always)]
pub fn scramble(key: u64, step: u64) -> u64 {
    let state = key.wrapping_add(step.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let state = (state ^ state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let state = (state ^ state >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    state ^ state >> 31
}

/// Each of these writes at the start of `out`, and returns how much.
#[inline(always)]
fn put(out: &mut [u8], text: &[u8]) -> usize {
    out[..text.len()].copy_from_slice(text);
    text.len()
}

/// One of up to eight digits, all at once: its halves, then its quarters, then its digits each get a lane.
#[inline(always)]
fn put_short_number(out: &mut [u8], number: u32, width: usize) -> usize {
    let number = u64::from(number);
    let halves = (number / 10_000) | (number % 10_000) << 32;
    let hundreds = (halves * 10_486) >> 20 & 0x7f_0000_007f;
    let quarters = hundreds | (halves - 100 * hundreds) << 16;
    let tens = (quarters * 103) >> 10 & 0x000f_000f_000f_000f;
    let digits = tens | (quarters - 10 * tens) << 8;
    let zeros = ((digits | 1 << 56).trailing_zeros() as usize / 8).min(8 - width);
    out[..8].copy_from_slice(&((digits | 0x3030_3030_3030_3030) >> (8 * zeros)).to_le_bytes());
    8 - zeros
}

#[inline(always)]
fn put_number(out: &mut [u8], number: u64, width: usize) -> usize {
    if number < 100_000_000 && width <= 8 {
        return put_short_number(out, number as u32, width);
    }
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(number).as_bytes();
    let zeros = width.saturating_sub(digits.len());
    out[..zeros].fill(b'0');
    zeros + put(&mut out[zeros..], digits)
}

/// Eight hexadecimal digits.
#[inline(always)]
fn hex(bits: u32) -> [u8; 8] {
    let spread = u64::from(bits);
    let spread = (spread | spread << 16) & 0x0000_ffff_0000_ffff;
    let spread = (spread | spread << 8) & 0x00ff_00ff_00ff_00ff;
    let nibbles = (spread | spread << 4) & 0x0f0f_0f0f_0f0f_0f0f;
    let letters = (nibbles + 0x0606_0606_0606_0606) >> 4 & 0x0101_0101_0101_0101;
    (nibbles + 0x3030_3030_3030_3030 + 39 * letters).to_be_bytes()
}

/// Version 4 of RFC 9562.
#[inline(always)]
fn put_uuid(out: &mut [u8], high: u64, low: u64) -> usize {
    let (high, low) = (high & !0xf000 | 0x4000, low >> 2 | 1 << 63);
    let [first, second, third, last] =
        [high >> 32, high, low >> 32, low].map(|word| hex(word as u32));
    let out = &mut out[..UUID_LEN];
    for (at, digits) in [
        (0, &first[..]),
        (9, &second[..4]),
        (14, &second[4..]),
        (19, &third[..4]),
        (24, &third[4..]),
        (28, &last[..]),
    ] {
        put(&mut out[at..], digits);
    }
    [out[8], out[13], out[18], out[23]] = [b'-'; 4];
    UUID_LEN
}

impl Value {
    /// Shards take a variable's values in turn.
    #[inline(always)]
    fn place(&self, Turn { serial, index, count, .. }: Turn) -> u64 {
        let Share { weight, offset, total } = self.share;
        let used = if weight == total {
            serial
        } else {
            serial / weight * total + offset + serial % weight
        };
        used.wrapping_mul(count).wrapping_add(index)
    }

    #[inline(never)]
    fn write(&self, out: &mut [u8], turn: Turn) -> usize {
        let place = self.place(turn);
        match &self.source {
            Source::Counter(all) => put_number(out, all.in_turn(place), all.width),
            Source::Random(all, key) => put_number(out, all.at_random(*key, place), all.width),
            Source::Uuid(key) => put_uuid(out, scramble(*key, place), scramble(!key, place)),
            Source::Rows(column) => put(out, column.in_turn(place)),
            Source::Lines(column, values) => {
                Self::write_line(out, column.in_turn(place), values, turn)
            }
            Source::Extracted(slot) => turn.values.get(*slot).map_or(0, |value| put(out, value)),
        }
    }

    #[inline(never)]
    fn write_line(out: &mut [u8], mut line: &[u8], values: &[Self], turn: Turn) -> usize {
        let mut len = 0;
        while let Some(at) = line.iter().position(|&byte| byte == MARK) {
            len += put(&mut out[len..], &line[..at]);
            len += values[usize::from(line[at + 1])].write(&mut out[len..], turn);
            line = &line[at + 2..];
        }
        len + put(&mut out[len..], line)
    }

    fn longest(&self) -> usize {
        match &self.source {
            Source::Counter(all) | Source::Random(all, _) => {
                all.width.max((all.first + (all.count - 1)).to_string().len())
            }
            Source::Uuid(_) => UUID_LEN,
            Source::Extracted(_) => MAX_VALUE,
            Source::Rows(column) => column.longest,
            Source::Lines(column, values) => {
                let each = values.iter().map(Self::longest).max().unwrap_or(0);
                let marks = |line: &[u8]| line.iter().filter(|&&byte| byte == MARK).count();
                column.rows().map(|line| line.len() + each * marks(line)).max().unwrap_or(0)
            }
        }
    }

    fn visit(&mut self, visit: &mut dyn FnMut(&mut Self)) {
        visit(self);
        if let Source::Lines(_, values) = &mut self.source {
            values.iter_mut().for_each(|value| value.visit(visit));
        }
    }
}

#[derive(Clone, Debug, Default)]
struct Literal {
    blocks: Vec<[u8; BLOCK]>,
    len: usize,
}

impl Literal {
    fn bytes(&self) -> &[u8] {
        &self.blocks.as_flattened()[..self.len]
    }

    fn push(&mut self, text: &[u8]) {
        self.blocks.resize((self.len + text.len()).div_ceil(BLOCK), [0; _]);
        self.len += put(&mut self.blocks.as_flattened_mut()[self.len..], text);
    }

    #[inline(always)]
    fn write(&self, out: &mut [u8]) -> usize {
        match &self.blocks[..] {
            [block] => _ = put(out, block),
            [first, second] => _ = put(out, [*first, *second].as_flattened()),
            blocks => _ = put(out, blocks.as_flattened()),
        }
        self.len
    }
}

/// A text that is shorter than a block, and then a number of up to eight digits.
#[derive(Clone, Debug)]
struct Step {
    text: [u8; BLOCK],
    len: usize,
    numbers: Numbers,
    /// Zero for a counter.
    key: u64,
}

impl Step {
    fn of((text, value): &(Literal, Value)) -> Option<Self> {
        let (numbers, key) = match value.source {
            Source::Counter(numbers) => (numbers, 0),
            Source::Random(numbers, key @ 1..) => (numbers, key),
            _ => return None,
        };
        let is_simple =
            text.len < BLOCK && value.longest() <= 8 && value.share.weight == value.share.total;
        is_simple.then(|| Self {
            text: text.blocks.first().copied().unwrap_or_default(),
            len: text.len,
            numbers,
            key,
        })
    }
}

#[derive(Clone, Debug, Default)]
pub struct Template {
    parts: Vec<(Literal, Value)>,
    /// The same, if all can be written so.
    steps: Vec<Step>,
    tail: Literal,
    longest: usize,
}

impl Template {
    pub fn of(text: impl AsRef<[u8]>) -> Self {
        let mut template = Self::default();
        template.push(text);
        template
    }

    pub fn push(&mut self, text: impl AsRef<[u8]>) {
        self.tail.push(text.as_ref());
        self.longest += text.as_ref().len();
    }

    pub fn push_value(&mut self, value: Value) {
        self.longest += value.longest();
        self.parts.push((std::mem::take(&mut self.tail), value));
        if self.steps.len() + 1 == self.parts.len()
            && let Some(step) = self.parts.last().and_then(Step::of)
        {
            self.steps.push(step);
        } else {
            self.steps.clear();
        }
    }

    pub fn append(&mut self, other: &Self) {
        for (text, value) in &other.parts {
            self.push(text.bytes());
            self.push_value(value.clone());
        }
        self.push(other.tail.bytes());
    }

    /// Its text, if that is always the same.
    pub fn fixed(&self) -> Option<&[u8]> {
        self.parts.is_empty().then(|| self.tail.bytes())
    }

    pub fn longest(&self) -> usize {
        self.longest
    }

    /// What [`write`](Self::write) needs.
    pub fn room(&self) -> usize {
        self.longest + BLOCK + 8
    }

    pub fn each_value(&mut self, mut visit: impl FnMut(&mut Value)) {
        self.parts.iter_mut().for_each(|(_, value)| value.visit(&mut visit));
        self.steps = self.parts.iter().map(Step::of).collect::<Option<_>>().unwrap_or_default();
    }

    /// Writes it at the start of `out`, and returns its length.
    #[inline(always)]
    pub fn write(&self, out: &mut [u8], turn: Turn) -> usize {
        if !self.steps.is_empty()
            && let Some(len) = self.write_simple(out, turn)
        {
            return len;
        }
        self.write_any(out, turn)
    }

    /// Numbers between short texts, each variable being this request's alone.
    #[inline(always)]
    fn write_simple(
        &self,
        out: &mut [u8],
        Turn { serial, index, count, .. }: Turn,
    ) -> Option<usize> {
        let (place, room, mut rest) =
            (serial.wrapping_mul(count).wrapping_add(index), out.len(), out);
        for step in &self.steps {
            let block: &mut [u8; BLOCK + 8] = rest.first_chunk_mut()?;
            put(block, &step.text);
            let number = if step.key == 0 {
                step.numbers.in_turn(place)
            } else {
                step.numbers.at_random(step.key, place)
            };
            let len = step.len % BLOCK;
            let len = len + put_short_number(&mut block[len..], number as u32, step.numbers.width);
            rest = &mut rest[len..];
        }
        Some(room - rest.len() + self.tail.write(rest))
    }

    #[inline(never)]
    fn write_any(&self, out: &mut [u8], turn: Turn) -> usize {
        let mut len = 0;
        for (text, value) in &self.parts {
            len += text.write(&mut out[len..]);
            len += value.write(&mut out[len..], turn);
        }
        len + self.tail.write(&mut out[len..])
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn numbers_are_written_as_the_standard_library_writes_them(bits: u64, shift in 0..64u32, width in 0..12usize) {
            let (number, mut out) = (bits >> shift, [0; 64]);
            let len = super::put_number(&mut out, number, width);
            prop_assert_eq!(&out[..len], format!("{number:0width$}").into_bytes());
            prop_assert_eq!(&super::hex(bits as u32)[..], format!("{:08x}", bits as u32).into_bytes());
        }
    }
}
