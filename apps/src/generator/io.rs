//! Writing to connections: exchanges through their codecs, and the bytes through the transport.

use maar_engine::{Conn, Instant};

use super::codecs::Codecs;
use super::connection::{Connection, Record};
use super::exchanges::InFlight;
use super::ledger::Ledger;
use super::step::Occupancy;
use super::ticket::Ticket;
use super::upload::{TICK, Upload};
use super::work::Work;
use crate::plan::Load;
use crate::protocol::template::Turn;
use crate::protocol::{Codec, Exchange, ExchangeId, Kind, Plain, Position, Transport, tls};
use crate::support::spares::Spares;

/// A transport that can be made for a load.
pub trait Carrier: Transport {
    fn for_load(load: &Load) -> Self;
}

impl Carrier for Plain {
    fn for_load(load: &Load) -> Self {
        assert!(load.origins().all(|own| own.tls.is_none()), "the generator's type has no TLS");
        Self
    }
}

impl Carrier for tls::Connector {
    fn for_load(load: &Load) -> Self {
        Self::new(load.origins().map(|origin| (origin.tls.as_ref(), origin.targets.len())))
    }
}

pub struct Io<C: Codec, T> {
    pub codecs: Codecs<C>,
    pub transport: T,
    records: Spares<Record<C::State>>,
}

/// Whether the peer has stopped reading what is written for it. With what one more callback can add,
/// the copies that wait stay within the limit of 1 MiB.
#[inline(always)]
pub fn is_overfull(conn: &Conn<'_>) -> bool {
    conn.unsent_copies() > 512 * 1024
}

/// An exchange as its codec sees it.
#[inline(always)]
pub fn view<'a>(work: &'a Work, id: ExchangeId, ticket: &Ticket) -> Exchange<'a> {
    Exchange { id, kind: ticket.request.kind, turn: work.turn(ticket.serial, ticket.user) }
}

/// Counts what the peer has acknowledged of the uploads, and forgets those that are over.
pub fn count_uploads<S>(conn: &Conn<'_>, record: &mut Record<S>, ledger: &mut Ledger) {
    record.uploads.retain_mut(|upload| {
        let Some(exchange) = record.exchanges.get_mut(upload.id) else { return false };
        if let bytes @ 1.. = upload.progress(conn) {
            ledger.deliver(exchange.ticket.request, bytes, conn.now());
        }
        exchange.has_upload = upload.is_long() || !upload.is_queued();
        !upload.is_queued() || (upload.is_long() && upload.uncounted() > 0)
    });
}

impl<C: Codec, T: Carrier> Io<C, T> {
    pub fn new(load: &Load) -> Self {
        Self { codecs: Codecs::new(load), transport: T::for_load(load), records: Spares::default() }
    }

    #[inline(always)]
    pub fn codec(&mut self, conn: &Conn<'_>) -> &mut C {
        self.codecs.of(conn.id().slot())
    }

