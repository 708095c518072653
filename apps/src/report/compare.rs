//! Two reports side by side, with their differences.

use std::collections::{BTreeMap, BTreeSet};

use maud::html;

use super::html;
use crate::support::table::{plain, table};
use crate::support::units::{grouped, quantity};

/// A figure of one report.
pub struct Figure {
    pub name: String,
    pub value: f64,
    pub shown: String,
    /// A report of the same kind that lacks it has counted none.
    pub is_counter: bool,
}

impl Figure {
    pub fn new(name: impl Into<String>, value: f64, shown: String) -> Self {
        Self { name: name.into(), value, shown, is_counter: false }
    }

    pub fn count(name: impl Into<String>, count: u64) -> Self {
        Self::new(name, count as f64, grouped(count))
    }

    pub fn rate(name: impl Into<String>, value: f64) -> Self {
        Self::new(name, value, quantity(value))
    }
}

/// What is compared of a report.
pub struct Sheet {
    /// What it is a report of.
    pub kind: &'static str,
    pub facts: Vec<(String, String)>,
    pub figures: Vec<Figure>,
}

/// A figure's name, its value in each report, and the change.
type Line = [String; 4];

pub struct Comparison {
    names: [String; 2],
    /// What the runs were, where they differ.
    unlike: Vec<(String, [String; 2])>,
    lines: Vec<Line>,
}

/// From the first to the second. A change from zero has no share.
fn change(first: f64, second: f64) -> String {
    match (first == second, first == 0.0) {
        (true, _) => String::new(),
        (false, true) => "new".into(),
        (false, false) => format!("{:+.1}%", 100.0 * (second / first - 1.0)),
    }
}

/// The facts in which two sheets differ. Those of different kinds have no others in common.
fn differences(sheets: [&Sheet; 2]) -> Vec<(String, [String; 2])> {
    if sheets[0].kind != sheets[1].kind {
        return vec![("What was measured".into(), sheets.map(|sheet| sheet.kind.into()))];
    }
    let (names, mut seen) =
        (sheets.into_iter().flat_map(|sheet| &sheet.facts).map(|fact| &fact.0), BTreeSet::new());
    let text = |sheet: &Sheet, name: &String| {
        sheet.facts.iter().find(|fact| fact.0 == *name).map_or("-".into(), |fact| fact.1.clone())
    };
    let both = names
        .filter(|name| seen.insert(*name))
        .map(|name| (name.clone(), sheets.map(|sheet| text(sheet, name))));
    both.filter(|(_, [one, two])| one != two).collect()
}

impl Comparison {
    /// Takes each report's sheet with its file's name.
    pub fn of([(first_name, first), (second_name, second)]: [(String, Sheet); 2]) -> Self {
        let (sheets, mut seen) = ([&first, &second], BTreeSet::new());
        let by_name = sheets.map(|sheet| {
            sheet.figures.iter().map(|own| (&own.name, own)).collect::<BTreeMap<_, _>>()
        });
        let zero = Figure::count("", 0);
        let line = |figure: &Figure| {
            let absent = (figure.is_counter && first.kind == second.kind).then_some(&zero);
            let [before, after] =
                by_name.each_ref().map(|own| own.get(&figure.name).copied().or(absent));
            let shown = |own: Option<&Figure>| own.map_or("-".into(), |own| own.shown.clone());
            let changed =
                before.zip(after).map(|(before, after)| change(before.value, after.value));
            [figure.name.clone(), shown(before), shown(after), changed.unwrap_or_default()]
        };
        let figures = sheets.into_iter().flat_map(|sheet| &sheet.figures);
        let lines = figures.filter(|figure| seen.insert(&figure.name)).map(line).collect();
        Self { names: [first_name, second_name], unlike: differences(sheets), lines }
    }

    pub fn text(&self) -> String {
        let [first, second] = self.names.each_ref().map(|text| plain(text));
        let unlike = self.unlike.iter().map(|(name, [one, two])| {
            format!(
                "{} differs\n  {first}: {}\n  {second}: {}\n\n",
                plain(name),
                plain(one),
                plain(two)
            )
        });
        let lines = self.lines.iter().map(|line| line.each_ref().map(|text| plain(text)));
        unlike.collect::<String>() + &table(["", &first, &second, "change"], lines)
    }

    pub fn page(&self) -> String {
        let [first, second] = &self.names;
        let body = html! {
            @if !self.unlike.is_empty() {
                h2 { "How the runs differ" }
                table.rows {
                    tr { td {} th { (first) } th { (second) } }
                    @for (name, [one, two]) in &self.unlike { tr { th scope="row" { (name) } td { (one) } td { (two) } } }
                }
            }
            h2 { "Figures" }
            table.figures {
                tr { td {} th { (first) } th { (second) } th { "change" } }
                @for [name, cells @ ..] in &self.lines { tr { th scope="row" { (name) } @for cell in cells { td { (cell) } } } }
            }
        };
        html::document(&format!("{first} and {second}"), body)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::{Percentiles, Report, time};

    fn pair() -> Comparison {
        let (mut first, mut second) = (Report::new(), Report::new());
        (first.requests.per_s, second.requests.per_s) = (2000.0, 1500.0);
        first.status.insert("200".into(), 7);
        second.status.insert("<b>\u{1b}".into(), 3);
        second.latency_us.request = Percentiles { count: 1, p50: 20.0, ..Percentiles::default() };
        second.interrupted = true;
        Comparison::of([("a".into(), first.sheet()), ("b".into(), second.sheet())])
    }

    #[test]
    fn a_figure_of_either_report_has_one_line_with_its_change() {
        let Comparison { lines, unlike, .. } = pair();
        let line = |name: &str| {
            let found: Vec<_> = lines.iter().filter(|line| line[0] == name).collect();
            assert_eq!(found.len(), 1, "{name}");
            found[0][1..].to_vec()
        };
        assert_eq!(line("requests/s")[2], "-25.0%");
        assert_eq!(line("status 200"), ["7", "0", "-100.0%"]);
        assert_eq!(line("status <b>\u{1b}"), ["0", "3", "new"]);
        assert_eq!(line("request p50"), ["-", &time(20.0), ""]);
        assert_eq!(unlike, [("Cut short".into(), ["no".into(), "yes".into()])]);
    }

    #[test]
    fn a_reports_text_stays_text() {
        assert!(!pair().text().contains('\u{1b}'));
        assert!(pair().page().contains("status &lt;b&gt;"));
    }
}
