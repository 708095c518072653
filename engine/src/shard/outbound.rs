//! From a connection's segments to frames on the link.

use super::Core;
use super::service::Turn;
use crate::cpu::{Summer, all_usually, specialise, usually};
use crate::link::{Offload, Train};
use crate::net::paths::Path;
use crate::tcp::{Env, Flags, Offer, Outgoing, Tcb};
use crate::wire::build::{Layout, Template, finish_checksum};
use crate::wire::options::Encoded;
use crate::{App, Link};

/// A connection's turn ends once it has sent this many segments, so that bulk flows share the link.
const SEGMENTS_PER_TURN: u32 = 32;

/// What decides how a connection's frames are written. Code that has it as a constant has no
/// branches for it.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Form {
    is_ipv6: bool,
    is_offloaded: bool,
    has_timestamps: bool,
}

impl Form {
    const USUAL: Self = Self { is_ipv6: false, is_offloaded: true, has_timestamps: true };
    const USUAL_IPV6: Self = Self { is_ipv6: true, ..Self::USUAL };
    const USUAL_SUMMED: Self = Self { is_offloaded: false, ..Self::USUAL };

    #[inline(always)]
    fn is_usual(self) -> bool {
        all_usually!(!self.is_ipv6, self.is_offloaded, self.has_timestamps)
    }
}

/// A connection and its way out.
struct Sender<'a, L> {
    link: &'a mut L,
    tcb: &'a mut Tcb,
    env: &'a mut Env,
    template: &'a Template,
}

impl<L: Link, A: App> Core<L, A> {
    /// Sends what the connection may. Returns true if the link or the turn ran out first.
    #[inline(never)]
    pub(super) fn transmit(&mut self, index: u32) -> bool {
        let (mut turn, mut sent) = (self.turn(index), 0);
        while sent < SEGMENTS_PER_TURN && turn.link.buffer().is_some() {
            let mut sender = turn.sender();
            let form = sender.form();
            let count = if form == Form::USUAL && sender.tcb.sends_as_usual() {
                sender.emit_many(
                    Form::USUAL,
                    #[inline(always)]
                    |tcb, _, env| tcb.next_usual(env),
                )
            } else {
                sender.emit_many(
                    form,
                    #[inline(always)]
                    |tcb, options, env| tcb.next_segment(options, env),
                )
            };
            match count {
                Some(count) if turn.tcb.may_send() => sent += count,
                _ => return false,
            }
        }
        true
    }
}

impl<L: Link, A: App> Turn<'_, L, A> {
    #[inline(always)]
    fn sender(&mut self) -> Sender<'_, L> {
        let template = &self.path.template;
        Sender { link: self.link, tcb: self.tcb, env: self.env, template }
    }

    #[inline(always)]
    pub fn send_predicted(&mut self) -> bool {
        send_predicted(self.link, self.tcb, self.env, self.path)
    }

    /// Sends all that the connection has, if that is an ACK. Returns whether it did.
    #[inline(always)]
    pub fn send_predicted_ack(&mut self) -> bool {
        if !self.tcb.predicts_ack() {
            return false;
        }
        let mut sender = self.sender();
        if sender.form().is_usual() {
            sender.ack(Form::USUAL)
        } else {
            send_any_ack(sender.link, sender.tcb, sender.env, sender.template)
        }
    }
}

/// Sends all that the connection has, if that is one request, answer or FIN. Returns whether it did.
#[inline(always)]
pub(super) fn send_predicted(
    link: &mut impl Link,
    tcb: &mut Tcb,
    env: &mut Env,
    path: &Path,
) -> bool {
    if !tcb.predicts_segment(env) {
        return false;
    }
    let mut sender = Sender { link, tcb, env, template: &path.template };
    if sender.form().is_usual() {
        sender.predicted(Form::USUAL)
    } else {
        send_any_predicted(sender.link, sender.tcb, sender.env, sender.template)
    }
}

/// Sends the SYN or SYN-ACK that is due. Returns whether the link had a buffer ready.
#[inline(always)]
pub(super) fn send_syn(link: &mut impl Link, tcb: &mut Tcb, env: &mut Env, path: &Path) -> bool {
    let offer = tcb.offer(env);
    let mut sender = Sender { link, tcb, env, template: &path.template };
    let form = Form { has_timestamps: offer.has_timestamps, ..sender.form() };
    if form.is_usual() && usually(offer.options.is_complete()) {
        sender.syn(Form::USUAL, offer)
    } else {
        send_any_syn(sender.link, sender.tcb, sender.env, sender.template)
    }
}

#[inline(never)]
pub(super) fn send_any_syn(
    link: &mut impl Link,
    tcb: &mut Tcb,
    env: &mut Env,
    template: &Template,
) -> bool {
    let offer = tcb.offer(env);
    let mut sender = Sender { link, tcb, env, template };
    let form = sender.form();
    specialise(
        offer.has_timestamps && offer.options.is_complete(),
        #[inline(always)]
        || sender.syn(form, offer),
    )
}

