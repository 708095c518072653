//! A client and a server with Linux between them, as a router, firewall or load balancer.
//!
//! ```text
//! client ──── router ─┬── server
//!  net 0              └── balancer      net 1, on the router's bridge
//! ```

use crate::{Namespace, run};

/// The server's Ethernet address.
pub const SERVER_MAC: &str = "02:00:00:00:01:02";
/// The balancer's.
pub const BALANCER_MAC: &str = "02:00:00:00:01:09";

/// Four namespaces. In each but the router's, the interface is `eth0`; the router has `left` and
/// `right`. It is host 1 on both nets, and the balancer is host 9.
#[derive(Debug)]
pub struct Lab {
    /// Its kernel has no address.
    pub client: Namespace,
    /// It forwards between the two nets.
    pub router: Namespace,
    /// A second box on the server's link, which also forwards.
    pub balancer: Namespace,
    /// Its kernel has no address, unless it [is given one](Self::address_server).
    pub server: Namespace,
    /// Which version of IP all of it uses.
    pub is_ipv6: bool,
}

impl Lab {
    /// Makes one, which needs root.
    pub fn create(is_ipv6: bool) -> Self {
        let [client, router, balancer, server] = [(); 4].map(|()| Namespace::create());
        let lab = Self { client, router, balancer, server, is_ipv6 };
        for namespace in [&lab.client, &lab.router, &lab.balancer, &lab.server] {
            namespace.sysctl("net.ipv6.conf.default.accept_dad=0");
        }
        let [client, server, balancer] =
            [&lab.client, &lab.server, &lab.balancer].map(|it| &it.name);
        lab.router.ip(&format!(
            "link add right address 02:00:00:00:01:01 type bridge mcast_snooping 0
             link add left type veth peer name eth0 address 02:00:00:00:00:02 netns {client}
             link add port0 type veth peer name eth0 address {SERVER_MAC} netns {server}
             link add port1 type veth peer name eth0 address {BALANCER_MAC} netns {balancer}
             link set lo up
             link set left up
             link set port0 master right up
             link set port1 master right up"
        ));
        for (port, namespace) in
            [("left", &lab.client), ("port0", &lab.server), ("port1", &lab.balancer)]
        {
            lab.router.sh(&format!("ethtool -K {port} tx off"));
            namespace.sh("ethtool -K eth0 tx off");
            namespace
                .sysctl(&format!("net.ipv6.conf.eth0.disable_ipv6={}", u8::from(port != "port1")));
            namespace.ip("link set lo up\nlink set eth0 up");
        }
        lab.router.sh("ethtool -K right tx off");
        lab.router.ip(&format!(
            "link set right up
             address add {} dev left
             address add {} dev right",
            lab.own(0, 1, 1),
            lab.own(1, 1, 1)
        ));
        lab.join(&lab.balancer, 9);
        for forwarder in [&lab.router, &lab.balancer] {
            forwarder.sysctl("net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
            // Bridged frames are not the firewall's business.
            forwarder.sysctl(
                "net.bridge.bridge-nf-call-iptables=0 net.bridge.bridge-nf-call-ip6tables=0",
            );
        }
        lab
    }

    fn join(&self, namespace: &Namespace, host: u8) {
        let (own, router) = (self.own(1, host, host), self.ip(1, 1));
        namespace.ip(&format!("address add {own} dev eth0\nroute add default via {router}"));
    }

    /// Makes the server's kernel host 2, for nginx to run on.
    pub fn address_server(&self) {
        self.server.sysctl("net.ipv6.conf.eth0.disable_ipv6=0");
        self.join(&self.server, 2);
    }

    /// Gives the client the server's interface as `eth1`, so that one process can be both ends.
    pub fn wire_both_to_client(&self) {
        self.client.sysctl("net.ipv6.conf.default.disable_ipv6=1");
        self.server.ip(&format!(
            "link set eth0 down
             link set eth0 netns {} name eth1",
            self.client.name
        ));
        self.client.ip("link set eth1 up");
    }

    /// The address of a host on a net.
    pub fn ip(&self, net: u8, host: u8) -> String {
        if self.is_ipv6 {
            format!("2001:db8:{}::{host:x}", net + 1)
        } else {
            format!("198.18.{net}.{host}")
        }
    }

    /// The same, as it stands before a port.
    pub fn host(&self, net: u8, host: u8) -> String {
        if self.is_ipv6 { format!("[{}]", self.ip(net, host)) } else { self.ip(net, host) }
    }

    /// One host or a range of them, with the prefix length.
    pub fn own(&self, net: u8, first: u8, last: u8) -> String {
        let rest = if last == first { String::new() } else { format!("-{}", self.ip(net, last)) };
        format!("{}{rest}/{}", self.ip(net, first), if self.is_ipv6 { 64 } else { 24 })
    }

    /// Loads nftables `rules`, in which `IP` stands for `ip` or `ip6`.
    #[track_caller]
    pub fn nft(&self, namespace: &Namespace, rules: &str) {
        let file = tempfile::NamedTempFile::new().expect("there is a temporary folder");
        let rules = rules.replace("IP", if self.is_ipv6 { "ip6" } else { "ip" });
        std::fs::write(&file, rules).expect("the file is ours");
        run(namespace.command("nft -f").arg(file.path())).ok();
    }
}

impl Namespace {
    /// The packets that the nftables counter of this name has seen.
    #[track_caller]
    pub fn nft_count(&self, name: &str) -> u64 {
        let listing = run(&mut self.command("nft -j list counters")).ok().json();
        let mut counters =
            listing["nftables"].as_array().into_iter().flatten().map(|item| &item["counter"]);
        let counter =
            counters.find(|counter| counter["name"] == name).expect("there is such a counter");
        counter["packets"].as_u64().expect("it counts packets")
    }
}
