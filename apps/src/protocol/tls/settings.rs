//! The value of `--tls`.

use std::str::FromStr;
use std::sync::Arc;

use rustls::crypto::aws_lc_rs::{self as aws, cipher_suite as suite, kx_group};
use rustls::crypto::{CryptoProvider, SupportedKxGroup};
use rustls::version::{TLS12, TLS13};
use rustls::{NamedGroup, SupportedCipherSuite, SupportedProtocolVersion};

use maar_engine::internals::spelling;

use crate::support::values;

/// In the order of preference that browsers have.
static SUITES: [SupportedCipherSuite; 9] = [
    suite::TLS13_AES_128_GCM_SHA256,
    suite::TLS13_AES_256_GCM_SHA384,
    suite::TLS13_CHACHA20_POLY1305_SHA256,
    suite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
    suite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
    suite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
    suite::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384,
    suite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
    suite::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256,
];
const FAMILIES: [&str; 6] =
    ["aes128", "aes128gcm", "aes256", "aes256gcm", "chacha20", "chacha20poly1305"];
/// A client sends a key share for the first that it has. With the hybrid it sends one for X25519 too, as browsers do.
static GROUPS: [(&[&str], &dyn SupportedKxGroup); 5] = [
    (&["x25519mlkem768"], kx_group::X25519MLKEM768),
    (&["x25519"], kx_group::X25519),
    (&["p256", "secp256r1", "prime256v1"], kx_group::SECP256R1),
    (&["p384", "secp384r1"], kx_group::SECP384R1),
    (&["p521", "secp521r1"], &super::rare::P521),
];
/// RFC 8446 §5.5 allows AES-GCM 2^24.5 records.
const LONGEST_KEY_LIFE: u64 = 1 << 24;

/// The key of a certificate that maar makes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum KeyKind {
    #[default]
    P256,
    P384,
    Rsa2048,
    Rsa4096,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub(super) versions: Vec<&'static SupportedProtocolVersion>,
    suites: Vec<SupportedCipherSuite>,
    groups: Vec<&'static dyn SupportedKxGroup>,
    pub resumes: bool,
    pub key: Option<KeyKind>,
    pub(super) key_life: u64,
    /// In place of the names that the protocol has.
    pub(super) alpn: Option<Vec<String>>,
}

/// A name without what its spellings differ in.
fn bare(name: &str) -> String {
    name.to_lowercase().replace(['-', '_'], "")
}

/// Whether `name` is the suite's family, or its own name as IANA or OpenSSL writes it.
fn is_named(suite: &SupportedCipherSuite, name: &str) -> bool {
    let short = |name: &str| {
        bare(name)
            .replace("with", "")
            .trim_start_matches("tls13")
            .trim_start_matches("tls")
            .to_owned()
    };
    let (own, name) = (short(suite.suite().as_str().unwrap_or_default()), short(name));
    if FAMILIES.contains(&&*name) {
        own.contains(&name)
    } else {
        own == name || own == name + "sha256"
    }
}

