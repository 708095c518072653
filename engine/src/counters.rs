//! What a shard counts: protocol events, and a reason for every packet it drops.

macro_rules! named_enum {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name { $($(#[$doc])* $variant,)* }

        impl $name {
            /// Every value.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name used in reports.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }
        }
    };
}

named_enum! {
    /// A TCP event that a shard counts.
    TcpEvent {
        /// A segment was sent again, SYNs included.
        Retransmit = "retransmits",
        /// The retransmission timer expired.
        Timeout = "timeouts",
        /// Fast recovery began.
        FastRetransmit = "fast_retransmits",
        /// RTO Restart shortened the retransmission timer.
        RtoRestart = "rto_restarts",
        /// A timeout turned out to be needless.
        SpuriousTimeout = "spurious_timeouts",
        /// A fast retransmit turned out to be needless.
        SpuriousFastRetransmit = "spurious_fast_retransmits",
        /// Eifel detection found a recovery to be spurious.
        EifelDetection = "eifel_detections",
        /// F-RTO did.
        FrtoDetection = "frto_detections",
        /// DSACKs did.
        DsackDetection = "dsack_detections",
        /// The Eifel response put the congestion state back.
        Reversal = "reversals",
        /// Limited Transmit sent a segment beyond the congestion window.
        LimitedTransmit = "limited_transmits",
        /// Early Retransmit began a fast recovery.
        EarlyRetransmit = "early_retransmits",
        /// Retransmissions were found to be lost without a timeout.
        LostRetransmit = "lost_retransmits",
        /// The peer had dropped data that it had SACKed.
        Reneging = "reneges",
        /// RACK marked a segment as lost.
        RackLoss = "rack_losses",
        /// A tail loss probe was sent.
        TailProbe = "tail_probes",
        /// A tail loss probe repaired a loss by itself.
        TailRepair = "tail_repairs",
        /// A segment arrived with Congestion Experienced.
        CongestionMark = "ecn_marks",
        /// ECN-Echo reduced the congestion window.
        EcnReduction = "ecn_reductions",
        /// ssthresh was lowered, for any sign of congestion.
        WindowReduction = "window_reductions",
        /// ICN confirmed a congestion event.
        CongestionEvent = "congestion_events",
        /// ICN saw a segment with data or a FIN go out.
        WatchedSegment = "icn_segments",
        /// Congestion window validation reduced a window that was not being used.
        WindowDecay = "window_decays",
        /// A segment arrived ahead of a gap and was kept.
        OutOfOrder = "out_of_order",
        /// ICMP lowered the segment size.
        MtuReduction = "mtu_reductions",
        /// A closed window was probed.
        WindowProbe = "window_probes",
        /// An RFC 5961 challenge ACK was sent.
        ChallengeAck = "challenge_acks",
        /// One was not, or an empty segment outside the window went unanswered, because the
        /// connection had sent too many such answers.
        ChallengeWithheld = "challenge_acks_withheld",
        /// A SYN was answered with a cookie.
        CookieSent = "cookies_sent",
        /// A cookie came back, and opened a connection.
        CookieAccepted = "cookies_accepted",
        /// A segment for no connection got no reset, because too many had been sent.
        ResetWithheld = "resets_withheld",
        /// A reset was sent.
        ResetSent = "resets_sent",
        /// A reset ended a connection.
        ResetReceived = "resets_received",
        /// A new connection took over one in TIME-WAIT.
        TimeWaitReuse = "time_wait_reuses",
        /// A connection skipped TIME-WAIT because too many were in it.
        TimeWaitOverflow = "time_wait_overflows",
        /// Timestamps were agreed, and a segment without them was taken all the same.
        MissingTimestamp = "missing_timestamps",
        /// HyStart++ ended the first slow start before any loss.
        HyStartExit = "hystart_exits",
        /// Duplicate ACKs came with no SACK block, or with blocks for other sequence numbers, so the
        /// sender went on as without SACK.
        SackFallback = "sack_fallbacks",
        /// An idle connection was probed.
        KeepAliveProbe = "keepalive_probes",
        /// A neighbour, or the way that a connection's segments take, has moved to another Ethernet address.
        HopChange = "next_hop_changes",
        /// A reply that should have gone by route went back where the request came from, because the
        /// next hop did not answer, or too many were being asked for.
        UnroutedReply = "unrouted_replies",
        /// ICMP said that a segment in flight could not be delivered.
        IcmpError = "icmp_errors",
        /// A SYN was sent to open a connection, for the first time or again.
        SynSent = "syns_sent",
        /// One arrived, whatever became of it.
        SynReceived = "syns_received",
    }
}

named_enum! {
    /// Why a packet was dropped.
    DropReason {
        /// The frame is shorter than its headers say.
        Truncated = "truncated",
        /// A header or option is not well formed, or its source cannot be answered.
        Malformed = "malformed",
        /// An IP, TCP or ICMP checksum is wrong.
        BadChecksum = "bad_checksum",
        /// The sender left its TCP checksum for a NIC to finish, and none did.
        UnfinishedChecksum = "unfinished_checksum",
        /// A protocol or message type that the endpoint does not speak.
        Unsupported = "unsupported",
        /// An IP fragment.
        Fragment = "fragment",
        /// Addressed to another host.
        NotForUs = "not_for_us",
        /// Its VLAN tag, or its lack of one, is not the endpoint's.
        OtherVlan = "other_vlan",
        /// It belongs to another shard, whose queue is full.
        HandOffFull = "hand_off_full",
        /// No connection or listener matches.
        NoConnection = "no_connection",
        /// The connection limit is reached.
        TableFull = "table_full",
        /// Wholly beyond the receive window.
        OutOfWindow = "out_of_window",
        /// Everything in it had been received before.
        Duplicate = "duplicate",
        /// Its timestamp is older than one already seen (PAWS).
        OldTimestamp = "old_timestamp",
        /// Never counted: such a segment is taken, as [`TcpEvent::MissingTimestamp`].
        MissingTimestamp = "missing_timestamp",
        /// It acknowledges what was never sent, or something far too old.
        BadAck = "bad_ack",
        /// Its flags make no sense in the connection's state.
        Unexpected = "unexpected",
        /// There is no room to keep out-of-order or unread data.
        ReassemblyFull = "reassembly_full",
        /// A reply that belongs to no connection found the transmit ring full.
        TxFull = "tx_full",
    }
}

/// One shard's counters since it started.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Frames received.
    pub rx_packets: u64,
    /// Frames sent.
    pub tx_packets: u64,
    /// Bytes in the frames received.
    pub rx_bytes: u64,
    /// Bytes in the frames sent.
    pub tx_bytes: u64,
    /// Segments that arrived here and were handed to the shard that owns them.
    pub handed_off: u64,
    /// Frames received that no connection took: ARP and ICMP, other hosts' traffic, and segments that were dropped.
    pub ignored_packets: u64,
    /// Bytes in those frames.
    pub ignored_bytes: u64,
    /// The smallest MSS that a connection has had, in IPv4 and in IPv6. It is `u16::MAX` until there is one.
    pub least_mss: [u16; 2],
    events: [u64; TcpEvent::ALL.len()],
    drops: [u64; DropReason::ALL.len()],
}

impl Default for Counters {
    fn default() -> Self {
        Self {
            rx_packets: 0,
            tx_packets: 0,
            rx_bytes: 0,
            tx_bytes: 0,
            handed_off: 0,
            ignored_packets: 0,
            ignored_bytes: 0,
            least_mss: [u16::MAX; 2],
            events: [0; _],
            drops: [0; _],
        }
    }
}

impl Counters {
    /// How often `event` happened.
    pub fn events(&self, event: TcpEvent) -> u64 {
        self.events[event as usize]
    }

    /// How many packets were dropped for `reason`.
    pub fn drops(&self, reason: DropReason) -> u64 {
        self.drops[reason as usize]
    }

    #[inline]
    pub(crate) fn count(&mut self, event: TcpEvent) {
        self.events[event as usize] += 1;
    }

    #[inline]
    pub(crate) fn count_drop(&mut self, reason: DropReason) {
        self.drops[reason as usize] += 1;
    }

    #[inline]
    pub(crate) fn count_ignored(&mut self, frame: &[u8]) {
        self.ignored_packets += 1;
        self.ignored_bytes += frame.len() as u64;
    }

    /// Counts a `frame` that was received and dropped.
    #[inline]
    pub(crate) fn discard(&mut self, frame: &[u8], reason: DropReason) {
        self.count_drop(reason);
        self.count_ignored(frame);
    }

    #[inline]
    pub(crate) fn note_mss(&mut self, mss: u16, is_ipv6: bool) {
        let least = &mut self.least_mss[usize::from(is_ipv6)];
        if crate::cpu::rarely(mss < *least) {
            *least = mss;
        }
    }
}
