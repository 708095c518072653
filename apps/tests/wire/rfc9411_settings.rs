//! The settings of RFC 9411 §4.3, as tshark finds them on the device's port.

use std::collections::{BTreeSet, HashMap};
use std::process::Command;

use testbed::{Lab, Process, run};

use crate::both_ends::{forward, lab};
use crate::rfc9411::{assert_clean, through};

struct Recording {
    file: tempfile::NamedTempFile,
    keys: tempfile::NamedTempFile,
}

impl Recording {
    /// Of so many tests, none of which has a failure.
    fn of(lab: &Lab, line: &str, tests: usize) -> Self {
        let (recording, results) = Self::with_results(lab, line);
        assert_clean(&results, tests);
        recording
    }

    fn with_results(lab: &Lab, line: &str) -> (Self, serde_json::Value) {
        let [file, keys] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let tcpdump = format!(
            "tcpdump -i left -Z root -B 65536 --immediate-mode -w {} tcp",
            file.path().display()
        );
        let tcpdump = Process::spawn(&mut lab.router.command(&tcpdump)).printed("listening");
        let results = run(through(lab, line).env("SSLKEYLOGFILE", keys.path())).json();
        tcpdump.stop().ok();
        (Self { file, keys }, results)
    }

    /// These fields of each packet that matches.
    fn rows(&self, filter: &str, fields: &str) -> Vec<String> {
        let mut tshark = Command::new("tshark");
        tshark.args(["-n", "-T", "fields", "-E", "separator=/s", "-Y", filter, "-o"]);
        tshark
            .arg(format!("tls.keylog_file:{}", self.keys.path().display()))
            .arg("-r")
            .arg(self.file.path());
        tshark.args(fields.split(' ').flat_map(|field| ["-e", field]));
        // Later releases spell out what is true or false.
        let text = run(&mut tshark).ok().text().replace("True", "1").replace("False", "0");
        text.lines().map(|line| line.trim().into()).collect()
    }

    #[track_caller]
    fn has_only(&self, filter: &str, fields: &str, expected: &[&str]) {
        let found: BTreeSet<_> = self.rows(filter, fields).into_iter().collect();
        assert!(
            found.iter().eq(expected.iter().collect::<BTreeSet<_>>()),
            "{fields} of {filter}: {found:?}"
        );
    }
}

#[test]
fn tcp_http_and_both_versions_of_ip() {
    let lab = lab(false);
    lab.router.sh("ip address add 2001:2::1/64 dev left nodad");
    lab.router.sh("ip address add 2001:2:0:1::1/64 dev right nodad");
    let ipv6 = "--ip 2001:2::2-2001:2::9/64 --gateway 2001:2::1 --server-ip 2001:2:0:1::2/64 --ipv6-share 20%";
    let seen = Recording::of(
        &lab,
        &format!("http-throughput --sizes 64KiB --objective 150M --sustain 1s {ipv6}"),
        1,
    );
    seen.has_only(
        "tcp.flags.syn == 1",
        "eth.type tcp.options.mss_val",
        &["0x0800 1460", "0x86dd 1440"],
    );
    seen.has_only("tcp", "tcp.window_size", &["65535"]);
    seen.has_only("tcp.len > 0", "tcp.flags.push", &["1"]);
    seen.has_only("tcp", "tcp.flags.reset", &["0"]);
    seen.has_only("tcp", "ip.dsfield.dscp ipv6.tclass.dscp", &["0"]);
    let agent = format!("GET HTTP/1.1 www.example.test maar/{}", env!("CARGO_PKG_VERSION"));
    seen.has_only(
        "http.request",
        "http.request.method http.request.version http.host http.user_agent http.connection",
        &[&agent],
    );
    seen.has_only(
        "http.response",
        "tcp.srcport http.response.code http.content_length",
        &["80 200 65536"],
    );

    let syns =
        seen.rows("tcp.flags == 0x002 && !tcp.analysis.retransmission", "eth.type tcp.srcport");
    let in_ipv6 = syns.iter().filter(|syn| syn.starts_with("0x86dd")).count();
    assert!(
        (5 * in_ipv6).abs_diff(syns.len()) <= 25 && syns.len() > 50,
        "{in_ipv6} of {}",
        syns.len()
    );
    assert!(syns.iter().all(|syn| syn[7..].parse::<u16>().unwrap() >= 1024));
    assert_eq!(seen.rows("http.request", "tcp.stream").len(), 10 * syns.len());

    // For each connection: what the client has acknowledged, and whether it has sent its FIN.
    let (mut clients, mut most) = (HashMap::<u64, (u64, bool)>::new(), 0);
    for row in seen.rows("tcp", "tcp.stream tcp.dstport tcp.flags.fin tcp.ack tcp.nxtseq") {
        let numbers: Vec<u64> = row.split(' ').map(|number| number.parse().unwrap()).collect();
        let [stream, port, fin, ack, end] = numbers[..] else { panic!("{row}") };
        let (acked, has_closed) = clients.entry(stream).or_default();
        if port == 80 {
            most = most.max(ack.saturating_sub(*acked));
            (*acked, *has_closed) = (ack.max(*acked), *has_closed || fin == 1);
        } else {
            assert!(fin == 0 || *has_closed, "the server closes first in {stream}");
            assert!(
                *acked > 1 || end <= 1 + 10 * 1460,
                "the first flight of {stream} reaches {end}"
            );
        }
    }
    assert!(
        clients.values().all(|client| client.1) && (1..=10 * 1460).contains(&most),
        "an ACK of {most} bytes"
    );
}

