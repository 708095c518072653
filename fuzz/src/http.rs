//! Any bytes, in any pieces, at the real server and at the real generator.

use std::time::Duration;

use clap::Parser;
use maar::cli::WorkloadArgs;
use maar::generator::{Carrier, Generator, PlainHttp};
use maar::plan::{Load, Site};
use maar::protocol::Codec;
use maar::server::Server;
use maar::stats::{Measured, Tally};
use maar_engine::sim::{Pair, host};
use maar_engine::{App, Conn, Instant};

/// What the lowest bytes stand for. The first is a whole message, so that zeros do useful work.
const REQUEST_WORDS: [&str; 18] = [
    "GET / HTTP/1.1\r\n\r\n",
    "POST /echo",
    "HEAD /",
    "GET /chunked/",
    "GET /delay/",
    "GET /status/",
    "GET /until-close/",
    " HTTP/1.1\r\n",
    " HTTP/1.0\r\n",
    "\r\n",
    "\n",
    "Content-Length: ",
    "Transfer-Encoding: chunked\r\n",
    "\r",
    "Expect: 100-continue\r\n",
    "Connection: close\r\n",
    "PROXY TCP4 198.18.0.2 198.18.0.1 1 80\r\n",
    "\r\n\r\n\0\r\nQUIT\n\x21\x11\0",
];
const RESPONSE_WORDS: [&str; 16] = [
    "HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\n\0",
    "HTTP/1.1 ",
    "HTTP/1.0 ",
    "200 OK\r\n",
    "100 Continue\r\n",
    "204 \r\n",
    "101 \r\n",
    "0\r\n\r\n",
    "Connection: keep-alive\r\n",
    "\r\n",
    "\n",
    "Content-Length: ",
    "Transfer-Encoding: chunked\r\n",
    "\r",
    "\0\x01",
    "Connection: close\r\n",
];
const WORKLOADS: [&str; 8] = [
    "",
    "--pipeline 3",
    "-X HEAD",
    "--check-body pattern",
    "--body ab --check-body echo -H Expect:100-continue",
    "--request-size 70kB",
    "--requests-per-connection 2 --pipeline 2 -R 1k",
    "--think-time 2ms --close rst",
];

/// Sends its pieces 1 ms apart on whichever connection is ready. After an empty one it closes or resets.
pub(crate) struct Script(pub std::vec::IntoIter<Vec<u8>>, pub bool);

impl Script {
    /// A byte of 255 ends a piece.
    fn new<const N: usize>(input: &[u8], words: [&str; N], resets: bool) -> Self {
        let expand = |&byte: &u8| {
            words.get(usize::from(byte)).map_or(vec![byte], |word| word.as_bytes().to_vec())
        };
        let pieces =
            input.split(|&byte| byte == 255).map(|piece| piece.iter().flat_map(expand).collect());
        Self(pieces.collect::<Vec<_>>().into_iter(), resets)
    }
}

impl App for Script {
    type State = ();

    fn connected(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        conn.set_timer(conn.now() + Duration::from_millis(1));
    }

    fn data(&mut self, _: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
        bytes.len()
    }

    fn timer(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        match self.0.next().filter(|piece| !piece.is_empty()) {
            Some(piece) => _ = conn.send(&piece),
            None if self.1 => conn.abort(),
            None => conn.close(),
        }
        conn.set_timer(conn.now() + Duration::from_millis(1));
    }
}

pub(crate) fn small(config: &mut maar_engine::Config) {
    (config.listen, config.max_connections) = (vec![80], 64);
}

/// Runs the target. Useful work is an answered request.
pub fn http_server(input: &[u8]) -> bool {
    let Some((mode, input)) = input.split_first() else { return false };
    let tally = serve(Script::new(input, REQUEST_WORDS, mode & 1 != 0), *mode);
    assert!(tally.unfinished() <= 1);
    tally.completed > 0
}

/// What the server counts for this client.
pub(crate) fn serve(script: Script, mode: u8) -> Tally {
    let mut client = host(2, 1, script, small);
    client.parts_mut().1.connect(([198, 18, 0, 1], 80).into(), ()).expect("there is a route");
    let site = Site {
        held_limit: if mode & 2 == 0 { 1 << 20 } else { 100 },
        expects_proxy: mode & 12 == 12,
        any_path: mode & 16 != 0,
        ..Site::with_size(5)
    };
    // A slow link keeps an endless answer from taking for ever.
    let mut pair = Pair::new(
        client,
        host(1, 1, Server::new(&site), small),
        &"delay=100us,rate=10mbit".parse().expect("it is valid"),
    );
    pair.run(Duration::from_millis(100));
    crate::assert_nothing_leaks(&mut pair.server, pair.now);
    let tally = pair.server.parts_mut().0.tally(pair.now).0;
    assert_eq!(tally.open(), 0);
    tally
}

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    workload: WorkloadArgs,
}

pub(crate) fn plan(url: &str, flags: &str) -> Load {
    let flags = Flags::parse_from(format!("maar --timeout 20ms {flags}").split_whitespace());
    flags.workload.load(url).expect("the plan is valid")
}

thread_local! {
    static PLANS: [Load; 8] = WORKLOADS.map(|flags| plan("http://198.18.0.1/", &format!("-n 6 -c 2 {flags}")));
}

/// Runs the target. Useful work is a completed request.
pub fn http_client(input: &[u8]) -> bool {
    let Some((&mode, input)) = input.split_first() else { return false };
    let client = PLANS.with(|plans| PlainHttp::new(&plans[usize::from(mode & 7)], 0, 1));
    load(client, Script::new(input, RESPONSE_WORDS, mode & 8 != 0))
}

/// Runs six requests against this server, and returns whether any completed.
pub(crate) fn load<C: Codec, T: Carrier>(client: Generator<C, T>, script: Script) -> bool {
    let mut client = host(2, 1, client, small);
    client.parts_mut().0.start(Instant::ZERO);
    let server = host(1, 1, script, small);
    let mut pair = Pair::new(client, server, &"delay=100us".parse().expect("it is valid"));
    assert!(
        pair.run_until(Duration::from_secs(30), &mut |_, _, _| true, |pair| pair
            .client
            .parts_mut()
            .0
            .is_done()),
        "the run ends"
    );
    crate::assert_nothing_leaks(&mut pair.client, pair.now);
    let tally = pair.client.parts_mut().0.tally(pair.now).0;
    assert_eq!((tally.started, tally.completed + tally.failed(), tally.open()), (6, 6, 0));
    tally.completed > 0
}
