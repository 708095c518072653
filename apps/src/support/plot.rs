//! Charts, as SVG.

use anyhow::{Result, anyhow};
use plotters::coord::Shift;
use plotters::prelude::*;

const PANEL: (u32, u32) = (480, 320);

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

/// The range that holds `values`, with a margin.
fn extent(values: impl Iterator<Item = f64>, headroom: f64) -> std::ops::Range<f64> {
    let (least, most) = values
        .fold((f64::MAX, f64::MIN), |(least, most), value| (least.min(value), most.max(value)));
    if least > most {
        return 0.0..1.0;
    }
    let span = if most > least { most - least } else { most.abs().max(1.0) };
    least - 0.02 * span..most + headroom * span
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

fn draw_one(
    chart: &Chart,
    scale: &[Chart],
    panel: &DrawingArea<SVGBackend<'_>, Shift>,
) -> Result<(), DrawingAreaErrorKind<std::io::Error>> {
    let points = || scale.iter().flat_map(|chart| &chart.series).flat_map(|series| &series.points);
    let (xs, ys) = (
        extent(points().map(|point| point.0), 0.02),
        extent(points().map(|point| point.1).chain(chart.spans.iter().copied()), 0.1),
    );
    // The legend goes where it hides the fewest points.
    let hidden = |x: f64, y: f64| {
        let is_near = |value: f64, range: &std::ops::Range<f64>, side: f64| {
            ((value - range.start) / (range.end - range.start) - side).abs() < 0.4
        };
        chart
            .series
            .iter()
            .flat_map(|series| &series.points)
            .filter(|point| is_near(point.0, &xs, x) && is_near(point.1, &ys, y))
            .count()
    };
    let corners = [
        (hidden(0.0, 1.0), SeriesLabelPosition::UpperLeft),
        (hidden(1.0, 0.0), SeriesLabelPosition::LowerRight),
        (hidden(1.0, 1.0), SeriesLabelPosition::UpperRight),
    ];
    let (_, corner) =
        corners.into_iter().min_by_key(|(hidden, _)| *hidden).expect("there are corners");
    let mut plot = ChartBuilder::on(panel)
        .caption(&chart.title, ("sans-serif", 17))
        .margin(10)
        .x_label_area_size(38)
        .y_label_area_size(58)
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
    for (series, &colour) in chart
        .series
        .iter()
        .zip(COLOURS.iter().cycle())
        .filter(|(series, _)| !series.points.is_empty())
    {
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
            Mark::Line => plot
                .draw_series(LineSeries::new(points, stroke))?
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 16, y)], stroke)),
            Mark::Dots => plot
                .draw_series(points.map(|at| Circle::new(at, radius, colour.filled())))?
                .legend(move |(x, y)| Circle::new((x + 8, y), 3, colour.filled())),
            Mark::Crosses => plot
                .draw_series(points.map(|at| Cross::new(at, 5, stroke)))?
                .legend(move |(x, y)| Cross::new((x + 8, y), 4, stroke)),
        }
        .label(&series.name);
    }
    plot.configure_series_labels()
        .position(corner)
        .label_font(("sans-serif", 14))
        .background_style(WHITE.mix(0.7))
        .draw()
}
