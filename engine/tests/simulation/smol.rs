//! smoltcp as a peer: it sends the pattern on one connection, checks what it receives, and closes.

use std::collections::VecDeque;

use maar_engine::Instant;
use maar_engine::sim::Node;
use maar_engine::sim::packet::End;
use maar_engine::sim::transfer::pattern;
use rand::RngExt;
use rand::seq::IndexedRandom;
use smoltcp::iface::{Config, Interface, PollResult, SocketHandle, SocketSet};
use smoltcp::phy::{Device, DeviceCapabilities, Medium, RxToken, TxToken};
use smoltcp::socket::tcp::{CongestionControl, Socket, SocketBuffer};
use smoltcp::time::Instant as SmolInstant;
use smoltcp::wire::{EthernetAddress, IpCidr};

#[derive(Default)]
struct Queues {
    inbox: VecDeque<Vec<u8>>,
    outbox: VecDeque<Vec<u8>>,
}

struct Received(Vec<u8>);
struct Sending<'a>(&'a mut VecDeque<Vec<u8>>);

impl RxToken for Received {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl TxToken for Sending<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        self.0.push_back(vec![0; len]);
        write(self.0.back_mut().unwrap())
    }
}

impl Device for Queues {
    type RxToken<'a> = Received;
    type TxToken<'a> = Sending<'a>;

    fn receive(&mut self, _: SmolInstant) -> Option<(Received, Sending<'_>)> {
        Some((Received(self.inbox.pop_front()?), Sending(&mut self.outbox)))
    }

    fn transmit(&mut self, _: SmolInstant) -> Option<Sending<'_>> {
        Some(Sending(&mut self.outbox))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ethernet, 1514);
        capabilities
    }
}

pub struct Smol {
    queues: Queues,
    interface: Interface,
    sockets: SocketSet<'static>,
    socket: SocketHandle,
    to_send: u64,
    sent: u64,
    pub received: u64,
}

thread_local!(static MILLIS: std::cell::Cell<u32> = const { std::cell::Cell::new(0) });

fn convert(now: Instant) -> SmolInstant {
    SmolInstant::from_micros((now.as_nanos() / 1000) as i64)
}

impl Smol {
    /// Connects from `own` to `peer`, or listens at `own` if there is none.
    pub fn new(random: &mut rand_pcg::Pcg64Mcg, own: End, peer: Option<End>, to_send: u64) -> Self {
        let (mut queues, mut config) =
            (Queues::default(), Config::new(EthernetAddress(own.mac).into()));
        config.random_seed = random.random();
        let mut interface = Interface::new(config, &mut queues, SmolInstant::ZERO);
        interface.update_ip_addrs(|addresses| {
            addresses.push(IpCidr::new((*own.address.ip()).into(), 16)).unwrap()
        });
        let mut buffer =
            || SocketBuffer::new(vec![0; *[4000, 65_535, 300_000].choose(random).unwrap()]);
        let mut socket = Socket::new(buffer(), buffer());
        socket.set_congestion_control(CongestionControl::Cubic);
        socket.set_nagle_enabled(random.random());
        socket.set_tsval_generator(random.random::<bool>().then_some(|| MILLIS.get()));
        match peer {
            Some(peer) => {
                socket.connect(interface.context(), peer.address, own.address.port()).unwrap()
            }
            None => socket.listen(own.address.port()).unwrap(),
        }
        let mut sockets = SocketSet::new(Vec::new());
        let socket = sockets.add(socket);
        Self { queues, interface, sockets, socket, to_send, sent: 0, received: 0 }
    }
}

impl Node for Smol {
    fn deliver(&mut self, frame: Vec<u8>) {
        self.queues.inbox.push_back(frame);
    }

    fn step(&mut self, now: Instant) -> bool {
        MILLIS.set((now.as_nanos() / 1_000_000) as u32 + 1);
        let polled = self.interface.poll(convert(now), &mut self.queues, &mut self.sockets);
        let (socket, before) =
            (self.sockets.get_mut::<Socket>(self.socket), (self.sent, self.received));
        while socket.can_recv() {
            let check = |bytes: &mut [u8]| {
                assert!(
                    (self.received..).zip(&*bytes).all(|(offset, &byte)| byte == pattern(offset))
                );
                (bytes.len(), bytes.len() as u64)
            };
            self.received += socket.recv(check).unwrap();
        }
        while socket.can_send() && self.sent < self.to_send {
            let fill = |room: &mut [u8]| {
                let len = room
                    .iter_mut()
                    .zip(self.sent..self.to_send)
                    .map(|(byte, offset)| *byte = pattern(offset))
                    .count();
                (len, len as u64)
            };
            self.sent += socket.send(fill).unwrap();
        }
        if socket.may_send() && self.sent == self.to_send {
            socket.close();
            return true;
        }
        polled == PollResult::SocketStateChanged || before != (self.sent, self.received)
    }

    fn take_sent(&mut self) -> Option<Vec<u8>> {
        self.queues.outbox.pop_front()
    }

    fn next_event(&mut self, now: Instant) -> Option<Instant> {
        let at = self.interface.poll_at(convert(now), &self.sockets)?;
        Some(Instant::from_nanos(at.total_micros() as u64 * 1000))
    }
}
