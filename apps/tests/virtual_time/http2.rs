//! HTTP/2 in virtual time: each stream's own fate, and peers that flood.

use std::time::Duration;

use maar::cli::MixArgs;
use maar::generator::Generator;
use maar::plan::Site;
use maar::protocol::http2::PREFACE;
use maar::report::Report;
use maar::server::Server;
use maar::stats::{Measured, Tally};
use maar_engine::App;
use maar_engine::sim::{Pair, host};

use crate::script::{End, Script};
use crate::{pair, plan, report_of, server, workload};

type Client = Generator;

const GET: &[u8] = b"\x82\x86\x84";

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
        .concat()
}

/// The kind, the stream and the payload of each frame that the script has heard.
fn heard(script: &Script) -> Vec<(u8, u8, Vec<u8>)> {
    let all: Vec<u8> = script.heard.iter().flat_map(|(_, bytes)| bytes.clone()).collect();
    let (mut rest, mut frames) = (all.strip_prefix(PREFACE).unwrap_or(&all), Vec::new());
    while let Some(header) = rest.split_off(..9) {
        frames.push((
            header[3],
            header[8],
            rest.split_off(..usize::from(header[1]) << 8 | usize::from(header[2]))
                .unwrap()
                .to_vec(),
        ));
    }
    frames
}

fn report<A: App>(line: &str, target: A) -> (Report, crate::Host<A>) {
    let load = plan(&format!("{line} --http 2"));
    let mut cores = [pair(Client::new(&load, 0, 1), target, "")];
    let report = report_of(&load, &mut cores);
    let [core] = cores;
    (report, core.server)
}

/// What a server counts and sends for a client that sends `script`.
fn serve(site: &Site, mut script: Script, seconds: u64) -> (Tally, Vec<(u8, u8, Vec<u8>)>) {
    script.is_client = true;
    let mut client = host(2, 1, script, |_| {});
    client.parts_mut().1.connect(([198, 18, 0, 1], 80).into(), ()).unwrap();
    let server = host(1, 1, Server::new(site), |config| config.listen = vec![80]);
    let mut pair = Pair::new(client, server, &"delay=50us".parse().unwrap());
    pair.run(Duration::from_secs(seconds));
    (pair.server.parts_mut().0.tally(pair.now).0, heard(pair.client.parts_mut().0))
}

/// A server that leaves time between its `pieces` for the first retry of a refused request.
fn paced<const N: usize>(pieces: [Vec<u8>; N]) -> Script {
    Script { gap: Duration::from_millis(5), ..Script::new(pieces, End::Stay) }
}

fn opening() -> Vec<u8> {
    [PREFACE, &frame(4, 0, 0, b"")].concat()
}

#[test]
fn each_stream_has_its_own_latency_and_its_own_timeout() {
    let mut args = workload("--http 2 -R 300 -d 2s -c 1 --streams 200 --timeout 400ms");
    let entry =
        |path: &str| (String::new(), MixArgs { path: Some(path.into()), ..Default::default() });
    args.mix = ["/", "/delay/200", "/delay/900"].map(entry).into();
    let load = args.load("http://198.18.0.1/").unwrap();
    let mut cores = [pair(Client::new(&load, 0, 1), server(), "")];
    let report = report_of(&load, &mut cores);
    assert_eq!(
        (report.requests.completed, report.errors["timeout"], report.connections.opened),
        (400, 200, 1)
    );
    let mix = report.workload.unwrap().mix;
    let [quick, slow] = [0, 1].map(|kind| mix[kind].latency_us.clone().unwrap());
    assert!(
        quick.max < 500.0 && slow.min > 200_000.0 && slow.max < 200_600.0,
        "{quick:?} {slow:?}"
    );
    let served = cores[0].server.parts_mut().0.tally(cores[0].now).0;
    assert_eq!((served.completed, served.failed()), (400, 200));
}

