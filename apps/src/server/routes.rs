//! From a request's target to what answers it.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Root,
    /// This many bytes of the pattern.
    Bytes(u64),
    /// The same, in chunks.
    Chunked(u64),
    /// The same, ended by closing the connection.
    UntilClose(u64),
    Status(u16),
    /// The root's answer, after this many milliseconds.
    Delay(u32),
    /// The request's body.
    Echo,
    Unknown,
}

impl Route {
    #[inline(always)]
    pub fn of(target: &[u8]) -> Self {
        if target == b"/" {
            Self::Root
        } else {
            Self::of_other(str::from_utf8(target).unwrap_or_default())
        }
    }

    fn of_other(target: &str) -> Self {
        let path = target.split_once('?').map_or(target, |(path, _)| path);
        // RFC 9112 §3.2.2: the absolute form.
        let path = path
            .strip_prefix("http://")
            .map_or(path, |rest| rest.find('/').map_or("/", |at| &rest[at..]));
        let route =
            match path.strip_prefix('/').map(|rest| rest.split_once('/').unwrap_or((rest, ""))) {
                Some(("", "")) => Some(Self::Root),
                Some(("echo", "")) => Some(Self::Echo),
                Some(("bytes", size)) => size.parse().ok().map(Self::Bytes),
                Some(("chunked", size)) => size.parse().ok().map(Self::Chunked),
                Some(("until-close", size)) => size.parse().ok().map(Self::UntilClose),
                Some(("delay", millis)) => millis.parse().ok().map(Self::Delay),
                Some(("status", code)) => {
                    code.parse().ok().filter(|code| (200..600).contains(code)).map(Self::Status)
                }
                _ => None,
            };
        route.unwrap_or(Self::Unknown)
    }
}
