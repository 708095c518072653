//! The file of `--data`: a table as a spreadsheet or a script saves it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use csv::{ReaderBuilder, StringRecord};

use crate::protocol::template::Column;
use crate::support::console::{note, warn};
use crate::support::failure::{Usage, refuse};
use crate::support::input;

pub const MAX_BYTES: u64 = 256 << 20;
/// The header is among this many rows.
const SEARCHED: usize = 50;
/// The last is for a file of one column, whose cells may then have any of the others.
pub const SEPARATORS: [u8; 5] = *b",;\t|\0";

pub struct Sheet {
    pub path: PathBuf,
    /// Those that the requests name.
    pub columns: Vec<(String, Column)>,
    /// Where each row begins.
    pub lines: Vec<u32>,
}

pub fn rows(text: &str, separator: u8) -> impl Iterator<Item = StringRecord> {
    let reader = ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(separator)
        .from_reader(text.as_bytes());
    reader
        .into_records()
        .map_while(Result::ok)
        .filter(|row| row.iter().any(|cell| !cell.trim().is_empty()))
}

fn name_of(cell: &str) -> &str {
    cell.trim().trim_start_matches('\u{feff}').trim_matches('"')
}

fn offset(row: &StringRecord) -> usize {
    row.position().map_or(0, |position| position.byte() as usize)
}

/// How many cells it has, up to the last that is not empty.
fn width(row: &StringRecord) -> usize {
    row.len() - row.iter().rev().take_while(|cell| name_of(cell).is_empty()).count()
}

/// The separator and the row under which most of `wanted` are names of columns. What is above it is a title.
fn find_header(text: &str, wanted: &BTreeSet<String>) -> Option<(u8, StringRecord)> {
    let candidates = SEPARATORS.into_iter().flat_map(|separator| {
        rows(text, separator).take(SEARCHED).map(move |row| (separator, row))
    });
    let matches = |row: &StringRecord| {
        wanted
            .iter()
            .filter(|name| row.iter().any(|cell| name_of(cell).eq_ignore_ascii_case(name)))
            .count()
    };
    // A title has fewer cells than its table, or empty ones at its end.
    let candidates = candidates.filter(|(_, row)| matches(row) > 0);
    candidates.max_by_key(|(separator, row)| {
        (matches(row), width(row), std::cmp::Reverse(offset(row)), row.len(), *separator == 0)
    })
}

/// How long the cell in quotes is that `text` begins with, if it is one.
fn quoted_len(text: &[u8], separator: u8) -> Option<usize> {
    let mut at = 0;
    while text.get(at) == Some(&b'"') {
        at += 2 + text[at + 1..].iter().position(|&byte| byte == b'"')?;
    }
    let next = text[at..].iter().find(|&&byte| byte != b' ');
    (at > 0 && next.is_none_or(|&byte| byte == separator || byte == b'\n')).then_some(at)
}

/// The text without the spaces around cells in quotes, which would make the quotes part of them.
fn unspaced(text: String, separator: u8) -> String {
    if !text.contains(" \"") {
        return text;
    }
    let (mut rest, mut clean) = (&*text, String::with_capacity(text.len()));
    while !rest.is_empty() {
        let cell = rest.trim_start_matches(' ');
        if let Some(len) = quoted_len(cell.as_bytes(), separator) {
            clean += &cell[..len];
            rest = cell[len..].trim_start_matches(' ');
        }
        let len = rest.find([char::from(separator), '\n']).map_or(rest.len(), |at| at + 1);
        clean += &rest[..len];
        rest = &rest[len..];
    }
    clean
}

/// The text without the marks, and the headers after them, of files that were joined to it.
fn unjoined(text: String, header: &StringRecord) -> String {
    if !text.contains('\u{feff}') {
        return text;
    }
    let from_header = text[offset(header)..].trim_start_matches(['\n', '\u{feff}']);
    let line = from_header.lines().next().unwrap_or_default();
    let (top, rest) = text.split_at(text.len() - from_header.len() + line.len());
    top.to_owned() + &rest.replace(&format!("\u{feff}{line}\n"), "\n").replace("\n\u{feff}", "\n")
}

/// The line under the header of a table in Markdown.
fn is_rule(row: &StringRecord) -> bool {
    row.as_slice().contains("--") && row.as_slice().chars().all(|mark| "-: ".contains(mark))
}

