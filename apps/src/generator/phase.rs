//! The life of a connection.
//!
//! ```text
//! Connecting ────┐         ┌──▶ Listed ────┐
//!                ├──▶ Open ┼──▶ Thinking ──┴──▶ Open
//! Reconnecting ──┘         ├──▶ Lingering ──▶ Lingered ──▶ Closing
//!                          ├─────────────────────────────▶ Closing
//!                          └──▶ Retired
//! ```
//!
//! With TLS, `Securing` or `Resecuring` comes before `Open`.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Connecting,
    /// Connecting, for a request that is sent again.
    Reconnecting,
    /// The same two, in the transport's handshake.
    Securing,
    Resecuring,
    Open,
    /// Open, and in the pool's queue of those that can take a request.
    Listed,
    /// It waits before its next request.
    Thinking,
    /// It takes no more requests, and waits for the server to close first, or has just answered that.
    Lingering,
    /// The same, having acknowledged the answer in case the server waits for that.
    Lingered,
    Closing,
    /// Closing, because fewer connections are wanted.
    Retired,
}

/// What happens to a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Retry,
    Secure,
    Establish,
    List,
    Unlist,
    Think,
    Linger,
    /// The wait that its phase stands for is over.
    Wake,
    Close,
    Retire,
    Abort,
}

impl Phase {
    /// Nothing else changes a phase.
    #[inline(always)]
    pub fn after(self, step: Step) -> Self {
        match (step, self) {
            (Step::Retry, _) => Self::Reconnecting,
            (Step::Secure, Self::Reconnecting) => Self::Resecuring,
            (Step::Secure, _) => Self::Securing,
            (Step::Establish, _) => Self::Open,
            (Step::List, Self::Open) => Self::Listed,
            (Step::Unlist, Self::Listed) => Self::Open,
            (Step::Think, _) => Self::Thinking,
            (Step::Linger, _) => Self::Lingering,
            (Step::Wake, Self::Thinking) => Self::Open,
            (Step::Wake, Self::Lingering) => Self::Lingered,
            // Its timer is shorter than most round trips, and in any other phase would abort the close.
            (Step::Close, Self::Lingering) => self,
            // The pool counts those that are retired, until they have closed.
            (Step::Close, Self::Retired) | (Step::Retire, _) => Self::Retired,
            (Step::Close, _) | (Step::Abort, Self::Listed) => Self::Closing,
            (Step::List | Step::Unlist | Step::Wake | Step::Abort, _) => self,
        }
    }

    #[inline(always)]
    pub fn is_connecting(self) -> bool {
        matches!(self, Self::Connecting | Self::Reconnecting)
    }

    #[inline(always)]
    pub fn is_securing(self) -> bool {
        matches!(self, Self::Securing | Self::Resecuring)
    }

    /// Whether it is in either handshake.
    #[inline(always)]
    pub fn is_opening(self) -> bool {
        self.is_connecting() || self.is_securing()
    }
}
