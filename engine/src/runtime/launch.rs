//! From an endpoint's options to a device with a thread on each of its shards.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use crossbeam::channel::{Sender, unbounded};
use dpdk_ffi::linux::PacketSocket;
use dpdk_ffi::{Eal, Offloads, Started};

use super::capture::{Record, Writer};
use super::cores::{self, Claim};
use super::detour::Detour;
use super::dpdk_link::DpdkLink;
use super::kernel::KernelSharing;
use super::memif::{Gate, Relay};
use super::open::Dpdk;
use super::seed::random_seed;
use super::sleep::{Bell, Signal, Sleeper};
use super::threads::{ShardThread, Threads};
use super::worker::Worker;
use super::{CoreStats, Device, DeviceInfo, Endpoint, EndpointOptions, Error, Place};
use crate::net::rss::Rss;
use crate::shard::steering::Steering;
use crate::tcp::TimestampOffset;
use crate::{App, Config, ConfigError, Impairment, Shard};

/// How long a link may take to come up. Copper links negotiate for several seconds.
const LINK_PATIENCE: Duration = Duration::from_secs(10);

/// Makes a shard and its application, and has the worker run it. Only this is compiled for each application.
type Run = Box<dyn Fn(Worker<'_>, ShardSetup<'_>) -> Result<(), ConfigError> + Send + Sync>;

/// All that a shard is made of, but for its application.
struct ShardSetup<'a> {
    place: Place,
    config: &'a Config,
    seed: u128,
    link: DpdkLink,
    steering: Option<Steering>,
    ts_offset: TimestampOffset,
}

/// What the shards of one endpoint have in common.
struct Shared {
    eal: Eal,
    config: Config,
    impairment: Option<Impairment>,
    gate: Arc<Gate>,
    /// What wakes the shards, if they sleep.
    waking: Option<(Bell, Signal)>,
    origin: Instant,
    ts_offset: TimestampOffset,
    run: Run,
}

/// What one shard has for itself.
struct Parts {
    place: Place,
    claim: Claim,
    link: DpdkLink,
    steering: Option<Steering>,
    records: Option<Sender<Record>>,
    snooper: Option<PacketSocket>,
}

pub(super) fn launch<A: App + 'static>(
    dpdk: &Dpdk,
    options: EndpointOptions,
    make_app: impl Fn(Place) -> A + Send + Sync + 'static,
) -> Result<Endpoint<A>, Error> {
    let run: Run = Box::new(move |worker, setup| {
        let shard = Shard::new(setup.config, setup.seed, setup.link, make_app(setup.place))?;
        worker.run(shard.steered(setup.steering).with_ts_offset(setup.ts_offset));
        Ok(())
    });
    start_threads(dpdk, options, run).map(Endpoint::new)
}

fn start_threads(dpdk: &Dpdk, options: EndpointOptions, run: Run) -> Result<Threads, Error> {
    let offloads = offloads_of(&options);
    let EndpointOptions { device, mut config, cores, impairment, capture, .. } = options;
    device.settle(&mut config)?;
    config.validate()?;
    let claims = cores::claim(&cores, device.numa_node(), dpdk.bell.is_some())?;
    let (shards, gate, listens) =
        (claims.len(), Arc::new(Gate::default()), !config.listen.is_empty());
    let port_config = device.port_config(&config, shards, offloads)?;
    let mut sharing = KernelSharing::begin(&device, &mut config, shards)?;
    let start = |sharing: &mut _| device.start(dpdk, port_config, (listens, &gate), sharing);
    let ((mut started, mut relay), rings) =
        sharing.with_sockets(&device, (shards, port_config.room), start)?;
    let waking = dpdk.bell.clone().map(|bell| (bell, device.signal(&sharing.sockets)));
    if started.mtu < config.mtu {
        sharing.notes.push(format!("the MTU is {}, since {device} takes no more", started.mtu));
        config.mtu = started.mtu;
        config.validate()?;
    }
    let snooper = (0..shards).map(|_| sharing.snoop(&device, &config));
    let mut snooper = snooper.collect::<Result<Vec<_>, _>>()?.into_iter().flatten();
    relay.iter_mut().for_each(Relay::admit);
    if !listens {
        wait_for_link(&device, || started.port.is_up() && sharing.has_carrier(), &mut relay)?;
    } else if !sharing.has_carrier() {
        sharing.notes.push(format!("{device} has no link yet"));
    }
    sharing.restart_counts();

    let impaired_speed = impairment.as_ref().and_then(|impairment| impairment.bits_per_second);
    let info = describe(&started, impaired_speed.map(|each| each * shards as u64), &sharing);
    let mut places = (shards > 1)
        .then(|| Steering::group(shards, divide_flows(&started, shards)))
        .into_iter()
        .flatten();
    let mac = started.port.mac().map_err(|error| device.failure(&error))?;
    let mut rings = rings.into_iter();
    let links = DpdkLink::all_of(&mut started, mac).into_iter().map(|link| match rings.next() {
        Some(ring) => link.receiving_from(ring),
        None => link,
    });
    let (writer, sender) = capture.map(|file| Writer::start(file, SystemTime::now())).unzip();
    let shared = Arc::new(Shared {
        eal: dpdk.eal,
        config,
        impairment,
        gate,
        waking,
        origin: Instant::now(),
        ts_offset: TimestampOffset::by_time_of_day(),
        run,
    });
    let mut threads = Threads::new(started.port, info, (relay, sharing), writer, dpdk.bell.clone());
    threads.is_pci = device.pci_address().is_some();
    // The capture's writer ends with its last sender, so this one must go before the threads do.
    let records = sender;
    for (shard, (claim, link)) in claims.into_iter().zip(links).enumerate() {
        let parts = Parts {
            place: Place { shard, shards },
            claim,
            link,
            steering: places.next(),
            records: records.clone(),
            snooper: snooper.next(),
        };
        threads.add(spawn(shared.clone(), parts)?);
    }
    drop(records);
    threads.ask(Arc::new(|_, _| Box::new(())))?;
    Ok(threads)
}

