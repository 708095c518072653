//! rustls and the cipher with nothing around them.

use std::sync::Arc;
use std::time::Instant;

use aws_lc_rs::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use maar::protocol::tls::{ClientSetup, Identity, ServerSetup, Settings, Trust};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection};

/// Both ends' TLS as `maar demo https:// --tls SETTINGS` has it.
pub fn tls_setups(settings: &str) -> (ClientSetup, ServerSetup) {
    let (settings, name): (Settings, _) = (settings.parse().expect("they are valid"), "198.18.0.1");
    let (identity, _) = Identity::make(settings.key.unwrap_or_default(), vec![name.into()])
        .expect("a key can be made");
    let client = ClientSetup::new(
        &settings,
        name,
        &["http/1.1"],
        Trust::Given(identity.certificates()),
        None,
    );
    (
        client.expect("they are valid"),
        ServerSetup::new(&settings, identity, None).expect("they are valid"),
    )
}

/// Handshakes in memory, with maar's own configurations. So a chain is verified only once here too.
pub struct BareRustls {
    client: (Arc<ClientConfig>, ServerName<'static>),
    server: Arc<ServerConfig>,
}

impl BareRustls {
    /// For those two ends.
    pub fn new((client, server): &(ClientSetup, ServerSetup)) -> Self {
        Self { client: client.for_rustls(256), server: server.for_rustls(true)[1].clone() }
    }

    /// The seconds that the client and the server take for one, with no request.
    pub fn handshake(&self) -> [f64; 2] {
        let (mut times, mut wire, mut clock) = ([0.0; 2], Vec::new(), Instant::now());
        let mut lap = |role: usize| {
            times[role] += std::mem::replace(&mut clock, Instant::now()).elapsed().as_secs_f64()
        };
        let client = ClientConnection::new(self.client.0.clone(), self.client.1.clone())
            .expect("it is valid");
        lap(0);
        let mut ends: [Connection; 2] = [
            client.into(),
            ServerConnection::new(self.server.clone()).expect("it is valid").into(),
        ];
        lap(1);
        for role in [0, 1].into_iter().cycle() {
            let (end, mut arrived) = (&mut ends[role], &wire[..]);
            while !arrived.is_empty() {
                end.read_tls(&mut arrived).expect("it is in memory");
                end.process_new_packets().expect("the handshake works");
            }
            wire.clear();
            while end.wants_write() {
                end.write_tls(&mut wire).expect("it is in memory");
            }
            lap(role);
            if wire.is_empty() && !ends.iter().any(|end| end.is_handshaking()) {
                break;
            }
        }
        times
    }
}

/// One key, and a buffer that stays in cache.
pub struct BareCipher(LessSafeKey, Vec<u8>);

impl BareCipher {
    /// The cipher that `--tls` has this name for.
    pub fn new(name: &str) -> Self {
        let algorithm = match name {
            "aes128" => &aead::AES_128_GCM,
            "aes256" => &aead::AES_256_GCM,
            _ => &aead::CHACHA20_POLY1305,
        };
        let key = UnboundKey::new(algorithm, &[7; 32][..algorithm.key_len()])
            .expect("the length is right");
        Self(LessSafeKey::new(key), vec![0; 2 << 15])
    }

    /// The seconds that sealing and opening `len` bytes take, as the mean of `count`.
    pub fn time(&mut self, len: usize, count: u32) -> [f64; 2] {
        let (Self(key, buffer), start) = (self, Instant::now());
        let (nonce, aad) = (|| Nonce::assume_unique_for_key([0; _]), || Aad::from([0; 5]));
        let (sealed, opened) = buffer[..2 * len].split_at_mut(len);
        let tags = (0..count)
            .map(|_| key.seal_in_place_separate_tag(nonce(), aad(), sealed).expect("it is short"));
        let (tag, middle) = (tags.reduce(|_, last| last).expect("there is one"), Instant::now());
        for _ in 0..count {
            key.open_separate_gather(nonce(), aad(), sealed, tag.as_ref(), opened)
                .expect("it was just sealed");
        }
        [middle - start, middle.elapsed()].map(|time| time.as_secs_f64() / f64::from(count))
    }
}
