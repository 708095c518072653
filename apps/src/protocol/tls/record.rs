//! Protected records: RFC 8446 §5.2 for TLS 1.3, and RFC 5246 §6.2.3.3 with RFC 5288 §3 and
//! RFC 7905 §2 for TLS 1.2.

use aws_lc_rs::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use rustls::ConnectionTrafficSecrets as Secrets;

use super::fault::Fault;
use crate::protocol::Stream;

pub const HEADER: usize = 5;
pub const MAX_PLAINTEXT: usize = 1 << 14;
/// RFC 8446 §5.2. The ciphers of TLS 1.2 that are offered add less.
pub const MAX_BODY: usize = MAX_PLAINTEXT + 256;
const TAG: usize = 16;
/// The part of its nonce that a record of TLS 1.2 with GCM carries.
const EXPLICIT: usize = 8;

pub const CHANGE_CIPHER_SPEC: u8 = 20;
pub const ALERT: u8 = 21;
pub const HANDSHAKE: u8 = 22;
pub const DATA: u8 = 23;

/// Room for a record's plaintext.
pub type Buffer = [u8; MAX_BODY];

/// The length of the record that `bytes` begin, once they have its header.
#[inline(always)]
pub fn length(bytes: &[u8]) -> Result<Option<usize>, Fault> {
    match *bytes {
        [CHANGE_CIPHER_SPEC..=DATA, _, _, high, low, ..] => {
            let body = usize::from(u16::from_be_bytes([high, low]));
            if body <= MAX_BODY { Ok(Some(HEADER + body)) } else { Err(Fault::TooLarge) }
        }
        [_, _, _, _, _, ..] => Err(Fault::of_stray(bytes)),
        _ => Ok(None),
    }
}

#[inline(always)]
fn header(kind: u8, len: usize) -> [u8; HEADER] {
    let [high, low] = (len as u16).to_be_bytes();
    [kind, 3, 3, high, low]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Form {
    Tls13,
    Tls12Gcm,
    Tls12ChaCha,
}

/// The key of one direction.
pub struct Cipher {
    key: LessSafeKey,
    /// How many records it has protected.
    pub sequence: u64,
    iv: [u8; aead::NONCE_LEN],
    form: Form,
}

impl Cipher {
    pub fn new((sequence, secrets): (u64, Secrets), is_tls13: bool) -> Result<Self, Fault> {
        let (algorithm, key, iv, form) = match &secrets {
            Secrets::Aes128Gcm { key, iv } => (&aead::AES_128_GCM, key, iv, Form::Tls12Gcm),
            Secrets::Aes256Gcm { key, iv } => (&aead::AES_256_GCM, key, iv, Form::Tls12Gcm),
            Secrets::Chacha20Poly1305 { key, iv } => {
                (&aead::CHACHA20_POLY1305, key, iv, Form::Tls12ChaCha)
            }
            _ => return Err(Fault::NoSharedCipher),
        };
        let key = UnboundKey::new(algorithm, key.as_ref()).map_err(|_| Fault::NoSharedCipher)?;
        let iv = iv.as_ref().try_into().map_err(|_| Fault::NoSharedCipher)?;
        Ok(Self {
            key: LessSafeKey::new(key),
            sequence,
            iv,
            form: if is_tls13 { Form::Tls13 } else { form },
        })
    }

    /// Uses up a sequence number. Returns it, and its nonce (RFC 8446 §5.3).
    #[inline(always)]
    fn next(&mut self) -> ([u8; 8], [u8; aead::NONCE_LEN]) {
        let (sequence, mut nonce) = (self.sequence.to_be_bytes(), self.iv);
        nonce[4..].iter_mut().zip(sequence).for_each(|(byte, count)| *byte ^= count);
        self.sequence += 1;
        (sequence, nonce)
    }

    /// Sends a record of the first `len` bytes of `plaintext`.
    #[inline]
    pub fn seal(&mut self, wire: &mut impl Stream, kind: u8, plaintext: &mut Buffer, len: usize) {
        let ((sequence, nonce), is_tls13) = (self.next(), self.form == Form::Tls13);
        plaintext[len] = kind;
        let plaintext = &plaintext[..len + usize::from(is_tls13)];
        let explicit =
            &nonce[nonce.len() - if self.form == Form::Tls12Gcm { EXPLICIT } else { 0 }..];
        let body = explicit.len() + plaintext.len() + TAG;
        wire.send_made(HEADER + body, |record| {
            let (outer, unique) = (
                header(if is_tls13 { DATA } else { kind }, body),
                Nonce::assume_unique_for_key(nonce),
            );
            record[..HEADER].copy_from_slice(&outer);
            let (sealed, tag) = record[HEADER + explicit.len()..].split_at_mut(plaintext.len());
            let outcome = if is_tls13 {
                self.key.seal_out_of_place_scatter(
                    unique,
                    Aad::from(outer),
                    plaintext,
                    sealed,
                    &[],
                    tag,
                )
            } else {
                self.key.seal_out_of_place_scatter(
                    unique,
                    tls12_aad(sequence, header(kind, len)),
                    plaintext,
                    sealed,
                    &[],
                    tag,
                )
            };
            outcome.expect("a record is short enough");
            if !explicit.is_empty() {
                record[HEADER..][..EXPLICIT].copy_from_slice(explicit);
            }
            record.len()
        });
    }

    /// Decrypts a record whose [`length`] was checked to the start of `out`. Returns its kind and
    /// the length of its plaintext.
    #[inline]
    pub fn open(&mut self, record: &[u8], out: &mut [u8]) -> Result<(u8, usize), Fault> {
        let (sequence, mut nonce) = self.next();
        let (&outer, body) = record.split_first_chunk::<HEADER>().ok_or(Fault::BadRecord)?;
        if self.form == Form::Tls13 && outer[0] != DATA {
            return Err(Fault::UNEXPECTED);
        }
        let (mut sealed, tag) = body.split_last_chunk::<TAG>().ok_or(Fault::BadRecord)?;
        if self.form == Form::Tls12Gcm {
            nonce[4..].copy_from_slice(sealed.split_off(..EXPLICIT).ok_or(Fault::BadRecord)?);
        }
        let (nonce, plaintext) = (Nonce::assume_unique_for_key(nonce), &mut out[..sealed.len()]);
        let opened = if self.form == Form::Tls13 {
            self.key.open_separate_gather(nonce, Aad::from(outer), sealed, tag, plaintext)
        } else {
            let [.., high, low] = header(0, sealed.len());
            let aad = tls12_aad(sequence, [outer[0], outer[1], outer[2], high, low]);
            self.key.open_separate_gather(nonce, aad, sealed, tag, plaintext)
        };
        opened.map_err(|_| Fault::BadRecord)?;
        if plaintext.len() > MAX_PLAINTEXT + usize::from(self.form == Form::Tls13) {
            return Err(Fault::TooLarge);
        }
        if self.form != Form::Tls13 {
            return Ok((outer[0], plaintext.len()));
        }
        // RFC 8446 §5.4: the kind is the last byte before the padding.
        let len = plaintext.iter().rposition(|&byte| byte != 0).ok_or(Fault::UNEXPECTED)?;
        Ok((plaintext[len], len))
    }
}

#[inline(always)]
fn tls12_aad(sequence: [u8; 8], header: [u8; HEADER]) -> Aad<[u8; 8 + HEADER]> {
    Aad::from(std::array::from_fn(|at| if at < 8 { sequence[at] } else { header[at - 8] }))
}
