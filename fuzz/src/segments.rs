//! A peer that sends any sequence of segments near a connection's windows, under any settings.

use std::time::Duration;

use arbitrary::{Result, Unstructured};
use maar_engine::sim::packet::{End, Seg};
use maar_engine::sim::transfer::{Transfer, pattern};
use maar_engine::sim::{MemoryLink, host};
use maar_engine::{Instant, TcpEvent};

const OWN: End = End::of_host(1, 80);
const PEER: End = End::of_host(2, 5000);
/// The peer's sequence numbers wrap early on.
const PEER_ISS: u32 = u32::MAX - 3000;
const SETTINGS: [&str; 16] = [
    "sack=off",
    "timestamps=off",
    "loss=rack",
    "cc=newreno",
    "eifel=safe",
    "eifel=off",
    "undo-fast=on",
    "nagle=on",
    "icn=observe",
    "icn=control",
    "icn-timestamps=on",
    "delack=0ms",
    "iw=1",
    "mss=100",
    "min-rto=1ms",
    "time-wait=0s",
];

struct Peer {
    shard: maar_engine::Shard<MemoryLink, Transfer>,
    now: Instant,
    /// The shard's first sequence number, and how far beyond it we have acknowledged.
    own_iss: u32,
    acked: u32,
    /// What the shard last acknowledged, and its last timestamp.
    next: u32,
    echo: u32,
}

impl Peer {
    fn send(&mut self, segment: &Seg) {
        let cookies =
            |peer: &mut Self| peer.shard.parts_mut().1.counters().events(TcpEvent::CookieAccepted);
        let before = cookies(self);
        self.shard.link_mut().inbox.push_back(segment.to_frame());
        crate::settle(&mut self.shard, self.now);
        // A fuzzer makes enough guesses to hit on a cookie that it was never sent.
        if let Some(ack) = segment.ack.filter(|_| cookies(self) > before) {
            self.own_iss = ack.wrapping_sub(1);
        }
        for frame in self.shard.link_mut().outbox.drain(..).filter(|frame| frame[12..14] == [8, 0])
        {
            let sent = Seg::parse(&frame).expect("what the shard sends is well formed");
            if sent.has('S') {
                (self.own_iss, self.acked) = (sent.seq, 1);
            }
            let offset = u64::from(sent.seq.wrapping_sub(self.own_iss).wrapping_sub(1));
            assert!(
                sent.payload.iter().zip(offset..).all(|(&byte, at)| byte == pattern(at)),
                "it sends the right bytes"
            );
            self.next = sent.ack.unwrap_or(self.next);
            self.echo = sent.timestamps.map_or(self.echo, |(value, _)| value);
        }
    }

    /// Zeros make the next segment in order.
    fn choose(&mut self, input: &mut Unstructured<'_>) -> Result<Seg> {
        let [flags, pause, len, window, blocks, echo]: [u8; 6] = input.arbitrary()?;
        let mut near = |base: u32| -> Result<u32> {
            let [step, unit]: [u8; 2] = input.arbitrary()?;
            Ok(base.wrapping_add_signed(
                i32::from(step as i8) * [1448, 1, 88, 1 << 24][usize::from(unit & 3)],
            ))
        };
        self.now += Duration::from_micros(u64::from(pause).pow(3));
        let (seq, acked) = (near(self.next)?, near(self.acked)?);
        self.acked = if acked < 200_000 { self.acked.max(acked) } else { self.acked };
        let base = self.own_iss.wrapping_add(acked);
        let sack = (0..blocks & 3).map(|_| Ok(near(base)?..near(base)?)).collect::<Result<_>>()?;
        let clock = (self.now.as_nanos() / 1_000_000) as u32;
        let offset = u64::from(seq.wrapping_sub(PEER_ISS).wrapping_sub(1));
        Ok(Seg {
            ack: (flags & 0x40 == 0).then_some(base),
            flags: "SFRPEC"
                .chars()
                .enumerate()
                .filter(|(bit, _)| flags >> bit & 1 != 0)
                .map(|(_, letter)| letter)
                .collect(),
            window: u16::from(!window).pow(2),
            ecn: blocks >> 2 & 3,
            timestamps: (flags & 0x80 == 0).then(|| {
                (clock.wrapping_sub(u32::from(blocks >> 4)), self.echo.wrapping_sub(echo.into()))
            }),
            sack,
            payload: (offset..).take(5 * usize::from(len)).map(pattern).collect(),
            ..Seg::new(PEER, OWN, seq)
        })
    }
}

/// Runs the target. Useful work is bytes that reach the application.
pub fn segments(input: &[u8]) -> bool {
    let mut input = Unstructured::new(input);
    let (settings, mode): (u16, u8) = input.arbitrary().unwrap_or_default();
    let (mut app, has) = (Transfer::serving(100_000), |bit: u8| mode >> bit & 1 != 0);
    (app.copy, app.read_pause) = (has(0), has(1).then_some((Duration::from_millis(50), 700)));
    let mut shard = host(1, 1, app, |config| {
        let chosen = SETTINGS.iter().enumerate().filter(|(bit, _)| settings >> bit & 1 != 0);
        config.tcp = chosen
            .map(|(_, setting)| *setting)
            .collect::<Vec<_>>()
            .join(",")
            .parse()
            .expect("they are valid");
        (config.listen, config.max_connections, config.max_half_open) =
            (vec![80], 4, usize::from(!has(2)));
        (config.receive_window, config.reassembly_memory) =
            if has(3) { (3000, 8192) } else { (1 << 20, 1 << 20) };
        config.send_memory = if has(4) { 0 } else { 1 << 20 };
    });
    shard.link_mut().capacity = if has(5) { 2 } else { usize::MAX };
    let mut peer = Peer {
        shard,
        now: Instant::ZERO + Duration::from_secs(1),
        own_iss: 0,
        acked: 0,
        next: 0,
        echo: 0,
    };
    peer.send(&Seg {
        flags: if has(6) { "SEC" } else { "S" }.into(),
        mss: Some(1460),
        window_shift: has(7).then_some(14),
        sack_permitted: true,
        timestamps: Some((1, 0)),
        ..Seg::new(PEER, OWN, PEER_ISS)
    });
    while !input.is_empty()
        && let Ok(segment) = peer.choose(&mut input)
    {
        peer.send(&segment);
    }
    crate::assert_nothing_leaks(&mut peer.shard, peer.now);
    peer.shard.parts_mut().0.received > 0
}
