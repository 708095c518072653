//! A load test's messages are much alike: most heads differ from the one before only in a date or
//! an ID. So a head is first compared with a cached one, which checks every byte of it.

use wide::u8x16;

use super::head::free_values;
use super::scan::{LANES, excess};
use crate::support::cold_path;

/// Caching a head costs more than parsing it, so the cache is replaced only after this many misses.
const PATIENCE: u32 = 64;

/// What sixteen bytes may be: each from its `least` to `span` more.
#[derive(Clone, Copy, Debug, Default)]
struct Strip {
    least: u8x16,
    span: u8x16,
}

impl Strip {
    #[inline(always)]
    fn excess(&self, bytes: &[u8; LANES]) -> u8x16 {
        excess(u8x16::new(*bytes), self.least, self.span)
    }
}

#[inline(always)]
fn excess_of_pair([first, second]: &[Strip; 2], bytes: &[u8; 2 * LANES]) -> u8x16 {
    let halves = bytes.as_chunks().0;
    first.excess(&halves[0]) | second.excess(&halves[1])
}

/// The heads of one length that have the same start line and fields, and the same values wherever
/// a value has a bearing on the meaning.
#[derive(Debug, Default)]
struct CachedHead {
    len: usize,
    /// For the first 32 bytes and the last, which may overlap. A head shorter than that has none.
    start: [Strip; 2],
    end: [Strip; 2],
    /// For the bytes between them.
    pairs: Vec<[Strip; 2]>,
    /// Where the next is drawn up.
    draft: [Vec<u8>; 2],
}

impl CachedHead {
    fn store(&mut self, head: &[u8]) {
        let [least, span] = &mut self.draft;
        head.clone_into(least);
        span.clear();
        span.resize(head.len(), 0);
        free_values(head, |value| {
            least[value.clone()].fill(b' ');
            span[value].fill(b'~' - b' ');
        });
        let lanes = |bytes: &[u8]| u8x16::new(*bytes.first_chunk().expect("the head is that long"));
        let pair = |at: usize| {
            [at, at + LANES]
                .map(|at| Strip { least: lanes(&least[at..]), span: lanes(&span[at..]) })
        };
        let last = head.len() - 2 * LANES;
        self.pairs.clear();
        self.pairs.extend((2 * LANES..last).step_by(2 * LANES).map(pair));
        self.len = head.len();
        self.start = pair(0);
        self.end = pair(last);
    }

    /// Whether `bytes` begin with one of these heads.
    #[inline(always)]
    fn matches(&self, bytes: &[u8]) -> bool {
        let Some(head) = bytes.get(..self.len) else { return false };
        let (Some((start, rest)), Some(end)) = (head.split_first_chunk(), head.last_chunk()) else {
            return false;
        };
        let mut all = excess_of_pair(&self.start, start) | excess_of_pair(&self.end, end);
        if !self.pairs.is_empty() {
            for (pair, bytes) in self.pairs.iter().zip(rest.as_chunks().0) {
                all |= excess_of_pair(pair, bytes);
            }
        }
        all == u8x16::splat(0)
    }
}

/// A cached head, and what the heads that match it mean.
#[derive(Debug, Default)]
pub struct LastHead<T> {
    cached: CachedHead,
    meaning: T,
    /// The meaning of the latest head that did not match.
    other: T,
    /// How many more heads are only parsed.
    patience: u32,
}

impl<T: Copy> LastHead<T> {
    /// What `parse` makes of `bytes`: a plain head and its length. It must be the same function
    /// each time, and depend neither on what follows the head nor on its [`free_values`].
    #[inline(always)]
    pub fn parse(
        &mut self,
        bytes: &[u8],
        parse: impl FnOnce(&[u8]) -> Option<(T, usize)>,
    ) -> Option<(&T, usize)> {
        if self.cached.matches(bytes) {
            return Some((&self.meaning, self.cached.len));
        }
        cold_path();
        let len = self.parse_other(bytes, parse)?;
        Some((&self.other, len))
    }

    #[inline(never)]
    fn parse_other(
        &mut self,
        bytes: &[u8],
        parse: impl FnOnce(&[u8]) -> Option<(T, usize)>,
    ) -> Option<usize> {
        let (head, len) = parse(bytes)?;
        self.other = head;
        self.patience = self.patience.saturating_sub(1);
        if self.patience == 0 && len >= 2 * LANES {
            self.cached.store(&bytes[..len]);
            (self.meaning, self.patience) = (head, PATIENCE);
        }
        Some(len)
    }
}

#[cfg(test)]
mod tests {
    use std::fmt::Debug;

    use super::*;
    use crate::protocol::http1::{RequestHead, ResponseHead};

    /// Changes each byte of `marked` to every other. Only those between brackets may go unparsed.
    fn check<T: Copy + Debug + PartialEq>(
        marked: &str,
        parse: impl Fn(&[u8]) -> Option<(T, usize)>,
    ) {
        let parts = marked.split(['[', ']']).zip([false, true].into_iter().cycle());
        let (head, free): (Vec<u8>, Vec<bool>) =
            parts.flat_map(|(part, is_free)| part.bytes().map(move |byte| (byte, is_free))).unzip();
        let parse = |bytes: &[u8]| parse(bytes).map(|(head, len)| (Some(head), len));
        let is_parsed = |bytes: &[u8]| {
            let (mut last, mut is_parsed) = (LastHead::default(), false);
            last.parse(&head, parse).expect("it is plain");
            let read = last.parse(bytes, |bytes| {
                is_parsed = true;
                parse(bytes)
            });
            assert_eq!(
                read.map(|(&head, len)| (head, len)),
                parse(bytes),
                "{}",
                bytes.escape_ascii()
            );
            is_parsed
        };
        assert!(!is_parsed(&[&head[..], b"body"].concat()));
        for at in 0..head.len() {
            assert!(is_parsed(&head[..at]));
            for byte in (0..=255).filter(|&byte| byte != head[at]) {
                let changed = [&head[..at], &[byte], &head[at + 1..]].concat();
                let fits = free[at] && (b' '..=b'~').contains(&byte);
                assert_eq!(is_parsed(&changed), !fits, "{}", changed.escape_ascii());
            }
        }
    }

    #[test]
    fn only_a_head_that_differs_in_values_of_no_bearing_goes_unparsed() {
        let response = |bytes: &[u8]| ResponseHead::parse_plain(bytes, false);
        check("HTTP/1.1 200 OK\r\nX-Id:[ 12345]\r\n\r\n", response);
        check(
            "HTTP/1.1 200 OK\r\nDate:[ Mon, 10:00:00]\r\ncontent-LENGTH: 12\r\nConnection: other\r\nE:\r\n\r\n",
            response,
        );
        check(
            "PUT /a:b HTTP/1.1\r\nHost:[ a:80]\r\nExpect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n",
            |bytes| RequestHead::parse_plain(bytes, |target| target[1..].first().copied()),
        );
    }

    #[test]
    fn heads_of_another_shape_soon_go_unparsed_too() {
        let (mut last, mut parsed) = (LastHead::default(), 0);
        for id in 0..100_000 {
            let head =
                format!("HTTP/1.1 200 OK\r\nContent-Length: 0\r\nX-Id: {}\r\n\r\n", 1000 + id);
            last.parse(head.as_bytes(), |bytes| {
                parsed += 1;
                ResponseHead::parse_plain(bytes, false).map(|(head, len)| (head.status, len))
            });
        }
        assert_eq!(parsed, 1 + 2 * PATIENCE);
    }
}
