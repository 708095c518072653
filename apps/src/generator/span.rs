//! The time that a run's rates are over, and the moment that each answer counts for.
//!
//! A target that takes half a second for each request, and keeps up with 200 a second, does 200 a
//! second, although its answers come half a second late. So an answer counts for when its request was
//! due, unless it took longer than the run's first answers did: only that excess moves it.

use std::time::Duration;

use maar_engine::Instant;

pub const NEVER: Instant = Instant::from_nanos(u64::MAX);
/// Bounds the seconds that a core has open at once.
const MAX_ALLOWANCE: u64 = 120_000_000_000;
/// With a sixteenth of the latency, what a later answer may take beyond the first ones.
const JITTER: u64 = 2_000_000;

/// After this long, a schedule that has got less than a quarter of the way is overloaded.
const SETTLED: Duration = Duration::from_millis(100);

/// What is planned for one core.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outline {
    /// The end of the warm-up.
    pub began: Instant,
    /// When the last request's turn is over, if that is known.
    pub end: Option<Instant>,
    /// How many requests a schedule has for the core, if there is one.
    pub scheduled: Option<f64>,
    pub has_warmup: bool,
}

/// Requests completed, and bytes of bodies.
pub type Work = [u64; 2];

/// How far the requests that are in flight at some moment reach beyond it.
#[derive(Clone, Copy, Debug, Default)]
struct Reach {
    count: u32,
    sum: Duration,
    least: Duration,
    most: Duration,
}

impl Reach {
    /// Their answers come in order of time.
    fn add(&mut self, time: Duration) {
        let least = if self.count == 0 { time } else { self.least };
        *self =
            Self { count: self.count.saturating_add(1), sum: self.sum + time, least, most: time };
    }

    /// When the last would have come, had they come evenly. A straggler hardly changes this.
    fn get(self) -> Duration {
        (self.sum / self.count.max(1) * 2).saturating_sub(self.least).min(self.most)
    }
}

#[derive(Debug, Default)]
pub struct Span {
    pub began: Instant,
    /// Answers that count for later than this are late.
    pub end: Instant,
    is_scheduled: bool,
    /// The requests that are due before this show how long an answer normally takes. Until one has,
    /// any will do.
    sampled_until: Instant,
    first_requests_end: Instant,
    /// That time with its tolerance, and the least of those samples, in nanoseconds.
    allowance: u64,
    quickest: u64,
    late: u64,
    last_date: Instant,
    /// When requests stopped starting, and the work done by then.
    stopped: Option<(Instant, Work)>,
    /// How far requests reached from the warm-up into the measured time, and from that beyond its end.
    carried_in: Reach,
    carried_out: Reach,
}

fn allowance_for(wait: u64) -> u64 {
    wait.saturating_add(wait / 16 + JITTER).min(MAX_ALLOWANCE)
}

impl Span {
    pub fn new(Outline { began, end, scheduled, has_warmup }: Outline) -> Self {
        let length = end.map_or(Duration::from_secs(10), |end| end - began);
        // Enough to see the spread, and too few to hide much of a queue that grows.
        let share =
            scheduled.map_or(0.02, |requests| (16.0 / requests.max(1.0)).clamp(0.005, 0.05));
        Self {
            began,
            end: end.unwrap_or(NEVER),
            is_scheduled: scheduled.is_some(),
            // With neither, the load is the connections, and they wait for their first answers in the measured time.
            sampled_until: if scheduled.is_some() || has_warmup { NEVER } else { Instant::ZERO },
            first_requests_end: began + length.mul_f64(share),
            quickest: u64::MAX,
            ..Self::default()
        }
    }

    /// The moment that something counts for, which happens `now` to a request that was `due` and
    /// has kept us waiting for `wait` nanoseconds.
    #[inline(always)]
    pub fn date(&mut self, due: Instant, wait: u64, now: Instant) -> Instant {
        if self.samples(due) {
            self.sample(wait);
        }
        self.date_failure(wait, now)
    }

    /// Whether [`date`](Self::date) learns from a request that was `due`.
    #[inline(always)]
    pub fn samples(&self, due: Instant) -> bool {
        due < self.sampled_until
    }

