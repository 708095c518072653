//! What the generator relies on, of each codec alone.

use std::ops::Range;

use maar_engine::{ConnId, Payload};

use super::content::Content;
use super::http::{HTTP1, HTTP2, Version};
use super::template::Turn;
use super::{
    AnyCodec, Breach, Codec, Event, Exchange, ExchangeId, Position, Request, Setup, Stream, http,
    raw,
};

type State = <AnyCodec as Codec>::State;

const PROTOCOLS: [&str; 3] = [HTTP1, HTTP2, raw::NAME];
const BODIES: [&[u8]; 3] = [b"first", b"again", b"third"];

/// All that a codec has queued.
#[derive(Default)]
struct Sent(Vec<u8>);

impl Stream for Sent {
    fn send(&mut self, bytes: &[u8]) -> usize {
        self.0.extend(bytes);
        bytes.len()
    }

    fn send_shared(&mut self, payload: &Payload, range: Range<u64>) -> u64 {
        self.send(&payload.bytes()[range.start as usize..range.end as usize]) as u64
    }

    fn send_whole(&mut self, bytes: &[u8]) {
        self.send(bytes);
    }

    fn send_made(&mut self, most: usize, fill: impl FnOnce(&mut [u8]) -> usize) {
        let mut room = vec![0; most];
        let len = fill(&mut room);
        self.send(&room[..len]);
    }

    fn room(&self) -> i64 {
        i64::MAX
    }

    fn id(&self) -> ConnId {
        unreachable!("a codec does not know its connection")
    }

    fn is_wanted(&self) -> bool {
        true
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn notify_writable(&mut self) {}
    fn resume_reading(&mut self) {}
    fn acknowledge(&mut self) {}
    fn close(&mut self) {}
}

fn codec(protocol: &str, depth: usize) -> AnyCodec {
    let request = if protocol == raw::NAME {
        let body = Content::Bytes(b"ping"[..].into());
        Request::Raw(raw::Request { body, varied: None, answer_size: 5, check: None })
    } else {
        Request::Http(http::Request {
            method: ::http::Method::GET,
            target: "/".into(),
            fields: vec![("Host".into(), "test".into())],
            version: if protocol == HTTP2 { Version::Http2 } else { Version::Http11 },
            body: Content::Pattern(0),
            check: None,
            length: None,
            varied: None,
        })
    };
    let requests = vec![(&request, "http")];
    AnyCodec::new(&Setup { protocol, requests, depth, stream_window: 65_535, asks_to_close: true })
}

fn exchange(id: ExchangeId) -> Exchange<'static> {
    Exchange { id, kind: 0, turn: Turn::default() }
}

/// Opens a connection, and returns the bytes of so many requests.
fn send(codec: &mut AnyCodec, state: &mut State, count: ExchangeId, is_last: bool) -> Vec<u8> {
    let mut sent = Sent::default();
    codec.open(&mut sent, state);
    for id in 0..count {
        assert!(codec.send(&mut sent, state, exchange(id), Position { is_last, is_retry: false }));
    }
    codec.flush(&mut sent);
    sent.0
}

/// RFC 9113 §4.1.
fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&[0, 0, payload.len() as u8, kind, flags], &stream.to_be_bytes()[..], payload].concat()
}

