//! `maar analyze` on captures whose every packet the test chose, in the forms that captures come in.

mod counting;
mod flows;
mod formats;
mod wrappings;

use std::process::Command;
use std::time::Duration;

use maar_engine::sim::packet::{End, Seg};
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use serde_json::Value;
use testbed::{Outcome, run};

const MAAR: &str = env!("CARGO_BIN_EXE_maar");
const SENDER: End = End::of_host(1, 80);
const RECEIVER: End = End::of_host(2, 5000);

/// A connection as its sender sees it. Times are in ms, and segments of 1,448 bytes count from 0.
#[derive(Clone)]
struct Dialogue {
    packets: Vec<(u64, Seg)>,
    first_seq: u32,
    has_timestamps: bool,
}

impl Dialogue {
    /// With a handshake that takes 100 ms.
    fn new(first_seq: u32, has_timestamps: bool) -> Self {
        let mut dialogue = Self { packets: Vec::new(), first_seq, has_timestamps };
        let syn =
            |from, to, seq| Seg { flags: "S".into(), mss: Some(1460), ..Seg::new(from, to, seq) };
        dialogue.packets.push((0, syn(RECEIVER, SENDER, first_seq ^ 77)));
        dialogue.packets.push((
            0,
            Seg {
                ack: Some((first_seq ^ 77).wrapping_add(1)),
                ..syn(SENDER, RECEIVER, first_seq.wrapping_sub(1))
            },
        ));
        dialogue.ack(100, 0, 0);
        dialogue
    }

    /// A loss at 300 ms, and at 520 ms a retransmission of what was only late.
    fn usual(first_seq: u32, has_timestamps: bool) -> Self {
        let mut d = Self::new(first_seq, has_timestamps);
        d.send(100, 0..2)
            .ack(200, 2, 100)
            .send(200, 2..8)
            .ack(300, 3, 200)
            .send(300, 3..4)
            .send(300, 5..6)
            .ack(410, 8, 300);
        d.send(410, 8..14)
            .ack(520, 8, 410)
            .send(520, 8..9)
            .ack(530, 14, 410)
            .ack(620, 14, 410)
            .sacks(8..9);
        d
    }

    fn seq(&self, segment: u32) -> u32 {
        self.first_seq.wrapping_add(1448 * segment)
    }

    fn send(&mut self, millis: u64, segments: std::ops::Range<u32>) -> &mut Self {
        segments.fold(self, |this, segment| this.send_as_one(millis, segment..segment + 1))
    }

    fn send_as_one(&mut self, millis: u64, segments: std::ops::Range<u32>) -> &mut Self {
        let (payload, timestamps) =
            (vec![7; 1448 * segments.len()], self.has_timestamps.then_some((millis as u32, 1)));
        let seg = Seg::new(SENDER, RECEIVER, self.seq(segments.start));
        self.packets.push((
            millis,
            Seg { ack: Some((self.first_seq ^ 77).wrapping_add(1)), payload, timestamps, ..seg },
        ));
        self
    }

    fn ack(&mut self, millis: u64, next: u32, echo: u32) -> &mut Self {
        let seg = Seg::new(RECEIVER, SENDER, (self.first_seq ^ 77).wrapping_add(1));
        self.packets.push((
            millis,
            Seg {
                ack: Some(self.seq(next)),
                timestamps: self.has_timestamps.then_some((1, echo)),
                ..seg
            },
        ));
        self
    }

    fn last(&mut self) -> &mut Seg {
        &mut self.packets.last_mut().unwrap().1
    }

    fn sacks(&mut self, segments: std::ops::Range<u32>) -> &mut Self {
        let block = self.seq(segments.start)..self.seq(segments.end);
        self.last().sack.push(block);
        self
    }

    fn frames(&self) -> Vec<(Duration, Vec<u8>)> {
        self.packets
            .iter()
            .map(|(millis, seg)| {
                (Duration::from_millis(1_700_000_000_900 + millis), seg.to_frame())
            })
            .collect()
    }

    fn pcap(&self) -> Vec<u8> {
        pcap(PcapHeader::default(), self.frames())
    }
}

fn pcap(header: PcapHeader, frames: Vec<(Duration, Vec<u8>)>) -> Vec<u8> {
    let mut writer = PcapWriter::with_header(Vec::new(), header).unwrap();
    for (time, frame) in frames {
        writer.write_packet(&PcapPacket::new(time, frame.len() as u32, frame).unwrap()).unwrap();
    }
    writer.into_inner()
}

/// Runs a shell script in a folder where the capture is `in`, and `maar` is the binary.
fn shell(capture: &[u8], script: &str) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("in"), capture).unwrap();
    run(Command::new("sh")
        .args(["-ec", &format!("maar() {{ '{MAAR}' \"$@\"; }}; {script}")])
        .current_dir(&folder))
}

fn analyzed(capture: &[u8]) -> Value {
    shell(capture, "maar analyze in --json -").ok().json()
}

/// Segments, retransmits, spurious retransmits and congestion events.
fn counts(flow: &Value) -> [u64; 4] {
    ["segments", "retransmits", "spurious_retransmits", "congestion_events"]
        .map(|name| flow[name].as_u64().unwrap())
}
