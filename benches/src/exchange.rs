//! The real generator and the real server on one thread, joined in memory with checksums offloaded.

use std::time::Duration;

use maar::generator::{Carrier, Generator};
use maar::plan::{Behaviour, Listen, Load, Request, Site};
use maar::protocol::tls::{ClientSetup, Connector, ServerSetup};
use maar::protocol::{AnyCodec, Codec, Plain, http1};
use maar::server::Server;
use maar::stats::Measured;
use maar_engine::sim::NicLink;
use maar_engine::{App, Config, Instant, Shard};

use crate::plans::endless_load;

fn host<A: App>(number: u8, app: A) -> Shard<NicLink, A> {
    let mut config = Config::new(format!("198.18.0.{number}/16").parse());
    (config.listen, config.max_connections) = (vec![80], 1 << 16);
    Shard::new(&config, number.into(), NicLink::new(number), app).expect("the settings are valid")
}

/// Two shards that exchange requests for as long as they are asked to.
pub struct Exchange<C: Codec = http1::Client, T: Carrier = Plain> {
    client: Shard<NicLink, Generator<C, T>>,
    server: Shard<NicLink, Server>,
    now: Instant,
}

impl Exchange {
    /// Without a limit, the connections stay open.
    pub fn new(requests_per_connection: Option<u32>) -> Self {
        let plan = endless_load(([198, 18, 0, 1], 80).into(), 64, requests_per_connection);
        Self::of(&plan, &Site::with_size(64))
    }
}

impl Exchange<AnyCodec, Connector> {
    /// The same over TLS.
    pub fn secure(
        (client, server): &(ClientSetup, ServerSetup),
        path: &str,
        connections: u32,
        limit: Option<u32>,
    ) -> Self {
        let mut plan = endless_load(([198, 18, 0, 1], 80).into(), connections, limit);
        plan.origin.tls = Some(client.clone());
        if let Request::Http(request) = &mut plan.mix[0].request {
            request.target = path.into();
        }
        let listeners =
            vec![Listen { behaviour: Behaviour::Http, is_secure: true, ports: 80..=80 }];
        Self::of(&plan, &Site { listeners, tls: Some(server.clone()), ..Site::with_size(64) })
    }
}

impl<C: Codec, T: Carrier> Exchange<C, T> {
    fn of(plan: &Load, site: &Site) -> Self {
        let (server, mut client) =
            (host(1, Server::new(site)), host(2, Generator::new(plan, 0, 1)));
        client.parts_mut().0.start(Instant::ZERO);
        Self { client, server, now: Instant::ZERO }
    }

    /// How long this many requests take.
    pub fn time(&mut self, requests: u64) -> Duration {
        Duration::from_secs_f64(self.time_each(requests).iter().sum::<f64>() * requests as f64)
    }

    /// Completes at least this many requests. Returns the seconds that the client and the server took for each.
    pub fn time_each(&mut self, requests: u64) -> [f64; 2] {
        let Self { client, server, now } = self;
        let (before, mut times, mut clock) =
            (client.parts_mut().0.completed(), [Duration::ZERO; 2], std::time::Instant::now());
        let mut lap = |role: usize| {
            let now = std::time::Instant::now();
            times[role] += now - std::mem::replace(&mut clock, now);
        };
        while client.parts_mut().0.completed() < before + requests {
            *now += Duration::from_micros(10);
            client.poll(*now);
            lap(0);
            client.link_mut().pass_to(server.link_mut());
            server.poll(*now);
            lap(1);
            server.link_mut().pass_to(client.link_mut());
        }
        times.map(|time| time.as_secs_f64() / (client.parts_mut().0.completed() - before) as f64)
    }
}
