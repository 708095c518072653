//! The real generator or server on DPDK, with the mirror for its device, in virtual time.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use maar::generator::PlainHttp;
use maar::plan::Site;
use maar::server::Server;
use maar::stats::Measured;
use maar_engine::internals::{Rss, Steering};
use maar_engine::runtime::{Device, DpdkLink, EndpointOptions, Runtime, RuntimeOptions};
use maar_engine::{App, Config, Instant, Shard, TcpEvent};

use crate::plans::{endless_load, vary};

/// About what a full burst takes.
const STEP: Duration = Duration::from_micros(10);

/// Which end maar is. The mirror is the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// `maar load`.
    Load,
    /// `maar serve`.
    Serve,
}

/// One kind of traffic on the mirror.
#[derive(Clone, Copy, Debug)]
pub struct Work {
    /// Its name in the results.
    pub name: &'static str,
    /// Which end maar is.
    pub role: Role,
    /// How many connections there are at once.
    pub connections: u32,
    /// Whether each has only one request.
    pub closes: bool,
    /// `same`, `varied` or `ragged`, as the mirror takes it.
    pub heads: &'static str,
    /// Whether a request's path has two variables.
    pub varies: bool,
    /// The size of a response's body.
    pub body: u64,
    /// The server's address.
    pub server: &'static str,
    /// Zero without one.
    pub vlan: u16,
    /// maar is one of this many cores on the device.
    pub cores: usize,
    /// How many IPv4 addresses a generator has.
    pub sources: u32,
    /// How many IPv4 servers it takes in turn.
    pub targets: u32,
}

const LOAD: Work = Work {
    name: "keep-alive",
    role: Role::Load,
    connections: 256,
    closes: false,
    heads: "same",
    varies: false,
    body: 64,
    server: "198.18.0.1",
    vlan: 0,
    cores: 1,
    sources: 200,
    targets: 1,
};
const SERVE: Work = Work { name: "serve-keep-alive", role: Role::Serve, ..LOAD };
const CONNECT: Work = Work { name: "connections", closes: true, ..LOAD };
const ACCEPT: Work = Work { name: "serve-connections", closes: true, ..SERVE };

/// Every kind that the command line can run on the mirror.
pub const WORKS: [Work; 12] = [
    LOAD,
    Work { name: "variables", varies: true, ..LOAD },
    Work { name: "varied-heads", heads: "varied", ..LOAD },
    Work { name: "ragged-heads", heads: "ragged", ..LOAD },
    CONNECT,
    Work { name: "million", connections: 1_000_000, ..LOAD },
    Work { name: "download", connections: 16, body: 1_000_000, ..LOAD },
    Work { name: "ipv6", server: "2001:db8::1", ..LOAD },
    Work { name: "vlan", vlan: 7, ..LOAD },
    SERVE,
    ACCEPT,
    Work { name: "serve-bulk", connections: 16, body: 1_000_000, ..SERVE },
];

/// Connections on a larger bed, each after the work that should cost the same.
pub const LARGER: [(Work, Work); 6] = [
    (CONNECT, Work { name: "connections/16-cores", cores: 16, ..CONNECT }),
    (CONNECT, Work { name: "connections/64-cores", cores: 64, ..CONNECT }),
    (CONNECT, Work { name: "connections/50k-sources", sources: 50_000, ..CONNECT }),
    (CONNECT, Work { name: "connections/200-targets", targets: 200, ..CONNECT }),
    (ACCEPT, Work { name: "serve-connections/16-cores", cores: 16, ..ACCEPT }),
    (ACCEPT, Work { name: "serve-connections/64-cores", cores: 64, ..ACCEPT }),
];

