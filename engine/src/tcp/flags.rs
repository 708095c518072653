//! The single bits of a connection's state.

use crate::cpu::opaque;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Flags: u32 {
        // What the handshake agreed.
        const TIMESTAMPS = 1 << 0;
        /// And the peer's blocks have not turned out to be useless.
        const SACK = 1 << 1;
        const SCALING = 1 << 2;
        const ECN = 1 << 3;

        // What is to be sent.
        const ACK_NOW = 1 << 4;
        const SEND_SYN = 1 << 5;
        const SEND_RST = 1 << 6;
        /// The persist or keep-alive timer expired: send a probe, or fill what window there is.
        const SEND_PROBE = 1 << 7;
        /// The application has closed its side; a FIN follows the queued data.
        const FIN_QUEUED = 1 << 8;

        // Timers other than `Tcb::timer`.
        const DELAYED_ACK = 1 << 9;
        const APP_TIMER = 1 << 10;
        /// The application's timer is further off than a `Deadline` reaches.
        const APP_TIMER_FAR = 1 << 11;
        /// A deadline is earlier than the wheel entry, which has to move.
        const REARM = 1 << 12;
        /// The same for the delayed ACK's deadline, which a reply usually makes needless.
        const REARM_FOR_ACK = 1 << 28;
        const ARMED = 1 << 13;

        // Which of the cold records are attached, so that the hot lines can answer.
        const RECOVERY = 1 << 14;
        const REASSEMBLY = 1 << 15;
        const PIECES = 1 << 29;
        const CONGESTION = 1 << 17;

        /// The congestion window held back the last segment, so ACKs may open it.
        const CWND_LIMITED = 1 << 16;
        /// ACKs carry ECN-Echo.
        const ECHO_CE = 1 << 18;
        /// It has the shard's settings, timestamps, scaling and a round-trip time, and no backoff. The
        /// settings note nothing about each segment. One test then stands for all that.
        const USUAL = 1 << 19;
        /// A loss recovery is in progress, or segments are SACKed.
        const REPAIRING = 1 << 27;
        /// ICN sees every segment. It joins flags that are tested anyway, so it costs nothing while off.
        const WATCHED = 1 << 30;

        // The application's side.
        /// It knows of the connection, and is owed a `closed` callback.
        const OWNED = 1 << 20;
        const PAUSED = 1 << 21;
        const WANTS_WRITABLE = 1 << 22;
        const WANTS_DELIVERED = 1 << 31;
        /// The peer's FIN has arrived, and the application has not been told.
        const EOF_PENDING = 1 << 23;
        /// Some callback may be due.
        const NOTIFY = 1 << 24;

        // The shard's bookkeeping.
        /// The slot holds a connection.
        const LIVE = 1 << 25;
        /// The slot is on the ready queue. This outlasts the connection, as the queue entry does.
        const QUEUED = 1 << 26;
    }
}

bitflags::bitflags! {
    /// Facts that only rare events ask about.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(super) struct Notes: u8 {
        const PASSIVE = 1 << 0;
        /// The SYN or SYN-ACK went out more than once.
        const SYN_RESENT = 1 << 1;
        const PEER_SENDS_DSACK = 1 << 2;
        /// A segment that was sent once arrived twice, so DSACKs prove nothing.
        const NETWORK_DUPLICATES = 1 << 3;
        const IPV6 = 1 << 4;
        /// ECN was agreed although a SYN of ours went without it.
        const ONLY_ECHOES_ECN = 1 << 5;
        const SACK_AGREED = 1 << 6;
        /// The next new data carries CWR.
        const SEND_CWR = 1 << 7;
    }
}

impl Flags {
    /// Sets `on` by writing the whole word. The compiler would write one byte, and a read of the
    /// word that soon follows would have to wait until that is in the cache.
    #[inline(always)]
    pub fn raise(&mut self, on: Self) {
        *self = Self::from_bits_retain(opaque(self.bits())) | on;
    }

    /// Clears `off` in that way.
    #[inline(always)]
    pub fn lower(&mut self, off: Self) {
        *self = Self::from_bits_retain(opaque(self.bits())) - off;
    }

    /// Clears `off`, then sets `on`.
    #[inline(always)]
    pub fn change(&mut self, off: Self, on: Self) {
        *self = (*self - off) | on;
    }
}
