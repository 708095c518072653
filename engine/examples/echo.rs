//! An echo server and a client that talks to it, on DPDK's in-memory ring driver.
//!
//!     cargo run -p maar-engine --features dpdk --example echo
//!
//! It needs no privileges. To serve real peers, parse a device such as `xdp:eth1` in place of
//! `Device::ring()`.

use std::time::{Duration, Instant};

use maar_engine::runtime::{Device, EndpointOptions, Runtime, RuntimeOptions};
use maar_engine::{App, CloseReason, Config, Conn};

struct Echo;

impl App for Echo {
    type State = ();

    // Taking only what can be sent closes the window on a peer that does not read.
    fn data(&mut self, conn: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
        conn.send(bytes)
    }

    fn writable(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        conn.resume_reading();
    }
}

#[derive(Default)]
struct Client {
    outcome: Option<String>,
}

impl App for Client {
    /// What the connection has received.
    type State = Vec<u8>;

    fn connected(&mut self, conn: &mut Conn<'_>, _: &mut Vec<u8>) {
        conn.send(b"hello, maar");
        conn.close();
    }

    fn data(&mut self, _: &mut Conn<'_>, reply: &mut Vec<u8>, bytes: &[u8]) -> usize {
        reply.extend_from_slice(bytes);
        bytes.len()
    }

    fn closed(&mut self, _: &mut Conn<'_>, reply: Vec<u8>, reason: CloseReason) {
        self.outcome = Some(format!("{reason}: {}", String::from_utf8_lossy(&reply)));
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let runtime = Runtime::start(&RuntimeOptions::new([Device::ring(), Device::ring()]))?;

    let mut config = Config::new(["198.18.0.1/24".parse()?]);
    config.listen.push(7);
    let _server = runtime.launch(EndpointOptions::new(Device::ring(), config), |_| Echo)?;

    let config = Config::new(["198.18.0.2/24".parse()?]);
    let client =
        runtime.launch(EndpointOptions::new(Device::ring(), config), |_| Client::default())?;
    let peer = "198.18.0.1:7".parse()?;
    client.each(move |_, cx| cx.connect(peer, Vec::new()).map(|_| ()))?.remove(0)?;

    let deadline = Instant::now() + Duration::from_secs(30);
    while Instant::now() < deadline {
        if let Some(outcome) = client.each(|app, _| app.outcome.take())?.remove(0) {
            println!("{outcome}");
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Err("no answer".into())
}
