//! The flags that describe a request, and the checked request that they give.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use clap::{Args, ValueEnum};
use http::Method;
use percent_encoding::percent_decode_str;
use url::{Position, Url};

use super::header::Header;
use crate::plan::{Entry, Request};
use crate::protocol::content::{Check, Content};
use crate::protocol::{self, http1, raw};
use crate::support::console::warn;
use crate::support::failure::{Usage, refuse};
use crate::support::{input, values};

const MAX_FILE: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Version {
    #[value(name = "1.0", alias = "http/1.0")]
    Http10,
    #[default]
    #[value(name = "1.1", alias = "http/1.1")]
    Http11,
    /// By ALPN with https://, and with prior knowledge otherwise
    #[value(name = "2", aliases = ["2.0", "h2", "http/2", "http/2.0"])]
    Http2,
}

impl From<Version> for protocol::http::Version {
    fn from(version: Version) -> Self {
        match version {
            Version::Http10 => Self::Http10,
            Version::Http11 => Self::Http11,
            Version::Http2 => Self::Http2,
        }
    }
}

#[derive(Clone, Debug, Default, Args)]
#[command(next_help_heading = "Request")]
pub struct RequestArgs {
    /// The HTTP method [default: GET, or POST with a body]
    #[arg(short = 'X', long, value_name = "METHOD", value_parser = values::method)]
    pub method: Option<Method>,
    /// Add or replace a header; 'Name:' removes one, and 'Name;' sends it empty; repeatable
    #[arg(short = 'H', long, value_name = "NAME: VALUE")]
    pub header: Vec<Header>,
    /// The version of HTTP [default: 1.1]
    #[arg(long, value_enum, value_name = "VERSION")]
    pub http: Option<Version>,
    /// Send this text: as the HTTP body, or as the whole tcp:// request
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, conflicts_with_all = ["body_file", "request_size", "upload", "download"])]
    pub body: Option<String>,
    /// Send this file's bytes
    #[arg(long, value_name = "FILE", conflicts_with_all = ["request_size", "upload", "download"])]
    pub body_file: Option<PathBuf>,
    /// Send this many bytes of the pattern [default for tcp://: 64]
    #[arg(long, value_name = "SIZE", value_parser = values::size, conflicts_with_all = ["upload", "download"])]
    pub request_size: Option<u64>,
    /// For tcp://, the bytes that answer a request [default: as many as were sent]
    #[arg(long, value_name = "SIZE", value_parser = values::size, conflicts_with_all = ["upload", "download"])]
    pub response_size: Option<u64>,
    /// For tcp://, send this much and expect no answer; a request ends when it is acknowledged
    #[arg(long, value_name = "SIZE", value_parser = values::size, conflicts_with = "download")]
    pub upload: Option<u64>,
    /// For tcp://, send nothing and read this much for each request
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    pub download: Option<u64>,
    /// Fail a request unless its answer's body is maar's 'pattern', an 'echo' of what was sent, or this file
    #[arg(long, value_name = "pattern|echo|FILE")]
    pub check_body: Option<PathBuf>,
}

/// The bodies of a mix. Requests that have the same file or text share its bytes.
#[derive(Default)]
pub(super) struct Bodies {
    files: HashMap<PathBuf, Content>,
    texts: HashSet<Arc<[u8]>>,
}

impl Bodies {
    fn file(&mut self, flag: &str, path: &Path) -> Result<Content, Usage> {
        let name = input::identity(path);
        if !self.files.contains_key(&name) {
            let bytes = input::bytes(flag, path, MAX_FILE)?;
            self.files.insert(name.clone(), Content::Bytes(bytes.into()));
        }
        Ok(self.files[&name].clone())
    }

    fn text(&mut self, text: &str) -> Content {
        let bytes =
            self.texts.get(text.as_bytes()).cloned().unwrap_or_else(|| text.as_bytes().into());
        self.texts.insert(bytes.clone());
        Content::Bytes(bytes)
    }
}

impl RequestArgs {
    /// These settings, and where they are silent those of `common`.
    pub fn or(mut self, common: &Self) -> Self {
        let common = common.clone();
        let is_streamed = self.upload.or(self.download).is_some();
        let has_body = self.body.is_some() || self.body_file.is_some();
        if !is_streamed && !has_body && self.request_size.is_none() {
            (self.body, self.body_file) = (common.body, common.body_file);
            self.request_size = common.request_size;
            if self.response_size.is_none() {
                (self.upload, self.download) = (common.upload, common.download);
            }
        }
        let mut header = common.header;
        header.retain(|common| !self.header.iter().any(|own| own.is(&common.name)));
        header.append(&mut self.header);
        Self {
            method: self.method.or(common.method),
            header,
            http: self.http.or(common.http),
            response_size: self.response_size.or(common.response_size.filter(|_| !is_streamed)),
            check_body: self.check_body.or(common.check_body),
            ..self
        }
    }

    /// The request for `url`, as the only one of a mix.
    pub(super) fn entry(&self, url: &Url, bodies: &mut Bodies) -> Result<Entry, Usage> {
        let named = self.body.as_ref().and_then(|text| text.strip_prefix('@'));
        if let Some(path) = named.filter(|path| Path::new(path).is_file()) {
            warn(format_args!(
                "--body sends the text '@{path}' itself; for the file, use --body-file"
            ));
        }
        let body = match (&self.body, &self.body_file) {
            (Some(text), _) => Some(bodies.text(text)),
            (_, Some(path)) => Some(bodies.file("--body-file", path)?),
            _ => self.request_size.map(Content::Pattern),
        };
        let (name, request) = if super::target::is_raw(url) {
            let request = self.raw(body, bodies)?;
            (
                format!("{} bytes out, {} back", request.body.size(), request.answer_size),
                Request::Raw(request),
            )
        } else {
            let request = self.http(url, body, bodies)?;
            (format!("{} {}", request.method, request.target), Request::Http(request))
        };
        Ok(Entry { name, weight: 1, request })
    }

