//! A server that treats each request as it is told to, and keeps a record of every try that it sees.
//!
//! It speaks just enough of HTTP/1.1, HTTP/2 and raw TCP. A request has `/r/NAME;` in it.

use std::collections::VecDeque;
use std::time::Duration;

use maar::protocol::http2::PREFACE;
use maar_engine::{App, Conn, Instant};

use crate::http2::frame;
use crate::shared::RAW_ANSWER;

const DELAY: Duration = Duration::from_millis(30);
/// How much a flood sends on a connection at most.
const FLOOD: usize = 3 << 20;

/// What HTTP/1.1 and raw TCP lack, they replace with the nearest thing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Answer,
    AnswerLate,
    Stall,
    Refuse,
    ResetStream,
    /// It answers, and says that it reads no later request.
    AnswerAndGoAway,
    /// The same over HTTP/1.1, but it leaves the connection open.
    AnswerAndHold,
    /// GOAWAY that leaves this request out.
    GoAway,
    /// The same, but it answers nothing more and does not close.
    GoAwayAndStall,
    /// GOAWAY that covers this request, and a FIN in place of the answer.
    GoAwayAndClose,
    /// GOAWAY with INTERNAL_ERROR that covers this request.
    GoAwayWithError,
    Close,
    Reset,
    /// It closes in the middle of the answer.
    Truncate,
    /// It answers, with new limits on the streams and on their windows.
    Settings {
        streams: u32,
        window: u32,
    },
    /// It stops reading, and sends without end.
    Flood,
}

/// How the server has ended a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ending {
    #[default]
    None,
    /// In good order. It has read no request from this one of the connection on.
    Announced {
        first_unread: u32,
    },
    Silent,
    Error,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct History {
    pub answered: u32,
    pub ending: Ending,
    /// It has closed or reset the connection.
    pub is_closed: bool,
}

/// One try of a request.
#[derive(Clone, Debug)]
pub struct Sighting {
    pub name: String,
    pub at: Instant,
    pub connection: usize,
    /// Which of its connection's requests it is, from 0.
    pub number: u32,
    /// What the server has done with it alone, if anything.
    pub action: Option<Action>,
}

#[derive(Default)]
pub struct Session {
    number: usize,
    input: Vec<u8>,
    is_http2: bool,
    requests: u32,
    /// Answers that are held back, with their sightings. An answer that never comes holds up those behind it.
    late: VecDeque<usize>,
    is_stalled: bool,
    /// The request that is being flooded, and the bytes so far.
    flood: Option<(u32, usize)>,
}

pub struct Hostile {
    choose: Box<dyn FnMut(&Sighting) -> Action>,
    pub sightings: Vec<Sighting>,
    pub connections: Vec<History>,
}

impl Hostile {
    pub fn new(choose: impl FnMut(&Sighting) -> Action + 'static) -> Self {
        Self { choose: Box::new(choose), sightings: Vec::new(), connections: Vec::new() }
    }

    /// Takes the next whole request from the input, and returns its name.
    fn next_request(conn: &mut Conn<'_>, session: &mut Session) -> Option<String> {
        let input = &mut session.input;
        if input.starts_with(PREFACE) {
            input.drain(..PREFACE.len());
            session.is_http2 = true;
            conn.send(&frame(4, 0, 0, b""));
        }
        loop {
            let len = if session.is_http2 {
                let header = input.get(..9)?;
                Some(9 + (usize::from(header[1]) << 8 | usize::from(header[2])))
                    .filter(|&len| len <= input.len())?
            } else {
                1 + input.iter().position(|&byte| byte == b'\n')?
            };
            let unit: Vec<u8> = input.drain(..len).collect();
            if session.is_http2 && unit[3] != 1 {
                continue;
            }
            let text = String::from_utf8_lossy(&unit);
            if let Some((name, _)) =
                text.split_once("/r/").and_then(|(_, rest)| rest.split_once(';'))
            {
                return Some(name.into());
            }
        }
    }

    fn answer(&mut self, conn: &mut Conn<'_>, session: &Session, sighting: usize, closes: bool) {
        let body = format!("{:RAW_ANSWER$}", "<value>");
        let stream = 2 * self.sightings[sighting].number + 1;
        conn.send(&match conn.local_addr().port() {
            _ if session.is_http2 => {
                [frame(1, 4, stream, b"\x88"), frame(0, 1, stream, body.as_bytes())].concat()
            }
            80 => {
                let close = if closes { "Connection: close\r\n" } else { "" };
                format!("HTTP/1.1 200 OK\r\n{close}Content-Length: {RAW_ANSWER}\r\n\r\n{body}")
                    .into()
            }
            _ => body.into(),
        });
        self.sightings[sighting].action = Some(Action::Answer);
        self.connections[session.number].answered += 1;
    }

    fn send_late(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        while let Some(sighting) = session.late.pop_front() {
            self.answer(conn, session, sighting, false);
        }
    }

    fn end(&mut self, conn: &mut Conn<'_>, session: &Session, ending: Ending, resets: bool) {
        let history = &mut self.connections[session.number];
        history.ending = ending;
        history.is_closed = true;
        // A reset waits for the answers before it to arrive, so that the record stays true.
        if resets { conn.notify_delivered() } else { conn.close() }
    }

