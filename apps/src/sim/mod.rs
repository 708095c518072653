//! Seeded experiments on the real engine, in virtual time.

mod download;
mod eifel;
mod findings;
mod icn;
mod rtor;
mod sheet;

pub use sheet::sheet;

pub use findings::Findings;

#[derive(Clone, Copy, Debug)]
pub enum Experiment {
    Rtor,
    Eifel,
    /// With this many seeds at each point.
    Icn(u64),
}

impl Experiment {
    /// Its name, and what it finds.
    pub fn run(self, seed: u64) -> (&'static str, Findings) {
        match self {
            Self::Rtor => ("rtor", rtor::run(seed)),
            Self::Eifel => ("eifel", eifel::run(seed)),
            Self::Icn(seeds) => ("icn", icn::run(seed, seeds)),
        }
    }
}
