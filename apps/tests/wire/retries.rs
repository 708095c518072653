//! Servers that close, refuse or choose for themselves: nginx, haproxy and Python's asyncio.

use std::collections::HashSet;

use testbed::{Haproxy, Peer, Pki, Process, Veth, read_head, run};

use crate::http2_client::{ORIGINS, load, nginx};
use crate::{on_veth, report};

#[test]
fn a_visit_goes_on_with_a_second_connection_when_nginx_has_served_its_thousand() {
    let veth = Veth::create();
    for flags in ["--http 2 --streams 16", "--http 2", "--pipeline 8", ""] {
        let nginx = nginx(&veth, "");
        let url = if flags.contains("--http 2") { ORIGINS[0] } else { "http://198.18.0.1" };
        let line = format!(
            "load {url}/?{{n}} --var n=1..9999 {flags} --connection-rate 1 --requests-per-connection 1500 -d 1s --drain 100s"
        );
        report(&run(&mut on_veth(&veth, "packet", &line)).ok()).has(&[
            ("requests.completed", 1500),
            ("requests.abandoned", 0),
            ("connections.opened", 2),
        ]);
        let log = nginx.log();
        let distinct =
            |field: usize| log.iter().map(|line| &line[field]).collect::<HashSet<_>>().len();
        assert_eq!([log.len(), distinct(3), distinct(0)], [1500, 1500, 2], "{flags}");
    }
}

#[test]
fn a_request_that_haproxy_refuses_reaches_it_five_times() {
    let veth = Veth::create();
    let _closes = Peer::start(&veth.linux, 8080, |mut stream| read_head(&mut stream).map(drop));
    // haproxy refuses the stream where it would have closed a connection of HTTP/1.1 without a word.
    let haproxy = Haproxy::start(
        &veth.linux,
        "listen web\n bind :80 proto h2\n retries 0\n errorfile 502 /dev/null\n server one 198.18.0.1:8080",
    );
    let outcome = load(&veth, "http://198.18.0.1/ -n 1 --timeout 60s");
    report(&outcome).has(&[
        ("errors.refused_stream", 1),
        ("retries.refused", 4),
        ("requests.retried", 4),
    ]);
    assert_eq!(haproxy.stat("FRONTEND", "req_tot"), "5");
    assert!(outcome.stderr.contains("refuses each stream"), "{}", outcome.stderr);
}

#[test]
fn close_notify_is_answered_at_once_for_a_server_that_waits_for_that() {
    const SERVER: &str = "
import asyncio, ssl, sys
async def serve(reader, writer):
    await reader.readuntil(b'\\r\\n\\r\\n')
    writer.write(b'HTTP/1.1 200 OK\\r\\nConnection: close\\r\\nContent-Length: 0\\r\\n\\r\\n')
    writer.close()
    await writer.wait_closed()
async def main():
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(sys.argv[1])
    server = await asyncio.start_server(serve, '198.18.0.1', 443, ssl=context)
    print('listening', file=sys.stderr, flush=True)
    await server.serve_forever()
asyncio.run(main())";
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("web", "p256", 2);
    let mut python = veth.linux.command("python3 -c");
    let _server = Process::spawn(python.args([SERVER, &pki.path("web.pem")])).printed("listening");
    let line = "load https://198.18.0.1/ -k -c 4 -R 20 -n 20 --requests-per-connection 1";
    report(&run(&mut on_veth(&veth, "packet", line)).ok()).has(&[("requests.completed", 20)]);
    // The server sends its FIN only once it has our close_notify, and is then left with TIME-WAIT. Had
    // maar waited for that FIN instead, it would have closed first. The run's end closes four at most.
    let time_waits = veth.linux.sh("ss -Htn state time-wait");
    assert!(time_waits.lines().count() >= 16, "{time_waits}");
}

#[test]
fn each_target_resumes_with_its_own_tickets() {
    let (veth, pki) = (Veth::create(), Pki::create());
    pki.issue("web", "p256", 2);
    let server = |port: u16| {
        let key = pki.write(&format!("{port}.key"), [port as u8; 80]);
        let file = pki.path("web.pem");
        format!(
            "listen {port} ssl; ssl_protocols TLSv1.2 TLSv1.3; ssl_certificate {file}; ssl_certificate_key {file}; ssl_session_ticket_key {key};"
        )
    };
    // Each port has a server block of its own.
    let directives = format!("{} }} server {{ {}", server(443), server(444));
    let _nginx = testbed::Nginx::start(&veth.linux, &directives);
    for version in ["1.2", "1.3"] {
        let line = format!(
            "load https://198.18.0.1/ --target-ports 2 -k -n 40 -c 1 --requests-per-connection 1 --tls resume=on,version={version}"
        );
        report(&run(&mut on_veth(&veth, "packet", &line)).ok())
            .has(&[("tls.handshakes", 40), ("tls.resumed", 38)]);
    }
}

#[test]
fn the_version_of_http_is_the_one_that_alpn_chooses() {
    let veth = Veth::create();
    let nginx = nginx(&veth, "");
    for port in [443, 444] {
        for flags in ["", "--http 2 --streams 4"] {
            let line = format!(
                "load https://198.18.0.1:{port}/?{port} -k -n 20 -c 2 --tls alpn=h2:http/1.1 {flags}"
            );
            report(&run(&mut on_veth(&veth, "packet", &line)).ok()).has(&[("status.200", 20)]);
        }
    }
    let log = nginx.log();
    let seen: HashSet<_> = log.iter().map(|line| (line[3].as_str(), line[12].as_str())).collect();
    assert_eq!(seen, [("/?443", "HTTP/1.1"), ("/?444", "HTTP/2.0")].into());
}
