//! What `analyze` found, as `--json` writes it and as a table. `docs/captures.md` describes the fields.

use serde::Serialize;

use super::trace::Trace;
use crate::support::table::table;
use crate::support::units::{grouped, size, time};

/// How many of a flow's events the text names.
const SHOWN_EVENTS: usize = 8;

#[derive(Debug, Serialize)]
pub struct Findings {
    pub schema: u32,
    pub started_at: Option<jiff::Timestamp>,
    pub duration_s: f64,
    pub packets: u64,
    pub skipped: crate::report::Counts,
    pub complete: bool,
    pub warnings: Vec<String>,
    pub flows: Vec<Flow>,
}

#[derive(Debug, Default, Serialize)]
pub struct Flow {
    pub flow: u64,
    pub src: String,
    pub dst: String,
    pub start_s: f64,
    pub duration_s: f64,
    pub bytes: u64,
    pub segments: u64,
    pub handshake_seen: bool,
    pub one_way: bool,
    pub gaps: u64,
    pub out_of_order: u64,
    pub rtt_us: Option<Rtt>,
    pub retransmits: u64,
    pub spurious_retransmits: Option<u64>,
    pub congestion_events: Option<u64>,
    pub loss_event_ratio: Option<f64>,
    pub events: Vec<Event>,
    #[serde(skip)]
    pub trace: Option<Box<Trace>>,
}

#[derive(Debug, Serialize)]
pub struct Rtt {
    pub min: f64,
    pub smoothed: f64,
    pub max: f64,
    pub samples: u64,
}

#[derive(Debug, Serialize)]
pub struct Event {
    pub time_s: f64,
    pub confirmed_s: f64,
    pub offset: i64,
    pub cause: &'static str,
}

impl Flow {
    fn row(&self) -> [String; 11] {
        let known = |cell: Option<String>| cell.unwrap_or_else(|| "-".into());
        [
            self.flow.to_string(),
            self.src.clone(),
            self.dst.clone(),
            size(self.bytes),
            grouped(self.segments),
            known(self.rtt_us.as_ref().map(|rtt| time(rtt.min))),
            known(self.rtt_us.as_ref().map(|rtt| time(rtt.smoothed))),
            grouped(self.retransmits),
            known(self.spurious_retransmits.map(grouped)),
            known(self.congestion_events.map(grouped)),
            known(self.loss_event_ratio.map(|ratio| format!("{:.4}%", 100.0 * ratio))),
        ]
    }

    fn event_times(&self) -> Option<String> {
        let count = self.congestion_events.filter(|&count| count > 0)?;
        let time = |event: &Event| match event.cause {
            "loss" => format!("{:.6}", event.time_s),
            cause => format!("{:.6} ({cause})", event.time_s),
        };
        let times: Vec<_> = self.events.iter().take(SHOWN_EVENTS).map(time).collect();
        let more = count - times.len() as u64;
        let more = if more > 0 { format!(" and {} more", grouped(more)) } else { String::new() };
        Some(format!("flow {}: {}{more}\n", self.flow, times.join(", ")))
    }
}

impl Findings {
    /// The `top` flows with the most events, then retransmits, then bytes; or else only flow `only`.
    pub fn text(&self, top: usize, only: Option<u64>) -> String {
        let mut flows: Vec<_> =
            self.flows.iter().filter(|flow| only.is_none_or(|only| flow.flow == only)).collect();
        flows.sort_by_key(|flow| {
            std::cmp::Reverse((flow.congestion_events, flow.retransmits, flow.bytes))
        });
        flows.truncate(top);
        let total = |count: fn(&Flow) -> u64| grouped(self.flows.iter().map(count).sum());
        let mut text = format!(
            "Packets: {} in {:.3} s. Flows with data: {}. Retransmits: {}, of which spurious: {}. Congestion events: {}.\n",
            grouped(self.packets),
            self.duration_s,
            total(|_| 1),
            total(|flow| flow.retransmits),
            total(|flow| flow.spurious_retransmits.unwrap_or(0)),
            total(|flow| flow.congestion_events.unwrap_or(0)),
        );
        let headings = [
            "flow",
            "from",
            "to",
            "bytes",
            "segments",
            "min RTT",
            "SRTT",
            "retransmits",
            "spurious",
            "events",
            "loss event ratio",
        ];
        if !flows.is_empty() {
            text += &format!("\n{}", table(headings, flows.iter().map(|flow| flow.row())));
        }
        if only.is_none() && flows.len() < self.flows.len() {
            text += &format!(
                "and {} more; see --top and --json\n",
                grouped((self.flows.len() - flows.len()) as u64)
            );
        }
        let times: String = flows.iter().filter_map(|flow| flow.event_times()).collect();
        if !times.is_empty() {
            text += &format!("\nCongestion events, in seconds from the first packet\n{times}");
        }
        text
    }
}
