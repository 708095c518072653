//! The flags that say where results go.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Args;

use crate::plan::{Files, Reporting};
use crate::support::values;

#[derive(Debug, Args)]
pub struct ReportFiles {
    /// Write the report as JSON; - is standard output, with nothing else on it
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Write the report as one self-contained page, with charts
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    #[command(flatten)]
    pub report: ReportFiles,
    /// Write every frame to a capture file, which slows the run
    #[arg(long, value_name = "FILE")]
    pub pcap: Option<PathBuf>,
    /// Serve Prometheus metrics on this address of the kernel's, such as 127.0.0.1:9100
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = values::listen_address)]
    pub metrics: Option<SocketAddr>,
    /// Show no progress
    #[arg(short, long)]
    pub quiet: bool,
}

impl ReportFiles {
    pub fn plan(&self) -> Files {
        Files { json: self.json.clone(), html: self.html.clone() }
    }
}

impl OutputArgs {
    pub fn plan(&self) -> Reporting {
        Reporting { files: self.report.plan(), metrics: self.metrics, is_quiet: self.quiet }
    }
}
