//! RACK (RFC 8985 §6): a segment is lost if one sent later has arrived, and time has run out.

use super::DUP_THRESH;
use crate::tcp::sent_log::{Marks, Sent};
use crate::time::{Micros, Stamp};
use crate::wire::{Seq, ts_before};

/// RFC 8985 §6.2 step 4: how many recoveries an enlarged window lasts.
const PERSISTENCE: u8 = 16;

/// What RACK has learnt about the path. It outlasts any one recovery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::tcp) struct ReorderWindow {
    reordering_seen: bool,
    /// RACK.reo_wnd_mult, less one.
    extra_quarters: u8,
    persist: u8,
}

/// The connection, as step 4 needs it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Path {
    pub min_rtt: Micros,
    pub srtt: Micros,
    pub in_recovery: bool,
    pub segs_sacked: u32,
}

impl ReorderWindow {
    pub const NEW: Self = Self { reordering_seen: false, extra_quarters: 0, persist: 0 };
    pub(super) fn on_recovery_end(&mut self) {
        self.persist = self.persist.saturating_sub(1);
        if self.persist == 0 {
            self.extra_quarters = 0;
        }
    }

    /// RFC 8985 §6.2 step 4.
    pub(super) fn span(self, path: Path) -> Micros {
        if !self.reordering_seen && (path.in_recovery || path.segs_sacked >= DUP_THRESH) {
            return 0;
        }
        (path.min_rtt / 4).saturating_mul(u32::from(self.extra_quarters) + 1).min(path.srtt)
    }
}

/// When a segment was sent, and its end to break a tie.
type Order = (Stamp, Seq);

/// RFC 8985 §6.2 step 2, RACK_sent_after().
fn sent_after((t1, seq1): Order, (t2, seq2): Order) -> bool {
    if t1 == t2 { seq1.after(seq2) } else { ts_before(t2.0, t1.0) }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Rack {
    /// RACK.xmit_ts and RACK.end_seq: the most recently sent segment that has arrived.
    newest: Option<Order>,
    rtt: Option<Micros>,
    fack: Option<Seq>,
    dsack_round: Option<Seq>,
}

/// Steps 2 and 3 over the segments that one ACK is the first to cover, in any order.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Delivery {
    newest: Option<Order>,
    highest: Option<Seq>,
    lowest_original: Option<Seq>,
}

impl Delivery {
    pub fn add(&mut self, segment: &Sent, echo: Option<u32>, min_rtt: Micros, now: Stamp) {
        let end = segment.range.end;
        self.highest = Some(self.highest.map_or(end, |highest| highest.later(end)));
        if !segment.is(Marks::EVER_RESENT) {
            self.lowest_original =
                Some(self.lowest_original.map_or(end, |lowest| lowest.earlier(end)));
        } else if echo.is_some_and(|echo| ts_before(echo, segment.last_timestamp))
            || now.since(segment.last_sent) < min_rtt
        {
            // It was an earlier copy that arrived.
            return;
        }
        if self.newest.is_none_or(|newest| sent_after((segment.last_sent, end), newest)) {
            self.newest = Some((segment.last_sent, end));
        }
    }
}

impl Rack {
    pub fn is_pending(&self) -> bool {
        self.dsack_round.is_some()
    }

    /// RFC 8985 §6.2 steps 2 and 3.
    pub fn on_delivery(&mut self, delivery: Delivery, window: &mut ReorderWindow, now: Stamp) {
        if let Some(newest) = delivery.newest {
            self.rtt = Some(now.since(newest.0));
            if self.newest.is_none_or(|earlier| sent_after(newest, earlier)) {
                self.newest = Some(newest);
            }
        }
        window.reordering_seen |=
            delivery.lowest_original.zip(self.fack).is_some_and(|(end, fack)| end.before(fack));
        self.fack = [self.fack, delivery.highest].into_iter().flatten().reduce(Seq::later);
    }

    /// RFC 8985 §6.2 step 4: the window grows once for each round trip with a DSACK.
    pub fn adapt(
        &mut self,
        window: &mut ReorderWindow,
        has_dsack: bool,
        snd_una: Seq,
        snd_nxt: Seq,
    ) {
        self.dsack_round.take_if(|round| !snd_una.before(*round));
        if has_dsack && self.dsack_round.is_none() {
            self.dsack_round = Some(snd_nxt);
            (window.extra_quarters, window.persist) =
                (window.extra_quarters.saturating_add(1), PERSISTENCE);
        }
    }

    /// RFC 8985 §6.2 step 5: how long until a copy sent at `order` is lost, if anything later has arrived.
    pub fn remaining(&self, order: Order, reo_wnd: Micros, now: Stamp) -> Option<Micros> {
        let rtt =
            self.rtt.filter(|_| self.newest.is_some_and(|newest| sent_after(newest, order)))?;
        Some(rtt.saturating_add(reo_wnd).saturating_sub(now.since(order.0)))
    }

    /// RFC 8985 §6.3: at a timeout, what was sent very recently may still be on its way.
    pub fn is_lost_at_timeout(
        &self,
        segment: &Sent,
        srtt: Micros,
        reo_wnd: Micros,
        now: Stamp,
    ) -> bool {
        now.since(segment.last_sent) >= self.rtt.unwrap_or(srtt).saturating_add(reo_wnd)
    }
}