/// What a server sends to answer these exchanges, each with its own body.
fn answers(protocol: &str, ids: &[ExchangeId]) -> Vec<u8> {
    let mut all = if protocol == HTTP2 { frame(4, 0, 0, &[]) } else { Vec::new() };
    for &id in ids {
        let body = BODIES[id as usize];
        all.extend(match protocol {
            HTTP1 => [b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n", body].concat(),
            HTTP2 => [frame(1, 4, 2 * id + 1, &[0x88]), frame(0, 1, 2 * id + 1, body)].concat(),
            _ => body.to_vec(),
        });
    }
    all
}

/// Reads `pieces` as the generator does, with `count` exchanges in flight. Returns each that has
/// ended, with its body.
fn read<'a>(
    codec: &mut AnyCodec,
    state: &mut State,
    count: ExchangeId,
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> Result<Vec<(ExchangeId, Vec<u8>)>, Breach> {
    let mut in_flight: Vec<_> = (0..count).collect();
    let (mut ended, mut kept, mut counted) = (Vec::new(), Vec::new(), 0);
    for mut piece in pieces {
        loop {
            let oldest = in_flight.first().copied().map(exchange);
            match codec.read(state, oldest, Some(&mut kept), &mut piece) {
                Event::Part { id, body, end } => {
                    counted += body;
                    if let Some(answer) = end {
                        assert_eq!((answer.fault(), answer.persists), (None, true));
                        assert_eq!(std::mem::take(&mut counted), kept.len() as u64);
                        in_flight.retain(|&other| other != id);
                        ended.push((id, std::mem::take(&mut kept)));
                    }
                }
                Event::Exhausted => break,
                Event::Broken(breach) => return Err(breach),
                other => panic!("{other:?}"),
            }
        }
    }
    Ok(ended)
}

fn with_bodies(ids: &[ExchangeId]) -> Vec<(ExchangeId, Vec<u8>)> {
    ids.iter().map(|&id| (id, BODIES[id as usize].to_vec())).collect()
}

#[test]
fn each_answer_ends_under_its_own_id_wherever_the_segments_end() {
    for protocol in PROTOCOLS {
        let order = if protocol == HTTP2 { [2, 0, 1] } else { [0, 1, 2] };
        let bytes = answers(protocol, &order);
        for size in 1..=bytes.len() {
            let (mut codec, mut state) = (codec(protocol, 3), State::default());
            send(&mut codec, &mut state, 3, false);
            let ended = read(&mut codec, &mut state, 3, bytes.chunks(size));
            assert_eq!(ended, Ok(with_bodies(&order)), "{protocol} in segments of {size}");
        }
    }
}

#[test]
fn an_answer_to_no_request_breaks_the_connection() {
    for protocol in PROTOCOLS {
        let (mut codec, mut state) = (codec(protocol, 3), State::default());
        send(&mut codec, &mut state, 1, false);
        let ended = read(&mut codec, &mut state, 1, [&answers(protocol, &[0, 1])[..]]);
        assert!(ended.is_err(), "{protocol}: {ended:?}");
    }
}

#[test]
fn a_state_that_was_cut_off_at_any_byte_is_as_new_after_a_reset() {
    for (before, after) in PROTOCOLS.into_iter().flat_map(|one| PROTOCOLS.map(|other| (one, other)))
    {
        let fresh = send(&mut codec(after, 3), &mut State::default(), 2, false);
        let unfinished = answers(before, &[0, 1]);
        for len in 0..unfinished.len() {
            let (mut first, mut state) = (codec(before, 3), State::default());
            send(&mut first, &mut state, 2, false);
            read(&mut first, &mut state, 2, [&unfinished[..len]]).unwrap();
            AnyCodec::reset(&mut state);

            let mut next = if before == after { first } else { codec(after, 3) };
            // The frames that the last connection was owed.
            next.flush(&mut Sent::default());
            let case = format!("{after} after {len} bytes of {before}");
            assert_eq!(send(&mut next, &mut state, 2, false), fresh, "{case}");
            let ended = read(&mut next, &mut state, 2, [&answers(after, &[0, 1])[..]]);
            assert_eq!(ended, Ok(with_bodies(&[0, 1])), "{case}");
        }
    }
}

#[test]
fn the_shortcuts_send_the_same_bytes_and_take_only_one_whole_answer() {
    for protocol in [HTTP1, raw::NAME] {
        let mut codec = codec(protocol, 1);
        for is_last in [false, true] {
            let mut sent = Sent::default();
            assert!(codec.send_alone(&mut sent, 0, Turn::default(), is_last));
            assert_eq!(sent.0, send(&mut codec, &mut State::default(), 1, is_last), "{protocol}");
        }
        let (whole, bytes) = (answers(protocol, &[0]).len(), answers(protocol, &[0, 1]));
        for len in 1..=bytes.len() {
            let body = codec.read_alone(0, &bytes[..len]).map(|(_, body)| body);
            assert_eq!(body, (len == whole).then_some(5), "{len} bytes of {protocol}");
        }
    }
}

#[test]
fn a_request_that_needs_state_is_left_to_the_general_path() {
    for (protocol, depth) in [(HTTP1, 2), (raw::NAME, 2), (HTTP2, 1)] {
        let (mut codec, mut sent) = (codec(protocol, depth), Sent::default());
        assert!(!codec.send_alone(&mut sent, 0, Turn::default(), false), "{protocol}");
        assert!(!codec.flush(&mut sent) && sent.0.is_empty(), "{protocol}");
    }
}
