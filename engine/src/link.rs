//! What a shard sends and receives frames through.

use crate::wire::build::Layout;
use crate::{Instant, Payload};

/// The most frames that a link hands over in one burst: one for each bit of [`Burst::verified`].
pub const BURST: usize = 64;

/// The frames of one receive call.
pub trait Burst: Default {
    /// The frames in order of arrival: at most [`BURST`], each starting at its Ethernet header.
    fn frames(&self) -> impl Iterator<Item = &[u8]>;

    /// Bit `i` is set if the device has found the TCP checksum of frame `i` correct.
    fn verified(&self) -> u64 {
        0
    }

    /// Whether the device checks TCP's checksums. Not part of the stable API.
    #[doc(hidden)]
    #[inline(always)]
    fn is_checked(&self) -> bool {
        self.verified() != 0
    }

    /// The frames, each with the device's word on it. That counts only if the burst
    /// [`is_checked`](Self::is_checked). Not part of the stable API.
    #[doc(hidden)]
    #[inline(always)]
    fn checked_frames(&self) -> impl Iterator<Item = (&[u8], RxChecksums)> {
        let verified = self.verified();
        let checked =
            move |at| RxChecksums { is_tcp_good: verified >> at & 1 != 0, is_ip_good: false };
        self.frames().zip((0..BURST).map(checked))
    }
}

/// Which of a frame's checksums the device has found to be right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RxChecksums {
    pub(crate) is_tcp_good: bool,
    pub(crate) is_ip_good: bool,
}

#[allow(missing_docs, reason = "the names say it")]
impl RxChecksums {
    pub const NEITHER: Self = Self { is_tcp_good: false, is_ip_good: false };
    pub const TCP: Self = Self { is_tcp_good: true, is_ip_good: false };
    pub const BOTH: Self = Self { is_tcp_good: true, is_ip_good: true };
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

    /// Offers `take` each frame of `burst` with its note, and gives `otherwise` those that it declines.
    /// A link may then use the frame's buffer again. Not part of the stable API.
    #[doc(hidden)]
    #[inline(always)]
    fn consume<H, N>(
        host: &mut H,
        _link_of: impl Fn(&mut H) -> &mut Self,
        burst: &mut Self::Burst,
        notes: &[N],
        take: impl Fn(&mut H, &[u8], &N) -> bool,
        otherwise: impl Fn(&mut H, &[u8], &N),
    ) {
        for (frame, note) in burst.frames().zip(notes) {
            if !take(host, frame, note) {
                otherwise(host, frame, note);
            }
        }
    }

    /// [`buffer`](Self::buffer), unless that would first have to make room. Not part of the stable API.
    #[doc(hidden)]
    #[inline(always)]
    fn ready_buffer(&mut self) -> Option<&mut [u8]> {
        self.buffer()
    }

    /// How many frames [`receive`](Self::receive) gives at most just now. Not part of the stable API.
    #[doc(hidden)]
    #[inline(always)]
    fn full_burst(&self) -> usize {
        BURST
    }

    /// The device's help with sending, if it gives any. Not part of the stable API.
    #[doc(hidden)]
    fn offload(&mut self) -> Option<&mut impl Offload> {
        None::<&mut std::convert::Infallible>
    }
}

/// Full segments that may follow the one in a frame, and differ only in their sequence numbers.
#[derive(Clone, Copy, Debug)]
pub struct Train<'a> {
    pub layout: Layout,
    pub mss: u16,
    /// The most bytes that they may have.
    pub most: usize,
    /// The payload that they begin in, the offset there, and how far it goes on.
    pub shared: Option<(&'a Payload, usize, usize)>,
}

/// A device that fills in TCP checksums, and perhaps cuts segments.
pub trait Offload {
    /// Queues the [`Link::ready_buffer`] as a TCP frame of `len` bytes, and returns it to be written.
    /// The frame is to have the pseudo-header's sum for a checksum.
    fn push_unsummed(&mut self, len: usize, layout: Layout) -> Option<&mut [u8]>;

    /// Whether it cuts segments.
    fn has_tso(&self) -> bool;

    /// Adds as much of `train` as it can to the frame that was just committed, and returns how many
    /// segments that is. `copy` fills a buffer with their bytes from an offset on.
    fn extend(&mut self, train: Train<'_>, copy: impl FnMut(usize, &mut [u8])) -> u32;
}

impl Offload for std::convert::Infallible {
    fn push_unsummed(&mut self, _: usize, _: Layout) -> Option<&mut [u8]> {
        match *self {}
    }

    fn has_tso(&self) -> bool {
        match *self {}
    }

    fn extend(&mut self, _: Train<'_>, _: impl FnMut(usize, &mut [u8])) -> u32 {
        match *self {}
    }
}
