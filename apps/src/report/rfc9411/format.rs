//! The benchmark's report as `--json` writes it. `docs/rfc9411.md` describes each field.
//!
//! A stored report has to open in every later release, so a new field needs `#[serde(default)]`.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::plan::Unit;
use crate::report::Verdict;

pub const ROLE: &str = "rfc9411";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Results {
    pub schema: u32,
    pub role: String,
    pub version: String,
    pub started_at: Timestamp,
    pub elapsed_s: f64,
    /// There was no device, so it is the reference test of §5.
    pub reference: bool,
    pub interrupted: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure: Option<String>,
    /// The tests that were planned, and not begun when this was written.
    pub pending: Vec<String>,
    #[serde(default)]
    pub verdict: Verdict,
    pub setup: Setup,
    pub departures: Vec<String>,
    pub tests: Vec<Outcome>,
    /// Those that were run only to set the load of another.
    pub supporting: Vec<Outcome>,
}

/// §6.1.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Setup {
    pub dut: Vec<Fact>,
    pub tester: Vec<Fact>,
    pub parameters: Vec<Fact>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fact {
    pub name: String,
    pub text: String,
}

/// One test with one object size and one cipher.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub test: String,
    pub section: String,
    /// A mix has none.
    pub object_size: Option<u64>,
    pub transactions_per_connection: u32,
    pub cipher: Option<String>,
    pub unit: Unit,
    pub objective: Option<f64>,
    /// What was measured at the highest load that kept the criteria for a whole sustain phase.
    pub result: Option<f64>,
    /// That load.
    #[serde(default)]
    pub offered: Option<f64>,
    pub passed: bool,
    /// False if another KPI was at its maximum (§7.2.4.2).
    pub valid: bool,
    /// False if it was cut short.
    pub complete: bool,
    pub limit: Option<Limit>,
    pub remarks: Vec<String>,
    /// These three are of the step that gave the result, or else of one that failed.
    pub kpis: Kpis,
    pub criteria: Vec<Criterion>,
    pub series: Vec<Point>,
    pub steps: Vec<Step>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Culprit {
    Device,
    Link,
    Tester,
}

/// What kept a step from passing, or a result from being higher.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Limit {
    pub by: Culprit,
    pub reason: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Purpose {
    Qualification,
    Objective,
    Search,
    Confirmation,
}

/// One run through the five phases.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub purpose: Purpose,
    pub load: f64,
    pub achieved: f64,
    pub ramp_up_s: f64,
    pub sustain_s: f64,
    pub passed: bool,
    /// Why it does not count and was run again, if it was.
    pub repeated: Option<String>,
    pub limit: Option<Limit>,
    pub kpis: Kpis,
    pub criteria: Vec<Criterion>,
}

/// §6.3, over the sustain phase.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Kpis {
    pub connections_per_s: f64,
    pub transactions_per_s: f64,
    pub concurrent_connections: f64,
    /// At layer 2, in both directions.
    pub throughput_bits_per_s: f64,
    pub tls_handshakes_per_s: Option<f64>,
    pub ttfb_ms: Option<Times>,
    pub ttlb_ms: Option<Times>,
    /// What most handshakes agreed on.
    pub tls: Option<String>,
    /// The requests, each with its own time.
    pub objects: Vec<Object>,
    pub retransmits: u64,
    /// Connections that a reset ended at the server.
    pub server_resets: u64,
    /// The requests that reached the server.
    #[serde(default)]
    pub server_transactions_per_s: Option<f64>,
    /// The smallest that a connection has had so far, in IPv4 and IPv6.
    #[serde(default)]
    pub mss: [Option<u16>; 2],
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Times {
    pub min: f64,
    pub avg: f64,
    pub max: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Object {
    pub name: String,
    pub transactions: u64,
    /// From the request, or for a connection's first from the SYN, to the answer's last byte.
    pub response_ms: Option<Times>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Criterion {
    pub name: String,
    /// Where the RFC has it, such as `7.2.3.3 b`.
    pub clause: String,
    /// Some are optional in the qualifying step.
    pub required: bool,
    pub passed: bool,
    /// All three are shares. The measured value has to stay below the limit plus the allowance.
    pub value: f64,
    pub limit: f64,
    #[serde(default)]
    pub allowance: f64,
    /// For one that counts failures, how many transactions or connections it is of.
    pub out_of: Option<u64>,
    pub shown: String,
}

/// About a second of the sustain phase.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Point {
    /// Its end, from the start of that phase.
    pub second: f64,
    pub connections_per_s: f64,
    pub transactions_per_s: f64,
    pub concurrent_connections: u64,
    pub throughput_bits_per_s: f64,
    pub tls_handshakes_per_s: Option<f64>,
    pub ttfb_ms: Option<Times>,
    pub ttlb_ms: Option<Times>,
}
