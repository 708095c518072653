//! How many packets a segment was on the wire, if it was captured before TSO or after GRO.

use super::packet::Packet;

#[derive(Debug, Default)]
pub struct Cutting {
    /// The size that the flow's segments have shown. Offloads mostly hand over whole numbers of them.
    shown: Option<u32>,
}

impl Cutting {
    /// `announced` are the sender's MSS and the receiver's. Only the second is a limit (RFC 9293
    /// §3.7.1). The first is a hint at the sender's own MTU, which may be the smaller.
    pub fn packets(&mut self, segment: &Packet, announced: [Option<u16>; 2]) -> u32 {
        let headers = if segment.from.is_ipv6() { 60 } else { 40 };
        let [own, limit] = announced.map(|mss| mss.map(u32::from));
        let net = |mss: u32| mss.saturating_sub(segment.options_len).max(1);
        let usual = 1500 - headers;
        if segment.len <= limit.unwrap_or(usual).min(usual) {
            return 1;
        }
        if segment.len > usual && self.shown.is_none_or(|size| !segment.len.is_multiple_of(size)) {
            let guesses =
                [usual, 9000 - headers, 9001 - headers].map(|mss| limit.is_none().then_some(mss));
            let smaller =
                own.filter(|&own| limit.is_none_or(|limit| own < limit && segment.len > own));
            let mut sizes = [limit, smaller].into_iter().chain(guesses).flatten().map(net);
            self.shown = sizes.find(|&size| segment.len.is_multiple_of(size)).or(self.shown);
        }
        match self.shown {
            // Some senders leave no room for their options.
            _ if limit.is_some_and(|limit| (net(limit)..=limit).contains(&segment.len)) => 1,
            Some(size) => segment.len.div_ceil(size),
            None => segment.len.div_ceil(net(limit.unwrap_or(usual))),
        }
    }
}
