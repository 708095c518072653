//! A run needs nothing but a plan, and a process can make one after another.

use std::time::Duration;

use maar::method::measure;
use maar::monitor::Monitor;
use maar::plan::{
    Behaviour, Entry, Listen, Load, LoadOptions, Port, Profile, Request, Serving, Site, Test,
};
use maar::protocol::content::Content;
use maar::protocol::{http, raw};
use maar::report::Role;
use maar_engine::Config;
use maar_engine::runtime::{Device, Runtime};

fn test(url: &str, request: Request, behaviour: Behaviour, requests: u64) -> Test {
    let port = |address: &str| Port::new(Device::ring(), Config::new(address.parse()));
    let mut server = port("198.18.0.1/24");
    server.config.listen = vec![80];
    let options = LoadOptions {
        connections: Some(Profile::constant(4.0)),
        requests: Some(requests),
        timeout: Some(Duration::from_secs(60)),
        ..LoadOptions::default()
    };
    let mix = vec![Entry { name: "only".into(), weight: 1, request }];
    let load = Load::new(url.parse().unwrap(), mix, options).unwrap();
    let site = Site {
        listeners: vec![Listen { behaviour, is_secure: false, ports: 80..=80 }],
        ..Site::with_size(10)
    };
    Test {
        load,
        ports: vec![port("198.18.0.2/24")],
        next_hops: Default::default(),
        server: Some(Serving { site, ports: vec![server] }),
        reports_server: false,
        thresholds: vec!["errors<=0".parse().unwrap()],
        finds_max: false,
        max_rate: None,
        wait_ready: None,
        is_shard: false,
        start_at: None,
        dpdk: Default::default(),
        reporting: Default::default(),
    }
}

#[test]
fn plans_of_different_protocols_run_one_after_another_and_each_report_is_its_own() {
    let get = Request::Http(http::Request {
        method: ::http::Method::GET,
        target: "/".into(),
        fields: Vec::new(),
        version: Default::default(),
        varied: None,
        length: None,
        body: Content::Pattern(0),
        check: None,
    });
    let echo = Request::Raw(raw::Request {
        body: Content::Pattern(10),
        varied: None,
        answer_size: 10,
        check: None,
    });
    let tests = [
        test("http://198.18.0.1/", get.clone(), Behaviour::Http, 3000),
        test("tcp://198.18.0.1:80", echo, Behaviour::Echo, 200),
        test("http://198.18.0.1/", get, Behaviour::Http, 100),
    ];
    let runtime = Runtime::start(&tests[0].dpdk.options(tests[0].all_ports())).unwrap();
    let mut monitor = Monitor::new(Role::Load, &tests[0].reporting).unwrap();
    for test in &tests {
        let (report, requests) =
            (measure(test, &runtime, &mut monitor, "a run").unwrap(), test.load.requests.unwrap());
        assert_eq!((report.requests.completed, report.bytes.body_rx), (requests, 10 * requests));
        assert!(
            report.thresholds[0].passed
                && (requests..2 * requests).contains(&report.cores[0].tx_packets)
        );
    }
}
