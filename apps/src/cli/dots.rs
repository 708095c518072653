//! Values that would make a segment of a path `.` or `..`, and so lead to another path.

use std::collections::BTreeMap;

use super::scope::{Scope, Variable, braced};
use crate::support::failure::{Usage, refuse};

/// How many dots `text` is, if it is nothing else.
fn dots(text: &[u8]) -> Option<usize> {
    text.iter().all(|&byte| byte == b'.').then_some(text.len())
}

/// The segments of `target` that have a name in braces.
pub fn varied_segments(target: &str) -> impl Iterator<Item = &str> {
    target.split('?').next().unwrap_or_default().split('/').filter(|own| own.contains('{'))
}

pub fn check(segment: &str, scope: &Scope, variables: &[Variable]) -> Result<(), Usage> {
    let (mut fixed, mut done, mut columns) = (String::new(), 0, BTreeMap::<_, Vec<_>>::new());
    for (start, name, end) in braced(segment.as_bytes()) {
        let Some(known) = scope.iter().find(|known| known.0 == name) else { return Ok(()) };
        columns.entry(known.1).or_default().push(known.2);
        fixed += &segment[std::mem::replace(&mut done, end)..start];
    }
    let fixed = (fixed + &segment[done..]).to_lowercase().replace("%2e", ".");
    let Some(count) = dots(fixed.as_bytes()) else { return Ok(()) };
    // The counts of dots that it can have, each with the last row that adds to it. Rows of different files may meet in any way.
    let mut counts = BTreeMap::from([(count, None)]);
    for (variable, columns) in columns {
        let Variable::Sheet(sheet) = &variables[variable] else { return Ok(()) };
        let mut cells: Vec<_> = columns.iter().map(|&own| sheet.columns[own].1.rows()).collect();
        let mut next = BTreeMap::new();
        for line in &sheet.lines {
            let each = cells.iter_mut().map(|column| dots(column.next()?));
            // Every column has to move on, so this does not stop at the first other cell.
            let Some(added) = each.reduce(|sum, own| Some(sum? + own?)).flatten() else { continue };
            for (count, _) in counts.iter().filter(|(count, _)| *count + added <= 2) {
                next.entry(count + added).or_insert(Some((&sheet.path, line)));
            }
        }
        counts = next;
    }
    match counts.range(1..).find_map(|(_, place)| *place) {
        Some((path, line)) => refuse!(
            "{}:{line}: this row makes '{segment}' only dots, and as a part of the path that would lead to another; change it",
            path.display()
        ),
        None => Ok(()),
    }
}
