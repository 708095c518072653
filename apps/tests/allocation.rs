//! A steady run on DPDK allocates nothing for a request.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use clap::Parser;
use maar::cli::{TlsArgs, WorkloadArgs};
use maar::generator::{Carrier, Generator, Protocol};
use maar::plan::Site;
use maar::protocol::{Plain, http1, http2, tls};
use maar::server::Server;
use maar::stats::Measured;
use maar_engine::Config;
use maar_engine::runtime::{Device, Endpoint, EndpointOptions, Runtime, RuntimeOptions};

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call is passed on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static COUNTING: Counting = Counting;

/// Requests completed, and allocations by the shard's thread.
fn progress<A: Measured>(endpoint: &Endpoint<A>) -> (u64, u64) {
    endpoint.each(|app, cx| (app.tally(cx.now()).0.completed, ALLOCATIONS.get())).unwrap()[0]
}

#[test]
fn neither_end_allocates_per_request() {
    let runtime = Runtime::start(&RuntimeOptions::new([Device::ring(), Device::ring()])).unwrap();
    type Fixed = http1::Client;
    steady::<Fixed, Plain>(&runtime, "http://198.18.0.1/", 200_000);
    steady::<Fixed, Plain>(&runtime, "http://198.18.0.1/ --requests-per-connection 1", 50_000);
    steady::<Fixed, Plain>(&runtime, "http://198.18.0.1/bytes/9000", 50_000);
    steady::<Fixed, tls::Layer>(&runtime, "https://198.18.0.1:80/", 50_000);
    steady::<Fixed, tls::Layer>(&runtime, "https://198.18.0.1:80/bytes/9000", 20_000);
    let varied = "http://198.18.0.1/?{a} --var a=1..9999 --var b=uuid --body {b}";
    steady::<http1::Client<u64>, Plain>(&runtime, varied, 50_000);
    steady::<http2::Client, Plain>(&runtime, &format!("{varied} --http 2 --streams 4"), 100_000);
}

#[derive(Parser)]
struct Flags {
    url: String,
    #[command(flatten)]
    workload: WorkloadArgs,
}

fn steady<P: Protocol, T: Carrier>(runtime: &Runtime, url: &str, requests: u64) {
    let options = |address: &str, listen: &[u16]| {
        let mut config = Config::new([address.parse().unwrap()]);
        (config.listen, config.source_ports) = (listen.into(), 2000..=4000);
        EndpointOptions::new(Device::ring(), config)
    };
    let flags = Flags::parse_from(format!("maar {url} -c 256 -n 1000000000").split(' '));
    let (mut plan, mut site) = (flags.workload.load(&flags.url).unwrap(), Site::with_size(64));
    (plan.tls, site.tls) = TlsArgs::default().pair(&plan).unwrap().unzip();
    site.listeners.extend(site.tls.iter().map(|_| "https:80".parse().unwrap()));
    let server =
        runtime.launch(options("198.18.0.1/24", &[80]), move |_| Server::new(&site)).unwrap();
    let client = runtime
        .launch(options("198.18.0.2/24", &[]), move |_| Generator::<P, T>::new(&plan, 0, 1))
        .unwrap();
    client.each(|app, cx| app.start(cx.now())).unwrap();

    testbed::wait_until("the handshakes of TLS are done", || {
        let tally = server.each(|app, cx| app.tally(cx.now()).0).unwrap().remove(0);
        url.starts_with("http:") || tally.tls.handshakes() == 256
    });
    testbed::wait_until("the run is steady", || progress(&client).0 > requests);
    let before = [progress(&client), progress(&server)];
    testbed::wait_until("more requests are done", || progress(&client).0 > before[0].0 + requests);
    for ((_, earlier), (_, later)) in before.into_iter().zip([progress(&client), progress(&server)])
    {
        // A pool still grows by a record when more are in use at once than ever before.
        assert!(
            earlier > 0 && later - earlier < requests / 50,
            "{url}: {} allocations",
            later - earlier
        );
        println!("{url}: {} allocations in {requests} requests", later - earlier);
    }
}
