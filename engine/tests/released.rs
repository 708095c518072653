//! A program that uses all of the public API of 0.1.0, as a crate outside this workspace would.
//!
//! Never edit it to fit a change: if it stops compiling or passing, so do users' programs. A later
//! release's additions get a file of their own.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::str::FromStr;
use std::time::Duration;

use maar_engine::icn::{Ack, Cause, Detector, Event, Rtt, Segment, Settings};
use maar_engine::runtime::{
    CoreStats, Device, DeviceInfo, Endpoint, EndpointOptions, EndpointStats, Error, Place, Runtime,
    RuntimeOptions,
};
use maar_engine::{
    AddressRange, App, BURST, Burst, CloseReason, Config, ConfigError, Conn, ConnId, ConnectError,
    Context, Counters, DeliveryMark, DropReason, Impairment, Instant, Link, Payload, Shard, State,
    TcpConfig, TcpEvent, TcpInfo, Usage,
};

const MS: Duration = Duration::from_millis(1);
const GREETING: &[u8] = b"hello";
const PATTERN: &[u8] = b"0123456789";
const SHARED: u64 = 100_000;

fn at(millis: u32) -> Instant {
    Instant::ZERO + MS * millis
}

fn peer(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn config(address: &str, listen: &[u16]) -> Config {
    let mut config = Config::new([address.parse().unwrap()]);
    config.listen = listen.to_vec();
    config
}

/// Compiles only if each type has all the traits.
macro_rules! implement {
    ($($($name:ty),+ => [$($bounds:tt)+];)+) => {$({
        fn check<T: $($bounds)+>() {}
        $(check::<$name>();)+
    })+};
}

const _: fn() = || {
    implement! {
        CloseReason, ConnectError, DropReason, State, TcpEvent, AddressRange, ConnId, DeliveryMark,
        Instant, TcpConfig, TcpInfo, Usage, Cause, Event, Rtt, Settings, Place
            => [Copy + Debug + Eq + Send + Sync];
        ConfigError, Counters, Device => [Clone + Debug + Eq + Send + Sync];
        Impairment => [Clone + Debug + PartialEq + Send + Sync];
        Ack<'static>, Segment => [Copy + Debug + Send + Sync];
        Config, CoreStats, DeviceInfo, EndpointStats, Error, RuntimeOptions
            => [Clone + Debug + Send + Sync];
        Detector, EndpointOptions, Runtime => [Debug + Send + Sync];
        Endpoint<Echo> => [Send + Sync];
        Payload => [Clone + Debug];
        Conn<'static>, Context<'static, ()> => [Debug];
        CloseReason, State, Counters, DeliveryMark, Impairment, Instant, TcpConfig, Usage, Detector,
        Settings, CoreStats, DeviceInfo, EndpointStats => [Default];
        CloseReason, DropReason, TcpEvent, ConnId, Instant, Cause => [Hash];
        Instant => [Ord];
        CloseReason, AddressRange, Device => [Display];
        ConfigError, ConnectError, Error => [std::error::Error + 'static];
        AddressRange, Impairment, TcpConfig, Settings, Device => [FromStr<Err = ConfigError>];
    }
};

type Queue = Rc<RefCell<VecDeque<Vec<u8>>>>;

#[derive(Default)]
struct Frames(Vec<Vec<u8>>);

impl Burst for Frames {
    fn frames(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(Vec::as_slice)
    }

    fn verified(&self) -> u64 {
        0
    }
}

/// A burst with only what the trait requires.
#[derive(Default)]
struct Nothing;

impl Burst for Nothing {
    fn frames(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::empty()
    }
}

struct Wire {
    mac: [u8; 6],
    inbound: Queue,
    outbound: Queue,
    buffer: [u8; 1518],
    queued: Vec<Vec<u8>>,
    /// How many of the next frames are lost.
    lose: usize,
}

impl Link for Wire {
    type Burst = Frames;

    fn mac(&self) -> [u8; 6] {
        self.mac
    }

    fn receive(&mut self, _: Instant, burst: &mut Frames) {
        let mut inbound = self.inbound.borrow_mut();
        let count = inbound.len().min(BURST);
        burst.0 = inbound.drain(..count).collect();
    }

    fn buffer(&mut self) -> Option<&mut [u8]> {
        Some(&mut self.buffer)
    }

    fn commit(&mut self, len: usize) {
        match self.lose.checked_sub(1) {
            Some(left) => self.lose = left,
            None => self.queued.push(self.buffer[..len].to_vec()),
        }
    }

    fn flush(&mut self, _: Instant) {
        self.outbound.borrow_mut().extend(self.queued.drain(..));
    }
}

struct Echo;

impl App for Echo {
    type State = ();

    fn data(&mut self, conn: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
        conn.send(bytes)
    }

    fn writable(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        conn.resume_reading();
    }
}

/// An application with only what the trait requires.
struct Discard;

impl App for Discard {
    type State = ();

    fn data(&mut self, _: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
        bytes.len()
    }
}

/// Connects at `start`, sends, and closes a while after all is delivered. A connection that it did
/// not start stays idle.
#[derive(Default)]
struct Client {
    start: Option<Instant>,
    own: Option<ConnId>,
    mark: DeliveryMark,
    calls: Vec<&'static str>,
    delivered: u64,
    ended: Vec<(CloseReason, Vec<u8>)>,
}

impl App for Client {
    type State = Vec<u8>;

    fn poll(&mut self, cx: &mut Context<'_, Vec<u8>>) {
        if cx.headroom() > 0 && self.start.take_if(|start| *start <= cx.now()).is_some() {
            self.own = Some(cx.connect(peer("198.18.0.1:7"), Vec::new()).unwrap().id());
        }
    }

    fn next_poll(&self) -> Option<Instant> {
        self.start
    }

    fn connected(&mut self, conn: &mut Conn<'_>, _: &mut Vec<u8>) {
        if self.own == Some(conn.id()) {
            self.calls.push("connected");
            self.mark = conn.delivery_mark();
            conn.notify_writable();
        }
    }

    fn writable(&mut self, conn: &mut Conn<'_>, _: &mut Vec<u8>) {
        self.calls.push("writable");
        assert!(conn.is_writable());
        let payload = Payload::new(PATTERN);
        assert_eq!(payload.bytes(), PATTERN);
        assert_eq!(conn.send(GREETING), GREETING.len());
        assert_eq!(conn.send_shared(&payload, 0..SHARED), SHARED);
        conn.notify_delivered();
    }

    fn data(&mut self, conn: &mut Conn<'_>, received: &mut Vec<u8>, bytes: &[u8]) -> usize {
        received.extend_from_slice(bytes);
        conn.acknowledge();
        bytes.len()
    }

    fn delivered(&mut self, conn: &mut Conn<'_>, _: &mut Vec<u8>) {
        self.calls.push("delivered");
        self.delivered = conn.delivery_mark().since(self.mark);
        conn.set_timer(conn.now() + 100 * MS);
    }

    fn timer(&mut self, conn: &mut Conn<'_>, _: &mut Vec<u8>) {
        self.calls.push("timer");
        conn.close();
    }

    fn peer_closed(&mut self, _: &mut Conn<'_>, _: &mut Vec<u8>) {
        self.calls.push("peer_closed");
    }

    fn closed(&mut self, _: &mut Conn<'_>, received: Vec<u8>, reason: CloseReason) {
        self.ended.push((reason, received));
    }
}

impl Client {
    fn starting(start: Instant) -> Self {
        Self { start: Some(start), ..Self::default() }
    }

    fn assert_was_echoed(&self) {
        let mut sent = GREETING.to_vec();
        sent.extend(PATTERN.iter().cycle().take(SHARED as usize));
        assert_eq!(self.calls, ["connected", "writable", "delivered", "timer", "peer_closed"]);
        assert_eq!(self.delivered, sent.len() as u64);
        assert!(self.ended == [(CloseReason::Finished, sent)]);
    }
}

/// Two shards in virtual time.
struct Pair<A: App> {
    client: Shard<Wire, Client>,
    server: Shard<Wire, A>,
    now: Instant,
}

impl<A: App> Pair<A> {
    fn new(client_config: &Config, client: Client, server: A) -> Self {
        let (up, down) = (Queue::default(), Queue::default());
        let wire = |last, inbound: &Queue, outbound: &Queue| Wire {
            mac: [2, 0, 0, 0, 0, last],
            inbound: inbound.clone(),
            outbound: outbound.clone(),
            buffer: [0; 1518],
            queued: Vec::new(),
            lose: 0,
        };
        let server_config = config("198.18.0.1/24", &[7]);
        Self {
            client: Shard::new(client_config, 1u128, wire(2, &down, &up), client).unwrap(),
            server: Shard::new(&server_config, 2, wire(1, &up, &down), server).unwrap(),
            now: Instant::ZERO,
        }
    }

    /// Returns whether there was any work.
    fn run(&mut self, span: Duration) -> bool {
        let (end, mut worked) = (self.now + span, false);
        while self.now < end {
            worked |= self.client.poll(self.now) | self.server.poll(self.now);
            self.now += MS;
        }
        worked
    }

    fn connect(&mut self, to: &str) -> Result<ConnId, ConnectError> {
        self.client.parts_mut().1.connect(peer(to), Vec::new()).map(|conn| conn.id())
    }

    fn next_end(&mut self) -> CloseReason {
        for _ in 0..3600 {
            self.run(1000 * MS);
            if let Some((reason, _)) = self.client.parts_mut().0.ended.pop() {
                return reason;
            }
        }
        panic!("no connection ended in an hour");
    }
}

#[test]
fn two_shards_exchange_a_stream_in_spite_of_a_loss() {
    let mut pair = Pair::new(&config("198.18.0.2/24", &[]), Client::starting(at(5)), Echo);
    assert!(pair.client.next_poll().is_some_and(|next| next <= at(5)));
    while pair.client.parts_mut().0.calls.len() < 2 {
        assert!(pair.now < at(5000));
        pair.run(MS);
    }
    pair.client.link_mut().lose = 1;
    assert!(pair.run(10_000 * MS));

    let (client, cx) = pair.client.parts_mut();
    client.assert_was_echoed();
    let Usage { connections, time_wait, .. } = cx.usage();
    assert_eq!([connections, time_wait], [1usize, 1]);
    let ours: Counters = cx.counters().clone();
    let theirs = pair.server.parts_mut().1.counters().clone();
    assert_eq!([ours.rx_packets, ours.rx_bytes], [theirs.tx_packets, theirs.tx_bytes]);
    assert_eq!(ours.tx_packets, theirs.rx_packets + 1);
    assert!(ours.tx_bytes > SHARED && ours.events(TcpEvent::Retransmit) >= 1u64);
    assert_eq!([ours.handed_off, ours.drops(DropReason::Truncated)], [0u64, 0]);

    pair.client.link_mut().inbound.borrow_mut().push_back(vec![2, 0, 0]);
    pair.run(MS);
    assert_eq!(pair.client.parts_mut().1.counters().drops(DropReason::Truncated), 1);
    assert_eq!((BURST, Nothing.frames().count(), Nothing.verified()), (64, 0, 0));
}

#[test]
fn a_connection_is_found_and_tells_of_itself() {
    let mut pair = Pair::new(&config("198.18.0.2/24", &[]), Client::default(), Discard);
    let id = pair.connect("198.18.0.1:7").unwrap();
    pair.run(100 * MS);

    let (_, mut cx) = pair.client.parts_mut();
    assert_eq!((cx.next_conn(None), cx.next_conn(Some(id))), (Some(id), None));
    let (mut conn, state): (Conn<'_>, &mut Vec<u8>) = cx.conn(id).unwrap();
    state.push(1);
    assert_eq!(conn.peer_addr(), peer("198.18.0.1:7"));
    assert_eq!(conn.local_addr().ip(), IpAddr::from([198, 18, 0, 2]));
    assert_eq!(
        (conn.state(), conn.now(), conn.is_backlogged()),
        (State::Established, at(99), false)
    );
    let tcp: TcpConfig = "nagle=on".parse().unwrap();
    assert_eq!(conn.set_tcp(&tcp), Ok::<(), ConfigError>(()));
    assert_eq!(conn.tcp(), tcp);
    conn.send(GREETING);
    let TcpInfo { state, mss, cwnd, ssthresh, flight_size, unsent, srtt, rttvar, rto, .. } =
        conn.info();
    assert_eq!(state, State::Established);
    assert_eq!([mss, ssthresh, flight_size, unsent], [1448, u32::MAX, 0, 5]);
    assert!(cwnd >= mss && srtt.is_some_and(|srtt: Duration| srtt < rto) && rttvar < rto);
    conn.set_timer(at(200));
    conn.cancel_timer();
    pair.run(1000 * MS);

    let (client, mut cx) = pair.client.parts_mut();
    assert!(client.calls.is_empty());
    cx.for_each(|conn: &mut Conn<'_>, state: &mut Vec<u8>| {
        assert_eq!(*state, [1]);
        conn.abort();
    });
    assert_eq!(pair.next_end(), CloseReason::Aborted);
    assert!(pair.client.parts_mut().1.conn(id).is_none());
}

#[test]
fn each_way_to_fail_has_its_reason() {
    let pair = |change: fn(&mut Config)| {
        let mut config = config("198.18.0.2/24", &[]);
        change(&mut config);
        Pair::new(&config, Client::default(), Discard)
    };
    for (mut pair, error) in [
        (pair(|config| config.max_connections = 1), ConnectError::TableFull),
        (pair(|config| config.source_ports = 2000..=2000), ConnectError::PortsBusy),
    ] {
        pair.connect("198.18.0.1:7").unwrap();
        assert_eq!(pair.connect("198.18.0.1:7"), Err(error));
    }

    let mut pair = pair(|_| ());
    assert_eq!(pair.connect("198.19.0.1:7"), Err(ConnectError::NoRoute));
    pair.connect("198.18.0.9:7").unwrap();
    assert_eq!(pair.next_end(), CloseReason::Unreachable);
    pair.connect("198.18.0.1:8").unwrap();
    assert_eq!(pair.next_end(), CloseReason::Refused);

    pair.connect("198.18.0.1:7").unwrap();
    pair.run(100 * MS);
    pair.server.parts_mut().1.for_each(|conn, ()| conn.abort());
    assert_eq!(pair.next_end(), CloseReason::Reset);

    pair.connect("198.18.0.1:7").unwrap();
    pair.run(100 * MS);
    pair.server.link_mut().lose = usize::MAX;
    pair.client.parts_mut().1.for_each(|conn, _| assert_eq!(conn.send(GREETING), 5));
    assert_eq!(pair.next_end(), CloseReason::TimedOut);
}

/// `State` is exhaustive, so a program may match on it without a wildcard.
#[test]
fn the_states_are_those_of_tcp() {
    use State::*;
    let is_synchronized = |state| match state {
        Closed | SynSent | SynReceived => false,
        Established | FinWait1 | FinWait2 | CloseWait | Closing | LastAck | TimeWait => true,
    };
    assert!(!is_synchronized(State::default()));
    assert_eq!(CloseReason::default(), CloseReason::Finished);
}

#[test]
fn counters_keep_their_names() {
    macro_rules! named {
        ($kind:ident: $($variant:ident $name:literal)+) => {$({
            const NAME: &str = $kind::$variant.name();
            const ALL: &[$kind] = $kind::ALL;
            assert_eq!(NAME, $name);
            assert!(ALL.contains(&$kind::$variant));
        })+};
    }
    named! { TcpEvent:
        Retransmit "retransmits" Timeout "timeouts" FastRetransmit "fast_retransmits"
        RtoRestart "rto_restarts" SpuriousTimeout "spurious_timeouts"
        SpuriousFastRetransmit "spurious_fast_retransmits" EifelDetection "eifel_detections"
        FrtoDetection "frto_detections" DsackDetection "dsack_detections" Reversal "reversals"
        LimitedTransmit "limited_transmits" EarlyRetransmit "early_retransmits"
        LostRetransmit "lost_retransmits" Reneging "reneges" RackLoss "rack_losses"
        TailProbe "tail_probes" TailRepair "tail_repairs" CongestionMark "ecn_marks"
        EcnReduction "ecn_reductions" WindowReduction "window_reductions"
        CongestionEvent "congestion_events" WatchedSegment "icn_segments"
        WindowDecay "window_decays" OutOfOrder "out_of_order" MtuReduction "mtu_reductions"
        WindowProbe "window_probes" ChallengeAck "challenge_acks"
        ChallengeWithheld "challenge_acks_withheld" CookieSent "cookies_sent"
        CookieAccepted "cookies_accepted" ResetWithheld "resets_withheld" ResetSent "resets_sent"
        ResetReceived "resets_received" TimeWaitReuse "time_wait_reuses"
        TimeWaitOverflow "time_wait_overflows"
    }
    named! { DropReason:
        Truncated "truncated" Malformed "malformed" BadChecksum "bad_checksum"
        UnfinishedChecksum "unfinished_checksum" Unsupported "unsupported" Fragment "fragment"
        NotForUs "not_for_us" OtherVlan "other_vlan" HandOffFull "hand_off_full"
        NoConnection "no_connection" TableFull "table_full" OutOfWindow "out_of_window"
        Duplicate "duplicate" OldTimestamp "old_timestamp" MissingTimestamp "missing_timestamp"
        BadAck "bad_ack" Unexpected "unexpected" ReassemblyFull "reassembly_full" TxFull "tx_full"
    }
    const CAUSES: [&str; 3] =
        [Cause::Loss.name(), Cause::Recongestion.name(), Cause::EcnEcho.name()];
    assert_eq!(CAUSES, ["loss", "recongestion", "ecn"]);
}

#[test]
fn settings_keep_their_defaults_and_forms() -> Result<(), ConfigError> {
    let range: AddressRange = "198.18.0.2-198.18.0.4/24".parse()?;
    let mut config = Config::new([range]);
    assert_eq!(config.addresses, vec![range]);
    assert_eq!((config.gateway, config.vlan, config.mtu), (None::<IpAddr>, None::<u16>, 1500u16));
    assert_eq!((&config.listen, &config.source_ports), (&Vec::<u16>::new(), &(1024..=u16::MAX)));
    let limits: [usize; 3] = [config.max_connections, config.max_half_open, config.max_time_wait];
    assert_eq!(limits, [1 << 24, 1 << 18, 1 << 20]);
    let limits: [u32; 3] = [config.max_resets, config.receive_window, config.send_buffer];
    assert_eq!(limits, [100_000, 4 << 20, 1 << 20]);
    assert_eq!([config.send_memory, config.reassembly_memory], [1usize << 30, 256 << 20]);
    config.validate()?;
    config.mtu = 1;
    assert!(!config.validate().unwrap_err().to_string().is_empty());

    let mut tcp: TcpConfig = "rtor=on,rrthresh=4,eifel=on,dsack=on,frto=on,undo-fast=off,\
        loss=dupack,limited-transmit=on,early-retransmit=on,cc=cubic,cwv=on,ecn=accept,icn=off,\
        icn-alpha=1,icn-base=min,icn-timestamps=off,sack=on,timestamps=on,nagle=off,min-rto=200ms,\
        initial-rto=1s,iw=10,delack=40ms,time-wait=60s,mss=65535"
        .parse()?;
    assert_eq!([config.tcp, TcpConfig::default()], [tcp; 2]);
    tcp.set("iw", "4")?;
    tcp.apply("sack=off,min-rto=50ms")?;
    assert!(tcp == "iw=4,sack=off,min-rto=50ms".parse()? && tcp != config.tcp);
    assert!(tcp.set("iw", "many").is_err());

    let mut impairment: Impairment = "loss=0,delay=0s,jitter=0s,reorder=0,reorder-delay=1ms,\
        duplicate=0,queue=1000,direction=both,seed=1"
        .parse()?;
    assert_eq!(impairment, Impairment::default());
    impairment.apply("loss=50%")?;
    assert_eq!(impairment, "loss=0.5".parse()?);

    let mut settings: Settings = "alpha=1,base=min,timestamps=off".parse()?;
    assert_eq!(settings, Settings::default());
    settings.apply("base=last")?;
    assert_ne!(settings, Settings::default());

    let addresses = [2, 3, 4].map(|last| IpAddr::from([198, 18, 0, last]));
    assert_eq!((range.count(), range.to_string().parse()?), (3u64, range));
    // The iterator does not borrow its range.
    let all = range.part(0..3u64).unwrap().iter();
    assert!(all.eq(addresses) && range.contains(addresses[0]));
    assert_eq!((range.part(1..2), range.part(3..4)), (Some("198.18.0.3/24".parse()?), None));

    for name in ["0000:3b:00.0", "xdp:eth1", "packet:eth1", "memif:@a,rsize=9", "vdev:net_null0"] {
        assert_eq!(name.parse::<Device>()?.to_string(), name);
    }

    const NANOS: u64 = Instant::from_nanos(2_000_000).as_nanos();
    assert_eq!((NANOS, Instant::default()), (at(2).as_nanos(), Instant::ZERO));
    assert_eq!([at(3) - at(2), at(2) - at(3)], [MS, Duration::ZERO]);
    Ok(())
}

#[test]
fn the_detector_finds_a_loss_and_a_mark() {
    let (mut detector, mut events) = (Detector::new(Settings::default()), Vec::new());
    let mut report = |event: Event| events.push(event);
    assert_eq!(detector.rtt(), None);
    detector.on_rtt_sample(100 * MS);
    detector.on_segment(at(0), Segment::new(0, 2000).packets(2).timestamp(Some(1)), &mut report);
    detector.on_ack(at(180), Ack::new(2000).echo(Some(1)), &mut report);
    let Rtt { min, smoothed, last, max, samples, .. } = detector.rtt().unwrap();
    assert_eq!([min, smoothed, last, max], [100, 110, 180, 180].map(|millis| MS * millis));
    assert_eq!(samples, 2u64);

    detector.on_segment(at(200), Segment::new(2000, 3000).packets(3), &mut report);
    detector.on_ack(at(300), Ack::new(2000).sack(&[3000..4000, 4000..5000]), &mut report);
    detector.on_segment(at(300), Segment::new(2000, 1000), &mut report);
    detector.on_time(at(450), &mut report);
    assert_eq!(detector.events(), 1u64);
    detector.on_ack(at(460), Ack::new(5000), &mut report);

    detector.on_segment(at(500), Segment::new(5000, 2000).packets(2), &mut report);
    detector.on_ack(at(600), Ack::new(7000).ecn_echo(true), &mut report);
    detector.finish(at(1000), &mut report);

    let found: Vec<(Cause, Instant, u32)> =
        events.iter().map(|event| (event.cause, event.at, event.seq)).collect();
    assert_eq!(found, [(Cause::Loss, at(300), 2000), (Cause::EcnEcho, at(600), 7000)]);
    assert!((at(400)..=at(450)).contains(&events[0].confirmed));
    assert_eq!((detector.packets(), detector.loss_event_ratio()), (8u64, 0.25f64));
}

/// One test, because DPDK starts once in a process.
#[test]
fn the_runtime_joins_two_endpoints_on_a_ring() -> Result<(), Error> {
    let mut options = RuntimeOptions::new([Device::ring(), Device::ring()]);
    assert_eq!(options.devices, vec![Device::ring(); 2]);
    assert_eq!((options.shards, options.mtu, options.verbose), (2usize, 1500u16, false));
    options.eal_args = vec![String::from("--no-huge")];
    let runtime = Runtime::start(&options)?;
    assert!(runtime.without_hugepages().is_some_and(|reason: &str| !reason.is_empty()));
    let Err(Error::System { message, .. }) = Runtime::start(&RuntimeOptions::new([Device::ring()]))
    else {
        panic!("DPDK started twice");
    };
    assert_ne!(message, String::new());

    let unusable = Config::new([]);
    let expected: ConfigError = unusable.validate().unwrap_err();
    let refused = runtime.launch(EndpointOptions::new(Device::ring(), unusable), |_| Echo).err();
    assert!(matches!(refused, Some(Error::Config(error)) if error == expected));
    assert!(matches!(Error::from(expected), Error::Config(_)));

    let options = EndpointOptions::new(Device::ring(), config("198.18.0.1/24", &[7]));
    assert_eq!((&options.device, &options.config.listen), (&Device::ring(), &vec![7]));
    assert_eq!(options.cores, Vec::<usize>::new());
    assert!(options.checksum_offload && options.tso);
    let server: Endpoint<Echo> = runtime.launch(options, |Place { shard, shards, .. }| {
        assert_eq!([shard, shards], [0usize, 1]);
        Echo
    })?;

    let path = std::env::temp_dir().join(format!("maar-released-{}.pcap", std::process::id()));
    let capture = std::fs::File::create_new(&path).unwrap();
    std::fs::remove_file(path).unwrap();
    let mut options = EndpointOptions::new(Device::ring(), config("198.18.0.2/24", &[]));
    options.impairment = Some("rate=1gbit".parse::<Impairment>()?);
    options.capture = Some(capture.try_clone().unwrap());
    let client = runtime.launch(options, |_| Client::starting(Instant::ZERO))?;
    let deadline = std::time::Instant::now() + Duration::from_secs(240);
    while client.each(|client, _| client.ended.is_empty())? == [true] {
        assert!(std::time::Instant::now() < deadline, "the exchange did not end");
        std::thread::sleep(10 * MS);
    }
    client.each(|client, _: &mut Context<'_, Vec<u8>>| client.assert_was_echoed())?;

    let EndpointStats {
        cores,
        device,
        link_up,
        device_missed,
        device_errors,
        device_no_buffer,
        ..
    } = client.stats()?;
    assert!(link_up);
    assert_eq!([device_missed, device_errors, device_no_buffer], [0u64; 3]);
    let DeviceInfo { driver, queues, rss, rx_checksum, tx_checksum, tso, node, speed, .. } = device;
    assert_eq!((driver, queues, speed), (String::from("net_ring"), 1usize, Some(1_000_000_000u64)));
    assert_eq!([rss, rx_checksum, tx_checksum, tso], [false; 4]);
    let [stats]: [CoreStats; 1] = cores.try_into().unwrap();
    assert!(stats.busy > Duration::ZERO && stats.free_buffers > 0usize);
    assert!(stats.counters.rx_bytes > SHARED);
    assert_eq!([stats.impaired, stats.not_captured], [0u64; 2]);
    // The machine decides these.
    let _: (usize, bool, Duration, [Option<u32>; 2]) =
        (stats.core, stats.shared, stats.link_full, [stats.node, node]);
    client.stop()?;
    assert!(capture.metadata().unwrap().len() > 2 * SHARED);

    let own_core = server.stats()?.cores[0].core;
    let Err(Error::ShardFailed { core, message, .. }) = server.each::<()>(|_, _| panic!("planned"))
    else {
        panic!("the panic was not reported");
    };
    assert!(core == own_core && message.contains("planned"), "{core}: {message}");
    drop(server);
    Ok(())
}
