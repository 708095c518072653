//! The control thread's part of a run: signals, the line each second, warnings, and the report.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use maar_engine::DropReason;
use maar_engine::runtime::{CoreStats, EndpointStats, Runtime};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::cli::OutputArgs;
use crate::fleet::Fleet;
use crate::output::{self, Destination, note, warn};
use crate::report::{self, Report, Role};
use crate::stats::{Cause, Latencies, Measured, Tally};

/// How often the control thread wakes. It may have to take a shard's core to do so.
const WAKE: Duration = Duration::from_millis(50);
const SECOND: Duration = Duration::from_secs(1);

const OFFLOAD_REMEDY: &str = "the peer leaves its TCP checksums unfinished, as Linux does on a veth; \
     on the peer's end of the link, run: ethtool -K IFACE tx off";

/// Everything that the shards have counted, at one moment.
#[derive(Clone, Debug, Default)]
pub struct Sample {
    pub elapsed: Duration,
    pub total: Tally,
    /// The connections that each shard has opened or accepted.
    pub opened: Vec<u64>,
    /// By name.
    pub devices: Vec<(String, EndpointStats)>,
    /// The time since the launch, which the cores' busy time is a part of.
    pub uptime: Duration,
}

impl Sample {
    pub fn cores(&self) -> impl Iterator<Item = &CoreStats> {
        self.devices.iter().flat_map(|(_, device)| &device.cores)
    }

    fn is_up(&self) -> bool {
        self.devices.iter().all(|(_, device)| device.link_up)
    }

    fn drops(&self, reason: DropReason) -> u64 {
        self.cores().map(|core| core.counters.drops(reason)).sum()
    }
}

/// Says what runs where, and what about that will cost speed.
fn introduce(headline: &str, runtime: &Runtime, sample: &Sample) {
    let cores: Vec<String> = sample.cores().map(|core| core.core.to_string()).collect();
    let memory = if runtime.without_hugepages().is_none() { ", on hugepages" } else { "" };
    note(format_args!("{headline}; core {}{memory}", cores.join(",")));
    if let Some(reason) = runtime.without_hugepages() {
        note(format_args!("note: no hugepages, which works but is slower: {reason}"));
    }
    for (name, stats) in &sample.devices {
        let (shards, device) = (stats.cores.len(), &stats.device);
        if shards > 1 && !(device.rss && device.queues == shards) {
            note(format_args!(
                "note: {name} has {} queues and {} RSS, so its {shards} cores hand packets to each other",
                device.queues,
                if device.rss { "its" } else { "no" }
            ));
        }
        for CoreStats { core, shared, node, .. } in &stats.cores {
            if *shared {
                warn(format_args!(
                    "core {core} is shared with another shard, so figures will be low; see --cores"
                ));
            }
            if let Some((own, devices)) =
                node.zip(device.node).filter(|(own, devices)| own != devices)
            {
                warn(format_args!(
                    "core {core} is on NUMA node {own} and {name} on node {devices}, which is slower; see --cores"
                ));
            }
        }
    }
}

pub struct Monitor {
    role: Role,
    json: Option<Destination>,
    quiet: bool,
    interrupted: Arc<AtomicBool>,
    /// The neighbours that a generator has to reach.
    pub next_hops: std::collections::BTreeSet<std::net::IpAddr>,
    /// When a server stops.
    pub limit: Option<Duration>,
    warned: Vec<String>,
    latencies: Latencies,
    spare_latencies: Arc<Mutex<Vec<Latencies>>>,
}

impl Monitor {
    /// Checks the outputs, and takes over the signals so that they end the run with a report.
    pub fn new(role: Role, output: &OutputArgs) -> Result<Self> {
        let json = Destination::of("--json", output.json.as_deref())?;
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        Ok(Self {
            role,
            json,
            quiet: output.quiet,
            interrupted,
            next_hops: Default::default(),
            limit: None,
            warned: Vec::new(),
            latencies: Latencies::default(),
            spare_latencies: Arc::default(),
        })
    }

    /// Runs the endpoint's applications to their end, and reports.
    pub fn run<A: Measured>(
        mut self,
        runtime: &Runtime,
        fleet: Fleet<A>,
        headline: &str,
    ) -> Result<()> {
        let launched = Instant::now();
        let mut last = Sample { devices: fleet.stats()?, ..Sample::default() };
        introduce(headline, runtime, &last);
        let watched = self.watch(&fleet, launched, &mut last);
        let stopped = fleet.stop();
        let report = Report::new(
            self.role,
            &last,
            &mut self.latencies,
            runtime.without_hugepages().is_none(),
        );
        let published = output::publish(&report::summary(&report), self.json.as_ref(), &report);
        watched?;
        stopped?;
        published?;
        let was_cut_short = self.interrupted.load(Ordering::Relaxed) && last.total.failed() == 0;
        if self.role == Role::Load && last.total.completed == 0 && !was_cut_short {
            bail!("no request completed: {}", self.diagnosis(&last));
        }
        Ok(())
    }

