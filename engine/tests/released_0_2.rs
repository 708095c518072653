//! A program that uses what 0.2.0 added to the public API, as a crate outside this workspace would.
//!
//! Never edit it to fit a change: if it stops compiling or passing, so do users' programs.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use maar_engine::icn::{Detector, Settings};
use maar_engine::runtime::{Device, EndpointStats};
use maar_engine::{
    AddressRange, App, Burst, CloseReason, Config, ConfigError, Conn, ConnectError, Impairment,
    Instant, Link, Rejection, Shard, TcpConfig, TcpEvent,
};

const MS: Duration = Duration::from_millis(1);
const ROUTER: [u8; 6] = [2, 0, 0, 0, 0, 0xfe];
const ARP: [u8; 2] = [8, 6];
const IPV4: [u8; 2] = [8, 0];

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn config(address: &str) -> Config {
    Config::new([address.parse().unwrap()])
}

/// One that reaches every peer through `ROUTER`, and so asks for no neighbour.
fn routed(address: &str) -> Config {
    let mut config = config(address);
    config.gateway_mac = Some(ROUTER);
    config
}

#[derive(Default)]
struct Frames(Vec<Vec<u8>>);

impl Burst for Frames {
    fn frames(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(Vec::as_slice)
    }
}

struct Wire {
    mac: [u8; 6],
    inbound: Vec<Vec<u8>>,
    outbound: Vec<Vec<u8>>,
    buffer: [u8; 1518],
}

impl Link for Wire {
    type Burst = Frames;

    fn mac(&self) -> [u8; 6] {
        self.mac
    }

    fn receive(&mut self, _: Instant, burst: &mut Frames) {
        burst.0 = std::mem::take(&mut self.inbound);
    }

    fn buffer(&mut self) -> Option<&mut [u8]> {
        Some(&mut self.buffer)
    }

    fn commit(&mut self, len: usize) {
        self.outbound.push(self.buffer[..len].to_vec());
    }

    fn flush(&mut self, _: Instant) {}
}

/// How each connection ended.
#[derive(Default)]
struct Ends(Vec<(CloseReason, Option<Rejection>)>);

impl App for Ends {
    type State = ();

    fn data(&mut self, _: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
        bytes.len()
    }

    fn closed(&mut self, conn: &mut Conn<'_>, (): (), reason: CloseReason) {
        self.0.push((reason, conn.rejection()));
    }
}

/// A shard in virtual time.
struct Host {
    shard: Shard<Wire, Ends>,
    now: Instant,
}

impl Host {
    fn new(config: &Config, number: u8) -> Self {
        let mac = [2, 0, 0, 0, 0, number];
        let wire = Wire { mac, inbound: Vec::new(), outbound: Vec::new(), buffer: [0; 1518] };
        let shard = Shard::new(config, number.into(), wire, Ends::default()).unwrap();
        Self { shard, now: Instant::ZERO }
    }

    /// Gives it `frames`, and returns what it sends in `span`.
    fn run(&mut self, frames: &[Vec<u8>], span: Duration) -> Vec<Vec<u8>> {
        self.shard.link_mut().inbound = frames.to_vec();
        let end = self.now + span;
        while self.now < end {
            self.shard.poll(self.now);
            self.now += MS;
        }
        std::mem::take(&mut self.shard.link_mut().outbound)
    }

    /// The first frame that it sends for a connection to `peer`.
    fn connect(&mut self, peer: &str) -> Result<Vec<u8>, ConnectError> {
        self.shard.parts_mut().1.connect(peer.parse::<SocketAddr>().unwrap(), ())?;
        Ok(self.run(&[], 10 * MS).remove(0))
    }

    fn events(&mut self, event: TcpEvent) -> u64 {
        self.shard.parts_mut().1.counters().events(event)
    }
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let words = bytes.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1]));
    (0xffff - (words.sum::<u32>() % 0xffff) as u16).to_be_bytes()
}

/// What 198.18.0.9 answers to a frame of IPv4 if the port is unreachable.
fn port_unreachable(frame: &[u8]) -> Vec<u8> {
    let mut icmp = [&[3, 3, 0, 0, 0, 0, 0, 0], &frame[14..42]].concat();
    let mut header =
        [&[0x45, 0, 0, 56, 0, 0, 0, 0, 64, 1, 0, 0, 198, 18, 0, 9], &frame[26..30]].concat();
    for (part, at) in [(&mut icmp, 2), (&mut header, 10)] {
        let sum = checksum(part);
        part[at..at + 2].copy_from_slice(&sum);
    }
    [&frame[6..12], &ROUTER, &IPV4, &header, &icmp].concat()
}

#[test]
fn a_rejected_connection_tells_who_rejected_it() {
    fn shown<T: Copy + Debug + Display + Ord + Hash + Send + Sync>(value: T) -> String {
        value.to_string()
    }
    let mut client = Host::new(&routed("198.18.0.2/24"), 2);
    let syn = client.connect("198.18.1.2:80").unwrap();
    assert_eq!(syn[..6], ROUTER);
    client.shard.parts_mut().1.for_each(|conn, ()| assert_eq!(conn.rejection(), None));
    client.run(&[port_unreachable(&syn)], 10 * MS);

    let [(CloseReason::Rejected, Some(rejection))] = client.shard.parts_mut().0.0[..] else {
        panic!("it was not rejected");
    };
    let Rejection { sender, kind, code, .. } = rejection;
    assert_eq!((sender, kind, code), (ip("198.18.0.9"), 3u8, 3u8));
    assert_eq!(shown(rejection), "198.18.0.9: port unreachable (ICMP type 3, code 3)");
    assert_eq!([TcpEvent::SynSent, TcpEvent::IcmpError].map(|event| client.events(event)), [1, 1]);
}

