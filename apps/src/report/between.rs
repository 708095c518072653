//! What happened between the two ends, from the counts of both.

use maar_engine::TcpEvent;
use serde::{Deserialize, Serialize};

use super::text::{self, Row, group};
use super::{Report, words};
use crate::support::units::grouped;

/// The warm-up is included, since the server cannot tell it from the rest.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Between {
    /// Those that the generator began, and those whose handshake ended at the server.
    pub connections: Passage,
    /// Retransmissions included.
    pub syns: Passage,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub requests: Option<Passage>,
    pub to_server: Direction,
    pub to_client: Direction,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Passage {
    pub sent: u64,
    pub arrived: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Direction {
    pub retransmits: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub congestion_events: Option<u64>,
    /// How many more resets ended a connection at the receiver than the sender sent.
    pub foreign_resets: u64,
}

fn sum<const N: usize>(counts: [u64; N]) -> u64 {
    counts.into_iter().fold(0, u64::saturating_add)
}

fn count(end: &Report, event: TcpEvent) -> u64 {
    end.tcp.get(event.name()).copied().unwrap_or(0)
}

impl Direction {
    fn of(sender: &Report, receiver: &Report) -> Self {
        Self {
            retransmits: count(sender, TcpEvent::Retransmit),
            congestion_events: sender.congestion().map(|(events, _)| events),
            foreign_resets: count(receiver, TcpEvent::ResetReceived)
                .saturating_sub(count(sender, TcpEvent::ResetSent)),
        }
    }

    fn line(&self, end: &str) -> String {
        let mut line = format!("to the {end}: {} retransmits", grouped(self.retransmits));
        if let Some(events) = self.congestion_events {
            line += &format!(", {} congestion events", grouped(events));
        }
        if self.foreign_resets > 0 {
            line += &format!(", {} resets that neither end sent", grouped(self.foreign_resets));
        }
        line
    }
}

impl Passage {
    fn line(&self, what: &str) -> String {
        format!("{} {what} sent, {} arrived", grouped(self.sent), grouped(self.arrived))
    }
}

impl Report {
    /// Adds the far end's report. Requests are compared if both ends count the same ones.
    pub fn set_server(&mut self, server: Self, compares_requests: bool) {
        let (connections, requests) = (&self.connections, &self.requests);
        self.between = Some(Between {
            connections: Passage {
                sent: sum([connections.opened, connections.failed, connections.unanswered()]),
                arrived: server.connections.opened,
            },
            syns: Passage {
                sent: count(self, TcpEvent::SynSent),
                arrived: count(&server, TcpEvent::SynReceived),
            },
            requests: compares_requests.then(|| Passage {
                sent: sum([requests.started, requests.warmup, requests.retried]),
                arrived: server.requests.started,
            }),
            to_server: Direction::of(self, &server),
            to_client: Direction::of(&server, self),
        });
        self.server = Some(Box::new(server));
    }
}

/// Nothing, unless the run had both ends.
pub fn rows(report: &Report) -> Vec<Row> {
    let (Some(between), Some(server)) = (&report.between, &report.server) else {
        return Vec::new();
    };
    let lines = [between.syns.line("SYNs"), between.connections.line("connections")]
        .into_iter()
        .chain(between.requests.iter().map(|requests| requests.line("requests")))
        .chain([between.to_server.line("server"), between.to_client.line("client")]);
    let named = |name: &'static str, counts, glossary| {
        text::in_words(counts, glossary).into_iter().map(move |text| format!("{name}: {text}"))
    };
    let own = text::addresses(server)
        .into_iter()
        .chain(named("failures", &server.errors, words::ERRORS))
        .chain(named("packet drops", &server.drops, words::DROPS))
        .chain([text::cpu(server)]);
    group("Between", lines).chain(group("Server", own)).collect()
}
