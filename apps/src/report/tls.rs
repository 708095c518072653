//! What a report says of TLS.

use serde::{Deserialize, Serialize};

use super::counts::{Counts, add, add_counts};
use crate::stats::TlsTally;
use crate::support::units::{grouped, quantity};

const NO_PROTOCOL: &str =
    "the target may not speak HTTP/2, or only that; see --http, and alpn in --tls";

/// For each cause of a failure: what to say after its count, and the remedy for `load`.
const CAUSES: [(&str, &str, &str); 21] = [
    ("expired", "the peer's certificate has expired", "renew it, or use -k"),
    ("not_yet_valid", "the peer's certificate is not yet valid", "check the clocks, or use -k"),
    (
        "wrong_name",
        "the certificate is for the wrong name",
        "give one of its subject alternative names with --sni, or use -k",
    ),
    (
        "unknown_issuer",
        "the peer's certificate has an unknown issuer",
        "give its root with --cacert, or use -k",
    ),
    (
        "bad_certificate",
        "the peer's certificate or signature is unusable",
        "it needs X.509 version 3, SHA-256 or better, and at least 2048 bits of RSA; -k needs only the last",
    ),
    (
        "large_certificate",
        "the peer's certificates are above the 64 KiB that rustls takes",
        "give it a smaller chain",
    ),
    (
        "unsupported_key",
        "rustls cannot use that key, such as one for RSA-PSS in TLS 1.2 or in an issuer",
        "use TLS 1.3, and -k if it is an issuer's",
    ),
    ("no_certificate", "the peer showed no certificate", "give it one"),
    ("no_shared_cipher", "there is no shared cipher", "see cipher in --tls"),
    ("no_shared_group", "there is no shared group", "see group in --tls"),
    (
        "no_shared_version",
        "there is no shared version of TLS",
        "maar speaks 1.2 and 1.3; see version in --tls",
    ),
    ("no_shared_protocol", "there is no shared protocol in ALPN", NO_PROTOCOL),
    ("plain_http", "the peer speaks plain HTTP on that port", "use http://, or its port for TLS"),
    ("not_tls", "the peer sent something that is not TLS", "check the port"),
    ("truncated", "the stream was truncated, with no close_notify", "see the target's log"),
    (
        "closed",
        "the peer closed in the middle of the handshake",
        "see its log; it may need a name in --sni",
    ),
    (
        "timeout",
        "the handshake timed out",
        "check that the port is for TLS, or try a longer --timeout",
    ),
    ("too_large", "the handshake or a record was too large", "see the limits in the manual"),
    ("bad_record", "a record did not decrypt", "a device on the path may be changing bytes"),
    ("violation", "the peer broke the rules of TLS", "capture it with --pcap and SSLKEYLOGFILE"),
    ("overloaded", "too many handshakes and records were unfinished", "add --cores"),
];

/// What an alert usually means, and its remedy.
fn alert(name: &str) -> (&'static str, &'static str) {
    match name {
        "handshake_failure" | "insufficient_security" => (
            " (often: no shared cipher or group, or no client certificate)",
            "see --tls and --cert",
        ),
        "protocol_version" => {
            (" (no shared version)", "maar speaks 1.2 and 1.3; see version in --tls")
        }
        "certificate_required"
        | "bad_certificate"
        | "unknown_ca"
        | "certificate_expired"
        | "certificate_unknown" => {
            (" (it does not accept our certificate, or misses one)", "see --cert")
        }
        "unrecognised_name" => ("", "give the server's name with --sni"),
        "no_application_protocol" => (" (no shared protocol in ALPN)", NO_PROTOCOL),
        _ => ("", "see its log"),
    }
}

