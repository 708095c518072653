//! `maar analyze` beside tshark's TCP analysis, on captures of 100 MB and 1 GB with the same flows.

use std::process::Command;

use maar_benches::measure;
use testbed::run;

/// Only the analysis of sequence numbers, with no reassembly and no HTTP.
const TSHARK: &str = "tshark -n -o tcp.desegment_tcp_streams:FALSE --disable-protocol http -T fields -e tcp.stream -Y tcp.analysis.retransmission -r";

fn main() {
    testbed::be_patient();
    let maar = std::env::args().nth(1).expect("the argument is the path of maar");
    let capture = tempfile::NamedTempFile::new().expect("there is a temporary folder");
    for megabytes in [100, 1000] {
        // The generator uploads, so its capture is the sender's.
        let line = format!(
            "demo tcp:// --upload 1MB -c 64 -n {megabytes} --timeout 100s -q --impair loss=0.2%,delay=2ms,rate=500mbit --pcap"
        );
        run(Command::new(&maar).args(line.split(' ')).arg(capture.path())).ok();
        let size = capture.as_file().metadata().expect("it is ours").len() as f64 / 1e6;
        for round in 1..=3 {
            let [ours, theirs] =
                [&format!("{maar} analyze"), TSHARK].map(|line| measure(line, capture.path()));
            println!(
                "{size:.0} MB, round {round}: maar {:.2} s in {:.0} MB, tshark {:.1} s in {:.0} MB; {:.0} times as fast",
                ours.0,
                ours.1,
                theirs.0,
                theirs.1,
                theirs.0 / ours.0
            );
        }
    }
}
