//! Responses that are well formed, and not what was asked for.

use maar::generator::{Generator, PlainHttp};
use maar::report::{Decision, Report};

use crate::http2::frame;
use crate::script::{End, Script};
use crate::{pair, plan, report_of, workload};

fn assert_fails(mut report: Report) {
    report.judge(&["errors<=0".parse().unwrap()]);
    assert_ne!(report.verdict.result, Decision::Pass);
}

#[test]
fn a_body_of_another_length_than_was_asked_for_is_wrong() {
    let answer =
        [&b"HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\n"[..], &testbed::pattern(100)].concat();
    for (line, wrong) in [
        ("/ --body-sizes 100", 0),
        ("/ --body-sizes 101", 1),
        ("/bytes/99 --check-body pattern", 1),
        ("/bytes/{n} --var n=100..101 --check-body pattern", 0),
        ("/bytes/{n} --var n=500..501 --check-body pattern", 1),
        ("/bytes/500", 0),
        ("/ --body-sizes 500 -H Accept-Encoding:gzip", 0),
    ] {
        let (load, target) =
            (plan(&format!("{line} -n 1 -c 1")), Script::new([&answer], End::Stay));
        let client = PlainHttp::new(&load, 0, 1);
        let report = report_of(&load, &mut [pair(client, target, "")]);
        assert_eq!((report.errors["wrong_body"], report.status["200"]), (wrong, 1), "{line}");
    }
}

#[test]
fn a_part_of_the_object_is_wrong_unless_a_range_was_asked_for() {
    let answer = b"HTTP/1.1 206 Partial Content\r\nContent-Length: 2\r\n\r\n\0\x01";
    for (flags, wrong) in [("", 1), ("-H Range:bytes=0-1", 0)] {
        let line = format!("/bytes/5000 --check-body pattern -n 1 -c 1 {flags}");
        assert_eq!(
            crate::report(&line, Script::new([answer], End::Stay), "").errors["wrong_body"],
            wrong
        );
    }
}

#[test]
fn surplus_bytes_fail_a_run_whether_they_come_with_the_answer_or_after_it() {
    let load = workload("-R 1 -d 1s -c 1 --response-size 5").load("tcp://198.18.0.1:80").unwrap();
    for (pieces, counts) in [(&["-NOAUTH no\r\n"][..], (1, 0)), (&["-NOAU", "TH no\r\n"], (0, 1))] {
        let client = <Generator>::new(&load, 0, 1);
        let report = report_of(&load, &mut [pair(client, Script::new(pieces, End::Stay), "")]);
        assert_eq!((report.errors["surplus"], report.requests.late_surplus), counts);
        assert_fails(report);
    }
}

#[test]
fn surplus_bytes_end_a_visit() {
    let flags = "--connection-rate 1 -d 1s --requests-per-connection 3 --response-size 5";
    let load = workload(flags).load("tcp://198.18.0.1:80").unwrap();
    let target = Script::new(["-NOAUTH no\r\n"], End::Stay);
    let report = report_of(&load, &mut [pair(<Generator>::new(&load, 0, 1), target, "")]);
    assert_eq!([report.errors["surplus"], report.requests.abandoned], [1, 2]);
}

#[test]
fn a_pipelined_raw_answer_that_is_cut_off_is_truncated_wherever_it_began() {
    let flags = "-n 2 -c 1 --pipeline 2 --response-size 2400";
    let load = workload(flags).load("tcp://198.18.0.1:80").unwrap();
    let target = Script::new([[0; 1200]; 3], End::Fin);
    let report = report_of(&load, &mut [pair(<Generator>::new(&load, 0, 1), target, "")]);
    assert_eq!([report.requests.completed, report.errors["truncated"]], [1, 1]);
}

#[test]
fn a_grpc_call_is_judged_by_its_status_in_trailers_or_a_lone_head() {
    let status =
        |code: &str| [b"\x00\x0bgrpc-status", &[code.len() as u8][..], code.as_bytes()].concat();
    let with_trailers = |code| {
        [frame(1, 4, 1, b"\x88"), frame(0, 0, 1, &[0; 5]), frame(1, 5, 1, &status(code))].concat()
    };
    let lone = |code| frame(1, 5, 1, &[b"\x88", &status(code)[..]].concat());
    for (answer, kind, code) in [
        (with_trailers("0"), "application/grpc", Some("0")),
        (with_trailers("13"), "application/grpc", Some("13")),
        (lone("12"), "application/grpc+proto", Some("12")),
        (frame(1, 5, 1, b"\x88"), "application/grpc", Some("2")),
        (with_trailers("13"), "application/json", None),
    ] {
        let load = plan(&format!("/a.B/C --http 2 -n 1 -X POST -H content-type:{kind}"));
        let server = Script::new([frame(4, 0, 0, b""), answer], End::Stay);
        let client = <Generator>::new(&load, 0, 1);
        let report = report_of(&load, &mut [pair(client, server, "")]);
        assert!(report.grpc_status.keys().map(String::as_str).eq(code), "{:?}", report.grpc_status);
        let has_failed = code.is_some_and(|code| code != "0");
        assert_eq!((report.errors["grpc"], report.status["200"]), (has_failed.into(), 1));
        if has_failed {
            assert_fails(report);
        }
    }
}
