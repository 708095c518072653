//! What a message's fields mean to maar, and whether they are well formed (RFC 9113 §8.2 and §8.3).

use crate::protocol::grpc;

/// The most that a message's fields may add up to, as SETTINGS_MAX_HEADER_LIST_SIZE counts.
pub const MAX_LIST: usize = 128 * 1024;

/// §8.2.2.
pub const OF_CONNECTION: [&[u8]; 5] =
    [b"connection", b"keep-alive", b"proxy-connection", b"transfer-encoding", b"upgrade"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Name {
    Method,
    Scheme,
    Path,
    Authority,
    Status,
    ContentLength,
    Expect,
    Te,
    GrpcStatus,
    Other,
    Forbidden,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Head,
    Connect,
    Other,
}

/// `T` is what a path stands for.
#[derive(Clone, Copy, Debug)]
pub enum Field<T> {
    Method(Method),
    Scheme,
    Path(T),
    Authority,
    Status(u16),
    Length(u64),
    ExpectsContinue,
    GrpcStatus(u8),
    Other,
    Malformed,
}

fn number(digits: &[u8]) -> Option<u64> {
    let add = |sum: u64, digit: &u8| {
        sum.checked_mul(10)?.checked_add(char::from(*digit).to_digit(10)?.into())
    };
    digits.iter().try_fold(0, add).filter(|_| !digits.is_empty())
}

impl Name {
    pub fn of(name: &[u8]) -> Self {
        let is_allowed =
            |byte: &u8| byte.is_ascii_graphic() && !byte.is_ascii_uppercase() && *byte != b':';
        match name {
            b":method" => Self::Method,
            b":scheme" => Self::Scheme,
            b":path" => Self::Path,
            b":authority" => Self::Authority,
            b":status" => Self::Status,
            b"content-length" => Self::ContentLength,
            b"expect" => Self::Expect,
            b"te" => Self::Te,
            b"grpc-status" => Self::GrpcStatus,
            _ if !name.is_empty()
                && name.iter().all(is_allowed)
                && !OF_CONNECTION.contains(&name) =>
            {
                Self::Other
            }
            _ => Self::Forbidden,
        }
    }

    #[inline]
    pub fn with<T>(self, value: &[u8], find: &impl Fn(&[u8]) -> T) -> Field<T> {
        let has_break =
            value.iter().fold(false, |has, byte| has | matches!(byte, 0 | b'\n' | b'\r'));
        if has_break || matches!(value, [b' ' | b'\t', ..] | [.., b' ' | b'\t']) {
            return Field::Malformed;
        }
        match (self, value) {
            (Self::Method | Self::Path | Self::Scheme, []) | (Self::Forbidden, _) => {
                Field::Malformed
            }
            (Self::Method, b"HEAD") => Field::Method(Method::Head),
            (Self::Method, b"CONNECT") => Field::Method(Method::Connect),
            (Self::Method, _) => Field::Method(Method::Other),
            (Self::Scheme, _) => Field::Scheme,
            (Self::Path, _) => Field::Path(find(value)),
            (Self::Authority, _) => Field::Authority,
            (Self::Status, [b'1'..=b'9', _, _]) => {
                number(value).map_or(Field::Malformed, |status| Field::Status(status as u16))
            }
            (Self::ContentLength, _) => number(value).map_or(Field::Malformed, Field::Length),
            (Self::Expect, _) if value.eq_ignore_ascii_case(b"100-continue") => {
                Field::ExpectsContinue
            }
            (Self::Te, _) if value.eq_ignore_ascii_case(b"trailers") => Field::Other,
            (Self::GrpcStatus, _) => Field::GrpcStatus(grpc::parse(value)),
            (Self::Status | Self::Te, _) => Field::Malformed,
            (Self::Expect | Self::Other, _) => Field::Other,
        }
    }
}

const METHOD: u8 = 1;
const SCHEME: u8 = 2;
const PATH: u8 = 4;
const AUTHORITY: u8 = 8;
const STATUS: u8 = 16;

/// One block of fields.
#[derive(Clone, Copy, Debug)]
pub struct Head<T> {
    pub method: Method,
    pub path: Option<T>,
    status: u16,
    pub length: Option<u64>,
    pub expects_continue: bool,
    pub grpc_status: Option<u8>,
    /// Which pseudo-header fields it has.
    pseudo: u8,
    has_regular: bool,
    pub(super) is_malformed: bool,
    size: usize,
}

impl<T> Default for Head<T> {
    #[inline(always)]
    fn default() -> Self {
        Self {
            method: Method::Other,
            path: None,
            status: 0,
            length: None,
            expects_continue: false,
            grpc_status: None,
            pseudo: 0,
            has_regular: false,
            is_malformed: false,
            size: 0,
        }
    }
}

impl<T: Copy> Head<T> {
    #[inline(always)]
    pub(super) fn add(&mut self, field: &Field<T>, size: usize) {
        let mut pseudo = 0;
        match *field {
            Field::Method(method) => (self.method, pseudo) = (method, METHOD),
            Field::Scheme => pseudo = SCHEME,
            Field::Path(path) => (self.path, pseudo) = (Some(path), PATH),
            Field::Authority => pseudo = AUTHORITY,
            Field::Status(status) => (self.status, pseudo) = (status, STATUS),
            Field::Length(length) => {
                self.is_malformed |=
                    self.length.replace(length).is_some_and(|other| other != length)
            }
            Field::ExpectsContinue => self.expects_continue = true,
            // An OK does not hide another status beside it.
            Field::GrpcStatus(code) => self.grpc_status = self.grpc_status.max(Some(code)),
            Field::Other => {}
            Field::Malformed => self.is_malformed = true,
        }
        self.is_malformed |= (self.pseudo & pseudo != 0) | (pseudo != 0 && self.has_regular);
        (self.pseudo, self.has_regular, self.size) =
            (self.pseudo | pseudo, self.has_regular | (pseudo == 0), self.size + size);
    }

    #[inline(always)]
    pub fn is_too_large(&self) -> bool {
        self.size > MAX_LIST
    }

    /// §8.3.1 and §8.5.
    #[inline(always)]
    pub fn is_request(&self) -> bool {
        let is_whole = match self.method {
            Method::Connect => self.pseudo == METHOD | AUTHORITY,
            _ => self.pseudo & !AUTHORITY == METHOD | SCHEME | PATH,
        };
        is_whole && !self.is_malformed
    }

    /// That of a well-formed response (§8.3.2 and §8.6).
    #[inline(always)]
    pub fn status(&self) -> Option<u16> {
        (self.pseudo == STATUS && !self.is_malformed && !self.is_too_large() && self.status != 101)
            .then_some(self.status)
    }

    pub fn is_trailers(&self) -> bool {
        self.pseudo == 0 && !self.is_malformed && !self.is_too_large()
    }
}
