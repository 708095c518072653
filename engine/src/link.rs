//! What a shard sends and receives frames through.

use crate::Instant;

/// The most frames that a link hands over in one burst: one for each bit of [`Burst::verified`].
pub const BURST: usize = 64;

/// The frames of one receive call.
pub trait Burst: Default {
    /// The frames in order of arrival: at most [`BURST`], each starting at its Ethernet header.
    fn frames(&self) -> impl Iterator<Item = &[u8]>;

    /// Bit `i` is set if the device vouches for the TCP checksum of frame `i`.
    fn verified(&self) -> u64 {
        0
    }
}

/// Room for the largest frame that any MTU allows.
pub const MAX_FRAME: usize = 9018;

/// A burst of frames that are owned.
#[derive(Debug, Default)]
pub struct Frames(pub Vec<Vec<u8>>);

impl Burst for Frames {
    fn frames(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(Vec::as_slice)
    }
}

/// Bursts of Ethernet frames in and out: a DPDK queue pair, a simulated wire, or a wrapper of one.
pub trait Link {
    /// Holds received frames while the shard works on them.
    type Burst: Burst;

    /// The link's own Ethernet address.
    fn mac(&self) -> [u8; 6];

    /// Releases the frames in `burst` and fills it with those that have arrived since.
    fn receive(&mut self, now: Instant, burst: &mut Self::Burst);

    /// Room for the next frame, at least the MTU plus 18 bytes, or `None` while the link is full.
    /// It is the same buffer until [`commit`](Self::commit) is called.
    fn buffer(&mut self) -> Option<&mut [u8]>;

    /// Queues the first `len` bytes of the buffer as a frame.
    fn commit(&mut self, len: usize);

    /// Sends the queued frames. Those that do not fit stay queued for the next call.
    fn flush(&mut self, now: Instant);

    /// The device's help with sending, if it gives any. Not part of the stable API.
    #[doc(hidden)]
    fn offload(&mut self) -> Option<&mut impl Offload> {
        None::<&mut std::convert::Infallible>
    }
}

/// A device that fills in TCP checksums, and perhaps cuts segments.
pub trait Offload {
    /// As [`Link::commit`], for a TCP frame whose checksum the device is to fill in.
    fn commit_unsummed(&mut self, len: usize);

    /// Whether another `len` bytes can be added to the frame that was last committed.
    fn may_extend(&self, len: usize) -> bool;

    /// Adds the buffer's first `len` bytes to that frame's payload, and `control` to its flags. The
    /// device cuts the whole into segments of `mss`.
    fn extend(&mut self, len: usize, control: u8, mss: u16);
}

impl Offload for std::convert::Infallible {
    fn commit_unsummed(&mut self, _: usize) {
        match *self {}
    }

    fn may_extend(&self, _: usize) -> bool {
        match *self {}
    }

    fn extend(&mut self, _: usize, _: u8, _: u16) {
        match *self {}
    }
}
