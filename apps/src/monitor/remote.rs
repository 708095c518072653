//! An endpoint and its cores as the control thread sees them, whatever their application.
//!
//! Each protocol and transport makes another type of application. Behind these two traits, the
//! control thread's code is compiled once for all of them. No packet takes this path.

use std::any::Any;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use maar_engine::Context;
use maar_engine::runtime::{Endpoint, EndpointStats, Error};

use crate::stats::{Breakdown, Measured, RecentStats, Tally};

/// One core, on its own thread and between two poll steps. The first six methods are those of [`Measured`].
pub trait Core {
    fn tally(&self) -> (Tally, Duration);
    fn swap_recent_stats(&mut self, empty: &mut RecentStats);
    fn take_breakdown(&mut self) -> Breakdown;
    fn start(&mut self, at: Instant);
    fn stop(&mut self);
    fn is_done(&self) -> bool;

    /// Whether it is still telling its neighbours of its addresses.
    fn is_announcing(&self) -> bool;
    fn has_connections(&self) -> bool;
    /// Whether the neighbour's Ethernet address is known. If not, the core asks for it.
    fn resolve(&mut self, neighbour: IpAddr) -> bool;
    fn any_app(&mut self) -> &mut dyn Any;
}

impl dyn Core + '_ {
    /// The application, for a caller that has launched it and so knows its type.
    pub fn app<A: Measured>(&mut self) -> &mut A {
        self.any_app().downcast_mut().expect("the fleet was launched with this application")
    }
}

struct Running<'a, 'b, A: Measured> {
    app: &'a mut A,
    cx: &'a mut Context<'b, A::State>,
}

impl<A: Measured> Core for Running<'_, '_, A> {
    fn tally(&self) -> (Tally, Duration) {
        self.app.tally(self.cx.now())
    }

    fn swap_recent_stats(&mut self, empty: &mut RecentStats) {
        self.app.swap_recent_stats(empty);
    }

    fn take_breakdown(&mut self) -> Breakdown {
        self.app.take_breakdown()
    }

    fn start(&mut self, at: Instant) {
        self.app.start(self.cx.now() + (at - Instant::now()));
    }

    fn stop(&mut self) {
        self.app.stop(self.cx);
    }

    fn is_done(&self) -> bool {
        self.app.is_done()
    }

    fn is_announcing(&self) -> bool {
        self.cx.is_announcing()
    }

    fn has_connections(&self) -> bool {
        self.cx.next_conn(None).is_some()
    }

    fn resolve(&mut self, neighbour: IpAddr) -> bool {
        self.cx.resolve(neighbour)
    }

    fn any_app(&mut self) -> &mut dyn Any {
        self.app
    }
}

pub type Answer = Box<dyn Any + Send>;
pub type Job = Arc<dyn Fn(&mut dyn Core) -> Answer + Send + Sync>;

/// The methods of [`Endpoint`].
pub trait AnyEndpoint {
    fn each(&self, job: Job) -> Result<Vec<Answer>, Error>;
    fn stats(&self) -> Result<EndpointStats, Error>;
    fn stop(self: Box<Self>) -> Result<(), Error>;
}

impl<A: Measured> AnyEndpoint for Endpoint<A> {
    fn each(&self, job: Job) -> Result<Vec<Answer>, Error> {
        Endpoint::each(self, move |app, cx| job(&mut Running { app, cx }))
    }

    fn stats(&self) -> Result<EndpointStats, Error> {
        Endpoint::stats(self)
    }

    fn stop(self: Box<Self>) -> Result<(), Error> {
        Endpoint::stop(*self)
    }
}
