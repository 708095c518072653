//! One connection through a middlebox: its rewritten numbers, and its proxied handshake.

use rand::RngExt;
use rand_pcg::Pcg64Mcg;

use super::Meddling;
use crate::sim::Direction::{self, Down, Up};
use crate::sim::packet::Seg;

/// The window scale that the proxy announces in the server's name.
const PROXY_SHIFT: u8 = 7;

/// A segment that leaves the box, and which way.
pub(super) struct Sent(pub Direction, pub Seg);

#[derive(Debug)]
enum Proxy {
    /// The client has been answered, if it has sent its SYN.
    Answering(Option<Seg>),
    /// The server has been sent that SYN, after this ACK from the client.
    Connecting(Seg),
    /// The server's own window scale, if there is one.
    Joined(Option<u8>),
}

#[derive(Debug)]
pub(super) struct Flow {
    inner_port: u16,
    pub outer_port: u16,
    pub is_rejected: bool,
    /// What is added to the client's sequence numbers, and to the server's and its timestamps. Until
    /// a proxy has joined its two handshakes, the server's are the proxy's own first values.
    client_shift: u32,
    server_shift: u32,
    server_ts_shift: u32,
    proxy: Option<Proxy>,
}

impl Flow {
    /// The box's `number`th, from this port of the client's.
    pub fn new(number: usize, port: u16, meddling: &Meddling, random: &mut Pcg64Mcg) -> Self {
        let mut shift = |applies: bool| if applies { random.random() } else { 0 };
        Self {
            inner_port: port,
            outer_port: if meddling.rewrites_ports { 40_000 + number as u16 } else { port },
            is_rejected: number < meddling.rejects,
            client_shift: shift(meddling.rewrites_sequence),
            server_shift: shift(meddling.rewrites_sequence || meddling.proxies_handshake),
            server_ts_shift: shift(meddling.proxies_handshake),
            proxy: meddling.proxies_handshake.then_some(Proxy::Answering(None)),
        }
    }

    /// What the box sends for `seg`.
    pub fn pass(&mut self, direction: Direction, mut seg: Seg, meddling: &Meddling) -> Vec<Sent> {
        if meddling.strips_scaling && direction == Up {
            seg.window_shift = None;
        }
        match (&mut self.proxy, direction, seg.has('S')) {
            (None, ..) | (Some(Proxy::Joined(_)), _, false) => {
                vec![self.rewrite(direction, seg, meddling)]
            }
            (Some(Proxy::Answering(saved)), Up, true) => {
                // The proxy knows nothing of ECN.
                *saved = Some(Seg { flags: "S".into(), ..seg.clone() });
                vec![Sent(Down, self.answer(&seg))]
            }
            (Some(Proxy::Answering(saved @ Some(_))), Up, false) if !seg.has('R') => {
                let syn = saved.take().expect("it has just been matched");
                self.proxy = Some(Proxy::Connecting(Seg { seq: syn.seq.wrapping_add(1), ..seg }));
                vec![self.rewrite(Up, syn, meddling)]
            }
            (Some(Proxy::Connecting(ack)), Down, true) => {
                let ack = ack.clone();
                self.join(seg, ack, meddling)
            }
            _ => Vec::new(),
        }
    }

    /// A SYN-ACK with a closed window, which agrees to every option whatever the server will say.
    fn answer(&self, syn: &Seg) -> Seg {
        Seg {
            ack: Some(syn.seq.wrapping_add(1)),
            flags: "S".into(),
            window: 0,
            timestamps: syn.timestamps.map(|(value, _)| (self.server_ts_shift, value)),
            mss: Some(1460),
            window_shift: syn.window_shift.map(|_| PROXY_SHIFT),
            sack_permitted: syn.sack_permitted,
            ..Seg::new(syn.to, syn.from, self.server_shift)
        }
    }

    /// Completes the server's handshake, and opens the client's window.
    fn join(&mut self, syn_ack: Seg, ack: Seg, meddling: &Meddling) -> Vec<Sent> {
        self.server_shift = self.server_shift.wrapping_sub(syn_ack.seq);
        self.server_ts_shift =
            self.server_ts_shift.wrapping_sub(syn_ack.timestamps.unwrap_or_default().0);
        self.proxy = Some(Proxy::Joined(syn_ack.window_shift));
        let update = Seg {
            ack: syn_ack.ack,
            window: syn_ack.window >> syn_ack.window_shift.unwrap_or(0),
            timestamps: syn_ack.timestamps,
            ..Seg::new(syn_ack.from, syn_ack.to, syn_ack.seq.wrapping_add(1))
        };
        vec![self.rewrite(Up, ack, meddling), self.rewrite(Down, update, meddling)]
    }

    fn rewrite(&self, direction: Direction, mut seg: Seg, meddling: &Meddling) -> Sent {
        let (own, other) = match direction {
            Up => (self.client_shift, self.server_shift),
            Down => (self.server_shift, self.client_shift),
        };
        (seg.seq, seg.ack) =
            (seg.seq.wrapping_add(own), seg.ack.map(|ack| ack.wrapping_sub(other)));
        for block in seg.sack.iter_mut().filter(|_| !meddling.forgets_sack_blocks) {
            *block = block.start.wrapping_sub(other)..block.end.wrapping_sub(other);
        }
        seg.timestamps = seg.timestamps.map(|(value, echo)| match direction {
            Up => {
                (value, if seg.has('S') { echo } else { echo.wrapping_sub(self.server_ts_shift) })
            }
            Down => (value.wrapping_add(self.server_ts_shift), echo),
        });
        match direction {
            Up => seg.from.address.set_port(self.outer_port),
            Down => seg.to.address.set_port(self.inner_port),
        }
        if let (Some(Proxy::Joined(Some(shift))), Down) = (&self.proxy, direction) {
            seg.window = (u32::from(seg.window) << shift >> PROXY_SHIFT) as u16;
        }
        Sent(direction, seg)
    }
}
