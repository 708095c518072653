//! The generator reads every form of response, wherever it is cut.

use maar::cli::MixArgs;
use maar::stats::Cause;

use crate::script::{End, Script};
use crate::{Client, Run, pair, plan, workload};

const CHUNKED: &str = "HTTP/1.1 200 OK\r\ntRANSFER-eNCODING: Chunked\r\n\r\n2;a=b;c=\"d\"\r\nhe\r\n003 \r\nllo\r\n0;e\r\nSum: 1\r\nMore: 2\r\n\r\n";
const PLAIN: &str = "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello";
const CHECKED: &str = "/ -n 1 --body hello --check-body echo";

#[test]
fn every_framing_is_read_at_every_split() {
    for (line, response, end, status, body) in [
        (CHECKED, PLAIN, End::Stay, 200, 5),
        ("/ -n 1", PLAIN, End::Stay, 200, 5),
        (CHECKED, CHUNKED, End::Stay, 200, 5),
        (CHECKED, "HTTP/1.1 200 OK\r\n\r\nhello", End::Fin, 200, 5),
        (CHECKED, "HTTP/1.0 200\nCONTENT-length:5\n\nhello", End::Stay, 200, 5),
        ("/ -n 1 -X HEAD", "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n", End::Stay, 200, 0),
        (
            "/ -n 1 -X HEAD",
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n",
            End::Stay,
            200,
            0,
        ),
        (CHECKED, "HTTP/1.1 204 No Content\r\n\r\n", End::Stay, 204, 0),
        // RFC 9112 §5.2 and §9.2, and RFC 9110 §5.6.1.2.
        (
            CHECKED,
            &PLAIN.replace("Content-Length:", "A: b;\r\n c\r\nContent-Length:\r\n\t"),
            End::Stay,
            200,
            5,
        ),
        (CHECKED, &format!("\r\n{PLAIN}\r\n"), End::Stay, 200, 5),
        (
            CHECKED,
            &CHUNKED.replace("Chunked", ", chunked,\r\nTransfer-Encoding: ,"),
            End::Stay,
            200,
            5,
        ),
        (CHECKED, &CHUNKED.replace("Chunked", "gzip,\r\n chunked"), End::Stay, 200, 5),
        ("/ -n 1", "HTTP/1.1 304 Not Modified\r\nContent-Length: 5\r\n\r\n", End::Stay, 304, 0),
        (
            CHECKED,
            &format!(
                "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n{PLAIN}"
            ),
            End::Stay,
            200,
            5,
        ),
    ] {
        for script in Script::every_split(response.as_bytes(), end) {
            let Run { tally, mut latencies, .. } = Run::of(line, script);
            assert_eq!(
                (tally.status[status], tally.body_rx, tally.surplus),
                (1, body, 0),
                "{response}"
            );
            assert_eq!(latencies.first_byte.histogram().len(), 1);
        }
    }
}

#[test]
fn pipelined_responses_are_told_apart_at_every_split() {
    let responses = format!("{PLAIN}{CHUNKED}HTTP/1.1 204 No Content\r\n\r\n{PLAIN}");
    for script in Script::every_split(responses.as_bytes(), End::Fin) {
        let Run { tally, mut latencies, .. } = Run::of("/ -n 4 -c 1 --pipeline 4", script);
        assert_eq!(
            (tally.status[200], tally.status[204], tally.body_rx, tally.opened),
            (3, 1, 15, 1)
        );
        assert_eq!(latencies.first_byte.histogram().len(), 4);
    }
}

#[test]
fn a_response_that_stops_short_fails_by_how_it_ended() {
    for response in [PLAIN, CHUNKED] {
        for (end, cause) in
            [(End::Fin, Cause::Truncated), (End::Reset, Cause::Reset), (End::Stay, Cause::Timeout)]
        {
            for len in 0..response.len() {
                let cause = if (len, end) == (0, End::Fin) { Cause::Closed } else { cause };
                let run = Run::of("/ -n 1 --timeout 50ms", Script::new([&response[..len]], end));
                assert_eq!(
                    (run.tally.completed, run.errors(cause)),
                    (0, 1),
                    "{}",
                    &response[..len]
                );
            }
        }
    }
    let run = Run::of("/ -n 1", Script::new(["HTTP/1.1 200 OK\r\n\r\nhel"], End::Reset));
    assert_eq!(run.errors(Cause::Reset), 1, "only a FIN ends a body that has no length");
}

