//! The flags of TLS.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use clap::Args;
use url::{Position, Url};

use crate::plan::{Load, Port, Site};
use crate::protocol::template::Source;
use crate::protocol::tls::{
    Certificates, ClientSetup, Identity, Key, KeyLog, Pem, ServerSetup, Settings, Trust,
};
use crate::support::console::{note, warn};
use crate::support::failure::{Usage, refuse};
use crate::support::input;
use crate::support::output::Destination;

const MAX_FILE: u64 = 16 << 20;
/// Of a server's addresses, this many are named in the certificate that it makes.
const MAX_NAMED: usize = 64;

#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "TLS")]
pub struct TlsArgs {
    /// TLS settings: version=1.2|1.3, cipher, group, resume=off|on, key-update, alpn, and key=p256|p384|rsa2048|rsa4096 for a certificate that maar makes; repeatable
    #[arg(long, value_name = "KEY=VALUE,...")]
    pub tls: Vec<String>,
}

#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "TLS")]
pub struct OwnArgs {
    /// Our certificate and its chain, in PEM or DER [default for serve: one that it makes]
    #[arg(long, value_name = "FILE")]
    pub cert: Option<PathBuf>,
    /// Its private key [default: in the file of --cert]
    #[arg(long, value_name = "FILE")]
    pub key: Option<PathBuf>,
}

#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "TLS")]
pub struct ClientTlsArgs {
    /// Accept any certificate from the server; the report says so
    #[arg(short = 'k', long)]
    pub insecure: bool,
    /// Verify the server against these certificates [default: the system's roots]
    #[arg(long, value_name = "FILE")]
    pub cacert: Option<PathBuf>,
    /// The server's name, to send and to verify [default: the URL's host]
    #[arg(long, value_name = "NAME")]
    pub sni: Option<String>,
    #[command(flatten)]
    pub own: OwnArgs,
    #[command(flatten)]
    pub common: TlsArgs,
}

#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "TLS")]
pub struct ServerTlsArgs {
    /// Demand of each client a certificate that one of these has signed
    #[arg(long, value_name = "FILE")]
    pub cacert: Option<PathBuf>,
    /// A host name for the certificate that maar makes, beside its addresses; repeatable
    #[arg(long, value_name = "NAME", conflicts_with = "cert")]
    pub sni: Vec<String>,
    /// Write that certificate, without its key, for clients to verify against
    #[arg(long, value_name = "FILE", conflicts_with = "cert")]
    pub write_cert: Option<PathBuf>,
    #[command(flatten)]
    pub own: OwnArgs,
    #[command(flatten)]
    pub common: TlsArgs,
}

/// For the server that runs beside the generator.
#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "Both ends")]
pub struct FarTlsArgs {
    /// Its certificate and chain, as for a device that inspects TLS with the server's key [default: one that it makes]
    #[arg(long, value_name = "FILE", requires = "server_dev")]
    pub server_cert: Option<PathBuf>,
    /// That certificate's private key [default: in the file of --server-cert]
    #[arg(long, value_name = "FILE", requires = "server_cert")]
    pub server_key: Option<PathBuf>,
    /// Write the certificate that it makes
    #[arg(long, value_name = "FILE", requires = "server_dev", conflicts_with = "server_cert")]
    pub write_cert: Option<PathBuf>,
    /// Write that one's private key, which only its owner may read
    #[arg(long, value_name = "FILE", requires = "write_cert")]
    pub write_key: Option<PathBuf>,
}

/// What `parse` makes of the file's bytes.
fn parsed<T>(
    flag: &str,
    path: &Path,
    bytes: &[u8],
    parse: fn(&[u8]) -> Result<T, &'static str>,
) -> Result<T, Usage> {
    parse(bytes).map_err(|fault| Usage(format!("{flag} {} {fault}", path.display())))
}