/// The cause of this name in words, and a generator's remedy.
pub fn explain(cause: &str) -> (String, &'static str) {
    if let Some(name) = cause.strip_prefix("alert_") {
        let (meaning, remedy) = alert(name);
        return (format!("the peer sent the alert {name}{meaning}"), remedy);
    }
    let known = CAUSES.iter().find(|known| known.0 == cause);
    known.map_or((cause.into(), ""), |&(_, words, remedy)| (words.into(), remedy))
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tls {
    pub handshakes: u64,
    pub resumed: u64,
    pub failed: u64,
    /// These four are what most handshakes agreed on.
    pub version: Option<String>,
    pub cipher: Option<String>,
    pub group: Option<String>,
    pub alpn: Option<String>,
    pub verified: bool,
    pub key_updates: u64,
    /// The seconds that all cores together spent in poll steps with a handshake's work.
    pub busy_s: f64,
    pub failures: Counts,
    pub negotiated: Vec<Negotiated>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Negotiated {
    pub version: String,
    pub cipher: String,
    pub group: Option<String>,
    pub alpn: Option<String>,
    pub resumed: bool,
    pub handshakes: u64,
}

impl Tls {
    pub fn of(tally: &TlsTally, verified: bool) -> Self {
        let negotiated = tally.agreements.iter().map(|(agreed, &handshakes)| Negotiated {
            version: agreed.version.into(),
            cipher: agreed.cipher.clone(),
            group: agreed.group.map(String::from),
            alpn: agreed.alpn.clone(),
            resumed: agreed.is_resumed,
            handshakes,
        });
        let mut tls = Self {
            verified,
            key_updates: tally.key_updates,
            busy_s: tally.busy.as_secs_f64(),
            failures: tally.faults.clone(),
            negotiated: negotiated.collect(),
            ..Self::default()
        };
        tls.sum_up();
        tls
    }

    fn sum_up(&mut self) {
        let all = &mut self.negotiated;
        all.sort_by_key(|terms| std::cmp::Reverse(terms.handshakes));
        let sum = |counts: &mut dyn Iterator<Item = u64>| counts.fold(0, u64::saturating_add);
        self.handshakes = sum(&mut all.iter().map(|terms| terms.handshakes));
        self.resumed =
            sum(&mut all.iter().filter(|terms| terms.resumed).map(|terms| terms.handshakes));
        self.failed = super::total(&self.failures);
        self.version = all.first().map(|terms| terms.version.clone());
        self.cipher = all.first().map(|terms| terms.cipher.clone());
        self.alpn = all.first().and_then(|terms| terms.alpn.clone());
        self.group = all.iter().find_map(|terms| terms.group.clone());
    }

    /// Adds another machine's.
    pub(super) fn absorb(&mut self, other: Self) {
        for part in other.negotiated {
            let is_same = |own: &&mut Negotiated| {
                Negotiated { handshakes: part.handshakes, ..(**own).clone() } == part
            };
            match self.negotiated.iter_mut().find(is_same) {
                Some(own) => add([&mut own.handshakes], [part.handshakes]),
                None => self.negotiated.push(part),
            }
        }
        add_counts(&mut self.failures, &other.failures);
        add([&mut self.key_updates], [other.key_updates]);
        (self.verified, self.busy_s) =
            (self.verified && other.verified, self.busy_s + other.busy_s);
        self.sum_up();
    }

    /// For a generator's summary, or a server's, whose cores ran for `core_seconds` in all.
    pub(super) fn lines(&self, is_load: bool, core_seconds: f64) -> Vec<String> {
        let [handshakes, resumed, failed] =
            [self.handshakes, self.resumed, self.failed].map(grouped);
        let mut lines = vec![format!(
            "{handshakes} handshakes, of which {resumed} resumed; {failed} connections failed"
        )];
        if is_load && !self.verified {
            lines.push("the server's certificate was NOT VERIFIED (-k)".into());
        }
        for (cause, &count) in &self.failures {
            lines.push(format!("{} failed because {}", grouped(count), explain(cause).0));
        }
        for terms in self.negotiated.iter().take(8) {
            let resumed = terms.resumed.then(|| "resumed".to_owned());
            let parts = [
                Some(format!("TLS {}", terms.version)),
                Some(terms.cipher.clone()),
                terms.group.clone(),
                terms.alpn.clone(),
                resumed,
            ];
            lines.push(format!(
                "{}: {}",
                parts.into_iter().flatten().collect::<Vec<_>>().join(", "),
                grouped(terms.handshakes)
            ));
        }
        let share = (self.busy_s / core_seconds).min(1.0);
        lines.extend(
            (core_seconds > 0.0 && share >= 0.01).then(|| {
                format!("handshakes took {}% of the cores' time", quantity(100.0 * share))
            }),
        );
        lines.extend(
            (self.key_updates > 0)
                .then(|| format!("{} key updates from the peer", grouped(self.key_updates))),
        );
        lines
    }
}
