//! One request of a mix.

use crate::protocol::Request;

#[derive(Clone, Debug)]
pub struct Entry {
    /// What the report calls it.
    pub name: String,
    pub weight: u32,
    pub request: Request,
}
