//! An HTTP request, as RFC 9110 has it for every version.

use http::Method;

use super::content::{Check, Content};
use super::route::Route;
use super::template::{Template, Turn, Value};
use super::{MAX_INLINE, Shape};

/// The protocols' names, as ALPN has them.
pub const HTTP1: &str = "http/1.1";
pub const HTTP2: &str = "h2";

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

/// The length that a response's body must have.
#[derive(Clone, Debug)]
pub enum Length {
    Fixed(u64),
    /// The length that each request's target names, as `/bytes/N` does.
    /// Otherwise it is that of the server's root, if that is known and answers any other path.
    Named(Template, Option<u64>),
}

impl Length {
    /// Whether a body of `size` bytes is right for a response with `status` to the request of this `turn`.
    pub fn admits(&self, status: u16, size: u64, scratch: &mut [u8], turn: Turn) -> bool {
        let expected = match self {
            Self::Fixed(length) => Some(*length),
            Self::Named(target, root) => {
                let len = target.write(scratch, turn);
                Route::of(&scratch[..len]).unwrap_or(Route::Root).length(*root)
            }
        };
        !matches!(status, 200 | 206) || expected.is_none_or(|expected| expected == size)
    }

    /// What [`admits`](Self::admits) needs of `scratch`.
    pub fn room(&self) -> usize {
        if let Self::Named(target, _) = self { target.room() } else { 0 }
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
    /// That of a response with status 200 or 206, where maar knows what it asks for.
    pub length: Option<Length>,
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

    fn field(&self, name: &str) -> Option<&str> {
        self.fields.iter().find(|field| field.0.eq_ignore_ascii_case(name)).map(|field| &*field.1)
    }

    /// gRPC-Web is not: it has its status in the body.
    pub fn is_grpc(&self) -> bool {
        let kind = self.field("content-type").and_then(|value| value.split(['+', ';']).next());
        kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case("application/grpc"))
    }

    /// The length that its target names, if it is for maar's server.
    pub fn named_length(&self) -> Option<Length> {
        let target = self.templates().target;
        match target.fixed() {
            Some(fixed) => Route::of(fixed)?.length(None).map(Length::Fixed),
            None => Some(Length::Named(target, None)),
        }
    }

    /// Has responses of another `length` fail, unless it asks for a range, or lets a device compress them.
    pub fn expect_length(&mut self, length: Option<Length>) {
        let may_shrink = self.field("accept-encoding").is_some_and(|coding| coding != "identity");
        self.length = if may_shrink || self.field("range").is_some() { None } else { length };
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
        let expects_continue =
            self.lists("expect", "100-continue") && size > 0 && !self.is_http_10();
        Shape {
            expects_continue,
            // RFC 9110 §9.2.2.
            is_idempotent: self.method.is_idempotent(),
            ..Shape::with_body(size, size > MAX_INLINE || expects_continue)
        }
    }
}