impl Settings {
    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let wrong = |choices: &str| format!("{key} cannot be '{value}'; use {choices}");
        match key {
            "version" => {
                self.versions = match bare(value).trim_start_matches("tls").trim_start_matches('v')
                {
                    "1.2" => vec![&TLS12],
                    "1.3" => vec![&TLS13],
                    _ => return Err(wrong("1.2 or 1.3")),
                }
            }
            "cipher" => {
                self.suites.clear();
                for name in value.split(':') {
                    let named: Vec<_> =
                        SUITES.iter().filter(|suite| is_named(suite, name)).collect();
                    if named.is_empty() {
                        return Err(wrong(
                            "aes128, aes256, chacha20, or the name of an ECDHE or TLS 1.3 suite with one of those, such as ECDHE-RSA-AES128-GCM-SHA256",
                        ));
                    }
                    let new: Vec<_> =
                        named.into_iter().filter(|suite| !self.suites.contains(suite)).collect();
                    self.suites.extend(new);
                }
            }
            "group" => {
                let group = |name| {
                    GROUPS.iter().find(|group| group.0.contains(&&*bare(name))).map(|group| group.1)
                };
                let groups = value.split(':').map(group).collect::<Option<_>>();
                self.groups =
                    groups.ok_or_else(|| wrong("x25519, p256, p384, p521 or x25519mlkem768"))?;
            }
            "resume" => self.resumes = spelling::switch(value).ok_or_else(|| wrong("on or off"))?,
            "key" => {
                self.key = Some(match &*bare(value) {
                    "p256" => KeyKind::P256,
                    "p384" => KeyKind::P384,
                    "rsa2048" => KeyKind::Rsa2048,
                    "rsa4096" => KeyKind::Rsa4096,
                    _ => return Err(wrong("p256, p384, rsa2048 or rsa4096")),
                })
            }
            "key-update" => {
                let records =
                    values::count(value).ok().filter(|&records| records <= LONGEST_KEY_LIFE);
                self.key_life = records.ok_or_else(|| {
                    wrong(&format!("a number of records from 1 to {LONGEST_KEY_LIFE}"))
                })?;
            }
            "alpn" => {
                let names: Vec<_> =
                    value.split(':').filter(|&name| name != "none").map(String::from).collect();
                if names.len() > 16 || names.iter().any(|name| !(1..=255).contains(&name.len())) {
                    return Err(wrong("none, or up to 16 names of up to 255 bytes"));
                }
                self.alpn = Some(names);
            }
            _ => {
                return Err(format!(
                    "'{key}' is not a setting; the settings are version, cipher, group, resume, key, key-update and alpn"
                ));
            }
        }
        Ok(())
    }

    /// The same for a server, which has P-521 only if the user has chosen the groups.
    pub(super) fn for_server(&self) -> Self {
        let mut own = self.clone();
        if self.groups.iter().map(|own| own.name()).eq(GROUPS.iter().map(|own| own.1.name())) {
            own.groups.retain(|group| group.name() != NamedGroup::secp521r1);
        }
        own
    }

    /// The same without the slow curves, unless no other would be left.
    pub(super) fn without_slow_curves(&self) -> Self {
        let mut others = self.clone();
        others.groups.retain(|group| !is_slow(group.name()));
        if others.groups.iter().any(|group| group.usable_for_version(TLS12.version)) {
            others
        } else {
            self.clone()
        }
    }

    pub(super) fn provider(&self) -> Arc<CryptoProvider> {
        let (cipher_suites, kx_groups) = (self.suites.clone(), self.groups.clone());
        Arc::new(CryptoProvider { cipher_suites, kx_groups, ..aws::default_provider() })
    }
}

pub(super) fn is_slow(group: NamedGroup) -> bool {
    matches!(group, NamedGroup::secp384r1 | NamedGroup::secp521r1)
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            versions: vec![&TLS13, &TLS12],
            suites: SUITES.into(),
            groups: GROUPS.iter().map(|group| group.1).collect(),
            resumes: false,
            key: None,
            key_life: LONGEST_KEY_LIFE,
            alpn: None,
        }
    }
}

impl FromStr for Settings {
    type Err = String;

    fn from_str(list: &str) -> Result<Self, String> {
        let mut settings = Self::default();
        for item in spelling::settings(list) {
            let (key, value) = item.map_err(|item| {
                format!(
                    "'{item}' has no value; write KEY=VALUE, with : between the items of a list"
                )
            })?;
            settings.set(&key, value)?;
        }
        let Self { versions, suites, groups, .. } = &mut settings;
        versions.retain(|&version| suites.iter().any(|suite| suite.version() == version));
        if versions.is_empty() {
            return Err("that cipher is not of that version; leave one out".into());
        }
        versions
            .retain(|version| groups.iter().any(|group| group.usable_for_version(version.version)));
        if versions.is_empty() {
            return Err(
                "x25519mlkem768 needs TLS 1.3; change the group, or the version and cipher".into(),
            );
        }
        suites.retain(|suite| versions.contains(&suite.version()));
        Ok(settings)
    }
}