impl Work {
    /// The one of [`WORKS`] that has this name.
    pub fn named(name: &str) -> &'static Self {
        WORKS.iter().find(|work| work.name == name).expect("it is a work's name")
    }

    /// Whether a response takes many segments.
    pub fn is_bulk(&self) -> bool {
        self.body > 1500
    }

    /// The mirror's settings.
    pub fn environment(&self) -> Vec<(&'static str, String)> {
        let clients = if self.role == Role::Serve { self.connections } else { 0 };
        // Connections that stay are spread over the addresses too.
        let ports = if self.closes { 64_512 } else { self.connections.div_ceil(200) };
        vec![
            ("MIRROR_HEADS", self.heads.into()),
            ("MIRROR_CLOSE", u8::from(self.closes).to_string()),
            ("MIRROR_BODY", self.body.to_string()),
            ("MIRROR_CLIENTS", clients.to_string()),
            ("MIRROR_PORTS", ports.to_string()),
            ("MIRROR_TARGET", self.server.into()),
            ("MIRROR_VLAN", self.vlan.to_string()),
        ]
    }

    /// maar's addresses.
    pub fn addresses(&self) -> String {
        let last = Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 1, 0).to_bits() + self.sources);
        match (self.role, self.server.contains(':')) {
            (Role::Load, false) => format!("198.18.1.1-{last}/16"),
            (Role::Load, true) => "2001:db8::101-2001:db8::1c8/64".into(),
            (Role::Serve, false) => "198.18.0.1/16".into(),
            (Role::Serve, true) => "2001:db8::1/64".into(),
        }
    }

    /// The core's place among its like. A generator has to find the ports that hash to it. The
    /// mirror's clients cannot, so a server has the whole table: a NIC too gives it only its own flows.
    fn steering(&self) -> Option<Steering> {
        let table = Rss::even_table(512, if self.role == Role::Load { self.cores } else { 1 });
        let rss = Rss::new(&Rss::STANDARD_KEY, table);
        (self.cores > 1).then(|| Steering::group(self.cores, rss).swap_remove(0))
    }

    /// Where the server listens.
    pub fn target(&self) -> SocketAddr {
        SocketAddr::new(self.server.parse().expect("it is an address"), 80)
    }

    /// Completes at least `requests` as a warm-up and as many again, and returns how many those were.
    /// The process must have the mirror preloaded, and can do this once.
    pub fn run(&self, has_offloads: bool, requests: u64) -> u64 {
        let device: Device = "vdev:net_ring0".parse().expect("it names a device");
        let mut dpdk = RuntimeOptions::new([device.clone()]);
        dpdk.eal_args = vec!["--no-huge".into(), "-m".into(), "64".into()];
        let mut options = EndpointOptions::new(device, Config::new(self.addresses().parse()));
        options.checksum_offload = has_offloads;
        options.config.vlan = Some(self.vlan).filter(|&vlan| vlan != 0);
        options.config.listen.extend((self.role == Role::Serve).then_some(80));
        // The warm-up fills TIME-WAIT, as the first second of a real run does.
        options.config.max_time_wait = options.config.max_time_wait.min(requests as usize / 2);
        let (config, runtime) = (&options.config, Runtime::start(&dpdk).expect("DPDK starts"));
        let work = |link| match self.role {
            Role::Load => {
                let mut load =
                    endless_load(self.target(), self.connections, self.closes.then_some(1));
                if self.varies {
                    vary(&mut load);
                }
                let others = (2..=self.targets).map(|host| Ipv4Addr::new(198, 18, 0, host as u8));
                load.origin.targets.extend(others.map(|address| SocketAddr::from((address, 80))));
                self.drive(config, link, PlainHttp::new(&load, 0, 1), requests)
            }
            Role::Serve => {
                self.drive(config, link, Server::new(&Site::with_size(self.body)), requests)
            }
        };
        runtime.with_link(&options, work).expect("the port opens")
    }

    fn drive<A: Measured>(
        &self,
        config: &Config,
        link: DpdkLink,
        mut app: A,
        requests: u64,
    ) -> u64 {
        app.start(Instant::ZERO);
        let shard = Shard::new(config, 1, link, app).expect("the settings are valid");
        let mut shard = shard.steered(self.steering());
        let (mut now, mut steps) = (Instant::ZERO, 0);
        let tally = |shard: &mut Shard<DpdkLink, A>| shard.parts_mut().0.tally(Instant::ZERO).0;
        while tally(&mut shard).completed < requests {
            (0..64).for_each(|_| step(&mut shard, &mut now));
            steps += 64;
            assert!(steps < 1000 * requests, "the mirror answers");
        }
        let before = tally(&mut shard).completed;
        timed_section(&mut shard, &mut now, steps);
        let timeouts = shard.parts_mut().1.counters().events(TcpEvent::Timeout);
        assert_eq!((tally(&mut shard).failed(), timeouts), (0, 0), "nothing goes wrong");
        tally(&mut shard).completed - before
    }
}

#[inline(never)]
fn step<A: App>(shard: &mut Shard<DpdkLink, A>, now: &mut Instant) {
    *now += STEP;
    shard.poll(*now);
}

/// callgrind finds it by its name.
#[inline(never)]
fn timed_section<A: App>(shard: &mut Shard<DpdkLink, A>, now: &mut Instant, steps: u64) {
    (0..steps).for_each(|_| step(shard, now));
}
