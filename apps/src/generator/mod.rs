//! The generator on one core: users run journeys, whose requests go out on connections and are timed.
//!
//! | Part | Owns | Does not know |
//! |---|---|---|
//! | `arrivals` | when the next user starts | connections |
//! | `users` | each user's next step, its values and its think time | bytes |
//! | `pool` | which connection has room; opening and retiring | protocols |
//! | `retry` | whether and when a request is sent again | protocols' bytes |
//! | the codec | writing an exchange and recognising its answer, under an ID | rates and reports |
//! | `ledger` | every count and latency | what happens next |
//!
//! `work` joins the parts that know no protocol, and `io` the codecs and the transport. `step` decides
//! what a connection does next, and `driver` does it. `outcome`, `read`, `lifecycle` and `dispatch`
//! pass it the engine's events, and each uses only those before it.

mod app;
mod arrivals;
mod codecs;
mod connection;
mod dispatch;
mod driver;
mod exchanges;
mod io;
mod ledger;
mod lifecycle;
mod likeness;
mod location;
mod mix;
mod outcome;
mod pool;
mod read;
mod retry;
mod run;
mod shares;
mod span;
mod step;
mod stopwatch;
#[cfg(test)]
mod tests;
mod ticket;
mod timeline;
mod upload;
mod users;
mod work;

pub use app::{Generator, PlainHttp};
pub use io::Carrier;