    fn watch<A: Measured>(
        &mut self,
        fleet: &Fleet<A>,
        launched: Instant,
        last: &mut Sample,
    ) -> Result<()> {
        fleet.each(|app, cx| app.start(cx.now()))?;
        let started = Instant::now();
        let (mut next_line, mut stopping) = (started + SECOND, false);
        loop {
            let end = self
                .limit
                .filter(|_| !stopping)
                .map_or(next_line, |limit| next_line.min(started + limit));
            std::thread::sleep(WAKE.min(end.saturating_duration_since(Instant::now())));
            let is_hopeless = self.role == Role::Load
                && last.total.opened == 0
                && last.drops(DropReason::UnfinishedChecksum) > 0;
            let is_over = self.limit.is_some_and(|limit| started.elapsed() >= limit);
            if !stopping && (self.interrupted.load(Ordering::Relaxed) || is_over || is_hopeless) {
                stopping = true;
                fleet.each(|app, cx| app.stop(cx))?;
            }
            let done = fleet.each(|app, _| app.is_done())?.into_iter().all(|done| done);
            if done || Instant::now() >= next_line {
                let (sample, mut interval) = self.sample(fleet, launched)?;
                if !self.quiet && !done {
                    note(format_args!("{}", report::live_line(last, &sample, &mut interval)));
                }
                self.latencies.absorb(&mut interval);
                self.check_health(last, &sample);
                *last = sample;
                next_line = started + SECOND * (started.elapsed().as_secs() as u32 + 1);
            }
            if done {
                return Ok(());
            }
        }
    }

    /// The counts so far, and the latencies since the last sample.
    fn sample<A: Measured>(
        &self,
        fleet: &Fleet<A>,
        launched: Instant,
    ) -> Result<(Sample, Latencies)> {
        let mut sample =
            Sample { devices: fleet.stats()?, uptime: launched.elapsed(), ..Sample::default() };
        // The shards get empty histograms from here, so that they need not allocate.
        let spares = self.spare_latencies.clone();
        spares
            .lock()
            .expect("no holder panics")
            .resize_with(sample.cores().count(), Latencies::default);
        let parts = fleet.each(move |app, cx| {
            let mut latencies = spares.lock().expect("no holder panics").pop().unwrap_or_default();
            app.swap_latencies(&mut latencies);
            (app.tally(cx.now()), latencies)
        })?;
        let mut interval = Latencies::default();
        for ((tally, elapsed), mut latencies) in parts {
            sample.total.add(&tally);
            sample.opened.push(tally.opened);
            sample.elapsed = sample.elapsed.max(elapsed);
            interval.absorb(&mut latencies);
            self.spare_latencies.lock().expect("no holder panics").push(latencies);
        }
        Ok((sample, interval))
    }

    fn check_health(&mut self, before: &Sample, now: &Sample) {
        let link_fell = self.role == Role::Load && before.is_up() && !now.is_up();
        let problems = [
            (now.drops(DropReason::UnfinishedChecksum) > 0).then(|| OFFLOAD_REMEDY.to_owned()),
            (now.total.unreachable > 0).then(|| self.silent_neighbour()),
            link_fell.then(|| "the link has gone down".to_owned()),
        ];
        for problem in problems.into_iter().flatten() {
            if !self.warned.contains(&problem) {
                warn(format_args!("{problem}"));
                self.warned.push(problem);
            }
        }
    }

    fn silent_neighbour(&self) -> String {
        let (Some(first), Some(last)) = (self.next_hops.first(), self.next_hops.last()) else {
            return "nothing answers; check the link".into();
        };
        let neighbour =
            if first == last { first.to_string() } else { format!("one of {first} to {last}") };
        let protocol = if first.is_ipv6() { "neighbour discovery" } else { "ARP" };
        format!(
            "{neighbour} does not answer {protocol}; check the address, the link, --vlan and --gateway"
        )
    }

    /// The likeliest reason why nothing worked.
    fn diagnosis(&self, last: &Sample) -> String {
        let count = |cause: Cause| last.total.errors[cause as usize];
        let received: u64 = last
            .cores()
            .map(|core| core.counters.rx_packets - core.counters.drops(DropReason::Unsupported))
            .sum();
        if last.drops(DropReason::UnfinishedChecksum) > 0 {
            OFFLOAD_REMEDY.into()
        } else if count(Cause::Refused) > 0 {
            "the target refuses connections; check that a server listens on that port".into()
        } else if last.total.unreachable > 0 || received == 0 {
            self.silent_neighbour()
        } else if last.total.opened == 0 {
            "the target does not answer; check its firewall, and its route back to --ip".into()
        } else if count(Cause::Malformed) > 0 {
            "the target's answers are not HTTP/1; check the port".into()
        } else if count(Cause::Reset) + count(Cause::Truncated) > 0 {
            "the target closes connections before it has answered; see its log".into()
        } else {
            "the target did not answer in time; try a longer --duration or --timeout".into()
        }
    }
}
