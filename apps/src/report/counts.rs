//! Counters by name, and their sums.

use std::collections::BTreeMap;

/// Counts by name.
pub type Counts = BTreeMap<String, u64>;

pub fn total(counts: &Counts) -> u64 {
    counts.values().fold(0, |sum, &count| count.saturating_add(sum))
}

/// How many of these answers have a status that begins with `digit`.
pub fn of_class(status: &Counts, digit: char) -> u64 {
    let codes = status.iter().filter(|(code, _)| code.starts_with(digit));
    codes.fold(0, |sum, (_, &count)| count.saturating_add(sum))
}

/// The classes 4xx and 5xx, where there are any, and their counts.
pub fn error_statuses(status: &Counts) -> impl Iterator<Item = (String, u64)> {
    ['4', '5']
        .into_iter()
        .map(|digit| (format!("{digit}xx"), of_class(status, digit)))
        .filter(|class| class.1 > 0)
}

/// Adds to `total`. Stored counts may be anything, so sums stop at the largest number.
pub(super) fn add<const N: usize>(totals: [&mut u64; N], parts: [u64; N]) {
    totals.into_iter().zip(parts).for_each(|(total, part)| *total = total.saturating_add(part));
}

pub(super) fn add_counts(total: &mut Counts, part: &Counts) {
    part.iter().for_each(|(name, &count)| add([total.entry(name.clone()).or_default()], [count]));
}
