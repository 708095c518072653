//! All that a run's handshakes have in common, checked before it starts.

use std::fmt;
use std::sync::Arc;

use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, RootCertStore, ServerConfig, SignatureScheme};

use super::handshake::Role;
use super::identity::{Certificates, Identity};
use super::key_log::KeyLog;
use super::settings::Settings;
use super::tickets::Tickets;
use super::traffic::Options;
use super::verify::{Doorkeeper, Named, Verifier};

/// For clients of TLS 1.2 that take no ticket.
const MAX_SESSIONS: usize = 64 * 1024;

/// Whose signature a server's chain has to have.
#[derive(Clone, Debug)]
pub enum Trust {
    System,
    Given(Certificates),
    Anyone,
}

fn store(certificates: Vec<CertificateDer<'static>>) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    Arc::new(roots)
}

fn alpn(settings: &Settings, usual: &[&str]) -> Vec<Vec<u8>> {
    match &settings.alpn {
        Some(names) => names.iter().map(|name| name.as_bytes().into()).collect(),
        None => usual.iter().map(|name| name.as_bytes().into()).collect(),
    }
}

#[derive(Clone)]
pub struct ClientSetup {
    config: ClientConfig,
    name: ServerName<'static>,
    pub(super) options: Options,
    needs_alpn: bool,
    pub verifies: bool,
    /// Connections to this port go without TLS.
    pub plain_port: Option<u16>,
}

impl ClientSetup {
    /// For the server of this `name`, which may be an address, and a protocol with these names.
    pub fn new(
        settings: &Settings,
        name: &str,
        protocols: &[&str],
        trust: Trust,
        identity: Option<Identity>,
    ) -> Result<Self, String> {
        let name =
            ServerName::try_from(name.trim_matches(['[', ']']).to_owned()).map_err(|_| {
                format!("{name:?} is not a name that TLS can send; give one with --sni")
            })?;
        let (provider, verifies) = (settings.provider(), !matches!(trust, Trust::Anyone));
        let (roots, given) = match trust {
            Trust::System => (rustls_native_certs::load_native_certs().certs, Vec::new()),
            Trust::Given(Certificates(given)) => (given.clone(), given),
            Trust::Anyone => Default::default(),
        };
        let chains = verifies.then(|| {
            WebPkiServerVerifier::builder_with_provider(store(roots), provider.clone()).build()
        });
        let chains = chains.transpose().map_err(
            |_| "this system has no root certificates; give --cacert FILE, or -k to verify nothing",
        )?;
        let verifier = Verifier::new(chains, given, provider.signature_verification_algorithms);
        let builder = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&settings.versions);
        let builder = builder
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match identity {
            Some(Identity(own)) => {
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own)))
            }
            None => builder.with_no_client_auth(),
        };
        (config.enable_secret_extraction, config.resumption) = (true, Resumption::disabled());
        config.alpn_protocols = alpn(settings, protocols);
        let options = Options {
            is_client: true,
            keeps_tickets: settings.resumes,
            key_life: settings.key_life,
        };
        let needs_alpn = protocols == ["h2"] && settings.alpn.is_none();
        Ok(Self { config, name, options, needs_alpn, verifies, plain_port: None })
    }

    pub fn log_keys(&mut self, log: Arc<KeyLog>) {
        self.config.key_log = log;
    }

    pub fn resumes(&self) -> bool {
        self.options.keeps_tickets
    }

    /// The protocols that it offers by ALPN.
    pub fn offers(&self) -> impl Iterator<Item = &str> {
        self.config.alpn_protocols.iter().filter_map(|name| str::from_utf8(name).ok())
    }

    /// With a store of its own for this many session tickets.
    pub fn for_rustls(&self, tickets: usize) -> (Arc<ClientConfig>, ServerName<'static>) {
        let mut config = self.config.clone();
        if self.resumes() {
            config.resumption = Resumption::store(Arc::new(Tickets::new(tickets)));
        }
        (Arc::new(config), self.name.clone())
    }

    pub(super) fn role(&self, tickets: usize) -> Role {
        let (config, name) = self.for_rustls(tickets);
        Role::Client { config, name, needs_alpn: self.needs_alpn }
    }
}