#[test]
fn a_second_gateway_routes_the_other_version_of_ip() {
    let ranges: [AddressRange; 2] =
        ["198.18.0.2/24", "2001:db8::2/64"].map(|own| own.parse().unwrap());
    assert_eq!(ranges.each_ref().map(AddressRange::is_ipv6), [false, true]);
    let mut config = Config::new(ranges);
    (config.gateway, config.gateway_mac) = (Some(ip("198.18.0.1")), Some(ROUTER));
    let connect = |config: &Config| Host::new(config, 2).connect("[2001:db8:1::2]:80");
    assert_eq!(connect(&config), Err(ConnectError::NoRoute));
    config.second_gateway = Some(ip("2001:db8::1"));
    assert_eq!(connect(&config).unwrap()[..6], ROUTER);
}

#[test]
fn a_server_replies_to_the_sender_unless_it_is_to_go_by_route() {
    let (sender, own) = ([2, 0, 0, 0, 0, 2], [2, 0, 0, 0, 0, 1]);
    for (peer, reply_by_route, next_hop) in [
        ("198.18.1.2:80", false, sender),
        ("198.18.1.2:80", true, ROUTER),
        ("198.18.1.100:80", false, ROUTER),
    ] {
        let mut syn = Host::new(&routed("198.18.0.2/24"), 2).connect(peer).unwrap();
        syn[..6].copy_from_slice(&own);
        let mut config = routed("198.18.1.2/24");
        (config.listen, config.reply_by_route) = (vec![80], reply_by_route);
        config.virtual_addresses = vec![ip("198.18.1.100")];
        let mut server = Host::new(&config, 1);
        let replies = server.run(&[syn], 10 * MS);
        assert_eq!(replies[0][..14], [&next_hop[..], &own, &IPV4].concat(), "{peer}");
        assert_eq!(server.events(TcpEvent::SynReceived), 1);
    }
}

#[test]
fn addresses_are_announced_three_times() {
    let mut config = config("198.18.0.2/24");
    assert!(!Host::new(&config, 2).shard.parts_mut().1.is_announcing());
    config.announce = true;
    let mut host = Host::new(&config, 2);
    assert!(host.shard.parts_mut().1.is_announcing());
    for millis in [1000, 2000, 8000] {
        let frames = host.run(&[], millis * MS);
        assert!(matches!(&frames[..], [only] if only[12..14] == ARP), "{frames:?}");
        assert!(!host.shard.parts_mut().1.is_announcing());
    }
}

#[test]
fn the_handshakes_rtt_stands_until_there_is_another() {
    let mut detector = Detector::new(Settings::default());
    detector.on_handshake_rtt(10 * MS);
    assert_eq!(detector.rtt().unwrap().min, 10 * MS);
    detector.on_rtt_sample(100 * MS);
    assert_eq!(detector.rtt().unwrap().min, 100 * MS);
}

#[test]
fn counters_keep_their_names() {
    for (event, name) in [
        (TcpEvent::MissingTimestamp, "missing_timestamps"),
        (TcpEvent::HyStartExit, "hystart_exits"),
        (TcpEvent::SackFallback, "sack_fallbacks"),
        (TcpEvent::KeepAliveProbe, "keepalive_probes"),
        (TcpEvent::HopChange, "next_hop_changes"),
        (TcpEvent::UnroutedReply, "unrouted_replies"),
        (TcpEvent::IcmpError, "icmp_errors"),
        (TcpEvent::SynSent, "syns_sent"),
        (TcpEvent::SynReceived, "syns_received"),
    ] {
        assert_eq!(event.name(), name);
        assert!(TcpEvent::ALL.contains(&event));
    }
    assert_eq!(EndpointStats::default().device_refused, 0u64);
}

#[test]
fn settings_keep_their_defaults_and_forms() -> Result<(), ConfigError> {
    let config = config("198.18.0.2/24");
    assert_eq!((config.second_gateway, config.gateway_mac), (None::<IpAddr>, None::<[u8; 6]>));
    assert_eq!(config.virtual_addresses, Vec::<IpAddr>::new());
    assert_eq!([config.reply_by_route, config.announce], [false; 2]);

    let mut tcp: TcpConfig = "prr=on,hystart=on,syn-timeout=180s,retries=15,keepalive=off,\
        keepalive-interval=75s,keepalive-probes=9,ack-limit=16,psh=last"
        .parse()?;
    assert_eq!(tcp, TcpConfig::default());
    tcp.set("rto-margin", "50ms")?;
    assert_ne!(tcp, TcpConfig::default());
    assert_eq!("keepalive=on".parse::<TcpConfig>()?, "keepalive=2h".parse()?);
    assert_eq!("rate=10Mbit/s".parse::<Impairment>()?, "rate=10mbit".parse()?);
    assert_eq!("local".parse::<Device>()?.to_string(), "local");
    Ok(())
}
