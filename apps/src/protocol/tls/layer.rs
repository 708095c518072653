//! The TLS of one shard.

use maar_engine::{CloseReason, ConnId, Instant};

use super::channel::{Channel, Stage};
use super::fault::Fault;
use super::handshake::{Handshake, Role};
use super::inbox::Inbox;
use super::record::{self, Buffer};
use super::sealed::Sealed;
use super::setup::{ClientSetup, ServerSetup};
use super::traffic::Options;
use super::turns::Turns;
use crate::protocol::{Host, Progress, Stream};
use crate::stats::{Tally, TlsTally};
use crate::support::spares::Spares;

/// About what rustls holds for a handshake.
const HANDSHAKE_MEMORY: usize = 8 * 1024;
/// A part of a record that is shorter than this was not a full segment.
const SMALL_PART: usize = 1000;
/// An alert, or the end of a handshake with close_notify.
const LAST_WORDS: usize = 128;

enum Input {
    /// This many bytes for the protocol.
    Plaintext(usize),
    End,
    Nothing,
    /// The handshake waits for its turn.
    Queued,
}

/// What holds the TLS of a connection that is being read.
pub trait Channels {
    fn channel(&mut self, id: ConnId) -> (&mut Layer, &mut Channel);
}

#[inline(always)]
fn parts<'a, T: Channels + 'a>(
    host: &'a mut impl Host<T>,
) -> (&'a mut Layer, &'a mut Channel, &'a mut impl Stream) {
    let (channels, wire) = host.parts();
    let (layer, channel) = channels.channel(wire.id());
    (layer, channel, wire)
}

pub struct Layer {
    roles: Vec<Role>,
    options: Options,
    turns: Turns,
    /// For the record that is being sealed, and for the plaintext of the last that was opened.
    outgoing: Box<Buffer>,
    plaintext: Option<Box<Buffer>>,
    inboxes: Spares<Inbox>,
    /// The memory of unfinished handshakes and records.
    held: usize,
    held_limit: usize,
    tally: TlsTally,
}

impl Layer {
    fn new(roles: Vec<Role>, options: Options, held_limit: usize) -> Self {
        // A thread's first random bytes take milliseconds, which must not count for a handshake.
        aws_lc_rs::rand::fill(&mut [0]).expect("the system has randomness");
        let (turns, inboxes, tally) = Default::default();
        let (outgoing, plaintext) = (Box::new([0; _]), Some(Box::new([0; _])));
        Self { roles, options, turns, outgoing, plaintext, inboxes, held: 0, held_limit, tally }
    }

