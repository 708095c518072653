//! The first pass over a burst: what kind each frame is, and which slot it is probably for.
//!
//! Finding a slot is a chain of loads, each of which waits for the one before. So each step is
//! taken for the whole burst at once, in a loop short enough for the CPU to overlap the frames.

use super::stack::Stack;
use crate::Burst;
use crate::cpu::{Summer, usually};
use crate::link::{BURST, RxChecksums};
use crate::net::flow::Flow;
use crate::wire::headers::Tcp;
use crate::wire::usual::{Class, Located, Plain, STAMPED, locate};

/// What the first pass has found a frame to be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    /// A [`Plain`] segment with timestamps, and no FIN.
    #[default]
    Usual,
    Fin,
    /// Without timestamps. The two kinds with a FIN are adjacent, so that one comparison finds both.
    UnstampedFin,
    Unstamped,
    /// It has these flags and no other.
    SynAck,
    /// A SYN with no other flag. From this kind on, the slot that was guessed is of no use.
    Syn,
    /// The usual frame with any other flags or options.
    Tcp,
    /// Anything else, whose checksums are still to be checked.
    Other,
    /// Anything else, whose TCP checksum the device has checked.
    OtherVerified,
}

impl Kind {
    #[inline(always)]
    pub fn has_fin(self) -> bool {
        matches!(self, Self::Fin | Self::UnstampedFin)
    }
}

/// What is known of one frame. Of the `Other` kinds, that is only the kind.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(16))]
pub(super) struct Sorted {
    /// The TCP header of a plain segment.
    header: [u8; STAMPED],
    pub flow: Flow,
    pub hash: u32,
    /// It need not exist, or still be this flow's.
    pub slot: u32,
    /// Where the rest of the segment is in the frame.
    start: u32,
    len: u32,
    pub kind: Kind,
}

impl Sorted {
    /// The whole segment.
    #[inline(always)]
    pub fn tcp<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        let header_len = match self.kind {
            Kind::Usual | Kind::Fin => STAMPED,
            Kind::Unstamped | Kind::UnstampedFin => Tcp::LEN,
            _ => 0,
        };
        &frame[self.start as usize - header_len..self.start as usize + self.len as usize]
    }

    /// The payload of a plain segment, or all of any other.
    #[inline(always)]
    pub fn rest<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        &frame[self.start as usize..self.start as usize + self.len as usize]
    }

    /// The fields of a plain segment, with these two facts about it.
    #[inline(always)]
    pub fn plain(&self, is_stamped: bool, has_fin: bool) -> Plain {
        Plain::read(&self.header, self.len, is_stamped, has_fin)
    }

    #[inline(always)]
    pub fn is_stamped(&self) -> bool {
        matches!(self.kind, Kind::Usual | Kind::Fin)
    }
}

