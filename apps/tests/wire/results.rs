//! What a run shows: progress, series, metrics, the page, thresholds and what limited it.

use std::process::Command;

use testbed::{LINUX_IP, Nginx, Process, Signal, Veth, alone, arguments, cores, run, wait_until};

use crate::{MAAR, demo, load, maar, on_veth, report};

/// The seconds that have elapsed and that are left, in each frame of the live view.
fn clocks(shown: &str) -> impl Iterator<Item = [u64; 2]> {
    let seconds = |clock: &str| {
        let (minutes, seconds) = clock.split_once(':')?;
        Some(60 * minutes.parse::<u64>().ok()? + seconds.parse::<u64>().ok()?)
    };
    shown.split("%  ").filter_map(move |frame| {
        let (elapsed, left) = frame.split_once(" left")?.0.split_once(" elapsed, ")?;
        Some([seconds(elapsed)?, seconds(left)?])
    })
}

#[test]
fn a_terminal_gets_a_live_view_and_a_pipe_gets_lines() {
    let line = "demo -R 100 -d 200s";
    let piped = Process::spawn(&mut maar(line)).printed(" req/s ").stop().ok().stderr;
    assert!(!piped.contains(['\x1b', '\r']), "{piped}");

    let line = format!("echo $$; stty cols 100 rows 30; exec {MAAR} {}", arguments(line).join(" "));
    let terminal = Process::spawn(
        Command::new("script").args(["-qefc", &line, "/dev/null"]).env("TERM", "xterm"),
    );
    let mut shown = String::new();
    wait_until("a second has been shown", || {
        shown = String::from_utf8_lossy(&terminal.stdout()).into();
        clocks(&shown).any(|[elapsed, _]| elapsed > 0)
    });
    run(Command::new("kill").args(["-INT", shown.split_whitespace().next().unwrap()])).ok();
    let shown = terminal.wait().ok().text();
    assert!(clocks(&shown).all(|[elapsed, left]| (elapsed + left).abs_diff(200) <= 1), "{shown}");
    for part in ["Latency       p50 ", "\x1b[2K", "completed in"] {
        assert!(shown.contains(part), "no {part} in {shown}");
    }
    assert!(!shown.contains(" req/s "));
}

#[test]
fn two_cores_send_a_slow_schedule_once_and_the_series_adds_up() {
    let veth = Veth::create();
    let nginx = Nginx::start(&veth.linux, "");
    let report = report(
        &load(&veth, "packet", &format!("/ -R 1 -d 10s --warmup 1s --cores {}", cores(2))).ok(),
    );
    report.has(&[("requests.completed", 10), ("requests.warmup", 1), ("bytes.body_rx", 640)]);
    assert_eq!(
        (report.over_time("completed"), report.over_time("body_rx"), nginx.log().len()),
        (10, 640, 11)
    );
    assert!(report.count("series.1.second") > 0 && report.number("series.0.busy.1") < 1.0);
    // The mark of HdrHistogram's compressed form.
    assert!(report.text("histograms.request").starts_with("HISTF"));
}

#[test]
fn promtool_accepts_the_metrics_which_agree_with_the_report() {
    let (veth, page) = (Veth::create(), tempfile::NamedTempFile::new().unwrap());
    let promtool =
        std::env::var("MAAR_TOOLS").expect("this needs promtool; use `make test`") + "/promtool";
    let _nginx = Nginx::start(&veth.linux, "");
    veth.maar.sh("ip link set lo up");
    // After the first request of each connection, it waits.
    let line =
        format!("load http://{LINUX_IP}/ -d 200s -c 37 --think-time 150s --metrics 127.0.0.1:9100");
    let generator = Process::spawn(&mut on_veth(&veth, "packet", &line)).printed("metrics are at");
    let _silent = veth.maar.enter(|| std::net::TcpStream::connect("127.0.0.1:9100").unwrap());
    let mut text = String::new();
    wait_until("the metrics have the requests", || {
        text = veth.maar.sh("curl -sSf http://127.0.0.1:9100/metrics");
        text.contains("\nmaar_requests_completed_total 37\n")
    });
    for line in [
        "maar_responses_total{status=\"200\"} 37",
        "maar_connections_open 37",
        "maar_request_duration_seconds_bucket{le=\"50\"} 37",
    ] {
        assert!(text.lines().any(|own| own == line), "no {line} in {text}");
    }
    std::fs::write(&page, text).unwrap();
    run(Command::new("sh")
        .args(["-c", "\"$0\" check metrics <\"$1\"", &promtool])
        .arg(page.path()))
    .ok();
    report(&generator.stop().ok()).has(&[("requests.completed", 37)]);
}

