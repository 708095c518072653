//! What the control thread has to know of a run's plan.

use std::net::SocketAddr;
use std::time::Duration;

use crate::plan::{Load, Serving};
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
            verifies: load.tls.as_ref().map(|tls| tls.verifies),
            workload: Some(Workload::of(load)),
            ..Self::default()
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
