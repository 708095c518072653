//! The ciphers and keys of §4.3.1.4.

use crate::support::failure::{Usage, refuse};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Suite {
    /// As `--ciphers` takes it.
    pub flag: &'static str,
    pub name: &'static str,
    /// As `--tls` takes them.
    pub key: &'static str,
    group: &'static str,
}

/// The first is the default, since it works with any certificate that a device may show.
pub const SUITES: [Suite; 7] = [
    Suite { flag: "aes128", name: "TLS_AES_128_GCM_SHA256", key: "p256", group: "p256" },
    Suite { flag: "aes256", name: "TLS_AES_256_GCM_SHA384", key: "p256", group: "p256" },
    Suite { flag: "chacha20", name: "TLS_CHACHA20_POLY1305_SHA256", key: "p256", group: "p256" },
    Suite { flag: "p256", name: "ECDHE-ECDSA-AES128-GCM-SHA256", key: "p256", group: "p256" },
    Suite { flag: "rsa2048", name: "ECDHE-RSA-AES128-GCM-SHA256", key: "rsa2048", group: "p256" },
    Suite { flag: "p384", name: "ECDHE-ECDSA-AES256-GCM-SHA384", key: "p384", group: "p384" },
    Suite { flag: "rsa4096", name: "ECDHE-RSA-AES256-GCM-SHA384", key: "rsa4096", group: "p384" },
];

impl Suite {
    /// Those that `--ciphers` names, by either name.
    pub fn named(names: &[String]) -> Result<Vec<Self>, Usage> {
        let is_named = |suite: &Self, name: &str| {
            ["all", suite.flag, suite.name].iter().any(|own| own.eq_ignore_ascii_case(name.trim()))
        };
        if let Some(name) =
            names.iter().find(|name| !SUITES.iter().any(|suite| is_named(suite, name)))
        {
            let lack = if name.to_lowercase().contains("ccm") {
                "rustls has no AES-CCM"
            } else {
                "the RFC has no such cipher"
            };
            let known = SUITES.map(|suite| suite.flag).join(", ");
            refuse!(
                "--ciphers cannot be '{name}', as {lack}; use {known} or all, or for another see --tls"
            );
        }
        let is_wanted = |suite: &Self| {
            names.iter().any(|name| is_named(suite, name))
                || (names.is_empty() && *suite == SUITES[0])
        };
        Ok(SUITES.into_iter().filter(is_wanted).collect())
    }

    pub fn settings(self) -> String {
        format!("cipher={},group={}", self.name, self.group)
    }

    /// `is_given` if the server has the user's key.
    pub fn description(self, is_given: bool) -> String {
        let version = if self.name.starts_with("TLS_") { "1.3" } else { "1.2" };
        format!(
            "{} (TLS {version}, group {}, the tester's server has the key {})",
            self.name,
            self.group,
            if is_given { "of --server-cert" } else { self.key }
        )
    }
}
