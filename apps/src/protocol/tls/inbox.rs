//! What has arrived on a connection and cannot be used yet. An idle one has none of this.

use super::fault::Fault;
use super::record;

#[derive(Debug, Default)]
pub struct Inbox {
    /// Records from `start` on, of which the last may be incomplete.
    records: Vec<u8>,
    start: usize,
    /// Decrypted, and left unread by the protocol.
    pub plaintext: Vec<u8>,
    /// The beginning of a message that comes after the handshake.
    pub message: Vec<u8>,
    /// What the shard has counted for all this.
    pub charge: usize,
}

impl Inbox {
    #[inline]
    pub fn records(&mut self) -> &mut [u8] {
        &mut self.records[self.start..]
    }

    #[inline]
    pub fn has_records(&self) -> bool {
        self.start < self.records.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.has_records() && self.plaintext.is_empty() && self.message.is_empty()
    }

    pub fn memory(&self) -> usize {
        size_of::<Self>()
            + self.records.capacity()
            + self.plaintext.capacity()
            + self.message.capacity()
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        if !self.has_records() {
            self.records.clear();
            self.start = 0;
        }
        self.records.extend_from_slice(bytes);
    }

    #[inline]
    pub fn discard(&mut self, len: usize) {
        self.start += len;
    }

    /// Takes out the first record, if what it lacks is at the start of `bytes`. Takes no more of those.
    #[inline]
    pub fn complete(&mut self, bytes: &mut &[u8]) -> Result<Option<&[u8]>, Fault> {
        loop {
            let (len, held) = (record::length(self.records())?, self.records().len());
            if let Some(len) = len.filter(|&len| len <= held) {
                self.discard(len);
                return Ok(Some(&self.records[self.start - len..self.start]));
            }
            if bytes.is_empty() {
                return Ok(None);
            }
            let (part, rest) =
                bytes.split_at(bytes.len().min(len.unwrap_or(record::HEADER) - held));
            self.push(part);
            *bytes = rest;
        }
    }

    /// Makes it as good as new. It keeps room for one record.
    pub fn clear(&mut self) {
        self.records.clear();
        self.records.shrink_to(2 * record::MAX_BODY);
        (self.start, self.plaintext, self.message, self.charge) = Default::default();
    }
}
