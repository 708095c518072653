//! How repeated figures are shown.

/// The median and the range.
pub fn spread(figures: impl Iterator<Item = f64>, digits: usize) -> String {
    let mut figures: Vec<f64> = figures.collect();
    figures.sort_by(f64::total_cmp);
    let last = figures.len() - 1;
    let median = figures[last / 2].midpoint(figures[last.div_ceil(2)]);
    format!("{median:.digits$} ({:.digits$}–{:.digits$})", figures[0], figures[last])
}