#[test]
fn limits_think_times_and_bodies_work_as_with_http_1_1() {
    for (line, opened, sent, received) in [
        ("/ -n 100 -c 2 --streams 4 --requests-per-connection 10", 10, 0, 6400),
        ("/ -n 100 -c 2 -H Connection:close --close rst", 100, 0, 6400),
        ("/ -n 100 -c 2 --think-time 1s", 2, 0, 6400),
        (
            "/echo -n 100 -c 1 --streams 50 --request-size 100kB --check-body echo",
            1,
            10_000_000,
            10_000_000,
        ),
        ("/echo -n 100 -c 1 --streams 7 --var n=1..100 --body {n} --check-body echo", 1, 192, 192),
    ] {
        let report = report(line, server()).0;
        assert_eq!(
            (
                report.requests.completed,
                report.connections.opened,
                report.bytes.body_tx,
                report.bytes.body_rx
            ),
            (100, opened, sent, received),
            "{line}"
        );
        assert_eq!(report.elapsed_s > 48.0, line.contains("think"));
    }
}

#[test]
fn windows_are_renewed_beyond_a_gigabyte_in_each_direction() {
    let report = report("/bytes/1100000000 -n 1 --request-size 1100MB --timeout 9m", server()).0;
    assert_eq!(
        (report.requests.completed, report.bytes.body_tx, report.bytes.body_rx),
        (1, 1_100_000_000, 1_100_000_000)
    );
}

#[test]
fn frames_may_be_split_at_any_byte() {
    let answer = [
        frame(4, 0, 0, b""),
        frame(6, 0, 0, b"12345678"),
        frame(1, 4, 1, b"\x08\x03103"),
        frame(1, 0x28, 1, b"\x01\0\0\0\0\0\x88\0"),
        frame(9, 4, 1, b"\x5c\x012"),
        frame(0, 8, 1, b"\x02\x00\x01\0\0"),
        frame(1, 5, 1, b"\0\x01a\x01b"),
    ]
    .concat();
    for script in Script::every_split(&answer, End::Stay) {
        let (report, mut server) = report("/ -n 1 --check-body pattern", script);
        assert_eq!((report.requests.completed, report.bytes.body_rx), (1, 2));
        assert!(heard(server.parts_mut().0).contains(&(6, 0, b"12345678".into())));
    }
    let request = [
        opening(),
        frame(1, 0, 1, b"\x83\x86"),
        frame(9, 4, 1, b"\x04\x05/echo"),
        frame(0, 9, 1, b"\x01ab\0"),
    ]
    .concat();
    for script in Script::every_split(&request, End::Fin) {
        assert!(serve(&Site::with_size(64), script, 1).1.contains(&(0, 1, b"ab".into())));
    }
}

#[test]
fn a_stream_that_is_reset_refused_or_malformed_ends_alone() {
    let answers = [
        frame(3, 0, 1, &[0, 0, 0, 2]),
        frame(3, 0, 3, &[0, 0, 0, 7]),
        frame(1, 5, 5, b"\x88\x5c\x019"),
        frame(1, 5, 7, b"\x88"),
    ];
    let (report, _) = report(
        "/ -n 4 -c 1 --streams 4 -X POST",
        paced([frame(4, 0, 0, b""), answers.concat(), frame(1, 5, 9, b"\x89")]),
    );
    assert_eq!(
        (report.errors["stream_reset"], report.errors["malformed"], report.requests.retried),
        (1, 1, 1)
    );
    assert_eq!((report.status["200"], report.status["204"], report.connections.opened), (2, 1, 1));
    assert_eq!(report.failed_status, [("200".into(), 1)].into());
}

#[test]
fn the_generator_indexes_its_fields_as_far_as_the_servers_table_allows() {
    for (size, later) in [
        (4096u32, &b"\x82\x86\xbe\x84"[..]),
        (0, b"\x20\x20\x82\x86\x01\x87\x0b\xef\x2e\x17\x97\x02\xe1\x84"),
    ] {
        let settings = frame(4, 0, 0, &[&[0, 1], &size.to_be_bytes()[..]].concat());
        let (_, mut server) = report(
            "/ -n 2 -c 1",
            Script::new([settings, frame(1, 5, 1, b"\x88"), frame(1, 5, 3, b"\x88")], End::Stay),
        );
        let blocks: Vec<_> = heard(server.parts_mut().0)
            .into_iter()
            .filter(|frame| frame.0 == 1)
            .map(|frame| frame.2)
            .collect();
        assert_eq!(blocks, [b"\x82\x86\x41\x87\x0b\xef\x2e\x17\x97\x02\xe1\x84", later]);
    }
}

