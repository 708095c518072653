//! The server on one shard: it gives each connection to the service on its port.

use std::time::Duration;

use maar_engine::{App, CloseReason, Conn, Context, Instant};

use super::raw::{self, Raw};
use super::web::{self, Web};
use super::{Listener, Service, Site};
use crate::stats::{Measured, Tally};

#[derive(Debug)]
pub enum Session {
    Web(web::Session),
    Raw(Box<raw::Session>),
}

const _: () = assert!(size_of::<Session>() <= 16);

impl Default for Session {
    fn default() -> Self {
        Self::Web(web::Session::default())
    }
}

pub struct Server {
    web: Web,
    raw: Raw,
    /// Those that do not speak HTTP.
    raw_listeners: Vec<Listener>,
    /// Only the connections are counted here.
    tally: Tally,
    began: Instant,
    ended: Option<Instant>,
}

impl Server {
    pub fn new(site: &Site) -> Self {
        let raw_listeners =
            site.listeners.iter().filter(|listener| listener.service != Service::Http);
        Self {
            web: Web::new(site),
            raw: Raw::new(site),
            raw_listeners: raw_listeners.cloned().collect(),
            tally: Tally::default(),
            began: Instant::ZERO,
            ended: None,
        }
    }
}

/// Calls the same method on the session's service.
macro_rules! pass {
    ($server:ident.$method:ident($conn:ident, $session:ident $(, $more:ident)?)) => {
        match $session {
            Session::Web(session) => $server.web.$method($conn, session $(, $more)?),
            Session::Raw(session) => $server.raw.$method($conn, session $(, $more)?),
        }
    };
}

impl App for Server {
    type State = Session;

    fn connected(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        self.tally.open_connection();
        let has_port = |listener: &&Listener| listener.ports.contains(&conn.local_addr().port());
        if let Some(listener) = self.raw_listeners.iter().find(has_port) {
            *session = Session::Raw(Box::new(raw::Session::new(listener.service, conn)));
        }
        pass!(self.connected(conn, session));
    }

    #[inline]
    fn data(&mut self, conn: &mut Conn<'_>, session: &mut Session, bytes: &[u8]) -> usize {
        pass!(self.data(conn, session, bytes))
    }

    fn writable(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        pass!(self.writable(conn, session));
    }

    /// Only [`close`](super::close) asks for this.
    fn delivered(&mut self, conn: &mut Conn<'_>, _: &mut Session) {
        conn.abort();
    }

    fn peer_closed(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        pass!(self.peer_closed(conn, session));
    }

    fn timer(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        pass!(self.timer(conn, session));
    }

    fn closed(&mut self, conn: &mut Conn<'_>, session: Session, reason: CloseReason) {
        self.tally.closed += 1;
        match session {
            Session::Web(session) => self.web.closed(conn, session, reason),
            Session::Raw(mut session) => self.raw.closed(conn, &mut session, reason),
        }
    }
}

impl Measured for Server {
    fn tally(&self, now: Instant) -> (Tally, Duration) {
        let mut tally = self.tally.clone();
        tally.add(&self.web.tally);
        tally.add(&self.raw.tally);
        (tally, self.ended.unwrap_or(now) - self.began)
    }

    fn start(&mut self, at: Instant) {
        self.began = at;
    }

    /// Clients are reset, so that they need not wait for a timeout to learn that the server is gone.
    fn stop(&mut self, cx: &mut Context<'_, Session>) {
        self.ended = Some(cx.now());
        cx.for_each(|conn, session| {
            if let Session::Raw(session) = session {
                self.raw.count_delivered(conn, session);
            }
            conn.abort();
        });
    }

    fn is_done(&self) -> bool {
        self.ended.is_some()
    }
}
