//! TCP frames as plain values, for scripts, experiments and benchmarks.
//!
//! They are read and written by `etherparse`, so that the engine's own wire code is checked against
//! something independent.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;

use etherparse::{
    IpEcn, IpHeaders, IpNumber, Ipv4Header, LinkSlice, NetSlice, PacketBuilder, SlicedPacket,
    TcpHeader, TcpOptionElement, TransportSlice,
};

/// One end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct End {
    /// Its Ethernet address.
    pub mac: [u8; 6],
    /// Its IP address and port.
    pub address: SocketAddrV4,
}

impl End {
    /// A port of [`host`](super::host) `number`.
    pub const fn of_host(number: u8, port: u16) -> Self {
        Self {
            mac: [2, 0, 0, 0, 0, number],
            address: SocketAddrV4::new(Ipv4Addr::new(198, 18, 0, number), port),
        }
    }
}

/// A TCP segment with its addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are the header's")]
pub struct Seg {
    pub from: End,
    pub to: End,
    pub seq: u32,
    pub ack: Option<u32>,
    /// The letters of the flags other than ACK that are set, in the order `SFRPEC`.
    pub flags: String,
    pub window: u16,
    /// The IP header's ECN field.
    pub ecn: u8,
    /// Value and echo.
    pub timestamps: Option<(u32, u32)>,
    pub sack: Vec<Range<u32>>,
    pub mss: Option<u16>,
    pub window_shift: Option<u8>,
    pub sack_permitted: bool,
    pub payload: Vec<u8>,
}

impl Seg {
    /// A segment with no flags, options or payload.
    pub fn new(from: End, to: End, seq: u32) -> Self {
        Self {
            from,
            to,
            seq,
            ack: None,
            flags: String::new(),
            window: u16::MAX,
            ecn: 0,
            timestamps: None,
            sack: Vec::new(),
            mss: None,
            window_shift: None,
            sack_permitted: false,
            payload: Vec::new(),
        }
    }

    /// Whether the flag with this letter is set.
    pub fn has(&self, flag: char) -> bool {
        self.flags.contains(flag)
    }

    /// Reads a frame. `None` unless it is TCP over IPv4 with correct checksums.
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let packet = SlicedPacket::from_ethernet(frame).ok()?;
        let (
            Some(LinkSlice::Ethernet2(ethernet)),
            Some(NetSlice::Ipv4(ip)),
            Some(TransportSlice::Tcp(tcp)),
        ) = (packet.link, packet.net, packet.transport)
        else {
            return None;
        };
        let ip = ip.header().to_header();
        if ip.calc_header_checksum() != ip.header_checksum
            || tcp.calc_checksum_ipv4(ip.source, ip.destination).ok()? % 0xffff
                != tcp.checksum() % 0xffff
        {
            return None;
        }
        let end = |mac, ip: [u8; 4], port| End { mac, address: SocketAddrV4::new(ip.into(), port) };
        let from = end(ethernet.source(), ip.source, tcp.source_port());
        let to = end(ethernet.destination(), ip.destination, tcp.destination_port());
        let set = [tcp.syn(), tcp.fin(), tcp.rst(), tcp.psh(), tcp.ece(), tcp.cwr()];
        let mut seg = Self {
            ack: tcp.ack().then(|| tcp.acknowledgment_number()),
            flags: "SFRPEC"
                .chars()
                .zip(set)
                .filter_map(|(letter, set)| set.then_some(letter))
                .collect(),
            window: tcp.window_size(),
            ecn: ip.ecn.value(),
            payload: tcp.payload().to_vec(),
            ..Self::new(from, to, tcp.sequence_number())
        };
        for option in tcp.options_iterator() {
            match option.ok()? {
                TcpOptionElement::Noop => {}
                TcpOptionElement::MaximumSegmentSize(mss) => seg.mss = Some(mss),
                TcpOptionElement::WindowScale(shift) => seg.window_shift = Some(shift),
                TcpOptionElement::SelectiveAcknowledgementPermitted => seg.sack_permitted = true,
                TcpOptionElement::SelectiveAcknowledgement(first, rest) => {
                    let blocks = std::iter::once(first).chain(rest.into_iter().flatten());
                    seg.sack = blocks.map(|(start, end)| start..end).collect();
                }
                TcpOptionElement::Timestamp(value, echo) => seg.timestamps = Some((value, echo)),
            }
        }
        Some(seg)
    }

    /// Writes the frame.
    pub fn to_frame(&self) -> Vec<u8> {
        let mut tcp =
            TcpHeader::new(self.from.address.port(), self.to.address.port(), self.seq, self.window);
        (tcp.ack, tcp.acknowledgment_number) = (self.ack.is_some(), self.ack.unwrap_or(0));
        [tcp.syn, tcp.fin, tcp.rst, tcp.psh, tcp.ece, tcp.cwr] =
            ['S', 'F', 'R', 'P', 'E', 'C'].map(|flag| self.has(flag));
        tcp.set_options(&self.options()).expect("the options fit");
        let (source, destination) =
            (self.from.address.ip().octets(), self.to.address.ip().octets());
        let mut ip = Ipv4Header::new(0, 64, IpNumber::TCP, source, destination)
            .expect("an empty payload fits");
        ip.ecn = IpEcn::try_new(self.ecn).expect("ECN has two bits");
        let builder = PacketBuilder::ethernet2(self.from.mac, self.to.mac)
            .ip(IpHeaders::Ipv4(ip, Default::default()));
        let mut frame = Vec::new();
        builder.tcp_header(tcp).write(&mut frame, &self.payload).expect("the payload fits");
        frame
    }

    fn options(&self) -> Vec<TcpOptionElement> {
        use TcpOptionElement::*;
        // Linux's order.
        if let (Some(mss), true, Some((value, echo)), Some(shift), []) =
            (self.mss, self.sack_permitted, self.timestamps, self.window_shift, &self.sack[..])
        {
            let (first, last) = (MaximumSegmentSize(mss), WindowScale(shift));
            return vec![
                first,
                SelectiveAcknowledgementPermitted,
                Timestamp(value, echo),
                Noop,
                last,
            ];
        }
        let mut options = Vec::new();
        if let Some((value, echo)) = self.timestamps {
            options.extend([Noop, Noop, Timestamp(value, echo)]);
        }
        let block = |at: usize| self.sack.get(at).map(|block| (block.start, block.end));
        if let Some(first) = block(0) {
            options.extend([Noop, Noop, SelectiveAcknowledgement(first, [1, 2, 3].map(block))]);
        }
        options.extend(self.mss.map(MaximumSegmentSize));
        options.extend(self.window_shift.map(WindowScale));
        options.extend(self.sack_permitted.then_some(SelectiveAcknowledgementPermitted));
        options
    }
}

/// An ARP request (1) or reply (2).
pub fn arp(operation: u8, from: End, to: End) -> Vec<u8> {
    let (destination, target) = if operation == 1 { ([0xff; 6], [0; 6]) } else { (to.mac, to.mac) };
    let (sender_ip, target_ip) = (from.address.ip().octets(), to.address.ip().octets());
    let fixed = [8, 6, 0, 1, 8, 0, 6, 4, 0, operation];
    [&destination[..], &from.mac, &fixed, &from.mac, &sender_ip, &target, &target_ip].concat()
}