fn offloads_of(options: &EndpointOptions) -> Offloads {
    // An impaired or captured frame is copied, and has to be whole.
    let checksums =
        options.checksum_offload && options.impairment.is_none() && options.capture.is_none();
    Offloads { rx_checksum: checksums, tx_checksum: checksums, tso: options.tso }
}

#[cfg(feature = "unstable")]
pub(super) fn with_link<R>(
    dpdk: &Dpdk,
    options: &EndpointOptions,
    work: impl FnOnce(DpdkLink) -> R,
) -> Result<R, Error> {
    let (device, failure) = (&options.device, |error| options.device.failure(&error));
    let port_config = device.port_config(&options.config, 1, offloads_of(options))?;
    let (mut started, _relay) =
        device.start(dpdk, port_config, (true, &Arc::default()), &mut KernelSharing::default())?;
    let mac = started.port.mac().map_err(failure)?;
    let _registered = dpdk.eal.register_thread().map_err(failure)?;
    Ok(work(DpdkLink::all_of(&mut started, mac).remove(0)))
}

fn wait_for_link(
    device: &Device,
    is_up: impl Fn() -> bool,
    relay: &mut Option<Relay>,
) -> Result<(), Error> {
    let deadline = Instant::now() + LINK_PATIENCE;
    while !is_up() {
        if Instant::now() > deadline || relay.as_ref().is_some_and(Relay::has_ended) {
            return Err(Error::system(match relay.as_mut().and_then(Relay::refusal) {
                Some(reason) => format!("the server of {device} refuses: {reason}"),
                None => format!(
                    "{device} has no link; check its other end, which may be down or in use"
                ),
            }));
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

fn describe(started: &Started, speed: Option<u64>, sharing: &KernelSharing) -> DeviceInfo {
    let Offloads { rx_checksum, tx_checksum, tso } = started.offloads;
    let (driver, queues, rss) =
        (started.driver.clone(), started.queues.len(), started.rss.is_some());
    let (node, notes, clash) = (started.node, sharing.notes.clone(), sharing.clash.clone());
    DeviceInfo {
        driver,
        queues,
        rss,
        rx_checksum,
        tx_checksum,
        tso,
        node,
        mtu: started.mtu,
        speed,
        notes,
        clash,
    }
}

/// Follows the device's RSS where that gives every shard a part, and otherwise divides in software.
fn divide_flows(started: &Started, shards: usize) -> Rss {
    match &started.rss {
        Some(rss) => {
            let has_all = (0..shards as u16).all(|shard| rss.table.contains(&shard));
            let is_usable = has_all && rss.table.iter().all(|&queue| usize::from(queue) < shards);
            Rss::new(
                &rss.key,
                if is_usable { rss.table.clone() } else { Rss::even_table(512, shards) },
            )
        }
        None => Rss::in_software(shards),
    }
}

fn spawn(shared: Arc<Shared>, parts: Parts) -> Result<ShardThread, Error> {
    let Parts { place, claim, link, steering, records, snooper } = parts;
    let (core, (jobs, inbox), failure) = (claim.core, unbounded(), Arc::new(OnceLock::new()));
    let cause = failure.clone();
    let thread = std::thread::Builder::new().name(format!("shard-{core}")).spawn(move || {
        let run = || -> Result<(), Box<dyn std::error::Error>> {
            // Pinned first, so that the shard's memory comes from its core's node.
            if !core_affinity::set_for_current(core_affinity::CoreId { id: core }) {
                return Err("its thread could not be pinned".into());
            }
            let _registered = shared.eal.register_thread()?;
            let stats = CoreStats {
                core,
                shared: claim.is_shared(),
                node: hugepage_setup::Host::this().node_of_core(core),
                ..CoreStats::default()
            };
            let (origin, has_guests) = (shared.origin, link.has_guests());
            let (jobs, gate) = (&inbox, &*shared.gate);
            let sleeper = shared.waking.as_ref().map(|(bell, signal)| {
                Sleeper::new(bell.clone(), signal, place.shards, snooper.as_ref())
            });
            let (claim, sleeper) = (&claim, sleeper.transpose()?);
            let worker = Worker { stats, origin, jobs, gate, has_guests, claim, snooper, sleeper };
            let link = if shared.impairment.is_none() && records.is_none() {
                link
            } else {
                let impairment = shared.impairment.clone().unwrap_or_default();
                DpdkLink::by_way_of(Detour::new(link, &impairment, place.shard, records))
            };
            let setup = ShardSetup {
                place,
                config: &shared.config,
                seed: random_seed()?,
                link,
                steering,
                ts_offset: shared.ts_offset.clone(),
            };
            Ok((shared.run)(worker, setup)?)
        };
        let message = match catch_unwind(AssertUnwindSafe(run)) {
            Ok(Ok(())) => return,
            Ok(Err(error)) => error.to_string(),
            Err(panic) => panic_message(&*panic),
        };
        cause.get_or_init(|| message);
    });
    let thread =
        thread.map_err(|error| Error::system(format!("cannot start a thread: {error}")))?;
    Ok(ShardThread { core, jobs, failure, thread })
}

fn panic_message(panic: &(dyn std::any::Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("it panicked").to_owned()
}
