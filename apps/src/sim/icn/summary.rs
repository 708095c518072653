//! From trials to tables, plots and the comparisons that test the paper's claims.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde_json::{Value, json};

use super::trial::{ALPHAS, BASES, DETECTORS, LOADS, Trial};
use super::truth::Score;
use crate::sim::Findings;
use crate::support::plot::{Chart, Mark, Series};
use crate::support::table::table;

const RESAMPLES: usize = 2000;

type Pick = fn(&Trial) -> Score;

/// Each claims that the first has the lower inaccuracy.
const COMPARISONS: [(&str, Pick, Pick); 5] = [
    ("ICN less TCP NewReno", |trial| trial.scores[1], |trial| trial.scores[0]),
    ("ICN with timestamps less ICN", |trial| trial.scores[2], |trial| trial.scores[1]),
    ("ICN with timestamps less TCP with Eifel", |trial| trial.scores[2], |trial| trial.scores[3]),
    ("base min less srtt, at alpha 1", |trial| trial.sweep[0][3], |trial| trial.sweep[1][3]),
    ("base min less last, at alpha 1", |trial| trial.sweep[0][3], |trial| trial.sweep[2][3]),
];

/// The counts of all the trials are added before equation (2) is applied.
fn pooled(trials: &[Trial], pick: impl Fn(&Trial) -> Score) -> Score {
    trials.iter().map(pick).sum()
}

/// The difference in inaccuracy, and its 95% interval from resampling the trials.
fn difference(trials: &[Trial], first: Pick, second: Pick) -> [f64; 3] {
    let mut random = Pcg64Mcg::seed_from_u64(0);
    let resample = |_| {
        let chosen: Vec<_> =
            trials.iter().map(|_| &trials[random.random_range(0..trials.len())]).collect();
        let [first, second] = [first, second]
            .map(|pick| chosen.iter().copied().map(pick).sum::<Score>().inaccuracy());
        first - second
    };
    let mut all: Vec<f64> = (0..RESAMPLES).map(resample).collect();
    all.sort_by(f64::total_cmp);
    let observed = pooled(trials, first).inaccuracy() - pooled(trials, second).inaccuracy();
    [observed, all[RESAMPLES / 40], all[RESAMPLES - 1 - RESAMPLES / 40]]
}

fn described(score: Score) -> Value {
    json!({ "real": score.real, "spurious": score.spurious, "undetected": score.undetected, "inaccuracy": score.inaccuracy() })
}

/// The trials at one load, or at all: a row of the table, and the same as JSON.
fn point(trials: &[Trial], load: Option<f64>) -> ([String; 8], Value) {
    let sum = |part: fn(&Trial) -> f64| trials.iter().map(part).sum::<f64>();
    let used = sum(|trial| trial.traffic.bits) / sum(|trial| trial.traffic.capacity);
    let dropped =
        sum(|trial| trial.traffic.dropped as f64) / sum(|trial| trial.traffic.offered as f64);
    let scores: [Score; 4] = std::array::from_fn(|at| pooled(trials, |trial| trial.scores[at]));
    let [tcp, icn, stamped, eifel] = scores.map(|score| format!("{:.3}", score.inaccuracy()));
    let name = load.map_or("all".into(), |load| format!("{load:.2}"));
    let detectors: serde_json::Map<_, _> =
        DETECTORS.iter().map(|name| name.to_string()).zip(scores.map(described)).collect();
    let ratio = scores[0].real as f64 / sum(|trial| trial.packets as f64);
    (
        [
            name,
            format!("{:.0}%", 100.0 * used),
            format!("{:.2}%", 100.0 * dropped),
            scores[0].real.to_string(),
            tcp,
            icn,
            stamped,
            eifel,
        ],
        json!({ "load": load, "link_used": used, "drop_ratio": dropped, "loss_event_ratio": ratio, "detectors": detectors }),
    )
}

