//! `maar serve`: the server.

mod response;
mod route;
mod server;

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
pub use server::Server;

use crate::cli::ServeArgs;
use crate::failure::{Usage, refuse};
use crate::fleet::Fleet;
use crate::monitor::Monitor;
use crate::report::Role;

/// A service and its ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listener {
    pub ports: std::ops::RangeInclusive<u16>,
}

impl FromStr for Listener {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self {
            ports: crate::cli::values::ports(text.strip_prefix("http:").ok_or("write http:PORT")?)?,
        })
    }
}

/// What a server serves.
#[derive(Clone, Debug)]
pub struct Site {
    /// The answer to `/`: these bytes, or else that many of the pattern.
    pub file: Option<Arc<[u8]>>,
    pub size: u64,
    pub idle_timeout: Duration,
}

impl Site {
    pub fn with_size(size: u64) -> Self {
        Self { file: None, size, idle_timeout: Duration::from_secs(600) }
    }
}

pub fn run(args: ServeArgs) -> Result<()> {
    let mut ports: Vec<u16> =
        args.listen.iter().flat_map(|listener| listener.ports.clone()).collect();
    ports.sort_unstable();
    if let Some(pair) = ports.windows(2).find(|pair| pair[0] == pair[1]) {
        refuse!("--listen names port {} twice; name it once", pair[0]);
    }
    let mut endpoints = args.device.endpoints(&args.stack, &args.output)?;
    endpoints.iter_mut().for_each(|options| options.config.listen = ports.clone());
    let mut site =
        Site { idle_timeout: args.idle_timeout, ..Site::with_size(args.content.body_size) };
    if let Some(path) = &args.body_file {
        let bytes = std::fs::read(path).map_err(|error| {
            Usage(format!("cannot read --body-file {}: {error}", path.display()))
        })?;
        (site.size, site.file) = (bytes.len() as u64, Some(bytes.into()));
    }
    let mut monitor = Monitor::new(Role::Serve, &args.output)?;
    monitor.limit = args.duration;
    let addresses: Vec<String> = args.device.ip.iter().map(ToString::to_string).collect();
    let others =
        if ports.len() > 1 { format!(" and {} more", ports.len() - 1) } else { String::new() };
    let headline = format!(
        "maar serve: listening at {} on {}, port {}{others}",
        addresses.join(", "),
        args.device.names(),
        ports[0]
    );
    let runtime = args.stack.start_runtime(&endpoints)?;
    monitor.run(
        &runtime,
        Fleet::launch(&runtime, endpoints, move |_| Server::new(&site))?,
        &headline,
    )
}
