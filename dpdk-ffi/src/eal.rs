//! DPDK's environment: starting it, and calling it from the control thread.

use std::ffi::{CString, c_char, c_int};
use std::marker::PhantomData;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering};

use dpdk_sys as sys;

use crate::diversion::{Diversion, explaining_exit};
use crate::error::c_string;
use crate::{Error, PortId};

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
                    let start = || unsafe { sys::rte_eal_init(count, argv.into_inner()) };
                    let failed = explaining_exit(start) < 0;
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
        let log = diversion.map(Diversion::end).unwrap_or_default();
        if self.verbose {
            eprint!("{log}");
        } else {
            set_log_level(sys::RTE_LOG_CRIT);
        }
        outcome.map_err(|error| Error { log, ..error })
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
