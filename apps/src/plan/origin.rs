//! Where requests go, and in which protocol.

use std::net::SocketAddr;

use url::Url;

use crate::protocol::tls;

/// A service under test, at one or more addresses.
#[derive(Clone, Debug)]
pub struct Origin {
    pub url: Url,
    /// Connections go to each in turn.
    pub targets: Vec<SocketAddr>,
    pub tls: Option<tls::ClientSetup>,
}

impl Origin {
    /// It has no TLS yet, and no targets unless the URL has an address.
    pub fn new(url: Url) -> Self {
        let host = url.host_str().unwrap_or_default();
        let literal = format!("{host}:{}", url.port_or_known_default().unwrap_or_default());
        Self { targets: literal.parse().into_iter().collect(), url, tls: None }
    }
}
