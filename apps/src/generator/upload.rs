//! A request's body that is not queued with its head: it is long, or it waits for the server.

use std::time::Duration;

use maar_engine::{Conn, DeliveryMark, Instant};

use crate::protocol::{ExchangeId, Shape};

/// RFC 9110 §10.1.1: a client does not wait for 100 Continue for ever. curl waits this long.
const CONTINUE_PATIENCE: Duration = Duration::from_secs(1);
/// How often progress is counted, so that the figures of each second are right.
pub const TICK: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub struct Upload {
    pub id: ExchangeId,
    /// The body waits for 100 Continue until then.
    held_until: Instant,
    /// How much of the body is queued, and whether its end is.
    queued: u64,
    is_queued: bool,
    /// At `mark`, this many bytes of the connection were unacknowledged, up to the last that is queued of the body.
    backlog: u64,
    mark: DeliveryMark,
    counted: u64,
    /// A short body counts only with its answer, even if it has to be sent in parts.
    is_long: bool,
}

impl Upload {
    pub fn new(id: ExchangeId, shape: Shape, now: Instant) -> Self {
        Self {
            id,
            held_until: if shape.expects_continue {
                now + CONTINUE_PATIENCE
            } else {
                Instant::ZERO
            },
            queued: 0,
            is_queued: false,
            backlog: 0,
            mark: DeliveryMark::default(),
            counted: 0,
            is_long: shape.upload.is_some(),
        }
    }

    /// The server has sent 100 Continue.
    pub fn release(&mut self) {
        self.held_until = Instant::ZERO;
    }

    /// Whether there is something to send. `status` is that of the response, if its head has come.
    pub fn may_send(&mut self, now: Instant, status: impl FnOnce() -> u16) -> bool {
        // RFC 9110 §10.1.1: an error or a redirect in place of 100 Continue refuses the body.
        if self.held_until != Instant::ZERO && now >= self.held_until && status() < 300 {
            self.release();
        }
        !self.is_queued && self.held_until == Instant::ZERO
    }

    /// Has `send` queue the next part from an offset on. Returns whether it queued anything.
    pub fn send_part(
        &mut self,
        conn: &mut Conn<'_>,
        send: impl FnOnce(&mut Conn<'_>, &mut u64) -> bool,
    ) -> bool {
        let before = self.queued;
        self.is_queued = send(conn, &mut self.queued);
        if self.is_queued {
            conn.notify_delivered();
        } else if self.queued == before {
            return false;
        }
        let info = conn.info();
        self.backlog = u64::from(info.flight_size) + u64::from(info.unsent);
        self.mark = conn.delivery_mark();
        true
    }

    /// When it next has to be looked at, which is no later than `tick`.
    pub fn wake_by(&self, tick: Instant, now: Instant) -> Instant {
        if self.held_until > now { self.held_until.min(tick) } else { tick }
    }

    pub fn is_queued(&self) -> bool {
        self.is_queued
    }

    pub fn is_long(&self) -> bool {
        self.is_long
    }

    /// How much more of a long body the peer has surely acknowledged since the last call.
    pub fn progress(&mut self, conn: &Conn<'_>) -> u64 {
        if !self.is_long {
            return 0;
        }
        let before = std::mem::replace(&mut self.mark, conn.delivery_mark());
        self.backlog = self.backlog.saturating_sub(self.mark.since(before));
        let gain = self.queued.saturating_sub(self.backlog).saturating_sub(self.counted);
        self.counted += gain;
        gain
    }

    /// The bytes that are queued, and that [`progress`](Self::progress) has not given yet.
    pub fn uncounted(&self) -> u64 {
        self.queued - self.counted
    }
}
