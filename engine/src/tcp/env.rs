//! What the connections of one shard share.

use super::congestion::Congestion;
use super::reassembly::{Pages, Reassembly};
use super::recovery::Recovery;
use super::send_queue::{Pieces, SpareCopies};
use super::sent_log::SentLog;
use super::watch::Watchers;
use super::{Tcb, TcpConfig, TimestampOffset, cold};
use crate::cpu::Summer;
use crate::memory::Pool;
use crate::time::Clock;
use crate::wire::headers::{Ipv4, Ipv6, Tcp};
use crate::wire::{Control, RawWindow};
use crate::{Config, ConfigError, Counters, Rejection, TcpEvent};

#[derive(Debug)]
pub(crate) struct Env {
    pub clock: Clock,
    pub counters: Counters,
    pub summer: Summer,
    pub ts_offset: TimestampOffset,
    /// Connections were left waiting at the end of the last step.
    pub backlogged: bool,
    /// ICMP has told of a path with a smaller MTU, which a new connection has to be looked up for.
    pub has_lowered_mtu: bool,
    /// What ended the latest connection that was rejected.
    pub rejection: Option<Rejection>,
    /// The shard's settings first, then those that single connections were given. Every `u8`
    /// indexes it, so there is no check.
    profiles: [TcpConfig; 256],
    profiles_used: usize,
    /// The MSS that the link's MTU allows over IPv4 and over IPv6.
    pub(super) link_mss: [u16; 2],
    pub(super) receive_window: u32,
    pub(super) receive_shift: u8,
    /// That window as a header has it, without scaling and with.
    pub(super) window_fields: [RawWindow; 2],
    pub(super) send_buffer: u32,
    pub max_time_wait: usize,
    /// How many more bytes connections may copy. What each is always allowed can take it below zero.
    pub(super) send_memory: i64,
    /// How many connections are in SYN-RECEIVED.
    pub half_open: usize,
    /// How many connections are in TIME-WAIT, with a slot or as records.
    pub time_wait: usize,
    #[allow(clippy::vec_box, reason = "connections take the boxes")]
    pub(super) spare_colds: Vec<Box<cold::Record>>,
    pub(super) pieces: Pool<Pieces>,
    pub(super) spare_copies: SpareCopies,
    pub(super) logs: Pool<SentLog>,
    pub(super) recoveries: Pool<Recovery>,
    pub(super) windows: Pool<Congestion>,
    pub(super) reassemblies: Pool<Reassembly>,
    pub(super) pages: Pages,
    pub(super) watchers: Watchers,
}

impl Env {
    pub fn new(config: &Config) -> Self {
        let receive_shift =
            (config.receive_window >> 16).checked_ilog2().map_or(0, |bits| bits + 1) as u8;
        Self {
            clock: Clock::default(),
            counters: Counters::default(),
            summer: Summer::best(),
            ts_offset: TimestampOffset::default(),
            backlogged: false,
            has_lowered_mtu: false,
            rejection: None,
            profiles: [config.tcp; _],
            profiles_used: 1,
            link_mss: [Ipv4::LEN, Ipv6::LEN].map(|ip| config.mtu - (ip + Tcp::LEN) as u16),
            receive_window: config.receive_window,
            receive_shift,
            window_fields: [0, receive_shift]
                .map(|shift| RawWindow::from_bytes(config.receive_window, shift)),
            send_buffer: config.send_buffer,
            max_time_wait: config.max_time_wait.min(config.max_connections / 4),
            send_memory: config.send_memory.try_into().unwrap_or(i64::MAX),
            half_open: 0,
            time_wait: 0,
            spare_colds: Vec::new(),
            pieces: Pool::default(),
            spare_copies: SpareCopies::default(),
            logs: Pool::default(),
            recoveries: Pool::default(),
            windows: Pool::default(),
            reassemblies: Pool::default(),
            pages: Pages::new(config.reassembly_memory),
            watchers: Watchers::default(),
        }
    }

    /// The settings that apply to `tcb`.
    #[inline]
    pub fn config(&self, tcb: &Tcb) -> &TcpConfig {
        &self.profiles[usize::from(tcb.profile)]
    }

    /// Counts a segment with these flags, if it asks for a connection.
    #[inline(always)]
    pub fn count_syn(&mut self, control: Control) {
        if control & (Control::SYN | Control::ACK) == Control::SYN {
            self.counters.count(TcpEvent::SynReceived);
        }
    }

    /// The settings that a new connection gets.
    pub(super) fn shard_config(&self) -> &TcpConfig {
        &self.profiles[0]
    }

    pub fn configure(&mut self, tcb: &mut Tcb, config: &TcpConfig) -> Result<(), ConfigError> {
        let old = *self.config(tcb);
        let known =
            self.profiles[..self.profiles_used].iter().position(|profile| profile == config);
        tcb.profile = u8::try_from(known.unwrap_or(self.profiles_used)).map_err(|_| {
            ConfigError::new("a shard holds 256 different sets of TCP settings; reuse one of them")
        })?;
        if known.is_none() {
            self.profiles[self.profiles_used] = *config;
            self.profiles_used += 1;
        }
        tcb.review_usual(self);
        tcb.follow_icn_setting(old, self);
        if old.keep_alive != config.keep_alive {
            tcb.end_silence(self);
            tcb.watch_for_silence(self);
        }
        Ok(())
    }

    /// How many connections have a record for their congestion window.
    pub fn windows_lent(&self) -> usize {
        self.windows.lent()
    }

    /// How many other pooled records and pages connections hold now.
    pub fn records_lent(&self) -> usize {
        self.pieces.lent()
            + self.logs.lent()
            + self.recoveries.lent()
            + self.reassemblies.lent()
            + self.pages.lent()
            + self.watchers.len()
    }
}
