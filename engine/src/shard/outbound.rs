//! From a connection's segments to frames on the link.

use super::Core;
use super::service::Turn;
use crate::cpu::{Summer, specialise};
use crate::link::{Offload, Train};
use crate::net::paths::Paths;
use crate::tcp::{Env, Flags, Outgoing, Tcb};
use crate::wire::build::{Layout, Template, finish_checksum};
use crate::wire::options::Encoded;
use crate::{App, Link};

/// A connection's turn ends once it has sent this many segments, so that bulk flows share the link.
const SEGMENTS_PER_TURN: u32 = 32;

impl<L: Link, A: App> Core<L, A> {
    /// Sends what the connection may. Returns true if the link or the turn ran out first.
    #[inline(never)]
    pub(super) fn transmit(&mut self, index: u32) -> bool {
        let (Turn { link, tcb, env, paths, .. }, mut sent) = (self.turn(index), 0);
        while sent < SEGMENTS_PER_TURN && link.buffer().is_some() {
            let template = &paths[tcb.path].template;
            let count = if is_common(link, template)
                && tcb.has(Flags::TIMESTAMPS)
                && tcb.sends_as_usual()
            {
                emit_train(
                    link,
                    tcb,
                    env,
                    template,
                    #[inline(always)]
                    |tcb, _, env| tcb.next_usual(env),
                )
            } else {
                emit_train(
                    link,
                    tcb,
                    env,
                    template,
                    #[inline(always)]
                    |tcb, options, env| tcb.next_segment(options, env),
                )
            };
            match count {
                Some(count) if tcb.may_send() => sent += count,
                _ => return false,
            }
        }
        true
    }
}

impl<L: Link, A: App> Turn<'_, L, A> {
    /// Sends the SYN or SYN-ACK that is due, if the link has room.
    #[inline(always)]
    pub fn send_syn(&mut self) {
        if self.link.buffer().is_some() {
            send_syn(self.link, self.tcb, self.env, &self.paths[self.tcb.path].template);
        }
    }

    /// Sends all that the connection has, if that is one request, answer or FIN. Returns whether it did.
    #[inline(always)]
    pub fn send_predicted(&mut self) -> bool {
        self.tcb.has_more_to_say() && send_predicted(self.link, self.tcb, self.env, self.paths)
    }
}

#[inline(never)]
fn send_syn(link: &mut impl Link, tcb: &mut Tcb, env: &mut Env, template: &Template) {
    specialise(
        is_common(link, template),
        #[inline(always)]
        || {
            emit(
                link,
                tcb,
                env,
                template,
                #[inline(always)]
                |tcb, options, env| Some(tcb.syn(options, env)),
            );
        },
    );
}

#[inline(always)]
fn send_predicted(link: &mut impl Link, tcb: &mut Tcb, env: &mut Env, paths: &Paths) -> bool {
    if !tcb.predicts_segment(env) {
        return false;
    }
    let template = &paths[tcb.path].template;
    specialise(
        is_common(link, template) && tcb.has(Flags::TIMESTAMPS),
        #[inline(always)]
        || {
            emit(
                link,
                tcb,
                env,
                template,
                #[inline(always)]
                |tcb, _, env| Some(tcb.predicted_segment(env)),
            )
            .is_some()
        },
    )
}

/// IPv4 on a device that does checksums. Known in advance, that takes branches out of [`emit`].
#[inline(always)]
fn is_common(link: &mut impl Link, template: &Template) -> bool {
    !template.is_ipv6() && link.offload().is_some()
}

/// Writes the frame of the segment that `choose` gives, if the link has a buffer ready.
#[inline(always)]
fn emit(
    link: &mut impl Link,
    tcb: &mut Tcb,
    env: &mut Env,
    template: &Template,
    choose: impl FnOnce(&mut Tcb, &mut Encoded, &mut Env) -> Option<Outgoing>,
) -> Option<(Outgoing, Layout)> {
    let (is_offloaded, mut options) = (link.offload().is_some(), Encoded::new());
    let buffer = link.ready_buffer()?;
    let outgoing = choose(tcb, &mut options, env)?;
    let layout = template.write_tcp(buffer, tcb.ends, &outgoing.header, &options, outgoing.len);
    let (seq, start, len) = (outgoing.header.seq, layout.len(), outgoing.len as usize);
    if is_offloaded {
        tcb.read_queued(seq, &mut buffer[start..], len, Summer::NONE);
        if let Some(device) = link.offload() {
            device.commit_unsummed(start + len, layout);
        }
    } else {
        let sum = tcb.read_queued(seq, &mut buffer[start..], len, env.summer);
        finish_checksum(buffer, layout, sum);
        link.commit(start + len);
    }
    env.counters.tx_packets += 1;
    env.counters.tx_bytes += (start + len) as u64;
    Some((outgoing, layout))
}

/// The same, with the segments that can follow in the same frame. Returns how many there are in all.
#[inline(always)]
fn emit_train(
    link: &mut impl Link,
    tcb: &mut Tcb,
    env: &mut Env,
    template: &Template,
    choose: impl FnOnce(&mut Tcb, &mut Encoded, &mut Env) -> Option<Outgoing>,
) -> Option<u32> {
    let (first, layout) = emit(link, tcb, env, template, choose)?;
    let is_full = first.len > 0 && first.len == tcb.mss();
    Some(1 + if is_full { extend(link, tcb, env, &{ first }, layout) } else { 0 })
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