fn issuers(path: &Path) -> Result<Certificates, Usage> {
    parsed("--cacert", path, &input::bytes("--cacert", path, MAX_FILE)?, Certificates::read)
}

fn key_log() -> Result<Option<Arc<KeyLog>>, Usage> {
    let Some(path) = std::env::var_os("SSLKEYLOGFILE").filter(|path| !path.is_empty()) else {
        return Ok(None);
    };
    let complain = |error: &std::io::Error| {
        warn(format_args!(
            "SSLKEYLOGFILE cannot be written ({}), so it lacks some secrets",
            error.kind()
        ))
    };
    let log = KeyLog::open(path.as_ref(), complain).map_err(|error| {
        Usage(format!(
            "SSLKEYLOGFILE names {}, which cannot be written ({}); change or unset it",
            path.display(),
            error.kind()
        ))
    })?;
    input::note_read(path.as_ref());
    note(format_args!(
        "note: SSLKEYLOGFILE is set, so each handshake's secrets go to {}",
        path.display()
    ));
    Ok(Some(Arc::new(log)))
}

/// Refuses the first of `flags` that was given, since nothing uses TLS.
fn refuse_any(flags: &[(&str, bool)], remedy: &str) -> Result<(), Usage> {
    match flags.iter().find(|flag| flag.1) {
        Some((flag, _)) => refuse!("{flag} is for TLS; leave it out, or {remedy}"),
        None => Ok(()),
    }
}

/// A host that a list of URLs puts in the Host header, and that is not the load's.
fn other_listed_name(load: &Load) -> Option<String> {
    let mut other = None;
    for request in load.mix.iter().filter_map(|entry| entry.request.as_http()) {
        let fields = request.fields.iter().zip(request.templates().fields);
        // With braces, it is the user's own header.
        let hosts = fields.filter(|((name, text), _)| name == "Host" && !text.contains('{'));
        for (_, mut template) in hosts {
            template.each_value(|value| {
                let Source::Rows(hosts) = &value.source else { return };
                let own = &load.origin.url[Position::BeforeHost..Position::AfterPort];
                let names =
                    [own, load.origin.url.host_str().unwrap_or_default()].map(str::as_bytes);
                let found = hosts.rows().find(|host| !names.contains(host));
                other =
                    found.map(|host| String::from_utf8_lossy(host).into_owned()).or(other.take());
            });
        }
    }
    other
}

pub fn is_secure(url: &Url) -> bool {
    matches!(url.scheme(), "https" | "tls")
}

fn client(
    settings: &Settings,
    load: &Load,
    name: Option<&str>,
    trust: Trust,
    identity: Option<Identity>,
) -> Result<ClientSetup, Usage> {
    let protocols: &[&str] = match load.origin.url.scheme() {
        "https" if load.is_http2() => &["h2"],
        "https" => &["http/1.1"],
        _ => &[],
    };
    let name = name.or(load.origin.url.host_str()).unwrap_or_default();
    let mut setup = ClientSetup::new(settings, name, protocols, trust, identity).map_err(Usage)?;
    key_log()?.into_iter().for_each(|log| setup.log_keys(log));
    Ok(setup)
}

impl TlsArgs {
    fn settings(&self) -> Result<Settings, Usage> {
        self.tls.join(",").parse().map_err(|error| Usage(format!("--tls: {error}")))
    }

    /// Both ends of the demo. The client verifies the certificate that the server makes.
    pub fn pair(&self, load: &Load) -> Result<Option<(ClientSetup, ServerSetup)>> {
        let url = &load.origin.url;
        if !is_secure(url) {
            refuse_any(&[("--tls", !self.tls.is_empty())], "ask for https:// or tls://")?;
            return Ok(None);
        }
        let settings = self.settings()?;
        let (identity, _) = Identity::make(
            settings.key.unwrap_or_default(),
            url.host_str().into_iter().map(String::from).collect(),
        )?;
        let client = client(&settings, load, None, Trust::Given(identity.certificates()), None)?;
        Ok(Some((client, ServerSetup::new(&settings, identity, None).map_err(Usage)?)))
    }
}