#[derive(Clone)]
pub struct ServerSetup {
    /// With all its groups, and without P-384 and P-521.
    configs: [ServerConfig; 2],
    http_names: Vec<Vec<u8>>,
    pub(super) options: Options,
    pub verifies: bool,
}

impl ServerSetup {
    /// With `issuers`, a client has to show a certificate from one of them.
    pub fn new(
        settings: &Settings,
        identity: Identity,
        issuers: Option<Certificates>,
    ) -> Result<Self, String> {
        let settings = &settings.for_server();
        let (provider, verifies) = (settings.provider(), issuers.is_some());
        let algorithm = if identity.is_rsa() {
            SignatureScheme::RSA_PSS_SHA256
        } else {
            SignatureScheme::ECDSA_NISTP256_SHA256
        };
        let can_sign = |suite: &rustls::SupportedCipherSuite| match suite {
            rustls::SupportedCipherSuite::Tls12(suite) => suite.sign.contains(&algorithm),
            rustls::SupportedCipherSuite::Tls13(_) => true,
        };
        if !provider.cipher_suites.iter().any(can_sign) {
            return Err("--tls: that cipher needs another kind of key than the certificate has; change either".into());
        }
        let clients = match issuers {
            Some(Certificates(given)) => {
                let usual = WebPkiClientVerifier::builder_with_provider(
                    store(given.clone()),
                    provider.clone(),
                )
                .build();
                Arc::new(Doorkeeper {
                    usual: usual.map_err(|error| format!("--cacert: {error}"))?,
                    given,
                })
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let own = Arc::new(SingleCertAndKey::from(identity.0));
        let ticketer = Ticketer::new().map_err(|error| error.to_string())?;
        let sessions = settings.resumes.then(|| ServerSessionMemoryCache::new(MAX_SESSIONS));
        let config = |provider| {
            let builder = ServerConfig::builder_with_provider(provider)
                .with_protocol_versions(&settings.versions)
                .map_err(|error| error.to_string())?;
            let mut config =
                builder.with_client_cert_verifier(clients.clone()).with_cert_resolver(own.clone());
            (config.enable_secret_extraction, config.alpn_protocols) = (true, alpn(settings, &[]));
            match &sessions {
                Some(sessions) => {
                    (config.ticketer, config.session_storage) = (ticketer.clone(), sessions.clone())
                }
                None => {
                    (config.send_tls13_tickets, config.session_storage) =
                        (0, Arc::new(NoServerSessionStorage {}))
                }
            }
            Ok::<_, String>(config)
        };
        let configs = [config(provider)?, config(settings.without_slow_curves().provider())?];
        let options =
            Options { is_client: false, keeps_tickets: false, key_life: settings.key_life };
        Ok(Self {
            configs,
            http_names: alpn(settings, &["h2", "http/1.1", "http/1.0"]),
            options,
            verifies,
        })
    }

    pub fn log_keys(&mut self, log: Arc<KeyLog>) {
        self.configs.iter_mut().for_each(|config| config.key_log = log.clone());
    }

    /// Has it refuse a client that asks for any other name than this.
    pub fn insist_on(&mut self, name: &str) {
        for config in &mut self.configs {
            let usual = config.cert_resolver.clone();
            config.cert_resolver = Arc::new(Named { name: name.into(), usual });
        }
    }

    pub fn for_rustls(&self, is_http: bool) -> [Arc<ServerConfig>; 2] {
        self.configs.clone().map(|mut config| {
            if is_http {
                config.alpn_protocols = self.http_names.clone();
            }
            Arc::new(config)
        })
    }

    pub(super) fn role(&self, is_http: bool) -> Role {
        let [whole, without_slow_curves] = self.for_rustls(is_http);
        Role::Server { whole, without_slow_curves }
    }
}

// Neither shows its key.
impl fmt::Debug for ClientSetup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientSetup").field("name", &self.name).finish_non_exhaustive()
    }
}

impl fmt::Debug for ServerSetup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerSetup").finish_non_exhaustive()
    }
}
