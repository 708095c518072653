//! The time for one ACK, from frame bytes to reply.

use std::cell::LazyCell;

use criterion::Criterion;
use maar_benches::{Maar, Rig, cases};

fn main() {
    let mut criterion = Criterion::default().sample_size(30).configure_from_args();
    for case in cases() {
        // A million connections take a while to open, and the case may be filtered out.
        let mut rig =
            LazyCell::new(|| std::cell::RefCell::new(Rig::new(&case, Maar::new(case.tcp))));
        let rig = &mut rig;
        criterion.bench_function(&format!("ack/{}", case.name), |bencher| {
            bencher.iter_custom(|wanted| {
                let (done, time) = rig.borrow_mut().time(wanted);
                time.mul_f64(wanted as f64 / done as f64)
            });
        });
    }
    criterion.final_summary();
}
