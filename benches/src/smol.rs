//! smoltcp, as a baseline on the same stream of ACKs. It has one socket, since it finds a segment's
//! socket by linear search.

use std::rc::Rc;

use maar_engine::Instant;
use smoltcp::iface::{Config, Interface, PollIngressSingleResult, SocketHandle, SocketSet};
use smoltcp::phy::{Device, DeviceCapabilities, Medium, RxToken, TxToken};
use smoltcp::socket::tcp::{CongestionControl, Socket, SocketBuffer};
use smoltcp::time::Instant as SmolInstant;
use smoltcp::wire::{EthernetAddress, IpCidr};

use crate::Subject;
use crate::subject::{OWN, Replay};

pub struct Received<'a>(&'a [u8]);
pub struct Sending<'a>(&'a mut [u8], &'a mut Option<Vec<Vec<u8>>>);

impl RxToken for Received<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl TxToken for Sending<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        let result = write(&mut self.0[..len]);
        self.1.iter_mut().for_each(|kept| kept.push(self.0[..len].to_vec()));
        result
    }
}

impl Device for Replay {
    type RxToken<'a> = Received<'a>;
    type TxToken<'a> = Sending<'a>;

    fn receive(&mut self, _: SmolInstant) -> Option<(Received<'_>, Sending<'_>)> {
        let frame = self.frames.get(self.next)?;
        self.next += 1;
        Some((Received(frame), Sending(&mut self.buffer, &mut self.kept)))
    }

    fn transmit(&mut self, _: SmolInstant) -> Option<Sending<'_>> {
        Some(Sending(&mut self.buffer, &mut self.kept))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ethernet, 1514);
        capabilities
    }
}

/// One listening socket, with timestamps and without congestion control.
pub struct Smoltcp {
    link: Replay,
    interface: Interface,
    sockets: SocketSet<'static>,
    socket: SocketHandle,
}

fn convert(now: Instant) -> SmolInstant {
    SmolInstant::from_micros((now.as_nanos() / 1000) as i64)
}

impl Default for Smoltcp {
    fn default() -> Self {
        let (mut link, mut sockets) = (Replay::default(), SocketSet::new(Vec::new()));
        let mut interface = Interface::new(
            Config::new(EthernetAddress(OWN.mac).into()),
            &mut link,
            SmolInstant::ZERO,
        );
        interface.update_ip_addrs(|addresses| {
            addresses.push(IpCidr::new((*OWN.address.ip()).into(), 15)).expect("there is room")
        });
        let mut socket =
            Socket::new(SocketBuffer::new(vec![0; 65_536]), SocketBuffer::new(vec![0; 65_536]));
        socket.set_congestion_control(CongestionControl::None);
        socket.set_nagle_enabled(false);
        socket.set_tsval_generator(Some(|| 1));
        socket.listen(OWN.address.port()).expect("the socket is new");
        let socket = sockets.add(socket);
        let mut smoltcp = Self { link, interface, sockets, socket };
        // It sends nothing to a neighbour that it has not heard ARP from.
        let (peer, own) = ([2, 0, 0, 0, 0, 2, 198, 18, 0, 2], [0, 0, 0, 0, 0, 0, 198, 18, 0, 1]);
        let arp =
            [&[0xff; 6][..], &peer[..6], &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1], &peer, &own].concat();
        smoltcp.receive(Instant::ZERO, &[arp].into());
        smoltcp
    }
}

impl Subject for Smoltcp {
    fn receive(&mut self, now: Instant, frames: &Rc<[Vec<u8>]>) {
        (self.link.frames, self.link.next) = (frames.clone(), 0);
        while self.interface.poll_ingress_single(convert(now), &mut self.link, &mut self.sockets)
            != PollIngressSingleResult::None
        {}
        self.interface.poll_egress(convert(now), &mut self.link, &mut self.sockets);
    }

    fn send(&mut self, now: Instant, _: usize, len: u32) {
        self.sockets
            .get_mut::<Socket>(self.socket)
            .send_slice(&vec![0; len as usize])
            .expect("it is open");
        self.interface.poll(convert(now), &mut self.link, &mut self.sockets);
    }

    fn keep_sent(&mut self, keep: bool) -> Vec<Vec<u8>> {
        self.link.keep_sent(keep)
    }

    fn unacknowledged(&mut self, _: usize) -> u32 {
        self.sockets.get::<Socket>(self.socket).send_queue() as u32
    }
}
