//! TCP's settings, and their `key=value` form.

use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use super::rtt::ShortPath;
use crate::settings::{self, Setting};
use crate::time::{Micros, micros};
use crate::{ConfigError, icn};

/// The smallest MSS that is used, whatever a peer announces. Less would only multiply our work.
pub(super) const MIN_MSS: u16 = 64;
/// The longest that common receivers hold an ACK.
pub(super) const LONGEST_ACK_DELAY: Micros = 200_000;
/// The default of `min-rto`.
const MIN_RTO: Micros = 200_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Eifel {
    On,
    Safe,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LossDetection {
    Dupack,
    Rack,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Algorithm {
    Cubic,
    NewReno,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ecn {
    /// Agree if the peer asks.
    Accept,
    On,
    Off,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Icn {
    Off,
    Observe,
    Control,
}

/// The settings of a connection, named as `maar --tcp` names them.
///
/// ```
/// # use maar_engine::TcpConfig;
/// let mut tcp: TcpConfig = "sack=off,min-rto=50ms".parse()?;
/// tcp.set("iw", "4")?;
/// # Ok::<(), maar_engine::ConfigError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TcpConfig {
    rto_restart: bool,
    rrthresh: u8,
    /// `rrthresh`, or with RTO Restart off, a threshold that no flight is below.
    pub(crate) restart_below: u8,
    pub(crate) eifel: Eifel,
    pub(crate) dsack: bool,
    pub(crate) frto: bool,
    pub(crate) undo_fast: bool,
    pub(crate) loss: LossDetection,
    /// Neither `eifel` nor `loss` has anything to note about each segment that is sent.
    pub(crate) sends_plainly: bool,
    pub(crate) limited_transmit: bool,
    pub(crate) early_retransmit: bool,
    pub(crate) prr: bool,
    pub(crate) congestion: Algorithm,
    pub(crate) hystart: bool,
    pub(crate) validation: bool,
    pub(crate) ecn: Ecn,
    pub(crate) icn: Icn,
    pub(crate) icn_settings: icn::Settings,
    pub(crate) sack: bool,
    pub(crate) timestamps: bool,
    pub(crate) nagle: bool,
    pub(crate) min_rto: Micros,
    /// As it was set. Until it is, `rto_margin` follows a `min_rto` that is below the default.
    chosen_margin: Option<Micros>,
    pub(crate) rto_margin: Micros,
    pub(super) short_path: ShortPath,
    pub(crate) initial_rto: Micros,
    pub(crate) syn_timeout: Micros,
    pub(crate) retries: u8,
    /// The idle time before the first probe, if there are probes.
    pub(crate) keep_alive: Option<Duration>,
    pub(crate) keep_alive_interval: Duration,
    pub(crate) keep_alive_probes: u8,
    pub(crate) initial_window: u32,
    pub(crate) delayed_ack: Micros,
    /// The most full segments that go unacknowledged before the one that forces an ACK.
    pub(crate) ack_slack: u32,
    pub(crate) pushes_all: bool,
    pub(crate) time_wait: Micros,
    pub(crate) mss: u16,
}

impl Default for TcpConfig {
    fn default() -> Self {
        Self {
            rto_restart: true,
            rrthresh: 4,
            restart_below: 4,
            eifel: Eifel::On,
            dsack: true,
            frto: true,
            undo_fast: false,
            loss: LossDetection::Dupack,
            sends_plainly: true,
            limited_transmit: true,
            early_retransmit: true,
            prr: true,
            congestion: Algorithm::Cubic,
            hystart: true,
            validation: true,
            ecn: Ecn::Accept,
            icn: Icn::Off,
            icn_settings: icn::Settings::default(),
            sack: true,
            timestamps: true,
            nagle: false,
            min_rto: MIN_RTO,
            chosen_margin: None,
            rto_margin: LONGEST_ACK_DELAY,
            short_path: ShortPath::new(MIN_RTO, LONGEST_ACK_DELAY),
            initial_rto: 1_000_000,
            // RFC 9293 §3.8.3.
            syn_timeout: 180_000_000,
            retries: 15,
            // RFC 9293 §3.8.4.
            keep_alive: None,
            keep_alive_interval: Duration::from_secs(75),
            keep_alive_probes: 9,
            initial_window: 10,
            delayed_ack: 40_000,
            // A sender that is told too rarely opens its window slowly, and waits for a timeout if
            // that one ACK is lost.
            ack_slack: 15,
            pushes_all: false,
            time_wait: 60_000_000,
            mss: u16::MAX,
        }
    }
}

const KEYS: &str = "rtor, rrthresh, eifel, dsack, frto, undo-fast, loss, limited-transmit, \
    early-retransmit, prr, cc, hystart, cwv, ecn, icn, icn-alpha, icn-base, icn-timestamps, \
    sack, timestamps, nagle, min-rto, rto-margin, initial-rto, syn-timeout, retries, \
    keepalive, keepalive-interval, keepalive-probes, iw, delack, ack-limit, psh, time-wait, mss";

/// RFC 9293 §3.8.4.
const KEEP_ALIVE_IDLE: Duration = Duration::from_secs(2 * 3600);
/// The longest is within the reach of a deadline.
const KEEP_ALIVE_TIMES: RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(4 * 3600);

impl TcpConfig {
    /// Changes one setting, as `maar --tcp` would: `set("min-rto", "50ms")`. The error for an unknown
    /// key or value lists those there are, and the manual's page on TCP describes them.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), ConfigError> {
        let setting = Setting { key, value };
        let span = |millis: RangeInclusive<u64>| {
            let (least, most) = millis.into_inner();
            setting.duration(Duration::from_millis(least)..=Duration::from_millis(most)).map(micros)
        };
        match key {
            "rtor" => self.rto_restart = setting.switch()?,
            "rrthresh" => self.rrthresh = setting.number(1..=u8::MAX)?,
            "eifel" => {
                self.eifel = setting.choice(&[
                    ("on", Eifel::On),
                    ("safe", Eifel::Safe),
                    ("off", Eifel::Off),
                ])?
            }
            "dsack" => self.dsack = setting.switch()?,
            "frto" => self.frto = setting.switch()?,
            "undo-fast" => self.undo_fast = setting.switch()?,
            "loss" => {
                self.loss = setting
                    .choice(&[("dupack", LossDetection::Dupack), ("rack", LossDetection::Rack)])?
            }
            "limited-transmit" => self.limited_transmit = setting.switch()?,
            "early-retransmit" => self.early_retransmit = setting.switch()?,
            "prr" => self.prr = setting.switch()?,
            "cc" => {
                self.congestion = setting
                    .choice(&[("cubic", Algorithm::Cubic), ("newreno", Algorithm::NewReno)])?
            }
            "hystart" => self.hystart = setting.switch()?,
            "cwv" => self.validation = setting.switch()?,
            "ecn" => {
                self.ecn = setting.choice(&[
                    ("accept", Ecn::Accept),
                    ("on", Ecn::On),
                    ("off", Ecn::Off),
                ])?
            }
            "icn" => {
                self.icn = setting.choice(&[
                    ("off", Icn::Off),
                    ("observe", Icn::Observe),
                    ("control", Icn::Control),
                ])?
            }
            "icn-alpha" | "icn-base" | "icn-timestamps" => {
                self.icn_settings.set(&key["icn-".len()..], setting)?
            }
            "sack" => self.sack = setting.switch()?,
            "timestamps" => self.timestamps = setting.switch()?,
            "nagle" => self.nagle = setting.switch()?,
            "min-rto" => self.min_rto = span(1..=60_000)?,
            "rto-margin" => self.chosen_margin = Some(span(1..=60_000)?),
            "initial-rto" => self.initial_rto = span(1..=60_000)?,
            // The backoff, which counts the waits, stops at 31.
            "syn-timeout" => self.syn_timeout = span(1..=900_000)?,
            "retries" => self.retries = setting.number(0..=254)?,
            "keepalive" => {
                let switched = setting.switch().map(|is_on| is_on.then_some(KEEP_ALIVE_IDLE));
                self.keep_alive = switched
                    .or_else(|_| setting.duration(KEEP_ALIVE_TIMES).map(Some))
                    .map_err(|_| setting.expected("on, off, or an idle time from 100ms to 4h"))?
            }
            "keepalive-interval" => {
                self.keep_alive_interval = setting.duration(KEEP_ALIVE_TIMES)?
            }
            // RFC 9293 §3.8.4: no single probe may decide.
            "keepalive-probes" => self.keep_alive_probes = setting.number(2..=254)?,
            "iw" => self.initial_window = setting.number(1..=1000)?,
            // RFC 9293 §3.8.6.3: the delay must be less than half a second.
            "delack" => self.delayed_ack = span(0..=499)?,
            "ack-limit" => self.ack_slack = setting.number(2..=1000)? - 1,
            "psh" => self.pushes_all = setting.choice(&[("last", false), ("all", true)])?,
            "time-wait" => self.time_wait = span(0..=240_000)?,
            "mss" => self.mss = setting.number(MIN_MSS..=u16::MAX)?,
            _ => return Err(setting.unknown(KEYS)),
        }
        self.rto_margin = self.chosen_margin.unwrap_or(self.min_rto.min(LONGEST_ACK_DELAY));
        self.short_path = ShortPath::new(self.min_rto, self.rto_margin);
        self.sends_plainly = self.eifel != Eifel::Safe && self.loss != LossDetection::Rack;
        self.restart_below = if self.rto_restart { self.rrthresh } else { 0 };
        Ok(())
    }

    /// Changes the settings in a list such as `sack=off,iw=4`.
    pub fn apply(&mut self, list: &str) -> Result<(), ConfigError> {
        settings::each(list, |Setting { key, value }| self.set(key, value))
    }
}

impl FromStr for TcpConfig {
    type Err = ConfigError;

    fn from_str(list: &str) -> Result<Self, ConfigError> {
        let mut config = Self::default();
        config.apply(list).map(|()| config)
    }
}
