//! DPDK's environment: starting it, keeping its output off the terminal, and finding devices.

use std::ffi::{CString, c_char, c_int};
use std::fs::File;
use std::io::{self, Read, Seek};
use std::marker::PhantomData;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};

use dpdk_sys as sys;
use rustix::stdio::{dup2_stderr, dup2_stdout};

use crate::error::{c_string, check};
use crate::{Error, PortId};

unsafe extern "C" {
    fn fflush(stream: *mut std::ffi::c_void) -> c_int;
}

/// Proof that DPDK has started.
#[derive(Clone, Copy, Debug)]
pub struct Eal {
    verbose: bool,
}

impl Eal {
    /// Starts DPDK with these arguments. Unless `verbose`, it prints nothing, and what it says
    /// during a call that fails is in the error.
    pub fn start(arguments: &[String], verbose: bool) -> Result<Self, Error> {
        let all = std::iter::once("maar").chain(arguments.iter().map(String::as_str));
        let owned = all.map(c_string).collect::<Result<Vec<CString>, _>>()?;
        let count = owned.len() as c_int;
        // The EAL may keep pointers into its arguments.
        let argv: Vec<*mut c_char> =
            owned.into_iter().map(CString::into_raw).chain([std::ptr::null_mut()]).collect();
        let eal = Self { verbose };
        // The EAL pins the thread that starts it, so it gets one of its own, which then stays
        // parked as the main lcore.
        let (sender, receiver) = std::sync::mpsc::channel();
        let argv = std::sync::atomic::AtomicPtr::new(argv.leak().as_mut_ptr());
        eal.control(|| {
            let main_lcore =
                std::thread::Builder::new().name("dpdk-main".into()).spawn(move || {
                    // SAFETY: `argv` holds `count` terminated strings and a null, and is never freed. A
                    // second start is refused with EALREADY.
                    let failed = unsafe { sys::rte_eal_init(count, argv.into_inner()) } < 0;
                    let outcome = if failed { Err(Error::last("starting DPDK")) } else { Ok(eal) };
                    if sender.send(outcome).is_ok() && !failed {
                        loop {
                            std::thread::park();
                        }
                    }
                });
            let no_thread =
                || Error::new("starting DPDK's thread", rustix::io::Errno::AGAIN.raw_os_error());
            main_lcore.map_err(|_| no_thread())?;
            receiver.recv().map_err(|_| no_thread())?
        })
    }

    /// Runs control-plane calls, which DPDK does not make thread-safe, one at a time and with the
    /// process's output diverted. Drivers and libbpf print directly, so a log stream would not do.
    pub(crate) fn control<T>(self, calls: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        static CONTROL: Mutex<()> = Mutex::new(());
        let _exclusive = CONTROL.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        // SAFETY: this only stores an integer.
        let set_log_level = |level| unsafe { sys::rte_log_set_global_level(level) };
        set_log_level(sys::RTE_LOG_DEBUG);
        let diversion = Diversion::begin();
        let outcome = calls();
        let log = diversion.and_then(Diversion::end).unwrap_or_default();
        if self.verbose {
            eprint!("{log}");
        } else {
            set_log_level(sys::RTE_LOG_CRIT);
        }
        outcome.map_err(|error| Error { log, ..error })
    }

    /// Makes a virtual device from `arguments`, such as `net_null0,size=64`.
    pub fn add_virtual(self, arguments: &str) -> Result<PortId, Error> {
        let text = c_string(&format!("vdev:{arguments}"))?;
        self.control(|| {
            // SAFETY: the string is terminated, and is copied.
            check("creating the device", unsafe { sys::rte_dev_probe(text.as_ptr()) })
        })?;
        self.find(arguments.split(',').next().unwrap_or_default())
    }

    /// The port of the device with this name or PCI address.
    pub fn find(self, name: &str) -> Result<PortId, Error> {
        let (name, mut id) = (c_string(name)?, 0);
        self.control(|| {
            // SAFETY: both pointers are valid for the call.
            check("finding the port", unsafe {
                sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id)
            })
        })?;
        Ok(PortId(id))
    }

    /// Two ports of the ring driver, joined back to back by rings of `slots`, a power of two.
    pub fn ring_pair(self, slots: u32) -> Result<[PortId; 2], Error> {
        let ring = || {
            let flags = sys::RING_F_SP_ENQ | sys::RING_F_SC_DEQ;
            // SAFETY: the name is terminated, and is copied.
            let ring = unsafe { sys::rte_ring_create(unique_name().as_ptr(), slots, 0, flags) };
            if ring.is_null() { Err(Error::last("creating a ring")) } else { Ok(ring) }
        };
        let port = |rx, tx| {
            // SAFETY: each ring is valid for good, and gets one consumer and one producer, since a
            // queue has one owner. The two lists of one ring are copied.
            let id = unsafe { sys::rte_eth_from_rings(unique_name().as_ptr(), &rx, 1, &tx, 1, 0) };
            u16::try_from(id).map(PortId).map_err(|_| Error::last("creating a ring port"))
        };
        self.control(|| {
            let (there, back) = (ring()?, ring()?);
            Ok([port(back, there)?, port(there, back)?])
        })
    }

    /// Gives the calling thread an lcore id, and with it a cache in every pool.
    pub fn register_thread(self) -> Result<RegisteredThread, Error> {
        // SAFETY: the EAL has started.
        if unsafe { sys::rte_thread_register() } < 0 {
            return Err(Error::last("registering a thread"));
        }
        Ok(RegisteredThread(PhantomData))
    }
}

/// Where this DPDK looks for its drivers.
pub fn plugin_folder() -> &'static str {
    let path = std::ffi::CStr::from_bytes_until_nul(sys::RTE_EAL_PMD_PATH);
    path.ok().and_then(|path| path.to_str().ok()).unwrap_or_default()
}

/// A name for a ring, pool or port that no other in the process has.
pub(crate) fn unique_name() -> CString {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    CString::new(format!("maar{}", NEXT.fetch_add(1, Ordering::Relaxed)))
        .expect("digits hold no NUL")
}

/// Gives the thread's lcore id back when dropped.
#[derive(Debug)]
pub struct RegisteredThread(PhantomData<*const ()>);

impl Drop for RegisteredThread {
    fn drop(&mut self) {
        // SAFETY: this is the thread that registered, as the type cannot be sent to another.
        unsafe { sys::rte_thread_unregister() }
    }
}

/// Standard output and error, sent to a file in memory for a while.
struct Diversion {
    log: File,
    stdout: OwnedFd,
    stderr: OwnedFd,
}

impl Diversion {
    fn begin() -> io::Result<Self> {
        let log =
            File::from(rustix::fs::memfd_create("dpdk-log", rustix::fs::MemfdFlags::CLOEXEC)?);
        let (stdout, stderr) = (
            io::stdout().as_fd().try_clone_to_owned()?,
            io::stderr().as_fd().try_clone_to_owned()?,
        );
        let diversion = Self { log, stdout, stderr };
        dup2_stdout(&diversion.log)?;
        dup2_stderr(&diversion.log)?;
        Ok(diversion)
    }

    fn end(mut self) -> io::Result<String> {
        // SAFETY: a null stream means all of C's streams.
        unsafe { fflush(std::ptr::null_mut()) };
        let mut bytes = Vec::new();
        self.log.rewind()?;
        self.log.read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into())
    }
}

impl Drop for Diversion {
    fn drop(&mut self) {
        // There is nowhere left to report a failure of these.
        let _ = (dup2_stdout(&self.stdout), dup2_stderr(&self.stderr));
    }
}
