//! The report's counters as a network engineer would say them, each to follow its number.

/// Names and their words, the most telling first.
pub type Glossary = [(&'static str, &'static str)];

/// Of failed requests.
pub const ERRORS: &Glossary = &[
    ("timeout", "timed out"),
    ("refused", "were refused (RST in reply to the SYN)"),
    ("rejected", "were rejected by ICMP"),
    ("unreachable", "got no reply to ARP or neighbour discovery"),
    ("tls", "were lost to a failure of TLS"),
    ("reset", "had their connection reset"),
    ("stream_reset", "had their HTTP/2 stream reset"),
    ("refused_stream", "had their HTTP/2 stream refused at every try"),
    ("closed", "had their connection closed before any response"),
    ("truncated", "were cut off in mid-message"),
    ("malformed", "were malformed, or had a malformed response"),
    ("wrong_body", "had a response body of the wrong length or content"),
    ("surplus", "had more bytes after their response"),
    ("grpc", "ended with a gRPC status other than OK"),
];

/// Of requests that were sent again.
pub const RETRIES: &Glossary = &[
    ("refused", "retries, because the server had refused the HTTP/2 stream"),
    ("idle_close", "retries, because the server had closed a reused connection with no response"),
    ("unread", "retries, because the server had announced a close and left the request unread"),
];

pub const TCP: &Glossary = &[
    ("retransmits", "segments retransmitted"),
    ("timeouts", "retransmission timeouts (RTO)"),
    ("fast_retransmits", "fast retransmits"),
    ("resets_received", "RSTs received"),
    ("resets_sent", "RSTs sent"),
    ("resets_withheld", "RSTs withheld by the rate limit"),
    ("out_of_order", "segments received out of order"),
    ("spurious_timeouts", "spurious timeouts"),
    ("spurious_fast_retransmits", "spurious fast retransmits"),
    ("eifel_detections", "spurious recoveries found by Eifel"),
    ("frto_detections", "spurious recoveries found by F-RTO"),
    ("dsack_detections", "spurious recoveries found by DSACK"),
    ("reversals", "cwnd reductions undone"),
    ("limited_transmits", "segments sent by Limited Transmit"),
    ("early_retransmits", "early retransmits"),
    ("lost_retransmits", "retransmissions lost again"),
    ("reneges", "times the peer reneged on a SACK"),
    ("rack_losses", "losses found by RACK"),
    ("tail_probes", "tail loss probes"),
    ("tail_repairs", "losses repaired by a tail loss probe"),
    ("rto_restarts", "timers shortened by RTO Restart"),
    ("ecn_marks", "ECN marks received"),
    ("ecn_reductions", "cwnd reductions for ECN"),
    ("window_reductions", "cwnd reductions"),
    ("window_decays", "cwnd decays while unused"),
    ("hystart_exits", "slow starts ended by HyStart++"),
    ("congestion_events", "congestion events found by ICN"),
    ("icn_segments", "segments watched by ICN"),
    ("window_probes", "zero-window probes"),
    ("keepalive_probes", "keep-alive probes"),
    ("challenge_acks", "challenge ACKs sent"),
    ("challenge_acks_withheld", "challenge ACKs withheld by the rate limit"),
    ("cookies_sent", "SYN cookies sent"),
    ("cookies_accepted", "SYN cookies accepted"),
    ("time_wait_reuses", "TIME-WAIT connections reused"),
    ("time_wait_overflows", "TIME-WAITs skipped for lack of room"),
    ("missing_timestamps", "segments with their timestamps stripped"),
    ("sack_fallbacks", "fallbacks from unusable SACK blocks"),
    ("mtu_reductions", "path MTU reductions"),
    ("icmp_errors", "ICMP errors received"),
    ("syns_sent", "SYNs sent"),
    ("syns_received", "SYNs received"),
    ("next_hop_changes", "changes of the next hop's MAC"),
    ("unrouted_replies", "replies sent back to their sender for lack of a next hop"),
];

/// Of packets.
pub const DROPS: &Glossary = &[
    ("device_missed", "by the NIC, its receive ring full"),
    ("device_no_buffer", "by the NIC, out of buffers"),
    ("device_errors", "by the NIC, with errors"),
    ("device_refused", "because the NIC would not send them"),
    ("device_invalid", "by AF_XDP, with an invalid descriptor"),
    ("interface_dropped", "by the kernel's interface"),
    ("tx_full", "with the transmit ring full"),
    ("hand_off_full", "with the queue to another core full"),
    ("table_full", "with the connection table full"),
    ("reassembly_full", "with the reassembly memory full"),
    ("impaired", "on purpose, by --impair"),
    ("bad_checksum", "with a bad checksum"),
    ("unfinished_checksum", "with a checksum left for offload by the sender"),
    ("truncated", "truncated"),
    ("malformed", "malformed"),
    ("fragment", "IP fragments"),
    ("no_connection", "for no open connection or listener"),
    ("out_of_window", "outside the receive window"),
    ("duplicate", "duplicates"),
    ("old_timestamp", "with an old timestamp (PAWS)"),
    ("missing_timestamp", "without a timestamp"),
    ("bad_ack", "with an invalid ACK number"),
    ("unexpected", "unexpected in the connection's state"),
    ("not_for_us", "for other hosts"),
    ("other_vlan", "on other VLANs"),
    ("unsupported", "of protocols that maar does not use"),
    ("not_captured", "from the --pcap file only"),
];

#[cfg(test)]
mod tests {
    use maar_engine::{DropReason, TcpEvent};

    use super::*;
    use crate::stats::Cause;

    #[test]
    fn every_counter_has_words() {
        let has = |glossary: &Glossary, name: &str| {
            assert!(glossary.iter().any(|entry| entry.0 == name), "{name}")
        };
        Cause::NAMES.iter().for_each(|name| has(ERRORS, name));
        crate::stats::RetryCause::NAMES.iter().for_each(|name| has(RETRIES, name));
        TcpEvent::ALL.iter().for_each(|event| has(TCP, event.name()));
        DropReason::ALL.iter().for_each(|reason| has(DROPS, reason.name()));
    }
}
