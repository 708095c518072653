//! Reading lists of `key=value` settings, with errors that say what would have been right.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use humantime::format_duration;

use crate::ConfigError;

#[derive(Clone, Copy)]
pub(crate) struct Setting<'a> {
    pub key: &'a str,
    pub value: &'a str,
}

/// Calls `apply` for each setting in a comma-separated list.
pub(crate) fn each(
    list: &str,
    mut apply: impl FnMut(Setting<'_>) -> Result<(), ConfigError>,
) -> Result<(), ConfigError> {
    list.split(',').map(str::trim).filter(|item| !item.is_empty()).try_for_each(|item| {
        let (key, value) = item.split_once('=').ok_or_else(|| {
            ConfigError::new(format!("'{item}' has no value; write {item}=VALUE"))
        })?;
        apply(Setting { key: key.trim(), value: value.trim() })
    })
}

impl Setting<'_> {
    pub fn unknown(self, keys: &str) -> ConfigError {
        ConfigError::new(format!("'{}' is not a setting; the settings are {keys}", self.key))
    }

    pub fn expected(self, what: impl Display) -> ConfigError {
        ConfigError::new(format!("{} cannot be '{}'; use {what}", self.key, self.value))
    }

    pub fn switch(self) -> Result<bool, ConfigError> {
        self.choice(&[("on", true), ("off", false)])
    }

    pub fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Result<T, ConfigError> {
        let chosen = choices.iter().find(|(name, _)| *name == self.value);
        chosen.map(|&(_, value)| value).ok_or_else(|| {
            self.expected(choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(" or "))
        })
    }

    pub fn number<T>(self, range: RangeInclusive<T>) -> Result<T, ConfigError>
    where
        T: FromStr + PartialOrd + Display,
    {
        let number = self.value.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| {
            self.expected(format!("a number from {} to {}", range.start(), range.end()))
        })
    }

    pub fn duration(self, range: RangeInclusive<Duration>) -> Result<Duration, ConfigError> {
        let span = humantime::parse_duration(self.value).ok().filter(|span| range.contains(span));
        span.ok_or_else(|| {
            let (least, most) = (format_duration(*range.start()), format_duration(*range.end()));
            self.expected(format!("a duration with its unit, from {least} to {most}"))
        })
    }

    /// A probability, as `0.02` or `2%`.
    pub fn share(self) -> Result<f64, ConfigError> {
        let (digits, scale) =
            self.value.strip_suffix('%').map_or((self.value, 1.0), |digits| (digits, 100.0));
        let share = digits.parse::<f64>().ok().map(|number| number / scale);
        share
            .filter(|share| (0.0..=1.0).contains(share))
            .ok_or_else(|| self.expected("a percentage such as 2%, or a fraction from 0 to 1"))
    }
}