impl<S: Default> Stack<S> {
    /// Counts the frames of `burst`, and fills in as many of `all`.
    #[inline(always)]
    pub fn sort<'a>(&mut self, burst: &impl Burst, all: &'a mut [Sorted; BURST]) -> &'a [Sorted] {
        let (count, bytes) = match (burst.is_checked(), self.interface.station.vlan != 0) {
            (true, false) => self.read_all::<true, false>(burst, all),
            (true, true) => self.read_all::<true, true>(burst, all),
            (false, false) => self.read_all::<false, false>(burst, all),
            (false, true) => self.read_all::<false, true>(burst, all),
        };
        self.env.counters.rx_packets += count as u64;
        self.env.counters.rx_bytes += bytes as u64;
        let all = &mut all[..count];
        if self.is_crowded() || self.table.has_displaced() {
            self.find_among_many(all);
        } else {
            self.guess(all);
        }
        if std::mem::take(&mut self.meets_time_wait) {
            self.prefetch_time_wait(all);
        }
        all
    }

    /// Returns how many frames and bytes there are.
    #[inline(never)]
    fn read_all<const IS_CHECKED: bool, const IS_TAGGED: bool>(
        &self,
        burst: &impl Burst,
        all: &mut [Sorted; BURST],
    ) -> (usize, usize) {
        let vlan = if IS_TAGGED { self.interface.station.vlan } else { 0 };
        // A call to sum a frame would cost the loop its registers, even where it is never made.
        let summer = if IS_CHECKED { Summer::NONE } else { self.env.summer };
        let (mut count, mut bytes) = (0, 0);
        for ((frame, checked), sorted) in burst.checked_frames().zip(all) {
            let checked = if IS_CHECKED { checked } else { RxChecksums::NEITHER };
            count += 1;
            bytes += frame.len();
            if !usually(self.read::<STAMPED>(frame, vlan, (checked, summer), sorted)) {
                self.read_any(frame, checked, sorted);
            }
        }
        (count, bytes)
    }

    #[inline(never)]
    fn guess(&self, all: &mut [Sorted]) {
        all.iter_mut().for_each(|sorted| sorted.slot = self.table.guess(sorted.hash));
    }

    /// Returns false unless `frame` is the usual one, is intact and has at least `LEAST` bytes of TCP.
    #[inline(always)]
    fn read<const LEAST: usize>(
        &self,
        frame: &[u8],
        vlan: u16,
        (checked, summer): (RxChecksums, Summer),
        sorted: &mut Sorted,
    ) -> bool {
        let is_read = locate::<LEAST, _>(
            frame,
            vlan,
            #[inline(always)]
            |addresses, located| {
                let is_intact = located.is_intact(checked, summer);
                if usually(is_intact) {
                    sorted.flow = self.hasher.received(addresses, located.ports());
                    sorted.hash = self.hasher.hash(sorted.flow);
                    self.classify(frame, located, sorted);
                }
                is_intact
            },
        );
        is_read == Some(true)
    }

    #[inline(always)]
    fn classify(&self, frame: &[u8], located: Located<'_>, sorted: &mut Sorted) {
        let start = (located.tcp.as_ptr().addr() - frame.as_ptr().addr()) as u32;
        let mut note = |kind, header: &[u8]| {
            sorted.header[..header.len()].copy_from_slice(header);
            sorted.start = start + header.len() as u32;
            sorted.len = (located.tcp.len() - header.len()) as u32;
            sorted.kind = kind;
            // The one may meet a record of TIME-WAIT, and the other may leave one.
            if kind == Kind::Syn || kind.has_fin() {
                self.time_waits.prefetch(sorted.hash);
            }
        };
        match located.class() {
            Class::Stamped { header, has_fin: false } => note(Kind::Usual, header),
            Class::Stamped { header, has_fin: true } => note(Kind::Fin, header),
            Class::Unstamped { header, has_fin: false } => note(Kind::Unstamped, header),
            Class::Unstamped { header, has_fin: true } => note(Kind::UnstampedFin, header),
            Class::Syn => note(Kind::Syn, &[]),
            Class::SynAck => note(Kind::SynAck, &[]),
            Class::Other => note(Kind::Tcp, &[]),
        }
    }

    #[cold]
    #[inline(never)]
    fn read_any(&self, frame: &[u8], checked: RxChecksums, sorted: &mut Sorted) {
        let vlan = self.interface.station.vlan;
        if !self.read::<{ Tcp::LEN }>(frame, vlan, (checked, self.env.summer), sorted) {
            sorted.kind = if checked.is_tcp_good { Kind::OtherVerified } else { Kind::Other };
        }
    }

    /// Finds the slots, and starts loading what their connections will need.
    #[inline(never)]
    fn find_among_many(&self, all: &mut [Sorted]) {
        all.iter().for_each(|sorted| self.table.prefetch(sorted.hash));
        for sorted in &mut *all {
            sorted.slot = if self.table.is_at_home(sorted.hash) {
                self.table.guess(sorted.hash)
            } else {
                self.table.find(sorted.hash, |_| true).unwrap_or(u32::MAX)
            };
            self.prefetch(sorted.slot);
        }
        let tcbs = || all.iter().filter_map(|sorted| self.tcbs.get(sorted.slot as usize));
        for step in 0..3 {
            if !tcbs().fold(false, |any, tcb| tcb.prefetch_log(step) | any) {
                break;
            }
        }
    }

    /// [`retire`](Self::retire) for the connection of a frame.
    #[inline(always)]
    pub fn retire_sorted(&mut self, sorted: &Sorted) {
        self.retire_known(sorted.slot, &sorted.flow, sorted.hash);
    }

    /// [`release`](Self::release) for the connection of a frame.
    #[inline(never)]
    pub fn release_sorted(&mut self, sorted: &Sorted) {
        self.release(sorted.slot, sorted.hash);
    }

    #[inline(never)]
    fn prefetch_time_wait(&self, all: &[Sorted]) {
        for syn in all.iter().filter(|sorted| sorted.kind == Kind::Syn) {
            self.time_waits.prefetch_record(syn.hash);
        }
    }
}