#[inline(never)]
fn send_any_predicted(
    link: &mut impl Link,
    tcb: &mut Tcb,
    env: &mut Env,
    template: &Template,
) -> bool {
    let mut sender = Sender { link, tcb, env, template };
    match sender.form() {
        Form::USUAL_IPV6 => sender.predicted(Form::USUAL_IPV6),
        Form::USUAL_SUMMED => sender.predicted(Form::USUAL_SUMMED),
        form => sender.predicted(form),
    }
}

#[inline(never)]
fn send_any_ack(link: &mut impl Link, tcb: &mut Tcb, env: &mut Env, template: &Template) -> bool {
    let mut sender = Sender { link, tcb, env, template };
    let form = sender.form();
    sender.ack(form)
}

impl<L: Link> Sender<'_, L> {
    #[inline(always)]
    fn form(&mut self) -> Form {
        Form {
            is_ipv6: self.template.is_ipv6(),
            is_offloaded: self.link.offload().is_some(),
            has_timestamps: self.tcb.has(Flags::TIMESTAMPS),
        }
    }

    #[inline(always)]
    fn syn(&mut self, form: Form, offer: Offer) -> bool {
        self.emit(
            form,
            #[inline(always)]
            |tcb, options, env| Some(tcb.syn(offer, options, env)),
        )
        .is_some()
    }

    #[inline(always)]
    fn predicted(&mut self, form: Form) -> bool {
        self.emit(
            form,
            #[inline(always)]
            |tcb, _, env| Some(tcb.predicted_segment(form.has_timestamps, env)),
        )
        .is_some()
    }

    #[inline(always)]
    fn ack(&mut self, form: Form) -> bool {
        self.emit(
            form,
            #[inline(always)]
            |tcb, _, env| Some(tcb.predicted_ack(form.has_timestamps, env)),
        )
        .is_some()
    }

    /// Writes the frame of the segment that `choose` gives, if the link has a buffer ready.
    #[inline(always)]
    fn emit(
        &mut self,
        form: Form,
        choose: impl FnOnce(&mut Tcb, &mut Encoded, &mut Env) -> Option<Outgoing>,
    ) -> Option<(Outgoing, Layout)> {
        let Self { link, tcb, env, template } = self;
        let mut sent = None;
        let write = writer(
            #[inline(always)]
            |buffer| {
                let mut options = Encoded::new();
                let outgoing @ Outgoing { header, len } = choose(tcb, &mut options, env)?;
                let layout =
                    template.write_tcp(buffer, (form.is_ipv6, tcb.ends), &header, &options, len);
                let (start, len) = (layout.len(), len as usize);
                if form.is_offloaded {
                    tcb.read_queued(header.seq, &mut buffer[start..], len, Summer::NONE);
                } else {
                    let sum = tcb.read_queued(header.seq, &mut buffer[start..], len, env.summer);
                    finish_checksum(buffer, layout, sum);
                }
                env.counters.tx_packets += 1;
                env.counters.tx_bytes += (start + len) as u64;
                sent = Some((outgoing, layout));
                Some((start + len, layout))
            },
        );
        if form.is_offloaded {
            link.offload()?.send_unsummed(write);
        } else {
            let (len, _) = write(link.ready_buffer()?)?;
            link.commit(len);
        }
        sent
    }

    /// The same, with the segments that can follow in the same frame. Returns how many there are in all.
    #[inline(always)]
    fn emit_many(
        &mut self,
        form: Form,
        choose: impl FnOnce(&mut Tcb, &mut Encoded, &mut Env) -> Option<Outgoing>,
    ) -> Option<u32> {
        let (first, layout) = self.emit(form, choose)?;
        let is_full = first.len > 0 && first.len == self.tcb.mss();
        Some(
            1 + if is_full { extend(self.link, self.tcb, self.env, &{ first }, layout) } else { 0 },
        )
    }
}

/// A closure can have an attribute only as an argument.
#[inline(always)]
fn writer<R, F: FnOnce(&mut [u8]) -> R>(write: F) -> F {
    write
}

/// Has a device that cuts segments send more with the frame of `first`, and returns how many.
#[inline(always)]
fn extend(
    link: &mut impl Link,
    tcb: &mut Tcb,
    env: &mut Env,
    first: &Outgoing,
    layout: Layout,
) -> u32 {
    let Some(device) = link.offload().filter(|device| device.has_tso()) else { return 0 };
    let Some(most) = tcb.room_for_train(first, env) else { return 0 };
    let seq = first.header.seq + first.len;
    let train =
        Train { layout, mss: first.len as u16, most: most as usize, shared: tcb.shared_at(seq) };
    let count = device.extend(train, |offset, out| {
        tcb.read_queued(seq + offset as u32, out, out.len(), Summer::NONE);
    });
    if count > 0 {
        tcb.train_sent(first, count, env);
        env.counters.tx_packets += u64::from(count);
        env.counters.tx_bytes += u64::from(count) * (layout.len() as u64 + u64::from(first.len));
    }
    count
}
