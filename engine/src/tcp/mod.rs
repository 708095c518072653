//! TCP (RFC 9293), one connection at a time.
//!
//! A [`Tcb`] is the connection's state, and each file here adds one job to it. Nothing in this
//! module touches a frame or calls the application: segments come in parsed, go out as
//! descriptions, and the shard does the rest.

mod ack;
mod allowance;
mod close;
mod cold;
mod config;
mod congestion;
mod ecn;
mod env;
mod flags;
mod flight;
mod handshake;
mod input;
mod keep_alive;
mod output;
mod payload;
#[cfg(test)]
pub(crate) mod prediction_tests;
mod reassembly;
mod receive;
mod recovery;
mod ring;
mod rto_restart;
mod rtt;
mod send_queue;
mod sent_log;
mod tcb;
mod time_wait;
mod timers;
mod timestamps;
mod train;
mod watch;

pub(crate) use allowance::Resets;
pub use close::CloseReason;
pub use config::TcpConfig;
pub(crate) use env::Env;
pub(crate) use flags::Flags;
pub(crate) use handshake::{Offer, Origin};
pub(crate) use input::{Verdict, reset_for};
pub(crate) use output::Outgoing;
pub use payload::Payload;
pub use tcb::State;
pub(crate) use tcb::Tcb;
pub(crate) use time_wait::TimeWait;
pub(crate) use timestamps::TimestampOffset;
