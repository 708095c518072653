//! The state machine of §3.3.
//!
//! The paper's states follow from two fields. It is in *congestion* while `recover` is not
//! acknowledged, and *normal* otherwise; it is *suspected* or in *re-congestion* while `suspects`
//! has a retransmission of that kind. There may be several, because a sender with SACK retransmits
//! many segments in one round trip, and the first may be the needless one.

use std::time::Duration;

use super::{Ack, Rtt, Segment, Settings};
use crate::Instant;
use crate::ranges::Ranges;
use crate::wire::{Seq, SeqRange, ts_before};

/// Bounds the work for each packet. One real loss among them accounts for the whole window.
const MAX_SUSPECTS: usize = 128;

/// What showed a congestion event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Cause {
    /// A segment was lost.
    Loss,
    /// A retransmission was lost too.
    Recongestion,
    /// An ACK carried ECN-Echo.
    EcnEcho,
}

impl Cause {
    /// The name used in reports.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Loss => "loss",
            Self::Recongestion => "recongestion",
            Self::EcnEcho => "ecn",
        }
    }
}

/// A congestion event: the losses or marks of one window of data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// What showed it.
    pub cause: Cause,
    /// When that retransmission or ACK was seen.
    pub at: Instant,
    /// When it was confirmed.
    pub confirmed: Instant,
    /// The retransmission's sequence number, or the ACK's number.
    pub seq: u32,
}

/// A retransmission that may stand for a loss.
#[derive(Clone, Copy, Debug)]
struct Suspect {
    cause: Cause,
    seq: Seq,
    at: Instant,
    /// The end of the validation delay.
    deadline: Instant,
    /// An ACK that reaches this before then clears it.
    cleared_at: Seq,
    /// §3.2: the top of the window, which is the highest sequence number sent.
    top: Seq,
    /// With one, it waits for its ACK however long that takes.
    timestamp: Option<u32>,
}

impl Suspect {
    /// Whether it was a loss, if this ACK tells.
    fn judge(&self, now: Instant, ack: &Ack<'_>) -> Option<bool> {
        let (is_acked, is_sacked) = (ack.number.after(self.seq), ack.sacks(self.seq));
        // §4.3: an older echo shows that an earlier copy had arrived.
        if let Some((sent, echo)) = self.timestamp.zip(ack.echo).filter(|_| is_acked) {
            return Some(!ts_before(echo, sent));
        }
        match self.timestamp {
            // Beyond a gap, the echo is that of some other segment.
            Some(_) => (is_acked || is_sacked).then_some(now >= self.deadline),
            None if self.cause == Cause::Loss && is_sacked => Some(false),
            // §3.2: an ACK this early was already on its way.
            None => (!ack.number.before(self.cleared_at)).then_some(false),
        }
    }
}

/// Finds the congestion events of one direction of one connection.
///
/// Each method gives the events that it confirms to `report`. Time must not go back.
#[derive(Debug, Default)]
pub struct Detector {
    settings: Settings,
    rtt: Option<Rtt>,
    /// `rtt` is only the handshake's.
    is_rtt_tentative: bool,
    /// The end of the segment that is being timed, and when it was sent.
    timed: Option<(Seq, Instant)>,
    highest_sent: Option<Seq>,
    highest_acked: Option<Seq>,
    /// The top of the window of the latest event, kept until an ACK passes it.
    recover: Option<Seq>,
    /// What has been sent again since the latest retransmission that was itself sent again.
    resent: Ranges,
    /// What `resent` held before that one, which counts again if it turns out to have been needless.
    superseded: Ranges,
    suspects: Vec<Suspect>,
    events: u64,
    packets: u64,
}

impl Detector {
    /// A detector that has seen nothing.
    pub fn new(settings: Settings) -> Self {
        Self { settings, ..Self::default() }
    }

    /// How many congestion events there have been.
    pub fn events(&self) -> u64 {
        self.events
    }

    /// How many packets have been sent, retransmissions included.
    pub fn packets(&self) -> u64 {
        self.packets
    }

    /// §4: congestion events for each packet sent.
    pub fn loss_event_ratio(&self) -> f64 {
        self.events as f64 / self.packets.max(1) as f64
    }

    /// The round-trip times, once there is a sample.
    pub fn rtt(&self) -> Option<Rtt> {
        self.rtt
    }

    /// Takes a sample from elsewhere.
    pub fn on_rtt_sample(&mut self, sample: Duration) {
        let was_tentative = std::mem::take(&mut self.is_rtt_tentative);
        self.rtt = Some(Rtt::after(self.rtt.filter(|_| !was_tentative), sample));
    }

    /// Takes the round-trip time of a handshake in which nothing was sent twice. A SYN proxy answers
    /// from part of the way, so this stands only until there is another sample.
    pub fn on_handshake_rtt(&mut self, sample: Duration) {
        if self.rtt.is_none() {
            (self.rtt, self.is_rtt_tentative) = (Some(Rtt::after(None, sample)), true);
        }
    }

    /// Lets `correct` change when the segment that is being timed was sent, or stop its timing. It is
    /// given the segment's end too. Not part of the stable API.
    #[doc(hidden)]
    pub fn retime(&mut self, correct: impl FnOnce(u32, Instant) -> Option<Instant>) {
        self.timed = self.timed.and_then(|(end, sent)| Some((end, correct(end.0, sent)?)));
    }

    /// The flow has already sent all that is before `highest_sent`.
    pub(crate) fn join_at(&mut self, highest_sent: Seq) {
        self.highest_sent = Some(highest_sent);
    }

