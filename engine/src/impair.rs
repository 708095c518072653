//! Seeded loss, delay, reordering and queueing, for simulated wires and for live links alike.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::str::FromStr;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::settings::{self, Setting};
use crate::wire::envelope::carries_tcp;
use crate::{ConfigError, Instant};

const KEYS: &str =
    "loss, delay, jitter, reorder, reorder-delay, duplicate, spike, rate, queue, direction, seed";
const ANY_SPAN: std::ops::RangeInclusive<Duration> = Duration::ZERO..=Duration::from_secs(3600);

/// What is done to the frames on a link, written as `maar --impair` takes it:
/// `loss=1%,delay=10ms`. The keys are `loss`, `delay`, `jitter`, `reorder`, `reorder-delay`,
/// `duplicate`, `spike`, `rate`, `queue`, `direction` and `seed`; the manual's page on loss recovery
/// describes them.
#[derive(Clone, Debug, PartialEq)]
pub struct Impairment {
    loss: f64,
    delay: Duration,
    jitter: Duration,
    reorder: f64,
    reorder_delay: Duration,
    duplicate: f64,
    spike: Option<Spike>,
    pub(crate) bits_per_second: Option<u64>,
    queue: usize,
    pub(crate) outbound: bool,
    pub(crate) inbound: bool,
    seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Spike {
    length: Duration,
    start: Duration,
    period: Option<Duration>,
}

impl Spike {
    fn parse(setting: Setting<'_>) -> Result<Self, ConfigError> {
        let (rest, period) =
            setting.value.split_once('/').map_or((setting.value, None), |(a, b)| (a, Some(b)));
        let (length, start) = rest.split_once('@').unwrap_or((rest, "1s"));
        let span = |value| Setting { value, ..setting }.duration(ANY_SPAN);
        let parsed = || {
            Ok::<_, ConfigError>(Self {
                length: span(length)?,
                start: span(start)?,
                period: period.map(span).transpose()?,
            })
        };
        let spike =
            parsed().ok().filter(|spike| spike.period.is_none_or(|period| period > spike.length));
        spike.ok_or_else(|| {
            setting.expected(
                "LENGTH[@START][/PERIOD] with a period above the length, such as 500ms@1s/5s",
            )
        })
    }

    /// How much of a spike is left at `elapsed`.
    fn remaining(self, elapsed: Duration) -> Duration {
        let Some(since) = elapsed.checked_sub(self.start) else { return Duration::ZERO };
        let into = self.period.map_or(since, |period| {
            Duration::from_nanos((since.as_nanos() % period.as_nanos()) as u64)
        });
        self.length.saturating_sub(into)
    }
}

impl Default for Impairment {
    fn default() -> Self {
        Self {
            loss: 0.0,
            delay: Duration::ZERO,
            jitter: Duration::ZERO,
            reorder: 0.0,
            reorder_delay: Duration::from_millis(1),
            duplicate: 0.0,
            spike: None,
            bits_per_second: None,
            queue: 1000,
            outbound: true,
            inbound: true,
            seed: 1,
        }
    }
}

impl Impairment {
    /// The delay with its jitter, in one direction. Not part of the stable API.
    #[doc(hidden)]
    pub fn longest_delay(&self) -> Duration {
        self.delay + self.jitter
    }

    /// Changes the settings in a list such as `loss=1%,delay=10ms`.
    pub fn apply(&mut self, list: &str) -> Result<(), ConfigError> {
        settings::each(list, |setting| {
            match setting.key {
                "loss" => self.loss = setting.share()?,
                "delay" => self.delay = setting.duration(ANY_SPAN)?,
                "jitter" => self.jitter = setting.duration(ANY_SPAN)?,
                "reorder" => self.reorder = setting.share()?,
                "reorder-delay" => self.reorder_delay = setting.duration(ANY_SPAN)?,
                "duplicate" => self.duplicate = setting.share()?,
                "spike" => self.spike = Some(Spike::parse(setting)?),
                "rate" => self.bits_per_second = Some(setting.bit_rate()?),
                "queue" => self.queue = setting.number(1..=1_000_000)?,
                "direction" => {
                    let choices =
                        [("both", (true, true)), ("tx", (true, false)), ("rx", (false, true))];
                    (self.outbound, self.inbound) = setting.choice(&choices)?;
                }
                "seed" => self.seed = setting.number(0..=u64::MAX)?,
                _ => return Err(setting.unknown(KEYS)),
            }
            Ok(())
        })
    }
}

impl FromStr for Impairment {
    type Err = ConfigError;

