//! The tests of RFC 9411 §7, and what each of them measures.

use std::fmt;
use std::str::FromStr;

/// The RFC's "KB".
pub const KB: u64 = 1024;
/// Table 5.
pub const MIXED_OBJECTS: [u64; 10] =
    [KB / 5, 6 * KB, 8 * KB, 9 * KB, 10 * KB, 25 * KB, 26 * KB, 35 * KB, 59 * KB, 347 * KB];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Measure {
    Mix,
    Cps,
    Throughput,
    Latency,
    Concurrency,
}

impl Measure {
    /// Whether the result is a rate or a count of connections.
    pub fn is_of_connections(self) -> bool {
        matches!(self, Self::Cps | Self::Concurrency)
    }
}

/// One test. They sort as their sections do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Topic {
    pub is_secure: bool,
    pub measure: Measure,
}

/// What a test asks the server for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objects {
    Size(u64),
    /// Those of [`MIXED_OBJECTS`], or in the mix those of the scenario.
    Mixed,
}

/// What a test's load is counted in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "command", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "command", serde(rename_all = "snake_case"))]
pub enum Unit {
    ConnectionsPerS,
    TransactionsPerS,
    BitsPerS,
    Connections,
}

impl Topic {
    pub const MIX: Self = Self { is_secure: false, measure: Measure::Mix };

    pub fn all() -> impl Iterator<Item = Self> {
        let four = [Measure::Cps, Measure::Throughput, Measure::Latency, Measure::Concurrency];
        let both = [false, true].map(|is_secure| four.map(|measure| Self { is_secure, measure }));
        [Self::MIX].into_iter().chain(both.into_iter().flatten())
    }

    pub fn section(self) -> String {
        format!("7.{}", 1 + self.measure as u8 + 4 * u8::from(self.is_secure))
    }

    /// Those that the RFC recommends.
    pub fn objects(self) -> Vec<Objects> {
        let sizes: &[u64] = match self.measure {
            Measure::Mix => &[],
            Measure::Cps => &[1, 2, 4, 16, 64],
            Measure::Throughput => &[1, 16, 64, 256],
            Measure::Latency => &[1, 16, 64],
            Measure::Concurrency => &[1],
        };
        let mixed = matches!(self.measure, Measure::Mix | Measure::Throughput);
        let sizes = sizes.iter().map(|size| Objects::Size(size * KB));
        sizes.chain(mixed.then_some(Objects::Mixed)).collect()
    }

    /// That of an objective for it.
    pub fn unit(self) -> Unit {
        match self.measure {
            Measure::Mix | Measure::Throughput => Unit::BitsPerS,
            Measure::Cps => Unit::ConnectionsPerS,
            Measure::Latency => Unit::TransactionsPerS,
            Measure::Concurrency => Unit::Connections,
        }
    }
}

impl fmt::Display for Topic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let measure = format!("{:?}", self.measure).to_lowercase();
        match (self.measure, self.is_secure) {
            (Measure::Mix, _) => f.write_str(&measure),
            (_, false) => write!(f, "http-{measure}"),
            (_, true) => write!(f, "https-{measure}"),
        }
    }
}

impl FromStr for Topic {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().trim_start_matches('§').to_lowercase();
        Self::all().find(|topic| topic.to_string() == text || topic.section() == text).ok_or(
            "use mix, http-cps, http-throughput, http-latency, http-concurrency, those four with https-, or a section from 7.1 to 7.9",
        )
    }
}

impl fmt::Display for Objects {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Size(size) if size > 0 && size.is_multiple_of(KB) => {
                write!(f, "{} KiB", size / KB)
            }
            Self::Size(size) => write!(f, "{size} bytes"),
            Self::Mixed => f.write_str("mixed"),
        }
    }
}

impl FromStr for Objects {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            text if text.eq_ignore_ascii_case("mixed") => Ok(Self::Mixed),
            text => crate::support::values::size(text)
                .map(Self::Size)
                .map_err(|_| "use sizes such as 1KiB,16KiB, or mixed".into()),
        }
    }
}
