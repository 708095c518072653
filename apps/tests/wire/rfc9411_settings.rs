//! The settings of RFC 9411 §4.3, as tshark finds them on the device's port.

use std::collections::{BTreeSet, HashMap};

use testbed::{Lab, Process, alone, be_patient, run};

use crate::both_ends::{forward, lab};
use crate::rfc9411::{assert_clean, through};
use crate::tshark_on;

/// What tshark makes of each packet. It reads the capture once, since that takes seconds.
struct Recording(Vec<Packet>);

/// Each field's occurrences, between commas.
struct Packet(HashMap<&'static str, String>);

impl Packet {
    fn has(&self, field: &str) -> bool {
        !self.0[field].is_empty()
    }

    fn any(&self, field: &str, test: impl Fn(u64) -> bool) -> bool {
        self.has(field) && self.0[field].split(',').any(|value| test(value.parse().unwrap()))
    }

    fn is(&self, field: &str, value: u64) -> bool {
        self.any(field, |own| own == value)
    }

    fn row(&self, fields: &str) -> String {
        let values: Vec<_> = fields.split(' ').map(|field| &*self.0[field]).collect();
        values.join(" ").trim().into()
    }
}

impl Recording {
    /// Of so many tests, none of which has a failure.
    fn of(lab: &Lab, line: &str, fields: &'static str, tests: usize) -> Self {
        let (recording, results) = Self::with_results(lab, line, fields);
        assert_clean(&results, tests);
        recording
    }

    fn with_results(lab: &Lab, line: &str, fields: &'static str) -> (Self, serde_json::Value) {
        let [file, keys] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let tcpdump = format!(
            "tcpdump -i left -Z root -B 65536 --immediate-mode -w {} tcp",
            file.path().display()
        );
        let tcpdump = Process::spawn(&mut lab.router.command(&tcpdump)).printed("listening");
        let results = run(through(lab, line).env("SSLKEYLOGFILE", keys.path())).json();
        tcpdump.stop().ok();

        let (mut tshark, fields) = (tshark_on(file.path()), fields.split_whitespace());
        tshark.args(["-T", "fields", "-o", &format!("tls.keylog_file:{}", keys.path().display())]);
        tshark.args(fields.clone().flat_map(|field| ["-e", field]));
        // Later releases spell out what is true or false.
        let text = run(&mut tshark).ok().text().replace("True", "1").replace("False", "0");
        let packet =
            |line: &str| Packet(fields.clone().zip(line.split('\t').map(From::from)).collect());
        (Self(text.lines().map(packet).collect()), results)
    }

    /// These fields of each packet that matches.
    fn rows(&self, filter: impl Fn(&Packet) -> bool, fields: &str) -> Vec<String> {
        self.0.iter().filter(|packet| filter(packet)).map(|packet| packet.row(fields)).collect()
    }

    #[track_caller]
    fn has_only(&self, filter: impl Fn(&Packet) -> bool, fields: &str, expected: &[&str]) {
        let found: BTreeSet<_> = self.rows(filter, fields).into_iter().collect();
        assert!(found.iter().eq(expected.iter().collect::<BTreeSet<_>>()), "{fields}: {found:?}");
    }

    /// How many connections have a packet that matches.
    fn connections(&self, filter: impl Fn(&Packet) -> bool) -> usize {
        self.rows(filter, "tcp.stream").into_iter().collect::<BTreeSet<_>>().len()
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
        "eth.type ip.dsfield.dscp ipv6.tclass.dscp tcp.stream tcp.srcport tcp.dstport tcp.ack tcp.nxtseq
         tcp.len tcp.window_size tcp.options.mss_val tcp.analysis.retransmission tcp.flags tcp.flags.syn
         tcp.flags.push tcp.flags.fin tcp.flags.reset http.request.method http.request.version http.host
         http.user_agent http.connection http.response.code http.content_length",
        1,
    );
    seen.has_only(
        |it| it.is("tcp.flags.syn", 1),
        "eth.type tcp.options.mss_val",
        &["0x0800 1460", "0x86dd 1440"],
    );
    seen.has_only(|_| true, "tcp.window_size", &["65535"]);
    seen.has_only(|it| !it.is("tcp.len", 0), "tcp.flags.push", &["1"]);
    seen.has_only(|_| true, "tcp.flags.reset", &["0"]);
    seen.has_only(|_| true, "ip.dsfield.dscp ipv6.tclass.dscp", &["0"]);
    let is_request = |it: &Packet| it.has("http.request.method");
    let agent = format!("GET HTTP/1.1 www.example.test maar/{}", env!("CARGO_PKG_VERSION"));
    seen.has_only(
        is_request,
        "http.request.method http.request.version http.host http.user_agent http.connection",
        &[&agent],
    );
    seen.has_only(
        |it| it.has("http.response.code"),
        "tcp.srcport http.response.code http.content_length",
        &["80 200 65536"],
    );

    let is_syn = |it: &Packet| it.row("tcp.flags").trim_start_matches(['0', 'x']) == "2";
    let syns = seen
        .rows(|it| is_syn(it) && !it.has("tcp.analysis.retransmission"), "eth.type tcp.srcport");
    let in_ipv6 = syns.iter().filter(|syn| syn.starts_with("0x86dd")).count();
    assert!(
        (5 * in_ipv6).abs_diff(syns.len()) <= 25 && syns.len() > 50,
        "{in_ipv6} of {}",
        syns.len()
    );
    assert!(syns.iter().all(|syn| syn[7..].parse::<u16>().unwrap() >= 1024));
    assert_eq!(seen.rows(is_request, "tcp.stream").len(), 10 * syns.len());

    // For each connection: what the client has acknowledged, and whether it has sent its FIN.
    let (mut clients, mut most) = (HashMap::<u64, (u64, bool)>::new(), 0);
    for row in seen.rows(|_| true, "tcp.stream tcp.dstport tcp.flags.fin tcp.ack tcp.nxtseq") {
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
    let (seen, _) = Recording::with_results(&lab, line, "ip.src tcp.len tcp.stream");
    let mut copies = HashMap::<String, u32>::new();
    for stream in
        seen.rows(|it| it.row("ip.src") == "198.18.0.2" && !it.is("tcp.len", 0), "tcp.stream")
    {
        *copies.entry(stream).or_default() += 1;
    }
    assert_eq!(copies.values().max(), Some(&4), "{copies:?}");
}

/// Only a client that thinks has no request to carry its ACK.
#[test]
#[ignore = "make test-rfc9411"]
fn an_ack_is_delayed_by_less_than_200_ms() {
    let (_alone, lab) = (alone(), lab(false));
    be_patient();
    forward(&lab, "tcp flags syn / syn,ack limit rate over 300/second burst 20 packets drop");
    let (line, delay) = ("http-concurrency --objective 200", "tcp.analysis.ack_rtt");
    let (seen, _) = Recording::with_results(&lab, line, "tcp.dstport tcp.analysis.ack_rtt");
    let delays = seen.rows(|it| it.is("tcp.dstport", 80) && it.has(delay), delay);
    let longest = delays.iter().map(|delay| delay.parse().unwrap()).fold(0.0, f64::max);
    println!("the longest of {} ACKs took {longest} s", delays.len());
    assert!((0.03..0.2).contains(&longest));
}

#[test]
fn tls_and_http2() {
    let line = "https-latency --sizes 64KiB --objective 100 --sustain 1s --http 2 --sni shop.example.test --ciphers";
    let fields = "tcp.stream tcp.srcport tcp.dstport tls.record.length tls.handshake.type
        tls.handshake.ciphersuite tls.handshake.extension.type tls.handshake.extensions_server_name
        tls.handshake.extensions_alpn_str tls.handshake.extensions_key_share_group
        tls.handshake.server_named_curve http2.length http2.streamid http2.settings.initial_window_size
        http2.settings.enable_push http2.settings.max_frame_size http2.settings.header_table_size";
    for (cipher, suite, group) in [("aes256", "0x1302", "23"), ("p384", "0xc02c", "0x0018")] {
        let seen = Recording::of(&lab(false), &format!("{line} {cipher}"), fields, 2);
        let [hello, answer, ticket, certificate] =
            [1, 2, 4, 11].map(|kind| move |it: &Packet| it.is("tls.handshake.type", kind));
        let names =
            "tcp.dstport tls.handshake.extensions_server_name tls.handshake.extensions_alpn_str";
        seen.has_only(hello, names, &["443 shop.example.test h2"]);
        seen.has_only(answer, "tls.handshake.ciphersuite", &[suite]);
        let curves = "tls.handshake.extensions_key_share_group tls.handshake.server_named_curve";
        seen.has_only(
            |it| it.is("tcp.srcport", 443) && !it.row(curves).is_empty(),
            curves,
            &[group],
        );
        // Every handshake is full, with a certificate, and leaves nothing to resume with.
        assert_eq!(seen.connections(certificate), seen.connections(hello));
        assert_eq!(
            seen.connections(|it| ticket(it) || it.is("tls.handshake.extension.type", 41)),
            0
        );
        assert_eq!(seen.connections(|it| it.any("tls.record.length", |len| len > 16640)), 0);
        for (setting, values) in [
            ("initial_window_size", &["65535"][..]),
            ("enable_push", &["0"]),
            ("max_frame_size", &[]),
            ("header_table_size", &[]),
        ] {
            let field = format!("http2.settings.{setting}");
            seen.has_only(|it| it.has(&field), &field, values);
        }
        assert_eq!(seen.connections(|it| it.any("http2.length", |len| len > 16384)), 0);
        let using = |stream| seen.connections(|it| it.is("http2.streamid", stream));
        assert!(using(19) > 0 && using(21) == 0);
    }
}
