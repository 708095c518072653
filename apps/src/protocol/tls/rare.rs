//! What some servers need and rustls does not come with: key exchange on P-521, and keys that are for RSA-PSS alone.

use aws_lc_rs::agreement::{self, ECDH_P521, PrivateKey, PublicKey};
use aws_lc_rs::signature::{self, RsaParameters};
use rustls::crypto::{ActiveKeyExchange, SharedSecret, SupportedKxGroup};
use rustls::{Error, NamedGroup, PeerMisbehaved, SignatureScheme};

#[derive(Debug)]
pub struct P521;

struct Exchange(PrivateKey, PublicKey);

impl SupportedKxGroup for P521 {
    fn start(&self) -> Result<Box<dyn ActiveKeyExchange>, Error> {
        let private =
            PrivateKey::generate(&ECDH_P521).map_err(|_| Error::FailedToGetRandomBytes)?;
        let public = private.compute_public_key().map_err(|_| Error::FailedToGetRandomBytes)?;
        Ok(Box::new(Exchange(private, public)))
    }

    fn name(&self) -> NamedGroup {
        NamedGroup::secp521r1
    }
}

impl ActiveKeyExchange for Exchange {
    fn complete(self: Box<Self>, peer: &[u8]) -> Result<SharedSecret, Error> {
        let invalid = Error::from(PeerMisbehaved::InvalidKeyShare);
        // RFC 8446 §4.2.8.2 allows only the uncompressed form.
        if peer.first() != Some(&4) {
            return Err(invalid);
        }
        let peer = agreement::UnparsedPublicKey::new(&ECDH_P521, peer);
        agreement::agree(&self.0, peer, invalid, |secret| Ok(secret.into()))
    }

    fn pub_key(&self) -> &[u8] {
        self.1.as_ref()
    }

    fn group(&self) -> NamedGroup {
        NamedGroup::secp521r1
    }
}

/// `rsa_pss_pss_sha256`, `sha384` and `sha512` of RFC 8446 §4.2.3.
static PSS: [(u16, &RsaParameters); 3] = [
    (0x0809, &signature::RSA_PSS_2048_8192_SHA256),
    (0x080a, &signature::RSA_PSS_2048_8192_SHA384),
    (0x080b, &signature::RSA_PSS_2048_8192_SHA512),
];
/// id-RSASSA-PSS, with its tag and length.
pub const PSS_OID: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0a";

pub fn pss_schemes() -> impl Iterator<Item = SignatureScheme> {
    PSS.iter().map(|own| own.0.into())
}

/// The content of the element of DER that `der` begins with, and what follows it.
fn element(der: &[u8]) -> Option<(&[u8], &[u8])> {
    match *der {
        [_, len @ ..=0x7f, ref rest @ ..] | [_, 0x81, len, ref rest @ ..] => {
            rest.split_at_checked(len.into())
        }
        [_, 0x82, high, low, ref rest @ ..] => {
            rest.split_at_checked(u16::from_be_bytes([high, low]).into())
        }
        _ => None,
    }
}

/// Whether the owner of this SubjectPublicKeyInfo has `signed` the message. `None` if the `scheme` is not one of those above.
pub fn verify_pss(
    scheme: SignatureScheme,
    info: &[u8],
    message: &[u8],
    signed: &[u8],
) -> Option<bool> {
    let (_, parameters) = PSS.iter().find(|own| own.0 == u16::from(scheme))?;
    let verified = || {
        let (algorithm, rest) = element(element(info)?.0)?;
        let key = element(rest)?.0.strip_prefix(&[0]).filter(|_| algorithm.starts_with(PSS_OID))?;
        signature::UnparsedPublicKey::new(*parameters, key).verify(message, signed).ok()
    };
    Some(verified().is_some())
}
