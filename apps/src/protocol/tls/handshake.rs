//! One connection's handshake, which rustls does.

use std::sync::Arc;

use rustls::client::UnbufferedClientConnection;
use rustls::pki_types::ServerName;
use rustls::server::UnbufferedServerConnection;
use rustls::unbuffered::{ConnectionState, EncodeError, UnbufferedStatus};
use rustls::{ClientConfig, CommonState, HandshakeKind, NamedGroup, ProtocolVersion, ServerConfig};

use super::fault::Fault;
use super::inbox::Inbox;
use super::settings::is_slow;
use super::traffic::{Options, Schedule, Traffic};
use super::{hello, record};
use crate::protocol::Stream;
use crate::stats::Agreement;

/// The most that a peer may send in a handshake.
const MAX_RECEIVED: usize = 128 * 1024;

/// How handshakes begin.
pub enum Role {
    Client {
        config: Arc<ClientConfig>,
        name: ServerName<'static>,
        /// RFC 9113 §3.2: HTTP/2 may be spoken only if the server has chosen it.
        needs_alpn: bool,
    },
    Server {
        whole: Arc<ServerConfig>,
        without_slow_curves: Arc<ServerConfig>,
    },
}

enum Endpoint {
    Client(Box<UnbufferedClientConnection>),
    Server(Box<UnbufferedServerConnection>),
}

#[derive(Default)]
pub struct Handshake {
    /// Made in its first turn.
    endpoint: Option<Endpoint>,
    /// How much of the inbox rustls has seen.
    fed: usize,
    received: usize,
    /// Which of the shard's roles it has.
    pub role: u32,
    pub is_queued: bool,
}

/// Does what rustls asks for. Returns how many bytes it is done with, and whether it asks for more.
fn obey<Data>(
    UnbufferedStatus { discard, state }: UnbufferedStatus<'_, '_, Data>,
    wire: &mut impl Stream,
    buffer: &mut [u8],
) -> Result<(usize, bool), Fault> {
    match state? {
        ConnectionState::EncodeTlsData(mut data) => match data.encode(buffer) {
            Ok(len) => wire.send_whole(&buffer[..len]),
            Err(EncodeError::InsufficientSize(lack)) => {
                let mut larger = vec![0; lack.required_size];
                data.encode(&mut larger).map_err(|_| Fault::TooLarge)?;
                wire.send_whole(&larger);
            }
            Err(EncodeError::AlreadyEncoded) => {}
        },
        ConnectionState::TransmitTlsData(data) => data.done(),
        ConnectionState::BlockedHandshake | ConnectionState::WriteTraffic(_) => {
            return Ok((discard, false));
        }
        ConnectionState::PeerClosed | ConnectionState::Closed => return Err(Fault::Closed),
        _ => return Err(Fault::UNEXPECTED),
    }
    Ok((discard, true))
}

impl Endpoint {
    fn new(role: &Role, records: &[u8]) -> Result<Self, rustls::Error> {
        Ok(match role {
            Role::Client { config, name, .. } => {
                Self::Client(UnbufferedClientConnection::new(config.clone(), name.clone())?.into())
            }
            Role::Server { whole, without_slow_curves } => {
                let is_ours = |&group: &NamedGroup| {
                    group != NamedGroup::X25519MLKEM768
                        && whole.crypto_provider().kx_groups.iter().any(|own| own.name() == group)
                };
                let preferred = hello::groups(records).and_then(|mut groups| groups.find(is_ours));
                let config =
                    if preferred.is_none_or(is_slow) { whole } else { without_slow_curves };
                Self::Server(UnbufferedServerConnection::new(config.clone())?.into())
            }
        })
    }

    fn state(&self) -> &CommonState {
        match self {
            Self::Client(client) => client,
            Self::Server(server) => server,
        }
    }

    fn step(
        &mut self,
        records: &mut [u8],
        wire: &mut impl Stream,
        buffer: &mut [u8],
    ) -> Result<(usize, bool), Fault> {
        match self {
            Self::Client(client) => obey(client.process_tls_records(records), wire, buffer),
            Self::Server(server) => obey(server.process_tls_records(records), wire, buffer),
        }
    }

