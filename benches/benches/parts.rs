//! The parts under the per-packet path, each beside the usual alternative, and a whole connection.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hint::black_box;

use criterion::{Criterion, Throughput};
use hashbrown::HashTable;
use maar_benches::Exchange;
use maar_engine::BURST;
use maar_engine::internals::{Summer, Table, Turn, Wheel};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// One timer fires and is started again, up to a second ahead, among this many that are running.
fn timers(criterion: &mut Criterion) {
    let random = &mut Pcg64Mcg::seed_from_u64(1);
    let mut ahead = || random.random_range(1..125_000u64);
    for count in [1000, 1_000_000] {
        let (mut wheel, mut now) = (Wheel::with_capacity(count as usize), 0);
        (0..count).for_each(|id| wheel.start(id, ahead()));
        criterion.bench_function(&format!("timer/expire/wheel/{count}"), |bencher| {
            bencher.iter(|| {
                loop {
                    match wheel.turn(now) {
                        Turn::Fired(id) => break wheel.start(id, now + ahead()),
                        Turn::Cascaded => {}
                        Turn::Idle => now = wheel.next_work().expect("timers are running"),
                    }
                }
            });
        });
        let mut id = 0;
        criterion.bench_function(&format!("timer/restart/wheel/{count}"), |bencher| {
            bencher.iter(|| {
                id = (id + 7919) % count;
                wheel.start(id, now + ahead());
            });
        });
        let mut heap: BinaryHeap<_> = (0..count).map(|id| Reverse((ahead(), id))).collect();
        criterion.bench_function(&format!("timer/expire/heap/{count}"), |bencher| {
            bencher.iter(|| heap.peek_mut().expect("timers are running").0.0 += ahead());
        });
    }
}

/// A burst of lookups in random order. Each compares a key in a slab, as a shard does.
fn tables(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("table");
    group.throughput(Throughput::Elements(BURST as u64));
    let hash = |key: u32| {
        u64::from(key)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .rotate_left(32)
            .wrapping_mul(0xd6e8_feb8_6659_fd93)
            .swap_bytes()
            | 1 << 31
    };
    for count in [1000, 10_000_000] {
        let slab: Vec<u32> = (0..count).collect();
        let (mut own, mut library) = (Table::default(), HashTable::new());
        for &key in &slab {
            own.insert(hash(key) as u32, key);
            library.insert_unique(hash(key), key, |&key| hash(key));
        }
        let random = &mut Pcg64Mcg::seed_from_u64(1);
        let mut burst = || [(); BURST].map(|()| random.random_range(0..count));
        group.bench_function(format!("maar/{count}"), |bencher| {
            bencher.iter(|| {
                let keys = burst();
                keys.iter().for_each(|&key| own.prefetch(hash(key) as u32));
                keys.map(|key| own.find(hash(key) as u32, |slot| slab[slot as usize] == key))
            });
        });
        group.bench_function(format!("hashbrown/{count}"), |bencher| {
            bencher.iter(|| {
                burst()
                    .map(|key| library.find(hash(key), |&slot| slab[slot as usize] == key).copied())
            });
        });
    }
}

fn checksums(criterion: &mut Criterion) {
    let bytes = vec![0xa5; 2048];
    for len in [150, 1480] {
        for (name, summer) in Summer::available() {
            criterion.bench_function(&format!("checksum/{name}/{len}"), |bencher| {
                bencher.iter(|| summer.sum(black_box(&bytes[34..34 + len])))
            });
        }
    }
}

/// Both ends of a request, and of a whole connection with one request, on one core.
fn exchanges(criterion: &mut Criterion) {
    for (name, requests_per_connection) in [("request", None), ("connection", Some(1))] {
        let mut exchange = Exchange::new(requests_per_connection);
        criterion.bench_function(&format!("both-ends/{name}"), |bencher| {
            bencher.iter_custom(|requests| exchange.time(requests));
        });
    }
}

fn main() {
    let mut criterion = Criterion::default().sample_size(30).configure_from_args();
    for bench in [timers, tables, checksums, exchanges] {
        bench(&mut criterion);
    }
    criterion.final_summary();
}
