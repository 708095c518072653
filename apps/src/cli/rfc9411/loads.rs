//! The requests of each case with the settings of §4.3.1.4, and the server that answers them.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use anyhow::Result;

use super::args::Rfc9411Args;
use super::ends::{Ends, WINDOW, blend};
use super::suites::Suite;
use crate::cli::mix::Mix;
use crate::cli::request::{RequestArgs, Version};
use crate::cli::site::ROOT_SIZE;
use crate::cli::var::VariableArgs;
use crate::plan::{Load, LoadOptions, MIXED_OBJECTS, Measure, Objects, Origin, Request, Site};
use crate::protocol::http::{self, Length};
use crate::protocol::route::Route;
use crate::protocol::tls::ClientSetup;
use crate::support::failure::refuse;

/// For several addresses, none of which would do as the name of all.
const HOST: &str = "www.example.test";
/// Longer than TCP's three retries take, which so decide.
const TIMEOUT: Duration = Duration::from_secs(20);
/// A connection's ten transactions go at once.
const MAX_STREAMS: u64 = 10;

/// What all cases with one cipher have in common.
pub struct Security {
    pub cipher: String,
    client: Option<ClientSetup>,
    pub site: Site,
}

pub struct Loads<'a> {
    pub args: &'a Rfc9411Args,
    pub ends: &'a Ends,
}

/// The length of the body with which `site` answers, if that can be told beforehand.
fn answer_length(request: &http::Request, site: &Site) -> Option<Length> {
    let texts = request.templates();
    // Only the path decides.
    let path = request.target.split('?').next().unwrap_or_default();
    if texts.target.fixed().is_none() && (path.contains('{') || !request.target.contains('{')) {
        return Some(Length::Named(texts.target, Some(site.root.size())));
    }
    let route = Route::of(path.as_bytes()).unwrap_or(site.fallback());
    let varies = route == Route::Echo && texts.body.is_some();
    (!varies).then(|| Length::Fixed(route.response(site.root.size(), request.body.size()).length))
}

