//! A connection once its handshake is done: its keys, and the messages that are not the protocol's.

use rustls::client::ClientConnectionData;
use rustls::kernel::KernelConnection;
use rustls::server::ServerConnectionData;
use rustls::{AlertDescription, ExtractedSecrets};

use super::fault::Fault;
use super::record::{self, Buffer, Cipher};
use crate::protocol::Stream;

/// The most records and messages in a row that bring the protocol nothing.
const MAX_IDLE: u8 = 255;
const MAX_MESSAGE: usize = 1 << 17;
const MESSAGE_HEADER: usize = 4;
const HELLO_REQUEST: u8 = 0;
const CLIENT_HELLO: u8 = 1;
const NEW_SESSION_TICKET: u8 = 4;
const KEY_UPDATE: u8 = 24;
const WARNING: u8 = 1;
const FATAL: u8 = 2;

/// What TLS 1.3 needs for its next keys.
pub enum Schedule {
    Client(KernelConnection<ClientConnectionData>),
    Server(KernelConnection<ServerConnectionData>),
}

/// The TLS options that apply after the handshake.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub is_client: bool,
    pub keeps_tickets: bool,
    /// A key of TLS 1.3 seals this many records.
    pub key_life: u64,
}

pub struct Traffic {
    tx: Cipher,
    pub rx: Cipher,
    /// TLS 1.2 has none.
    schedule: Option<Box<Schedule>>,
    /// How many of the protocol's bytes have been sealed.
    pub sent: u64,
    /// The sequence number before which the next KeyUpdate is due.
    update_at: u64,
    idle: u8,
    pub has_closed: bool,
    pub peer_has_closed: bool,
}

impl Traffic {
    pub fn new(
        secrets: ExtractedSecrets,
        schedule: Option<Schedule>,
        options: Options,
    ) -> Result<Self, Fault> {
        let is_tls13 = schedule.is_some();
        Ok(Self {
            tx: Cipher::new(secrets.tx, is_tls13)?,
            rx: Cipher::new(secrets.rx, is_tls13)?,
            schedule: schedule.map(Box::new),
            sent: 0,
            update_at: if is_tls13 { options.key_life } else { u64::MAX },
            idle: 0,
            has_closed: false,
            peer_has_closed: false,
        })
    }

    /// Sends the first `len` bytes of `buffer` as one record of the protocol's.
    #[inline]
    pub fn send(&mut self, wire: &mut impl Stream, buffer: &mut Buffer, len: usize) {
        self.tx.seal(wire, record::DATA, buffer, len);
        self.sent += len as u64;
    }

    fn send_own(
        &mut self,
        wire: &mut impl Stream,
        buffer: &mut Buffer,
        kind: u8,
        plaintext: &[u8],
    ) {
        if !self.has_closed {
            buffer[..plaintext.len()].copy_from_slice(plaintext);
            self.tx.seal(wire, kind, buffer, plaintext.len());
        }
    }

    #[inline(always)]
    pub fn needs_new_key(&self) -> bool {
        self.tx.sequence >= self.update_at
    }

    /// RFC 8446 §4.6.3: tells the peer, and changes the key that seals.
    #[cold]
    pub fn update_key(&mut self, wire: &mut impl Stream, buffer: &mut Buffer, options: Options) {
        let secrets = match self.schedule.as_deref_mut() {
            Some(Schedule::Client(schedule)) => schedule.update_tx_secret(),
            Some(Schedule::Server(schedule)) => schedule.update_tx_secret(),
            None => return,
        };
        let next = secrets.map_err(Fault::from).and_then(|secrets| Cipher::new(secrets, true));
        self.send_own(wire, buffer, record::HANDSHAKE, &[KEY_UPDATE, 0, 0, 1, 0]);
        (self.tx, self.update_at) = (next.expect("the cipher is the one in use"), options.key_life);
    }

    /// Sends close_notify, or the alert for a `fault`. Nothing follows either.
    pub fn close(&mut self, wire: &mut impl Stream, buffer: &mut Buffer, fault: Option<Fault>) {
        let alert = match fault {
            Some(fault) => fault.alert().map(|code| [FATAL, code]),
            None => Some([WARNING, AlertDescription::CloseNotify.into()]),
        };
        if let Some(alert) = alert {
            self.send_own(wire, buffer, record::ALERT, &alert);
        }
        self.has_closed = true;
    }

    #[inline(always)]
    pub fn note_plaintext(&mut self) {
        self.idle = 0;
    }

    pub fn note_idle(&mut self) -> Result<(), Fault> {
        self.idle =
            self.idle.checked_add(1).filter(|&idle| idle < MAX_IDLE).ok_or(Fault::UNEXPECTED)?;
        Ok(())
    }

    /// RFC 8446 §6 and RFC 5246 §7.2.
    pub fn on_alert(&mut self, alert: &[u8]) -> Result<(), Fault> {
        let &[level, code] = alert else { return Err(Fault::MISSHAPEN) };
        match AlertDescription::from(code) {
            AlertDescription::CloseNotify => self.peer_has_closed = true,
            AlertDescription::UserCanceled => {}
            _ if level == WARNING && self.schedule.is_none() => {}
            _ => return Err(Fault::Alert(code)),
        }
        Ok(())
    }

    /// Acts on the whole messages at the start of `pending`, and removes them. Returns whether the
    /// peer has changed its key.
    pub fn on_messages(
        &mut self,
        wire: &mut impl Stream,
        buffer: &mut Buffer,
        pending: &mut Vec<u8>,
        options: Options,
    ) -> Result<bool, Fault> {
        let (mut rest, mut is_updated) = (&pending[..], false);
        while let Some((&[kind, a, b, c], after)) = rest.split_first_chunk::<MESSAGE_HEADER>() {
            let len = u32::from_be_bytes([0, a, b, c]) as usize;
            let Some((body, after)) = after.split_at_checked(len) else {
                if len > MAX_MESSAGE {
                    return Err(Fault::TooLarge);
                }
                break;
            };
            self.note_idle()?;
            match (kind, self.schedule.as_deref_mut(), body) {
                (NEW_SESSION_TICKET, Some(Schedule::Client(schedule)), _) => {
                    if options.keeps_tickets {
                        schedule.handle_new_session_ticket(body)?;
                    }
                }
                // RFC 8446 §5.1: a change of key falls between two records.
                (KEY_UPDATE, Some(schedule), &[is_requested @ (0 | 1)]) if after.is_empty() => {
                    let secrets = match schedule {
                        Schedule::Client(schedule) => schedule.update_rx_secret(),
                        Schedule::Server(schedule) => schedule.update_rx_secret(),
                    };
                    (self.rx, is_updated) = (Cipher::new(secrets?, true)?, true);
                    if is_requested == 1 {
                        self.update_at = 0;
                    }
                }
                (KEY_UPDATE, Some(_), [2..=u8::MAX]) => {
                    return Err(Fault::Violation(AlertDescription::IllegalParameter));
                }
                (KEY_UPDATE, Some(_), [] | [_, _, ..]) => return Err(Fault::MISSHAPEN),
                // RFC 5246 §7.2.2.
                (HELLO_REQUEST | CLIENT_HELLO, None, _)
                    if options.is_client == (kind == HELLO_REQUEST) =>
                {
                    let refusal = [WARNING, AlertDescription::NoRenegotiation.into()];
                    if wire.is_writable() {
                        self.send_own(wire, buffer, record::ALERT, &refusal);
                    }
                }
                _ => return Err(Fault::UNEXPECTED),
            }
            rest = after;
        }
        pending.drain(..pending.len() - rest.len());
        Ok(is_updated)
    }
}
