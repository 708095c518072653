//! `maar analyze` on a capture that a release wrote, and on its first frames inside VXLAN.

use testbed::run;

use crate::json::{assert_fields_kept, assert_values_kept, read};
use crate::{maar, stored, stored_since};

#[test]
fn a_capture_gives_the_same_fields_and_flows() {
    for file in stored("capture.pcap").chain(stored_since("0.2.0", "tunnel.pcap")) {
        let mut old = read(&file.with_extension("json"));
        let new = run(maar("analyze --json -").arg(&file)).ok().json();
        assert_fields_kept(&old, &new, &[], "capture");
        // The rest is words, or estimates that a later version may make better.
        let facts = ["schema", "started_at", "duration_s", "packets", "complete", "flows"];
        old.as_object_mut().unwrap().retain(|key, _| facts.contains(&key.as_str()));
        let facts = ["flow", "src", "dst", "bytes", "segments", "handshake_seen", "one_way"];
        for flow in old["flows"].as_array_mut().unwrap() {
            flow.as_object_mut().unwrap().retain(|key, _| facts.contains(&key.as_str()));
        }
        assert_values_kept(&old, &new, "capture");
    }
}