impl OwnArgs {
    fn identity(&self) -> Result<Option<Identity>, Usage> {
        let Some(cert) = &self.cert else {
            return if self.key.is_some() {
                refuse!("--key needs its certificate; add --cert")
            } else {
                Ok(None)
            };
        };
        read_identity(["--cert", "--key"], cert, self.key.as_deref()).map(Some)
    }
}

fn read_identity(
    [cert_flag, key_flag]: [&str; 2],
    cert: &Path,
    key: Option<&Path>,
) -> Result<Identity, Usage> {
    let file = input::bytes(cert_flag, cert, MAX_FILE)?;
    let chain = parsed(cert_flag, cert, &file, Certificates::read)?;
    let private = match key.filter(|&key| key != cert) {
        Some(key) => parsed(key_flag, key, &input::bytes(key_flag, key, MAX_FILE)?, Key::read),
        None => parsed(cert_flag, cert, &file, Key::read),
    };
    let private =
        private.map_err(|Usage(text)| Usage(text.replace(" --key", &format!(" {key_flag}"))));
    Identity::new(chain, private?).ok_or_else(|| {
        Usage(format!(
            "the key in {} does not match any certificate in {}; give the pair that belong together",
            key.unwrap_or(cert).display(),
            cert.display()
        ))
    })
}

/// A server's identity: the one that `flag` has `given`, or else a new one for `names`, with its files' text.
fn given_or_made(
    given: Option<Identity>,
    flag: &str,
    settings: &Settings,
    names: impl FnOnce() -> Result<Vec<String>, Usage>,
) -> Result<(Identity, Pem)> {
    match given {
        Some(_) if settings.key.is_some() => {
            refuse!("--tls: key is for a certificate that maar makes; leave out it or {flag}")
        }
        Some(identity) => Ok((identity, Pem::default())),
        None => Identity::make(settings.key.unwrap_or_default(), names()?),
    }
}

impl FarTlsArgs {
    pub fn is_exported(&self) -> bool {
        self.write_cert.is_some()
    }

    /// For a server without TLS.
    pub fn refuse_any(&self) -> Result<(), Usage> {
        let flags =
            [("--server-cert", self.server_cert.is_some()), ("--write-cert", self.is_exported())];
        refuse_any(&flags, "have the server listen for https")
    }

    fn identity(&self, settings: &Settings, names: Vec<String>) -> Result<Identity> {
        let flags = ["--server-cert", "--server-key"];
        let read = |cert| read_identity(flags, cert, self.server_key.as_deref());
        let given = self.server_cert.as_deref().map(read).transpose()?;
        let (identity, pem) = given_or_made(given, flags[0], settings, || Ok(names))?;
        let cert_file = Destination::of("--write-cert", self.write_cert.as_deref())?;
        let key_file = Destination::of("--write-key", self.write_key.as_deref())?;
        cert_file.iter().try_for_each(|file| file.write(pem.certificate.as_bytes()))?;
        key_file.iter().try_for_each(|file| file.write_secret(pem.key.as_bytes()))?;
        Ok(identity)
    }
}

impl ClientTlsArgs {
    /// With these settings wherever `--tls` has no others.
    pub fn with_defaults(&self, settings: impl Iterator<Item = String>) -> Self {
        let tls = settings.chain(self.common.tls.clone()).collect();
        Self { common: TlsArgs { tls }, ..self.clone() }
    }