    /// The connection's record, which it borrows if it has none.
    #[inline(always)]
    pub fn record<'a>(
        &mut self,
        connection: &'a mut Connection<C::State>,
    ) -> &'a mut Record<C::State> {
        connection.record.get_or_insert_with(|| {
            let mut record = self.records.take();
            record.has_answered = connection.phase.has_answered();
            record
        })
    }

    /// Takes the record back, if the connection can do without it.
    #[inline(always)]
    pub fn put_back_if_at_rest(&mut self, conn: &Conn<'_>, connection: &mut Connection<C::State>) {
        if let Some(record) = &connection.record
            && !record.has_requests()
            && self.codec(conn).is_at_rest(&record.codec)
        {
            self.put_back(connection);
        }
    }

    #[inline(never)]
    pub fn put_back(&mut self, connection: &mut Connection<C::State>) {
        let Some(mut record) = connection.record.take() else { return };
        C::reset(&mut record.codec);
        record.exchanges.clear();
        record.waiting.clear();
        record.uploads.clear();
        record.answering = None;
        record.first_unread = None;
        self.records.put(record);
    }

    #[inline(always)]
    pub fn occupancy(&mut self, conn: &Conn<'_>, connection: &Connection<C::State>) -> Occupancy {
        let codec = self.codec(conn);
        match &connection.record {
            Some(record) => Occupancy {
                in_flight: record.exchanges.len(),
                capacity: codec.capacity(Some(&record.codec)),
                has_waiting: !record.waiting.is_empty(),
                is_spent: codec.is_spent(&record.codec),
            },
            None => Occupancy { capacity: codec.capacity(None), ..Occupancy::AT_REST },
        }
    }

    /// The connection is ready for its protocol.
    pub fn open(&mut self, conn: &mut Conn<'_>, connection: &mut Connection<C::State>) {
        let state = &mut self.record(connection).codec;
        self.codecs.of(conn.id().slot()).open(&mut self.transport.stream(conn), state);
    }

    /// Sends a request that needs no record, if it is one.
    #[inline(always)]
    pub fn send_alone(
        &mut self,
        conn: &mut Conn<'_>,
        kind: Kind,
        turn: Turn<'_>,
        is_last: bool,
    ) -> bool {
        let codec = self.codecs.of(conn.id().slot());
        codec.send_alone(&mut self.transport.stream(conn), kind, turn, is_last)
    }

    #[inline(always)]
    pub fn send(
        &mut self,
        conn: &mut Conn<'_>,
        record: &mut Record<C::State>,
        work: &Work,
        (id, ticket): (ExchangeId, Ticket),
        is_last: bool,
    ) {
        let codec = self.codecs.of(conn.id().slot());
        let position = Position { is_last, is_retry: ticket.tries.is_retry };
        let exchange = view(work, id, &ticket);
        let has_upload =
            !codec.send(&mut self.transport.stream(conn), &mut record.codec, exchange, position);
        if has_upload {
            record.uploads.push_back(Upload::new(id, codec.shape(exchange.kind), conn.now()));
        }
        let keeps_body = ticket.user.is_some_and(|user| !work.users.step(user).extracts.is_empty());
        record.exchanges.push(InFlight { id, ticket, first_byte: None, has_upload, keeps_body });
    }

    /// Gives each upload a part in turn, for as long as there is room.
    #[inline(never)]
    fn send_bodies(&mut self, conn: &mut Conn<'_>, record: &mut Record<C::State>, work: &Work) {
        let codec = self.codecs.of(conn.id().slot());
        let mut has_room = conn.is_writable();
        let mut passed_over = 0;
        while passed_over < record.uploads.len() {
            let upload = &mut record.uploads[0];
            let id = upload.id;
            passed_over += 1;
            if upload.may_send(conn.now(), || codec.status(&record.codec, id))
                && let Some(InFlight { ticket, .. }) = record.exchanges.get_mut(id)
            {
                if !has_room {
                    return conn.notify_writable();
                }
                let send = |conn: &mut Conn<'_>, offset: &mut u64| {
                    let stream = &mut self.transport.stream(conn);
                    codec.send_body(stream, &mut record.codec, view(work, id, ticket), offset)
                };
                if upload.send_part(conn, send) {
                    passed_over = 0;
                    has_room = conn.room() > 0 || conn.is_writable();
                }
            }
            record.uploads.rotate_left(1);
        }
    }

    /// Queues what the codec has held back, and returns whether there was any.
    #[inline(always)]
    pub fn flush(&mut self, conn: &mut Conn<'_>) -> bool {
        self.codecs.of(conn.id().slot()).flush(&mut self.transport.stream(conn))
    }

    /// Ends a callback: sends what can be sent, and sets the timer for the requests in the record.
    #[inline(always)]
    pub fn settle(&mut self, conn: &mut Conn<'_>, record: &mut Record<C::State>, work: &mut Work) {
        let mut wake = record.exchanges.next_deadline();
        let mut wake_by = |at: Instant| wake = Some(wake.map_or(at, |wake| wake.min(at)));
        if !record.uploads.is_empty() {
            count_uploads(conn, record, &mut work.ledger);
            self.send_bodies(conn, record, work);
            let tick = conn.now() + TICK;
            record.uploads.iter().for_each(|upload| wake_by(upload.wake_by(tick, conn.now())));
        }
        self.flush(conn);
        record.waiting.iter().for_each(|ticket| wake_by(ticket.deadline));
        if let Some(wake) = wake {
            conn.set_timer(wake);
        }
    }

    /// Ends the connection in good order.
    #[inline(always)]
    pub fn close(&mut self, conn: &mut Conn<'_>, connection: &mut Connection<C::State>) {
        let state = connection.record.as_mut().map(|record| &mut record.codec);
        self.codecs.of(conn.id().slot()).close(&mut self.transport.stream(conn), state);
    }
}
