//! Charts, as SVG.

use anyhow::{Result, anyhow};
use plotters::coord::Shift;
use plotters::prelude::*;

const PANEL: (u32, u32) = (480, 320);
/// In pixels: the width of a wide digit or an average letter in a label, and a row of the legend.
const LETTER: u32 = 8;
const ROW: u32 = 18;
/// The room for a legend's mark, and for the gap after its name.
const MARK: u32 = 22;
const GAP: u32 = 12;

/// These can be told apart with any of the common colour deficiencies.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(30, 30, 30),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    Line,
    Dots,
    Crosses,
}

#[derive(Clone, Debug)]
pub struct Series {
    pub name: String,
    pub mark: Mark,
    pub points: Vec<(f64, f64)>,
}

impl Series {
    pub fn new(
        name: impl Into<String>,
        mark: Mark,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        // A saved report may hold anything, and an axis has to be finite.
        let points = points.into_iter().filter(|(x, y)| x.abs() < 1e18 && y.abs() < 1e18);
        Self { name: name.into(), mark, points: points.collect() }
    }
}

#[derive(Clone, Debug)]
pub struct Chart {
    pub title: String,
    pub axes: (&'static str, &'static str),
    /// Each has the colour of its position.
    pub series: Vec<Series>,
    /// The vertical axis has room for these too.
    pub spans: &'static [f64],
    pub x_label: fn(&f64) -> String,
}

impl Chart {
    pub fn new(
        title: impl Into<String>,
        axes: (&'static str, &'static str),
        series: Vec<Series>,
    ) -> Self {
        Self { title: title.into(), axes, series, spans: &[], x_label: label }
    }
}

/// The range that holds `values`, with a margin. It goes below zero only if they do.
fn extent(values: impl Iterator<Item = f64>, headroom: f64) -> std::ops::Range<f64> {
    let (least, most) = values
        .fold((f64::MAX, f64::MIN), |(least, most), value| (least.min(value), most.max(value)));
    if least > most {
        return 0.0..1.0;
    }
    let span = if most > least { most - least } else { most.abs().max(1.0) };
    let floor = if least < 0.0 { f64::MIN } else { 0.0 };
    (least - 0.02 * span).max(floor)..most + headroom * span
}

fn label(value: &f64) -> String {
    if value.abs() >= 1e4 {
        return crate::support::units::quantity(*value);
    }
    let text = format!("{:.3}", value + 0.0);
    text.trim_end_matches('0').trim_end_matches('.').into()
}

/// Draws the charts side by side, `columns` to a row. Those of a row share their axes if `comparable`.
pub fn draw(charts: &[Chart], columns: usize, comparable: bool) -> Result<String> {
    draw_panels(charts, columns, comparable, PANEL)
}

pub fn draw_large(chart: &Chart) -> Result<String> {
    draw_panels(std::slice::from_ref(chart), 1, false, (2 * PANEL.0, 2 * PANEL.1))
}

fn draw_panels(
    charts: &[Chart],
    columns: usize,
    comparable: bool,
    (width, height): (u32, u32),
) -> Result<String> {
    let (mut svg, rows) = (String::new(), charts.len().div_ceil(columns));
    let page = SVGBackend::with_string(&mut svg, (width * columns as u32, height * rows as u32))
        .into_drawing_area();
    let drawn = page.fill(&WHITE).and_then(|()| {
        for (at, (chart, panel)) in
            charts.iter().zip(page.split_evenly((rows, columns))).enumerate()
        {
            let row =
                &charts[at / columns * columns..charts.len().min((at / columns + 1) * columns)];
            draw_one(chart, if comparable { row } else { &charts[at..=at] }, &panel)?;
        }
        page.present()
    });
    drawn.map_err(|error| anyhow!("cannot draw the plot: {error}"))?;
    drop(page);
    Ok(svg)
}

type Panel<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn<T> = Result<T, DrawingAreaErrorKind<std::io::Error>>;

/// Each series that has points, and its colour.
fn coloured(chart: &Chart) -> impl Iterator<Item = (&Series, RGBColor)> {
    chart
        .series
        .iter()
        .zip(COLOURS.into_iter().cycle())
        .filter(|(series, _)| !series.points.is_empty())
}

