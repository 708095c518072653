//! `tcp://` workloads and their listeners, each against Linux's sockets.

use std::io::{Read, Write, copy};
use std::net::{Shutdown, TcpStream};
use std::sync::mpsc::channel;

use testbed::{LINUX_IP, MAAR_IP, Peer, Veth, pattern, run};

use crate::{demo, on_veth, report, serve};

#[test]
fn the_generator_exchanges_uploads_and_downloads() {
    let (veth, (sender, uploaded)) = (Veth::create(), channel());
    let _peers = [
        Peer::start(&veth.linux, 7, |stream| copy(&mut &stream, &mut &stream).map(drop)),
        Peer::start(&veth.linux, 8, |mut stream| {
            loop {
                stream.read_exact(&mut [0; 100])?;
                stream.write_all(&pattern(5000))?;
            }
        }),
        Peer::start(&veth.linux, 9, move |mut stream| {
            let mut bytes = Vec::new();
            stream.read_to_end(&mut bytes).map(|_| sender.send(bytes).unwrap())
        }),
        Peer::start(&veth.linux, 19, |mut stream| {
            loop {
                stream.write_all(&pattern(251_000))?;
            }
        }),
    ];
    for (rest, requests, sent, received) in [
        ("7 --body PING --check-body echo --pipeline 8", 1000, 4, 4),
        ("7 --request-size 3MB --check-body pattern", 4, 3_000_000, 3_000_000),
        (
            "8 --request-size 100 --response-size 5000 --check-body pattern --requests-per-connection 7",
            100,
            100,
            5000,
        ),
        ("9 --upload 5MB", 2, 5_000_000, 0),
        ("19 --download 1MB --check-body pattern", 10, 0, 1_000_000),
        ("19 --download 100kB --check-body pattern -R 50", 10, 0, 100_000),
    ] {
        let line = format!("load tcp://{LINUX_IP}:{rest} -n {requests} -c 2 --timeout 100s");
        report(&run(&mut on_veth(&veth, "packet", &line)).ok()).has(&[
            ("requests.completed", requests),
            ("bytes.body_tx", requests * sent),
            ("bytes.body_rx", requests * received),
        ]);
    }
    assert!(uploaded.iter().take(2).all(|bytes| bytes == pattern(5_000_000)));
}

#[test]
fn the_listeners_echo_discard_source_and_reply() {
    let veth = Veth::create();
    let listeners =
        "--listen echo:7 --listen discard:9 --listen source:19 --listen reply:8 --listen http:80";
    let server =
        serve(&veth, "packet", &format!("{listeners} --request-size 10 --response-size 300"));
    let exchange = |port: u16, sent: &[u8], wanted: u64| {
        let (stream, mut received) =
            (veth.linux.enter(|| TcpStream::connect((MAAR_IP, port)).unwrap()), Vec::new());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                (&stream).write_all(sent).and_then(|()| stream.shutdown(Shutdown::Write)).unwrap()
            });
            (&stream).take(wanted).read_to_end(&mut received).unwrap();
        });
        received
    };
    let bytes: Vec<u8> = pattern(6_000_000).into_iter().rev().collect();
    assert!(exchange(7, &bytes, u64::MAX) == bytes);
    assert!(exchange(9, &bytes, u64::MAX).is_empty());
    assert!(exchange(19, &[], 9_000_000) == pattern(9_000_000));
    assert!(exchange(8, &bytes[..20_005], u64::MAX) == pattern(300).repeat(2000));
    assert_eq!(crate::curl(&veth, "/"), pattern(64));
    let served = report(&server.stop().ok());
    served.has(&[
        ("bytes.body_rx", 12_020_005),
        ("requests.completed", 2001),
        ("errors.truncated", 1),
    ]);
    // What the source had only queued does not count.
    assert!((8_000_000..100_000_000).contains(&served.count("bytes.body_tx")));
}

#[test]
fn the_demo_chooses_the_listener_that_the_workload_needs() {
    for flags in ["", "--upload 1MB", "--download 1MB", "--request-size 10 --response-size 2kB"] {
        report(&demo(&format!("tcp:// -n 20 -c 2 {flags}")).ok())
            .has(&[("requests.completed", 20)]);
    }
}
