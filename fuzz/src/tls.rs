//! Any records at either role, from a peer that has the keys. rustls seals them, in its own way.

use std::time::Duration;

use maar::cli::TlsArgs;
use maar::generator::Generator;
use maar::plan::{Load, Site};
use maar::server::Server;
use maar::stats::Measured;
use maar_engine::sim::{Pair, host};
use maar_engine::{App, Conn, Instant};
use rustls::crypto::cipher::{MessageEncrypter, OutboundPlainMessage};
use rustls::{
    ClientConnection, Connection, ConnectionTrafficSecrets as Secrets, ProtocolVersion,
    ServerConnection, SupportedCipherSuite,
};

use crate::http::{plan, small};

/// What the lowest bytes stand for. The first is a request or its answer.
const WORDS: [&[u8]; 9] = [
    b"",
    b"GET /delay/2 HTTP/1.1\r\n\r\n",
    b"\x18\0\0\x01\x01",
    b"\x04\0\0\x0e\0\0\0\x09\0\0\0\0\0\0\x01t\0\0",
    b"\x01\0",
    b"\0\0\0\0",
    b"\x17\x03\x03",
    b"\0",
    &[b'x'; 4000],
];

thread_local! {
    static ENDS: [(Load, Site); 4] = ["version=1.2", "version=1.2,cipher=chacha20", "resume=on", "key-update=1"].map(|settings| {
        let (mut load, tls) = (plan("https://198.18.0.1:80/", "-n 2 -c 1"), vec![format!("group=x25519,{settings}")]);
        let (client, server) = TlsArgs { tls }.pair(&load).expect("they are valid").unzip();
        load.origin.tls = client;
        (load, Site { listeners: vec!["https:80".parse().expect("it is valid")], tls: server, ..Site::with_size(5) })
    });
}

/// Does the handshake on its first connection, and then sends a piece of the input each millisecond.
struct Peer {
    handshake: Option<Connection>,
    sealer: Option<(Box<dyn MessageEncrypter>, u64)>,
    pieces: std::vec::IntoIter<Vec<u8>>,
    message: &'static [u8],
    /// Is laid over the handshake's own bytes.
    damage: std::vec::IntoIter<u8>,
    /// The end of the last record.
    withheld: Vec<u8>,
}

fn sealer(connection: Connection) -> Option<(Box<dyn MessageEncrypter>, u64)> {
    let suite = connection.negotiated_cipher_suite()?;
    let (sequence, secrets) = connection.dangerous_extract_secrets().ok()?.tx;
    let (Secrets::Aes128Gcm { key, iv } | Secrets::Chacha20Poly1305 { key, iv }) = secrets else {
        return None;
    };
    let mut sealer = match suite {
        SupportedCipherSuite::Tls13(suite) => suite.aead_alg.encrypter(key, iv),
        SupportedCipherSuite::Tls12(suite) => {
            let (fixed, explicit) =
                iv.as_ref().split_at(suite.aead_alg.key_block_shape().fixed_iv_len);
            suite.aead_alg.encrypter(key, fixed, explicit)
        }
    };
    // aws-lc takes the first nonce that it sees for that of record zero.
    if sequence > 0 {
        let blank = OutboundPlainMessage {
            typ: 23.into(),
            version: ProtocolVersion::TLSv1_2,
            payload: (&[][..]).into(),
        };
        sealer.encrypt(blank, 0).ok()?;
    }
    Some((sealer, sequence))
}

impl App for Peer {
    type State = ();

    fn connected(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        self.data(conn, &mut (), &[]);
    }

    fn data(&mut self, conn: &mut Conn<'_>, (): &mut (), bytes: &[u8]) -> usize {
        let Some(handshake) = &mut self.handshake else { return bytes.len() };
        let (mut rest, mut flight) = (bytes, Vec::new());
        while !rest.is_empty()
            && handshake.read_tls(&mut rest).is_ok_and(|len| len > 0)
            && handshake.process_new_packets().is_ok()
        {}
        while handshake.write_tls(&mut flight).is_ok_and(|len| len > 0) {}
        flight.iter_mut().zip(&mut self.damage).for_each(|(byte, damage)| *byte ^= damage);
        conn.send(&flight);
        if !handshake.is_handshaking() {
            self.sealer = self.handshake.take().and_then(sealer);
            conn.set_timer(conn.now() + Duration::from_millis(1));
        }
        bytes.len()
    }

