//! A request's body that takes more than one callback to send.

use std::time::Duration;

use maar_engine::{Conn, DeliveryMark, Instant};

use crate::protocol::Shape;

/// RFC 9110 §10.1.1: a client does not wait for 100 Continue for ever. curl waits this long.
const CONTINUE_PATIENCE: Duration = Duration::from_secs(1);
/// How often progress is counted, so that the figures of each second are right.
const TICK: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub struct Upload {
    /// How much of the body is queued, until all of it is.
    queued: Option<u64>,
    /// The body waits for the server's word until then.
    held_until: Option<Instant>,
    deadline: Instant,
    mark: DeliveryMark,
    /// What the peer has yet to acknowledge, of the head and of the body.
    head_left: u64,
    body_left: u64,
}

impl Upload {
    /// All that comes before the body has just been queued.
    pub fn new(conn: &Conn<'_>, shape: Shape, deadline: Instant) -> Option<Self> {
        let queued = conn.info();
        Some(Self {
            body_left: shape.upload?,
            queued: Some(0),
            held_until: shape.awaits_consent.then(|| conn.now() + CONTINUE_PATIENCE),
            deadline,
            mark: conn.delivery_mark(),
            head_left: (queued.flight_size + queued.unsent).into(),
        })
    }

    pub fn is_held(&self) -> bool {
        self.held_until.is_some()
    }

    pub fn release(&mut self) {
        self.held_until = None;
    }

    /// The server has refused the body that was waiting for its word.
    pub fn withhold(&mut self) {
        self.held_until = self.held_until.map(|_| self.deadline);
    }

    pub fn is_queued(&self) -> bool {
        self.queued.is_none()
    }

    pub fn has_timed_out(&self, now: Instant) -> bool {
        now >= self.deadline
    }

    /// Has `send` queue the body from an offset on, if it may, and sets the connection's timer.
    pub fn advance(
        &mut self,
        conn: &mut Conn<'_>,
        send: impl FnOnce(&mut Conn<'_>, &mut u64) -> bool,
    ) {
        let now = conn.now();
        self.held_until = self.held_until.filter(|&until| now < until);
        if !self.is_held() && self.queued.take_if(|offset| send(conn, offset)).is_some() {
            conn.notify_delivered();
        }
        let is_moving = self.body_left > 0 || !self.is_queued();
        conn.set_timer(if is_moving { self.deadline.min(now + TICK) } else { self.deadline });
    }

    /// How much of the body the peer has acknowledged since the last call.
    pub fn progress(&mut self, conn: &Conn<'_>) -> u64 {
        let before = std::mem::replace(&mut self.mark, conn.delivery_mark());
        let delivered = self.mark.since(before);
        let of_head = delivered.min(self.head_left);
        let of_body = (delivered - of_head).min(self.body_left);
        (self.head_left, self.body_left) = (self.head_left - of_head, self.body_left - of_body);
        of_body
    }
}
