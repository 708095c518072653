//! A connection's turn: the callbacks that are due, the segments it may send, and its wheel entry.

use super::Core;
use crate::cpu::Summer;
use crate::link::Offload;
use crate::tcp::{Flags, Outgoing};
use crate::wire::Control;
use crate::wire::build::Header;
use crate::wire::options::Encoded;
use crate::{App, Conn, Link, State};

/// The most segments that a connection sends in one turn, so that bulk flows share the link.
const SEGMENTS_PER_TURN: usize = 32;

impl<L: Link, A: App> Core<L, A> {
    /// Serves the connection now, unless others are already waiting for the link.
    #[inline]
    pub(super) fn serve_in_turn(&mut self, index: u32) {
        if self.stack.env.backlogged && self.stack.tcbs[index as usize].may_send() {
            self.settle(index);
            self.stack.enqueue(index);
        } else {
            self.serve(index);
        }
    }

    pub(super) fn serve(&mut self, index: u32) {
        if self.stack.tcbs[index as usize].has(Flags::NOTIFY) {
            self.notify(index);
        }
        let has_more = if self.link.offload().is_some() {
            self.transmit_offloaded(index)
        } else {
            self.transmit(index)
        };
        if has_more || self.stack.tcbs[index as usize].has(Flags::NOTIFY) {
            self.stack.enqueue(index);
        }
        self.tidy(index);
    }

    /// Gives the connection its turn if that is one request or one answer, and returns whether it did.
    #[inline(always)]
    pub(super) fn serve_predicted(&mut self, index: u32) -> bool {
        let stack = &mut self.stack;
        let (tcb, env) = (&mut stack.tcbs[index as usize], &mut stack.env);
        let summer = if self.link.offload().is_some() { Summer::NONE } else { env.summer };
        let Some(buffer) = self.link.buffer() else { return false };
        let Some(Outgoing { header, len }) = tcb.predict_segment(env) else { return false };
        let len = stack.paths[tcb.path].template.write_tcp(
            buffer,
            &header,
            &[],
            len as usize,
            #[inline(always)]
            |payload| tcb.read_queued(header.seq, payload, summer),
        );
        match self.link.offload() {
            Some(device) => device.commit_unsummed(len),
            None => self.link.commit(len),
        }
        env.counters.tx_packets += 1;
        env.counters.tx_bytes += len as u64;
        if tcb.has(Flags::REARM) {
            self.tidy(index);
        }
        true
    }

    /// All of a turn but the sending.
    fn settle(&mut self, index: u32) {
        if self.stack.tcbs[index as usize].has(Flags::NOTIFY) {
            self.notify(index);
        }
        self.tidy(index);
    }

    /// While the link is full, timeouts must still be armed and endings reported. This goes round
    /// the waiting connections, a few at a step, and leaves their order alone.
    #[cold]
    pub(super) fn serve_without_sending(&mut self) {
        for _ in 0..self.stack.ready.len().min(super::SERVICE_TURNS) {
            self.settle_next = (self.settle_next + 1) % self.stack.ready.len();
            self.settle(self.stack.ready[self.settle_next]);
        }
    }

    /// Frees the slot or moves its wheel entry, if either is called for.
    #[inline(always)]
    fn tidy(&mut self, index: u32) {
        let stack = &mut self.stack;
        let tcb = &mut stack.tcbs[index as usize];
        if tcb.state == State::Closed
            && tcb.has(Flags::LIVE)
            && !tcb.has(Flags::OWNED | Flags::SEND_RST)
        {
            stack.release(index);
        } else if tcb.has(Flags::REARM | Flags::REARM_FOR_ACK)
            && let Some(deadline) = tcb.rearm()
        {
            stack.wheel.start(index, stack.env.clock.widen(deadline));
        }
    }

