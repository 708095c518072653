//! `--idle`: a core that spins, and one that sleeps until something wakes it.

use std::time::Instant;

use testbed::{MAAR_IP, Nginx, Process, Veth, alone, cores, pattern, wait_until};

use crate::{DRIVERS, beds, curl, demo, load, report, serve};

/// A shard that nothing wakes sleeps for 100 ms, so this many waits would outlast any test.
const TURNS: u64 = 3000;

/// How often the shard of `process` has gone to sleep, and the seconds for which it has run.
fn usage(process: &Process) -> (u64, f64) {
    let threads = std::fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    let read = |thread: &std::fs::DirEntry, name| std::fs::read_to_string(thread.path().join(name));
    let is_shard = |thread: &_| read(thread, "comm").is_ok_and(|name| name.starts_with("shard-"));
    let shard = threads.flatten().find(is_shard).unwrap();
    let status = read(&shard, "status").unwrap();
    let sleeps = status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"));
    // The 14th and 15th fields are in hundredths of a second.
    let stat = read(&shard, "stat").unwrap();
    let ticks = stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap());
    (sleeps.unwrap().trim().parse().unwrap(), ticks.sum::<f64>() / 100.0)
}

#[test]
fn by_default_a_core_spins_in_both_roles_on_each_driver() {
    let _alone = alone();
    for (veth, driver) in beds() {
        let server = serve(&veth, driver, "");
        assert!(curl(&veth, "/bytes/1000000") == pattern(1_000_000));
        let (sleeps, seconds) = usage(&server);
        wait_until("the idle shard has used its core", || usage(&server).1 > seconds + 0.15);
        assert_eq!(usage(&server).0, sleeps);
        assert_eq!(report(&server.stop().ok()).0["idle_sleep"], false);

        let nginx = Nginx::start(&veth.linux, "");
        let outcome = load(&veth, driver, "/ -n 2000 --requests-per-connection 4").ok();
        report(&outcome).has(&[("status.200", 2000)]);
        assert!(nginx.log().len() == 2000 && !outcome.stderr.contains("--idle"));
    }
}

#[test]
fn a_core_that_may_sleep_leaves_its_time_to_others_and_each_frame_wakes_it() {
    // With two, one shard also has to wake the other.
    for (driver, shards) in DRIVERS.into_iter().flat_map(|driver| [(driver, 1), (driver, 2)]) {
        let veth = Veth::create();
        let server = serve(&veth, driver, &format!("--cores {}", cores(shards)));
        let ((sleeps, seconds), since) = (usage(&server), Instant::now());
        wait_until("the shard has slept", || usage(&server).0 > sleeps + 10);
        assert!(usage(&server).1 - seconds < 0.02 + since.elapsed().as_secs_f64() / 2.0);

        veth.linux.sh(&format!("ab -q -n {TURNS} http://{MAAR_IP}/"));
        let served = report(&server.stop().ok());
        served.has(&[("status.200", TURNS)]).assert_all_cores_worked(shards);
        assert_eq!(served.0["idle_sleep"], true);
    }
}

#[test]
fn a_timer_and_a_delayed_frame_wake_it_too() {
    let veth = Veth::create();
    for (flags, path) in [("", "delay/1"), ("--impair delay=300us", "")] {
        let server = serve(&veth, "packet", flags);
        veth.linux.sh(&format!("h2load --h1 -n {TURNS} http://{MAAR_IP}/{path}"));
        report(&server.stop().ok()).has(&[("status.200", TURNS)]);
    }
}

#[test]
fn the_demos_ends_wake_each_other_and_its_summary_has_a_warning() {
    let outcome = demo(&format!("-c 1 -n {TURNS}")).ok();
    report(&outcome).has(&[("status.200", TURNS)]);
    assert!(outcome.stderr.contains("with --idle sleep, these latencies"), "{}", outcome.stderr);
}
