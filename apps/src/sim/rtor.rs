//! `maar sim rtor`: a lost tail segment, and bulk flows, with and without RTO Restart.

use std::time::Duration;

use maar_engine::TcpEvent;
use serde::Serialize;
use serde_json::json;

use super::Findings;
use super::download::{Download, MSS, Sent, Setup, millis};
use crate::support::table::table;

const RTTS: [u64; 7] = [10, 20, 40, 80, 160, 320, 640];
const SWITCH: [&str; 2] = ["rtor=on", "rtor=off"];

/// Each pair is with RTO Restart on, then off. Times are in milliseconds.
#[derive(Serialize)]
struct Tail {
    rtt_ms: u64,
    /// One segment arrives, so its ACK is delayed; of two, the second is acknowledged at once.
    delayed_ack: bool,
    rto_ms: f64,
    resent_after_ms: [f64; 2],
    transfer_ms: [f64; 2],
    saving: f64,
}

#[derive(Serialize)]
struct Bulk {
    loss: f64,
    transfer_ms: [f64; 2],
    timeouts: [u64; 2],
}

fn setup(seed: u64, bytes: u64, tcp: &str, rtt: u64) -> Setup<'_> {
    Setup {
        seed,
        bytes,
        tcp,
        receive_window: 1 << 20,
        one_way: Duration::from_micros(500 * rtt),
        impair: "",
    }
}

fn lose_tail(seed: u64, tcp: &str, rtt: u64, segments: u64) -> Download {
    let is_tail = |sent: &Sent| sent.offset == (segments - 1) * MSS && !sent.is_retransmission;
    Download::run(&setup(seed, segments * MSS, tcp, rtt), is_tail, |_, _| {})
}

fn tail(seed: u64, rtt: u64, delayed_ack: bool) -> Tail {
    let runs = SWITCH.map(|tcp| lose_tail(seed, tcp, rtt, if delayed_ack { 2 } else { 3 }));
    let resent_after = |run: &Download| {
        let when = |is_it: fn(&&Sent) -> bool| {
            run.sent.iter().find(is_it).expect("the tail is sent twice").at
        };
        millis(when(|sent| sent.is_retransmission) - when(|sent| sent.is_dropped))
    };
    let transfer_ms = runs.each_ref().map(|run| millis(run.time));
    Tail {
        rtt_ms: rtt,
        delayed_ack,
        rto_ms: millis(runs[0].rto),
        resent_after_ms: runs.each_ref().map(resent_after),
        transfer_ms,
        saving: 1.0 - transfer_ms[0] / transfer_ms[1],
    }
}

fn bulk(seed: u64, loss: f64) -> Bulk {
    const RUNS: u64 = 10;
    let impair = format!("rate=50mbit,loss={loss}");
    let runs = SWITCH.map(|tcp| {
        let run = |number| {
            Download::run(
                &Setup { impair: &impair, ..setup(seed.wrapping_add(number), 5_000_000, tcp, 40) },
                |_| false,
                |_, _| {},
            )
        };
        (0..RUNS).map(run).collect::<Vec<_>>()
    });
    Bulk {
        loss,
        transfer_ms: runs
            .each_ref()
            .map(|runs| runs.iter().map(|run| millis(run.time)).sum::<f64>() / RUNS as f64),
        timeouts: runs
            .each_ref()
            .map(|runs| runs.iter().map(|run| run.count(TcpEvent::Timeout)).sum()),
    }
}

pub fn run(seed: u64) -> Findings {
    let tails: Vec<Tail> = [false, true]
        .into_iter()
        .flat_map(|delayed| RTTS.map(|rtt| tail(seed, rtt, delayed)))
        .collect();
    let bulks = [0.0, 0.001, 0.01].map(|loss| bulk(seed, loss));
    let tenths = |value: f64| format!("{value:.1}");
    let tail_table = table(
        ["RTT", "ACK", "RTO", "resent after, on", "off", "transfer, on", "off", "saving"],
        tails.iter().map(|tail| {
            let ([resent_on, resent_off], [on, off]) =
                (tail.resent_after_ms.map(tenths), tail.transfer_ms.map(tenths));
            let ack = if tail.delayed_ack { "delayed" } else { "at once" };
            [
                tail.rtt_ms.to_string(),
                ack.into(),
                tenths(tail.rto_ms),
                resent_on,
                resent_off,
                on,
                off,
                format!("{:.1}%", tail.saving * 100.0),
            ]
        }),
    );
    let bulk_table = table(
        ["loss", "transfer, on", "off", "timeouts, on", "off"],
        bulks.iter().map(|bulk| {
            let ([on, off], [timeouts_on, timeouts_off]) =
                (bulk.transfer_ms.map(tenths), bulk.timeouts.map(|count| count.to_string()));
            [format!("{}%", bulk.loss * 100.0), on, off, timeouts_on, timeouts_off]
        }),
    );
    Findings {
        text: format!(
            "The last segment of a short response is lost. Times are in milliseconds.\n\n{tail_table}\n\
             Bulk flows: 5 MB at 50 Mbit/s and 40 ms, the mean of 10 runs.\n\n{bulk_table}"
        ),
        results: json!({ "tail": tails, "bulk": bulks }),
        charts: SWITCH
            .map(|tcp| lose_tail(seed, tcp, 160, 3).chart(format!("{tcp}, RTT 160 ms"), 0.0..10.0))
            .into(),
    }
}