    #[inline(never)]
    fn notify(&mut self, index: u32) {
        let app = &mut self.app;
        let (mut conn, state) = self.stack.conn(index);
        conn.tcb.flags -= Flags::NOTIFY;
        if !conn.tcb.has(Flags::OWNED) {
            return;
        }
        if conn.tcb.has(Flags::WANTS_WRITABLE) && conn.is_writable() {
            conn.tcb.flags -= Flags::WANTS_WRITABLE;
            app.writable(&mut conn, state);
        }
        if conn.tcb.owes_delivered() {
            conn.tcb.flags -= Flags::WANTS_DELIVERED;
            app.delivered(&mut conn, state);
        }
        if conn.tcb.has_unread() {
            let paths = conn.paths;
            conn.tcb.read_held(conn.env, |tcb, env, bytes| {
                app.data(&mut Conn { index, tcb, env, paths }, state, bytes)
            });
        }
        if conn.tcb.has(Flags::EOF_PENDING) && conn.tcb.is_wanted() && !conn.tcb.has_unread() {
            conn.tcb.flags -= Flags::EOF_PENDING;
            app.peer_closed(&mut conn, state);
        }
        if let Some(reason) = conn.tcb.ending() {
            conn.tcb.disown();
            app.closed(&mut conn, std::mem::take(state), reason);
            conn.tcb.flags -= Flags::NOTIFY;
        }
    }

    /// Sends what the connection may. Returns true if the link or the turn ran out first.
    #[inline(always)]
    fn transmit(&mut self, index: u32) -> bool {
        let stack = &mut self.stack;
        let (tcb, env) = (&mut stack.tcbs[index as usize], &mut stack.env);
        for _ in 0..SEGMENTS_PER_TURN {
            if !tcb.may_send() {
                return false;
            }
            let Some(buffer) = self.link.buffer() else { return true };
            let mut options = Encoded::new();
            let Some(outgoing) = tcb.next_segment(&mut options, env) else { return false };
            let (header, summer) = (&outgoing.header, env.summer);
            let fill = |payload: &mut [u8]| tcb.read_queued(header.seq, payload, summer);
            let len = stack.paths[tcb.path].template.write_tcp(
                buffer,
                header,
                &options,
                outgoing.len as usize,
                fill,
            );
            self.link.commit(len);
            env.counters.tx_packets += 1;
            env.counters.tx_bytes += len as u64;
        }
        true
    }

    /// The same, on a device that fills in checksums. Full segments in a row that differ only in
    /// their sequence numbers go to it as one, if it can cut them; TCP still counts each.
    #[inline(never)]
    fn transmit_offloaded(&mut self, index: u32) -> bool {
        let stack = &mut self.stack;
        let (tcb, env) = (&mut stack.tcbs[index as usize], &mut stack.env);
        // The header that would continue the last frame, and the length of that frame's headers.
        let mut continuation: Option<(Header, usize)> = None;
        for _ in 0..SEGMENTS_PER_TURN {
            if !tcb.may_send() {
                return false;
            }
            if self.link.buffer().is_none() {
                return true;
            }
            let mut options = Encoded::new();
            let Some(Outgoing { header, len }) = tcb.next_segment(&mut options, env) else {
                return false;
            };
            let (payload_len, mss, ending) =
                (len as usize, tcb.mss(), header.control & (Control::PSH | Control::FIN));
            let plain = Header { control: header.control - ending, ..header };
            let continued =
                continuation.filter(|&(next, _)| next == plain && options.is_empty() && len > 0);
            let continued = continued.filter(|_| {
                self.link.offload().is_some_and(|device| device.may_extend(payload_len))
            });
            let buffer = self.link.buffer().expect("it was there before");
            let fill = |payload: &mut [u8]| tcb.read_queued(header.seq, payload, Summer::NONE);
            let headers_len = if let Some((_, headers_len)) = continued {
                fill(&mut buffer[..payload_len]);
                self.link
                    .offload()
                    .into_iter()
                    .for_each(|device| device.extend(payload_len, ending.bits(), mss as u16));
                headers_len
            } else {
                let frame_len = stack.paths[tcb.path].template.write_tcp(
                    buffer,
                    &header,
                    &options,
                    payload_len,
                    fill,
                );
                self.link
                    .offload()
                    .into_iter()
                    .for_each(|device| device.commit_unsummed(frame_len));
                frame_len - payload_len
            };
            // A device copies the flags to every segment, which is wrong for CWR. Intel's
            // reject an MSS below 256.
            let may_continue = len == mss
                && mss >= 256
                && ending.is_empty()
                && !header.control.contains(Control::CWR);
            continuation =
                may_continue.then_some((Header { seq: header.seq + len, ..header }, headers_len));
            env.counters.tx_packets += 1;
            env.counters.tx_bytes += (headers_len + payload_len) as u64;
        }
        true
    }
}
