//! Proportional Rate Reduction with the slow-start reduction bound (RFC 6937 §3, PRR-SSRB).
//!
//! A fast recovery spreads its reduction over the round trip, in place of half a window of silence,
//! and after many losses climbs back to ssthresh in place of a burst. All sizes are in bytes.

/// The sender, after taking an ACK in.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sender {
    pub pipe: u32,
    pub ssthresh: u32,
    pub mss: u32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Prr {
    prr_delivered: u64,
    prr_out: u64,
    recover_fs: u64,
    sndcnt: u32,
}

impl Prr {
    pub fn begin(flight_size: u32) -> Self {
        Self { prr_delivered: 0, prr_out: 0, recover_fs: flight_size.max(1).into(), sndcnt: 0 }
    }

    /// `delivered` is the ACK's DeliveredData.
    pub fn on_ack(&mut self, delivered: u32, Sender { pipe, ssthresh, mss }: Sender) {
        let (delivered, mss) = (u64::from(delivered), u64::from(mss));
        self.prr_delivered += delivered;
        let sndcnt = if pipe > ssthresh {
            // The RFC counts in segments, so its CEIL is to a whole one.
            let share =
                self.prr_delivered.saturating_mul(ssthresh.into()).div_ceil(self.recover_fs);
            share.saturating_sub(self.prr_out).next_multiple_of(mss)
        } else {
            let limit = self.prr_delivered.saturating_sub(self.prr_out).max(delivered) + mss;
            limit.min((ssthresh - pipe).into())
        };
        self.sndcnt = sndcnt.try_into().unwrap_or(u32::MAX);
    }

    /// How much may still be sent for the latest ACK.
    pub fn room(&self) -> u32 {
        self.sndcnt
    }

    pub fn on_sent(&mut self, len: u32) {
        self.prr_out += u64::from(len);
        self.sndcnt = self.sndcnt.saturating_sub(len);
    }
}
