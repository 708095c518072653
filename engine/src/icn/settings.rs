//! How a suspected loss is confirmed.

use std::str::FromStr;
use std::time::Duration;

use super::Rtt;
use crate::ConfigError;
use crate::settings::{self, Setting};

/// §3.3: the validation delay before any sample, which was TCP's first timeout.
const FIRST_DELAY: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Base {
    Min,
    Smoothed,
    Last,
}

/// The settings of a [`Detector`](super::Detector), written as `alpha=0.75,base=srtt,timestamps=on`.
///
/// The validation delay is `alpha` (1 by default) times the `base`: the shortest round-trip time
/// (`min`, the default), the smoothed one (`srtt`) or the `last`. With `timestamps=on`, the echo of a
/// retransmission's timestamp decides in its place, wherever there is one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    alpha_thousandths: u16,
    base: Base,
    pub(super) timestamps: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { alpha_thousandths: 1000, base: Base::Min, timestamps: false }
    }
}

impl Settings {
    /// Changes the settings in a list such as `alpha=0.5,base=last`.
    pub fn apply(&mut self, list: &str) -> Result<(), ConfigError> {
        settings::each(list, |setting| self.set(setting.key, setting))
    }

    /// `name` is the setting's key without any prefix.
    pub(crate) fn set(&mut self, name: &str, setting: Setting<'_>) -> Result<(), ConfigError> {
        match name {
            "alpha" => {
                self.alpha_thousandths = (1000.0 * setting.number(0.0..=10.0f64)?).round() as u16
            }
            "base" => {
                self.base = setting.choice(&[
                    ("min", Base::Min),
                    ("srtt", Base::Smoothed),
                    ("last", Base::Last),
                ])?
            }
            "timestamps" => self.timestamps = setting.switch()?,
            _ => return Err(setting.unknown("alpha, base, timestamps")),
        }
        Ok(())
    }

    /// §4.1: T.
    pub(super) fn validation_delay(&self, rtt: Option<Rtt>) -> Duration {
        let Some(rtt) = rtt else { return FIRST_DELAY };
        let base = match self.base {
            Base::Min => rtt.min,
            Base::Smoothed => rtt.smoothed,
            Base::Last => rtt.last,
        };
        base.saturating_mul(self.alpha_thousandths.into()) / 1000
    }
}

impl FromStr for Settings {
    type Err = ConfigError;

    fn from_str(list: &str) -> Result<Self, ConfigError> {
        let mut settings = Self::default();
        settings.apply(list).map(|()| settings)
    }
}
