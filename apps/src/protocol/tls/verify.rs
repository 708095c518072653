//! Judging a peer's certificate. A server's chain is verified once in a while, and its signature every time.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::rare;

/// A chain is verified again after this many seconds, in case it has expired.
const TRUSTED_FOR: u64 = 60;
const MAX_CHAINS: usize = 1024;

/// That of a certificate of any version. Labs have many of version 1, which cannot be verified.
pub fn public_key(
    certificate: &CertificateDer<'_>,
) -> Result<SubjectPublicKeyInfoDer<'static>, Error> {
    let anchor =
        webpki::anchor_from_trusted_cert(certificate).map_err(|_| CertificateError::BadEncoding)?;
    let fields = anchor.subject_public_key_info.as_ref();
    // It comes without the head of its SEQUENCE.
    let head: &[u8] = match (fields.len() as u16).to_be_bytes() {
        [0, len @ ..0x80] => &[0x30, len],
        [0, len] => &[0x30, 0x81, len],
        [high, low] => &[0x30, 0x82, high, low],
    };
    Ok([head, fields].concat().into())
}

#[derive(Debug)]
pub struct Verifier {
    /// Without it, any chain will do.
    chains: Option<Arc<WebPkiServerVerifier>>,
    /// The roots that the user gave.
    given: Vec<CertificateDer<'static>>,
    /// When each was verified. A run has one name for its server.
    verified: Mutex<HashMap<Vec<u8>, u64>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub fn new(
        chains: Option<Arc<WebPkiServerVerifier>>,
        given: Vec<CertificateDer<'static>>,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Self {
        Self { chains, given, verified: Mutex::default(), algorithms }
    }
}

/// Whether the certificate is a CA's own. That is checked only once its dates have passed.
fn is_of_ca(error: &Error) -> bool {
    matches!(error, Error::InvalidCertificate(CertificateError::Other(other))
        if matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity)))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(chains) = &self.chains else { return Ok(ServerCertVerified::assertion()) };
        let verified = || self.verified.lock().expect("no holder panics");
        let is_fresh = |&at: &u64| now.as_secs().abs_diff(at) < TRUSTED_FOR;
        let mut chain = Vec::new();
        for certificate in std::iter::once(leaf).chain(others) {
            chain.extend(certificate.len().to_le_bytes());
            chain.extend_from_slice(certificate);
        }
        if verified().get(&chain).is_some_and(is_fresh) {
            return Ok(ServerCertVerified::assertion());
        }
        match chains.verify_server_cert(leaf, others, name, ocsp, now) {
            // `openssl req -x509` marks a self-signed certificate as a CA's.
            // One that the user gave is trusted as it is, also without its issuer.
            Err(error)
                if (is_of_ca(&error) || error == CertificateError::UnknownIssuer.into())
                    && self.given.contains(leaf) =>
            {
                verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
            }
            Err(error) if is_of_ca(&error) => return Err(CertificateError::UnknownIssuer.into()),
            other => _ = other?,
        }
        let mut verified = verified();
        if verified.len() >= MAX_CHAINS {
            verified.clear();
        }
        verified.insert(chain, now.as_secs());
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = public_key(leaf)?;
        let key = webpki::RawPublicKeyEntity::try_from(&key)
            .map_err(|_| CertificateError::BadEncoding)?;
        // In TLS 1.2 a scheme does not name its curve, so it may stand for several algorithms.
        let mut algorithms = self
            .algorithms
            .mapping
            .iter()
            .filter(|entry| entry.0 == signed.scheme)
            .flat_map(|entry| entry.1);
        let is_valid = algorithms
            .any(|&algorithm| key.verify_signature(algorithm, message, signed.signature()).is_ok());
        is_valid
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = public_key(leaf)?;
        match rare::verify_pss(signed.scheme, &key, message, signed.signature()) {
            Some(true) => Ok(HandshakeSignatureValid::assertion()),
            Some(false) => Err(CertificateError::BadSignature.into()),
            None => verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes().into_iter().chain(rare::pss_schemes()).collect()
    }
}

/// The usual judge of clients, who may also show one of the user's roots itself.
#[derive(Debug)]
pub struct Doorkeeper {
    pub usual: Arc<dyn ClientCertVerifier>,
    pub given: Vec<CertificateDer<'static>>,
}

impl ClientCertVerifier for Doorkeeper {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.usual.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.usual.verify_client_cert(leaf, others, now) {
            Err(error) if is_of_ca(&error) && self.given.contains(leaf) => {
                Ok(ClientCertVerified::assertion())
            }
            Err(error) if is_of_ca(&error) => Err(CertificateError::UnknownIssuer.into()),
            other => other,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, leaf, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, leaf, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

/// Shows the server's certificate only to a client that asks for its name, or for none.
#[derive(Debug)]
pub struct Named {
    pub name: String,
    pub usual: Arc<dyn ResolvesServerCert>,
}

impl ResolvesServerCert for Named {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let is_ours = hello.server_name().is_none_or(|name| name.eq_ignore_ascii_case(&self.name));
        self.usual.resolve(hello).filter(|_| is_ours)
    }
}
