//! The flags that declare variables, and the value of `--var`.

use std::path::PathBuf;
use std::str::FromStr;

use clap::Args;

use crate::protocol::template::{Numbers, Source, scramble};
use crate::support::values;

const FORMS: &str = "write NAME=1..1000, NAME=random:1..1000 or NAME=uuid";

#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "Varied requests")]
pub struct VariableArgs {
    /// Give {NAME} in the path, headers and body a value for each request: NAME=1..1000, NAME=random:1..1000 or NAME=uuid; repeatable
    #[arg(long, value_name = "NAME=VALUES")]
    pub var: Vec<Var>,
    /// Take values from the columns of this CSV file, a row for each request; repeatable
    #[arg(long, value_name = "FILE")]
    pub data: Vec<PathBuf>,
    /// Take each request's path or URL from the next line of this file
    #[arg(long, value_name = "FILE")]
    pub urls: Option<PathBuf>,
}

impl VariableArgs {
    pub fn is_used(&self) -> bool {
        !self.var.is_empty() || !self.data.is_empty() || self.urls.is_some()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Counter(Numbers),
    Random(Numbers),
    Uuid,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Var {
    pub name: String,
    kind: Kind,
}

fn numbers(text: &str) -> Result<Numbers, &'static str> {
    let (first, last) = text.split_once("..").ok_or(FORMS)?;
    let (first, last) = (first.trim(), last.trim_start_matches('=').trim());
    let number = |text: &str| {
        text.parse().or_else(|_| {
            values::count_or_zero(text)
                .ok()
                .filter(|_| !text.starts_with('.'))
                .ok_or("the ends of a range are whole numbers from 0")
        })
    };
    let width = if first.len() > 1 && first.starts_with('0') { first.len() } else { 0 };
    let (first, last): (u64, u64) = (number(first)?, number(last)?);
    let count = last
        .checked_sub(first)
        .ok_or("a range goes from its lower end to its upper")?
        .saturating_add(1);
    Ok(Numbers { first, count, width })
}

impl FromStr for Var {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, kind) = text.split_once('=').ok_or(FORMS)?;
        let (name, kind) = (name.trim(), kind.trim().to_lowercase());
        if name.is_empty()
            || !name.chars().all(|letter| letter.is_alphanumeric() || "_-.".contains(letter))
        {
            return Err("a name has only letters, digits, _, - and ., and no braces here");
        }
        let kind = match kind.strip_prefix("random:") {
            Some(range) => Kind::Random(numbers(range)?),
            None if kind == "uuid" => Kind::Uuid,
            None => Kind::Counter(numbers(&kind)?),
        };
        Ok(Self { name: name.into(), kind })
    }
}

impl Var {
    /// As the run's `number`th variable.
    pub fn source(&self, seed: u64, number: usize) -> Source {
        let key = scramble(scramble(seed, 1), number as u64);
        match self.kind {
            Kind::Counter(numbers) => Source::Counter(numbers),
            Kind::Random(numbers) => Source::Random(numbers, key),
            Kind::Uuid => Source::Uuid(key),
        }
    }

    /// Whether its values are numbers as JSON has them.
    pub fn is_number(&self) -> bool {
        matches!(self.kind, Kind::Counter(numbers) | Kind::Random(numbers) if numbers.width == 0)
    }
}
