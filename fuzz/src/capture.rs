//! Into `maar analyze`: any changes to a small capture, and any headers around its packets.

use maar::analyze::{Source, examine};
use maar_engine::sim::packet::{End, Seg};

/// A handshake, and data that is sent again and reported as a duplicate.
fn frames() -> Vec<Vec<u8>> {
    let (sender, receiver) = (End::of_host(1, 80), End::of_host(2, 5000));
    let data = |seq| Seg {
        ack: Some(1),
        payload: vec![0; 4],
        timestamps: Some((seq, 0)),
        ..Seg::new(sender, receiver, seq)
    };
    let ack = |number| Seg {
        ack: Some(number),
        timestamps: Some((0, 1)),
        ..Seg::new(receiver, sender, 1)
    };
    let syn = Seg { flags: "S".into(), mss: Some(14), ..Seg::new(sender, receiver, 0) };
    let duplicate = Seg { sack: vec![1..5, 1..9], ..ack(9) };
    [syn, ack(1), data(1), data(5), data(1), data(1), ack(5), duplicate]
        .iter()
        .map(Seg::to_frame)
        .collect()
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn template(is_pcapng: bool) -> Vec<u8> {
    let record = |(time, mut frame): (u32, Vec<u8>)| {
        let len = frame.len() as u32;
        if !is_pcapng {
            return [words(&[time, 0, len, len]), frame].concat();
        }
        frame.resize(frame.len().next_multiple_of(4), 0);
        let total = 32 + frame.len() as u32;
        [words(&[6, total, 0, 0, time << 20, len, len]), frame, words(&[total])].concat()
    };
    let pcapng = [
        0x0a0d_0d0a,
        28,
        0x1a2b_3c4d,
        1,
        !0,
        !0,
        28,
        1,
        44,
        1,
        0,
        1 << 16 | 9,
        6,
        8 << 16 | 14,
        0,
        0,
        0,
        44,
    ];
    let header =
        words(if is_pcapng { &pcapng } else { &[0xa1b2_c3d4, 4 << 16 | 2, 0, 0, 65535, 1] });
    header.into_iter().chain((0..).zip(frames()).flat_map(record)).collect()
}

/// Runs the target. Useful work is a flow.
pub fn capture(input: &[u8]) -> bool {
    let Some((mode, changes)) = input.split_first() else { return false };
    let mut bytes = template(mode & 1 != 0);
    bytes.resize(if mode & 2 == 0 { bytes.len().max(changes.len()) } else { changes.len() }, 0);
    bytes.iter_mut().zip(changes).for_each(|(byte, change)| *byte ^= change);
    read(bytes, *mode)
}

const LINK_TYPES: [u32; 24] = [
    1, 0, 6, 9, 10, 51, 100, 101, 104, 105, 107, 113, 117, 119, 127, 163, 192, 197, 204, 239, 242,
    258, 274, 276,
];
const UDP_PORTS: [u16; 12] =
    [1194, 1701, 2152, 3544, 4500, 4754, 4789, 5072, 5247, 6081, 6635, 37008];

/// Runs the target for the decoders. Each of a run of pieces is put before one of the packets, as a
/// link's header or inside IP or UDP. Useful work is a flow.
pub fn wrappings(input: &[u8]) -> bool {
    let Some((&[mode, link, port], mut rest)) = input.split_first_chunk() else { return false };
    let ip = |protocol: u8| {
        [&[2; 12][..], &[8, 0, 0x45, 0, 0, 0, 0, 0, 0, 0, 9, protocol], &[1; 10]].concat()
    };
    let port = UDP_PORTS[usize::from(port) % UDP_PORTS.len()].to_be_bytes();
    let (link, outer) = match mode >> 6 {
        0 | 1 => (LINK_TYPES[usize::from(link) % LINK_TYPES.len()], Vec::new()),
        2 => (1, ip(link)),
        _ => (1, [ip(17), [port; 4].concat()].concat()),
    };
    let (mut bytes, mut headers) = (words(&[0xa1b2_c3d4, 4 << 16 | 2, 0, 0, 65535, link]), &[][..]);
    for (time, frame) in (0..).zip(frames()) {
        if let Some((&len, after)) = rest.split_first() {
            (headers, rest) = after.split_at(after.len().min(len.into()));
        }
        let frame = [&outer, headers, &frame[if mode & 1 == 0 { 0 } else { 14 }..]].concat();
        bytes.extend([words(&[0, time, frame.len() as u32, frame.len() as u32]), frame].concat());
    }
    read(bytes, mode)
}

fn read(bytes: Vec<u8>, mode: u8) -> bool {
    let Ok(source) = Source::new(Box::new(std::io::Cursor::new(bytes)), "it") else { return false };
    let settings = if mode & 4 == 0 { "timestamps=on" } else { "base=srtt,alpha=10" };
    let findings = examine(source, "it", settings.parse().expect("they are valid"), Some(1));
    assert!(
        findings
            .flows
            .iter()
            .all(|flow| flow.events.len() as u64 <= flow.congestion_events.unwrap_or(0))
    );
    assert!(findings.text(5, None).starts_with("Packets"));
    !findings.flows.is_empty()
}
