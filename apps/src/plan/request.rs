//! From a user's description of a request to the bytes that are sent, and what should come back.

use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::Method;
use percent_encoding::percent_decode_str;
use url::{Position, Url};

use crate::cli::{RequestArgs, Version};
use crate::protocol::http1::{Content, MAX_HEAD};
use crate::support::failure::{Usage, refuse};
use crate::support::input;
use crate::support::output::warn;

/// A body up to this size is stored with its head, and the whole request is queued at once.
pub const MAX_INLINE: u64 = 64 * 1024;
const MAX_FILE: u64 = 1 << 30;
/// Reports get passed around, so they leave out the values of headers with these in their names.
const SECRETS: [&str; 6] = ["auth", "cookie", "key", "password", "secret", "token"];

/// A header as `-H` takes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub name: String,
    /// Without one, the header is not sent.
    value: Option<String>,
}

impl FromStr for Header {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.contains(|c: char| c.is_ascii_control() && c != '\t') {
            return Err(
                "a header cannot hold a line break or other control character; remove it".into()
            );
        }
        let (name, value) = match text.split_once(':') {
            Some((name, value)) => {
                (name, Some(value.trim_ascii()).filter(|value| !value.is_empty()))
            }
            None => (text.strip_suffix(';').ok_or("write 'Name: value'")?, Some("")),
        };
        if http::HeaderName::from_str(name).is_err() {
            return Err("a header's name has only letters, digits and marks such as -".into());
        }
        Ok(Self { name: name.into(), value: value.map(String::from) })
    }
}

impl Header {
    fn new(name: &str, value: impl ToString) -> Self {
        Self { name: name.into(), value: Some(value.to_string()) }
    }

    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    fn lists(&self, name: &str, item: &str) -> bool {
        let mut items = self.value.iter().flat_map(|value| value.split(','));
        self.is(name) && items.any(|listed| listed.trim().eq_ignore_ascii_case(item))
    }

    fn line(&self) -> Option<String> {
        Some(format!("{}: {}", self.name, self.value.as_ref()?))
    }

    fn shown(&self) -> Option<String> {
        let is_secret = SECRETS.iter().any(|word| self.name.to_lowercase().contains(word));
        self.line().map(|line| if is_secret { format!("{}: (hidden)", self.name) } else { line })
    }
}

/// What ends a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Http {
        is_head: bool,
    },
    Bytes(u64),
    /// The peer acknowledges the last byte.
    Delivery,
}

/// What an answer's body has to be.
#[derive(Clone, Debug)]
pub enum Check {
    /// The pattern, of any length.
    Pattern,
    Exactly(Content),
}

#[derive(Clone, Debug)]
pub struct Request {
    pub name: String,
    pub weight: u32,
    /// The head as it usually is, and as it is for a connection's last request.
    pub heads: [Arc<[u8]>; 2],
    pub body: Content,
    pub is_chunked: bool,
    pub expects_continue: bool,
    /// The user's own header asks the server to close, or with HTTP/1.0 does not ask it to stay.
    pub closes: bool,
    /// RFC 9110 §9.2.2: whether it may be sent again when its fate is unknown.
    pub is_idempotent: bool,
    pub answer: Answer,
    pub check: Option<Check>,
    /// For the report.
    pub shown_headers: Vec<String>,
}

impl Request {
    pub fn new(url: &Url, args: &RequestArgs) -> Result<Self, Usage> {
        if let Some(path) = args
            .body
            .as_ref()
            .and_then(|text| text.strip_prefix('@'))
            .filter(|path| Path::new(path).is_file())
        {
            warn(format_args!(
                "--body sends the text '@{path}' itself; for the file, use --body-file"
            ));
        }
        let body = match (&args.body, &args.body_file) {
            (Some(text), _) => Some(Content::Bytes(text.as_bytes().into())),
            (_, Some(path)) => Some(file("--body-file", path)?),
            _ => args.request_size.map(Content::Pattern),
        };
        let mut request = if url.scheme() == "tcp" {
            Self::raw(body, args)?
        } else {
            Self::http(url, body, args)?
        };
        request.check = match args.check_body.as_deref() {
            None => None,
            Some(word) if word == Path::new("pattern") => Some(Check::Pattern),
            Some(word) if word == Path::new("echo") => Some(Check::Exactly(request.body.clone())),
            Some(path) => Some(Check::Exactly(file("--check-body", path)?)),
        };
        if request.check.is_some() && request.answer == Answer::Delivery {
            refuse!("--check-body has nothing to check in an upload; leave it out");
        }
        Ok(request)
    }

    fn raw(body: Option<Content>, args: &RequestArgs) -> Result<Self, Usage> {
        if args.method.is_some() || !args.header.is_empty() || args.http.is_some() {
            refuse!(
                "tcp:// has no method, headers or HTTP version; leave them out, or use http://"
            );
        }
        let (body, answer) = match (args.upload, args.download) {
            (Some(size), _) => (Content::Pattern(size), 0),
            (_, Some(size)) => (Content::Pattern(0), size),
            _ => {
                let body = body.unwrap_or(Content::Pattern(64));
                let answer = args.response_size.unwrap_or(body.size());
                (body, answer)
            }
        };
        if body.size() == 0 && answer == 0 {
            refuse!("this request would neither send nor receive a byte; give a size above 0");
        }
        Ok(Self {
            name: format!("{} bytes out, {answer} back", body.size()),
            weight: 1,
            heads: Default::default(),
            body,
            is_chunked: false,
            expects_continue: false,
            closes: false,
            is_idempotent: false,
            answer: if answer == 0 { Answer::Delivery } else { Answer::Bytes(answer) },
            check: None,
            shown_headers: Vec::new(),
        })
    }

