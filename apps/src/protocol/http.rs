//! An HTTP request, as RFC 9110 has it for every version.

use http::Method;

use super::content::{Check, Content};
use super::template::{Template, Value};
use super::{MAX_INLINE, Shape};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Version {
    Http10,
    #[default]
    Http11,
    Http2,
}

/// A request's texts with their variables in them.
#[derive(Clone, Debug)]
pub struct Templates {
    pub target: Template,
    /// The value of each of its fields.
    pub fields: Vec<Template>,
    /// Only if it has a variable. Then Content-Length follows it.
    pub body: Option<Template>,
    /// The answer has to be that body.
    pub is_echoed: bool,
}

impl Templates {
    pub fn each_value(&mut self, mut visit: impl FnMut(&mut Value)) {
        let all = self.fields.iter_mut().chain([&mut self.target]).chain(&mut self.body);
        all.for_each(|template| template.each_value(&mut visit));
    }
}

#[derive(Clone, Debug)]
pub struct Request {
    pub method: Method,
    /// The path and the query.
    pub target: String,
    /// Every field's name and value, in order.
    pub fields: Vec<(String, String)>,
    pub version: Version,
    pub body: Content,
    pub check: Option<Check>,
    /// If it varies, these take the place of the texts above, which show the variables' names.
    pub varied: Option<Box<Templates>>,
}

impl Request {
    /// Whether a field of this name has `item` in its list.
    fn lists(&self, name: &str, item: &str) -> bool {
        let values = self.fields.iter().filter(|field| field.0.eq_ignore_ascii_case(name));
        values
            .flat_map(|field| field.1.split(','))
            .any(|listed| listed.trim().eq_ignore_ascii_case(item))
    }

    pub fn is_http_10(&self) -> bool {
        self.version == Version::Http10
    }

    /// Its texts, whether or not they vary.
    pub fn templates(&self) -> Templates {
        self.varied.as_deref().cloned().unwrap_or_else(|| Templates {
            target: Template::of(&self.target),
            fields: self.fields.iter().map(|(_, value)| Template::of(value)).collect(),
            body: None,
            is_echoed: false,
        })
    }

    pub fn is_chunked(&self) -> bool {
        self.lists("transfer-encoding", "chunked")
    }

    /// Whether it asks the server to close, or with HTTP/1.0 does not ask it to stay.
    pub fn closes(&self) -> bool {
        self.lists("connection", "close")
            || (self.is_http_10() && !self.lists("connection", "keep-alive"))
    }

    pub fn shape(&self) -> Shape {
        let size = self.body.size();
        let awaits_consent = self.lists("expect", "100-continue") && size > 0 && !self.is_http_10();
        Shape {
            awaits_consent,
            // RFC 9110 §9.2.2.
            is_idempotent: self.method.is_idempotent(),
            ..Shape::with_body(size, size > MAX_INLINE || awaits_consent)
        }
    }
}
