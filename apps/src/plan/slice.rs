//! One of several equal parts of a run: a machine's, by `--shard`, or a core's.

use std::fmt;
use std::str::FromStr;

use maar_engine::AddressRange;

use crate::support::failure::{Usage, refuse};

pub const MAX_SHARDS: u64 = 1 << 16;

/// The variables in which launchers give a process its rank, and the number of ranks. mpirun is
/// first because it also runs inside Slurm's allocations. An indexed Job does not tell its size.
const LAUNCHERS: [(&str, Option<&str>); 3] = [
    ("OMPI_COMM_WORLD_RANK", Some("OMPI_COMM_WORLD_SIZE")),
    ("SLURM_PROCID", Some("SLURM_NTASKS")),
    ("JOB_COMPLETION_INDEX", None),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slice {
    pub index: u64,
    pub count: u64,
}

impl Default for Slice {
    fn default() -> Self {
        Self { index: 0, count: 1 }
    }
}

impl fmt::Display for Slice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.index, self.count)
    }
}

impl FromStr for Slice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text, |name| std::env::var(name).ok())
    }
}

impl Slice {
    fn parse(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let (index, count) = text.split_once('/').map_or((text, None), |(a, b)| (a, Some(b)));
        let (mut index, mut count) = (index.to_owned(), count.map(String::from));
        if index == "auto" {
            let found = LAUNCHERS.iter().find_map(|&(rank, size)| Some((variable(rank)?, size)));
            let names = LAUNCHERS.map(|(rank, _)| rank).join(", ");
            let (rank, size) =
                found.ok_or(format!("none of {names} is set; use a launcher, or write I/N"))?;
            let size = count.or_else(|| variable(size?));
            (index, count) = (
                rank,
                Some(size.ok_or("the launcher does not say how many there are; write auto/N")?),
            );
        }
        let numbers =
            index.trim().parse().ok().zip(count.and_then(|count| count.trim().parse().ok()));
        match numbers.ok_or("write I/N, such as 0/4, or auto")? {
            (_, 0 | 65537..) => Err(format!("there are from 1 to {MAX_SHARDS} shards")),
            (index, count) if index >= count => {
                Err(format!("shards count from 0, so the last of {count} is {}", count - 1))
            }
            (index, count) => Ok(Self { index, count }),
        }
    }

    /// This part of `total`. Parts differ by at most one, and one beyond the count is empty.
    pub fn of(self, total: u64) -> u64 {
        if self.index >= self.count {
            return 0;
        }
        total / self.count + u64::from(self.index < total % self.count)
    }

    /// How much of `total` the earlier parts take.
    pub fn before(self, total: u64) -> u64 {
        total / self.count * self.index + self.index.min(total % self.count)
    }

    /// The place of `inner`, a part of this part, in turns that all take.
    pub fn nested(self, inner: Self) -> Self {
        Self { index: self.index + self.count * inner.index, count: self.count * inner.count }
    }

    /// This part of all the addresses in `ranges`.
    pub fn of_addresses(self, ranges: &[AddressRange]) -> Result<Vec<AddressRange>, Usage> {
        let total = ranges.iter().map(AddressRange::count).sum();
        if total < self.count {
            refuse!(
                "--ip has too few addresses for {} shards, which divide them; give every shard the same range, with an address for each",
                self.count
            );
        }
        let mut wanted = self.before(total)..self.before(total) + self.of(total);
        let part = |range: &AddressRange| {
            let part = range.part(wanted.clone());
            wanted = wanted.start.saturating_sub(range.count())
                ..wanted.end.saturating_sub(range.count());
            part
        };
        Ok(ranges.iter().filter_map(part).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_launcher_gives_the_rank() {
        let parse = |text, variables: &[(&str, &str)]| {
            let variable =
                |name: &str| variables.iter().find(|v| v.0 == name).map(|v| v.1.to_owned());
            Slice::parse(text, variable).map(|slice| slice.to_string())
        };
        let mpi = [("OMPI_COMM_WORLD_RANK", "1"), ("OMPI_COMM_WORLD_SIZE", "2")];
        let slurm = [("SLURM_PROCID", "3"), ("SLURM_NTASKS", "8")];
        let job = [("JOB_COMPLETION_INDEX", "4")];
        assert_eq!(parse("auto", &slurm).unwrap(), "3/8");
        assert_eq!(parse("auto", &[slurm, mpi].concat()).unwrap(), "1/2");
        assert_eq!(parse("auto/5", &job).unwrap(), "4/5");
        assert!(parse("auto", &job).unwrap_err().contains("auto/N"));
        assert!(parse("auto", &[]).unwrap_err().contains("SLURM_PROCID"));
        assert!(parse("2/2", &[]).unwrap_err().contains("from 0"));
        assert!(["0/0", "1", "a/2", "-1/2"].iter().all(|text| parse(text, &[]).is_err()));
    }

    #[test]
    fn every_address_goes_to_exactly_one_shard() {
        let ranges = ["198.18.0.2-198.18.0.8/24", "198.18.0.20/24", "198.18.0.30-198.18.0.32/24"];
        let ranges = ranges.map(|range| range.parse::<AddressRange>().unwrap());
        for count in 1..=11 {
            let parts =
                (0..count).map(|index| Slice { index, count }.of_addresses(&ranges).unwrap());
            let parts: Vec<_> = parts.inspect(|part| assert!(!part.is_empty())).flatten().collect();
            assert!(
                parts
                    .iter()
                    .flat_map(AddressRange::iter)
                    .eq(ranges.iter().flat_map(AddressRange::iter))
            );
        }
        assert!(Slice { index: 0, count: 12 }.of_addresses(&ranges).is_err());
    }
}
