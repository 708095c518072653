//! The generator as the engine and the control thread see it.

use std::time::Duration;

use maar_engine::{App, CloseReason, Conn, Context, Instant};

use super::connection::{Connection, Phase};
use super::driver::Driver;
use super::io::{Carrier, Io};
use super::pool::Pool;
use super::run::Run;
use super::step::Prompt;
use super::timeline::{Stage, Timeline};
use super::work::Work;
use crate::plan::{Load, Slice};
use crate::protocol::{AnyCodec, Codec, Plain, http1, tls};
use crate::stats::{Breakdown, Measured, RecentStats, Tally};

/// The generator on one core. With the default types it runs any load.
pub struct Generator<C: Codec = AnyCodec, T: Carrier = tls::Connector> {
    run: Run<C, T>,
    /// Which core it is, and of how many.
    core: usize,
    cores: usize,
}

/// The generator for HTTP/1.1 without TLS, which pays nothing for other protocols.
pub type PlainHttp = Generator<http1::Client, Plain>;

impl PlainHttp {
    pub fn can_run(load: &Load) -> bool {
        load.origins().all(|own| own.tls.is_none() && http1::Client::speaks(&own.protocol))
    }
}

impl<C: Codec, T: Carrier> Generator<C, T> {
    /// The generator for part `core` of `cores` of the load.
    pub fn new(load: &Load, core: usize, cores: usize) -> Self {
        // A core with no connection can take no request.
        let part = Slice { index: core as u64, count: load.most_connections().min(cores as u64) };
        let users = part.of(load.slice.of(load.requests.unwrap_or(u64::MAX)));
        let journeys = load.journeys();
        let pool = Pool::new(load, &journeys[0], part, users);
        let work = Work::new(load, journeys, load.slice.nested(part), users);
        let driver = Driver::new(work, pool, Io::new(load));
        Self { run: Run { driver, timeline: Timeline::new(load.drain) }, core, cores }
    }

    /// Makes a generator that has no connection left ready for another run.
    pub fn replan(&mut self, load: &Load) {
        *self = Self::new(load, self.core, self.cores);
    }

    pub fn completed(&self) -> u64 {
        self.run.driver.work.ledger.completed()
    }
}

impl<C: Codec, T: Carrier> App for Generator<C, T> {
    type State = Connection<C::State>;

    #[inline]
    fn poll(&mut self, cx: &mut Context<'_, Self::State>) {
        self.run.poll(cx);
    }

    fn next_poll(&self) -> Option<Instant> {
        self.run.next_poll()
    }

    #[inline(always)]
    fn connected(&mut self, conn: &mut Conn<'_>, connection: &mut Self::State) {
        self.run.driver.on_connected(conn, connection);
    }

    #[inline(always)]
    fn data(&mut self, conn: &mut Conn<'_>, connection: &mut Self::State, bytes: &[u8]) -> usize {
        self.run.driver.on_data(conn, connection, bytes)
    }

    fn writable(&mut self, conn: &mut Conn<'_>, connection: &mut Self::State) {
        self.run.driver.advance(conn, connection, Prompt::Other);
    }

    fn delivered(&mut self, conn: &mut Conn<'_>, connection: &mut Self::State) {
        self.run.driver.on_delivered(conn, connection);
    }

    #[inline(always)]
    fn peer_closed(&mut self, conn: &mut Conn<'_>, connection: &mut Self::State) {
        self.run.driver.on_peer_closed(conn, connection);
    }

    fn timer(&mut self, conn: &mut Conn<'_>, connection: &mut Self::State) {
        let Run { driver, timeline } = &mut self.run;
        driver.on_timer(conn, connection, timeline.excuse(conn.now(), driver.work.timeout()));
    }

    fn closed(&mut self, conn: &mut Conn<'_>, mut connection: Self::State, reason: CloseReason) {
        self.closed_in_place(conn, &mut connection, reason);
    }

    #[inline(always)]
    fn closed_in_place(
        &mut self,
        conn: &mut Conn<'_>,
        connection: &mut Self::State,
        reason: CloseReason,
    ) {
        let Run { driver, timeline } = &mut self.run;
        let is_securing = matches!(connection.phase, Phase::Securing { .. });
        driver.io.transport.release(conn, if is_securing { reason } else { CloseReason::Aborted });
        if !matches!(timeline.stage, Stage::Waiting | Stage::Done) {
            driver.on_closed(conn, connection, reason);
        }
        connection.phase = Phase::default();
        connection.record = None;
    }
}

impl<C: Codec, T: Carrier> Measured for Generator<C, T> {
    fn tally(&self, now: Instant) -> (Tally, Duration) {
        let Driver { work, io, .. } = &self.run.driver;
        let is_running = self.run.timeline.is_running();
        let elapsed = if is_running { now - work.ledger.began() } else { work.ledger.elapsed() };
        let mut tally = work.ledger.snapshot();
        io.codecs.all().for_each(|codec| codec.count(&mut tally));
        io.transport.count(&mut tally);
        (tally, elapsed)
    }

    fn swap_recent_stats(&mut self, empty: &mut RecentStats) {
        self.run.driver.work.ledger.swap_recent_stats(empty);
    }

    fn take_breakdown(&mut self) -> Breakdown {
        self.run.driver.work.ledger.take_breakdown()
    }

    fn start(&mut self, at: Instant) {
        self.run.start(at);
    }

    fn stop(&mut self, cx: &mut Context<'_, Self::State>) {
        self.run.stop(cx.now());
    }

    fn is_done(&self) -> bool {
        self.run.timeline.stage == Stage::Done
    }
}