    /// The date of what says nothing about a normal answer.
    #[inline(always)]
    pub fn date_failure(&self, wait: u64, now: Instant) -> Instant {
        Instant::from_nanos(now.as_nanos() - wait.min(self.allowance))
    }

    #[cold]
    fn sample(&mut self, wait: u64) {
        self.sampled_until = self.first_requests_end;
        self.allowance = self.allowance.max(allowance_for(wait));
        self.quickest = self.quickest.min(wait);
    }

    /// The schedule is `lag` behind. Under overload even the first requests wait long to be sent,
    /// which says nothing about a normal answer. Only the quickest is then a sample.
    pub fn note_lag(&mut self, lag: Duration, now: Instant) {
        let elapsed = now - self.began;
        if elapsed >= SETTLED
            && lag >= elapsed * 3 / 4
            && self.began + (elapsed.saturating_sub(lag)) < self.first_requests_end
        {
            self.first_requests_end = Instant::ZERO;
            if self.sampled_until != NEVER {
                self.sampled_until = Instant::ZERO;
                self.allowance = self.allowance.min(allowance_for(self.quickest));
            }
        }
    }

    pub fn has_stopped(&self) -> bool {
        self.stopped.is_some()
    }

    /// An answer that counts for `date` has come `now`. This may be left out before the end.
    pub fn note_answer(&mut self, date: Instant, now: Instant) {
        self.late += u64::from(date >= self.end);
        self.last_date = self.last_date.max(date);
        if let Some((at, _)) = self.stopped {
            self.carried_out.add(now - at);
        }
    }

    /// A request of the warm-up has been answered.
    pub fn note_early_answer(&mut self, now: Instant) {
        if now > self.began {
            self.carried_in.add(now - self.began);
        }
    }

    /// No request starts after `at`. If the run `is_cut_short`, none is due either.
    pub fn stop(&mut self, at: Instant, work: Work, is_cut_short: bool) {
        self.stopped = Some((at, work));
        if is_cut_short || self.end == NEVER {
            self.end = self.end.min(at);
        }
    }

    /// The time that the rates are over, once requests have stopped starting. `progressed` is when
    /// the last of the `work` was done, and `missed` requests were never started.
    pub fn elapsed(&self, work: Work, missed: u64, progressed: Instant) -> Duration {
        // A schedule that was not kept has had each request follow an answer, as if there were none.
        if self.is_scheduled && work[0] > 100 * missed {
            self.by_schedule(work[0])
        } else {
            self.by_connections(work, progressed)
        }
    }

    /// The schedule's length, and more only for late answers: as much as they would have taken at
    /// the run's pace. So a queue in the target does not raise the rate, and a straggler hardly lowers it.
    fn by_schedule(&self, completed: u64) -> Duration {
        let length = self.end - self.began;
        // Where a queue has grown, the first answers were already waiting in it.
        let has_queue = 10 * self.late > completed;
        let hidden = Duration::from_nanos(if has_queue {
            self.allowance.saturating_sub(self.quickest)
        } else {
            0
        });
        let whole = (self.last_date - self.began + hidden)
            .mul_f64(completed as f64 / (completed - 1).max(1) as f64);
        let paced =
            (length + hidden).mul_f64(completed as f64 / (completed - self.late).max(1) as f64);
        // With most of them late, there is no pace to go by.
        if 2 * self.late > completed { whole } else { whole.min(paced) }.max(length)
    }

    /// The time until the last answer, but no more than it would have taken at the run's pace. After a
    /// warm-up, it is less by the time that the connections still spent on that.
    fn by_connections(&self, work: Work, progressed: Instant) -> Duration {
        let (at, before) = self.stopped.unwrap_or_default();
        let (length, whole) = (at - self.began, progressed.max(at) - self.began);
        let growth = work.into_iter().zip(before).map(|(now, before)| now as f64 / before as f64);
        let paced = Duration::try_from_secs_f64(length.as_secs_f64() * growth.fold(1.0, f64::max));
        let shifted = (length + self.carried_out.get()).saturating_sub(self.carried_in.get());
        let is_shifted = self.carried_in.count > 0 && work[0] > 0 && !shifted.is_zero();
        paced.unwrap_or(whole).min(if is_shifted { shifted } else { whole })
    }
}
