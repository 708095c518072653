//! Devices whose limits and faults are known exactly.

use std::collections::HashSet;

use maar_engine::Instant;
use maar_engine::sim::packet::Seg;
use maar_engine::sim::{Direction, Wire};

pub type Device = Box<Wire<'static>>;

pub fn cable() -> Device {
    Box::new(|_, _, _| true)
}

pub fn dead() -> Device {
    Box::new(|_, _, _| false)
}

fn is_syn(direction: Direction, frame: &[u8]) -> bool {
    direction == Direction::Up && Seg::parse(frame).is_some_and(|seg| seg.has('S'))
}

/// A token bucket. It says whether there was enough for a cost.
fn bucket(rate: f64, depth: f64) -> impl FnMut(Instant, f64) -> bool {
    let (mut tokens, mut filled) = (depth, Instant::ZERO);
    move |now, cost| {
        tokens =
            depth.min(tokens + rate * (now - std::mem::replace(&mut filled, now)).as_secs_f64());
        let has_enough = tokens >= cost;
        tokens -= if has_enough { cost } else { 0.0 };
        has_enough
    }
}

/// Drops SYNs beyond this many a second.
pub fn new_connections(rate: f64) -> Device {
    let mut admits = bucket(rate, 2.0);
    Box::new(move |now, direction, frame| !is_syn(direction, frame) || admits(now, 1.0))
}

/// Drops frames beyond this many bits a second, in both directions together.
pub fn throughput(rate: f64) -> Device {
    let mut admits = bucket(rate, rate / 100.0);
    Box::new(move |now, _, frame| admits(now, 8.0 * (frame.len() + 4) as f64))
}

/// Drops SYNs while its table is full.
pub fn table(size: usize) -> Device {
    let mut ports = HashSet::new();
    Box::new(move |_, direction, frame| {
        let Some(seg) = Seg::parse(frame).filter(|_| direction == Direction::Up) else {
            return true;
        };
        if seg.has('F') || seg.has('R') {
            ports.remove(&seg.from.address);
        } else if seg.has('S') && ports.len() < size {
            ports.insert(seg.from.address);
        }
        !seg.has('S') || ports.contains(&seg.from.address)
    })
}

/// Changes every `period`th segment from the server that `is_chosen`.
fn meddling(period: u32, is_chosen: fn(&Seg) -> bool, change: fn(&mut Seg)) -> Device {
    let mut count = 0;
    Box::new(move |_, direction, frame| {
        if let Some(mut seg) =
            Seg::parse(frame).filter(|seg| direction == Direction::Down && is_chosen(seg))
        {
            count += 1;
            if count % period == 0 {
                change(&mut seg);
                *frame = seg.to_frame();
            }
        }
        true
    })
}

/// Ends one connection in so many with a reset in place of the server's FIN, once it has been served.
pub fn resetting(period: u32) -> Device {
    meddling(period, |seg| seg.has('F'), |seg| seg.flags = "R".into())
}

/// Ends each connection at the server with a reset, in place of the client's last ACK.
pub fn resetting_the_server() -> Device {
    let mut has_closed = HashSet::new();
    Box::new(move |_, way, frame| {
        let Some(mut seg) = Seg::parse(frame) else { return true };
        if way == Direction::Down && seg.has('F') {
            has_closed.insert(seg.to.address);
        } else if way == Direction::Up && has_closed.remove(&seg.from.address) {
            seg.flags = "R".into();
            *frame = seg.to_frame();
        }
        true
    })
}

/// Asks the server for 1,000 bytes in place of 1,024, so that every answer is whole and has status 200.
pub fn substituting() -> Device {
    Box::new(|_, _, frame| {
        if let Some(mut seg) =
            Seg::parse(frame).filter(|seg| seg.payload.starts_with(b"GET /bytes/1024"))
        {
            seg.payload[13..15].copy_from_slice(b"00");
            *frame = seg.to_frame();
        }
        true
    })
}

/// Turns one answer in so many into a 403.
pub fn blocking(period: u32) -> Device {
    meddling(
        period,
        |seg| seg.payload.starts_with(b"HTTP/1.1 200"),
        |seg| seg.payload[9..12].copy_from_slice(b"403"),
    )
}

/// Forwards nothing for 150 ms, at this time.
pub fn stalling(millis: u64) -> Device {
    Box::new(move |now, _, _| !(millis..millis + 150).contains(&(now.as_nanos() / 1_000_000)))
}

/// Lets no client's FIN through for 150 ms, at this time.
pub fn slow_to_close(millis: u64) -> Device {
    let (mut stalling, mut clinging) = (stalling(millis), clinging());
    Box::new(move |now, way, frame| stalling(now, way, frame) || clinging(now, way, frame))
}

/// Never lets a client's FIN through.
pub fn clinging() -> Device {
    Box::new(|_, way, frame| {
        way == Direction::Down || !Seg::parse(frame).is_some_and(|seg| seg.has('F'))
    })
}

/// Drops requests beyond this many a second.
pub fn transactions(rate: f64) -> Device {
    let mut admits = bucket(rate, 3.0);
    Box::new(move |now, _, frame| {
        !Seg::parse(frame).is_some_and(|seg| seg.payload.starts_with(b"GET")) || admits(now, 1.0)
    })
}

/// Answers the last ACK of each connection with a reset, as a firewall does that has dropped its state.
pub fn forgetful() -> Device {
    let mut has_closed = HashSet::new();
    Box::new(move |_, way, frame| {
        let Some(mut seg) = Seg::parse(frame) else { return true };
        if way == Direction::Up {
            return !has_closed.contains(&seg.from.address);
        }
        // The server sends its FIN again, since the ACK was dropped.
        if seg.has('F') && !has_closed.insert(seg.to.address) {
            (seg.flags, seg.seq) = ("R".into(), seg.seq.wrapping_add(1));
            *frame = seg.to_frame();
        }
        true
    })
}

/// Its rate of new connections falls after 35 s, which a step of the search never sees.
pub fn tiring(before: f64, after: f64) -> Device {
    let mut rates = [before, after].map(new_connections);
    Box::new(move |now, way, frame| {
        rates[usize::from(now.as_nanos() >= 35_000_000_000)](now, way, frame)
    })
}