    fn from_str(list: &str) -> Result<Self, ConfigError> {
        let mut impairment = Self::default();
        impairment.apply(list).map(|()| impairment)
    }
}

/// One direction of an impaired link: random loss, then a drop-tail bottleneck, then the delays.
#[derive(Debug)]
pub struct Impairer {
    settings: Impairment,
    random: Pcg64Mcg,
    /// By time of arrival, then by order of sending.
    in_flight: BinaryHeap<Reverse<(Instant, u64, Vec<u8>)>>,
    sent: u64,
    /// When each of the frames in the bottleneck's queue will have left it.
    departures: VecDeque<Instant>,
    last_arrival: Instant,
    /// Spikes are timed from the first TCP frame, so that a server may start long before its client.
    origin: Option<Instant>,
    /// How many frames have been dropped.
    pub dropped: u64,
}

impl Impairer {
    /// Impairers with different `stream`s make independent choices from one seed.
    pub fn new(settings: &Impairment, stream: u64) -> Self {
        Self {
            settings: settings.clone(),
            random: Pcg64Mcg::seed_from_u64(settings.seed ^ stream.rotate_right(16)),
            in_flight: BinaryHeap::new(),
            sent: 0,
            departures: VecDeque::new(),
            last_arrival: Instant::ZERO,
            origin: None,
            dropped: 0,
        }
    }

    fn happens(&mut self, probability: f64) -> bool {
        probability > 0.0 && self.random.random_bool(probability)
    }

    /// Takes a frame that is sent at `now`. Returns false if it is dropped.
    pub fn send(&mut self, now: Instant, frame: Vec<u8>) -> bool {
        if self.origin.is_none() && carries_tcp(&frame) {
            self.origin = Some(now);
        }
        let departure = if self.happens(self.settings.loss) {
            None
        } else {
            self.enter_queue(now, frame.len())
        };
        let Some(departure) = departure else {
            self.dropped += 1;
            return false;
        };
        let mut arrival =
            departure + self.settings.delay + self.settings.jitter.mul_f64(self.random.random());
        // Jitter alone keeps the order, as a real queue does.
        arrival = arrival.max(self.last_arrival);
        self.last_arrival = arrival;
        if self.happens(self.settings.reorder) {
            arrival += self.settings.reorder_delay;
        }
        if self.happens(self.settings.duplicate) {
            self.schedule(arrival, frame.clone());
        }
        self.schedule(arrival, frame);
        true
    }

    /// When a frame will have left the bottleneck, which stands still during a spike.
    fn enter_queue(&mut self, now: Instant, len: usize) -> Option<Instant> {
        while self.departures.front().is_some_and(|&departure| departure <= now) {
            self.departures.pop_front();
        }
        let mut start = self.departures.back().copied().unwrap_or(now);
        if let (Some(spike), Some(origin)) = (self.settings.spike, self.origin) {
            start += spike.remaining(start - origin);
        }
        let Some(rate) = self.settings.bits_per_second else { return Some(start) };
        if self.departures.len() >= self.settings.queue {
            return None;
        }
        let departure = start + Duration::from_nanos(len as u64 * 8_000_000_000 / rate);
        self.departures.push_back(departure);
        Some(departure)
    }

    /// Has `frame` arrive at `arrival`, unimpaired.
    pub fn schedule(&mut self, arrival: Instant, frame: Vec<u8>) {
        self.sent += 1;
        self.in_flight.push(Reverse((arrival, self.sent, frame)));
    }

    /// The next frame that has arrived by `now`.
    pub fn receive(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.next_arrival().filter(|&arrival| arrival <= now)?;
        self.in_flight.pop().map(|Reverse((_, _, frame))| frame)
    }

    /// When the next frame arrives.
    pub fn next_arrival(&self) -> Option<Instant> {
        self.in_flight.peek().map(|Reverse((arrival, ..))| *arrival)
    }

    /// How many frames are on their way.
    pub fn in_flight(&self) -> usize {
        self.in_flight.len()
    }
}
