//! Two network namespaces joined by a veth pair. No traffic can leave them.

use std::fs::File;
use std::io::ErrorKind;
use std::net::TcpListener;
use std::os::fd::AsFd;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::run;

/// The address of Linux's end.
pub const LINUX_IP: &str = "198.18.0.1";
/// The same after [`Veth::with_ipv6`].
pub const LINUX_IPV6: &str = "2001:db8::1";
/// The address for maar's end, which the kernel knows nothing of.
pub const MAAR_IP: &str = "198.18.0.2";

/// A network namespace that is deleted when dropped.
#[derive(Debug)]
pub struct Namespace {
    /// Its name for `ip netns`.
    pub name: String,
}

impl Namespace {
    /// Makes one, which needs root.
    pub fn create() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let name = format!("maar-{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
        let made = run(Command::new("ip").args(["netns", "add", &name]));
        assert_eq!(
            made.code,
            Some(0),
            "network namespaces need root; use `make test`: {}",
            made.stderr
        );
        Self { name }
    }

    /// A command that runs inside. `line` is split at white space.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name]).args(line.split_whitespace());
        for proxy in ["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"] {
            command.env_remove(proxy);
        }
        command
    }

    /// Runs `line` inside, and returns its output. It must succeed.
    #[track_caller]
    pub fn sh(&self, line: &str) -> String {
        run(&mut self.command(line)).ok().text()
    }

    /// Runs each of the `lines` as the arguments of `ip` inside. All must succeed.
    #[track_caller]
    pub fn ip(&self, lines: &str) {
        let file = tempfile::NamedTempFile::new().expect("there is a temporary folder");
        std::fs::write(&file, lines).expect("the file is ours");
        run(Command::new("ip").args(["-netns", &self.name, "-batch"]).arg(file.path())).ok();
    }

    /// Sets each `net.….name=value` inside. A setting that this kernel lacks is left out.
    pub fn sysctl(&self, settings: &str) {
        let set = |setting: &str| {
            let (name, value) = setting.split_once('=').expect("a setting has a value");
            match std::fs::write(format!("/proc/sys/{}", name.replace('.', "/")), value) {
                Err(error) if error.kind() != ErrorKind::NotFound => panic!("{setting}: {error}"),
                _ => {}
            }
        };
        self.enter(|| settings.split_whitespace().for_each(set));
    }

    /// A socket that listens inside, at every address.
    pub fn listen(&self, port: u16) -> TcpListener {
        self.enter(|| TcpListener::bind(("::", port)).expect("the port is free"))
    }

    /// Runs `job` on a thread that is inside. A socket stays where it was made.
    pub fn enter<T: Send>(&self, job: impl FnOnce() -> T + Send) -> T {
        let handle = File::open(format!("/run/netns/{}", self.name)).expect("the namespace exists");
        let inside = || {
            move_into_link_name_space(handle.as_fd(), Some(LinkNameSpaceType::Network))
                .expect("root may");
            job()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().expect("the job succeeds"))
    }

    /// The kernel's counter of this name, as `nstat` calls it.
    pub fn counter(&self, name: &str) -> u64 {
        let text = self.sh(&format!("nstat --ignore --noupdate --zeros {name}"));
        let line =
            text.lines().find(|line| line.starts_with(name)).expect("the kernel has the counter");
        line.split_whitespace()
            .nth(1)
            .and_then(|count| count.parse().ok())
            .expect("a count follows the name")
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        run(Command::new("ip").args(["netns", "delete", &self.name]));
    }
}

/// Linux's TCP on `linux0` in one namespace, and a bare interface `maar0` in another.
#[derive(Debug)]
pub struct Veth {
    /// Where Linux's end is.
    pub linux: Namespace,
    /// Where the other end is.
    pub maar: Namespace,
    /// The address of Linux's end.
    pub linux_ip: &'static str,
    /// The address for the other end.
    pub maar_ip: &'static str,
}

impl Veth {
    /// A pair on which Linux finishes its checksums and sends no oversized frames.
    pub fn create() -> Self {
        let veth = Self::with_default_offloads();
        veth.linux.sh("ethtool -K linux0 tx off");
        veth
    }

    /// A pair as the kernel makes it.
    pub fn with_default_offloads() -> Self {
        Self::with_queues(1)
    }

    /// A pair with a real NIC's settings at maar's end: four queues, and GRO on.
    pub fn like_a_nic() -> Self {
        let veth = Self::with_queues(4);
        veth.linux.sh("ethtool -K linux0 tx off");
        veth.maar.sh("ethtool -K maar0 gro on");
        veth
    }

    /// The same pair with only one of its queues in use, as `xdp:` needs.
    pub fn on_one_queue(self) -> Self {
        self.linux.sh("ethtool -L linux0 rx 1 tx 1");
        self.maar.sh("ethtool -L maar0 rx 1 tx 1");
        self
    }

    fn with_queues(count: u32) -> Self {
        let queues = format!("numrxqueues {count} numtxqueues {count}");
        let (linux, maar) = (Namespace::create(), Namespace::create());
        linux.ip(&format!(
            "link add linux0 {queues} type veth peer name maar0 {queues} netns {}
             address add {LINUX_IP}/16 dev linux0
             link set lo up
             link set linux0 up",
            maar.name
        ));
        maar.sysctl("net.ipv6.conf.maar0.disable_ipv6=1");
        maar.ip("link set maar0 up");
        Self { linux, maar, linux_ip: LINUX_IP, maar_ip: MAAR_IP }
    }

    /// The same pair with IPv6 in place of IPv4.
    pub fn with_ipv6(self) -> Self {
        let veth = Self { linux_ip: LINUX_IPV6, maar_ip: "2001:db8::2", ..self };
        veth.linux.ip(&format!(
            "address delete {LINUX_IP}/16 dev linux0
             address add {LINUX_IPV6}/64 dev linux0 nodad"
        ));
        veth
    }

    /// Whether its addresses are IPv6.
    pub fn is_ipv6(&self) -> bool {
        self.linux_ip.contains(':')
    }
}