    /// The sender has sent `segment`.
    pub fn on_segment(&mut self, now: Instant, segment: Segment, report: impl FnMut(Event)) {
        self.on_time(now, report);
        let SeqRange { start, end } = segment.range;
        if start == end {
            return;
        }
        self.packets += u64::from(segment.packets);
        let highest = self.highest_sent.unwrap_or(start);
        self.highest_sent = Some(highest.later(end));
        if start.before(highest) {
            // Karn's rule.
            self.timed = None;
            let start = self.highest_acked.map_or(start, |acked| acked.later(start));
            if start.before(end.earlier(highest)) {
                self.suspect(
                    now,
                    SeqRange::new(start, end.earlier(highest)),
                    highest,
                    segment.timestamp,
                );
            }
        } else if self.timed.is_none() && self.is_normal() {
            // §3.3 (1): one segment at a time.
            self.timed = Some((end, now));
        }
    }

    fn is_normal(&self) -> bool {
        let is_recovered =
            |recover: Seq| self.highest_acked.is_some_and(|acked| !acked.before(recover));
        self.suspects.is_empty() && self.recover.is_none_or(is_recovered)
    }

    /// `range` has been sent again, and is not acknowledged.
    fn suspect(&mut self, now: Instant, range: SeqRange, top: Seq, timestamp: Option<u32>) {
        let is_repeated = self.resent.overlaps(range).next().is_some();
        if is_repeated {
            // The other retransmissions of its window, if they are lost too, are the same event.
            std::mem::swap(&mut self.resent, &mut self.superseded);
            self.resent.clear();
        }
        if self.resent.has_room_for(range) {
            self.resent.insert(range);
        }
        let recover = self.recover.filter(|&recover| range.start.before(recover));
        // §3.2: all that is retransmitted below the top of the window belongs to the same event.
        if (recover.is_some() && !is_repeated) || self.suspects.len() == MAX_SUSPECTS {
            return;
        }
        self.suspects.push(Suspect {
            cause: if is_repeated { Cause::Recongestion } else { Cause::Loss },
            seq: range.start,
            at: now,
            deadline: now + self.settings.validation_delay(self.rtt),
            // §3.3: re-congestion is an event if T expires before `recover` is acknowledged.
            cleared_at: recover.unwrap_or(range.start + 1),
            top,
            timestamp: timestamp.filter(|_| self.settings.timestamps),
        });
    }

    /// `ack` has reached the sender.
    pub fn on_ack(&mut self, now: Instant, ack: Ack<'_>, mut report: impl FnMut(Event)) {
        self.on_time(now, &mut report);
        let Some(sent) = self.highest_sent else { return };
        if self.highest_acked.is_some_and(|acked| ack.number.before(acked)) {
            return;
        }
        // A capture may have missed what it acknowledges.
        let top = sent.later(ack.number);
        (self.highest_sent, self.highest_acked) = (Some(top), Some(ack.number));
        if let Some((_, sent_at)) = self.timed.take_if(|(end, _)| !ack.number.before(*end)) {
            self.on_rtt_sample(now - sent_at);
        }
        self.settle(|suspect| Some(suspect.judge(now, &ack)?.then_some(now)), &mut report);
        self.resent.drop_until(ack.number);
        self.superseded.drop_until(ack.number);
        self.recover.take_if(|recover| ack.number.after(*recover));
        // The paper leaves ECN open. RFC 3168 §6.1.2 has marks and losses share one event in each
        // window, and the echo goes on until data from beyond that window arrives.
        if ack.ecn_echo && self.recover.is_none() {
            self.confirm(
                Event { cause: Cause::EcnEcho, at: now, confirmed: now, seq: ack.number.0 },
                top,
                report,
            );
        }
    }

    /// Confirms the losses whose validation delay has passed. The other methods do this too.
    #[inline]
    pub fn on_time(&mut self, now: Instant, report: impl FnMut(Event)) {
        let has_expired =
            |suspect: &Suspect| suspect.timestamp.is_none() && now >= suspect.deadline;
        self.settle(|suspect| has_expired(suspect).then_some(Some(suspect.deadline)), report);
    }

    /// The flow has ended, so the validation delay decides for what still waits for an echo.
    pub fn finish(&mut self, now: Instant, report: impl FnMut(Event)) {
        self.settle(
            |suspect| Some(Some(suspect.deadline).filter(|&deadline| now >= deadline)),
            report,
        );
    }

    /// Removes each suspect for which there is a `verdict`: the time of its confirmation, or none.
    #[inline]
    fn settle(
        &mut self,
        verdict: impl Fn(&Suspect) -> Option<Option<Instant>>,
        mut report: impl FnMut(Event),
    ) {
        let mut next = 0;
        while let Some(&suspect) = self.suspects.get(next) {
            let Some(verdict) = verdict(&suspect) else {
                next += 1;
                continue;
            };
            self.suspects.remove(next);
            if let Some(confirmed) = verdict {
                let Suspect { cause, at, seq, top, .. } = suspect;
                self.confirm(Event { cause, at, confirmed, seq: seq.0 }, top, &mut report);
                next = 0;
            } else if suspect.cause == Cause::Recongestion {
                for &range in self.superseded.as_slice() {
                    if self.resent.has_room_for(range) {
                        self.resent.insert(range);
                    }
                }
            }
        }
    }

    /// What has been sent so far will be sent again for a reason that is not congestion.
    pub(crate) fn excuse_window(&mut self) {
        self.recover = self.highest_sent;
    }

    /// §3.3 (2): enters the congestion state.
    fn confirm(&mut self, event: Event, top: Seq, mut report: impl FnMut(Event)) {
        (self.events, self.recover) =
            (self.events + 1, Some(self.recover.map_or(top, |old| old.later(top))));
        self.suspects.retain(|other| other.cause == Cause::Recongestion || !other.seq.before(top));
        report(event);
    }
}
