//! A benchmark after RFC 9411: its tests, and how long each part of a step takes.

use std::time::Duration;

use super::{Load, Measure, Objects, Site, Test, Topic, Unit};

/// A name, and what the report says under it.
pub type Fact = (String, String);

/// The name of the parameter that begins with [`mss_words`].
pub const TCP_FACT: &str = "TCP";

pub fn mss_words([ipv4, ipv6]: [u16; 2]) -> String {
    format!("MSS {ipv4} in IPv4 and {ipv6} in IPv6")
}

/// One test with one object size, and one cipher.
#[derive(Clone, Debug)]
pub struct Case {
    pub topic: Topic,
    pub objects: Objects,
    pub cipher: Option<String>,
    pub unit: Unit,
    pub objective: Option<f64>,
    /// The earlier case whose result sets its load, or how fast its connections open.
    pub basis: Option<usize>,
    /// Otherwise it is only run as the basis of another.
    pub is_asked_for: bool,
    /// If it only sets how fast connections open, a rough result will do, and none above this.
    pub enough: Option<f64>,
    /// Its requests, targets and TLS. Each step adds the schedule.
    pub load: Load,
    pub site: Site,
}

impl Case {
    pub fn title(&self) -> String {
        let mut parts =
            vec![format!("{} {}", self.topic.section(), self.topic), self.objects.to_string()];
        if self.topic.measure == Measure::Latency {
            parts.push(format!("{} a connection", self.transactions()));
        }
        parts.extend(self.cipher.clone());
        parts.join(", ")
    }

    /// On each connection.
    pub fn transactions(&self) -> u32 {
        self.load.requests_per_connection.unwrap_or(1)
    }
}

/// RFC 9411 §4.3.4.
#[derive(Clone, Copy, Debug)]
pub struct Phases {
    pub init: Duration,
    pub ramp_up: Duration,
    pub sustain: Duration,
    /// In its place while searching. What is found is then confirmed at full length.
    pub probe: Duration,
    pub ramp_down: Duration,
    /// The longest wait for the last answers.
    pub collection: Duration,
}

impl Phases {
    /// The least that the RFC recommends, where it names a time.
    pub const FULL: Self = Self {
        init: Duration::from_secs(5),
        ramp_up: Duration::from_secs(20),
        sustain: Duration::from_secs(300),
        probe: Duration::from_secs(30),
        ramp_down: Duration::from_secs(5),
        collection: Duration::from_secs(20),
    };
    pub const QUICK: Self = Self {
        init: Duration::from_millis(100),
        ramp_up: Duration::from_millis(600),
        sustain: Duration::from_secs(2),
        probe: Duration::from_secs(2),
        ramp_down: Duration::from_millis(100),
        collection: Duration::from_millis(1200),
    };
}

/// How each case is run.
#[derive(Clone, Copy, Debug)]
pub struct Method {
    pub phases: Phases,
    /// Steps take seconds, and a search is less exact.
    pub is_quick: bool,
    /// There is no device, so what is measured is the tester (§5).
    pub is_reference: bool,
    /// The connections at once that the addresses and ports allow.
    pub capacity: u64,
    /// The MSS that `--mtu` allows, in IPv4 and IPv6.
    pub mss: [u16; 2],
    /// The bytes that connections may take, at both ends together.
    pub memory: u64,
}

#[derive(Clone, Debug)]
pub struct Benchmark {
    /// A case comes after its basis.
    pub cases: Vec<Case>,
    pub method: Method,
    /// The devices and the outputs, with the first case as its load.
    pub test: Test,
    /// What the user says of the device under test.
    pub dut: Vec<Fact>,
    /// The settings, and those of them that depart from the RFC.
    pub parameters: Vec<Fact>,
    pub departures: Vec<String>,
}
