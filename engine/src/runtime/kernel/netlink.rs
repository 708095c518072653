//! Asking the kernel about its network, and changing it (rtnetlink(7)).

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use rustix::net::{
    AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, recv, send, socket_with,
};

const HEADER: usize = 16;
const NESTED: u16 = 1 << 15;

/// A fixed part, then attributes.
#[derive(Clone, Debug, Default)]
pub struct Message(Vec<u8>);

impl Message {
    pub fn new(fixed: &[u8]) -> Self {
        Self(fixed.into())
    }

    /// About the interface with this index, or if that is zero the one that an attribute names.
    pub fn link(index: u32) -> Self {
        Self::new(&words(&[0, index, 0, 0]))
    }

    pub fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend((value.len() as u16 + 4).to_ne_bytes().into_iter().chain(kind.to_ne_bytes()));
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub fn number(self, kind: u16, value: u32) -> Self {
        self.with(kind, &value.to_ne_bytes())
    }

    pub fn text(self, kind: u16, value: &str) -> Self {
        self.with(kind, format!("{value}\0").as_bytes())
    }

    pub fn nest(self, kind: u16, inner: Self) -> Self {
        self.with(kind | NESTED, &inner.0)
    }

    /// Has the kernel of this thread's namespace do `command`, and returns its answers.
    pub fn send(self, command: u16, flags: libc::c_int) -> io::Result<Vec<Vec<u8>>> {
        let socket =
            socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
        let flags = (flags | libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
        let len = (HEADER + self.0.len()) as u32;
        let header =
            [&len.to_ne_bytes()[..], &command.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8]];
        send(&socket, &[header.concat(), self.0].concat(), SendFlags::empty())?;
        let (mut answers, mut room) = (Vec::new(), vec![0; 1 << 16]);
        loop {
            let (len, _) =
                rustix::io::retry_on_intr(|| recv(&socket, &mut room[..], RecvFlags::empty()))?;
            let mut rest = &room[..len];
            while let Some(body) = number(rest).and_then(|len| rest.get(HEADER..len as usize)) {
                if let libc::NLMSG_ERROR | libc::NLMSG_DONE =
                    u16::from_ne_bytes([rest[4], rest[5]]).into()
                {
                    return match number(body).unwrap_or(0) as i32 {
                        0.. => Ok(answers),
                        error => Err(io::Error::from_raw_os_error(-error)),
                    };
                }
                answers.push(body.into());
                rest = rest.get(HEADER + body.len().next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }

    pub fn create(self, command: u16) -> io::Result<()> {
        self.send(command, libc::NLM_F_CREATE | libc::NLM_F_EXCL).map(drop)
    }
}

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

/// The 32-bit number that `bytes` begin with.
pub fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

pub fn attribute(mut attributes: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let &[a, b, c, d] = attributes.first_chunk()?;
        let len = usize::from(u16::from_ne_bytes([a, b]));
        let value = attributes.get(4..len)?;
        if u16::from_ne_bytes([c, d]) & !NESTED == wanted {
            return Some(value);
        }
        attributes = attributes.get(len.next_multiple_of(4)..)?;
    }
}

pub struct Link {
    pub index: u32,
    pub flags: u32,
    pub attributes: Vec<u8>,
}

pub fn interface(name: &str) -> io::Result<Link> {
    let answers = Message::link(0).text(libc::IFLA_IFNAME, name).send(libc::RTM_GETLINK, 0)?;
    let link = |answer: &Vec<u8>| {
        let (index, flags) = (number(answer.get(4..)?)?, number(answer.get(8..)?)?);
        Some(Link { index, flags, attributes: answer.get(16..)?.into() })
    };
    answers.first().and_then(link).ok_or(io::ErrorKind::NotFound.into())
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    ipv4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// The kernel's own addresses: those of all interfaces, and those that only a `local` route gives
/// it, as Google Cloud does for a load balancer's.
pub fn addresses() -> io::Result<Vec<IpNet>> {
    let own = |answer: &Vec<u8>| {
        let find = |kind| attribute(answer.get(8..)?, kind);
        address(find(libc::IFA_LOCAL).or_else(|| find(libc::IFA_ADDRESS))?)
    };
    let answers = Message::new(&[0; 8]).send(libc::RTM_GETADDR, libc::NLM_F_DUMP)?;
    let mut all =
        destinations(|table, kind| (table, kind) == (libc::RT_TABLE_LOCAL, libc::RTN_LOCAL))?;
    all.extend(answers.iter().filter_map(own).map(IpNet::from));
    Ok(IpNet::aggregate(&all))
}

/// Where its routes lead, in all tables. Default routes are left out.
pub fn routes() -> io::Result<Vec<IpNet>> {
    destinations(|_, _| true)
}

/// `is_wanted` is given a route's table and its type.
fn destinations(is_wanted: impl Fn(u8, u8) -> bool) -> io::Result<Vec<IpNet>> {
    let destination = |answer: &Vec<u8>| {
        let first = address(attribute(answer.get(12..)?, libc::RTA_DST)?)?;
        IpNet::new(first, answer[1]).ok().filter(|_| is_wanted(answer[4], answer[7]))
    };
    let answers = Message::new(&[0; 12]).send(libc::RTM_GETROUTE, libc::NLM_F_DUMP)?;
    Ok(answers.iter().filter_map(destination).collect())
}
