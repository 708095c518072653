//! From a request's target to what answers it.

use crate::plan::Site;
use crate::protocol::content::Content;

/// The most that `/echo` holds for one request.
pub const MAX_ECHO: usize = 256 << 20;

/// An answer, in any version of HTTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// The [usual body](Routes::root).
    Root,
    /// This many bytes of the pattern.
    Bytes(u64),
    /// The same, in chunks.
    Chunked(u64),
    /// The same, ended by closing the connection.
    UntilClose(u64),
    Status(u16),
    /// The root's answer, after this many milliseconds.
    Delay(u32),
    /// The request's body.
    Echo,
}

/// What an HTTP service serves.
pub trait Routes: 'static {
    /// The body of most answers, which the service prepares.
    fn root(&self) -> &Content;

    /// The same target always has the same route.
    fn find(&self, target: &[u8]) -> Route;
}

/// The paths of `maar serve`.
#[derive(Clone)]
pub struct Paths {
    pub root: Content,
    /// What answers any other path.
    pub otherwise: Route,
}

impl Paths {
    pub fn of(site: &Site) -> Self {
        let otherwise = if site.any_path { Route::Root } else { Route::Status(404) };
        Self { root: site.root.clone(), otherwise }
    }
}

impl Routes for Paths {
    fn root(&self) -> &Content {
        &self.root
    }

    #[inline(always)]
    fn find(&self, target: &[u8]) -> Route {
        if target == b"/" {
            Route::Root
        } else {
            Route::of(str::from_utf8(target).unwrap_or_default()).unwrap_or(self.otherwise)
        }
    }
}

impl Route {
    fn of(target: &str) -> Option<Self> {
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
}
