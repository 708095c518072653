//! From a connection's segments to frames on the link.

use super::Core;
use super::service::Turn;
use crate::cpu::{Summer, all_usually, usually};
use crate::link::{Offload, Train};
use crate::net::paths::Path;
use crate::tcp::{Env, Flags, Offer, Outgoing, Tcb};
use crate::wire::build::{Layout, Template, finish_checksum};
use crate::wire::headers::Tcp;
use crate::wire::options::{Encoded, USUAL_SYN_LEN};
use crate::{App, Link};

/// A connection's turn ends once it has sent this many segments, so that bulk flows share the link.
const SEGMENTS_PER_TURN: u32 = 32;

/// What decides how a connection's frames are written. Code that has it as a constant has no
/// branches for it.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Form {
    is_ipv6: bool,
    is_offloaded: bool,
}

impl Form {
    const USUAL: Self = Self { is_ipv6: false, is_offloaded: true };
    const USUAL_IPV6: Self = Self { is_ipv6: true, ..Self::USUAL };
    const USUAL_SUMMED: Self = Self { is_offloaded: false, ..Self::USUAL };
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
            let count = if form == Form::USUAL
                && sender.tcb.has(Flags::TIMESTAMPS)
                && sender.tcb.sends_as_usual()
            {
                sender.emit_chosen(
                    Form::USUAL,
                    #[inline(always)]
                    |tcb, _, env| tcb.next_usual(env),
                )
            } else {
                sender.emit_chosen(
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
        if usually(sender.tcb.has(Flags::USUAL)) && sender.has_usual_link() {
            sender.ack(Form::USUAL, true)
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
    let mut sender = Sender { link, tcb, env, template: &path.template };
    if sender.tcb.predicts_segment(true, sender.env) && sender.has_usual_link() {
        return sender.predicted(Form::USUAL, true);
    }
    sender.tcb.has_more_to_say()
        && send_any_predicted(sender.link, sender.tcb, sender.env, sender.template)
}

/// Sends the SYN or SYN-ACK that is due. Returns whether the link had a buffer ready.
#[inline(always)]
pub(super) fn send_syn(link: &mut impl Link, tcb: &mut Tcb, env: &mut Env, path: &Path) -> bool {
    let offer = tcb.offer(env);
    let mut sender = Sender { link, tcb, env, template: &path.template };
    if sender.has_usual_link() && all_usually!(offer.has_timestamps, offer.options.is_complete()) {
        sender.usual_syn(Form::USUAL, offer)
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
    if offer.has_timestamps && offer.options.is_complete() {
        return sender.usual_syn(form, offer);
    }
    sender.link.ready_buffer().is_some()
        && sender
            .emit_chosen(form, |tcb, options, env| Some(tcb.syn(offer, options, env)))
            .is_some()
}

#[inline(never)]
fn send_any_predicted(
    link: &mut impl Link,
    tcb: &mut Tcb,
    env: &mut Env,
    template: &Template,
) -> bool {
    let mut sender = Sender { link, tcb, env, template };
    if sender.tcb.predicts_segment(true, sender.env) {
        match sender.form() {
            Form::USUAL_IPV6 => return sender.predicted(Form::USUAL_IPV6, true),
            Form::USUAL_SUMMED => return sender.predicted(Form::USUAL_SUMMED, true),
            _ => {}
        }
    }
    let form = sender.form();
    sender.tcb.predicts_segment(false, sender.env) && sender.predicted(form, false)
}

#[inline(never)]
fn send_any_ack(link: &mut impl Link, tcb: &mut Tcb, env: &mut Env, template: &Template) -> bool {
    let mut sender = Sender { link, tcb, env, template };
    let form = sender.form();
    sender.ack(form, false)
}

impl<L: Link> Sender<'_, L> {
    #[inline(always)]
    fn form(&mut self) -> Form {
        Form { is_ipv6: self.template.is_ipv6(), is_offloaded: self.link.offload().is_some() }
    }

    #[inline(always)]
    fn has_usual_link(&mut self) -> bool {
        all_usually!(!self.template.is_ipv6(), self.link.offload().is_some())
    }

    /// Sends a SYN or SYN-ACK that has all the usual options.
    #[inline(always)]
    fn usual_syn(&mut self, form: Form, offer: Offer) -> bool {
        self.emit(
            form,
            (Tcp::LEN + USUAL_SYN_LEN, 0),
            #[inline(always)]
            |tcb, options, env| tcb.syn(offer, options, env),
        )
        .is_some()
    }

    #[inline(always)]
    fn predicted(&mut self, form: Form, is_usual: bool) -> bool {
        self.emit(
            form,
            self.tcb.predicted_lens(is_usual),
            #[inline(always)]
            |tcb, _, env| tcb.predicted_segment(is_usual, env),
        )
        .is_some()
    }

    #[inline(always)]
    fn ack(&mut self, form: Form, is_usual: bool) -> bool {
        self.emit(
            form,
            (self.tcb.predicted_lens(is_usual).0, 0),
            #[inline(always)]
            |tcb, _, env| tcb.predicted_ack(is_usual, env),
        )
        .is_some()
    }

    /// Writes the frame of the segment that `take` gives, if the link has a buffer ready. The lengths
    /// of its header and payload come first, so that the link is done with before the rest is in registers.
    #[inline(always)]
    fn emit(
        &mut self,
        form: Form,
        (header_len, len): (usize, u32),
        take: impl FnOnce(&mut Tcb, &mut Encoded, &mut Env) -> Outgoing,
    ) -> Option<Layout> {
        let Self { link, tcb, env, template } = self;
        let layout = template.layout(form.is_ipv6, header_len);
        let frame_len = layout.len() + len as usize;
        let buffer = if form.is_offloaded {
            link.offload()?.push_unsummed(frame_len, layout)?
        } else {
            link.ready_buffer()?
        };
        env.counters.tx_packets += 1;
        env.counters.tx_bytes += frame_len as u64;
        let mut options = Encoded::new();
        let Outgoing { header, .. } = take(tcb, &mut options, env);
        template.write_tcp(buffer, (layout, tcb.ends), &header, &options, len);
        let summer = if form.is_offloaded { Summer::NONE } else { env.summer };
        let sum = tcb.read_queued(header.seq, &mut buffer[layout.len()..], len as usize, summer);
        if !form.is_offloaded {
            finish_checksum(buffer, layout, sum);
            link.commit(frame_len);
        }
        Some(layout)
    }

    /// Sends the segment that `choose` gives, if any, and those that can follow it in the same frame.
    /// Returns how many there are in all. The link has a buffer ready.
    #[inline(always)]
    fn emit_chosen(
        &mut self,
        form: Form,
        choose: impl FnOnce(&mut Tcb, &mut Encoded, &mut Env) -> Option<Outgoing>,
    ) -> Option<u32> {
        let mut chosen = Encoded::new();
        let first = choose(self.tcb, &mut chosen, self.env)?;
        let layout = self.emit(
            form,
            (first.header.len(&chosen), first.len),
            #[inline(always)]
            |_, options, _| {
                *options = chosen;
                first
            },
        );
        let layout = layout.expect("the link has a buffer");
        let is_full = first.len > 0 && first.len == self.tcb.mss();
        Some(
            1 + if is_full { extend(self.link, self.tcb, self.env, &{ first }, layout) } else { 0 },
        )
    }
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