    /// What the answer to a request with this `body` has to be.
    fn check(&self, body: &Content, bodies: &mut Bodies) -> Result<Option<Check>, Usage> {
        Ok(match self.check_body.as_deref() {
            None => None,
            Some(word) if is_word(word, "pattern") => Some(Check::Pattern),
            Some(word) if is_word(word, "echo") => Some(Check::Exactly(body.clone())),
            Some(path) => Some(Check::Exactly(bodies.file("--check-body", path)?)),
        })
    }

    fn raw(&self, body: Option<Content>, bodies: &mut Bodies) -> Result<raw::Request, Usage> {
        if self.method.is_some() || !self.header.is_empty() || self.http.is_some() {
            refuse!(
                "tcp:// and tls:// have no method, headers or HTTP version; leave them out, or use http://"
            );
        }
        let (body, answer_size) = match (self.upload, self.download) {
            (Some(size), _) => (Content::Pattern(size), 0),
            (_, Some(size)) => (Content::Pattern(0), size),
            _ => {
                let body = body.unwrap_or(Content::Pattern(64));
                let answer_size = self.response_size.unwrap_or(body.size());
                (body, answer_size)
            }
        };
        if body.size() == 0 && answer_size == 0 {
            refuse!("this request would neither send nor receive a byte; give a size above 0");
        }
        let check = self.check(&body, bodies)?;
        if check.is_some() && answer_size == 0 {
            refuse!("--check-body has nothing to check in an upload; leave it out");
        }
        Ok(raw::Request { body, varied: None, answer_size, check })
    }

    fn http(
        &self,
        url: &Url,
        body: Option<Content>,
        bodies: &mut Bodies,
    ) -> Result<protocol::http::Request, Usage> {
        let raw = [
            ("--response-size", self.response_size),
            ("--upload", self.upload),
            ("--download", self.download),
        ];
        if let Some((flag, _)) = raw.iter().find(|(_, size)| size.is_some()) {
            refuse!(
                "{flag} is for tcp://; with HTTP, --request-size sends a body and the URL chooses the answer"
            );
        }
        let has_body = body.is_some();
        let body = body.unwrap_or(Content::Pattern(0));
        let field = |header: &Header| Some((header.name.clone(), header.value.clone()?));
        let mut request = protocol::http::Request {
            method: self.method.clone().unwrap_or(if has_body {
                Method::POST
            } else {
                Method::GET
            }),
            target: url[Position::BeforePath..Position::AfterQuery].into(),
            fields: self.header.iter().filter_map(field).collect(),
            version: self.http.unwrap_or_default().into(),
            varied: None,
            length: None,
            check: self.check(&body, bodies)?,
            body,
        };
        if request.is_grpc() && request.version != protocol::http::Version::Http2 {
            warn(format_args!(
                "gRPC needs HTTP/2, and only there does a grpc-status fail a call; add --http 2"
            ));
        }
        let (is_chunked, size) = (request.is_chunked(), request.body.size());
        if is_chunked && request.is_http_10() {
            refuse!("--http 1.0 has no chunks; leave out the Transfer-Encoding header");
        }
        let misleads = |header: &Header| {
            let is_wrong = |value: &String| is_chunked || value.parse() != Ok(size);
            header.is("content-length")
                && header.value.as_ref().map_or(size > 0 && !is_chunked, is_wrong)
        };
        if self.header.iter().any(misleads) {
            refuse!(
                "--header Content-Length does not match the body; leave it out, and maar sets it"
            );
        }
        // RFC 9110 §8.6.
        let has_length =
            has_body || [Method::POST, Method::PUT, Method::PATCH].contains(&request.method);
        let own = [
            ("Host", Some(url[Position::BeforeHost..Position::AfterPort].into())),
            ("Authorization", credentials(url)),
            ("Content-Length", (has_length && !is_chunked).then(|| size.to_string())),
            ("Connection", request.is_http_10().then(|| "keep-alive".into())),
        ];
        let own = own.into_iter().filter(|(name, _)| !self.header.iter().any(|user| user.is(name)));
        request.fields.splice(..0, own.filter_map(|(name, value)| Some((name.into(), value?))));
        if http1::request_head(&request, true).longest() + 2 > http1::MAX_HEAD {
            refuse!(
                "a request's head has at most {} bytes; shorten the URL or the headers",
                http1::MAX_HEAD
            );
        }
        Ok(request)
    }
}

fn credentials(url: &Url) -> Option<String> {
    (!url.username().is_empty() || url.password().is_some()).then(|| {
        let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        format!("Basic {}", BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<u8>>()))
    })
}

/// The word that the value of `--check-body` is. In other capitals, a file of that name in `folder` comes first.
pub fn check_word(value: &Path, folder: &Path) -> Option<&'static str> {
    let text = value.as_os_str();
    ["pattern", "echo"].into_iter().find(|&word| {
        text == word || (text.eq_ignore_ascii_case(word) && !folder.join(value).exists())
    })
}

pub fn is_word(value: &Path, word: &str) -> bool {
    check_word(value, Path::new("")) == Some(word)
}
