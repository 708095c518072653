//! A steady run on DPDK allocates nothing for a request.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::time::Duration;

use clap::Parser;
use maar::cli::{TlsArgs, WorkloadArgs};
use maar::generator::{Carrier, Generator};
use maar::plan::Site;
use maar::protocol::{AnyCodec, Codec, Plain, http1, tls};
use maar::server::Server;
use maar::stats::Measured;
use maar_engine::runtime::{Device, Endpoint, EndpointOptions, Idle, Runtime, RuntimeOptions};
use maar_engine::{Config, Instant, Shard};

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
    let mut options = RuntimeOptions::new([Device::ring(), Device::ring()]);
    // Each launch keeps its packet buffers.
    (options.shards, options.idle) = (28, Idle::Sleep);
    let runtime = Runtime::start(&options).unwrap();
    let (plain, any) = (steady::<http1::Client, Plain>, steady::<AnyCodec, tls::Connector>);
    plain(&runtime, "http://198.18.0.1/", 200_000);
    plain(&runtime, "http://198.18.0.1/ --requests-per-connection 1", 50_000);
    plain(&runtime, "http://198.18.0.1/bytes/9000", 50_000);
    any(&runtime, "https://198.18.0.1:80/", 50_000);
    any(&runtime, "https://198.18.0.1:80/bytes/9000", 20_000);
    let varied = "http://198.18.0.1/?{a} --var a=1..9999 --var b=uuid --body {b}";
    plain(&runtime, varied, 50_000);
    any(&runtime, &format!("{varied} --http 2 --streams 4"), 100_000);
}

#[derive(Parser)]
struct Flags {
    url: String,
    #[command(flatten)]
    workload: WorkloadArgs,
}

fn steady<P: Codec, T: Carrier>(runtime: &Runtime, url: &str, requests: u64) {
    let flags = Flags::parse_from(format!("maar {url} -c 256 -n 1000000000").split(' '));
    let (mut plan, mut site) = (flags.workload.load(&flags.url).unwrap(), Site::with_size(64));
    (plan.origin.tls, site.tls) = TlsArgs::default().pair(&plan).unwrap().unzip();
    site.listeners.extend(site.tls.iter().map(|_| "https:80".parse().unwrap()));
    let (client, server) =
        (move || Generator::<P, T>::new(&plan, 0, 1), move || Server::new(&site));

    assert_eq!(in_step(runtime, client(), server(), requests), 0, "{url}");
    // There, a pool grows by a record whenever chance has more in use at once than ever before.
    for allocations in on_threads(runtime, client, server, url, requests) {
        assert!(allocations < requests / 50, "{url}: {allocations} allocations");
        println!("{url}: {allocations} allocations in {requests} requests");
    }
}

fn ends() -> [EndpointOptions; 2] {
    [("198.18.0.2/24", &[][..]), ("198.18.0.1/24", &[80])].map(|(address, listen)| {
        let mut config = Config::new([address.parse().unwrap()]);
        (config.listen, config.source_ports) = (listen.into(), 2000..=4000);
        EndpointOptions::new(Device::ring(), config)
    })
}

/// The allocations of both ends in so many `requests`, after the handshakes and as many again. They take turns on this
/// thread, in virtual time, so the count is always the same.
fn in_step(runtime: &Runtime, mut client: impl Measured, server: Server, requests: u64) -> u64 {
    let [near, far] = ends();
    let work = |near_link, far_link| {
        client.start(Instant::ZERO);
        let mut client = Shard::new(&near.config, 1, near_link, client).unwrap();
        let mut server = Shard::new(&far.config, 2, far_link, server).unwrap();
        let mut now = Instant::ZERO;
        let mut run = || {
            let (mut allocations, mut goal) = (0, u64::MAX);
            loop {
                let tally = client.parts_mut().0.tally(now).0;
                if tally.completed >= goal {
                    return allocations;
                } else if tally.completed > 0 && [0, 256].contains(&tally.tls.handshakes()) {
                    goal = goal.min(tally.completed + requests);
                }
                assert!(now < Instant::ZERO + Duration::from_secs(60), "the run has stalled");
                let before = ALLOCATIONS.get();
                for _ in 0..64 {
                    now += Duration::from_micros(20);
                    client.poll(now);
                    server.poll(now);
                }
                allocations += ALLOCATIONS.get() - before;
            }
        };
        assert!(run() > 0, "the allocator counts");
        run()
    };
    let both = |near_link| runtime.with_link(&far, |far_link| work(near_link, far_link));
    runtime.with_link(&near, both).unwrap().unwrap()
}

/// The same for each end on a thread of the runtime's.
fn on_threads<A: Measured>(
    runtime: &Runtime,
    client: impl Fn() -> A + Send + Sync + 'static,
    server: impl Fn() -> Server + Send + Sync + 'static,
    url: &str,
    requests: u64,
) -> [u64; 2] {
    let [near, far] = ends();
    let server = runtime.launch(far, move |_| server()).unwrap();
    let client = runtime.launch(near, move |_| client()).unwrap();
    client.each(|app, cx| app.start(cx.now())).unwrap();

    testbed::wait_until("the handshakes of TLS are done", || {
        let tally = server.each(|app, cx| app.tally(cx.now()).0).unwrap().remove(0);
        url.starts_with("http:") || tally.tls.handshakes() == 256
    });
    testbed::wait_until("the run is steady", || progress(&client).0 > requests);
    let before = [progress(&client), progress(&server)];
    testbed::wait_until("more requests are done", || progress(&client).0 > before[0].0 + requests);
    assert!(before.iter().all(|&(_, allocations)| allocations > 0));
    [progress(&client).1 - before[0].1, progress(&server).1 - before[1].1]
}
