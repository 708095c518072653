use std::time::Duration;

use maar_engine::runtime::{Device, RuntimeOptions};
use maar_engine::{App, Config, Conn, Context};

use super::*;
use crate::plan::{Files, Port};
use crate::stats::{Measured, RecentStats, Tally};

/// Completes seven requests, and panics once they have been collected.
#[derive(Default)]
struct Doomed(bool);

impl App for Doomed {
    type State = ();

    fn poll(&mut self, _: &mut Context<'_, ()>) {
        assert!(!self.0, "as planned");
    }

    fn data(&mut self, _: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
        bytes.len()
    }
}

impl Measured for Doomed {
    fn tally(&self, _: maar_engine::Instant) -> (Tally, Duration) {
        (Tally { started: 7, completed: 7, ..Tally::default() }, Duration::from_secs(1))
    }

    fn swap_recent_stats(&mut self, _: &mut RecentStats) {
        self.0 = true;
    }

    fn start(&mut self, _: maar_engine::Instant) {}

    fn stop(&mut self, _: &mut Context<'_, ()>) {}

    fn is_done(&self) -> bool {
        false
    }
}

#[test]
fn a_panic_in_a_shard_ends_the_run_with_its_message_and_a_report() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let files = Files { json: Some(file.path().into()), html: None };
    let runtime = Runtime::start(&RuntimeOptions::new([Device::ring(), Device::ring()])).unwrap();
    let port = Port::new(Device::ring(), Config::new("198.18.0.1/24".parse()));
    let fleet = Fleet::launch(&runtime, &[port], |_| Doomed::default()).unwrap();
    let (outputs, mut monitor) =
        (Outputs::new(&files).unwrap(), Monitor::new(Role::Load, &Reporting::default()).unwrap());
    let report = monitor.watch(Ends { near: &fleet, far: None }, &RunInfo::default(), None, None);
    monitor.stop(fleet);
    let message = monitor.conclude(&report, &outputs).unwrap_err().to_string();
    assert!(message.contains("has stopped: as planned"), "{message}");
    let stored: Report = serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
    assert_eq!((stored.requests.completed, stored.failure), (7, Some(message)));
}
