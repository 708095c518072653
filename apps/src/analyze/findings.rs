//! What `analyze` found, as `--json` writes it and as a table. `docs/captures.md` describes the fields.

use serde::{Deserialize, Serialize};

use super::trace::Trace;
use crate::report::{Figure, Sheet};
use crate::support::table::table;
use crate::support::units::{grouped, size, time};

/// How many of a flow's events the text names.
const SHOWN_EVENTS: usize = 8;
/// How many kinds of unread packets it names.
const SHOWN_KINDS: usize = 8;

#[derive(Debug, Serialize, Deserialize)]
pub struct Findings {
    pub schema: u32,
    pub started_at: Option<jiff::Timestamp>,
    pub duration_s: f64,
    pub packets: u64,
    pub skipped: crate::report::Counts,
    #[serde(default)]
    pub unread: crate::report::Counts,
    pub complete: bool,
    pub warnings: Vec<String>,
    pub flows: Vec<Flow>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Flow {
    pub flow: u64,
    pub src: String,
    pub dst: String,
    #[serde(default)]
    pub tunnel: Option<String>,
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
    #[serde(default)]
    pub disproved_events: u64,
    pub loss_event_ratio: Option<f64>,
    pub events: Vec<Event>,
    #[serde(skip)]
    pub trace: Option<Box<Trace>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Rtt {
    pub min: f64,
    pub smoothed: f64,
    pub max: f64,
    pub samples: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Event {
    pub time_s: f64,
    pub confirmed_s: f64,
    pub offset: i64,
    pub cause: std::borrow::Cow<'static, str>,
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
        let time = |event: &Event| match &*event.cause {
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
    fn total(&self, count: fn(&Flow) -> u64) -> u64 {
        self.flows.iter().map(count).fold(0, u64::saturating_add)
    }

    /// The totals, to set beside another capture's.
    pub fn sheet(&self) -> Sheet {
        let mut rtts: Vec<_> =
            self.flows.iter().filter_map(|flow| Some(flow.rtt_us.as_ref()?.smoothed)).collect();
        rtts.sort_by(f64::total_cmp);
        let mut figures = vec![
            Figure::rate("seconds", self.duration_s),
            Figure::count("packets", self.packets),
            Figure::count("flows", self.total(|_| 1)),
            Figure::count("bytes", self.total(|flow| flow.bytes)),
            Figure::count("segments", self.total(|flow| flow.segments)),
            Figure::count("segments retransmitted", self.total(|flow| flow.retransmits)),
            Figure::count(
                "spurious retransmits",
                self.total(|flow| flow.spurious_retransmits.unwrap_or(0)),
            ),
            Figure::count(
                "congestion events",
                self.total(|flow| flow.congestion_events.unwrap_or(0)),
            ),
        ];
        figures.extend(
            rtts.get(rtts.len() / 2).map(|&rtt| Figure::new("median SRTT", rtt, time(rtt))),
        );
        let facts = vec![("Cut short".into(), if self.complete { "no" } else { "yes" }.into())];
        Sheet { kind: "a capture", facts, figures }
    }

    fn unread_line(&self) -> Option<String> {
        let mut kinds: Vec<_> = self.unread.iter().collect();
        kinds.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        let sum = |kinds: &[(_, &u64)]| grouped(kinds.iter().map(|kind| kind.1).sum());
        let (shown, rest) = kinds.split_at(kinds.len().min(SHOWN_KINDS));
        let named = shown.iter().map(|&(kind, &count)| format!("{kind}: {}", grouped(count)));
        let others = (!rest.is_empty()).then(|| format!("others: {}", sum(rest)));
        let list = named.chain(others).collect::<Vec<_>>().join(", ");
        (!kinds.is_empty()).then(|| format!("Packets not read: {} ({list}).\n", sum(&kinds)))
    }

    /// The `top` flows with the most events, then retransmits, then bytes; or else only flow `only`.
    pub fn text(&self, top: usize, only: Option<u64>) -> String {
        let mut flows: Vec<_> =
            self.flows.iter().filter(|flow| only.is_none_or(|only| flow.flow == only)).collect();
        flows.sort_by_key(|flow| {
            std::cmp::Reverse((flow.congestion_events, flow.retransmits, flow.bytes))
        });
        flows.truncate(top);
        let total = |count: fn(&Flow) -> u64| grouped(self.total(count));
        let mut text = format!(
            "Packets: {} in {:.3} s. Flows with data: {}. Retransmits: {}, of which spurious: {}. Congestion events: {}.\n",
            grouped(self.packets),
            self.duration_s,
            total(|_| 1),
            total(|flow| flow.retransmits),
            total(|flow| flow.spurious_retransmits.unwrap_or(0)),
            total(|flow| flow.congestion_events.unwrap_or(0)),
        );
        text.extend(self.unread_line());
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
        let tunnel =
            |flow: &&Flow| Some(format!("flow {}: {}\n", flow.flow, flow.tunnel.as_ref()?));
        let tunnels: String = flows.iter().filter_map(tunnel).collect();
        if !tunnels.is_empty() {
            text += &format!("\nTunnels\n{tunnels}");
        }
        let times: String = flows.iter().filter_map(|flow| flow.event_times()).collect();
        if !times.is_empty() {
            text += &format!("\nCongestion events, in seconds from the first packet\n{times}");
        }
        text
    }
}
