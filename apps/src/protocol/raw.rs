//! A request that is so many bytes, and whose answer is too.

use super::content::{Check, Content};
use super::template::Template;
use super::{MAX_INLINE, Shape};

pub const NAME: &str = "tcp";

#[derive(Clone, Debug)]
pub struct Request {
    pub body: Content,
    /// If it varies, this takes the place of `body`, which shows the variables' names.
    pub varied: Option<Template>,
    /// With zero, the request ends when the peer has acknowledged it.
    pub answer_size: u64,
    pub check: Option<Check>,
}

impl Request {
    /// Whether it sends nothing, and takes its answer from a stream that the peer sends unasked.
    pub fn is_download(&self) -> bool {
        self.body.size() == 0
    }

    pub fn shape(&self) -> Shape {
        let (size, ends_on_delivery) = (self.body.size(), self.answer_size == 0);
        Shape { ends_on_delivery, ..Shape::with_body(size, size > MAX_INLINE || ends_on_delivery) }
    }
}
