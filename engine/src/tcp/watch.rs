//! Showing a connection's segments and ACKs to its [ICN detector](crate::icn).
//!
//! The detector needs no timer. A window matters only when something is sent, and it is asked then.

use std::time::Duration;

use arrayvec::ArrayVec;
use hashbrown::HashTable;

use super::config::Icn;
use super::{Env, Flags, Outgoing, Tcb, TcpConfig};
use crate::icn::{self, Cause, Detector, Event};
use crate::net::flow::mix;
use crate::net::paths::PathId;
use crate::time::Micros;
use crate::wire::parse::Segment;
use crate::wire::{Control, SeqRange};
use crate::{Instant, TcpEvent};

/// The detectors of a shard, by path, addresses and ports. A connection has no room even for a pointer.
#[derive(Debug, Default)]
pub(super) struct Watchers(HashTable<([u64; 2], Detector)>);

fn hash(key: [u64; 2]) -> u64 {
    key.into_iter().fold(0, |hash, word| mix(hash ^ word, 0x9e37_79b9_7f4a_7c15))
}

impl Watchers {
    pub fn len(&self) -> usize {
        self.0.len()
    }
}

impl Tcb {
    fn watch_key(&self) -> [u64; 2] {
        [self.ends.0, u64::from(self.path.0) << 32 | u64::from(self.ports.0)]
    }

    /// `rtt` is the least round-trip time so far, if one is known.
    #[cold]
    pub(super) fn start_watching(&mut self, rtt: Option<Micros>, env: &mut Env) {
        let (key, mut detector) = (self.watch_key(), Detector::new(env.config(self).icn_settings));
        if let Some(rtt) = rtt {
            detector.on_handshake_rtt(Duration::from_micros(rtt.into()));
        }
        detector.join_at(self.snd_nxt);
        env.watchers.0.insert_unique(hash(key), (key, detector), |&(key, _)| hash(key));
        self.flags |= Flags::WATCHED;
    }

    /// Moves the connection to another path, and its detector with it.
    pub fn set_path(&mut self, path: PathId, env: &mut Env) {
        let old = self.watch_key();
        self.path = path;
        if let Ok(entry) = env.watchers.0.find_entry(hash(old), |entry| entry.0 == old) {
            let (key, ((_, detector), _)) = (self.watch_key(), entry.remove());
            env.watchers.0.insert_unique(hash(key), (key, detector), |&(key, _)| hash(key));
        }
    }

    /// The connection's settings were `old`, and have been changed.
    pub(super) fn follow_icn_setting(&mut self, old: TcpConfig, env: &mut Env) {
        let new = *env.config(self);
        if self.has(Flags::WATCHED) && (new.icn == Icn::Off || new.icn_settings != old.icn_settings)
        {
            self.stop_watching(env);
        }
        let is_sending =
            !self.state.is_opening() && (self.state.sends_data() || self.flight_size() > 0);
        if new.icn != Icn::Off && is_sending && !self.has(Flags::WATCHED) {
            self.start_watching(self.rtt.smoothed().map(|_| self.rtt.min()), env);
        }
    }

    #[cold]
    pub(super) fn stop_watching(&mut self, env: &mut Env) {
        let key = self.watch_key();
        if let Ok(entry) = env.watchers.0.find_entry(hash(key), |entry| entry.0 == key) {
            let ((_, mut detector), _) = entry.remove();
            detector.finish(env.clock.now, |_| env.counters.count(TcpEvent::CongestionEvent));
        }
        self.flags -= Flags::WATCHED;
    }

    /// Whether the window follows the detector, and not TCP's own signs of loss.
    pub(super) fn obeys_icn(&self, env: &Env) -> bool {
        self.has(Flags::WATCHED) && env.config(self).icn == Icn::Control
    }

    fn watch(
        &mut self,
        env: &mut Env,
        show: impl FnOnce(&mut Detector, Instant, &mut dyn FnMut(Event)),
    ) {
        let (key, mut events, mut is_marked) = (self.watch_key(), 0, false);
        if let Some((_, detector)) = env.watchers.0.find_mut(hash(key), |entry| entry.0 == key) {
            show(detector, env.clock.now, &mut |event| {
                (events, is_marked) = (events + 1, event.cause == Cause::EcnEcho)
            });
        }
        for _ in 0..events {
            env.counters.count(TcpEvent::CongestionEvent);
            if self.obeys_icn(env) {
                self.reduce_for_icn(is_marked, env);
            }
        }
    }

    pub(super) fn watch_time(&mut self, env: &mut Env) {
        self.watch(env, |detector, now, report| detector.on_time(now, report));
    }

    pub(super) fn watch_mtu_repair(&mut self, env: &mut Env) {
        self.watch(env, |detector, _, _| detector.excuse_window());
    }

    pub(super) fn watch_sent(&mut self, Outgoing { header, len }: &Outgoing, env: &mut Env) {
        let len = len + u32::from(header.control.contains(Control::FIN));
        if len > 0 {
            env.counters.count(TcpEvent::WatchedSegment);
            let segment = icn::Segment::new(header.seq.0, len)
                .timestamp(header.timestamps.map(|stamps| stamps.value));
            self.watch(env, |detector, now, report| detector.on_segment(now, segment, report));
        }
    }

    pub(super) fn watch_ack(&mut self, segment: &Segment<'_>, blocks: &[SeqRange], env: &mut Env) {
        let blocks: ArrayVec<_, 4> =
            blocks.iter().take(4).map(|block| block.start.0..block.end.0).collect();
        let ack = icn::Ack::new(segment.ack.0)
            .echo(segment.timestamps.map(|stamps| stamps.echo))
            .ecn_echo(self.has(Flags::ECN) && segment.has(Control::ECE))
            .sack(&blocks);
        self.watch(env, |detector, now, report| detector.on_ack(now, ack, report));
    }
}
