//! The server of a test, where it runs in the same process.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use maar_engine::runtime::Runtime;

use crate::monitor::RunInfo;
use crate::monitor::fleet::Fleet;
use crate::plan::{Serving, Site};
use crate::server::Server;

/// How long a new run waits for a moment without connections.
const PATIENCE: Duration = Duration::from_secs(5);

const POLL: Duration = Duration::from_millis(5);

pub struct OwnServer {
    pub fleet: Fleet,
    /// What it serves once it is renewed.
    pub site: Site,
    /// Only if it is in the report.
    pub info: Option<RunInfo>,
}

impl OwnServer {
    pub fn launch(runtime: &Runtime, serving: &Serving, is_reported: bool) -> Result<Self> {
        let site = serving.site.clone();
        Ok(Self {
            fleet: Fleet::launch(runtime, &serving.ports, move |_| Server::new(&site))?,
            site: serving.site.clone(),
            info: is_reported.then(|| RunInfo::of_server(serving, None)),
        })
    }

    /// If a device stands between, ends the connections that are left, which a proxy would take
    /// for alive. It is an error if a core has failed.
    pub fn hang_up(&self) -> Result<()> {
        let is_far = self.info.is_some();
        self.fleet.each(move |core| is_far.then(|| core.stop())).map(drop)
    }

    /// Has it count from zero, for another run.
    pub fn renew(&self) -> Result<()> {
        if self.info.is_none() {
            return Ok(());
        }
        self.hang_up()?;
        while self.fleet.any(|core| !core.is_done())? {
            std::thread::sleep(POLL);
        }
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            let site = self.site.clone();
            // A session refers to its server's memory, so the server goes only once all have ended.
            let are_new = self.fleet.each(move |core| {
                match (core.is_done(), core.has_connections()) {
                    (true, false) => *core.app() = Server::new(&site),
                    (true, true) => core.stop(),
                    (false, _) => {}
                }
                !core.is_done()
            })?;
            if !are_new.contains(&false) {
                return Ok(());
            }
            std::thread::sleep(POLL);
        }
        bail!("connections keep reaching the server between steps; stop any other traffic to it")
    }
}