#[test]
fn nonsense_is_malformed_and_other_bytes_are_the_wrong_body() {
    for (response, cause) in [
        ("SSH-2.0-OpenSSH\r\n\r\n", Cause::Malformed),
        (
            "HTTP/1.1 200 OK\r\nContent-Length: 5\r\nContent-Length: 6\r\n\r\nhello",
            Cause::Malformed,
        ),
        ("HTTP/1.1 200 OK\r\nContent-Length: -5\r\n\r\n", Cause::Malformed),
        (&CHUNKED.replace("003", "00g"), Cause::Malformed),
        (&PLAIN.replace("hello", "hellO"), Cause::WrongBody),
        (&PLAIN.replace('5', "4").replace("hello", "hell"), Cause::WrongBody),
        (&(PLAIN.replace('5', "6") + "!"), Cause::WrongBody),
    ] {
        for script in Script::every_split(response.as_bytes(), End::Stay) {
            assert_eq!(Run::of(CHECKED, script).errors(cause), 1, "{response}");
        }
    }
}

#[test]
fn an_empty_error_page_is_not_the_pattern() {
    assert_eq!(
        Run::of("/nosuch -n 1 --check-body pattern", crate::server()).errors(Cause::WrongBody),
        1
    );
}

#[test]
fn a_second_response_to_one_request_does_not_answer_the_next() {
    let run = Run::of("/ -n 2 -c 1 --timeout 50ms", Script::new([PLAIN.repeat(2)], End::Stay));
    assert_eq!([run.tally.completed, run.tally.surplus], [0, 1]);
    assert_eq!([run.errors(Cause::Surplus), run.errors(Cause::Timeout)], [1, 1]);
}

#[test]
fn only_an_idempotent_request_is_sent_again_after_an_idle_close() {
    for (method, retried) in [("GET", 1), ("POST", 0)] {
        let run = Run::of(
            &format!("/ -n 2 -c 1 --timeout 50ms -X {method}"),
            Script::new([PLAIN], End::Fin),
        );
        assert_eq!((run.tally.retried(), run.errors(Cause::Closed)), (retried, 1 - retried));
    }
}

#[test]
fn a_body_waits_for_100_continue_but_not_for_ever_and_not_after_a_refusal() {
    let body_time = |pieces: &[&str]| {
        let client =
            Client::new(&plan("/ -n 1 --body hello -H Expect:100-continue --timeout 2s"), 0, 1);
        let mut pair = pair(client, Script::new(pieces, End::Stay), "");
        let sent = Run::finish(&mut pair).tally.body_tx;
        let heard = pair.server.parts_mut().0.heard.get(1).cloned();
        assert_eq!(sent, if heard.is_some() { 5 } else { 0 });
        heard.map(|(at, _)| at.as_nanos() / 1_000_000)
    };
    assert_eq!(body_time(&["", "", "HTTP/1.1 100 Continue\r\n\r\n", PLAIN]), Some(2));
    assert_eq!(body_time(&["HTTP/1.1 103 Early Hints\r\n\r\n"]), Some(1000));
    assert_eq!(body_time(&["HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n"]), None);
}