fn floods() -> [Vec<u8>; 7] {
    let many = |frame: Vec<u8>| frame.repeat(11_000);
    [
        many(frame(6, 0, 0, &[0; 8])),
        many(frame(4, 0, 0, b"")),
        many(frame(0, 0, 1, b"")),
        many(frame(2, 0, 1, &[0; 5])),
        many(frame(99, 0, 0, b"")),
        [frame(1, 0, 1, b""), many(frame(9, 0, 1, b""))].concat(),
        [frame(1, 0, 1, b""), frame(9, 0, 1, &[0x90; 16_000]).repeat(9)].concat(),
    ]
}

#[test]
fn a_client_that_floods_is_told_to_calm_down() {
    let slow = b"\x82\x86\x04\x0b/delay/9000";
    let resets = (1..11_000).flat_map(|number| {
        [frame(1, 5, 2 * number + 1, slow), frame(3, 0, 2 * number + 1, &[0, 0, 0, 8])].concat()
    });
    for flood in floods().into_iter().chain([resets.collect()]) {
        let (tally, frames) = serve(
            &Site::with_size(64),
            Script::new([opening(), frame(1, 4, 1, GET), flood], End::Stay),
            2,
        );
        assert!(
            matches!(frames.last().unwrap(), (7, 0, payload) if payload[7] == 11)
                && frames.len() < 10_010
        );
        assert_eq!((tally.open(), tally.unfinished()), (0, 0));
    }
}

#[test]
fn a_server_that_floods_loses_its_connection() {
    for flood in floods() {
        let (report, mut server) = report(
            "/ -n 1",
            Script::new([frame(4, 0, 0, b""), frame(1, 4, 1, b"\x88"), flood], End::Stay),
        );
        assert_eq!(report.errors["malformed"], 1);
        assert!(
            matches!(heard(server.parts_mut().0).last().unwrap(), (7, 0, payload) if payload[7] == 11)
        );
    }
}

#[test]
fn a_block_that_expands_hugely_gets_431_and_the_connection_goes_on() {
    let large = [GET, b"\x40\x01a\x7f\xa1\x1e", &[b'x'; 4000], &[0xbe; 12_000]].concat();
    let (tally, frames) = serve(
        &Site::with_size(64),
        Script::new([opening(), frame(1, 5, 1, &large), frame(1, 5, 3, GET)], End::Stay),
        1,
    );
    assert!(
        frames
            .iter()
            .any(|frame| (frame.0, frame.1) == (1, 1) && frame.2.starts_with(b"\x08\x03431"))
    );
    assert_eq!((tally.completed, tally.failed()), (1, 1));
}

#[test]
fn a_client_that_does_not_read_stops_being_read_and_is_timed_out() {
    let requests = |round: u32| {
        (0..30_000).flat_map(move |number| {
            frame(1, 5, 2 * (30_000 * round + number) + 1, b"\x82\x86\x04\x0b/status/418")
        })
    };
    let mut script = Script::new(
        [opening()].into_iter().chain((0..20).map(|round| requests(round).collect())),
        End::Stay,
    );
    (script.reads, script.gap) = (false, Duration::from_millis(100));
    let (tally, _) =
        serve(&Site { idle_timeout: Duration::from_secs(10), ..Site::with_size(64) }, script, 40);
    // Each answer has 18 bytes, and the client's window is 4 MiB.
    assert!(
        (200_000..270_000).contains(&tally.completed) && tally.open() == 0,
        "{}",
        tally.completed
    );
}

#[test]
fn a_server_that_stops_sends_goaway_before_it_closes() {
    let mut script = Script::new([opening(), frame(1, 5, 1, GET)], End::Stay);
    script.is_client = true;
    let mut client = host(2, 1, script, |_| {});
    client.parts_mut().1.connect(([198, 18, 0, 1], 80).into(), ()).unwrap();
    let target = host(1, 1, server(), |config| config.listen = vec![80]);
    let mut pair = Pair::new(client, target, &"delay=50us".parse().unwrap());
    pair.run(Duration::from_millis(20));
    let (target, mut cx) = pair.server.parts_mut();
    target.stop(&mut cx);
    assert!(!target.is_done());
    pair.run(Duration::from_millis(200));
    let client = pair.client.parts_mut().0;
    assert_eq!(heard(client).last(), Some(&(7, 0, vec![0, 0, 0, 1, 0, 0, 0, 0])));
    assert!(client.heard_fin && pair.server.parts_mut().0.is_done());
}

