//! Programs on the mirror, two at a time and a core each. The mirror's own meter reads them all.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use maar_benches::{Role, Work};
use testbed::{Process, run, wait_until};

use crate::contenders::{Bench, number, resident, words};

/// Lets rates settle once all connections are open.
const WARMUP: Duration = Duration::from_secs(2);
/// Some servers throw away what arrives as they start.
const CLIENTS_WAIT: &str = "10000";

/// A virtual core can be far slower than its neighbour for seconds, so the programs keep swapping.
const TURNS_A_SECOND: usize = 10;

/// A program and what it does.
#[derive(Clone, Copy, Debug)]
pub enum Player<'a> {
    Maar(&'a Work),
    Peer(&'a Path, &'a Work),
    /// It only swaps the addresses of 128-byte frames: the ceiling.
    Testpmd,
}

/// One line of the meter.
#[derive(Clone, Copy, Debug, Default)]
struct Reading {
    seconds: f64,
    connections: f64,
    answers: f64,
    bytes: f64,
}

fn read(process: &Process) -> Reading {
    let reading = |line: &str| {
        let words = line.rsplit_once("mirror: ")?.1.strip_suffix(" bytes")?.split(' ');
        let figures: Vec<f64> = words.filter_map(|word| word.parse().ok()).collect();
        let [seconds, connections, answers, bytes] = figures.try_into().ok()?;
        Some(Reading { seconds, connections, answers, bytes })
    };
    process.stderr().lines().rev().find_map(reading).unwrap_or_default()
}

/// Waits until the mirror has given or had this many answers, on this many connections.
fn wait_for(process: &mut Process, connections: f64, answers: f64) {
    let mut latest = read(process);
    while latest.connections < connections || latest.answers < answers {
        let earlier = latest.answers;
        wait_until("the mirror counts more answers", || {
            assert!(process.is_running(), "{}", process.stderr());
            std::thread::sleep(Duration::from_millis(100));
            latest = read(process);
            latest.answers > earlier
        });
    }
}

impl Bench {
    fn maar_on_mirror(&self, work: &Work, addresses: &str, core: usize) -> Command {
        let role = match work.role {
            Role::Load if work.closes => {
                format!(
                    "load http://{}/ -c {} --requests-per-connection 1",
                    work.target(),
                    work.connections
                )
            }
            Role::Load if work.varies => format!(
                "load http://{}/{{a}}/{{b}} --var a=1..1000000 --var b=random:1..1000000 -c {}",
                work.target(),
                work.connections
            ),
            Role::Load => format!("load http://{}/ -c {}", work.target(), work.connections),
            Role::Serve => format!("serve --body-size {}", work.body),
        };
        let vlan = if work.vlan == 0 { String::new() } else { format!("--vlan {}", work.vlan) };
        let line = format!(
            "{role} --dev vdev:net_ring0 --ip {addresses} {vlan} --cores {core} -d 10m --json -"
        );
        words(&self.maar, &line)
    }

    fn start(&self, player: Player<'_>, core: usize) -> Process {
        let mut command = match player {
            Player::Maar(work) => self.maar_on_mirror(work, &work.addresses(), core),
            Player::Peer(program, work) => words(program, &format!("{} {core}", work.name)),
            Player::Testpmd => words(
                "dpdk-testpmd",
                &format!(
                    "--lcores=0@{core},1@{core} --no-pci --in-memory --no-telemetry --iova-mode=va --vdev=net_ring0 -- \
                     --total-num-mbufs=4096 --forward-mode=macswap --txpkts=128 --burst=64 --tx-first --stats-period=600"
                ),
            ),
        };
        if let Player::Maar(work) | Player::Peer(_, work) = player {
            command.envs(work.environment());
        }
        Process::spawn(command.env("LD_PRELOAD", &self.mirror).env("MIRROR_WAIT", CLIENTS_WAIT))
    }

    /// The answers a second of each player, or the bits if bodies are long.
    pub fn duel(&self, players: [Player<'_>; 2], round: usize) -> [f64; 2] {
        let mut running = [0, 1].map(|at| (players[at], self.start(players[at], (at + round) % 2)));
        for (player, process) in &mut running {
            let (Player::Maar(work) | Player::Peer(_, work)) = *player else {
                wait_for(process, 0.0, 1.0);
                continue;
            };
            wait_for(process, work.connections.into(), work.connections.into());
        }
        std::thread::sleep(WARMUP);
        let before = running.each_ref().map(|(_, process)| read(process));
        for turn in 1..=TURNS_A_SECOND * self.seconds as usize {
            std::thread::sleep(Duration::from_secs(1) / TURNS_A_SECOND as u32);
            for (at, (_, process)) in running.iter().enumerate() {
                run(&mut words(
                    "taskset",
                    &format!("-a -c -p {} {}", (at + round + turn) % 2, process.id()),
                ))
                .ok();
            }
        }
        let rates = [0, 1].map(|at| {
            let (before, after) = (before[at], read(&running[at].1));
            let done = match players[at] {
                Player::Maar(work) | Player::Peer(_, work) if work.is_bulk() => {
                    8.0 * (after.bytes - before.bytes)
                }
                _ => after.answers - before.answers,
            };
            assert!(done > 0.0, "{:?} has stalled", players[at]);
            done / (after.seconds - before.seconds)
        });
        for (player, mut process) in running {
            if let Player::Maar(_) = player {
                // A generator that is interrupted says so in its exit status.
                assert!(process.is_running(), "{}", process.stderr());
                let report = process.stop().json();
                let troubles =
                    number(&report, "/requests/failed") + number(&report, "/tcp/timeouts");
                assert!(report["hugepages"] == true && troubles == 0.0, "{report:#}");
            }
        }
        rates
    }

    /// The bytes of the whole process for each of ten million connections that have had a request.
    pub fn memory(&self, work: &Work, shares_addresses: bool) -> f64 {
        const HELD: u32 = 10_000_000;
        let work = Work { connections: HELD, ..*work };
        let addresses = match work.role {
            Role::Load if !shares_addresses => "199.0.0.1-199.160.0.0/7",
            // The clients run past the end of a /16, whose last address is no host's.
            Role::Serve => "198.18.0.1/7",
            Role::Load => &work.addresses(),
        };
        let mut command = self.maar_on_mirror(&work, addresses, 1);
        if work.role == Role::Load {
            command.args(["--think-time", "5m"]);
        }
        command.envs(work.environment()).env("LD_PRELOAD", &self.mirror).env("MIRROR_HOLD", "1");
        if !shares_addresses {
            command.env("MIRROR_SOURCES", HELD.to_string()).env("MIRROR_PORTS", "1");
        }
        let mut process = Process::spawn(&mut command);
        wait_for(&mut process, HELD.into(), HELD.into());
        let bytes = resident(&process);
        let report = process.stop().json();
        assert!(
            report["connections"]["peak"] == HELD && report["requests"]["failed"] == 0,
            "{report:#}"
        );
        bytes / f64::from(HELD)
    }
}
