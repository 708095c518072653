//! Taking a value from an answer's body, for a later request of the same user.

use memchr::memmem;

/// The most that is kept of a body. A value beyond that is not found.
pub const MAX_KEPT_BODY: usize = 1 << 20;
pub const MAX_VALUE: usize = 4096;

/// The text between two boundaries.
#[derive(Clone, Debug)]
pub struct Extract {
    /// Which of the user's values it sets.
    pub slot: usize,
    pub left: Vec<u8>,
    pub right: Vec<u8>,
}

impl Extract {
    /// A value is written into requests as it is, so one with a space or a control character is no match.
    pub fn find<'a>(&self, body: &'a [u8]) -> Option<&'a [u8]> {
        let rest = &body[memmem::find(body, &self.left)? + self.left.len()..];
        let value = &rest[..memmem::find(rest, &self.right)?];
        (value.len() <= MAX_VALUE && value.iter().all(u8::is_ascii_graphic)).then_some(value)
    }
}

/// Adds `bytes` to a body, if that is being kept and as far as the limit allows.
#[inline(always)]
pub fn keep(body: &mut Option<&mut Vec<u8>>, bytes: &[u8]) {
    if let Some(body) = body {
        body.extend_from_slice(&bytes[..bytes.len().min(MAX_KEPT_BODY - body.len())]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_short_printable_value_is_found() {
        let extract = Extract { slot: 0, left: b"id=".into(), right: b";".into() };
        assert_eq!(extract.find(b"a;id=x7;id=y;"), Some(&b"x7"[..]));
        let long = format!("id={};", "x".repeat(MAX_VALUE + 1));
        for body in ["", "id=x", "x;", "id=a\r\nEvil: 1;", "id=a b;", &long] {
            assert_eq!(extract.find(body.as_bytes()), None);
        }
    }

    #[test]
    fn a_kept_body_stops_at_its_limit() {
        let mut body = Vec::new();
        (0..3).for_each(|_| keep(&mut Some(&mut body), &vec![0; MAX_KEPT_BODY / 2 + 1]));
        assert_eq!(body.len(), MAX_KEPT_BODY);
    }
}
