//! HPACK's decoder. A table keeps what each field means and not its bytes, so a reference to one
//! costs the same however long it is.

use std::collections::VecDeque;

use super::fields::{Field, Head, Name};
use super::huffman;
use super::table::{ENTRY_OVERHEAD, STATIC, USUAL_SIZE};

#[derive(Clone, Copy, Debug)]
struct Entry<T> {
    field: Field<T>,
    size: u32,
    name_len: u32,
    name: Name,
}

impl<T> Entry<T> {
    #[inline(always)]
    fn new((name, name_len): (Name, u32), value: &[u8], find: &impl Fn(&[u8]) -> T) -> Self {
        Self {
            field: name.with(value, find),
            size: name_len + (value.len() + ENTRY_OVERHEAD) as u32,
            name_len,
            name,
        }
    }
}

/// One connection's dynamic table, the newest entry first.
#[derive(Debug)]
pub struct Table<T> {
    entries: VecDeque<Entry<T>>,
    size: usize,
    capacity: usize,
    /// The last short block and what it meant, while the table has not changed. Most come again.
    latest: Option<(u128, Head<T>)>,
    has_changed: bool,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self {
            entries: VecDeque::new(),
            size: 0,
            capacity: USUAL_SIZE,
            latest: None,
            has_changed: false,
        }
    }
}

impl<T> Table<T> {
    pub fn memory(&self) -> usize {
        self.entries.capacity() * size_of::<Entry<T>>()
    }

    /// RFC 7541 §4.3 and §4.4.
    fn make_room(&mut self, size: usize) {
        (self.latest, self.has_changed) = (None, true);
        while self.size + size > self.capacity
            && let Some(oldest) = self.entries.pop_back()
        {
            self.size -= oldest.size as usize;
        }
    }

    fn insert(&mut self, entry: Entry<T>) {
        self.make_room(entry.size as usize);
        if entry.size as usize <= self.capacity {
            self.size += entry.size as usize;
            self.entries.push_front(entry);
        }
    }
}

/// RFC 7541 §5.1: the number that begins in the low `bits` of `first`.
#[inline(always)]
fn integer(first: u8, bits: u32, rest: &mut &[u8]) -> Option<usize> {
    let (full, mut number) = ((1 << bits) - 1, usize::from(first) & ((1 << bits) - 1));
    if number < full {
        return Some(number);
    }
    for shift in [0, 7, 14, 21, 28] {
        let byte = rest.split_off_first()?;
        number += usize::from(byte & 0x7f) << shift;
        if byte & 0x80 == 0 {
            return Some(number);
        }
    }
    None
}

/// §5.2.
#[inline(always)]
fn string<'a, 'b: 'a>(rest: &mut &'b [u8], scratch: &'a mut Vec<u8>) -> Option<&'a [u8]> {
    let &first = rest.split_off_first()?;
    let len = integer(first, 7, rest)?;
    let bytes = rest.split_off(..len)?;
    if first & 0x80 == 0 {
        Some(bytes)
    } else {
        huffman::decode(bytes, scratch).map(|()| &scratch[..])
    }
}

/// All the bytes of a block of 4 to 15, and their number.
#[inline(always)]
fn fingerprint(block: &[u8]) -> Option<u128> {
    let (first, last) = match block.len() {
        4..8 => (
            u32::from_le_bytes(*block.first_chunk()?).into(),
            u32::from_le_bytes(*block.last_chunk()?).into(),
        ),
        8..16 => (
            u64::from_le_bytes(*block.first_chunk()?),
            u64::from_le_bytes(*block.last_chunk()?) >> 8,
        ),
        _ => return None,
    };
    Some(u128::from(first) << 64 | u128::from(last << 8 | block.len() as u64))
}

/// What a shard's connections share.
pub struct Decoder<T> {
    fixed: [Entry<T>; STATIC.len()],
    scratch: Vec<u8>,
}