    /// A `far_end` with TLS gets its certificate, which is trusted unless the user says what is.
    pub fn setup(
        &self,
        load: &Load,
        far_end: Option<(&mut Site, &FarTlsArgs)>,
    ) -> Result<Option<ClientSetup>> {
        let mut made = None;
        if let Some((site, far)) = far_end {
            if !site.listeners.iter().any(|listen| listen.is_secure) {
                far.refuse_any()?;
                return Ok(self.client(load, None)?);
            }
            let settings = self.common.settings()?;
            let name = self.sni.as_deref().or(load.origin.url.host_str());
            let names = name.iter().map(|name| name.trim_matches(['[', ']']).into()).collect();
            let identity = far.identity(&settings, names)?;
            made = Some(identity.certificates());
            site.tls = Some(ServerSetup::new(&settings, identity, None).map_err(Usage)?);
        }
        Ok(self.client(load, made)?)
    }

    fn client(
        &self,
        load: &Load,
        made: Option<Certificates>,
    ) -> Result<Option<ClientSetup>, Usage> {
        if !is_secure(&load.origin.url) {
            let flags = [
                ("--insecure", self.insecure),
                ("--cacert", self.cacert.is_some()),
                ("--sni", self.sni.is_some()),
                ("--cert", self.own.cert.is_some()),
                ("--key", self.own.key.is_some()),
                ("--tls", !self.common.tls.is_empty() && made.is_none()),
            ];
            return refuse_any(&flags, "load https:// or tls://").map(|()| None);
        }
        let settings = self.common.settings()?;
        if settings.key.is_some() && made.is_none() {
            refuse!("--tls: key is for the certificate that serve makes; leave it out");
        }
        if self.sni.is_none()
            && let Some(other) = other_listed_name(load)
        {
            refuse!(
                "--urls names {other}, and every handshake of a run has one name; give each name a run of its own, or choose the name with --sni"
            );
        }
        let trust = match &self.cacert {
            _ if self.insecure => Trust::Anyone,
            Some(path) => Trust::Given(issuers(path)?),
            None => made.map_or(Trust::System, Trust::Given),
        };
        client(&settings, load, self.sni.as_deref(), trust, self.own.identity()?).map(Some)
    }
}

impl ServerTlsArgs {
    /// For a server on these ports, if it `has_secure` listeners.
    pub fn setup(&self, has_secure: bool, ports: &[Port]) -> Result<Option<ServerSetup>> {
        if !has_secure {
            let flags = [
                ("--cacert", self.cacert.is_some()),
                ("--sni", !self.sni.is_empty()),
                ("--write-cert", self.write_cert.is_some()),
                ("--cert", self.own.cert.is_some()),
                ("--key", self.own.key.is_some()),
                ("--tls", !self.common.tls.is_empty()),
            ];
            refuse_any(&flags, "add --listen https:443")?;
            return Ok(None);
        }
        let (settings, issuers) =
            (self.common.settings()?, self.cacert.as_deref().map(issuers).transpose()?);
        let (identity, made) =
            given_or_made(self.own.identity()?, "--cert", &settings, || self.names(ports))?;
        let mut setup = ServerSetup::new(&settings, identity, issuers).map_err(Usage)?;
        key_log()?.into_iter().for_each(|log| setup.log_keys(log));
        if let Some(file) = Destination::of("--write-cert", self.write_cert.as_deref())? {
            file.write(made.certificate.as_bytes())?;
        }
        Ok(Some(setup))
    }

    fn names(&self, ports: &[Port]) -> Result<Vec<String>, Usage> {
        let name = |name: &String| match url::Host::parse(name) {
            _ if name.parse::<std::net::IpAddr>().is_ok() => Ok(name.clone()),
            Ok(url::Host::Domain(name)) => Ok(name),
            _ => refuse!("--sni {name:?} is not a host name; write one such as www.example.com"),
        };
        let own =
            ports.iter().flat_map(|port| &port.config.addresses).flat_map(|range| range.iter());
        let shared = ports.iter().take(1).flat_map(|port| port.config.virtual_addresses.clone());
        let addresses = shared.chain(own).take(MAX_NAMED).map(|address| Ok(address.to_string()));
        self.sni.iter().map(name).chain(addresses).collect()
    }
}