/// One combination of SACK and reordering.
fn case(trials: &[Trial], seeds: usize) -> (String, Value, [Chart; 2]) {
    let setup = trials[0].setup;
    let name = format!(
        "{}, {}",
        if setup.sack { "SACK" } else { "No SACK" },
        if setup.reorders { "reordering" } else { "no reordering" }
    );
    let by_load = || trials.chunks(seeds).zip(LOADS);
    let (rows, points): (Vec<_>, Vec<_>) =
        by_load().map(|(trials, load)| point(trials, Some(load))).unzip();
    let (last_row, overall) = point(trials, None);
    let [tcp, icn, stamped, eifel] = DETECTORS;
    let loads = table(
        ["load", "link used", "dropped", "real events", tcp, icn, stamped, eifel],
        rows.into_iter().chain([last_row]),
    );

    let swept = |base: usize, alpha: usize| pooled(trials, |trial| trial.sweep[base][alpha]);
    let row = |base: usize| {
        std::array::from_fn(|at| {
            if at == 0 {
                BASES[base].into()
            } else {
                format!("{:.3}", swept(base, at - 1).inaccuracy())
            }
        })
    };
    let sweep = table(["base", "alpha 0.25", "0.5", "0.75", "1"], (0..3).map(row));
    let cells = (0..3).flat_map(|base| (0..4).map(move |alpha| (base, alpha)));
    let cells: Vec<_> = cells.map(|(base, alpha)| json!({ "base": BASES[base], "alpha": ALPHAS[alpha], "score": described(swept(base, alpha)) })).collect();

    let differences =
        COMPARISONS.map(|(name, first, second)| (name, difference(trials, first, second)));
    let row = |(name, figures): (&str, [f64; 3])| {
        let [observed, low, high] = figures.map(|figure| format!("{figure:.3}"));
        [name.into(), observed, low, high]
    };
    let compared = table(["inaccuracy of", "difference", "95% from", "to"], differences.map(row));
    let differences = differences.map(|(name, [observed, low, high])| json!({ "name": name, "difference": observed, "interval": [low, high] }));

    let line = |(at, name): (usize, &str)| {
        Series::new(
            name,
            Mark::Line,
            by_load().map(|(trials, load)| {
                (load, pooled(trials, |trial| trial.scores[at]).inaccuracy())
            }),
        )
    };
    let base_line = |(base, name): (usize, &str)| {
        Series::new(
            name,
            Mark::Line,
            (0..4).map(|alpha| (ALPHAS[alpha], swept(base, alpha).inaccuracy())),
        )
    };
    let charts = [
        Chart::new(
            &name,
            ("load", "inaccuracy"),
            DETECTORS.into_iter().enumerate().map(line).collect(),
        ),
        Chart::new(
            format!("{name}: ICN's delay"),
            ("α", "inaccuracy"),
            ["RTTmin", "SRTT", "last RTT"].into_iter().enumerate().map(base_line).collect(),
        ),
    ];
    (
        format!("\n{name}\n\n{loads}\n{sweep}\n{compared}"),
        json!({ "sack": setup.sack, "reordering": setup.reorders, "seeds": seeds, "loads": points, "overall": overall, "sweep": cells, "comparisons": differences }),
        charts.map(|chart| Chart { spans: &[0.0], ..chart }),
    )
}

/// `trials` are in order of case, load and seed.
pub(super) fn of(trials: &[Trial], seeds: u64) -> Findings {
    let cases: Vec<_> = trials
        .chunks(seeds as usize * LOADS.len())
        .map(|trials| case(trials, seeds as usize))
        .collect();
    let tables: String = cases.iter().map(|case| case.0.as_str()).collect();
    Findings {
        text: format!(
            "Inaccuracy, from 0 to 1, of a 400-packet flow's congestion events. Seeds at each load: {seeds}.\n{tables}"
        ),
        results: cases.iter().map(|case| case.1.clone()).collect(),
        charts: (0..2)
            .flat_map(|kind| cases.iter().map(move |case| case.2[kind].clone()))
            .collect(),
    }
}