#[test]
fn a_segment_is_sent_again_three_times() {
    let lab = lab(false);
    forward(&lab, "ip saddr 198.18.0.2 tcp flags & psh == psh drop");
    // With the usual timeout, the step would end before a fourth retry was due.
    let line = "http-cps --sizes 1KiB --objective 500 --sustain 3s --tcp min-rto=20ms";
    let (seen, _) = Recording::with_results(&lab, line);
    let mut copies = HashMap::<String, u32>::new();
    for stream in seen.rows("ip.src == 198.18.0.2 && tcp.len > 0", "tcp.stream") {
        *copies.entry(stream).or_default() += 1;
    }
    assert_eq!(copies.values().max(), Some(&4), "{copies:?}");
}

/// Only a client that thinks has no request to carry its ACK.
#[test]
#[ignore = "make test-rfc9411"]
fn an_ack_is_delayed_by_less_than_200_ms() {
    let lab = lab(false);
    forward(&lab, "tcp flags syn / syn,ack limit rate over 300/second burst 20 packets drop");
    let (seen, _) = Recording::with_results(&lab, "http-concurrency --objective 200");
    let delays = seen.rows("tcp.dstport == 80 && tcp.analysis.ack_rtt", "tcp.analysis.ack_rtt");
    let longest = delays.iter().map(|delay| delay.parse().unwrap()).fold(0.0, f64::max);
    println!("the longest of {} ACKs took {longest} s", delays.len());
    assert!((0.03..0.2).contains(&longest));
}

#[test]
fn tls_and_http2() {
    let line = "https-latency --sizes 64KiB --objective 100 --sustain 1s --http 2 --sni shop.example.test --ciphers";
    for (cipher, suite, group) in [("aes256", "0x1302", "23"), ("p384", "0xc02c", "0x0018")] {
        let seen = Recording::of(&lab(false), &format!("{line} {cipher}"), 2);
        let (hello, answer) = ("tls.handshake.type == 1", "tls.handshake.type == 2");
        let names =
            "tcp.dstport tls.handshake.extensions_server_name tls.handshake.extensions_alpn_str";
        seen.has_only(hello, names, &["443 shop.example.test h2"]);
        seen.has_only(answer, "tls.handshake.ciphersuite", &[suite]);
        let curves = "tls.handshake.extensions_key_share_group tls.handshake.server_named_curve";
        seen.has_only(
            &format!("tcp.srcport == 443 && ({})", curves.replace(' ', " || ")),
            curves,
            &[group],
        );
        // Every handshake is full, with a certificate, and leaves nothing to resume with.
        let count =
            |filter| seen.rows(filter, "tcp.stream").into_iter().collect::<BTreeSet<_>>().len();
        assert_eq!(count("tls.handshake.type == 11"), count(hello));
        assert_eq!(
            count(
                "tls.handshake.type == 4 || tls.handshake.extension.type == 41 || tls.record.length > 16640"
            ),
            0
        );
        let settings = "http2.settings.initial_window_size";
        seen.has_only(settings, settings, &["65535"]);
        seen.has_only("http2.settings.enable_push", "http2.settings.enable_push", &["0"]);
        assert_eq!(
            count(
                "http2.settings.max_frame_size || http2.settings.header_table_size || http2.length > 16384"
            ),
            0
        );
        assert!(count("http2.streamid == 19") > 0 && count("http2.streamid == 21") == 0);
    }
}
