//! Received bytes that cannot go to the application yet: those beyond a gap, and those it has left
//! unread. Also the SACK (RFC 2018) and DSACK (RFC 2883) blocks that describe them.

use std::collections::VecDeque;

use arrayvec::ArrayVec;

use crate::memory::{Pool, Recycle};
use crate::ranges::Ranges;
use crate::wire::options::SackBlocks;
use crate::wire::{Seq, SeqRange};

const PAGE: u32 = 4096;

struct Page([u8; PAGE as usize]);

/// The bytes are the peer's, and would drown all else.
impl std::fmt::Debug for Page {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Page")
    }
}

impl Default for Page {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Recycle for Page {
    fn recycle(&mut self) {}
}

/// A shard's supply of pages.
#[derive(Debug)]
pub(super) struct Pages {
    pool: Pool<Page>,
    limit: usize,
}

impl Pages {
    pub fn new(bytes: usize) -> Self {
        Self { pool: Pool::default(), limit: bytes / PAGE as usize }
    }

    pub fn lent(&self) -> usize {
        self.pool.lent()
    }

    /// Whether `len` bytes fit, wherever they fall among the page boundaries.
    pub fn has_room_for(&self, len: usize) -> bool {
        self.lent() + len.div_ceil(PAGE as usize) < self.limit
    }
}

#[derive(Debug, Default)]
pub(super) struct Reassembly {
    /// The stream from the page that holds `read` on. Gaps take no pages.
    pages: VecDeque<Option<Box<Page>>>,
    /// The next byte for the application.
    read: Seq,
    /// How many bytes from `read` on are in order and waiting.
    unread: u32,
    /// What is held beyond the first gap.
    ahead: Ranges,
    /// A byte of each of the blocks last reported, newest first.
    recent: ArrayVec<Seq, 4>,
    /// The right edge of the window that was advertised.
    pub edge: Seq,
    /// Where the peer's FIN is, if it came beyond a gap.
    pub fin: Option<Seq>,
    /// What came twice, to be reported in the next ACK.
    pub duplicate: Option<SeqRange>,
}

impl Recycle for Reassembly {
    fn recycle(&mut self) {
        self.ahead.clear();
        self.recent.clear();
        (self.unread, self.fin, self.duplicate) = (0, None, None);
    }
}

impl Reassembly {
    pub fn unread(&self) -> u32 {
        self.unread
    }

    pub fn has_gap(&self) -> bool {
        !self.ahead.as_slice().is_empty() || self.fin.is_some()
    }

    pub fn holds_nothing(&self) -> bool {
        self.unread == 0 && !self.has_gap()
    }

    /// Must be called before the first bytes are stored, and whenever bytes have passed the record by.
    pub fn start_at(&mut self, seq: Seq) {
        debug_assert!(self.pages.is_empty());
        self.read = seq;
    }

    pub fn has_room_for(&self, range: SeqRange, pages: &Pages) -> bool {
        let fills_gap = range.start == self.read + self.unread;
        // The segment that a reading application waits for is always taken: it frees pages.
        (fills_gap && self.unread == 0)
            || (pages.has_room_for(range.len() as usize)
                && (fills_gap || self.ahead.has_room_for(range)))
    }

    /// Stores `bytes`, which begin at or after the end of the in-order data, and returns that end.
    pub fn store(&mut self, seq: Seq, bytes: &[u8], pages: &mut Pages) -> Seq {
        let range = SeqRange::new(seq, seq + bytes.len() as u32);
        self.duplicate = self.duplicate.or_else(|| self.ahead.overlaps(range).next());
        self.write(seq, bytes, pages);
        if seq == self.read + self.unread {
            let end = self.ahead.containing(range.end).map_or(range.end, |next| next.end);
            self.ahead.drop_until(end);
            self.unread = end - self.read;
        } else {
            self.ahead.insert(range);
            self.note_newest(seq);
        }
        self.read + self.unread
    }

    fn write(&mut self, seq: Seq, mut bytes: &[u8], pages: &mut Pages) {
        let mut offset = self.read.0 % PAGE + (seq - self.read);
        while !bytes.is_empty() {
            let (index, within) = ((offset / PAGE) as usize, (offset % PAGE) as usize);
            if index >= self.pages.len() {
                self.pages.resize_with(index + 1, || None);
            }
            let page = self.pages[index].get_or_insert_with(|| pages.pool.take());
            let (part, rest) = bytes.split_at(bytes.len().min(PAGE as usize - within));
            page.0[within..within + part.len()].copy_from_slice(part);
            (offset, bytes) = (offset + part.len() as u32, rest);
        }
    }

    /// The first unread bytes, as far as they are in one page.
    pub fn peek(&self) -> &[u8] {
        let start = self.read.0 % PAGE;
        match self.pages.front() {
            Some(Some(page)) => &page.0[start as usize..PAGE.min(start + self.unread) as usize],
            _ => &[],
        }
    }

    /// Marks `len` of the bytes from [`peek`](Self::peek) as read.
    pub fn consume(&mut self, len: u32, pages: &mut Pages) {
        self.read += len;
        self.unread -= len;
        if self.unread == 0 && self.ahead.as_slice().is_empty() {
            self.drop_pages(pages);
        } else if len > 0 && self.read.0.is_multiple_of(PAGE) {
            self.pages.pop_front().into_iter().flatten().for_each(|page| pages.pool.put(page));
        }
    }

    pub fn drop_pages(&mut self, pages: &mut Pages) {
        self.pages.drain(..).flatten().for_each(|page| pages.pool.put(page));
    }

    /// Forgets what lies beyond the gap: the stream has ended before it.
    pub fn drop_ahead(&mut self, pages: &mut Pages) {
        self.ahead.clear();
        self.fin = None;
        self.consume(0, pages);
    }

    fn note_newest(&mut self, seq: Seq) {
        let newest = self.ahead.containing(seq);
        let ahead = &self.ahead;
        self.recent
            .retain(|other| ahead.containing(*other).is_some_and(|block| Some(block) != newest));
        self.recent.truncate(self.recent.capacity() - 1);
        self.recent.insert(0, seq);
    }

    /// The blocks for the next ACK: a duplicate first (RFC 2883 §4), then the most recently changed
    /// (RFC 2018 §4), then any others that there is room for.
    pub fn sack_blocks(&self) -> SackBlocks {
        let mut blocks = SackBlocks::from_iter(self.duplicate);
        let skip = blocks.len();
        let recent = self.recent.iter().filter_map(|&seq| self.ahead.containing(seq));
        for block in recent.chain(self.ahead.as_slice().iter().copied()) {
            if !blocks[skip..].contains(&block) && blocks.try_push(block).is_err() {
                break;
            }
        }
        blocks
    }
}
