//! The watcher of a run with a sustain phase: it keeps what crossed the device in each part of that.

use std::ops::Range;
use std::time::Duration;

use super::interval::{Interval, Trace};
use super::watcher::{Samples, Watcher};
use crate::report::Role;
use crate::stats::{Breakdown, Latencies, RecentStats};

const SECOND: Duration = Duration::from_secs(1);

/// What shows such a run to the user.
pub trait Display {
    /// The run has lasted `elapsed`, and `last` is its latest second.
    fn show(&self, elapsed: Duration, last: &Interval);
    fn warn(&self, problem: &str);
}

pub struct Tracer<'a> {
    sustain: Range<Duration>,
    marks: Box<dyn Iterator<Item = Duration>>,
    display: &'a dyn Display,
    /// The samples at the run's start, at the start of the sustain phase, and of the latest mark.
    first: Samples,
    sustain_began: Option<Samples>,
    last: Samples,
    trace: Trace,
    discarded: Latencies,
}

impl<'a> Tracer<'a> {
    /// Samples are less than two seconds apart (RFC 9411 §4.3.4).
    pub fn new(sustain: Range<Duration>, display: &'a dyn Display) -> Self {
        let Range { start, end } = sustain;
        let seconds = |from: Duration| (1..).map(move |second| from + SECOND * second);
        let ramp_up = seconds(Duration::ZERO).take_while(move |&mark| mark + SECOND / 2 < start);
        let parts = ((end - start).as_secs_f64().round() as u32).max(1);
        let sustained = (0..=parts).map(move |part| start + (end - start) * part / parts);
        Self {
            sustain,
            marks: Box::new(ramp_up.chain(sustained).chain(seconds(end))),
            display,
            first: Samples::default(),
            sustain_began: None,
            last: Samples::default(),
            trace: Trace::default(),
            discarded: Latencies::default(),
        }
    }

    /// `parts` has the breakdown of each of the generator's cores.
    pub fn finish(self, parts: Vec<Breakdown>) -> Trace {
        let mut all = Breakdown::default();
        parts.into_iter().for_each(|part| all.absorb(part));
        let whole = Interval::between(&self.first, &self.last);
        let [generator, _] = self.last;
        Trace { whole, tls: generator.total.tls, sustained: all.sustained, ..self.trace }
    }
}

impl Watcher for Tracer<'_> {
    fn begin(&mut self, first: &Samples) {
        self.first = first.clone();
        self.last = first.clone();
    }

    fn next_mark(&mut self, _: Duration) -> Duration {
        self.marks.next().expect("the seconds after the sustain phase have no end")
    }

    fn gather(&mut self, _: Role, recent: &mut RecentStats) {
        self.discarded.gather(recent, &mut Default::default());
    }

    fn sample(&mut self, mark: Duration, now: &Samples, _: bool) {
        let before = std::mem::replace(&mut self.last, now.clone());
        let interval = Interval::between(&before, now);
        self.display.show(mark, &interval);
        if mark > self.sustain.start && mark <= self.sustain.end {
            self.trace.sustain = Interval::between(self.sustain_began.get_or_insert(before), now);
            self.trace.parts.push(interval);
        } else if mark == self.sustain.start {
            self.trace.ramp_up = interval;
        }
    }

    fn tick(&mut self, _: Duration) {}

    fn warn(&mut self, problem: &str) {
        self.display.warn(problem);
    }
}
