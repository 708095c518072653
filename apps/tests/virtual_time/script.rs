//! A peer that sends what it is told to, cut wherever it is told to.

use std::collections::VecDeque;
use std::time::Duration;

use maar_engine::{App, Conn, Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Stay,
    Fin,
    Reset,
}

/// Sends its pieces `gap` apart: as a client once connected, and as a server once it has a byte.
pub struct Script {
    pub pieces: VecDeque<Vec<u8>>,
    pub end: End,
    pub gap: Duration,
    pub is_client: bool,
    pub reads: bool,
    /// Each segment's bytes, and when they came.
    pub heard: Vec<(Instant, Vec<u8>)>,
    pub heard_fin: bool,
}

impl Script {
    pub fn new(pieces: impl IntoIterator<Item = impl AsRef<[u8]>>, end: End) -> Self {
        let pieces = pieces.into_iter().map(|piece| piece.as_ref().to_vec()).collect();
        let gap = Duration::from_millis(1);
        Self {
            pieces,
            end,
            gap,
            is_client: false,
            reads: true,
            heard: Vec::new(),
            heard_fin: false,
        }
    }

    /// `bytes` whole, cut in two at each place, and byte by byte.
    pub fn every_split(bytes: &[u8], end: End) -> impl Iterator<Item = Self> {
        let halves = (0..bytes.len()).map(move |at| Self::new([&bytes[..at], &bytes[at..]], end));
        halves.chain([Self::new(bytes.chunks(1), end)])
    }

    pub fn text(&self) -> String {
        self.heard.iter().flat_map(|(_, bytes)| bytes).map(|&byte| char::from(byte)).collect()
    }
}

impl App for Script {
    type State = ();

    fn connected(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        if self.is_client {
            conn.set_timer(conn.now());
        }
    }

    fn data(&mut self, conn: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
        if !self.reads {
            return 0;
        }
        if self.heard.is_empty() && !self.is_client {
            conn.set_timer(conn.now());
        }
        self.heard.push((conn.now(), bytes.to_vec()));
        bytes.len()
    }

    fn peer_closed(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        self.heard_fin = true;
        conn.close();
    }

    fn timer(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        match (self.pieces.pop_front(), self.end) {
            (Some(piece), _) => {
                conn.send(&piece);
                conn.set_timer(conn.now() + self.gap);
            }
            (None, End::Stay) => {}
            (None, End::Fin) => conn.close(),
            (None, End::Reset) => conn.abort(),
        }
    }
}
