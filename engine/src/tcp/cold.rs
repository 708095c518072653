//! The part of a connection's state that an untroubled request and its answer never change.
//!
//! Most connections have none, and read the blank record in its place.

use std::ops::{Deref, DerefMut};

use super::allowance::Challenges;
use super::congestion::Congestion;
use super::reassembly::Reassembly;
use super::recovery::{Recovery, ReorderWindow};
use super::send_queue::Pieces;
use super::sent_log::SentLog;
use super::{CloseReason, Env};

/// Beyond this many, returned records go back to the allocator.
const MAX_SPARE: usize = 16 * 1024;

#[derive(Debug)]
pub(super) struct Record {
    pub log: Option<Box<SentLog>>,
    pub pieces: Option<Box<Pieces>>,
    pub congestion: Option<Box<Congestion>>,
    pub recovery: Option<Box<Recovery>>,
    pub reassembly: Option<Box<Reassembly>>,
    pub ssthresh: u32,
    /// Timeouts in a row with no sign of the peer.
    pub retries: u8,
    /// Keep-alive probes in a row with none.
    pub probes: u8,
    pub app_timer_laps: u8,
    pub close_reason: CloseReason,
    pub reorder_window: ReorderWindow,
    pub challenges: Challenges,
}

impl Record {
    const BLANK: Self = Self {
        log: None,
        pieces: None,
        congestion: None,
        recovery: None,
        reassembly: None,
        ssthresh: u32::MAX,
        retries: 0,
        probes: 0,
        app_timer_laps: 0,
        close_reason: CloseReason::Finished,
        reorder_window: ReorderWindow::NEW,
        challenges: Challenges::NONE,
    };

    fn is_blank(&self) -> bool {
        let blank = &Self::BLANK;
        self.log.is_none()
            && self.pieces.is_none()
            && self.congestion.is_none()
            && self.recovery.is_none()
            && self.reassembly.is_none()
            && (self.ssthresh, self.close_reason) == (blank.ssthresh, blank.close_reason)
            && (self.retries | self.probes | self.app_timer_laps) == 0
            && (self.reorder_window, self.challenges) == (blank.reorder_window, blank.challenges)
    }
}

/// Writing to it allocates the record, unless [`attach`](Self::attach) has taken a spare one.
#[derive(Default)]
pub(super) struct Cold(Option<Box<Record>>);

impl Deref for Cold {
    type Target = Record;

    #[inline(always)]
    fn deref(&self) -> &Record {
        const BLANK: &Record = &Record::BLANK;
        self.0.as_deref().unwrap_or(BLANK)
    }
}

impl DerefMut for Cold {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Record {
        self.0.get_or_insert_with(allocate)
    }
}

impl std::fmt::Debug for Cold {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (**self).fmt(f)
    }
}

#[cold]
#[inline(never)]
fn allocate() -> Box<Record> {
    Box::new(Record::BLANK)
}

impl Cold {
    #[inline]
    pub fn attach(&mut self, env: &mut Env) -> &mut Record {
        self.0.get_or_insert_with(|| env.spare_colds.pop().unwrap_or_else(allocate))
    }

    #[inline(always)]
    pub fn is_attached(&self) -> bool {
        self.0.is_some()
    }

    /// The record, for a change that would leave a blank one as it is.
    #[inline(always)]
    pub fn attached(&mut self) -> Option<&mut Record> {
        self.0.as_deref_mut()
    }

    /// The peer has been heard.
    #[inline]
    pub fn clear_retries(&mut self) {
        if let Some(record) = self.attached() {
            record.retries = 0;
        }
    }

    /// Lets go of a record that has become blank.
    #[inline(always)]
    pub fn shed(&mut self, env: &mut Env) {
        if self.0.as_ref().is_some_and(|record| record.is_blank()) {
            self.clear(env);
        }
    }

    /// Lets go of the record. The pooled records that it points to have been returned.
    #[inline(always)]
    pub fn clear(&mut self, env: &mut Env) {
        if let Some(record) = self.0.take() {
            keep_spare(record, env);
        }
    }
}

#[inline(never)]
fn keep_spare(mut record: Box<Record>, env: &mut Env) {
    if env.spare_colds.len() < MAX_SPARE {
        *record = Record::BLANK;
        env.spare_colds.push(record);
    }
}
