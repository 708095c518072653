//! Timing visits from their SYN, and following the requests of the sustain phase to their end (RFC 9411 §6.3).

use std::ops::Range;
use std::time::Duration;

use maar_engine::Instant;

use super::ticket::Started;
use crate::plan::Load;
use crate::stats::{Cause, Extent, Sustained};

#[derive(Clone, Copy, Debug, Default)]
struct Visit {
    syn: Instant,
    answers: u32,
}

#[derive(Debug)]
pub struct Stopwatch {
    /// When the run began, and the part of it that counts.
    pub origin: Instant,
    sustain: Range<Duration>,
    requests: u32,
    /// By the connection's slot, so that a connection is no larger in other runs.
    visits: Vec<Visit>,
    pub figures: Sustained,
}

impl Stopwatch {
    pub fn new(load: &Load) -> Option<Self> {
        let sustain = load.sustain.clone()?;
        let seconds = vec![Extent::default(); (sustain.end - sustain.start).as_secs() as usize + 1];
        let figures = Sustained {
            first_byte: seconds.clone(),
            last_byte: seconds,
            kinds: vec![Extent::default(); load.mix.len()],
            ..Sustained::default()
        };
        let requests = load.requests_per_connection.unwrap_or(0);
        Some(Self { origin: Instant::ZERO, sustain, requests, visits: Vec::new(), figures })
    }

    /// The second of the sustain phase that `time` is in.
    fn second_of(&self, time: Instant) -> Option<usize> {
        let since = Some(time - self.origin).filter(|since| self.sustain.contains(since))?;
        Some((since - self.sustain.start).as_secs() as usize)
    }

    #[inline(never)]
    pub fn connect(&mut self, slot: usize, syn: Instant) {
        if self.visits.len() <= slot {
            self.visits.resize(slot + 1, Visit::default());
        }
        self.visits[slot] = Visit { syn, answers: 0 };
    }

    /// An answer has begun at `first_byte`, and ended `now`.
    pub fn answer(
        &mut self,
        slot: usize,
        request: Started,
        status: u16,
        [first_byte, now]: [Instant; 2],
    ) {
        let since = |start: Instant, end: Instant| (end - start).as_nanos() as u64;
        if self.second_of(request.due).is_some() {
            match status {
                200 => {
                    self.figures.kinds[usize::from(request.kind)].record(since(request.due, now))
                }
                _ => *self.figures.other_status.entry(status).or_default() += 1,
            }
        }
        self.visits[slot].answers += 1;
        let Visit { syn, answers } = self.visits[slot];
        let Some(second) = self.second_of(syn) else { return };
        if answers == 1 {
            self.figures.first_byte[second].record(since(syn, first_byte));
        }
        if answers == self.requests {
            self.figures.last_byte[second].record(since(syn, now));
        }
    }

    /// Without a cause, the run ended first.
    pub fn fail(&mut self, request: Started, cause: Option<Cause>) {
        if self.second_of(request.due).is_some() {
            match cause {
                Some(cause) => self.figures.errors[cause as usize] += 1,
                None => self.figures.unfinished += 1,
            }
        }
    }
}
