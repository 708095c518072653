//! What the generator knows about one connection.

use std::collections::VecDeque;
use std::time::Duration;

use maar_engine::Instant;

use super::phase::{Phase, Step};
use super::requests::Ticket;
use super::upload::Upload;
use crate::protocol::{Client, Kind, Plain, Serial, Transport, http1, raw};

/// This is multiplied by millions, so anything that an idle connection does not need is in `transfer`.
pub struct Session<P: Client, T: Transport = Plain> {
    /// With `kind`, the request that is answered next. As an `Option<Ticket>` they would take half
    /// as much again.
    due: Instant,
    pub transfer: Option<Box<Transfer<P>>>,
    /// How many requests it has sent. Until it is open, when its present handshake began, in wrapping [`STAMP`]s.
    pub requests: u32,
    kind: Kind,
    serial: P::Serial,
    phase: Phase,
    pub protocol: P::Connection,
    transport: std::marker::PhantomData<T>,
}

const _: () =
    assert!(size_of::<Session<http1::Client>>() <= 24 && size_of::<Session<raw::Client>>() <= 24);

const NO_REQUEST: Kind = Kind::MAX;
/// In nanoseconds.
const STAMP: u64 = 64;
/// The longest that a handshake is waited for, which is a little less than 2³² stamps.
pub const LONGEST_HANDSHAKE: Duration = Duration::from_secs(270);

/// Attached while there is more to a request than one send and one segment in answer.
pub struct Transfer<P: Client> {
    pub reader: P::Reader,
    /// When the next answer began to come.
    pub first_byte: Option<Instant>,
    pub upload: Option<Upload>,
    /// When it times out, in a protocol that multiplexes.
    pub deadline: Instant,
    /// The requests in flight after the first.
    pub behind: VecDeque<Flight>,
}

#[derive(Clone, Copy, Debug)]
pub struct Flight {
    pub ticket: Ticket,
    pub deadline: Instant,
    pub first_byte: Option<Instant>,
}

impl<P: Client> Default for Transfer<P> {
    fn default() -> Self {
        Self {
            reader: Default::default(),
            first_byte: None,
            upload: None,
            deadline: Instant::ZERO,
            behind: VecDeque::new(),
        }
    }
}

impl<P: Client> Transfer<P> {
    pub fn clear(&mut self) {
        P::reset(&mut self.reader);
        (self.first_byte, self.upload) = (None, None);
        self.behind.clear();
    }
}

impl<P: Client, T: Transport> Default for Session<P, T> {
    fn default() -> Self {
        let (due, transfer, requests, phase, protocol, transport) = Default::default();
        Self {
            due,
            transfer,
            requests,
            kind: NO_REQUEST,
            serial: Default::default(),
            phase,
            protocol,
            transport,
        }
    }
}

impl<P: Client, T: Transport> Session<P, T> {
    #[inline(always)]
    pub fn is_opening_for_retry(&self) -> bool {
        matches!(self.phase(), Phase::Reconnecting | Phase::Resecuring)
    }

    #[inline(always)]
    pub fn phase(&self) -> Phase {
        self.phase
    }

    #[inline(always)]
    pub fn step(&mut self, step: Step) {
        self.phase = self.phase.after(step);
    }

    pub fn start_connecting(&mut self, now: Instant) {
        self.requests = (now.as_nanos() / STAMP) as u32;
    }

    /// Returns how many nanoseconds the handshake took.
    pub fn connected(&mut self, now: Instant) -> u64 {
        let opened = std::mem::take(&mut self.requests);
        u64::from(((now.as_nanos() / STAMP) as u32).wrapping_sub(opened)) * STAMP
    }

    /// The request that is answered next.
    #[inline(always)]
    pub fn first(&self) -> Option<Ticket> {
        (self.kind != NO_REQUEST).then_some(Ticket {
            due: self.due,
            kind: self.kind,
            serial: self.serial.get(),
        })
    }

    #[inline(always)]
    pub fn set_first(&mut self, ticket: Ticket) {
        (self.due, self.kind, self.serial) = (ticket.due, ticket.kind, Serial::keep(ticket.serial));
    }

    #[inline(always)]
    pub fn take_first(&mut self) -> Option<Ticket> {
        let first = self.first();
        self.kind = NO_REQUEST;
        first
    }

    /// The requests in flight after the first, each with whether no byte of its answer has come.
    pub fn behind(&self) -> impl Iterator<Item = (Ticket, bool)> {
        self.transfer
            .iter()
            .flat_map(|transfer| &transfer.behind)
            .map(|flight| (flight.ticket, flight.first_byte.is_none()))
    }

    /// The status that has come for the request in flight at `place`, or zero.
    pub fn status_at(&self, place: usize) -> u16 {
        let transfer = self.transfer.as_ref();
        transfer.map_or(0, |transfer| P::status_at(&self.protocol, &transfer.reader, place))
    }

    /// These three are for a protocol that multiplexes, whose requests always have a transfer.
    #[inline(always)]
    pub fn first_deadline(&self) -> Option<Instant> {
        Some(self.first().and(self.transfer.as_ref())?.deadline)
    }

    /// Some of the answer at `place` has come. Returns its request, and when the answer began.
    #[inline(always)]
    pub fn hear(&mut self, place: usize, now: Instant) -> (Ticket, Instant) {
        let (first, transfer) =
            self.first().zip(self.transfer.as_deref_mut()).expect("a request is in flight");
        match place.checked_sub(1).map(|place| &mut transfer.behind[place]) {
            Some(flight) => (flight.ticket, *flight.first_byte.get_or_insert(now)),
            None => (first, *transfer.first_byte.get_or_insert(now)),
        }
    }

    /// Takes out the request at `place`. Returns it, and when its answer began.
    #[inline(always)]
    pub fn remove(&mut self, place: usize) -> (Ticket, Option<Instant>) {
        let (first, transfer) =
            self.first().zip(self.transfer.as_deref_mut()).expect("a request is in flight");
        if place > 0 {
            let flight = transfer.behind.remove(place - 1).expect("it is in flight");
            return (flight.ticket, flight.first_byte);
        }
        let first_byte = transfer.first_byte.take();
        match transfer.behind.pop_front() {
            Some(next) => {
                (transfer.first_byte, transfer.deadline) = (next.first_byte, next.deadline);
                self.set_first(next.ticket);
            }
            None => self.kind = NO_REQUEST,
        }
        (first, first_byte)
    }

    /// Notes when the next request may follow, on a connection that has none.
    pub fn think_until(&mut self, until: Instant) {
        self.due = until;
    }

    /// That time, if it is still to come.
    pub fn thinks_until(&self, now: Instant) -> Option<Instant> {
        (self.first().is_none() && self.due > now).then_some(self.due)
    }

    /// Whether that time is more than `span` ago.
    #[inline(always)]
    pub fn has_rested(&self, now: Instant, span: Duration) -> bool {
        self.first().is_none() && now > self.due + span
    }

    /// How many requests await their answers.
    pub fn in_flight(&self) -> usize {
        usize::from(self.first().is_some())
            + self.transfer.as_ref().map_or(0, |transfer| transfer.behind.len())
    }

    /// Whether no byte of the next answer has come.
    pub fn is_between_answers(&self) -> bool {
        self.transfer.as_ref().is_none_or(|transfer| transfer.first_byte.is_none())
    }

    pub fn upload(&mut self) -> Option<&mut Upload> {
        self.transfer.as_mut()?.upload.as_mut()
    }
}

/// The count of requests on a connection that sends one of a visit's again. It is no visit of its own, so it has room for no more.
pub const ONLY_A_RETRY: u32 = u32::MAX;
