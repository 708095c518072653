//! Users who carry values from answer to request, against nginx and a server on Linux's TCP.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::sync::{Arc, Mutex};

use maar::method::measure;
use maar::monitor::Monitor;
use maar::plan::{Dpdk, Entry, Load, LoadOptions, Port, Profile, Test};
use maar::protocol::tls::{ClientSetup, Settings, Trust};
use maar::report::Role;
use maar_engine::Config;
use maar_engine::runtime::{Idle, Runtime};
use testbed::{Peer, Veth, run};

use crate::shared::{RAW_ANSWER, add_journey, request, set_origins};

const USERS: u64 = 100;

/// The origin of each step of each journey: HTTP/1.1, HTTP/2 over TLS, or raw TCP.
const JOURNEYS: [[usize; 3]; 4] = [[0, 0, 0], [1, 1, 1], [2, 2, 2], [0, 1, 2]];
/// No flag describes a journey, so the test runs itself in maar's namespace with this variable set.
const IS_GENERATOR: &str = "MAAR_TEST_IS_GENERATOR";

fn load() -> Load {
    let options = LoadOptions {
        connections: Some(Profile::constant(8.0)),
        requests: Some(4 * USERS),
        ..LoadOptions::default()
    };
    let mix = vec![Entry { name: String::new(), weight: 1, request: request("http/1.1", "/") }];
    let mut load = Load::new("http://198.18.0.1".parse().unwrap(), mix, options).unwrap();
    let origins = [
        ("http/1.1", "http://198.18.0.1"),
        ("h2", "https://198.18.0.1:444"),
        ("tcp", "tcp://198.18.0.1:7"),
    ];
    set_origins(&mut load, &origins);
    let settings: Settings = "".parse().unwrap();
    load.other_origins[0].tls =
        Some(ClientSetup::new(&settings, "test", &["h2"], Trust::Anyone, None).unwrap());
    for (number, origins) in JOURNEYS.iter().enumerate() {
        let texts = [0, 1, 2].map(|step| format!("/j{number}/{step}?v={{v}}"));
        add_journey(&mut load, &[0, 1, 2].map(|step| (origins[step], texts[step].as_str())));
    }
    load
}

fn generate() {
    let port = Port::new("packet:maar0".parse().unwrap(), Config::new("198.18.0.2/16".parse()));
    let test = Test {
        load: load(),
        ports: vec![port],
        next_hops: Default::default(),
        server: None,
        reports_server: false,
        thresholds: Vec::new(),
        finds_max: false,
        max_rate: None,
        wait_ready: None,
        is_shard: false,
        start_at: None,
        dpdk: Dpdk { idle: Idle::Sleep, ..Dpdk::default() },
        reporting: Default::default(),
    };
    let runtime = Runtime::start(&test.dpdk.options(test.all_ports())).unwrap();
    let mut monitor = Monitor::new(Role::Load, &test.reporting).unwrap();
    let report = measure(&test, &runtime, &mut monitor, "journeys").unwrap();
    assert_eq!((report.requests.completed, report.requests.failed), (12 * USERS, 0));
    assert_eq!(report.connections.opened, 6 * USERS, "a user keeps its connection to an origin");
}

/// Each server answers with the value that it was sent, and the number of the connection after it.
#[test]
fn journeys_of_three_steps_carry_their_values_over_http_1_1_http_2_and_raw_tcp_in_one_run() {
    if std::env::var_os(IS_GENERATOR).is_some() {
        return generate();
    }
    let veth = Veth::create();
    let nginx =
        crate::http2_client::nginx(&veth, "location /j { return 200 '<$arg_v-$connection>'; }");
    let lines = Arc::new(Mutex::new(Vec::new()));
    let log = lines.clone();
    let _raw = Peer::start(&veth.linux, 7, move |mut stream| {
        let port = stream.peer_addr()?.port();
        for line in BufReader::new(stream.try_clone()?).lines().map_while(Result::ok) {
            let answer = format!("<{}-{port}>", line.split_once("?v=").unwrap().1);
            log.lock().unwrap().push((line, port.to_string(), "raw".to_string()));
            stream.write_all(format!("{answer:RAW_ANSWER$}").as_bytes())?;
        }
        Ok(())
    });
    let mut generator = veth.maar.command("");
    generator.arg(std::env::current_exe().unwrap()).env(IS_GENERATOR, "1");
    run(generator.args(["journeys::journeys_of_three_steps", "--nocapture"])).ok();

    // For each step, the values that were sent and those that were answered.
    let mut steps = BTreeMap::<String, [Vec<String>; 2]>::new();
    let http =
        nginx.log().into_iter().map(|line| (line[3].clone(), line[0].clone(), line[12].clone()));
    for (target, connection, protocol) in http.chain(lines.lock().unwrap().clone()) {
        let (step, value) = target.split_once("?v=").unwrap();
        let [sent, answered] = steps.entry(format!("{step} {protocol}")).or_default();
        sent.push(value.into());
        answered.push(format!("{value}-{connection}"));
    }
    steps.values_mut().flatten().for_each(|values| values.sort());
    for (number, origins) in JOURNEYS.iter().enumerate() {
        let mut expected = vec![String::new(); USERS as usize];
        for (step, &origin) in origins.iter().enumerate() {
            let [sent, answered] =
                &steps[&format!("/j{number}/{step} {}", ["HTTP/1.1", "HTTP/2.0", "raw"][origin])];
            assert_eq!(*sent, expected, "step {step} of journey {number}");
            expected = answered.clone();
        }
    }
}
