//! Certificates and keys: read from a file's bytes as people keep them, or made afresh.
//!
//! An error completes a sentence that begins with the file's name. None quotes a key.

use std::sync::Arc;

use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SigningKey};

use super::settings::KeyKind;
use super::verify::public_key;

/// The first bytes of the identifiers of PKCS #5's ciphers, and of PKCS #12's.
const CIPHER_OIDS: [&[u8]; 2] =
    [b"\x2a\x86\x48\x86\xf7\x0d\x01\x05", b"\x2a\x86\x48\x86\xf7\x0d\x01\x0c\x01"];
const ENCRYPTED: &str =
    "holds an encrypted key; decrypt it with: openssl pkey -in FILE -out plain.key";

/// The file's PEM, however its editor has encoded, ended and indented the lines.
fn as_pem(file: &[u8]) -> Option<String> {
    // PEM is ASCII, so this also undoes UTF-16 and drops a byte-order mark.
    let text: String =
        file.iter().filter(|byte| matches!(byte, 1..=127)).map(|&byte| char::from(byte)).collect();
    // Files that were joined with no line end between them, or pasted from JSON.
    let text = text.replace("-----BEGIN ", "\n-----BEGIN ").replace("\\n", "\n").replace("\\r", "");
    text.contains("-----BEGIN ")
        .then(|| text.split(['\r', '\n']).map(str::trim).collect::<Vec<_>>().join("\n"))
}

/// What is wrong with binary `file`, if it is a container that needs a password.
fn locked(file: &[u8]) -> Option<&'static str> {
    let start = &file[..file.len().min(24)];
    let has = |part: &[u8]| {
        file.starts_with(b"\x30") && start.windows(part.len()).any(|window| window == part)
    };
    if has(b"\x02\x01\x03\x30") {
        return Some("is PKCS #12; convert it with: openssl pkcs12 -in FILE -nodes -out both.pem");
    }
    CIPHER_OIDS.into_iter().any(has).then_some(ENCRYPTED)
}

/// One or more.
#[derive(Clone, Debug)]
pub struct Certificates(pub(super) Vec<CertificateDer<'static>>);

impl Certificates {
    pub fn read(file: &[u8]) -> Result<Self, &'static str> {
        let all: Vec<_> = match as_pem(file) {
            Some(pem) => {
                let all = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>();
                all.map_err(|_| {
                    if pem.contains("ENCRYPTED") {
                        ENCRYPTED
                    } else {
                        "has a PEM block that is damaged or cut short; copy it again"
                    }
                })?
            }
            None => vec![file.to_vec().into()],
        };
        if all.iter().all(|certificate| public_key(certificate).is_err()) {
            if all.iter().any(|own| own.starts_with(&[0x30, 0x83])) && locked(file).is_none() {
                return Err(
                    "has a certificate above the 64 KiB that rustls takes; give a smaller one",
                );
            }
            return Err(locked(file).unwrap_or(
                "holds no certificate; give one in PEM or DER, as openssl x509 -in FILE writes it",
            ));
        }
        Ok(Self(all))
    }
}

/// A private key.
pub struct Key(Arc<dyn SigningKey>);

impl Key {
    pub fn read(file: &[u8]) -> Result<Self, &'static str> {
        const NO_KEY: &str = "holds no private key; give one in PEM or DER with --key";
        let key = match as_pem(file) {
            Some(pem) if pem.contains("BEGIN ENCRYPTED") || pem.contains("4,ENCRYPTED") => {
                return Err(ENCRYPTED);
            }
            Some(pem) => PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| NO_KEY)?,
            None => locked(file)
                .map_or_else(|| PrivateKeyDer::try_from(file).map_err(|_| NO_KEY), Err)?,
        };
        let unusable = "holds a key that is damaged, or of another kind; use P-256, P-384, P-521, Ed25519, or RSA of 2048 to 8192 bits";
        any_supported_type(&key).map(Self).map_err(|_| unusable)
    }
}

/// A certificate that maar has made, and its key.
#[derive(Default)]
pub struct Pem {
    pub certificate: String,
    pub key: String,
}

/// A chain of certificates, and the key of its first.
#[derive(Clone)]
pub struct Identity(pub(super) Arc<CertifiedKey>);

impl Identity {
    /// `None` if the key is of none of them. The one that it is of goes first.
    pub fn new(Certificates(mut chain): Certificates, Key(key): Key) -> Option<Self> {
        let own = key.public_key()?;
        let place = chain
            .iter()
            .position(|certificate| public_key(certificate).is_ok_and(|its| *its == *own))?;
        chain[..=place].rotate_right(1);
        Some(Self(Arc::new(CertifiedKey::new(chain, key.clone()))))
    }

    /// A self-signed one for these host names and addresses.
    pub fn make(kind: KeyKind, names: Vec<String>) -> anyhow::Result<(Self, Pem)> {
        use rcgen::{KeyPair, RsaKeySize};
        let key = match kind {
            KeyKind::P256 => KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256),
            KeyKind::P384 => KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384),
            KeyKind::Rsa2048 => {
                KeyPair::generate_rsa_for(&rcgen::PKCS_RSA_SHA256, RsaKeySize::_2048)
            }
            KeyKind::Rsa4096 => {
                KeyPair::generate_rsa_for(&rcgen::PKCS_RSA_SHA256, RsaKeySize::_4096)
            }
        }?;
        // Its default dates, 1975 to 4096, hold whatever a device's clock says.
        let mut params = rcgen::CertificateParams::new(names)?;
        params.distinguished_name.push(rcgen::DnType::CommonName, "maar serve");
        let certificate = params.self_signed(&key)?;
        let chain = vec![certificate.der().clone()];
        let pem = Pem { certificate: certificate.pem(), key: key.serialize_pem() };
        let Key(key) = Key::read(key.serialized_der()).map_err(anyhow::Error::msg)?;
        Ok((Self(Arc::new(CertifiedKey::new(chain, key))), pem))
    }

    pub fn certificates(&self) -> Certificates {
        Certificates(self.0.cert.clone())
    }

    pub(super) fn is_rsa(&self) -> bool {
        self.0.key.algorithm() == rustls::SignatureAlgorithm::RSA
    }
}