    /// A piece's first byte gives its kind, or that it is not sealed, and how much of it comes with the next.
    fn timer(&mut self, conn: &mut Conn<'_>, (): &mut ()) {
        let (Some((sealer, sequence)), Some(piece)) = (&mut self.sealer, self.pieces.next()) else {
            return conn.close();
        };
        let (&form, words) = piece.split_first().unwrap_or((&0, &[]));
        let word = |byte: &u8| match *byte {
            0 => self.message.to_vec(),
            _ => WORDS.get(usize::from(*byte)).map_or(vec![*byte], |word| word.to_vec()),
        };
        let mut bytes: Vec<u8> = words.iter().flat_map(word).take(17_000).collect();
        if form & 7 != 7 {
            let typ = [23, 23, 22, 22, 21, 20, 0][usize::from(form & 7)].into();
            let plain = OutboundPlainMessage {
                typ,
                version: ProtocolVersion::TLSv1_2,
                payload: (&bytes[..]).into(),
            };
            bytes = sealer.encrypt(plain, *sequence).expect("it is short").encode();
            *sequence += 1;
        }
        let withheld = bytes.split_off(bytes.len().saturating_sub(usize::from(form >> 3)));
        conn.send(&[std::mem::replace(&mut self.withheld, withheld), bytes].concat());
        conn.set_timer(conn.now() + Duration::from_millis(1));
    }
}

/// Runs the target. Useful work is a completed request.
pub fn tls(input: &[u8]) -> bool {
    let Some((&mode, input)) = input.split_first() else { return false };
    ENDS.with(|ends| {
        let (load, site) = &ends[usize::from(mode & 3)];
        let peer = |handshake: Connection, message| Peer {
            handshake: Some(handshake),
            sealer: None,
            // A byte of 255 ends a piece.
            pieces: input.split(|&byte| byte == 255).map(Vec::from).collect::<Vec<_>>().into_iter(),
            message,
            damage: if mode & 24 == 24 { input.to_vec() } else { Vec::new() }.into_iter(),
            withheld: Vec::new(),
        };
        let link = "delay=100us".parse().expect("it is valid");
        if mode & 4 == 0 {
            let (config, name) = load.origin.tls.as_ref().expect("it has TLS").for_rustls(256);
            let handshake = ClientConnection::new(config, name).expect("it is valid").into();
            let mut client = host(2, 1, peer(handshake, b"GET / HTTP/1.1\r\n\r\n"), small);
            client
                .parts_mut()
                .1
                .connect(([198, 18, 0, 1], 80).into(), ())
                .expect("there is a route");
            let mut pair = Pair::new(client, host(1, 1, Server::new(site), small), &link);
            pair.run(Duration::from_millis(100));
            crate::assert_nothing_leaks(&mut pair.server, pair.now);
            let tally = pair.server.parts_mut().0.tally(pair.now).0;
            assert!(tally.open() == 0 && tally.tls.faults.values().sum::<u64>() <= 1);
            return tally.completed > 0;
        }
        let [config, _] = site.tls.as_ref().expect("it has TLS").for_rustls(true);
        let handshake = ServerConnection::new(config).expect("it is valid").into();
        let server = host(1, 1, peer(handshake, b"HTTP/1.1 204 No Content\r\n\r\n"), small);
        let mut client = host(2, 1, <Generator>::new(load, 0, 1), small);
        client.parts_mut().0.start(Instant::ZERO);
        let mut pair = Pair::new(client, server, &link);
        let has_ended = pair.run_until(Duration::from_secs(30), &mut |_, _, _| true, |pair| {
            pair.client.parts_mut().0.is_done()
        });
        assert!(has_ended, "the run ends");
        crate::assert_nothing_leaks(&mut pair.client, pair.now);
        let tally = pair.client.parts_mut().0.tally(pair.now).0;
        assert_eq!((tally.started, tally.completed + tally.failed(), tally.open()), (2, 2, 0));
        tally.completed > 0
    })
}
