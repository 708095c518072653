use std::ffi::{CStr, CString, c_int};

/// A DPDK call that failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{call}: {}", self.cause())]
pub struct Error {
    /// What was being done.
    pub call: &'static str,
    /// The positive error number.
    pub errno: i32,
    /// What DPDK and its libraries printed meanwhile.
    pub log: String,
}

impl Error {
    /// The [`call`](Self::call) that a smaller MTU would fix.
    pub const SETTING_MTU: &str = "setting the MTU";

    pub(crate) fn new(call: &'static str, errno: i32) -> Self {
        Self { call, errno, log: String::new() }
    }

    /// For calls that leave their error in `rte_errno`.
    pub(crate) fn last(call: &'static str) -> Self {
        // SAFETY: this only reads a thread-local integer.
        Self::new(call, unsafe { dpdk_sys::maar_errno() })
    }

    /// The failure that the log reports, or else the text of the error number.
    pub fn cause(&self) -> String {
        failure_in(&self.log).map(str::to_owned).unwrap_or_else(|| {
            // SAFETY: the result is a terminated string in a thread-local buffer, and is copied at once.
            unsafe { CStr::from_ptr(dpdk_sys::rte_strerror(self.errno)) }.to_string_lossy().into()
        })
    }
}

/// The first line that reports a failure, since later ones only pass it on.
pub(crate) fn failure_in(log: &str) -> Option<&str> {
    const SIGNS: &str =
        "cannot,can't,could not,couldn't,error,fail,invalid,not ,unknown,unrecognized";
    let reports_failure =
        |line: &&str| SIGNS.split(',').any(|sign| line.to_ascii_lowercase().contains(sign));
    log.lines().find(reports_failure).map(str::trim)
}

/// For calls that return a negated error number.
pub(crate) fn check(call: &'static str, status: c_int) -> Result<(), Error> {
    if status < 0 { Err(Error::new(call, -status)) } else { Ok(()) }
}

pub(crate) fn c_string(text: &str) -> Result<CString, Error> {
    CString::new(text)
        .map_err(|_| Error::new("passing text to DPDK", rustix::io::Errno::INVAL.raw_os_error()))
}
