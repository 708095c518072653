//! The beginning of a loss recovery, and its undoing if a detector finds it spurious.

use super::eifel_detection::{AcceptableAck, Detection, RetransmitTs, Trigger};
use super::eifel_response::{Before, Now, Saved};
use super::{Ack, Phase, Recovery, Spurious, dsack, frto};
use crate::TcpEvent;
use crate::tcp::config::Eifel;
use crate::tcp::flags::Notes;
use crate::tcp::sent_log::Marks;
use crate::tcp::{Env, Flags, Tcb};

impl Tcb {
    /// A loss recovery begins: saves what its undoing needs, and sets the detectors going. The
    /// congestion state is still as it was.
    pub(super) fn begin_episode(
        &mut self,
        recovery: &mut Recovery,
        trigger: Trigger,
        env: &mut Env,
    ) {
        let config = *env.config(self);
        recovery.saved = Some(Saved::new(Before {
            flight_size: self.flight_size(),
            ssthresh: self.cold.ssthresh,
            srtt: self.rtt.smoothed().unwrap_or(0),
            rttvar: self.rtt.variation(),
            snd_max: self.snd_nxt,
            cubic: self.cold.congestion.as_ref().map(|record| record.cubic).unwrap_or_default(),
        }));
        recovery.eifel = Detection::default();
        recovery.dsack.clear();

        let log = self.log();
        let (Some(&first), Some(&last)) = (log.first(), log.last()) else { return };
        if first.is(Marks::RESENT) && trigger != Trigger::Timeout {
            // It was sent again in the recovery before, so there is no first retransmission to judge.
            return;
        }
        if config.dsack && self.has(Flags::SACK) && !self.notes.contains(Notes::NETWORK_DUPLICATES)
        {
            recovery.dsack.start(trigger, self.snd_una, env.clock.stamp());
        }
        if !self.has(Flags::TIMESTAMPS) {
            if config.frto && trigger == Trigger::Timeout {
                recovery.frto = frto::Frto::AwaitingFirstAck { retransmitted: first.range.end };
            }
            return;
        }
        // On a path far shorter than the timestamp clock's tick, the retransmission would carry
        // the originals' value, and no echo could tell them apart.
        if last.first_timestamp == self.timestamp(env) {
            self.ts_offset = self.ts_offset.wrapping_add(1);
        }
        recovery.eifel = match config.eifel {
            Eifel::On => Detection::start(trigger, RetransmitTs::OfRetransmit(self.timestamp(env))),
            Eifel::Safe => {
                Detection::start(trigger, RetransmitTs::OfOriginal(first.first_timestamp))
            }
            Eifel::Off => Detection::default(),
        };
    }

    /// Shows the ACK to the three detectors. `had_sacks` is from before it.
    pub(super) fn detect_spurious(
        &mut self,
        recovery: &mut Recovery,
        ack: &Ack,
        had_sacks: bool,
        env: &mut Env,
    ) -> Option<Spurious> {
        let peer_sends_dsack = self.notes.contains(Notes::PEER_SENDS_DSACK);
        if let Some(block) = ack.dsack {
            self.notes |= Notes::PEER_SENDS_DSACK;
            if recovery.dsack.on_dsack(block, ack.previous, !had_sacks)
                == dsack::Finding::NetworkDuplicates
            {
                self.notes |= Notes::NETWORK_DUPLICATES;
            }
        }
        let by_eifel = ack.echo.filter(|_| ack.acked() > 0).and_then(|echo| {
            let (carries_dsack, acknowledges_all) = (ack.dsack.is_some(), self.flight_size() == 0);
            recovery.eifel.on_acceptable_ack(AcceptableAck {
                echo,
                carries_dsack,
                peer_sends_dsack,
                acknowledges_all,
            })
        });
        let sender = frto::Sender {
            snd_max: self.snd_nxt,
            has_sack: self.has(Flags::SACK),
            can_send_new: self.can_send_new(),
        };
        let by_frto = match recovery.frto.on_ack(ack, sender) {
            frto::Outcome::Undecided => None,
            frto::Outcome::Spurious => Some(Spurious::Timeout),
            frto::Outcome::Conventional { max_segments } => {
                // The two steps of slow start that the test took are still owed. An ACK that
                // advances takes one of them itself.
                self.cwnd =
                    (max_segments - u32::from(ack.acked() > 0 || max_segments == 2)) * self.mss();
                None
            }
        };
        let findings = [
            (by_eifel, TcpEvent::EifelDetection),
            (by_frto, TcpEvent::FrtoDetection),
            (recovery.dsack.conclude(self.snd_una), TcpEvent::DsackDetection),
        ];
        let (spurious, detector) =
            findings.into_iter().find_map(|(found, detector)| Some((found?, detector)))?;
        env.counters.count(detector);
        env.counters.count(match spurious {
            Spurious::Timeout | Spurious::LateTimeout => TcpEvent::SpuriousTimeout,
            Spurious::FastRetransmit(_) => TcpEvent::SpuriousFastRetransmit,
        });
        // One finding for each recovery is enough.
        recovery.dsack.clear();
        Some(spurious)
    }

    /// Carries out the Eifel response. Returns true if it has set the congestion window.
    pub(super) fn respond(
        &mut self,
        recovery: &mut Recovery,
        spurious: Spurious,
        ack: &Ack,
        env: &mut Env,
    ) -> bool {
        // What a late finding leaves marked as lost is not in the network, and must not go in one burst.
        let mut flight_size = self.flight_size();
        if spurious == Spurious::LateTimeout {
            flight_size = flight_size.min(self.log().pipe(flight_size));
        }
        let now = Now {
            ecn_echo: ack.ecn_echo,
            bytes_acked: ack.acked(),
            flight_size,
            initial_window: self.initial_window(env),
        };
        let undo_fast = env.config(self).undo_fast;
        let Some(response) =
            recovery.saved.take().and_then(|saved| saved.respond(spurious, undo_fast, now))
        else {
            return false;
        };
        if response.resume_with_unsent {
            // RFC 4015 §3.1 (8): resume with unsent data.
            self.log().unmark(Marks::LOST | Marks::RESENT);
            recovery.scoreboard.restart();
            // RFC 4015 §4: with no go-back-N, three duplicate ACKs are a real loss again at once.
            (recovery.phase, recovery.recover, recovery.resend_now) = (Phase::Open, None, false);
        }
        recovery.adaptation = response.adaptation.or(recovery.adaptation);
        let Some(reversal) = response.reversal else { return false };
        env.counters.count(TcpEvent::Reversal);
        // A window below one segment could send nothing.
        self.cwnd = reversal.cwnd.max(self.mss());
        self.cold.ssthresh = reversal.ssthresh;
        self.congestion(env).cubic = reversal.cubic;
        recovery.reduced_at = None;
        // RFC 4015 §3.1 (10): the spike was no idle time.
        self.note_sending(env);
        true
    }
}
