//! The routes of maar's HTTP server. The server answers by this table, and the generator checks
//! the lengths of responses by it.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// The body that the server was started with.
    Root,
    /// This many bytes of the pattern.
    Bytes(u64),
    /// That many bytes, in chunks.
    Chunked(u64),
    /// That many bytes, ended by closing the connection.
    UntilClose(u64),
    Status(u16),
    /// The root's response, after this many milliseconds.
    Delay(u32),
    /// The request's body.
    Echo,
}

/// Where a response's body comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Root,
    Pattern,
    Echo,
}

/// How the client is to find the end of a body. HTTP/2 has only streams, and sends no
/// Content-Length for the last two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delimiter {
    ContentLength,
    Chunks,
    Close,
}

/// A response, for either version of HTTP to write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Response {
    pub status: u16,
    pub source: Source,
    /// The length of the body.
    pub length: u64,
    pub delimiter: Delimiter,
    /// How long to wait before sending it.
    pub delay: Option<Duration>,
}

impl Route {
    /// The route of a request's target, if the server has one.
    #[inline(always)]
    pub fn of(target: &[u8]) -> Option<Self> {
        if target == b"/" { Some(Self::Root) } else { Self::parse(target) }
    }

    fn parse(target: &[u8]) -> Option<Self> {
        let target = str::from_utf8(target).ok()?;
        let path = target.split_once('?').map_or(target, |(path, _)| path);
        // RFC 9112 §3.2.2: the absolute form.
        let path = path
            .strip_prefix("http://")
            .or_else(|| path.strip_prefix("https://"))
            .map_or(path, |rest| rest.find('/').map_or("/", |at| &rest[at..]));
        match path.strip_prefix('/').map(|rest| rest.split_once('/').unwrap_or((rest, ""))) {
            Some(("", "")) => Some(Self::Root),
            Some(("echo", "")) => Some(Self::Echo),
            Some(("bytes", size)) => size.parse().ok().map(Self::Bytes),
            Some(("chunked", size)) => size.parse().ok().map(Self::Chunked),
            Some(("until-close", size)) => size.parse().ok().map(Self::UntilClose),
            Some(("delay", millis)) => millis.parse().ok().map(Self::Delay),
            Some(("status", code)) => {
                code.parse().ok().filter(|code| (200..600).contains(code)).map(Self::Status)
            }
            _ => None,
        }
    }

    /// The response of a server whose root has `root_size` bytes, to a request whose body has `request_size`.
    #[inline(always)]
    pub fn response(self, root_size: u64, request_size: u64) -> Response {
        let pattern = |length, delimiter| Response {
            status: 200,
            source: Source::Pattern,
            length,
            delimiter,
            delay: None,
        };
        let sized = |length| pattern(length, Delimiter::ContentLength);
        let root = Response { source: Source::Root, ..sized(root_size) };
        match self {
            Self::Root => root,
            Self::Bytes(length) => sized(length),
            Self::Chunked(length) => pattern(length, Delimiter::Chunks),
            Self::UntilClose(length) => pattern(length, Delimiter::Close),
            Self::Status(status) => Response { status, ..sized(0) },
            Self::Delay(millis) => {
                Response { delay: Some(Duration::from_millis(millis.into())), ..root }
            }
            Self::Echo => Response { source: Source::Echo, ..sized(request_size) },
        }
    }

    /// The length of a successful response's body, if the route and a known `root_size` decide it.
    pub fn length(self, root_size: Option<u64>) -> Option<u64> {
        match self.response(0, 0) {
            Response { source: Source::Root, .. } => root_size,
            Response { source: Source::Pattern, length, .. } => {
                (!matches!(self, Self::Status(_))).then_some(length)
            }
            Response { source: Source::Echo, .. } => None,
        }
    }
}
