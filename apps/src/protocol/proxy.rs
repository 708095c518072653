//! The PROXY protocol, by which a load balancer tells its backend whose connection it relays. The
//! format is that of HAProxy's `proxy-protocol.txt`.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};

use arrayvec::ArrayVec;

const V1_START: &[u8] = b"PROXY ";
/// §2.1: the longest line of version 1.
const V1_MAX: usize = 107;
/// §2.2.
const V2_START: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const V2_FIXED: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// A line of text
    V1,
    /// Binary
    V2,
}

/// The header of a connection between these two.
pub fn header(version: Version, from: SocketAddr, to: SocketAddr) -> ArrayVec<u8, V1_MAX> {
    let mut out = ArrayVec::new();
    if version == Version::V1 {
        let family = if from.is_ipv6() { 6 } else { 4 };
        write!(
            out,
            "PROXY TCP{family} {} {} {} {}\r\n",
            from.ip(),
            to.ip(),
            from.port(),
            to.port()
        )
        .expect("the longest line fits");
        return out;
    }
    out.extend(V2_START.iter().copied());
    out.extend(if from.is_ipv6() { [0x21, 0x21, 0, 36] } else { [0x21, 0x11, 0, 12] });
    for end in [from, to] {
        match end.ip() {
            IpAddr::V4(address) => out.extend(address.octets()),
            IpAddr::V6(address) => out.extend(address.octets()),
        }
    }
    out.extend([from, to].into_iter().flat_map(|end| end.port().to_be_bytes()));
    out
}

/// Whether `bytes`, which may have lost their leading line ends, begin with a header.
pub fn is_header(bytes: &[u8]) -> bool {
    bytes.starts_with(V1_START) || bytes.trim_ascii_start().starts_with(V2_START.trim_ascii_start())
}

/// The connection does not begin with a header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoHeader;

/// Finds the end of a header that may be split at any byte.
#[derive(Debug, Default)]
pub struct Reader {
    seen: ArrayVec<u8, V1_MAX>,
    /// What is left of version 2's addresses and extensions, once its fixed part is read.
    left: Option<usize>,
}

impl Reader {
    /// Returns what follows the header in `bytes`, if it ends in them.
    pub fn feed<'a>(&mut self, mut bytes: &'a [u8]) -> Result<Option<&'a [u8]>, NoHeader> {
        while self.left.is_none() {
            let Some(&byte) = bytes.split_off_first() else { return Ok(None) };
            self.seen.try_push(byte).map_err(|_| NoHeader)?;
            let may_be =
                |start: &[u8]| self.seen.iter().zip(start).all(|(seen, wanted)| seen == wanted);
            self.left = match self.seen[..] {
                [.., b'\n'] if may_be(V1_START) => {
                    Some(is_line(&self.seen).then_some(0).ok_or(NoHeader)?)
                }
                // The command is LOCAL, for a health check, or PROXY.
                [.., 0x20 | 0x21, _, high, low]
                    if self.seen.len() == V2_FIXED && may_be(V2_START) =>
                {
                    Some(u16::from_be_bytes([high, low]).into())
                }
                _ if may_be(V1_START) || (may_be(V2_START) && self.seen.len() < V2_FIXED) => None,
                _ => return Err(NoHeader),
            };
        }
        let left = self.left.unwrap_or(0);
        self.left = Some(left.saturating_sub(bytes.len()));
        Ok(bytes.get(left..))
    }
}

/// §2.1.
fn is_line(line: &[u8]) -> bool {
    let Some(line) = str::from_utf8(line).ok().and_then(|line| line.strip_suffix("\r\n")) else {
        return false;
    };
    let words: ArrayVec<&str, 7> = line.split(' ').take(7).collect();
    match words[..] {
        [_, "UNKNOWN", ..] => true,
        [_, "TCP4" | "TCP6", from, to, from_port, to_port] => {
            [from, to].iter().all(|address| address.parse::<IpAddr>().is_ok())
                && [from_port, to_port].iter().all(|port| port.parse::<u16>().is_ok())
        }
        _ => false,
    }
}
