//! `maar report --compare` on stored files. Its wording may change, and its figures may not.

use testbed::run;

use crate::{maar, rows, stored_since};

/// Of each line that ends in a change: the first report's figure, the second's, and that change.
fn figures(text: &str) -> Vec<[&str; 3]> {
    let is_number = |word: &&str| word.replace([',', '%'], "").parse::<f64>().is_ok();
    let changed = text.lines().filter(|line| line.ends_with('%'));
    changed
        .filter_map(|line| {
            let numbers: Vec<_> = line.split_whitespace().filter(is_number).collect();
            numbers.last_chunk().copied().filter(|[_, _, change]| change.starts_with(['+', '-']))
        })
        .collect()
}

#[test]
fn two_reports_are_compared_with_the_same_figures() {
    for folder in stored_since("0.2.0", "comparisons") {
        for row in rows(&folder.join("runs.txt")) {
            let (name, page) = (&row[0], tempfile::NamedTempFile::new().unwrap());
            let mut command = maar(&row[2..].join(" "));
            let outcome = run(command.arg("--html").arg(page.path()).current_dir(&folder));
            assert_eq!(outcome.code, row[1].parse().ok(), "{name}: {}", outcome.stderr);
            let old = std::fs::read_to_string(folder.join(format!("{name}.txt"))).unwrap();
            let (new, page) = (outcome.text(), std::fs::read_to_string(&page).unwrap());
            let (kept, found) = (figures(&old), figures(&new));
            assert!(!kept.is_empty(), "{name} has no figures");
            for line in kept {
                assert!(found.contains(&line), "{name}: {line:?} is not in {new}");
                assert!(line.iter().all(|figure| page.contains(figure)), "{name}: {line:?}");
            }
        }
    }
}
