//! A request in any protocol.

use super::content::Check;
use super::{http, raw};

#[derive(Clone, Debug)]
pub enum Request {
    Http(http::Request),
    Raw(raw::Request),
}

impl Request {
    pub fn as_http(&self) -> Option<&http::Request> {
        if let Self::Http(request) = self { Some(request) } else { None }
    }

    /// The name of the protocol that it is sent in, to a URL of this `scheme`.
    pub fn protocol<'a>(&self, scheme: &'a str) -> &'a str {
        match self {
            Self::Http(_) if self.is_http2() => http::HTTP2,
            Self::Http(_) => http::HTTP1,
            Self::Raw(_) if scheme == "tls" => raw::NAME,
            Self::Raw(_) => scheme,
        }
    }

    pub fn as_raw(&self) -> Option<&raw::Request> {
        if let Self::Raw(request) = self { Some(request) } else { None }
    }

    /// The server is maar's, so a path such as `/bytes/N` says how long the response must be.
    pub fn expect_named_length(&mut self) {
        if let Self::Http(request) = self {
            request.expect_length(request.named_length());
        }
    }

    /// Whether it has a variable.
    pub fn varies(&self) -> bool {
        match self {
            Self::Http(request) => request.varied.is_some(),
            Self::Raw(request) => request.varied.is_some(),
        }
    }

    pub fn checks_pattern(&self) -> bool {
        self.as_http().is_some_and(|request| matches!(request.check, Some(Check::Pattern)))
    }

    pub fn is_upload(&self) -> bool {
        match self {
            Self::Http(request) => request.shape().upload.is_some(),
            Self::Raw(request) => request.shape().upload.is_some(),
        }
    }

    pub fn is_http2(&self) -> bool {
        self.as_http().is_some_and(|request| request.version == http::Version::Http2)
    }

    pub fn is_download(&self) -> bool {
        self.as_raw().is_some_and(raw::Request::is_download)
    }

    /// Whether no other can follow it on its connection.
    pub fn closes(&self) -> bool {
        self.as_http().is_some_and(http::Request::closes)
    }
}
