//! The file of `--urls`: a path or URL on each line.

use std::path::Path;

use super::sheet::{MAX_BYTES, SEPARATORS, rows};
use crate::support::console::note;
use crate::support::failure::{Usage, refuse};
use crate::support::input;

fn is_url(text: &str) -> bool {
    text.starts_with('/')
        || text
            .split_once("://")
            .is_some_and(|(scheme, _)| scheme.chars().all(|letter| letter.is_ascii_alphabetic()))
}

/// Each URL, with the number of its line.
pub fn read(path: &Path) -> Result<Vec<(usize, String)>, Usage> {
    let (text, file, mut urls) =
        (input::lines_of_text("--urls", path, MAX_BYTES)?, path.display(), Vec::new());
    // A URL may have commas and semicolons. They part columns only if a heading or an empty row has them too.
    let is_blank = |line: &str| line.chars().all(|letter| " \t,;\"".contains(letter));
    let mut lines = text.lines().map(str::trim).filter(|line| !line.starts_with('#'));
    // Only the last heading counts, and in a title a comma has a space after it.
    let heading = lines
        .clone()
        .take_while(|line| !line.contains('/') || line.contains(", "))
        .filter(|line| !is_blank(line))
        .last();
    let heading = heading.unwrap_or_default().replace(", ", "")
        + lines.find(|line| !line.is_empty() && is_blank(line)).unwrap_or_default();
    let separator = SEPARATORS
        .into_iter()
        .find(|&separator| heading.contains(char::from(separator)))
        .unwrap_or(b'\t');
    for (line, number) in
        text.lines().map(|line| line.trim_start_matches('\u{feff}').trim()).zip(1..)
    {
        if is_blank(line) || line.starts_with('#') {
            continue;
        }
        let line = line.split_once(" #").map_or(line, |(url, _)| url.trim_end());
        let mut found = if line.contains([char::from(separator), '"']) {
            rows(line, separator)
                .flat_map(|row| row.iter().map(|cell| cell.trim().to_owned()).collect::<Vec<_>>())
                .collect()
        } else {
            vec![line.to_owned()]
        };
        found.retain(|cell| is_url(cell));
        let is_heading = urls.is_empty()
            && !line.contains(" /")
            && (line.contains(' ') || !line.contains(['/', '.']));
        match found.len() {
            1 if found[0].contains(' ') && !found[0].contains('?') => refuse!(
                "{file}:{number}: this path has a space; write %20 for it, or put a tab before another column"
            ),
            1 => urls.push((number, found.remove(0))),
            0 if is_heading => note(format_args!("note: {file}:{number} is taken for a heading")),
            0 => refuse!(
                "{file}:{number}: this is not a path or URL; begin it with / or http://, or with # to skip it"
            ),
            _ => refuse!("{file}:{number}: this has several paths or URLs; keep one on each line"),
        }
    }
    if urls.is_empty() {
        refuse!(
            "--urls {file} has no path or URL; write one on each line, beginning with / or http://"
        );
    }
    Ok(urls)
}
