//! What a server has to offer for a load, and the ports that it takes.

use crate::plan::{Behaviour, Listen, Load, Request, Site};
use crate::support::failure::{Usage, refuse};

/// The size of the body at `/`, unless the user says.
pub const ROOT_SIZE: u64 = 64;

/// What the server has to do for this request, and the sizes of a request and its reply.
fn need(request: &Request) -> (Behaviour, (u64, u64)) {
    match request.as_raw().map(|raw| (raw.body.size(), raw.answer_size)) {
        None => (Behaviour::Http, (1, 1)),
        Some((_, 0)) => (Behaviour::Discard, (1, 1)),
        Some((0, _)) => (Behaviour::Source, (1, 1)),
        Some((sent, answer)) if sent == answer => (Behaviour::Echo, (1, 1)),
        Some(sizes) => (Behaviour::Reply, sizes),
    }
}

/// One that answers all of `load`, on its targets' ports. It has no TLS set up yet.
pub fn answering(load: &Load, body_size: u64) -> Result<Site, Usage> {
    let (behaviour, reply) = need(&load.mix[0].request);
    if load.mix.iter().any(|entry| need(&entry.request) != (behaviour, reply)) {
        refuse!(
            "the built-in server has one service, and these requests need several; use maar serve and maar load"
        );
    }
    let ports =
        load.origin.targets[0].port()..=load.origin.targets[load.origin.targets.len() - 1].port();
    Ok(Site {
        listeners: vec![Listen {
            behaviour,
            is_secure: super::tls::is_secure(&load.origin.url),
            ports,
        }],
        reply,
        expects_proxy: load.proxy.is_some(),
        stream_window: load.stream_window,
        ..Site::with_size(body_size)
    })
}

/// Every port of the listeners that `flag` gave.
pub fn ports(flag: &str, listeners: &[Listen]) -> Result<Vec<u16>, Usage> {
    let mut ports: Vec<u16> = listeners.iter().flat_map(|listen| listen.ports.clone()).collect();
    ports.sort_unstable();
    if let Some(pair) = ports.windows(2).find(|pair| pair[0] == pair[1]) {
        refuse!("{flag} names port {} twice; name it once", pair[0]);
    }
    Ok(ports)
}
