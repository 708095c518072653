//! What is served, and on which ports.

use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use clap::ValueEnum;

use crate::cli::Closing;
use crate::protocol::content::Content;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Service {
    Http,
    /// Sends back what it receives.
    Echo,
    /// Receives, and sends nothing.
    Discard,
    /// Sends the pattern without end.
    Source,
    /// Answers every so many bytes with so many.
    Reply,
}

/// A service and its ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listener {
    pub service: Service,
    pub ports: RangeInclusive<u16>,
}

impl FromStr for Listener {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = text.split_once(':');
        let (service, ports) = parts
            .and_then(|(service, ports)| Some((Service::from_str(service, true).ok()?, ports)))
            .ok_or("write http:PORT, echo:PORT, discard:PORT, source:PORT or reply:PORT")?;
        Ok(Self { service, ports: crate::support::values::ports(ports)? })
    }
}

impl std::fmt::Display for Listener {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (first, last) = (self.ports.start(), self.ports.end());
        write!(f, "{}:{first}", format!("{:?}", self.service).to_lowercase())?;
        if first == last { Ok(()) } else { write!(f, "-{last}") }
    }
}

/// What a server serves.
#[derive(Clone, Debug)]
pub struct Site {
    /// A port that none of these has serves HTTP.
    pub listeners: Vec<Listener>,
    /// The answer to `/`.
    pub root: Content,
    /// Unknown paths get that answer too.
    pub any_path: bool,
    /// Connections begin with a PROXY header.
    pub expects_proxy: bool,
    /// The sizes of a request and its answer, for [`Service::Reply`].
    pub reply: (u64, u64),
    /// The most that a shard holds in unfinished heads and in bodies for `/echo`.
    pub held_limit: usize,
    pub idle_timeout: Duration,
    pub closing: Closing,
}

impl Site {
    pub fn with_size(size: u64) -> Self {
        Self {
            listeners: Vec::new(),
            root: Content::Pattern(size),
            any_path: false,
            expects_proxy: false,
            reply: (64, 64),
            held_limit: 1 << 30,
            idle_timeout: Duration::from_secs(600),
            closing: Closing::Fin,
        }
    }
}
