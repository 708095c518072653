//! From the flags of `maar rfc9411` to its plan.

mod args;
mod cases;
mod ends;
mod loads;
mod plan;
mod statement;
mod suites;

pub use args::Rfc9411Args;