#[test]
fn requests_are_written_as_the_flags_say() {
    for (line, expected) in [
        ("/a?b#c", "GET /a?b HTTP/1.1|Host: 198.18.0.1||"),
        ("/ -H host:x -H A;", "GET / HTTP/1.1|host: x|A: ||"),
        ("/ -H Host: -X PUT", "PUT / HTTP/1.1|Content-Length: 0||"),
        ("/ -H Host: --body ab", "POST / HTTP/1.1|Content-Length: 2||ab"),
        (
            "/ -H Host: --body ab -H Transfer-Encoding:chunked",
            "POST / HTTP/1.1|Transfer-Encoding: chunked||2|ab|0||",
        ),
        ("/ -H Host: --requests-per-connection 1", "GET / HTTP/1.1|Connection: close||"),
        ("/ -H Host: --http 1.0", "GET / HTTP/1.0|Connection: keep-alive||"),
        ("/ -H Host: --http 1.0 --requests-per-connection 1", "GET / HTTP/1.0||"),
    ] {
        let client = Client::new(&plan(&format!("{line} -n 1")), 0, 1);
        let mut pair = pair(client, Script::new([PLAIN], End::Stay), "");
        assert_eq!(Run::finish(&mut pair).tally.completed, 1);
        assert_eq!(pair.server.parts_mut().0.text().replace("\r\n", "|"), expected);
    }
}

fn entry(path: &str, weight: u32, flags: &str) -> (String, MixArgs) {
    let request = workload(flags).request;
    (
        String::new(),
        MixArgs {
            name: None,
            weight: Some(weight),
            path: Some(path.into()),
            request,
            variables: Default::default(),
        },
    )
}

/// RFC 9112 §9.2.
#[test]
fn a_line_end_after_a_response_does_not_cost_the_connection() {
    let script = Script::new([&format!("{PLAIN}\r\n"), PLAIN], End::Stay);
    let run = Run::of("/ -n 2 -c 1 --timeout 50ms", script);
    assert_eq!((run.tally.completed, run.tally.surplus, run.tally.opened), (2, 0, 1));
}

/// RFC 9112 §9.6: a client that sends "close" must not send more, whatever the response says.
#[test]
fn no_request_follows_one_that_said_close() {
    let mut args = workload("-n 2 -c 1 --timeout 50ms");
    args.mix = vec![entry("/a", 1, "--body x"), entry("/b", 1, "-H Connection:close")];
    let client = Client::new(&args.load("http://198.18.0.1/").unwrap(), 0, 1);
    let mut pair = pair(client, Script::new([PLAIN], End::Fin), "");
    let run = Run::finish(&mut pair);
    let heard = pair.server.parts_mut().0.text().replace("\r\n", "|");
    assert_eq!((run.tally.opened, run.errors(Cause::Closed)), (2, 0), "{heard}");
}

#[test]
fn a_server_that_closes_just_after_its_answer_gets_a_fin_and_no_reset() {
    for gap in [100, 400, 600, 5000] {
        let answer = "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";
        let server = Script {
            gap: std::time::Duration::from_micros(gap),
            ..Script::new([answer], End::Fin)
        };
        // The run goes on, so that its end does not close the connection.
        let client = Client::new(&crate::plan("/ -c 1 -d 100ms --think-time 1s"), 0, 1);
        let mut pair = crate::pair(client, server, "delay=5ms");
        assert_eq!(Run::finish(&mut pair).tally.completed, 1);
        let resets = pair.client.parts_mut().1.counters().events(maar_engine::TcpEvent::ResetSent);
        assert_eq!(resets, 0, "{gap} µs");
    }
}

#[test]
fn a_close_that_is_never_acknowledged_holds_its_place_for_a_second() {
    use maar_engine::sim::packet::Seg;
    // The first server's FIN comes with its answer, and the second's just after.
    let plan = crate::plan("/ -c 1 -d 1500ms --requests-per-connection 1");
    let mut wire = |_, _, frame: &mut Vec<u8>| {
        Seg::parse(frame).is_none_or(|seg| seg.to.address.port() != 80 || !seg.has('F'))
    };
    let answer = "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";
    let script =
        Script { gap: std::time::Duration::from_micros(100), ..Script::new([answer], End::Fin) };
    let client = || Client::new(&plan, 0, 1);
    for report in [
        crate::report_through(&mut wire, &plan, &mut [crate::pair(client(), crate::server(), "")]),
        crate::report_through(&mut wire, &plan, &mut [crate::pair(client(), script, "")]),
    ] {
        assert_eq!(report.connections.opened, 2);
    }
}
