//! Notes and warnings on standard error.

use std::fmt::Arguments;
use std::io::{self, Write};

/// Prints a line on standard error. A run goes on if nobody is reading.
pub fn note(line: Arguments<'_>) {
    let _ = writeln!(io::stderr(), "{line}");
}

pub fn warn(line: Arguments<'_>) {
    note(format_args!("warning: {line}"));
}