    /// Returns how many bytes of `records` it is done with.
    fn feed(
        &mut self,
        records: &mut [u8],
        wire: &mut impl Stream,
        buffer: &mut [u8],
    ) -> Result<usize, Fault> {
        let mut done = 0;
        loop {
            match self.step(&mut records[done..], wire, buffer) {
                Ok((len, true)) => done += len,
                Ok((len, false)) => return Ok(done + len),
                Err(fault) => {
                    // Its alert.
                    while self.state().wants_write() && self.step(&mut [], wire, buffer).is_ok() {}
                    let is_chain = fault == Fault::TooLarge && matches!(self, Self::Client(_));
                    return Err(if is_chain { Fault::LargeCertificate } else { fault });
                }
            }
        }
    }

    fn agreement(&self) -> Agreement {
        let state = self.state();
        let cipher = state.negotiated_cipher_suite().and_then(|suite| suite.suite().as_str());
        Agreement {
            version: if self.is_tls13() { "1.3" } else { "1.2" },
            cipher: cipher.unwrap_or_default().replace("TLS13_", "TLS_"),
            group: state.negotiated_key_exchange_group().and_then(|group| group.name().as_str()),
            alpn: state.alpn_protocol().map(|name| String::from_utf8_lossy(name).into()),
            is_resumed: state.handshake_kind() == Some(HandshakeKind::Resumed),
        }
    }

    fn is_tls13(&self) -> bool {
        self.state().protocol_version() == Some(ProtocolVersion::TLSv1_3)
    }

    fn into_traffic(self, options: Options) -> Result<Traffic, Fault> {
        let is_tls13 = self.is_tls13();
        let (secrets, schedule) = match self {
            Self::Client(client) => client
                .dangerous_into_kernel_connection()
                .map(|(keys, rest)| (keys, Schedule::Client(rest))),
            Self::Server(server) => server
                .dangerous_into_kernel_connection()
                .map(|(keys, rest)| (keys, Schedule::Server(rest))),
        }?;
        Traffic::new(secrets, is_tls13.then_some(schedule), options)
    }
}

impl Handshake {
    pub fn new(role: u32) -> Self {
        Self { role, ..Self::default() }
    }

    pub fn has_begun(&self) -> bool {
        self.endpoint.is_some()
    }

    pub fn has_heard(&self) -> bool {
        self.received > 0
    }

    /// Keeps `bytes` for its next turn.
    pub fn receive(&mut self, inbox: &mut Inbox, bytes: &[u8]) -> Result<(), Fault> {
        self.received += bytes.len();
        if self.received > MAX_RECEIVED {
            return Err(Fault::TooLarge);
        }
        inbox.push(bytes);
        Ok(())
    }

    /// What rustls has not seen.
    pub fn unseen<'a>(&self, inbox: &'a mut Inbox) -> &'a [u8] {
        &inbox.records()[self.fed..]
    }

    /// The length of the first record of that, if it is whole.
    pub fn next_record(&self, inbox: &mut Inbox) -> Result<Option<usize>, Fault> {
        let unseen = self.unseen(inbox);
        Ok(record::length(unseen)?.filter(|&len| len <= unseen.len()))
    }

    /// Goes as far as the inbox allows. Records are fed one by one, so that those after the last stay there.
    pub fn advance(
        &mut self,
        wire: &mut impl Stream,
        inbox: &mut Inbox,
        buffer: &mut [u8],
        (role, options): (&Role, Options),
    ) -> Result<Option<(Traffic, Agreement)>, Fault> {
        let mut endpoint = match self.endpoint.take() {
            Some(endpoint) => endpoint,
            None => {
                let mut endpoint = Endpoint::new(role, inbox.records())?;
                endpoint.feed(&mut [], wire, buffer)?;
                endpoint
            }
        };
        // rustls is shown a bad header too, so that it sends the alert.
        while let Some(len) = self
            .next_record(inbox)
            .inspect_err(|_| _ = endpoint.feed(inbox.records(), wire, buffer))?
        {
            self.fed += len;
            let done = endpoint.feed(&mut inbox.records()[..self.fed], wire, buffer)?;
            if !endpoint.state().is_handshaking() {
                inbox.discard(self.fed);
                let agreement = endpoint.agreement();
                if matches!(role, Role::Client { needs_alpn: true, .. }) && agreement.alpn.is_none()
                {
                    return Err(Fault::NoSharedProtocol);
                }
                return Ok(Some((endpoint.into_traffic(options)?, agreement)));
            }
            inbox.discard(done);
            self.fed -= done;
        }
        self.endpoint = Some(endpoint);
        Ok(None)
    }
}
