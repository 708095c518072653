//! What a whole command costs.

use std::path::Path;
use std::process::Command;

use testbed::run;

/// Runs `line` with `file` as its last argument. Returns the seconds, and the most memory in MB.
pub fn measure(line: &str, file: &Path) -> (f64, f64) {
    let started = std::time::Instant::now();
    let outcome = run(Command::new("time").args(["-f", "%M"]).args(line.split(' ')).arg(file)).ok();
    let kilobytes = outcome.stderr.lines().last().and_then(|line| line.parse::<f64>().ok());
    (started.elapsed().as_secs_f64(), kilobytes.expect("time prints it") / 1000.0)
}
