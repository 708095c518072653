//! The first pass over a burst: what kind each frame is, and which slot it is probably for.
//!
//! Finding a slot is a chain of loads, each of which waits for the one before. So each step is
//! taken for the whole burst at once, in a loop short enough for the CPU to overlap the frames.

use super::stack::Stack;
use crate::link::{BURST, Vouched};
use crate::net::flow::Flow;
use crate::wire::usual::{Plain, locate};
use crate::{Burst, cpu};

/// How much of a frame the first pass could read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Kind {
    /// Header prediction may take it.
    #[default]
    Plain,
    /// The usual frame, but with a SYN, a reset, ECN or more options than timestamps.
    Tcp,
    /// Anything else, whose checksums are still to be checked but for TCP's if that `is_verified`.
    Other { is_verified: bool },
}

/// What is known of one frame. Of [`Kind::Other`], that is only its kind.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sorted {
    pub kind: Kind,
    pub flow: Flow,
    hash: u32,
    /// It need not exist, or still be this flow's.
    pub slot: u32,
    /// Where TCP is in the frame.
    tcp_start: u32,
    end: u32,
    pub plain: Plain,
}

impl Sorted {
    #[inline(always)]
    pub fn tcp<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        &frame[self.tcp_start as usize..self.end as usize]
    }

    /// The payload of a plain frame.
    #[inline(always)]
    pub fn text<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        &frame[(self.end - self.plain.len) as usize..self.end as usize]
    }
}

impl<S: Default> Stack<S> {
    /// Counts the frames of `burst`, and fills in as many of `all`.
    #[inline(never)]
    pub fn sort<'a>(&mut self, burst: &impl Burst, all: &'a mut [Sorted; BURST]) -> &'a [Sorted] {
        let (mut count, mut bytes) = (0, 0);
        for ((frame, vouched), sorted) in burst.vouched_frames().zip(&mut *all) {
            self.read(frame, vouched, sorted);
            (count, bytes) = (count + 1, bytes + frame.len());
        }
        self.env.counters.rx_packets += count as u64;
        self.env.counters.rx_bytes += bytes as u64;
        let all = &mut all[..count];
        if self.is_crowded() {
            all.iter().for_each(|sorted| self.table.prefetch(sorted.hash));
        }
        if self.table.has_displaced() {
            for sorted in &mut *all {
                sorted.slot = self.table.find(sorted.hash, |_| true).unwrap_or(u32::MAX);
            }
        } else {
            all.iter_mut().for_each(|sorted| sorted.slot = self.table.guess(sorted.hash));
        }
        if self.is_crowded() {
            self.prefetch(all);
        }
        all
    }

    #[inline(always)]
    fn read(&self, frame: &[u8], vouched: Vouched, sorted: &mut Sorted) {
        let kind = locate(
            frame,
            self.interface.station.vlan,
            #[inline(always)]
            |addresses, located| {
                if !located.is_intact(vouched, self.env.summer) {
                    return None;
                }
                sorted.flow = self.hasher.received(addresses, located.ports());
                sorted.hash = self.hasher.hash(sorted.flow);
                sorted.tcp_start = (located.tcp.as_ptr().addr() - frame.as_ptr().addr()) as u32;
                sorted.end = sorted.tcp_start + located.tcp.len() as u32;
                if located.tcp[13] & 3 != 0 {
                    self.time_waits.prefetch(sorted.hash);
                }
                Some(located.plain().map_or(Kind::Tcp, |plain| {
                    sorted.plain = plain;
                    Kind::Plain
                }))
            },
        );
        sorted.kind = kind.flatten().unwrap_or_else(|| {
            cpu::cold_path();
            Kind::Other { is_verified: vouched != Vouched::Neither }
        });
    }

    /// Starts loading what the connections will need.
    #[inline(never)]
    fn prefetch(&self, all: &[Sorted]) {
        let slots = || all.iter().map(|sorted| sorted.slot as usize);
        let tcbs = || slots().filter_map(|slot| self.tcbs.get(slot));
        tcbs().for_each(|tcb| tcb.prefetch());
        slots().filter_map(|slot| self.states.get(slot)).for_each(|state| cpu::prefetch(state));
        for step in 0..3 {
            if !tcbs().fold(false, |any, tcb| tcb.prefetch_log(step) | any) {
                break;
            }
        }
    }
}