#[test]
fn data_in_a_response_that_has_no_content_is_malformed() {
    for (flags, status) in [("", b"\x89"), ("", b"\x8b"), ("-X HEAD", b"\x88")] {
        for (data, malformed) in [(&b"x"[..], 1), (b"", 0)] {
            let answer = [frame(4, 0, 0, b""), frame(1, 4, 1, status), frame(0, 1, 1, data)];
            let (report, _) = report(&format!("/ -n 1 {flags}"), Script::new(answer, End::Stay));
            assert_eq!(
                (report.errors["malformed"], report.requests.completed),
                (malformed, 1 - malformed)
            );
        }
    }
}

#[test]
fn te_is_sent_as_trailers_however_that_was_written() {
    let head = |flags: &str| {
        let (_, mut server) =
            report(&format!("/ -n 1 --timeout 1ms {flags}"), Script::new([b""], End::Stay));
        heard(server.parts_mut().0).into_iter().find(|frame| frame.0 == 1).unwrap()
    };
    let (with, without) = (head("-H te:trailers"), head(""));
    assert!(with != without && head("-H TE:gzip") == without);
    assert!(head("-H TE:Trailers") == with && head("-H TE:gzip,trailers") == with);
}

#[test]
fn only_the_bytes_that_the_windows_let_through_count_as_sent() {
    let denials = (0..100).map(|number| frame(1, 5, 2 * number + 1, b"\x08\x03401"));
    let script = Script::new([frame(4, 0, 0, b"")].into_iter().chain(denials), End::Stay);
    let (report, _) = report("/ -n 100 -c 1 --request-size 60kB", script);
    assert_eq!((report.status["401"], report.bytes.body_tx), (100, 65_535));
}

#[test]
fn a_short_body_does_not_wait_for_long_ones() {
    let mut args = workload("--http 2 -n 32 -c 1 --streams 32 --timeout 9m");
    let entry =
        |flags| (String::new(), MixArgs { request: workload(flags).request, ..Default::default() });
    args.mix = ["--request-size 3MB", "--body x"].map(entry).into();
    let load = args.load("http://198.18.0.1/").unwrap();
    let report = report_of(&load, &mut [pair(Client::new(&load, 0, 1), server(), "rate=1gbit")]);
    let mix = report.workload.unwrap().mix;
    let [long, short] = [0, 1].map(|kind| mix[kind].latency_us.clone().unwrap());
    assert!(short.count == 16 && 10.0 * short.max < long.p50, "{short:?} {long:?}");
}

#[test]
fn a_refusal_is_tried_again_after_a_pause_but_a_connection_that_is_found_at_fault_is_not() {
    let refusal =
        paced([frame(4, 0, 0, b""), frame(3, 0, 1, &[0, 0, 0, 7]), frame(1, 5, 3, b"\x88")]);
    let requests = report("/ -n 1 --think-time 1s", refusal).0.requests;
    assert_eq!((requests.completed, requests.retried), (1, 1));
    let report = report(
        "/ -n 1",
        Script::new([frame(4, 0, 0, b""), frame(7, 0, 0, &[0, 0, 0, 0, 0, 0, 0, 13])], End::Stay),
    )
    .0;
    assert_eq!((report.errors["stream_reset"], report.connections.opened), (1, 1));
}

#[test]
fn a_small_stream_window_is_renewed_and_costs_round_trips() {
    let seconds = |flag: &str| {
        let load = plan(&format!("/bytes/2000000 --http 2 -n 1 -c 1 {flag}"));
        let report = report_of(&load, &mut [pair(Client::new(&load, 0, 1), server(), "delay=5ms")]);
        assert_eq!(report.bytes.body_rx, 2_000_000);
        report.latency_us.request.max / 1e6
    };
    // No more than a window comes in each round trip of 10 ms.
    assert!(seconds("--stream-window 65535") > 0.30 && seconds("") < 0.15);
}
