//! What the control thread has to know of a run's plan.

use std::net::SocketAddr;
use std::time::Duration;

use maar_engine::runtime::Idle;

use crate::plan::{Load, Port, Serving};
use crate::report::Workload;

/// This many of a server's addresses and ports are in the report even if nothing came to them.
const MAX_LISTED: usize = 1024;

/// What is known of a run beforehand.
#[derive(Debug, Default)]
pub struct RunInfo {
    pub warmup: Duration,
    pub duration: Option<Duration>,
    pub requests: Option<u64>,
    pub think_time: Duration,
    /// The status that a generator's cores do not count for each second.
    pub usual_status: u16,
    /// A server counts the same requests. In a raw stream it cannot tell where one ends.
    pub is_http: bool,
    /// With TLS, whether the peer is verified.
    pub verifies: Option<bool>,
    /// The most requests in flight on a connection.
    pub depth: usize,
    /// The most bytes of responses in flight on a connection, and the flag that sets that.
    pub window: Option<(u64, &'static str)>,
    pub is_impaired: bool,
    pub sleeps: bool,
    /// A server has none.
    pub workload: Option<Workload>,
    /// A server's addresses that the report lists whether or not they are used.
    pub addresses: Vec<SocketAddr>,
}
impl RunInfo {
    /// That of this machine's part of a load.
    pub fn of(load: &Load) -> Self {
        Self {
            warmup: load.warmup,
            duration: load.duration,
            requests: load.requests.map(|requests| load.slice.of(requests)),
            think_time: load.think_time,
            usual_status: load.usual_status(),
            is_http: load.mix[0].request.as_raw().is_none(),
            verifies: load.origin.tls.as_ref().map(|tls| tls.verifies),
            depth: load.pipeline,
            workload: Some(Workload::of(load)),
            ..Self::default()
        }
    }

    /// The same, with what only the load's `port` and the setting for `idle` cores tell.
    pub fn on_port(load: &Load, port: &Port, idle: Idle) -> Self {
        let of_tcp = (u64::from(port.config.receive_window), "--receive-window");
        let of_streams = (u64::from(load.stream_window) * load.pipeline as u64, "--stream-window");
        Self {
            window: Some(if load.is_http2() { of_tcp.min(of_streams) } else { of_tcp }),
            is_impaired: port.impairment.is_some(),
            sleeps: idle == Idle::Sleep,
            ..Self::of(load)
        }
    }

    pub fn of_server(Serving { site, ports }: &Serving, duration: Option<Duration>) -> Self {
        let own =
            ports.iter().flat_map(|port| &port.config.addresses).flat_map(|range| range.iter());
        // These are the same on every device.
        let (virtual_ones, listen) = (&ports[0].config.virtual_addresses, &ports[0].config.listen);
        let addresses = own.chain(virtual_ones.iter().copied());
        let addresses =
            addresses.flat_map(|address| listen.iter().map(move |&port| (address, port).into()));
        Self {
            duration,
            verifies: site.tls.as_ref().map(|tls| tls.verifies),
            addresses: addresses.take(MAX_LISTED).collect(),
            ..Self::default()
        }
    }
}
