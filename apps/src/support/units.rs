//! Numbers as people read them.

/// A whole number with its thousands marked.
pub fn grouped(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// Three significant digits, in the largest of `units` that leaves a whole part.
fn in_units(mut value: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value >= 999.5 && unit + 1 < units.len() {
        (value, unit) = (value / 1000.0, unit + 1);
    }
    let decimals = [99.95, 9.995].iter().filter(|&&limit| value < limit && value != 0.0).count();
    format!("{value:.decimals$}{}", units[unit])
}

pub fn quantity(value: f64) -> String {
    in_units(value, &["", " k", " M", " G"])
}

/// `part` of `whole`. A share that is not quite none, or all, does not look like it.
pub fn percent(part: u64, whole: u64) -> String {
    match 100.0 * part as f64 / whole.max(1) as f64 {
        share if share > 0.0 && share < 0.01 => "<0.01%".into(),
        share if share >= 99.95 && part < whole => ">99.9%".into(),
        share => format!("{}%", quantity(share)),
    }
}

pub fn time(micros: f64) -> String {
    in_units(micros, &[" µs", " ms", " s"])
}

pub fn clock(span: std::time::Duration) -> String {
    let seconds = span.as_secs();
    match seconds / 3600 {
        0 => format!("{}:{:02}", seconds / 60, seconds % 60),
        hours => format!("{hours}:{:02}:{:02}", seconds / 60 % 60, seconds % 60),
    }
}

pub fn bit_rate(bytes: u64, seconds: f64) -> String {
    in_units(bytes as f64 * 8.0 / seconds.max(1e-9), &[" bit/s", " kbit/s", " Mbit/s", " Gbit/s"])
}

pub fn size(bytes: u64) -> String {
    in_units(bytes as f64, &[" B", " kB", " MB", " GB", " TB"])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits_across_unit_boundaries() {
        assert_eq!(
            [0.0, 7.126, 99.96, 999.6, 2_345_678.0].map(quantity),
            ["0", "7.13", "100", "1.00 k", "2.35 M"]
        );
        assert_eq!(
            [0, 1, 5000, 999_999, 1_000_000].map(|part| percent(part, 1_000_000)),
            ["0%", "<0.01%", "0.50%", ">99.9%", "100%"]
        );
        assert_eq!([0, 999, 1000, 12_345_678].map(grouped), ["0", "999", "1,000", "12,345,678"]);
    }
}
