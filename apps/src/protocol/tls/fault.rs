//! Why a connection's TLS failed.

use rustls::{AlertDescription, CertificateError, Error, PeerIncompatible};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Expired,
    NotYetValid,
    WrongName,
    UnknownIssuer,
    BadCertificate,
    /// A message of the handshake is above rustls' 64 KiB, which only one of certificates can be.
    LargeCertificate,
    UnsupportedKey,
    NoCertificate,
    NoSharedCipher,
    NoSharedGroup,
    NoSharedVersion,
    NoSharedProtocol,
    PlainHttp,
    NotTls,
    /// The stream ended inside a record or a message, with no close_notify.
    Truncated,
    /// It ended inside the handshake.
    Closed,
    Timeout,
    TooLarge,
    /// A record did not decrypt.
    BadRecord,
    /// With the alert that says how.
    Violation(AlertDescription),
    /// The shard holds too much for unfinished handshakes and records.
    Overloaded,
    Alert(u8),
}

impl Fault {
    pub const UNEXPECTED: Self = Self::Violation(AlertDescription::UnexpectedMessage);
    pub const MISSHAPEN: Self = Self::Violation(AlertDescription::DecodeError);
    /// As a report has it.
    pub fn name(self) -> String {
        match self {
            Self::Alert(code) => match AlertDescription::from(code).as_str() {
                Some(name) => format!("alert_{}", snake_case(name)),
                None => format!("alert_{code}"),
            },
            Self::Violation(_) => "violation".into(),
            _ => snake_case(&format!("{self:?}")),
        }
    }

    /// The alert that tells the peer of it, once the handshake is over (RFC 8446 §5 and §6.2).
    pub fn alert(self) -> Option<u8> {
        let description = match self {
            Self::BadRecord => AlertDescription::BadRecordMac,
            Self::TooLarge => AlertDescription::RecordOverflow,
            Self::Violation(alert) => alert,
            Self::NotTls | Self::PlainHttp => AlertDescription::UnexpectedMessage,
            Self::Overloaded => AlertDescription::InternalError,
            _ => return None,
        };
        Some(description.into())
    }

    /// That of a stream which has `bytes` where a record should begin.
    pub fn of_stray(bytes: &[u8]) -> Self {
        let starts =
            ["HTTP/", "GET /", "HEAD ", "POST ", "PUT /", "DELET", "OPTIO", "PATCH", "PRI *"];
        let is_http = starts.iter().any(|start| bytes.starts_with(start.as_bytes()));
        if is_http { Self::PlainHttp } else { Self::NotTls }
    }
}

/// `UnknownCA` as `unknown_ca`.
fn snake_case(name: &str) -> String {
    let (mut words, mut follows_small) = (String::new(), false);
    for letter in name.replace("PSK", "Psk").chars() {
        words.extend((follows_small && letter.is_uppercase()).then_some('_'));
        words.push(letter.to_ascii_lowercase());
        follows_small = letter.is_lowercase();
    }
    words
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        use {CertificateError as Certificate, PeerIncompatible as Lack};
        match error {
            Error::AlertReceived(alert) => Self::Alert(alert.into()),
            Error::InvalidCertificate(fault) => match fault {
                Certificate::Expired | Certificate::ExpiredContext { .. } => Self::Expired,
                Certificate::NotValidYet | Certificate::NotValidYetContext { .. } => {
                    Self::NotYetValid
                }
                Certificate::NotValidForName | Certificate::NotValidForNameContext { .. } => {
                    Self::WrongName
                }
                Certificate::UnknownIssuer => Self::UnknownIssuer,
                Certificate::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
                    Self::UnsupportedKey
                }
                Certificate::UnsupportedSignatureAlgorithmContext {
                    signature_algorithm_id: id,
                    ..
                } if id.starts_with(super::rare::PSS_OID) => Self::UnsupportedKey,
                _ => Self::BadCertificate,
            },
            Error::NoCertificatesPresented => Self::NoCertificate,
            Error::NoApplicationProtocol => Self::NoSharedProtocol,
            Error::PeerIncompatible(lack) => match lack {
                Lack::NoKxGroupsInCommon | Lack::NamedGroupsExtensionRequired => Self::NoSharedGroup,
                Lack::ServerDoesNotSupportTls12Or13
                | Lack::ServerTlsVersionIsDisabledByOurConfig
                | Lack::SupportedVersionsExtensionRequired
                // A client of TLS 1.1 or older sends none.
                | Lack::SignatureAlgorithmsExtensionRequired
                | Lack::Tls12NotOffered
                | Lack::Tls12NotOfferedOrEnabled => Self::NoSharedVersion,
                _ => Self::NoSharedCipher,
            },
            Error::PeerMisbehaved(rustls::PeerMisbehaved::SignedKxWithWrongAlgorithm) => {
                Self::UnsupportedKey
            }
            Error::DecryptError => Self::BadRecord,
            Error::PeerSentOversizedRecord
            | Error::InvalidMessage(
                rustls::InvalidMessage::HandshakePayloadTooLarge
                | rustls::InvalidMessage::CertificatePayloadTooLarge
                | rustls::InvalidMessage::MessageTooLarge,
            ) => Self::TooLarge,
            _ => Self::MISSHAPEN,
        }
    }
}
