//! The secrets of each handshake, in the form that Wireshark reads (`SSLKEYLOGFILE`).

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Once;

#[derive(Debug)]
pub struct KeyLog {
    file: File,
    complain: fn(&io::Error),
    complaint: Once,
}

impl KeyLog {
    /// Adds to the file. A new one can be read only by its owner. `complain` hears of the first line that is lost.
    pub fn open(path: &Path, complain: fn(&io::Error)) -> io::Result<Self> {
        let file = File::options().append(true).create(true).mode(0o600).open(path)?;
        Ok(Self { file, complain, complaint: Once::new() })
    }
}

impl rustls::KeyLog for KeyLog {
    fn log(&self, label: &str, client_random: &[u8], secret: &[u8]) {
        let [random, secret] = [client_random, secret]
            .map(|bytes| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>());
        // One write for each line, so that those of several cores do not mix.
        if let Err(error) =
            (&self.file).write_all(format!("{label} {random} {secret}\n").as_bytes())
        {
            self.complaint.call_once(|| (self.complain)(&error));
        }
    }
}