    /// For a client with any of these `setups`, if there is one. It has no role yet.
    pub(super) fn client<'a>(setups: impl Iterator<Item = &'a ClientSetup>) -> Option<Self> {
        let options = setups.map(|setup| setup.options).reduce(|all, one| Options {
            keeps_tickets: all.keeps_tickets || one.keeps_tickets,
            key_life: all.key_life.min(one.key_life),
            ..all
        })?;
        Some(Self::new(Vec::new(), options, usize::MAX))
    }

    /// Returns the number by which [`connect`](Self::connect) takes it.
    pub(super) fn add_role(&mut self, role: Role) -> u32 {
        self.roles.push(role);
        self.roles.len() as u32 - 1
    }

    /// Queues a client's handshake.
    pub(super) fn connect(&mut self, id: ConnId, role: u32) -> Channel {
        let mut handshake = Handshake::new(role);
        handshake.is_queued = self.turns.join(id, false);
        Channel { stage: Stage::Handshaking(handshake), ..Channel::default() }
    }

    /// RFC 5246 §7.2.1: the peer's close_notify is answered at once.
    pub(super) fn send_close_notify(&mut self, wire: &mut impl Stream, channel: &mut Channel) {
        if let Some(traffic) = channel.traffic() {
            traffic.close(wire, &mut self.outgoing, None);
        }
    }

    /// It gives up connections that would take its memory beyond `held_limit`.
    pub fn server(setup: &ServerSetup, held_limit: usize) -> Self {
        Self::new(vec![setup.role(false), setup.role(true)], setup.options, held_limit)
    }

    /// Awaits a client's handshake. Only HTTP has names for ALPN.
    pub fn accept(&mut self, channel: &mut Channel, is_http: bool) {
        channel.stage = Stage::Handshaking(Handshake::new(is_http.into()));
    }

    #[inline(always)]
    pub fn seal<'a, S: Stream>(
        &'a mut self,
        wire: &'a mut S,
        channel: &'a mut Channel,
    ) -> Sealed<'a, S> {
        Sealed::new(wire, channel.traffic(), &mut self.outgoing, &self.options)
    }

    #[cold]
    fn fail(&mut self, wire: &mut impl Stream, channel: &mut Channel, fault: Fault) {
        if let Some(traffic) = channel.traffic() {
            traffic.close(wire, &mut self.outgoing, Some(fault));
        }
        *self.tally.faults.entry(fault.name()).or_default() += 1;
        self.turn_off(channel);
    }

    fn turn_off(&mut self, channel: &mut Channel) {
        channel.stage = Stage::Off;
        self.put_back(channel);
    }

    fn put_back(&mut self, channel: &mut Channel) {
        if let Some(mut inbox) = channel.inbox.take() {
            self.held -= inbox.charge;
            inbox.clear();
            self.inboxes.put(inbox);
        }
    }

    /// Counts what the connection holds now. Returns false if that is more than the shard has room for.
    #[inline]
    fn charge(&mut self, channel: &mut Channel) -> bool {
        let is_handshaking = matches!(channel.stage, Stage::Handshaking(_));
        match channel.inbox.as_deref_mut() {
            Some(inbox) if is_handshaking || !inbox.is_empty() => {
                let charge = inbox.memory() + if is_handshaking { HANDSHAKE_MEMORY } else { 0 };
                let before = std::mem::replace(&mut inbox.charge, charge);
                self.held = self.held + charge - before;
                return charge <= before || self.held <= self.held_limit;
            }
            Some(_) => self.put_back(channel),
            None => {}
        }
        true
    }

    /// Reads from the inbox and then from `bytes`, until there is something to act on.
    #[inline(always)]
    fn read(
        &mut self,
        wire: &mut impl Stream,
        channel: &mut Channel,
        bytes: &mut &[u8],
        plaintext: &mut Buffer,
    ) -> Result<Input, Fault> {
        loop {
            let (traffic, inbox) = match &mut channel.stage {
                Stage::Open(traffic) if !traffic.peer_has_closed => (traffic, &mut channel.inbox),
                _ => return self.read_unopened(wire, channel, std::mem::take(bytes)),
            };
            if let Some(inbox) = inbox.as_deref_mut().filter(|inbox| !inbox.plaintext.is_empty()) {
                plaintext[..inbox.plaintext.len()].copy_from_slice(&inbox.plaintext);
                return Ok(Input::Plaintext(inbox.plaintext.drain(..).len()));
            }
            let is_begun = inbox.as_ref().is_some_and(|inbox| inbox.has_records());
            let whole = if is_begun {
                None
            } else {
                record::length(bytes)?.and_then(|len| bytes.split_off(..len))
            };
            let record = match whole {
                Some(record) => record,
                None if bytes.is_empty() && !is_begun => return Ok(Input::Nothing),
                None => match inbox.get_or_insert_with(|| self.inboxes.take()).complete(bytes)? {
                    Some(record) => record,
                    None => return Ok(Input::Nothing),
                },
            };
            let (kind, len) = traffic.rx.open(record, plaintext)?;
            // RFC 8446 §5.1: nothing comes between the parts of a message.
            let is_amid = inbox.as_ref().is_some_and(|inbox| !inbox.message.is_empty());
            if kind == record::DATA && len > 0 && !is_amid {
                traffic.note_plaintext();
                return Ok(Input::Plaintext(len));
            }
            self.on_own_record(wire, channel, kind, &plaintext[..len])?;
            if channel.has_ended() {
                return Ok(Input::End);
            }
        }
    }

    /// One that has nothing for the protocol.
    #[inline(never)]
    fn on_own_record(
        &mut self,
        wire: &mut impl Stream,
        channel: &mut Channel,
        kind: u8,
        plaintext: &[u8],
    ) -> Result<(), Fault> {
        let Stage::Open(traffic) = &mut channel.stage else { return Ok(()) };
        let pending = &mut channel.inbox.get_or_insert_with(|| self.inboxes.take()).message;
        match kind {
            record::HANDSHAKE if !plaintext.is_empty() => {
                pending.extend_from_slice(plaintext);
                let is_updated =
                    traffic.on_messages(wire, &mut self.outgoing, pending, self.options)?;
                self.tally.key_updates += u64::from(is_updated);
                // A peer that uses Nagle's algorithm holds its answer back behind a ticket.
                wire.acknowledge();
                Ok(())
            }
            record::ALERT if pending.is_empty() => {
                traffic.note_idle().and_then(|()| traffic.on_alert(plaintext))
            }
            record::DATA if pending.is_empty() => traffic.note_idle(),
            _ => Err(Fault::UNEXPECTED),
        }
    }

    #[inline(never)]
    fn read_unopened(
        &mut self,
        wire: &mut impl Stream,
        channel: &mut Channel,
        bytes: &[u8],
    ) -> Result<Input, Fault> {
        let Stage::Handshaking(handshake) = &mut channel.stage else { return Ok(Input::Nothing) };
        let inbox = channel.inbox.get_or_insert_with(|| self.inboxes.take());
        handshake.receive(inbox, bytes)?;
        // The peer must not take the wait for a turn as a loss.
        wire.acknowledge();
        if !handshake.is_queued && handshake.next_record(inbox) != Ok(None) {
            handshake.is_queued = self.turns.join(wire.id(), handshake.has_begun());
            if !handshake.is_queued {
                return Err(Fault::Overloaded);
            }
        }
        Ok(if handshake.is_queued { Input::Queued } else { Input::Nothing })
    }

    fn advance(
        &mut self,
        wire: &mut impl Stream,
        channel: &mut Channel,
    ) -> Result<Progress, Fault> {
        let Stage::Handshaking(handshake) = &mut channel.stage else {
            return Ok(Progress::Waiting);
        };
        let inbox = channel.inbox.get_or_insert_with(|| self.inboxes.take());
        let terms = (&self.roles[handshake.role as usize], self.options);
        handshake.is_queued = false;
        let Some((traffic, agreement)) =
            handshake.advance(wire, inbox, &mut *self.outgoing, terms)?
        else {
            return Ok(Progress::Waiting);
        };
        let ready =
            Progress::Ready { is_resumed: agreement.is_resumed, protocol: agreement.alpn.clone() };
        *self.tally.agreements.entry(agreement).or_default() += 1;
        channel.stage = Stage::Open(traffic);
        Ok(ready)
    }

    /// Reads `bytes` for `host`, and returns how many it took.
    #[inline(never)]
    pub fn receive<T: Channels>(host: &mut impl Host<T>, bytes: &[u8]) -> usize {
        let (layer, channel, _) = parts(host);
        let Some(mut rest) = bytes.get(usize::from(std::mem::take(&mut channel.has_bookmark))..)
        else {
            return 0;
        };
        let mut plaintext = layer.plaintext.take().expect("callbacks do not nest");
        let is_paused = loop {
            let (layer, channel, wire) = parts(host);
            if !wire.is_wanted() {
                break false;
            }
            match layer.read(wire, channel, &mut rest, &mut plaintext) {
                Ok(Input::Plaintext(len)) => {
                    let taken = host.on_plaintext(&plaintext[..len]);
                    if taken < len {
                        let (layer, channel, _) = parts(host);
                        let inbox = channel.inbox.get_or_insert_with(|| layer.inboxes.take());
                        inbox.plaintext.extend_from_slice(&plaintext[taken..len]);
                        break true;
                    }
                }
                Ok(Input::End) => host.on_end(),
                Ok(Input::Nothing) => break false,
                Ok(Input::Queued) => break true,
                Err(fault) => {
                    layer.fail(wire, channel, fault);
                    host.on_fault();
                }
            }
        };
        let (layer, channel, wire) = parts(host);
        layer.plaintext = Some(plaintext);
        if !layer.charge(channel) {
            layer.fail(wire, channel, Fault::Overloaded);
            host.on_fault();
        } else if is_paused {
            channel.has_bookmark = rest.is_empty();
            return bytes.len().saturating_sub(rest.len().max(1));
        } else if channel.inbox.is_some() && bytes.len() < SMALL_PART {
            // A peer that uses Nagle's algorithm holds the rest back until this is acknowledged.
            wire.acknowledge();
        }
        bytes.len()
    }

    pub fn admits(&mut self, now: Instant) -> bool {
        self.turns.admits(now)
    }

    #[inline(always)]
    pub fn next_handshake(&mut self, now: Instant, is_busy: bool) -> Option<ConnId> {
        if self.turns.has_work() { self.turns.next(now, is_busy) } else { None }
    }

    pub fn has_handshakes(&self) -> bool {
        self.turns.has_work()
    }

    #[inline(never)]
    pub fn advance_handshake(&mut self, wire: &mut impl Stream, channel: &mut Channel) -> Progress {
        if !wire.is_wanted() {
            return Progress::Waiting;
        }
        let advanced = self.advance(wire, channel);
        wire.resume_reading();
        match advanced
            .and_then(|done| self.charge(channel).then_some(done).ok_or(Fault::Overloaded))
        {
            Ok(progress) => progress,
            Err(fault) => {
                self.fail(wire, channel, fault);
                Progress::Failed
            }
        }
    }

    pub fn ends_well(
        &mut self,
        wire: &mut impl Stream,
        channel: &mut Channel,
        in_message: bool,
    ) -> bool {
        let is_amid = in_message || channel.inbox.as_ref().is_some_and(|inbox| !inbox.is_empty());
        match &channel.stage {
            Stage::Open(traffic) if traffic.peer_has_closed || !is_amid => return true,
            Stage::Open(_) => self.fail(wire, channel, Fault::Truncated),
            Stage::Handshaking(_) | Stage::Off => {
                self.release(wire, channel, CloseReason::Finished)
            }
        }
        false
    }

    pub fn release(&mut self, wire: &mut impl Stream, channel: &mut Channel, reason: CloseReason) {
        let (Stage::Handshaking(handshake), false) =
            (&channel.stage, reason == CloseReason::Aborted)
        else {
            return self.turn_off(channel);
        };
        if reason == CloseReason::TimedOut {
            return self.fail(wire, channel, Fault::Timeout);
        }
        // A health check only connects.
        if !self.options.is_client && !handshake.has_heard() {
            return self.turn_off(channel);
        }
        // A reset may have overtaken the turn in which those would have been read.
        let unseen = channel.inbox.as_deref_mut().map_or(0, |inbox| handshake.unseen(inbox).len());
        match if (1..=LAST_WORDS).contains(&unseen) {
            self.advance(wire, channel)
        } else {
            Ok(Progress::Waiting)
        } {
            Ok(Progress::Ready { .. }) => self.turn_off(channel),
            Ok(_) => self.fail(wire, channel, Fault::Closed),
            Err(fault) => self.fail(wire, channel, fault),
        }
    }

    pub fn count(&self, total: &mut Tally) {
        total.tls.add(&self.tally);
        total.tls.busy += self.turns.busy;
    }
}
