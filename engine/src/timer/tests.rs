use std::collections::BTreeMap;

use proptest::prelude::*;

use super::{Turn, Wheel};

#[derive(Clone, Debug)]
enum Op {
    Start {
        id: u32,
        ahead: u64,
    },
    StartOverdue {
        id: u32,
        behind: u64,
    },
    Cancel {
        id: u32,
    },
    /// Moves time on and does at most `budget` units of work, as a poll step does.
    Advance {
        by: u64,
        budget: usize,
    },
}

/// Spans of every magnitude, from one tick to months.
fn span() -> impl Strategy<Value = u64> {
    (0..42u32).prop_flat_map(|bits| 0..=1u64 << bits)
}

fn op() -> impl Strategy<Value = Op> {
    let id = || 0..48u32;
    prop_oneof![
        6 => (id(), span()).prop_map(|(id, ahead)| Op::Start { id, ahead }),
        1 => (id(), span()).prop_map(|(id, behind)| Op::StartOverdue { id, behind }),
        1 => id().prop_map(|id| Op::Cancel { id }),
        3 => (span(), prop_oneof![1..4usize, Just(usize::MAX)])
            .prop_map(|(by, budget)| Op::Advance { by, budget }),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, failure_persistence: None, ..Default::default() })]

    #[test]
    fn fires_exactly_what_an_ordered_model_says(ops in prop::collection::vec(op(), 1..300)) {
        let (mut wheel, mut model, mut now) = (Wheel::with_capacity(0), BTreeMap::new(), 0u64);
        for op in ops.into_iter().chain([Op::Advance { by: 1 << 43, budget: usize::MAX }]) {
            match op {
                Op::Start { id, ahead } => {
                    wheel.start(id, now + ahead);
                    model.insert(id, now + ahead);
                }
                Op::StartOverdue { id, behind } => {
                    wheel.start(id, now.saturating_sub(behind));
                    model.insert(id, now);
                }
                Op::Cancel { id } => {
                    wheel.cancel(id);
                    model.remove(&id);
                }
                Op::Advance { by, budget } => {
                    now += by;
                    for _ in 0..budget {
                        match wheel.turn(now) {
                            Turn::Fired(id) => prop_assert!(model.remove(&id).unwrap() <= now, "early"),
                            Turn::Cascaded => {}
                            Turn::Idle => {
                                prop_assert!(model.values().all(|&due| due > now), "late");
                                break;
                            }
                        }
                    }
                }
            }
            prop_assert_eq!(wheel.running(), model.len());
            if let Some(&first) = model.values().min() {
                prop_assert!(wheel.next_work().unwrap() <= first.max(now));
            }
        }
        prop_assert!(model.is_empty());
    }
}

#[test]
fn a_timer_hours_away_fires_on_its_tick_after_a_handful_of_turns() {
    let due = 5 * 3600 * 125_000 + 77;
    let mut wheel = Wheel::with_capacity(1);
    wheel.start(0, due);
    let fired_at = (0..20).find_map(|_| {
        let now = wheel.next_work().unwrap();
        (wheel.turn(now) == Turn::Fired(0)).then_some(now)
    });
    assert_eq!(fired_at, Some(due));
}
