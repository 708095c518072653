//! A protocol of this file's own, under the real schedule, pool and report.

use std::time::Duration;

use maar::generator::Generator;
use maar::protocol::{
    Answer, AnyCodec, Breach, Codec, Event, Exchange, Or, Position, Setup, Stream,
};
use maar_engine::{App, Conn};

use crate::{pair, report_of, workload};

/// Says `HELLO` once, and then `PING` for each request. An answer is a line: `PONG`, or an error.
struct Ping;

impl Codec for Ping {
    /// The line so far.
    type State = Vec<u8>;

    fn speaks(protocol: &str) -> bool {
        protocol == "ping"
    }

    fn new(_: &Setup<'_>) -> Self {
        Self
    }

    fn open(&mut self, stream: &mut impl Stream, _: &mut Vec<u8>) {
        stream.send(b"HELLO\n");
    }

    fn send(
        &mut self,
        stream: &mut impl Stream,
        _: &mut Vec<u8>,
        _: Exchange<'_>,
        _: Position,
    ) -> bool {
        stream.send(b"PING\n");
        true
    }

    fn read(
        &mut self,
        line: &mut Vec<u8>,
        oldest: Option<Exchange<'_>>,
        _: Option<&mut Vec<u8>>,
        bytes: &mut &[u8],
    ) -> Event {
        let Some(&byte) = bytes.split_off_first() else { return Event::Exhausted };
        let Some(Exchange { id, .. }) = oldest else { return Event::Broken(Breach::Unasked) };
        line.push(byte);
        let is_right = (byte == b'\n').then(|| std::mem::take(line) == b"PONG\n");
        Event::Part {
            id,
            body: 1,
            end: is_right.map(|is_right| Answer::checked(0, true, is_right)),
        }
    }
}

/// Its one line of registration.
type WithPing = Or<Ping, AnyCodec>;

/// Answers in two pieces 20 ms apart, and wrongly the tenth time on a connection or without a greeting.
struct Pong;

impl App for Pong {
    type State = (bool, u32);

    fn data(
        &mut self,
        conn: &mut Conn<'_>,
        (greeted, count): &mut (bool, u32),
        bytes: &[u8],
    ) -> usize {
        *greeted |= bytes.starts_with(b"HELLO\n");
        if bytes.ends_with(b"PING\n") {
            *count += 1;
            conn.send(if *greeted && *count != 10 { b"PO" } else { b"WRO" });
            conn.set_timer(conn.now() + Duration::from_millis(20));
        }
        bytes.len()
    }

    fn timer(&mut self, conn: &mut Conn<'_>, _: &mut (bool, u32)) {
        conn.send(b"NG\n");
    }
}

#[test]
fn a_new_protocol_is_scheduled_pooled_and_reported() {
    let mut load = workload("-R 100 -c 5 -d 3s --requests-per-connection 20")
        .load("tcp://198.18.0.1:80")
        .unwrap();
    load.origin.protocol = "ping".into();
    let report = report_of(&load, &mut [pair(Generator::<WithPing>::new(&load, 0, 1), Pong, "")]);
    let (requests, latency) = (&report.requests, &report.latency_us);
    assert_eq!((requests.started, requests.missed, report.connections.peak), (300, 0, 5));
    let wrong = report.errors["wrong_body"];
    assert!((14..=16).contains(&wrong) && requests.completed == 300 - wrong, "{wrong}");
    assert!((15..=20).contains(&report.connections.opened));
    assert!(report.series.points.iter().all(|point| point.completed + point.failed == 100));
    assert!((20_000.0..20_300.0).contains(&latency.request.p50) && latency.first_byte.p50 < 300.0);
}
