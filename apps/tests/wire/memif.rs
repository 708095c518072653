//! Two processes over memif.

use testbed::{Process, Signal, alone, run};

use crate::{maar, report};

#[test]
fn a_server_outlives_clients_that_finish_or_are_killed_and_the_counts_agree() {
    let (_alone, folder) = (alone(), tempfile::tempdir().unwrap());
    let dev = format!("--dev memif:{}/link --json -", folder.path().display());
    let serve = || {
        Process::spawn(&mut maar(&format!("serve -d 300s --ip 198.18.0.1/24 {dev}")))
            .printed("listening")
    };
    let load =
        |flags: &str| maar(&format!("load http://198.18.0.1/ --ip 198.18.0.2/24 {dev} {flags}"));

    let server = serve();
    let first = report(&run(&mut load("-n 200k -c 256")).ok());
    first.has(&[("status.200", 200_000), ("connections.peak", 256)]);
    // More connections than ports, so the server's TIME-WAIT is taken over.
    report(&run(&mut load("-n 100k --requests-per-connection 1")).ok())
        .has(&[("status.200", 100_000)]);
    let served = report(&server.stop().ok());
    served.has(&[("status.200", 300_000), ("connections.opened", 100_256)]);
    // Its announcement has waited for the first client.
    served.has(&[("cores.0.buffers_held", 0)]);
    assert!(served.count("tcp.time_wait_reuses") > 30_000);
    assert!(!folder.path().join("link").exists());

    let mut server = serve();
    for _ in 0..3 {
        let mut doomed = Process::spawn(&mut load("-d 200s")).printed("req/s");
        assert!(run(&mut load("-n 1")).stderr.contains("in use"), "a second client is turned away");
        doomed.signal(Signal::KILL);
        doomed.wait();
    }
    report(&run(&mut load("-n 1000")).ok()).has(&[("status.200", 1000)]);
    assert!(
        run(&mut maar(&format!("serve -d 1s --ip 198.18.0.1/24 {dev}"))).stderr.contains("in use")
    );

    // The client outlives its server too, and the next server needs no clean-up.
    let orphan = Process::spawn(&mut load("-d 200s")).printed("req/s");
    server.signal(Signal::KILL);
    assert!(
        report(&orphan.printed("link has gone down").stop().ok()).count("requests.completed") > 0
    );
    serve().stop().ok();
}

#[test]
fn a_counted_run_ends_when_its_server_vanishes() {
    let folder = tempfile::tempdir().unwrap();
    let dev = format!("--dev memif:{}/link --json -", folder.path().display());
    let mut server = Process::spawn(&mut maar(&format!("serve -d 300s --ip 198.18.0.1/24 {dev}")));
    let load =
        format!("load http://198.18.0.1/ --ip 198.18.0.2/24 {dev} -n 1000m -c 256 --timeout 1s");
    let client = Process::spawn(&mut maar(&load)).printed("req/s");
    server.signal(Signal::KILL);
    assert!(report(&client.wait()).count("errors.timeout") > 0);
}
