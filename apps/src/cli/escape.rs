//! Keeping a value text, wherever in a request it goes.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::IgnoredAny;

/// All but the unreserved characters of RFC 3986 §2.3.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Escape {
    /// In a URL or a form.
    Percent,
    Header,
    JsonString,
    /// In JSON, outside any string.
    JsonValue,
    /// The same, where nothing else is in the body.
    JsonDocument,
    Markup,
    Nothing,
}

impl Escape {
    /// That for a body of this Content-Type, outside any string.
    pub fn for_body(kind: &str) -> Self {
        let kind = kind.split(';').next().unwrap_or_default().trim().to_lowercase();
        match kind.rsplit(['/', '+', '-']).next() {
            Some("json" | "ndjson" | "jsonl") => Self::JsonValue,
            Some("urlencoded") => Self::Percent,
            Some("xml" | "html") => Self::Markup,
            _ => Self::Nothing,
        }
    }

    /// That for what follows `text`, which followed this.
    pub fn after(mut self, text: &[u8]) -> Self {
        let mut bytes = text.iter();
        while let Some(byte) = bytes.next() {
            match (self, byte) {
                (Self::JsonValue, b'"') => self = Self::JsonString,
                (Self::JsonString, b'"') => self = Self::JsonValue,
                (Self::JsonString, b'\\') => _ = bytes.next(),
                _ => {}
            }
        }
        self
    }

    /// `None` if the value cannot go there.
    pub fn apply(self, value: &str) -> Option<String> {
        let quoted = || serde_json::Value::from(value).to_string();
        Some(match self {
            Self::Percent => utf8_percent_encode(value, RESERVED).to_string(),
            Self::Header
                if value.contains(|letter: char| letter.is_ascii_control() && letter != '\t') =>
            {
                return None;
            }
            Self::JsonString => quoted().strip_prefix('"')?.strip_suffix('"')?.into(),
            Self::JsonValue
                if ["true", "false", "null"].contains(&value)
                    || value.parse::<serde_json::Number>().is_ok() =>
            {
                value.into()
            }
            Self::JsonDocument if serde_json::from_str::<IgnoredAny>(value).is_ok() => value.into(),
            Self::JsonValue | Self::JsonDocument => quoted(),
            Self::Markup => {
                [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")]
                    .iter()
                    .fold(value.into(), |text: String, (mark, entity)| text.replace(*mark, entity))
            }
            Self::Header | Self::Nothing => value.into(),
        })
    }
}
