//! What is made of one run or many.

mod run;
mod search;

pub use run::Run;
