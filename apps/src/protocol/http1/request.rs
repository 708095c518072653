//! Writing requests.

use std::io::Write;

use crate::protocol::http::Request;
use crate::protocol::template::{Template, Turn};

/// What is queued first of a request: all of it, unless it is an upload.
pub struct Opening {
    /// Up to the length of a body that varies, or else all.
    head: Template,
    body: Option<Template>,
    is_chunked: bool,
    room: usize,
}

/// The head, without its last line end. If it `closes`, it asks for that in place of what the request's own fields say.
pub fn head(request: &Request, closes: bool) -> Template {
    let (texts, mut head) = (request.templates(), Template::of(format!("{} ", request.method)));
    head.append(&texts.target);
    head.push(format!(" HTTP/1.{}\r\n", u8::from(!request.is_http_10())));
    for ((name, _), value) in request.fields.iter().zip(&texts.fields) {
        let is_replaced = (closes && name.eq_ignore_ascii_case("connection"))
            || (texts.body.is_some() && name.eq_ignore_ascii_case("content-length"));
        if !is_replaced {
            head.push(format!("{name}: "));
            head.append(value);
            head.push("\r\n");
        }
    }
    head.push(if closes && !request.is_http_10() { "Connection: close\r\n" } else { "" });
    head
}

/// Ends a head, and frames `body` as one chunk.
fn write_chunked(out: &mut impl Write, body: &[u8]) {
    let chunk = if body.is_empty() {
        Ok(())
    } else {
        write!(out, "\r\n{:x}\r\n", body.len()).and_then(|()| out.write_all(body))
    };
    chunk.and_then(|()| out.write_all(b"\r\n0\r\n\r\n")).expect("there is room");
}

impl Opening {
    pub fn new(request: &Request, closes: bool) -> Self {
        let (mut head, is_chunked) = (head(request, closes), request.is_chunked());
        let body = request.varied.as_ref().and_then(|texts| texts.body.clone());
        match (&body, is_chunked) {
            (Some(_), true) => {}
            (Some(_), false) => head.push("Content-Length: "),
            (None, _) if request.shape().upload.is_some() => head.push("\r\n"),
            (None, false) => head.push([b"\r\n", &request.body.to_vec()[..]].concat()),
            (None, true) => {
                let mut rest = Vec::new();
                write_chunked(&mut rest, &request.body.to_vec());
                head.push(rest);
            }
        }
        let room = head.room() + body.as_ref().map_or(0, |body| 2 * body.room() + 32);
        Self { head, body, is_chunked, room }
    }

    pub fn fixed(&self) -> Option<&[u8]> {
        self.head.fixed().filter(|_| self.body.is_none())
    }

    /// What the other two methods need.
    #[inline(always)]
    pub fn room(&self) -> usize {
        self.room
    }

    /// Its body, if that varies.
    #[inline]
    pub fn body<'a>(&self, room: &'a mut [u8], turn: Turn) -> Option<&'a [u8]> {
        let len = self.body.as_ref()?.write(room, turn);
        Some(&room[..len])
    }

    /// Returns its length.
    #[inline(always)]
    pub fn write(&self, room: &mut [u8], turn: Turn) -> usize {
        let len = self.head.write(room, turn);
        match &self.body {
            Some(body) => len + self.write_body(body, &mut room[len..], turn),
            None => len,
        }
    }

    #[inline(never)]
    fn write_body(&self, body: &Template, room: &mut [u8], turn: Turn) -> usize {
        let (mut out, aside) = room.split_at_mut(room.len() - body.room());
        let (len, before) = (body.write(aside, turn), out.len());
        if self.is_chunked {
            write_chunked(&mut out, &aside[..len]);
        } else {
            for part in [itoa::Buffer::new().format(len).as_bytes(), b"\r\n\r\n", &aside[..len]] {
                out.write_all(part).expect("there is room");
            }
        }
        before - out.len()
    }
}
