//! Asking an interface's driver what `ethtool` asks it. The layouts are those of `linux/ethtool.h`.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

use crate::linux::{check, request_for};

const GSET: u32 = 0x01;
const GDRVINFO: u32 = 0x03;
const STXCSUM: u32 = 0x17;
const GSTRINGS: u32 = 0x1b;
const GSSET_INFO: u32 = 0x37;
const GFEATURES: u32 = 0x3a;
const GCHANNELS: u32 = 0x3c;
const FEATURE_NAMES: u32 = 4;
/// The words that a name takes.
const NAME: usize = 8;

/// One line of `ethtool -k`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Feature {
    /// It is in use.
    pub is_on: bool,
    /// It cannot be changed.
    pub is_fixed: bool,
}

/// The queues, as `ethtool -l` shows them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Channels {
    /// Those in use that only receive.
    pub rx: u32,
    /// Those in use that receive and send.
    pub combined: u32,
    /// The most of the second kind. Some drivers have none.
    pub max_combined: u32,
}

/// One interface of this thread's network namespace.
#[derive(Debug)]
pub struct Ethtool {
    socket: OwnedFd,
    interface: String,
}

fn bytes(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

fn text(words: &[u32]) -> String {
    String::from_utf8_lossy(bytes(words).split(|&byte| byte == 0).next().unwrap_or_default()).into()
}

impl Ethtool {
    /// For the interface of this name. Whether it exists shows at the first question.
    pub fn new(interface: &str) -> io::Result<Self> {
        let socket =
            socket_with(AddressFamily::INET, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
        Ok(Self { socket, interface: interface.into() })
    }

    /// Sends a command that begins with `start`, and returns it as the kernel has filled it in.
    ///
    /// # Safety
    /// The kernel's answer to that command must fit in `len` words.
    unsafe fn ask(&self, start: &[u32], len: usize) -> io::Result<Vec<u32>> {
        let mut command = start.to_vec();
        command.resize(len, 0);
        let mut request = request_for(&self.interface);
        request.ifr_ifru.ifru_data = command.as_mut_ptr().cast();
        // SAFETY: the request points to the command, which has room for the answer.
        check(unsafe {
            libc::ioctl(self.socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request)
        })?;
        Ok(command)
    }

    /// The name of its driver.
    pub fn driver(&self) -> io::Result<String> {
        // SAFETY: `ethtool_drvinfo` has 196 bytes.
        Ok(text(&unsafe { self.ask(&[GDRVINFO], 49) }?[1..][..NAME]))
    }

    /// Its speed in bits a second, if the driver knows.
    pub fn speed(&self) -> Option<u64> {
        // SAFETY: `ethtool_cmd` has 44 bytes.
        let settings = bytes(&unsafe { self.ask(&[GSET], 11) }.ok()?);
        let half = |at: usize| u32::from(u16::from_ne_bytes([settings[at], settings[at + 1]]));
        let megabits = half(28) << 16 | half(12);
        (![0, 0xffff, u32::MAX].contains(&megabits)).then(|| u64::from(megabits) * 1_000_000)
    }

    /// Its queues.
    pub fn channels(&self) -> io::Result<Channels> {
        // SAFETY: `ethtool_channels` has nine words.
        let answer = unsafe { self.ask(&[GCHANNELS], 9) }?;
        Ok(Channels { rx: answer[5], combined: answer[8], max_combined: answer[4] })
    }

    /// Its features, by the kernel's names, such as `rx-gro`.
    pub fn features(&self) -> io::Result<BTreeMap<String, Feature>> {
        let set = (1u64 << FEATURE_NAMES).to_ne_bytes();
        let [low, high] = [0, 1].map(|half| u32::from_ne_bytes(set.as_chunks().0[half]));
        // SAFETY: the answer has one count for the one set that is asked about.
        let count = unsafe { self.ask(&[GSSET_INFO, 0, low, high], 5) }?[4];
        let blocks = count.div_ceil(32);
        // SAFETY: that count is fixed in a kernel. The second answer has no more blocks than are asked for.
        let (names, states) = unsafe {
            let names = self.ask(&[GSTRINGS, FEATURE_NAMES, count], 3 + NAME * count as usize)?;
            (names, self.ask(&[GFEATURES, blocks], 2 + 4 * blocks as usize)?)
        };
        let feature = |(bit, name): (usize, &[u32])| {
            // A block has the features that are available, requested, active and never changed.
            let has = |word: usize| states[2 + 4 * (bit / 32) + word] >> (bit % 32) & 1 == 1;
            (text(name), Feature { is_on: has(2), is_fixed: !has(0) || has(3) })
        };
        Ok(names[3..].chunks(NAME).enumerate().map(feature).collect())
    }

    /// Has the kernel finish the checksums of what it sends there, as `ethtool -K tx off` does.
    pub fn finish_checksums(&self) -> io::Result<()> {
        // SAFETY: `ethtool_value` has two words.
        unsafe { self.ask(&[STXCSUM, 0], 2) }.map(drop)
    }
}
