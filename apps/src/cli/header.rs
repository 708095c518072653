//! The value of `-H`.

use std::str::FromStr;

/// A header as `-H` takes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub name: String,
    /// Without one, the header is not sent.
    pub value: Option<String>,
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
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}