impl<T: Copy> Decoder<T> {
    /// `find` says what a path stands for, here and ever after.
    pub fn new(find: &impl Fn(&[u8]) -> T) -> Self {
        let entry = |(name, value): (&str, &str)| {
            Entry::new((Name::of(name.as_bytes()), name.len() as u32), value.as_bytes(), find)
        };
        Self { fixed: STATIC.map(entry), scratch: Vec::new() }
    }

    #[inline(always)]
    fn entry<'a>(&'a self, table: &'a Table<T>, index: usize) -> Option<&'a Entry<T>> {
        let index = index.checked_sub(1)?;
        self.fixed.get(index).or_else(|| table.entries.get(index - STATIC.len()))
    }

    /// `None` is a decoding error.
    #[inline(always)]
    pub(super) fn decode(
        &mut self,
        table: &mut Table<T>,
        block: &[u8],
        find: &impl Fn(&[u8]) -> T,
    ) -> Option<Head<T>> {
        let key = fingerprint(block);
        if let Some((latest, head)) = &table.latest
            && Some(*latest) == key
        {
            return Some(*head);
        }
        table.has_changed = false;
        let head = self.decode_afresh(table, block, find)?;
        table.latest = key.filter(|_| !table.has_changed).map(|key| (key, head));
        Some(head)
    }

    /// §6.
    #[inline(never)]
    fn decode_afresh(
        &mut self,
        table: &mut Table<T>,
        mut block: &[u8],
        find: &impl Fn(&[u8]) -> T,
    ) -> Option<Head<T>> {
        // §4.2: a change of size comes before any field.
        while let [first @ 0x20..0x40, rest @ ..] = block {
            block = rest;
            table.capacity = integer(*first, 5, &mut block).filter(|&size| size <= USUAL_SIZE)?;
            table.make_room(0);
        }
        let mut head = Head::default();
        while let Some(&first) = block.split_off_first() {
            let index = match first {
                0x80.. => {
                    let entry = self.entry(table, integer(first, 7, &mut block)?)?;
                    head.add(&entry.field, entry.size as usize);
                    continue;
                }
                0x40.. => integer(first, 6, &mut block)?,
                0x20.. => return None,
                _ => integer(first, 4, &mut block)?,
            };
            let name = match index {
                0 => string(&mut block, &mut self.scratch)
                    .map(|name| (Name::of(name), name.len() as u32))?,
                _ => self.entry(table, index).map(|entry| (entry.name, entry.name_len))?,
            };
            let entry = Entry::new(name, string(&mut block, &mut self.scratch)?, find);
            head.add(&entry.field, entry.size as usize);
            if first >= 0x40 {
                table.insert(entry);
            }
        }
        Some(head)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The responses of RFC 7541 §C.6, which evict entries.
    #[test]
    fn the_specifications_examples_leave_the_tables_that_it_shows() {
        let (mut decoder, mut table) =
            (Decoder::new(&|_| ()), Table { capacity: 256, ..Table::default() });
        for (block, status, sizes) in [
            (
                "488264025885aec3771a4b6196d07abe941054d444a8200595040b8166e082a62d1bff6e919d29ad171863c78f0b97c8e9ae82ae43d3",
                302,
                &[63, 65, 52, 42][..],
            ),
            ("4883640effc1c0bf", 307, &[42, 63, 65, 52]),
            (
                "88c16196d07abe941054d444a8200595040b8166e084a62d1bffc05a839bd9ab77ad94e7821dd7f2e6c7b335dfdfcd5b3960d5af27087f3672c1ab270fb5291f9587316065c003ed4ee5b1063d5007",
                200,
                &[98, 52, 65],
            ),
        ] {
            let block: Vec<_> = (0..block.len())
                .step_by(2)
                .map(|at| u8::from_str_radix(&block[at..at + 2], 16).unwrap())
                .collect();
            assert_eq!(decoder.decode(&mut table, &block, &|_| ()).unwrap().status(), Some(status));
            assert_eq!(table.entries.iter().map(|entry| entry.size).collect::<Vec<_>>(), sizes);
        }
    }
}
