//! A TCP segment in IP fragments. The first has its header, and the last gives its length.
//!
//! A tunnel's packet needs none of this, since its first fragment has the inner length too.

use std::collections::HashMap;
use std::net::IpAddr;

use super::cursor::Cursor;
use super::tcp;
use crate::analyze::packet::Packet;
use crate::analyze::skip::Skip;

const MAX_WAITING: usize = 4096;

#[derive(Debug, Default)]
struct Parts {
    first: Option<Packet>,
    /// Of the whole segment, with its header.
    len: Option<usize>,
    /// It has been whole once, so what waits is a copy.
    was_whole: bool,
}

#[derive(Debug, Default)]
pub struct Fragments {
    waiting: HashMap<(u64, [IpAddr; 2], u32), Parts>,
    given_up: u64,
}

impl Fragments {
    pub fn read_tcp(&mut self, c: &Cursor<'_>) -> Result<Packet, Skip> {
        let (is_first, is_last) = (c.ip.offset == 0, !c.ip.has_more);
        if is_first == is_last {
            return if is_first { tcp::header(c) } else { Err(Skip::Fragment) };
        }
        let first = is_first.then(|| tcp::header(c)).transpose()?;
        if self.waiting.len() == MAX_WAITING {
            self.given_up +=
                self.waiting.drain().filter(|(_, parts)| !parts.was_whole).count() as u64;
        }
        let key = (c.tunnels.key, c.ip.addresses, c.ip.id);
        let parts = self.waiting.remove(&key).unwrap_or_default();
        let len = is_last.then(|| c.ip.offset + c.ip.end.saturating_sub(c.at).min(u16::MAX.into()));
        match (parts.first.or(first), parts.len.or(len)) {
            (Some(first), Some(len)) => {
                let len =
                    (len as u32).checked_sub(20 + first.options_len).ok_or(Skip::Malformed)?;
                self.waiting.insert(key, Parts { was_whole: true, ..Parts::default() });
                Ok(Packet { len, ..first })
            }
            (first, len) => {
                self.waiting.insert(key, Parts { first, len, was_whole: parts.was_whole });
                Err(Skip::Fragment)
            }
        }
    }

    pub fn lone(&self) -> u64 {
        self.given_up + self.waiting.values().filter(|parts| !parts.was_whole).count() as u64
    }
}
