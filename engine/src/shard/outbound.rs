//! From a connection's segments to frames on the link.

use super::Core;
use crate::cpu::Summer;
use crate::link::{Offload, Train};
use crate::tcp::{Flags, Outgoing};
use crate::wire::build::{Layout, finish_checksum};
use crate::wire::options::Encoded;
use crate::{App, Link};

/// A connection's turn ends once it has sent this many segments, so that bulk flows share the link.
const SEGMENTS_PER_TURN: u32 = 32;

impl<L: Link, A: App> Core<L, A> {
    /// Gives the connection its turn if that is one request or one answer, and returns whether it did.
    #[inline(always)]
    pub(super) fn serve_predicted(&mut self, index: u32) -> bool {
        let stack = &mut self.stack;
        let (tcb, env) = (&mut stack.tcbs[index as usize], &mut stack.env);
        if !tcb.predicts_segment(env) || self.link.buffer().is_none() {
            return false;
        }
        let outgoing = tcb.predicted_segment(env);
        let has_to_rearm = tcb.has(Flags::REARM);
        self.emit(index, &outgoing, &Encoded::new());
        if has_to_rearm {
            self.tidy(index);
        }
        true
    }

    /// Sends what the connection may. Returns true if the link or the turn ran out first.
    #[inline(always)]
    pub(super) fn transmit(&mut self, index: u32) -> bool {
        let mut sent = 0;
        while self.stack.tcbs[index as usize].may_send() {
            if sent >= SEGMENTS_PER_TURN || self.link.buffer().is_none() {
                return true;
            }
            let (tcb, mut options) = (&mut self.stack.tcbs[index as usize], Encoded::new());
            let Some(outgoing) = tcb.next_segment(&mut options, &mut self.stack.env) else { break };
            let is_full = outgoing.len > 0 && outgoing.len == tcb.mss();
            let layout = self.emit(index, &outgoing, &options);
            sent += 1 + if is_full { self.extend(index, &{ outgoing }, layout) } else { 0 };
        }
        false
    }

    /// Writes a segment's frame to the link, which has a buffer for it.
    #[inline(always)]
    fn emit(
        &mut self,
        index: u32,
        &Outgoing { ref header, len }: &Outgoing,
        options: &Encoded,
    ) -> Layout {
        let stack = &mut self.stack;
        let (tcb, is_offloaded) = (&stack.tcbs[index as usize], self.link.offload().is_some());
        let buffer = self.link.buffer().expect("it was there before");
        let layout =
            stack.paths[tcb.path].template.write_tcp(buffer, tcb.ends, header, options, len);
        let (start, len) = (layout.len(), len as usize);
        let summer = if is_offloaded { Summer::NONE } else { stack.env.summer };
        let sum = if len > 0 {
            tcb.read_queued(header.seq, &mut buffer[start..], len, summer)
        } else {
            0
        };
        if !is_offloaded {
            finish_checksum(buffer, layout, header, options, sum);
            self.link.commit(start + len);
        } else if let Some(device) = self.link.offload() {
            device.commit_unsummed(start + len, layout);
        }
        stack.env.counters.tx_packets += 1;
        stack.env.counters.tx_bytes += (start + len) as u64;
        layout
    }

    /// Has a device that cuts segments send more with the frame of `first`, and returns how many.
    #[inline(never)]
    fn extend(&mut self, index: u32, first: &Outgoing, layout: Layout) -> u32 {
        let (tcb, env) = (&mut self.stack.tcbs[index as usize], &mut self.stack.env);
        let Some(device) = self.link.offload().filter(|device| device.has_tso()) else { return 0 };
        let Some(most) = tcb.room_for_train(first, env) else { return 0 };
        let seq = first.header.seq + first.len;
        let train = Train {
            layout,
            mss: first.len as u16,
            most: most as usize,
            shared: tcb.shared_at(seq),
        };
        let count = device.extend(train, |offset, out| {
            tcb.read_queued(seq + offset as u32, out, out.len(), Summer::NONE);
        });
        if count > 0 {
            tcb.train_sent(first, count, env);
            env.counters.tx_packets += u64::from(count);
            env.counters.tx_bytes +=
                u64::from(count) * (layout.len() as u64 + u64::from(first.len));
        }
        count
    }
}