    fn http(url: &Url, body: Option<Content>, args: &RequestArgs) -> Result<Self, Usage> {
        let raw = [
            ("--response-size", args.response_size),
            ("--upload", args.upload),
            ("--download", args.download),
        ];
        if let Some((flag, _)) = raw.iter().find(|(_, size)| size.is_some()) {
            refuse!(
                "{flag} is for tcp://; with HTTP, --request-size sends a body and the URL chooses the answer"
            );
        }
        let method = args.method.clone();
        let method = method.unwrap_or(if body.is_some() { Method::POST } else { Method::GET });
        let has = |name, item| args.header.iter().any(|header| header.lists(name, item));
        let (is_chunked, is_old) =
            (has("transfer-encoding", "chunked"), args.http == Some(Version::Http10));
        if is_chunked && is_old {
            refuse!("--http 1.0 has no chunks; leave out the Transfer-Encoding header");
        }
        let size = body.as_ref().map_or(0, Content::size);
        let misleads = |header: &Header| {
            let is_wrong = |value: &String| is_chunked || value.parse() != Ok(size);
            header.is("content-length")
                && header.value.as_ref().map_or(size > 0 && !is_chunked, is_wrong)
        };
        if args.header.iter().any(misleads) {
            refuse!(
                "--header Content-Length does not match the body; leave it out, and maar sets it"
            );
        }

        let mut headers =
            vec![Header::new("Host", &url[Position::BeforeHost..Position::AfterPort])];
        if !url.username().is_empty() || url.password().is_some() {
            let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            let encoded = BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<u8>>());
            headers.push(Header::new("Authorization", format!("Basic {encoded}")));
        }
        // RFC 9110 §8.6.
        if !is_chunked
            && (body.is_some() || [Method::POST, Method::PUT, Method::PATCH].contains(&method))
        {
            headers.push(Header::new("Content-Length", size));
        }
        headers.extend(is_old.then(|| Header::new("Connection", "keep-alive")));
        headers.retain(|own| !args.header.iter().any(|user| user.is(&own.name)));
        headers.extend_from_slice(&args.header);

        let line = format!("{method} {}", &url[Position::BeforePath..Position::AfterQuery]);
        let head = |is_last: bool| {
            let fields = headers.iter().filter(|header| !(is_last && header.is("connection")));
            let closing = (is_last && !is_old).then(|| "Connection: close".to_owned());
            let fields = fields.filter_map(Header::line).chain(closing);
            let fields: String = fields.map(|field| field + "\r\n").collect();
            format!("{line} HTTP/1.{}\r\n{fields}\r\n", u8::from(!is_old)).into_bytes().into()
        };
        let heads: [Arc<[u8]>; 2] = [false, true].map(head);
        if heads[1].len() > MAX_HEAD {
            refuse!(
                "a request's head has at most {MAX_HEAD} bytes; shorten the URL or the headers"
            );
        }
        Ok(Self {
            weight: 1,
            heads,
            body: body.unwrap_or(Content::Pattern(0)),
            is_chunked,
            expects_continue: has("expect", "100-continue") && size > 0 && !is_old,
            closes: has("connection", "close")
                || (is_old
                    && !headers.iter().any(|header| header.lists("connection", "keep-alive"))),
            is_idempotent: method.is_idempotent(),
            answer: Answer::Http { is_head: method == Method::HEAD },
            check: None,
            shown_headers: headers.iter().filter_map(Header::shown).collect(),
            name: line,
        })
    }

    /// Whether its body is sent apart from its head, and followed until it is acknowledged.
    pub fn is_upload(&self) -> bool {
        self.body.size() > MAX_INLINE || self.expects_continue || self.answer == Answer::Delivery
    }

    /// Whether it sends nothing, and takes its answer from a stream that the peer sends unasked.
    pub fn is_download(&self) -> bool {
        self.body.size() == 0 && matches!(self.answer, Answer::Bytes(_))
    }

    /// What is queued first: all of it, unless it [is an upload](Self::is_upload).
    pub fn opening(&self, is_last: bool) -> Vec<u8> {
        let (mut bytes, size) = (self.heads[usize::from(is_last)].to_vec(), self.body.size());
        if self.is_upload() {
            return bytes;
        }
        let body = self.body.to_vec();
        match (self.is_chunked, size) {
            (false, _) => bytes.extend(body),
            (true, 0) => bytes.extend(b"0\r\n\r\n"),
            (true, _) => {
                bytes.extend([format!("{size:x}\r\n").as_bytes(), &body, b"\r\n0\r\n\r\n"].concat())
            }
        }
        bytes
    }
}

fn file(flag: &str, path: &Path) -> Result<Content, Usage> {
    Ok(Content::Bytes(input::bytes(flag, path, MAX_FILE)?.into()))
}