impl Loads<'_> {
    /// In the Host header, and in SNI if it is a name.
    pub fn host(&self) -> String {
        let addresses: Vec<_> = self.ends.addresses().take(2).collect();
        let host = self
            .args
            .secure
            .sni
            .clone()
            .or(addresses.first().filter(|_| addresses.len() == 1).map(IpAddr::to_string));
        host.map_or(HOST.into(), |host| {
            if host.parse::<std::net::Ipv6Addr>().is_ok() { format!("[{host}]") } else { host }
        })
    }

    fn options(&self, transactions: u64, thinks: bool) -> LoadOptions {
        let is_http2 = self.args.traffic.http == Some(Version::Http2);
        LoadOptions {
            requests_per_connection: Some(transactions),
            streams: (is_http2 && !thinks).then_some(transactions.min(MAX_STREAMS)),
            stream_window: is_http2.then_some(WINDOW),
            timeout: Some(TIMEOUT),
            closes_first: true,
            ..LoadOptions::default()
        }
    }

    /// The requests for `url`. Without `objects` they are the scenario's.
    fn requests(&self, url: &str, objects: Option<Objects>, options: LoadOptions) -> Result<Load> {
        let traffic = &self.args.traffic;
        let agent = format!("User-Agent: maar/{}", env!("CARGO_PKG_VERSION")).parse();
        let usual = RequestArgs { header: agent.into_iter().collect(), ..RequestArgs::default() };
        let given = RequestArgs {
            header: traffic.header.clone(),
            http: traffic.http,
            ..RequestArgs::default()
        };
        let (tables, sizes) = match objects {
            Some(Objects::Size(size)) => (&[][..], vec![(size, 1)]),
            Some(Objects::Mixed) => (&[][..], MIXED_OBJECTS.map(|size| (size, 1)).into()),
            None => (&self.args.mix[..], Vec::new()),
        };
        let (request, variables) = (&given.or(&usual), &VariableArgs::default());
        let mix = Mix { request, variables, tables, sizes: &sizes };
        let (url, mix) = mix.entries(url, RandomState::new().hash_one(()))?;
        Ok(Load::new(url, mix, options)?)
    }

    /// A load in which `encrypted` percent of the connections are to have TLS.
    fn load(&self, objects: Option<Objects>, options: LoadOptions, encrypted: u8) -> Result<Load> {
        let targets = |is_secure, share: u8| {
            if share > 0 { self.ends.targets(is_secure) } else { Ok(Vec::new()) }
        };
        let both = [targets(false, 100 - encrypted)?, targets(true, encrypted)?];
        let (scheme, port) =
            if encrypted > 0 { ("https", both[1][0].port()) } else { ("http", both[0][0].port()) };
        if both[0].first().is_some_and(|plain| {
            encrypted > 0
                && (plain.port() == port || both[0].iter().any(|own| own.port() != plain.port()))
        }) {
            refuse!(
                "--encrypted needs one port with TLS and another without; leave the port out of --target"
            );
        }
        let load =
            self.requests(&format!("{scheme}://{}:{port}/", self.host()), objects, options)?;
        if load.is_http2() != (self.args.traffic.http == Some(Version::Http2)) {
            refuse!(
                "all tests have the same version of HTTP; give http once, above the first [[request]]"
            );
        }
        if load.is_http2() && !matches!(encrypted, 0 | 100) {
            refuse!(
                "--encrypted is 0% or 100% with HTTP/2, whose requests name their scheme; use either, or HTTP/1.1"
            );
        }
        Ok(Load { origin: Origin { targets: blend(both, encrypted), ..load.origin }, ..load })
    }

    /// Makes the server's certificate, if it has a port for TLS. The client has none unless `is_used`.
    pub fn security(&self, suite: Suite, is_used: bool) -> Result<Security> {
        let (given, listeners) = (&self.args.secure.common.tls, self.ends.listeners.clone());
        let is_served = listeners.iter().any(|listen| listen.is_secure);
        let mut site =
            Site { listeners, any_path: true, stream_window: WINDOW, ..Site::with_size(ROOT_SIZE) };
        let is_replaced =
            given.iter().any(|list| list.contains("cipher") || list.contains("version"));
        let far = &self.args.far_end.tls;
        let usual = [
            (!is_replaced).then(|| suite.settings()),
            (is_served && far.server_cert.is_none()).then(|| format!("key={}", suite.key)),
        ];
        let args = self.args.secure.with_defaults(usual.into_iter().flatten());
        let url = format!("https://{}/", self.host());
        let load = self.requests(&url, Some(Objects::Size(1)), self.options(1, false))?;
        let client = if is_used || is_served {
            args.setup(&load, Some((&mut site, far)))?
        } else {
            far.refuse_any().map(|()| None)?
        };
        // §4.3.3.1. A device that ends TLS may ask for any name.
        site.tls
            .iter_mut()
            .filter(|_| self.ends.is_direct)
            .for_each(|tls| tls.insist_on(&self.host()));
        Ok(Security {
            cipher: if is_replaced { given.join(",") } else { suite.name.into() },
            client,
            site,
        })
    }

    /// With `security` if any of it is `encrypted`.
    pub fn of(
        &self,
        measure: Measure,
        objects: Objects,
        transactions: u64,
        (security, encrypted): (&Security, u8),
    ) -> Result<Load> {
        let options = self.options(transactions, measure == Measure::Concurrency);
        let objects = Some(objects).filter(|_| measure != Measure::Mix || self.args.mix.is_empty());
        let mut load = self.load(objects, options, encrypted)?;
        for entry in &mut load.mix {
            if let Request::Http(request) = &mut entry.request {
                request.expect_length(answer_length(request, &security.site));
            }
        }
        load.origin.tls = security.client.clone().filter(|_| encrypted > 0);
        if let Some(tls) = load.origin.tls.as_mut().filter(|_| encrypted < 100) {
            tls.plain_port = Some(self.ends.targets(false)?[0].port());
        }
        Ok(load)
    }
}