/// Whether `row` has the names of `header` in another order, as a file that was joined to it may.
fn is_reordered(row: &StringRecord, header: &StringRecord) -> bool {
    let is_within = |all: &StringRecord, other: &StringRecord| {
        all.iter().all(|cell| other.iter().any(|own| name_of(own) == name_of(cell)))
    };
    is_within(header, row)
        && is_within(row, header)
        && !row.iter().map(name_of).eq(header.iter().map(name_of))
}

impl Sheet {
    /// Reads the columns whose names are among `wanted`, which are all that the requests have in braces.
    pub fn read(path: &Path, wanted: &BTreeSet<String>) -> Result<Self, Usage> {
        let (text, file) = (input::lines_of_text("--data", path, MAX_BYTES)?, path.display());
        let Some((separator, header)) = find_header(&text, wanted) else {
            let first: String = text
                .lines()
                .find(|line| !line.trim().is_empty())
                .unwrap_or_default()
                .chars()
                .take(80)
                .collect();
            refuse!(
                "--data {file} is never used: no request has the name of one of its columns in braces, as in {{id}}. It needs a header row, and begins with {first:?}"
            );
        };
        // With spaces after the header's separators, those in the rows are layout too.
        let is_spaced = header.iter().skip(1).any(|cell| cell.starts_with(' '));
        let text = unspaced(unjoined(text, &header), separator);
        let (_, header) = find_header(&text, wanted).unwrap_or((separator, header));
        let (mut sheet, mut places) =
            (Self { path: path.into(), columns: Vec::new(), lines: Vec::new() }, Vec::new());
        for name in wanted {
            let named = |is_it: fn(&str, &str) -> bool| {
                (0..header.len())
                    .filter(|&at| is_it(name_of(&header[at]), name))
                    .collect::<Vec<_>>()
            };
            match (&named(|a, b| a == b)[..], &named(str::eq_ignore_ascii_case)[..]) {
                (&[place], _) | ([], &[place]) => {
                    places.push(place);
                    sheet.columns.push((name.clone(), Column::default()));
                }
                ([], []) => {}
                _ => refuse!("--data {file} has two columns named '{name}'; rename one"),
            }
        }
        let width = width(&header);
        if rows(&text, separator).next().is_some_and(|first| offset(&first) < offset(&header)) {
            note(format_args!(
                "note: {file} has its header on line {}, and what is above is skipped",
                text[..offset(&header)].matches('\n').count() + 1
            ));
        }
        let (mut line, mut counted, mut is_markdown, mut has_warned) = (1, 0, false, false);
        for row in rows(&text, separator)
            .filter(|row| offset(row) > offset(&header) && (width == 1 || row != &header))
        {
            if separator == b'|' && (is_markdown || sheet.lines.is_empty()) && is_rule(&row) {
                is_markdown = true;
                continue;
            }
            let start = text.len() - text[offset(&row)..].trim_start_matches('\n').len();
            line +=
                text[std::mem::replace(&mut counted, start)..start].matches('\n').count() as u32;
            let overruns = |len| row.iter().skip(len).any(|cell| !cell.trim().is_empty());
            if row.len() < width || overruns(if is_markdown { width } else { header.len() }) {
                refuse!(
                    "{file}:{line}: this row has {} cells and the header {width}; put a cell that holds the separator in quotes, and remove notes and totals",
                    row.len()
                );
            }
            if overruns(width) && !std::mem::replace(&mut has_warned, true) {
                warn(format_args!(
                    "{file}:{line}: a cell after the last named column is not sent; if it is part of the cell before, put that in quotes"
                ));
            }
            if width > 1 && is_reordered(&row, &header) {
                refuse!(
                    "{file}:{line}: this is the header with its columns in another order; give all rows one order"
                );
            }
            for ((_, column), &place) in sheet.columns.iter_mut().zip(&places) {
                column.push(if is_spaced { row[place].trim() } else { &row[place] }.as_bytes());
            }
            sheet.lines.push(line);
        }
        let last = text[counted..].trim_end();
        if last.contains('\n') && last.matches('"').count() % 2 == 1 {
            refuse!(
                "{file}:{line}: a quote in this row is never closed; close it, and write a quote inside a cell twice"
            );
        }
        if sheet.lines.is_empty() {
            refuse!("--data {file} has a header and no rows; add some");
        }
        Ok(sheet)
    }
}