    fn act(&mut self, conn: &mut Conn<'_>, session: &mut Session, sighting: usize) {
        let number = self.sightings[sighting].number;
        let stream = 2 * number + 1;
        let go_away = |last: u32, code: u32| {
            frame(7, 0, 0, [last, code].map(u32::to_be_bytes).as_flattened())
        };
        let is_http = conn.local_addr().port() == 80;
        let action = match (self.choose)(&self.sightings[sighting]) {
            Action::AnswerAndHold if session.is_http2 || !is_http => Action::Answer,
            action if session.is_http2 => action,
            Action::Refuse | Action::GoAway | Action::GoAwayAndClose => Action::Close,
            Action::GoAwayAndStall => Action::Stall,
            Action::ResetStream | Action::GoAwayWithError => Action::Reset,
            Action::Settings { .. } => Action::Answer,
            Action::AnswerAndGoAway if !is_http => Action::Answer,
            action => action,
        };
        if !session.is_http2 && action != Action::AnswerLate {
            self.send_late(conn, session);
        }
        match action {
            Action::Answer => self.answer(conn, session, sighting, false),
            Action::AnswerLate => {
                if session.late.is_empty() {
                    conn.set_timer(conn.now() + DELAY);
                }
                session.late.push_back(sighting);
            }
            Action::Stall => session.is_stalled = !session.is_http2,
            Action::Refuse | Action::ResetStream => {
                conn.send(&frame(
                    3,
                    0,
                    stream,
                    &[0, 0, 0, if action == Action::Refuse { 7 } else { 2 }],
                ));
                self.sightings[sighting].action = Some(action);
            }
            Action::AnswerAndGoAway | Action::GoAway => {
                let first_unread = number + u32::from(action == Action::AnswerAndGoAway);
                if session.is_http2 {
                    conn.send(&go_away((2 * first_unread).saturating_sub(1), 0));
                }
                self.send_late(conn, session);
                if action == Action::AnswerAndGoAway {
                    self.answer(conn, session, sighting, true);
                }
                self.end(conn, session, Ending::Announced { first_unread }, false);
            }
            Action::AnswerAndHold => {
                self.answer(conn, session, sighting, true);
                self.connections[session.number].ending =
                    Ending::Announced { first_unread: number + 1 };
                session.is_stalled = true;
            }
            Action::GoAwayAndStall => {
                conn.send(&go_away(stream.saturating_sub(2), 0));
                self.connections[session.number].ending =
                    Ending::Announced { first_unread: number };
                session.late.clear();
                session.is_stalled = true;
            }
            Action::GoAwayAndClose => {
                conn.send(&go_away(stream, 0));
                self.end(conn, session, Ending::Announced { first_unread: number + 1 }, false);
            }
            Action::GoAwayWithError => {
                conn.send(&go_away(stream, 2));
                self.end(conn, session, Ending::Error, false);
            }
            Action::Close | Action::Reset => {
                self.end(conn, session, Ending::Silent, action == Action::Reset)
            }
            Action::Truncate => {
                conn.send(&if session.is_http2 {
                    frame(1, 4, stream, b"\x88")
                } else {
                    b"HTTP/1.1 2".into()
                });
                self.sightings[sighting].action = Some(action);
                self.end(conn, session, Ending::Silent, false);
            }
            Action::Settings { streams, window } => {
                let setting = |key: u8, value: u32| [&[0, key][..], &value.to_be_bytes()].concat();
                conn.send(&frame(4, 0, 0, &[setting(3, streams), setting(4, window)].concat()));
                self.answer(conn, session, sighting, false);
            }
            Action::Flood => {
                let head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
                conn.send(&if session.is_http2 {
                    frame(1, 4, stream, b"\x88")
                } else {
                    head.into()
                });
                self.sightings[sighting].action = Some(action);
                session.flood = Some((stream, 0));
                self.writable(conn, session);
            }
        }
    }
}

impl App for Hostile {
    type State = Session;

    fn connected(&mut self, _: &mut Conn<'_>, session: &mut Session) {
        session.number = self.connections.len();
        self.connections.push(History::default());
    }

    fn data(&mut self, conn: &mut Conn<'_>, session: &mut Session, bytes: &[u8]) -> usize {
        if session.flood.is_some() {
            return 0;
        }
        session.input.extend_from_slice(bytes);
        while let Some(name) = Self::next_request(conn, session) {
            let (connection, number) = (session.number, session.requests);
            self.sightings.push(Sighting {
                name,
                at: conn.now(),
                connection,
                number,
                action: None,
            });
            session.requests += 1;
            if !self.connections[connection].is_closed
                && !session.is_stalled
                && session.flood.is_none()
            {
                self.act(conn, session, self.sightings.len() - 1);
            }
        }
        bytes.len()
    }

    /// Each byte of the body comes with three PINGs, which a client has to answer.
    fn writable(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        let Some((stream, sent)) = &mut session.flood else { return };
        let unit = match session.is_http2 {
            true => {
                [frame(0, 0, *stream, b"x"), frame(6, 0, 0, &[0; 8]).repeat(3)].concat().repeat(200)
            }
            false => [b"3000\r\n", &[b'x'; 0x3000][..], b"\r\n"].concat(),
        };
        while *sent < FLOOD && conn.is_writable() {
            *sent += conn.send(&unit);
        }
        if *sent < FLOOD {
            conn.notify_writable();
        }
    }

    fn delivered(&mut self, conn: &mut Conn<'_>, _: &mut Session) {
        conn.abort();
    }

    fn timer(&mut self, conn: &mut Conn<'_>, session: &mut Session) {
        if !self.connections[session.number].is_closed && session.flood.is_none() {
            self.send_late(conn, session);
        }
    }
}
