//! Where the timestamps of a new connection begin.
//!
//! A NAT gives its port to any of our addresses and ports in turn, and the server behind it leaves
//! TIME-WAIT only for a SYN with a later timestamp (RFC 6191). So all connections of an endpoint
//! follow one clock, and not one of their own as RFC 7323 §7.1 would have it. The runtime sets that
//! clock by the time of day, which gives nothing away and also rises from one run to the next.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::cpu::rarely;
use crate::wire::ts_before;

/// What is added to the shards' clock. Its clones share it.
#[derive(Clone, Debug)]
pub(crate) struct TimestampOffset(Arc<AtomicU32>);

impl Default for TimestampOffset {
    fn default() -> Self {
        // An echo of zero is widely taken for no echo.
        Self(Arc::new(AtomicU32::new(1)))
    }
}

impl TimestampOffset {
    /// For shards whose clocks start now.
    #[cfg(feature = "dpdk")]
    pub fn by_time_of_day() -> Self {
        let micros = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros();
        Self(Arc::new(AtomicU32::new((micros >> 10) as u32)))
    }

    #[inline]
    pub fn get(&self) -> u32 {
        self.0.load(Relaxed)
    }

    /// A connection has ended at `offset`, which is ahead if Eifel needed values of its own.
    #[inline]
    pub fn raise_to(&self, offset: u32) {
        // Nothing is written unless it is.
        if rarely(ts_before(self.get(), offset)) {
            let later = |own| ts_before(own, offset).then_some(offset);
            let _ = self.0.fetch_update(Relaxed, Relaxed, later);
        }
    }
}
