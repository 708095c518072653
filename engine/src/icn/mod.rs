//! Implicit Congestion Notification: congestion events, found by watching a flow's segments and ACKs.
//!
//! This is the algorithm of Anelli, Lochin, Harivelo and Lopez Pacheco, "Transport Congestion Events
//! Detection (TCED)", ACM SAC 2010; section numbers are that paper's. It knows nothing of the TCP
//! that it watches, and should see the flow where the sender does.
//!
//! ```
//! use std::time::Duration;
//! use maar_engine::Instant;
//! use maar_engine::icn::{Ack, Detector, Segment};
//!
//! let at = |millis| Instant::ZERO + Duration::from_millis(millis);
//! let (mut detector, mut events) = (Detector::default(), Vec::new());
//! detector.on_segment(at(0), Segment::new(0, 1000), |event| events.push(event));
//! detector.on_ack(at(100), Ack::new(1000), |event| events.push(event));
//! detector.on_segment(at(100), Segment::new(1000, 1000), |event| events.push(event));
//! // It is sent again, and the ACK takes a whole round trip: the first copy was lost.
//! detector.on_segment(at(400), Segment::new(1000, 1000), |event| events.push(event));
//! detector.on_ack(at(505), Ack::new(2000), |event| events.push(event));
//! assert_eq!((events.len(), events[0].at), (1, at(400)));
//! ```

mod detector;
mod observed;
mod rtt;
mod settings;
#[cfg(test)]
mod tests;

pub use detector::{Cause, Detector, Event};
pub use observed::{Ack, Segment};
pub use rtt::Rtt;
pub use settings::Settings;
