//! What the generator has to know of a request, in any protocol.

/// A body up to this size is stored with its request, and the whole is queued at once.
pub const MAX_INLINE: u64 = 64 * 1024;

/// Which request of a run's mix, from 0.
pub type Kind = u16;

#[derive(Clone, Copy, Debug, Default)]
pub struct Shape {
    /// The size of a body that is stored with the request.
    pub inline_size: u64,
    /// The size of a body that is not, and is sent in parts.
    pub upload: Option<u64>,
    /// The body waits a while for 100 Continue.
    pub expects_continue: bool,
    /// The request has no answer, and is complete when its body is acknowledged.
    pub ends_on_delivery: bool,
    /// It may be sent again when its fate is unknown.
    pub is_idempotent: bool,
}

impl Shape {
    /// The shape of a request with a body of `size` bytes.
    pub fn with_body(size: u64, is_upload: bool) -> Self {
        let inline_size = if is_upload { 0 } else { size };
        Self { inline_size, upload: is_upload.then_some(size), ..Self::default() }
    }

    #[inline(always)]
    pub fn body_size(self) -> u64 {
        self.upload.unwrap_or(self.inline_size)
    }
}