/// Draws the legend across the top of `panel`, where it hides nothing, and returns its height.
fn draw_legend(chart: &Chart, panel: &Panel<'_>) -> Drawn<u32> {
    let (width, mut left, mut top) = (panel.dim_in_pixel().0, 2 * GAP, 0);
    for (series, colour) in coloured(chart) {
        let length = MARK + LETTER * series.name.chars().count() as u32 + GAP;
        if left > 2 * GAP && left + length > width {
            (left, top) = (2 * GAP, top + ROW);
        }
        let (x, y, stroke) = (left as i32, (top + ROW / 2) as i32, colour.stroke_width(2));
        match series.mark {
            Mark::Line => panel.draw(&PathElement::new([(x, y), (x + 16, y)], stroke))?,
            Mark::Dots => panel.draw(&Circle::new((x + 8, y), 3, colour.filled()))?,
            Mark::Crosses => panel.draw(&Cross::new((x + 8, y), 4, stroke))?,
        }
        panel.draw(&Text::new(
            series.name.clone(),
            (x + MARK as i32, y - 6),
            ("sans-serif", 14),
        ))?;
        left += length;
    }
    Ok(top + ROW)
}

fn draw_one(chart: &Chart, scale: &[Chart], panel: &Panel<'_>) -> Drawn<()> {
    let points = || scale.iter().flat_map(|chart| &chart.series).flat_map(|series| &series.points);
    let (xs, ys) = (
        extent(points().map(|point| point.0), 0.02),
        extent(points().map(|point| point.1).chain(chart.spans.iter().copied()), 0.1),
    );
    let panel = panel.margin(8, 0, 0, 0).titled(&chart.title, ("sans-serif", 17))?;
    let legend = draw_legend(chart, &panel)?;
    let mut plot = ChartBuilder::on(&panel)
        .margin(6)
        .margin_top(legend + 8)
        // Half of the last label on the horizontal axis may lie beyond it.
        .margin_right(4 * LETTER)
        .x_label_area_size(38)
        .y_label_area_size(ROW + 7 * LETTER)
        .build_cartesian_2d(xs, ys)?;
    plot.configure_mesh()
        .x_desc(chart.axes.0)
        .y_desc(chart.axes.1)
        .x_labels(7)
        .y_labels(7)
        .x_label_formatter(&chart.x_label)
        .y_label_formatter(&label)
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.08))
        .label_style(("sans-serif", 14))
        .draw()?;
    for (series, colour) in coloured(chart) {
        // A line that the next one covers exactly still shows at its edges.
        let is_covered = chart
            .series
            .iter()
            .skip_while(|other| other.name != series.name)
            .skip(1)
            .any(|later| later.points == series.points);
        let (points, stroke) =
            (series.points.iter().copied(), colour.stroke_width(if is_covered { 5 } else { 2 }));
        let radius = if series.points.len() > 50 { 1.5 } else { 4.0 };
        match series.mark {
            Mark::Line => plot.draw_series(LineSeries::new(points, stroke))?,
            Mark::Dots => {
                plot.draw_series(points.map(|at| Circle::new(at, radius, colour.filled())))?
            }
            Mark::Crosses => plot.draw_series(points.map(|at| Cross::new(at, 5, stroke)))?,
        };
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The numbers in each value of an `attribute` of the elements that contain `marker`.
    fn numbers(svg: &str, marker: &str, attribute: &str) -> Vec<Vec<f64>> {
        let of = |element: &str| {
            let value = element.split_once(&format!(" {attribute}=\""))?.1.split('"').next()?;
            Some(value.split([' ', ',']).filter_map(|number| number.parse().ok()).collect())
        };
        svg.split('<').filter(|element| element.contains(marker)).filter_map(of).collect()
    }

    #[test]
    fn the_legend_lies_above_every_curve_and_inside_the_panel() {
        let corners = [(0.0, 0.0), (0.0, 9.0), (9.0, 9.0), (9.0, 0.0)];
        let series =
            (0..7).map(|n| Series::new(format!("core {n} of shard 10"), Mark::Line, corners));
        let svg = draw(&[Chart::new("", ("", ""), series.collect())], 1, false).unwrap();
        let curves =
            numbers(&svg, "polyline", "points").into_iter().filter(|points| points.len() == 8);
        let top = curves.map(|points| points[3]).reduce(f64::min).unwrap();
        let [xs, ys] = ["x", "y"].map(|attribute| numbers(&svg, "of shard", attribute).concat());
        assert!(ys.len() == 7 && ys.iter().all(|y| y + 14.0 < top), "{ys:?} against {top}");
        assert!(xs.iter().all(|x| x + 18.0 * 8.0 < 480.0), "{xs:?}");
    }

    #[test]
    fn an_axis_goes_below_zero_only_with_its_values() {
        let least = |values: &[f64]| extent(values.iter().copied(), 0.1).start;
        assert_eq!([least(&[0.0]), least(&[0.0, 5.0]), least(&[0.01, 5.0])], [0.0; 3]);
        assert!(least(&[-1.0, 5.0]) < -1.0);
    }
}
