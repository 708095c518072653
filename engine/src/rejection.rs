//! An ICMP error that ends a connection.

use std::fmt;
use std::net::IpAddr;

/// Who said by ICMP that a connection's packets cannot be delivered, and why. It is displayed as
/// `198.18.0.9: port unreachable (ICMP type 3, code 3)`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Rejection {
    /// The router, firewall or host that sent the message.
    pub sender: IpAddr,
    /// The message's type: of ICMPv6, if the sender's address is of IPv6.
    pub kind: u8,
    /// Its code.
    pub code: u8,
}

impl Rejection {
    /// What it means, by RFC 792, RFC 1812 §5.2.7.1 and RFC 4443 §3, and whether it is a decision
    /// rather than a state of the network that may pass.
    fn meaning(self) -> (&'static str, bool) {
        match (self.sender.is_ipv6(), self.kind, self.code) {
            (false, 11, _) | (true, 3, _) => ("time exceeded", false),
            (false, _, 0) | (true, _, 0) => ("network unreachable", false),
            (false, _, 1) | (true, _, 3) => ("host unreachable", false),
            (false, _, 2) => ("protocol unreachable", true),
            (false, _, 3) | (true, _, 4) => ("port unreachable", true),
            (false, _, 9 | 10 | 13) | (true, _, 1) => ("administratively prohibited", true),
            (true, _, 5) => ("source address refused by policy", true),
            (true, _, 6) => ("rejected route", true),
            _ => ("destination unreachable", false),
        }
    }

    /// RFC 9293 §3.9.2.2: whether it also ends a connection that is open.
    pub(crate) fn is_hard(self) -> bool {
        self.meaning().1
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { sender, kind, code } = self;
        let version = if sender.is_ipv6() { "v6" } else { "" };
        write!(f, "{sender}: {} (ICMP{version} type {kind}, code {code})", self.meaning().0)
    }
}
