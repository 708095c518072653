//! What a run is, as plain data that has been checked.

mod load;
mod profile;
mod request;
mod site;
mod slice;
pub mod target;

pub use load::Plan;
pub use profile::{Leg, Profile};
pub use request::{Answer, Check, Header, Request};
pub use site::{Behaviour, Listen, Site};
pub use slice::{MAX_SHARDS, Slice};
pub use target::Resolved;
