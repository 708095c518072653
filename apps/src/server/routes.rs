//! What both versions of HTTP serve.

use maar_engine::Payload;

use crate::plan::Site;
use crate::protocol::content::pattern;
use crate::protocol::route::{Response, Route};

/// The most that `/echo` holds for one request.
pub const MAX_ECHO: usize = 256 << 20;

#[derive(Clone)]
pub struct Routes {
    pub root: Payload,
    pub root_size: u64,
    pub pattern: Payload,
    /// What answers a path that has no route of its own.
    fallback: Route,
}

impl Routes {
    pub fn of(site: &Site) -> Self {
        Self {
            root: site.root.payload(),
            root_size: site.root.size(),
            pattern: pattern(),
            fallback: site.fallback(),
        }
    }

    #[inline(always)]
    pub fn find(&self, target: &[u8]) -> Route {
        Route::of(target).unwrap_or(self.fallback)
    }

    /// `echo` is the request's body, if the route keeps it.
    #[inline(always)]
    pub fn response(&self, route: Route, echo: &[u8]) -> Response {
        route.response(self.root_size, echo.len() as u64)
    }
}
