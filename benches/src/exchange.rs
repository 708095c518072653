//! The real generator and the real server on one thread, joined in memory.

use std::time::Duration;

use maar::generator::Generator;
use maar::plan::Site;
use maar::protocol::http1;
use maar::server::Server;
use maar::stats::Measured;
use maar_engine::sim::{MemoryLink, host};
use maar_engine::{Instant, Shard};

use crate::plans::endless_load;

type Client = Generator<http1::Client>;

/// Two shards that exchange requests for as long as they are asked to.
pub struct Exchange {
    client: Shard<MemoryLink, Client>,
    server: Shard<MemoryLink, Server>,
    now: Instant,
}

impl Exchange {
    /// Without a limit, the connections stay open.
    pub fn new(requests_per_connection: Option<u32>) -> Self {
        let plan = endless_load(([198, 18, 0, 1], 80).into(), 64, requests_per_connection);
        let server =
            host(1, 1, Server::new(&Site::with_size(64)), |config| config.listen = vec![80]);
        let mut client = host(2, 1, Client::new(&plan, 0, 1), |_| {});
        client.parts_mut().0.start(Instant::ZERO);
        Self { client, server, now: Instant::ZERO }
    }

    /// How long this many requests take.
    pub fn time(&mut self, requests: u64) -> Duration {
        let start = std::time::Instant::now();
        let done = self.complete(requests);
        start.elapsed().mul_f64(requests as f64 / done as f64)
    }

    /// Completes at least this many requests, and returns how many.
    fn complete(&mut self, requests: u64) -> u64 {
        let Self { client, server, now } = self;
        let before = client.parts_mut().0.completed();
        while client.parts_mut().0.completed() < before + requests {
            *now += Duration::from_micros(10);
            client.poll(*now);
            server.link_mut().inbox.append(&mut client.link_mut().outbox);
            server.poll(*now);
            client.link_mut().inbox.append(&mut server.link_mut().outbox);
        }
        client.parts_mut().0.completed() - before
    }
}
