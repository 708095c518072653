//! A QEMU guest with an IOMMU and two emulated PCI NICs, whose cables end in a namespace.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{Namespace, Outcome, Process, be_patient, run, wait_until};

/// Two cores, each a NUMA node, in software emulation.
const MACHINE: &str = "qemu-system-x86_64 -nodefaults -display none -serial stdio -no-reboot
    -accel tcg -cpu max -smp 2,sockets=2 -m 2G -M q35,kernel-irqchip=split
    -object memory-backend-ram,id=m0,size=1G -numa node,memdev=m0,cpus=0
    -object memory-backend-ram,id=m1,size=1G -numa node,memdev=m1,cpus=1
    -device intel-iommu,intremap=on,caching-mode=on
    -netdev tap,id=a,ifname=virtio,queues=2,script=no,downscript=no
    -device virtio-net-pci,addr=4,netdev=a,mq=on,rss=on,hash=on,vectors=6,disable-legacy=on,iommu_platform=on,romfile=
    -netdev tap,id=b,ifname=e1000e,script=no,downscript=no -device e1000e,addr=5,netdev=b,romfile=
    -virtfs local,path=/usr,mount_tag=usr,security_model=none,readonly=on,multidevs=remap";

/// The second line leaves out what is slow to emulate and protects nothing here.
const KERNEL: &str = "console=ttyS0 intel_iommu=on iommu=pt panic=-1 \
    quiet mitigations=off no5lvl nokaslr init_on_alloc=0 cryptomgr.notests";

/// One of the guest's NICs.
#[derive(Clone, Copy, Debug)]
pub struct GuestNic {
    /// Its PCI address in the guest.
    pub address: &'static str,
    /// The interface at the other end of its cable.
    pub tap: &'static str,
    /// The first three bytes of its subnet, in which Linux is host 1.
    pub subnet: &'static str,
}

/// The running guest. It ends when dropped.
#[derive(Debug)]
pub struct Guest {
    qemu: Process,
    /// Where the cables end.
    pub outside: Namespace,
    share: TempDir,
    jobs: Cell<u32>,
}

/// A shell command that the guest has been given.
#[derive(Debug)]
pub struct Job(PathBuf);

impl Guest {
    /// Two queues, RSS, checksum offload and TSO.
    pub const VIRTIO: GuestNic =
        GuestNic { address: "0000:00:04.0", tap: "virtio", subnet: "198.18.1" };
    /// No RSS.
    pub const E1000E: GuestNic =
        GuestNic { address: "0000:00:05.0", tap: "e1000e", subnet: "198.18.2" };

    /// Boots what `scripts/guest-image` left in `image`, with `maar` on the guest's path.
    pub fn boot(image: &Path, maar: &str) -> Self {
        be_patient();
        let outside = Namespace::create();
        let share = tempfile::tempdir().expect("there is a temporary folder");
        run(Command::new("strip").arg(maar).arg("-o").arg(share.path().join("maar"))).ok();
        for (nic, queues) in [(Self::VIRTIO, "multi_queue"), (Self::E1000E, "")] {
            outside.sh(&format!("ip tuntap add {} mode tap {queues}", nic.tap));
            outside.sh(&format!("ip address add {}.1/24 dev {}", nic.subnet, nic.tap));
            outside.sh(&format!("ip link set {} up", nic.tap));
        }
        let mut command = outside.command(MACHINE);
        command.arg("-kernel").arg(image.join("vmlinuz"));
        command.arg("-initrd").arg(image.join("initramfs"));
        command.args(["-append", KERNEL, "-virtfs"]);
        let path = share.path().display();
        command.arg(format!("local,path={path},mount_tag=share,security_model=none"));
        let qemu = Process::spawn(&mut command);
        let mut guest = Self { qemu, outside, share, jobs: Cell::new(0) };
        let first = guest.start("true");
        wait_until("the guest has booted", || {
            let console = String::from_utf8_lossy(&guest.qemu.stdout()).into_owned();
            assert!(guest.qemu.is_running(), "{}{console}", guest.qemu.stderr());
            first.status().is_some()
        });
        guest
    }

    /// Starts `script` in the guest's shell.
    pub fn start(&self, script: &str) -> Job {
        let job = self.share.path().join(self.jobs.replace(self.jobs.get() + 1).to_string());
        // The guest must not see half of it.
        std::fs::write(&job, script)
            .and_then(|()| std::fs::rename(&job, job.with_extension("sh")))
            .expect("the folder is ours");
        Job(job)
    }

    /// Runs `script` to its end.
    pub fn sh(&self, script: &str) -> Outcome {
        self.start(script).wait()
    }
}

impl Job {
    fn read(&self, extension: &str) -> Vec<u8> {
        std::fs::read(self.0.with_extension(extension)).unwrap_or_default()
    }

    fn status(&self) -> Option<i32> {
        String::from_utf8_lossy(&self.read("status")).strip_suffix('\n')?.parse().ok()
    }

    fn stderr(&self) -> String {
        String::from_utf8_lossy(&self.read("err")).into_owned()
    }

    /// Waits until `text` is on its standard error.
    pub fn printed(self, text: &str) -> Self {
        wait_until(text, || {
            assert!(self.status().is_none(), "it ended: {}", self.stderr());
            self.stderr().contains(text)
        });
        self
    }

    /// Waits for its end.
    pub fn wait(self) -> Outcome {
        wait_until("the guest's command has ended", || self.status().is_some());
        Outcome { code: self.status(), stdout: self.read("out"), stderr: self.stderr() }
    }
}
