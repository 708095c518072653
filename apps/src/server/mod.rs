//! The server on one shard: a listener, a service for each protocol, and the routes of HTTP.

mod addresses;
mod by_port;
mod http1;
mod http2;
mod listener;
mod proxied;
mod raw;
mod routes;
mod secured;
mod service;
mod versions;

use by_port::ByPort;
use http1::{HEAD_TIMEOUT, Http1};
use http2::Http2;
pub use listener::Listener;
use proxied::Proxied;
use raw::Raw;
use routes::Routes;
use secured::Secured;
pub use service::{Connection, Service};
use versions::Versions;

use crate::plan::{Behaviour, Site};

/// That of `maar serve`.
pub type Server = Listener<Proxied<Secured<ByPort<Versions<Http1, Http2>, Raw>>>>;

const _: () = assert!(size_of::<<Server as maar_engine::App>::State>() <= 16);

impl Server {
    pub fn new(site: &Site) -> Self {
        let raw = site.listeners.iter().filter(|listen| listen.behaviour != Behaviour::Http);
        let routes = Routes::of(site);
        let services = ByPort {
            usual: Versions {
                first: Http1::new(routes.clone(), site),
                second: Http2::new(routes, site),
            },
            other: Raw::new(site),
            other_ports: raw.map(|listen| listen.ports.clone()).collect(),
        };
        let timeout = site.idle_timeout.min(HEAD_TIMEOUT);
        Self::serving(Proxied::new(
            Secured::new(services, site, timeout),
            site.expects_proxy.then_some(timeout),
        ))
    }
}
