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
use crate::monitor::Monitor;
use crate::report::Role;

/// A service and its port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listener {
    pub port: u16,
}

impl FromStr for Listener {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let port =
            text.strip_prefix("http:").and_then(|port| port.parse().ok()).filter(|&port| port > 0);
        port.map(|port| Self { port }).ok_or("write http:PORT, with a port from 1 to 65535")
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
    let mut config = args.device.config(&args.stack)?;
    for Listener { port } in &args.listen {
        if config.listen.contains(port) {
            refuse!("--listen names port {port} twice; name it once");
        }
        config.listen.push(*port);
    }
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
    let ports: Vec<String> = config.listen.iter().map(|port| format!("http:{port}")).collect();
    let headline = format!(
        "maar serve: listening at {} on {}, {}",
        config.addresses[0],
        args.device.dev,
        ports.join(" ")
    );
    let options = args.stack.endpoint(args.device.dev.clone(), config, &args.output)?;
    let runtime = args.stack.start_runtime([args.device.dev.clone()])?;
    let endpoint = runtime.launch(options, move |_| Server::new(&site))?;
    monitor.run(&runtime, endpoint, &headline)
}
