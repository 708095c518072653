//! A request's fields, made ready once and put in each connection's dynamic table at their first use.

use super::encode::{self, INDEXED, INSERTED, LITERAL};
use super::fields::OF_CONNECTION;
use super::table::{ENTRY_OVERHEAD, STATIC};
use crate::protocol::http::Request;
use crate::protocol::template::{Template, Turn};

/// This many of a run's distinct fields may go in a table. Their indexes then take one byte.
const MAX_KNOWN: usize = 64;

/// What one connection has put in the server's table. Nothing is ever evicted from that.
#[derive(Debug)]
pub struct Inserted {
    /// For each of the run's fields, how many had been inserted once it was. Zero if it has not been.
    ordinals: [u8; MAX_KNOWN],
    count: u8,
    size: usize,
}

impl Default for Inserted {
    fn default() -> Self {
        Self { ordinals: [0; _], count: 0, size: 0 }
    }
}

enum Line {
    Static(u8),
    /// Its number among the run's fields, its size in a table, and its bytes if it is inserted and if it is not.
    Fixed {
        number: usize,
        size: usize,
        inserted: Vec<u8>,
        literal: Vec<u8>,
    },
    Varied {
        name: Vec<u8>,
        value: Template,
    },
}

pub struct Block(Vec<Line>);

impl Block {
    /// `known` has the fields of the run's earlier requests. If the body varies, its length is left out.
    pub fn new(request: &Request, scheme: &str, known: &mut Vec<(String, Vec<u8>)>) -> Self {
        let texts = request.templates();
        let mut fields: Vec<_> =
            request.fields.iter().map(|field| field.0.to_lowercase()).zip(texts.fields).collect();
        // RFC 9113 §8.3.1.
        let authority = fields
            .iter()
            .find(|field| field.0 == "host")
            .map(|field| (":authority", field.1.clone()));
        fields.retain_mut(|(name, value)| match name.as_str() {
            "host" => false,
            "content-length" => texts.body.is_none(),
            // RFC 9113 §8.2.2: this is the only value that TE may have.
            "te" => {
                let mut codings = value.fixed().unwrap_or_default().split(|&byte| byte == b',');
                let has_trailers =
                    codings.any(|own| own.trim_ascii().eq_ignore_ascii_case(b"trailers"));
                *value = Template::of("trailers");
                has_trailers
            }
            name => !OF_CONNECTION.contains(&name.as_bytes()),
        });
        let pseudo =
            [(":method", Template::of(request.method.as_str())), (":scheme", Template::of(scheme))];
        let pseudo = pseudo.into_iter().chain(authority).chain([(":path", texts.target)]);
        let line = |(name, value): (String, Template)| {
            let Some(text) = value.fixed() else {
                return Line::Varied { name: encode::name(LITERAL, &name), value };
            };
            if let Some(index) =
                STATIC.iter().position(|entry| entry.0 == name && entry.1.as_bytes() == text)
            {
                return Line::Static(INDEXED.0 | (index as u8 + 1));
            }
            let [inserted, literal] = [INSERTED, LITERAL].map(|prefix| {
                let mut bytes = encode::name(prefix, &name);
                encode::short_string(&mut bytes, text);
                bytes
            });
            let (size, field) = (name.len() + text.len() + ENTRY_OVERHEAD, (name, text.to_vec()));
            let number = known.iter().position(|other| *other == field).unwrap_or(known.len());
            known.extend((number == known.len() && number < MAX_KNOWN).then_some(field));
            Line::Fixed { number, size, inserted, literal }
        };
        Self(pseudo.map(|(name, value)| (name.into(), value)).chain(fields).map(line).collect())
    }

    /// The scratch space that it needs.
    pub fn room(&self) -> usize {
        self.0
            .iter()
            .map(|line| if let Line::Varied { value, .. } = line { value.room() } else { 0 })
            .max()
            .unwrap_or(0)
    }

    /// For a connection whose server has a table of `capacity`.
    #[inline(always)]
    pub fn write(
        &self,
        out: &mut Vec<u8>,
        (table, capacity): (&mut Inserted, usize),
        scratch: &mut [u8],
        turn: Turn,
    ) {
        for line in &self.0 {
            match line {
                Line::Static(index) => out.push(*index),
                Line::Fixed { number, size, inserted, literal } => {
                    match table.ordinals.get_mut(*number) {
                        Some(ordinal @ 1..) => {
                            out.push(INDEXED.0 | (STATIC.len() as u8 + 1 + table.count - *ordinal))
                        }
                        Some(ordinal) if table.size + size <= capacity => {
                            (table.count, table.size) = (table.count + 1, table.size + size);
                            *ordinal = table.count;
                            out.extend_from_slice(inserted);
                        }
                        _ => out.extend_from_slice(literal),
                    }
                }
                Line::Varied { name, value } => {
                    let len = value.write(scratch, turn);
                    out.extend_from_slice(name);
                    encode::plain_string(out, scratch[..len].trim_ascii());
                }
            }
        }
    }
}
