//! What the body of an HTTP response has to be, in any version.

use std::ops::Range;

use http::Method;

use super::content::{Check, Checked};
use super::http::{Length, Request};
use super::template::{Template, Turn};

pub struct Expected {
    pub is_head: bool,
    check: Option<Check>,
    length: Option<Length>,
    /// The request's own body, if that varies and has to come back.
    echo: Option<Template>,
    /// It has none of those three.
    takes_any_body: bool,
}

impl Expected {
    pub fn of(request: &Request) -> Self {
        let echoed = request.varied.as_ref().filter(|texts| texts.is_echoed);
        Self {
            takes_any_body: request.check.is_none() && request.length.is_none() && echoed.is_none(),
            is_head: request.method == Method::HEAD,
            check: request.check.clone(),
            length: request.length.clone(),
            echo: echoed.and_then(|texts| texts.body.clone()),
        }
    }

    /// The scratch space that its methods need.
    pub fn room(&self) -> usize {
        self.length
            .as_ref()
            .map_or(0, Length::room)
            .max(self.echo.as_ref().map_or(0, Template::room))
    }

    /// RFC 9110 §6.4.1.
    #[inline(always)]
    pub fn has_body(&self, status: u16) -> bool {
        !self.is_head && status != 204 && status != 304
    }

    /// Whether a response is framed as its head says, and no byte of its body is checked.
    pub fn is_plain(&self) -> bool {
        !self.is_head && self.check.is_none() && self.echo.is_none()
    }

    /// The lengths of body that are right for any request of this kind.
    pub fn usual_lengths(&self) -> Range<u64> {
        match self.length {
            None => 0..u64::MAX,
            Some(Length::Fixed(length)) => length..length.saturating_add(1),
            Some(Length::Named(..)) => 0..0,
        }
    }

    /// Checks the next `bytes` of the response to the request of this `turn`.
    #[inline(always)]
    pub fn feed(&self, body: &mut Checked, bytes: &[u8], scratch: &mut [u8], turn: Turn<'_>) {
        match &self.echo {
            _ if self.takes_any_body => body.size += bytes.len() as u64,
            Some(echo) => {
                let len = echo.write(scratch, turn);
                body.feed_against(&scratch[..len], bytes);
            }
            None => body.feed(self.check.as_ref(), 0, bytes),
        }
    }

    /// Whether a `body` that has ended is right.
    #[inline(always)]
    pub fn is_met(&self, status: u16, body: Checked, scratch: &mut [u8], turn: Turn<'_>) -> bool {
        self.takes_any_body
            || !self.has_body(status)
            || (body.answers(self.check.as_ref(), status)
                && self
                    .echo
                    .as_ref()
                    .is_none_or(|echo| body.size == echo.write(scratch, turn) as u64)
                && self
                    .length
                    .as_ref()
                    .is_none_or(|own| own.admits(status, body.size, scratch, turn)))
    }
}
