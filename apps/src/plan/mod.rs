//! What a run is, as plain data that has been checked.

mod benchmark;
mod closing;
mod entry;
mod journey;
mod load;
mod origin;
mod port;
mod profile;
mod run;
mod site;
mod slice;
mod threshold;
mod topic;

pub use benchmark::{Benchmark, Case, Fact, Method, Phases, TCP_FACT, mss_words};
pub use topic::{KB, MIXED_OBJECTS, Measure, Objects, Topic, Unit};

pub use crate::protocol::Request;
pub use closing::Closing;
pub use entry::Entry;
pub use journey::{Journey, JourneyStep};
pub use load::{Load, LoadOptions};
pub use origin::Origin;
pub use port::{Dpdk, Port};
pub use profile::{Leg, Profile, Step};
pub use run::{Files, Reporting, Serve, Serving, Test};
pub use site::{Behaviour, Listen, Site};
pub use slice::{MAX_SHARDS, Slice};
pub use threshold::{Figure, Threshold, Timing};
