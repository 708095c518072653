//! What the unit tests of the generator's parts share.

use std::time::Duration;

use maar_engine::Instant;

use crate::plan::{Entry, Load, LoadOptions, Request};
use crate::protocol::content::Content;
use crate::protocol::raw;

pub fn at(millis: u64) -> Instant {
    Instant::ZERO + Duration::from_millis(millis)
}

pub fn load(options: LoadOptions) -> Load {
    let request =
        raw::Request { body: Content::Pattern(1), varied: None, answer_size: 1, check: None };
    let entry = Entry { name: String::new(), weight: 1, request: Request::Raw(request) };
    Load::new("tcp://198.18.0.1:7".parse().unwrap(), vec![entry], options).unwrap()
}