#[test]
fn the_page_is_self_contained_and_users_text_stays_text() {
    let folder = tempfile::tempdir().unwrap();
    let in_folder = |line: &str, more: &[&str]| run(maar(line).args(more).current_dir(&folder));
    let read = |name| std::fs::read_to_string(folder.path().join(name)).unwrap();
    let more = [
        "/status/503?a='&b",
        "-H",
        "X-A: </pre><script>alert(\"1\")</script>",
        "-H",
        "Authorization: hunter2",
    ];
    in_folder("demo -d 1500ms -R 2k --impair loss=5% --html a.html --json a.json", &more).ok();
    let page = read("a.html");
    for part in [
        "Rate",
        "Latency",
        "Latency by percentile",
        "Errors",
        "TCP recovery events",
        "Load on each core",
    ] {
        assert!(page.contains(&format!("aria-label=\"{part}\"><svg")), "{part}");
    }
    assert!(
        page.contains("status 5xx")
            && page.contains("&lt;script&gt;alert(&quot;1&quot;)")
            && page.contains("&amp;b")
    );
    assert!(
        ["<script", "src=", "href=", "url(", "hunter2"].iter().all(|part| !page.contains(part))
    );
    assert!(!read("a.json").contains("hunter2"));
    assert!(
        in_folder("report a.json --html b.html", &[])
            .ok()
            .text()
            .contains("503 Service Unavailable: ")
    );
    assert_eq!(read("b.html"), page);

    // A stored report may have been edited, and names also reach the charts and the terminal.
    let mut edited: serde_json::Value = serde_json::from_str(&read("a.json")).unwrap();
    edited["series"][0]["errors"]["<script>"] = 1.into();
    edited["errors"]["\x1b[2J<script>"] = 1.into();
    std::fs::write(folder.path().join("c.json"), edited.to_string()).unwrap();
    assert!(!in_folder("report c.json --html c.html", &[]).ok().stdout.contains(&0x1b));
    assert!(!read("c.html").contains("<script"));
}

#[test]
fn a_missed_threshold_gives_status_3_and_still_a_report() {
    for (rules, code) in [
        ("p99<100s --threshold errors<1% --threshold rate>0.1", 0),
        ("p50<10ms", 3),
        ("rate>1m", 3),
    ] {
        let outcome = demo(&format!("/delay/10 -n 8 --threshold {rules}"));
        assert_eq!(report(&outcome).0["thresholds"][0]["passed"], code == 0);
        assert_eq!((outcome.code, outcome.stderr.contains("MISSED")), (Some(code), code == 3));
    }
    let veth = Veth::create();
    let _nginx = Nginx::start(&veth.linux, "");
    // The second port refuses.
    let half = load(
        &veth,
        "packet",
        "/ -n 8 --requests-per-connection 1 --target-ports 2 --threshold errors<49%",
    );
    assert!(half.code == Some(3) && half.stderr.contains("errors<49% (50.0%)"), "{half:?}");
}

#[test]
fn the_search_shows_its_steps_and_reports_the_best() {
    let _alone = alone().sleeping();
    // One connection does 100 of these a second, less what the server's timer adds to each.
    let outcome = demo("/delay/10 -c 1 --find-max -R 40 -d 800ms --threshold p50<10s").ok();
    let report = report(&outcome);
    let (steps, best) =
        (report.0["search"]["steps"].as_array().unwrap(), report.number("search.max_rate"));
    // Only a rate that has failed is tried again, and then its second try decides.
    let is_judged_right = |(at, step): (usize, &serde_json::Value)| {
        let is_repeated = steps[at + 1..].iter().any(|later| later["rate"] == step["rate"]);
        step["passed"] == (!is_repeated && step["rate"].as_f64().unwrap() <= best)
    };
    let above = steps.iter().map(|step| step["rate"].as_f64().unwrap()).filter(|&rate| rate > best);
    let bound = above.reduce(f64::min).unwrap();
    assert_eq!(steps.iter().filter(|step| step["rate"] == bound).count(), 2, "{steps:?}");
    assert!(
        (80.0..110.0).contains(&best)
            && steps.len() > 3
            && steps.iter().enumerate().all(is_judged_right),
        "{}",
        report.0
    );
    assert!(report.text("workload.description").contains(&format!(" {best} requests/s")));
    assert_eq!(outcome.stderr.lines().filter(|line| line.starts_with("at ")).count(), steps.len());

    let hopeless = demo("/delay/20 --find-max -R 40 -d 200ms --threshold p50<1ms");
    assert!(hopeless.code == Some(3) && hopeless.json()["search"]["max_rate"].is_null());
}

#[test]
fn the_summary_names_what_limited_the_run() {
    let _alone = alone().sleeping();
    for (line, cause) in [
        ("/delay/200 -c 2 -d 1s", "connections"),
        ("/delay/200 -c 2 -d 1s -R 100", "connections"),
        ("/delay/50 -c 1 -d 2s --pipeline 20", "target"),
        ("/bytes/99000000 -c 2 -d 2s --impair rate=10mbit", "nic"),
        ("/delay/200 -n 2 -R 1", "none"),
    ] {
        let outcome = demo(line);
        assert!(
            report(&outcome).text("limit.cause") == cause && outcome.stderr.contains("Limited by"),
            "{line}: {}",
            outcome.stderr
        );
    }
    // Two seconds of a schedule of four pass while the generator has no core.
    let mut generator = Process::spawn(&mut maar("demo -R 1000 -n 4000 --json -")).printed("req/s");
    generator.signal(Signal::STOP);
    std::thread::sleep(std::time::Duration::from_secs(2));
    generator.signal(Signal::CONT);
    let report = report(&generator.wait().ok());
    assert_eq!((report.text("limit.cause"), report.over_time("completed")), ("cpu", 4000));
}
