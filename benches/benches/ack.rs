//! The time for one ACK, from frame bytes to reply.

use criterion::Criterion;
use maar_benches::{CASES, Case, Maar, ONE_CONNECTION, Rig, Smoltcp, Subject};

fn bench(criterion: &mut Criterion, case: Case, subject: impl Subject) {
    let mut rig = Rig::new(case, subject);
    criterion.bench_function(&format!("ack/{}", case.name), |bencher| {
        // Whole rounds, since the first ACK of a flight need not cost what the last does.
        let round = case.connections as u64 * u64::from(case.acks);
        bencher.iter_custom(|wanted| {
            let (done, time) = rig.time(wanted.next_multiple_of(round.min(100_000)));
            time.mul_f64(wanted as f64 / done as f64)
        });
    });
}

fn main() {
    let mut criterion = Criterion::default().sample_size(30).configure_from_args();
    for &case in CASES {
        bench(&mut criterion, case, Maar::new(case.tcp));
    }
    bench(
        &mut criterion,
        Case { name: "in-order/1-smoltcp", ..ONE_CONNECTION },
        Smoltcp::default(),
    );
    criterion.final_summary();
}
