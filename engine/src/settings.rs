//! Reading lists of `key=value` settings, with errors that say what would have been right.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use humantime::format_duration;

use crate::ConfigError;
use crate::spelling::{self, Misread};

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
    spelling::settings(list).try_for_each(|item| {
        let (key, value) = item.map_err(|item| {
            ConfigError::new(format!("'{item}' has no value; write {item}=VALUE"))
        })?;
        apply(Setting { key: &key, value })
    })
}

impl Setting<'_> {
    pub fn unknown(self, keys: &str) -> ConfigError {
        ConfigError::new(format!("'{}' is not a setting; the settings are {keys}", self.key))
    }

    pub fn expected(self, what: impl Display) -> ConfigError {
        ConfigError::new(format!("{} cannot be '{}'; use {what}", self.key, self.value))
    }

    /// What was `read`, if it is in `range`. Otherwise the error asks for `what`.
    fn within<T: PartialOrd>(
        self,
        read: Result<T, Misread>,
        range: &RangeInclusive<T>,
        what: impl Display,
    ) -> Result<T, ConfigError> {
        match read {
            Ok(value) if range.contains(&value) => Ok(value),
            Err(Misread::Ambiguous(advice)) => {
                Err(ConfigError::new(format!("{} cannot be '{}': {advice}", self.key, self.value)))
            }
            _ => Err(self.expected(what)),
        }
    }

    pub fn switch(self) -> Result<bool, ConfigError> {
        spelling::switch(self.value).ok_or_else(|| self.expected("on or off"))
    }

    pub fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Result<T, ConfigError> {
        let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(self.value));
        chosen.map(|&(_, value)| value).ok_or_else(|| {
            self.expected(choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(" or "))
        })
    }

    pub fn number<T>(self, range: RangeInclusive<T>) -> Result<T, ConfigError>
    where
        T: FromStr + PartialOrd + Display,
    {
        let is_whole = "0.5".parse::<T>().is_err();
        let respelled = || {
            spelling::number(self.value, is_whole)?
                .to_string()
                .parse()
                .map_err(|_| Misread::Unreadable)
        };
        let what = format!("a number from {} to {}", range.start(), range.end());
        self.within(self.value.parse().or_else(|_| respelled()), &range, what)
    }

    pub fn duration(self, range: RangeInclusive<Duration>) -> Result<Duration, ConfigError> {
        let (least, most) = (format_duration(*range.start()), format_duration(*range.end()));
        let what = format!("a duration with its unit, from {least} to {most}");
        self.within(spelling::duration(self.value), &range, what)
    }

    pub fn bit_rate(self) -> Result<u64, ConfigError> {
        let text = self.value.to_lowercase();
        // To tc, mbps is megabytes a second.
        let digits = ["bit", "bit/s"].iter().find_map(|unit| text.strip_suffix(unit));
        let rate =
            digits.map_or(Err(Misread::Unreadable), |digits| spelling::number(digits, false));
        let what = "a rate in kbit, mbit or gbit, such as 10mbit";
        self.within(rate, &(1e3..=1e13), what).map(|rate| rate as u64)
    }

    /// A probability, as `0.02` or `2%`.
    pub fn share(self) -> Result<f64, ConfigError> {
        let share = spelling::share(self.value).map(|(share, _)| share);
        self.within(share, &(0.0..=1.0), "a percentage such as 2%, or a fraction from 0 to 1")
    }
}
