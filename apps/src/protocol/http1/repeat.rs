//! A load test's messages are much alike, so a head that repeats the last one is only compared.

/// The last head that was parsed, and what it meant.
#[derive(Debug)]
pub struct LastHead<T> {
    bytes: Vec<u8>,
    meaning: Option<T>,
}

impl<T> Default for LastHead<T> {
    fn default() -> Self {
        Self { bytes: Vec::new(), meaning: None }
    }
}

impl<T: Copy> LastHead<T> {
    /// What `parse` makes of `bytes`: a head and its length. It must be the same function each
    /// time, and not depend on what follows the head.
    #[inline(always)]
    pub fn parse(
        &mut self,
        bytes: &[u8],
        parse: impl FnOnce(&[u8]) -> Option<(T, usize)>,
    ) -> Option<(T, usize)> {
        if self.meaning.is_none() || !bytes.starts_with(&self.bytes) {
            self.replace(bytes, parse);
        }
        self.meaning.map(|head| (head, self.bytes.len()))
    }

    #[inline(never)]
    fn replace(&mut self, bytes: &[u8], parse: impl FnOnce(&[u8]) -> Option<(T, usize)>) {
        self.meaning = parse(bytes).map(|(head, len)| {
            self.bytes.clear();
            self.bytes.extend_from_slice(&bytes[..len]);
            head
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::http1::ResponseHead;

    #[test]
    fn only_the_very_same_head_goes_unparsed() {
        let good = b"HTTP/1.1 200 OK\r\nContent-Length: 12\r\n\r\nbody";
        let (head_len, mut last) = (good.len() - 4, LastHead::default());
        let mut is_parsed = |bytes: &[u8]| {
            let mut is_parsed = false;
            let head = last.parse(bytes, |bytes| {
                is_parsed = true;
                ResponseHead::parse_plain(bytes, false)
            });
            assert_eq!(head, ResponseHead::parse_plain(bytes, false), "{}", bytes.escape_ascii());
            is_parsed
        };
        for at in 0..good.len() {
            let mut changed = *good;
            changed[at] ^= 1;
            for other in [&changed[..], &good[..at]] {
                is_parsed(good);
                assert_eq!(is_parsed(other), at < head_len, "{}", other.escape_ascii());
            }
        }
    }
}
