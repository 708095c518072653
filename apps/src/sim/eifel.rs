//! `maar sim eifel`: a delay spike with each detector, and a receiver that forges its echoes.

use std::time::Duration;

use maar_engine::sim::packet::Seg;
use maar_engine::{Instant, TcpEvent};
use serde::Serialize;
use serde_json::json;

use super::Findings;
use super::download::{Download, Sent, Setup};
use crate::support::table::table;

const BYTES: u64 = 5_000_000;
/// When the trouble begins, on the simulation's clock. The flow has filled the path by then.
const TROUBLE: Duration = Duration::from_millis(1500);

/// The timer and the recovery that RFC 3522 and RFC 4015 assume, so that only the detector differs.
const STANDARD: &str = "rto-margin=1ms,prr=off,hystart=off";
/// One detector at a time.
const DETECTORS: [(&str, &str); 5] = [
    ("none", "eifel=off,dsack=off,frto=off"),
    ("eifel", "dsack=off,frto=off"),
    ("safe-eifel", "eifel=safe,dsack=off,frto=off"),
    ("f-rto", "timestamps=off,dsack=off"),
    ("dsack", "eifel=off,frto=off"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Trouble {
    None,
    /// The data's direction stands still for this many milliseconds.
    Spike(u64),
    /// Three segments of the delayed flight are also lost.
    SpikeAndLoss(u64),
    /// A whole flight is lost, and the receiver claims otherwise.
    Forgery,
}

const SCENARIOS: [(&str, Trouble); 5] = [
    ("no trouble", Trouble::None),
    ("500 ms spike", Trouble::Spike(500)),
    ("2 s spike", Trouble::Spike(2000)),
    ("500 ms spike, 3 losses", Trouble::SpikeAndLoss(500)),
    ("lost flight, forged echo", Trouble::Forgery),
];

#[derive(Serialize)]
struct Row {
    scenario: &'static str,
    detector: &'static str,
    timeouts: u64,
    spurious_timeouts: u64,
    retransmits: u64,
    needless_retransmits: u64,
    goodput_mbit_s: f64,
}

fn download(seed: u64, tcp: &str, trouble: Trouble) -> Download {
    // The first TCP frame on the data's path is the SYN-ACK, after ARP and the SYN.
    let (one_way, start) = (Duration::from_millis(50), Instant::ZERO + TROUBLE);
    let spike = match trouble {
        Trouble::Spike(millis) | Trouble::SpikeAndLoss(millis) => millis,
        _ => 0,
    };
    let impair = format!(
        "rate=10mbit,jitter=100us,spike={spike}ms@{}ms",
        (TROUBLE - 3 * one_way).as_millis()
    );
    let tcp = &format!("{STANDARD},{tcp}");
    // The window just fills the path, so nothing is lost but what the scenario drops.
    let setup =
        Setup { seed, bytes: BYTES, tcp, receive_window: 128 * 1024, one_way, impair: &impair };
    let mut since_trouble = 0;
    let drops = |sent: &Sent| {
        since_trouble += u32::from(sent.at >= start && !sent.is_retransmission);
        match trouble {
            Trouble::SpikeAndLoss(_) => {
                !sent.is_retransmission && [20, 40, 60].contains(&since_trouble)
            }
            Trouble::Forgery => sent.at >= start && sent.at < start + Duration::from_millis(150),
            _ => false,
        }
    };
    // The forger answers the retransmission with the last timestamp that it saw before the gap.
    let (mut last_echo, mut has_forged) = (0, false);
    let on_ack = |at: Instant, ack: &mut Seg| match &mut ack.timestamps {
        Some((_, echo)) if at < start + Duration::from_millis(200) => last_echo = *echo,
        Some((_, echo))
            if trouble == Trouble::Forgery && !std::mem::replace(&mut has_forged, true) =>
        {
            *echo = last_echo
        }
        _ => {}
    };
    Download::run(&setup, drops, on_ack)
}

pub fn run(seed: u64) -> Findings {
    let mut rows = Vec::new();
    for (scenario, trouble) in SCENARIOS {
        let detectors = match trouble {
            Trouble::None => &DETECTORS[1..2],
            Trouble::Forgery => &DETECTORS[..3],
            _ => &DETECTORS,
        };
        rows.extend(detectors.iter().map(|&(detector, tcp)| {
            let run = download(seed, tcp, trouble);
            Row {
                scenario,
                detector,
                timeouts: run.count(TcpEvent::Timeout),
                spurious_timeouts: run.count(TcpEvent::SpuriousTimeout),
                retransmits: run.count(TcpEvent::Retransmit),
                needless_retransmits: run.sent.iter().filter(|sent| sent.is_needless).count()
                    as u64,
                goodput_mbit_s: BYTES as f64 * 8e-6 / run.time.as_secs_f64(),
            }
        }));
    }
    let text = table(
        ["scenario", "detector", "timeouts", "found spurious", "retransmits", "needless", "Mbit/s"],
        rows.iter().map(|row| {
            let [timeouts, spurious, all, needless] =
                [row.timeouts, row.spurious_timeouts, row.retransmits, row.needless_retransmits]
                    .map(|count| count.to_string());
            [
                row.scenario.into(),
                row.detector.into(),
                timeouts,
                spurious,
                all,
                needless,
                format!("{:.2}", row.goodput_mbit_s),
            ]
        }),
    );
    let chart = |&(detector, tcp): &(&str, &str)| {
        download(seed, tcp, Trouble::Spike(500))
            .chart(format!("500 ms spike, detector: {detector}"), 1.1..2.4)
    };
    Findings {
        text: format!("5 MB over 10 Mbit/s and 100 ms.\n\n{text}"),
        results: json!(rows),
        charts: DETECTORS[..2].iter().map(chart).collect(),
    }
}
