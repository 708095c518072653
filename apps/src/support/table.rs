//! Tables of text.

/// A stored report's text must not command the terminal.
pub fn plain(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// Lines up `rows` under `headings`. Columns of numbers go to the right.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = std::iter::once(headings.map(String::from)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let is_number = |cell: &String| {
        cell.starts_with(|c: char| c.is_ascii_digit() || c == '-')
            && !cell.contains(':')
            && !cell.contains(", ")
    };
    let to_right: [bool; N] =
        std::array::from_fn(|at| rows[1..].iter().all(|row| is_number(&row[at])));
    let line = |row: &[String; N]| {
        let pad = |((cell, width), right): ((&String, usize), bool)| {
            if right { format!("{cell:>width$}") } else { format!("{cell:<width$}") }
        };
        format!(
            "{}\n",
            row.iter().zip(widths).zip(to_right).map(pad).collect::<Vec<_>>().join("  ").trim_end()
        )
    };
    rows.iter().map(line).collect()
}
