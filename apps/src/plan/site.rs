//! What is served, and on which ports.

use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use super::Closing;
use crate::protocol::content::Content;
use crate::protocol::route::Route;
use crate::protocol::{http2, tls};
use crate::support::values;

/// What the server does on a port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Behaviour {
    #[default]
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

impl Behaviour {
    const ALL: [Self; 5] = [Self::Http, Self::Echo, Self::Discard, Self::Source, Self::Reply];

    fn name(self, is_secure: bool) -> String {
        match (self, is_secure) {
            (Self::Http, true) => "https".into(),
            (_, true) => format!("tls-{self:?}").to_lowercase(),
            (_, false) => format!("{self:?}").to_lowercase(),
        }
    }
}

/// Ports, and what is served on them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listen {
    pub behaviour: Behaviour,
    /// Inside TLS.
    pub is_secure: bool,
    pub ports: RangeInclusive<u16>,
}

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named = |name: &str| {
            let mut all =
                Behaviour::ALL.into_iter().flat_map(|known| [(known, false), (known, true)]);
            all.find(|&(known, is_secure)| known.name(is_secure).eq_ignore_ascii_case(name))
        };
        let ((behaviour, is_secure), ports) = text
            .split_once(':')
            .and_then(|(name, ports)| Some((named(name)?, ports)))
            .ok_or("write http:PORT, https:PORT, echo:PORT, discard:PORT, source:PORT or reply:PORT; the last four take TLS as in tls-echo:PORT")?;
        Ok(Self { behaviour, is_secure, ports: values::ports(ports)? })
    }
}

impl std::fmt::Display for Listen {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (first, last) = (self.ports.start(), self.ports.end());
        write!(f, "{}:{first}", self.behaviour.name(self.is_secure))?;
        if first == last { Ok(()) } else { write!(f, "-{last}") }
    }
}

/// What a server serves.
#[derive(Clone, Debug)]
pub struct Site {
    /// A port that none of these has serves HTTP.
    pub listeners: Vec<Listen>,
    /// For those of them that are secure.
    pub tls: Option<tls::ServerSetup>,
    /// The answer to `/`.
    pub root: Content,
    /// Unknown paths get that answer too.
    pub any_path: bool,
    /// Connections begin with a PROXY header.
    pub expects_proxy: bool,
    /// The sizes of a request and its answer, for [`Behaviour::Reply`].
    pub reply: (u64, u64),
    /// The most that a shard holds in unfinished heads and bodies for `/echo`, and again in unfinished TLS.
    pub held_limit: usize,
    /// What each stream of HTTP/2 is offered.
    pub stream_window: u32,
    pub idle_timeout: Duration,
    pub closing: Closing,
}

impl Site {
    /// What answers a path that has no route of its own.
    pub fn fallback(&self) -> Route {
        if self.any_path { Route::Root } else { Route::Status(404) }
    }

    pub fn with_size(size: u64) -> Self {
        Self {
            listeners: Vec::new(),
            tls: None,
            root: Content::Pattern(size),
            any_path: false,
            expects_proxy: false,
            reply: (64, 64),
            held_limit: 1 << 30,
            stream_window: http2::OWN_WINDOW,
            idle_timeout: Duration::from_secs(600),
            closing: Closing::Fin,
        }
    }
}
