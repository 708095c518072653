//! What ten times the input costs: an HTTP head, a scenario, a report and a capture's records.

use std::io::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use maar::plan::Site;
use maar::server::Server;
use maar::stats::Measured;
use maar_benches::measure;
use maar_engine::sim::packet::{End, Seg};
use maar_engine::sim::{Pair, host};
use maar_engine::{App, Conn};
use serde_json::Value;
use testbed::run;

/// Sends its bytes one to a segment, which is the worst case for a parser that starts over.
struct Trickle(std::vec::IntoIter<u8>);

impl App for Trickle {
    type State = ();

    fn connected(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        conn.set_timer(conn.now());
    }

    fn data(&mut self, _: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
        bytes.len()
    }

    fn timer(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        if let Some(byte) = self.0.next() {
            conn.send(&[byte]);
            conn.set_timer(conn.now() + Duration::from_micros(100));
        }
    }
}

fn head_seconds(scale: usize) -> f64 {
    let fields = format!("Name: {}\r\n", "v".repeat(632)).repeat(10 * scale);
    let head = format!("GET / HTTP/1.1\r\n{fields}\r\n").into_bytes();
    let mut client = host(2, 1, Trickle(head.into_iter()), |_| {});
    client.parts_mut().1.connect(End::of_host(1, 80).address.into(), ()).expect("there is a route");
    let server = host(1, 1, Server::new(&Site::with_size(64)), |config| config.listen = vec![80]);
    let (mut pair, started) = (Pair::new(client, server, &Default::default()), Instant::now());
    pair.run(Duration::from_secs(20));
    assert_eq!(pair.server.parts_mut().0.tally(pair.now).0.status[200], 1);
    started.elapsed().as_secs_f64()
}

fn scenario(scale: usize) -> Vec<u8> {
    let request = |number| {
        format!(
            "[[stage]]\nduration = '1s'\n[[request]]\npath = '/echo?{number}'\nbody = '{}'\n",
            "b".repeat(4000)
        )
    };
    format!("version = 1\n{}", (0..100 * scale).map(request).collect::<String>()).into()
}

/// A real report, with its first second repeated.
fn report(real: &Value, scale: usize) -> Vec<u8> {
    let point = |second: usize| {
        let mut point = real["series"][0].clone();
        point["second"] = second.into();
        point
    };
    let mut report = real.clone();
    report["series"] = (0..8640 * scale).map(point).collect();
    report.to_string().into()
}

fn capture(scale: usize) -> Vec<u8> {
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let mut bytes = words(&[0xa1b2_c3d4, 4 << 16 | 2, 0, 0, 0, 1]);
    for number in 0..100 {
        let segment = Seg::new(End::of_host(1, 80), End::of_host(2, 5000), number);
        let (mut frame, len) = (Seg { payload: vec![0], ..segment }.to_frame(), 400_000 * scale);
        frame.resize(len, 0);
        bytes.extend(words(&[number, 0, len as u32, len as u32]));
        bytes.extend(frame);
    }
    bytes
}

/// Prints the least of five rounds at each size.
fn compare(name: &str, cost: impl Fn(usize) -> Vec<(f64, f64)>) {
    let [small, large] = [1, 10].map(|scale| {
        cost(scale).into_iter().reduce(|a, b| (a.0.min(b.0), a.1.min(b.1))).unwrap_or_default()
    });
    print!("{name}: {:.3} s, then {:.3} s: {:.1} times", small.0, large.0, large.0 / small.0);
    if large.1 > 0.0 {
        print!("; {:.0} MB, then {:.0} MB", small.1, large.1);
    }
    println!();
}

fn main() {
    testbed::be_patient();
    let maar = std::env::args().nth(1).expect("the argument is the path of maar");
    let on_file = |flags: &str, bytes: Vec<u8>| {
        let mut file = tempfile::NamedTempFile::new().expect("there is a temporary folder");
        file.write_all(&bytes).expect("there is room");
        (0..5).map(|_| measure(&format!("{maar} {flags}"), file.path())).collect()
    };
    let real = run(Command::new(&maar).args("demo -d 2s --json -".split(' '))).ok().json();
    compare("A head of 6.4 kB, byte by byte", |scale| {
        (0..5).map(|_| (head_seconds(scale), 0.0)).collect()
    });
    compare("A scenario of 0.4 MB", |scale| on_file("demo -n 1 --scenario", scenario(scale)));
    compare("A report of 8,640 seconds", |scale| on_file("report --html -", report(&real, scale)));
    compare("100 records of 0.4 MB", |scale| on_file("analyze", capture(scale)));
}
