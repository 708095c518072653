//! What each of the server's ports is: which layers a connection goes through, and to which service.

use std::ops::RangeInclusive;

use crate::plan::{Behaviour, Listen, Site};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Port {
    /// A connection begins with a PROXY header.
    pub expects_proxy: bool,
    /// TLS follows.
    pub is_secure: bool,
    pub behaviour: Behaviour,
}

impl Port {
    pub const PLAIN_HTTP: Self =
        Self { expects_proxy: false, is_secure: false, behaviour: Behaviour::Http };
}

#[derive(Debug)]
pub struct Ports {
    /// The ports that differ from `usual`.
    listed: Vec<(RangeInclusive<u16>, Port)>,
    usual: Port,
    are_all_plain_http: bool,
}

impl Ports {
    pub fn of(site: &Site) -> Self {
        let usual = Port { expects_proxy: site.expects_proxy, ..Port::PLAIN_HTTP };
        let row = |&Listen { behaviour, is_secure, ref ports }: &Listen| {
            (ports.clone(), Port { is_secure, behaviour, ..usual })
        };
        let listed: Vec<_> = site.listeners.iter().map(row).filter(|row| row.1 != usual).collect();
        Self { are_all_plain_http: listed.is_empty() && usual == Port::PLAIN_HTTP, listed, usual }
    }

    #[inline(always)]
    pub fn are_all_plain_http(&self) -> bool {
        self.are_all_plain_http
    }

    pub fn get(&self, number: u16) -> Port {
        self.listed.iter().find(|row| row.0.contains(&number)).map_or(self.usual, |row| row.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ports(listeners: &[&str], expects_proxy: bool) -> Ports {
        let listeners = listeners.iter().map(|listen| listen.parse().unwrap()).collect();
        Ports::of(&Site { listeners, expects_proxy, ..Site::with_size(0) })
    }

    #[test]
    fn each_port_has_its_layers_and_its_service() {
        let table = ports(&["http:80", "https:443", "tls-echo:7000-7001"], true);
        let http = Port { expects_proxy: true, ..Port::PLAIN_HTTP };
        assert_eq!([table.get(80), table.get(7002)], [http; 2]);
        assert_eq!(table.get(443), Port { is_secure: true, ..http });
        assert_eq!(table.get(7001), Port { is_secure: true, behaviour: Behaviour::Echo, ..http });
    }

    #[test]
    fn only_plain_http_needs_no_lookup() {
        assert!(ports(&["http:80-90"], false).are_all_plain_http());
        assert!(!ports(&["http:80"], true).are_all_plain_http());
        assert!(!ports(&["http:80", "echo:7"], false).are_all_plain_http());
    }
}
