//! The names in braces that a request may use, and what they stand for.

use std::rc::Rc;

use super::sheet::Sheet;
use super::var::Var;

pub enum Variable {
    Var(Var),
    Sheet(Rc<Sheet>),
    Urls,
}

/// Each text in braces, with where the braces begin and end.
pub fn braced(text: &[u8]) -> impl Iterator<Item = (usize, &str, usize)> {
    let opens = text.iter().enumerate().filter(|(_, byte)| **byte == b'{');
    opens.filter_map(|(at, _)| {
        let len = text[at + 1..].iter().take(256).position(|byte| matches!(byte, b'{' | b'}'))?;
        let name =
            str::from_utf8(&text[at + 1..][..len]).ok().filter(|_| text[at + 1 + len] == b'}')?;
        Some((at, name, at + len + 2))
    })
}

/// The names that one request may use: each with its variable, and that one's column.
pub type Scope = Vec<(String, usize, usize)>;
