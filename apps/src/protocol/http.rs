//! An HTTP request, as RFC 9110 has it for every version.

use http::Method;

use super::content::{Check, Content};
use super::{MAX_INLINE, Shape};

#[derive(Clone, Debug)]
pub struct Request {
    pub method: Method,
    /// The path and the query.
    pub target: String,
    /// Every field's name and value, in order.
    pub fields: Vec<(String, String)>,
    pub is_http_10: bool,
    pub body: Content,
    pub check: Option<Check>,
}

impl Request {
    /// Whether a field of this name has `item` in its list.
    fn lists(&self, name: &str, item: &str) -> bool {
        let values = self.fields.iter().filter(|field| field.0.eq_ignore_ascii_case(name));
        values
            .flat_map(|field| field.1.split(','))
            .any(|listed| listed.trim().eq_ignore_ascii_case(item))
    }

    pub fn is_chunked(&self) -> bool {
        self.lists("transfer-encoding", "chunked")
    }

    /// Whether it asks the server to close, or with HTTP/1.0 does not ask it to stay.
    pub fn closes(&self) -> bool {
        self.lists("connection", "close")
            || (self.is_http_10 && !self.lists("connection", "keep-alive"))
    }

    pub fn shape(&self) -> Shape {
        let size = self.body.size();
        let awaits_consent = self.lists("expect", "100-continue") && size > 0 && !self.is_http_10;
        Shape {
            awaits_consent,
            // RFC 9110 §9.2.2.
            is_idempotent: self.method.is_idempotent(),
            ..Shape::with_body(size, size > MAX_INLINE || awaits_consent)
        }
    }
}
