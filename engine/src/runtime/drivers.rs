//! DPDK's drivers are plug-ins, which distributions package one by one.

use std::path::Path;

/// What to do about it, if the plug-in for `driver`, such as `net_memif`, is not installed.
pub(super) fn missing(driver: &str) -> Option<String> {
    let folder = Path::new(dpdk_ffi::plugin_folder());
    let file = format!("librte_{driver}.so");
    let mut files = std::fs::read_dir(folder).into_iter().flatten().flatten();
    if files.any(|entry| entry.file_name().to_string_lossy().starts_with(&file)) {
        return None;
    }
    // The folder is named after the ABI, as in `pmds-23.0`, and so are the packages.
    let abi = folder.file_name()?.to_str()?.trim_start_matches("pmds-").split('.').next()?;
    let package = format!("librte-{}{abi}", driver.replace('_', "-"));
    Some(format!(
        "DPDK has no driver {driver} in {}; on Debian or Ubuntu, install {package}",
        folder.display()
    ))
}
