//! Where requests go, and in which protocol.

use std::net::SocketAddr;

use url::Url;

use crate::protocol::{Request, tls};

/// A service under test, at one or more addresses.
#[derive(Clone, Debug)]
pub struct Origin {
    pub url: Url,
    /// The name of its codec, unless ALPN chooses another.
    pub protocol: String,
    /// Connections go to each in turn.
    pub targets: Vec<SocketAddr>,
    pub tls: Option<tls::ClientSetup>,
}

impl Origin {
    /// The origin of `request`. It has no TLS yet, and no targets unless the URL has an address.
    pub fn new(url: Url, request: &Request) -> Self {
        let protocol = request.protocol(url.scheme()).into();
        let host = url.host_str().unwrap_or_default();
        let literal = format!("{host}:{}", url.port_or_known_default().unwrap_or_default());
        Self { targets: literal.parse().into_iter().collect(), url, protocol, tls: None }
    }
}
