//! The status of a gRPC call, after gRPC's PROTOCOL-HTTP2 and its mapping from HTTP's statuses.

const UNKNOWN: u8 = 2;

pub const NAMES: [&str; 17] = [
    "OK",
    "CANCELLED",
    "UNKNOWN",
    "INVALID_ARGUMENT",
    "DEADLINE_EXCEEDED",
    "NOT_FOUND",
    "ALREADY_EXISTS",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "FAILED_PRECONDITION",
    "ABORTED",
    "OUT_OF_RANGE",
    "UNIMPLEMENTED",
    "INTERNAL",
    "UNAVAILABLE",
    "DATA_LOSS",
    "UNAUTHENTICATED",
];

/// The status that a `grpc-status` field gives. Any other value than the 17 codes is UNKNOWN.
pub fn parse(value: &[u8]) -> u8 {
    let code = str::from_utf8(value).ok().and_then(|digits| digits.parse().ok());
    code.filter(|&code| usize::from(code) < NAMES.len()).unwrap_or(UNKNOWN)
}

/// The status of a call whose response ends without a `grpc-status`, as a proxy's own does.
pub fn of_http(status: u16) -> u8 {
    match status {
        400 => 13,
        401 => 16,
        403 => 7,
        404 => 12,
        429 | 502..=504 => 14,
        _ => UNKNOWN,
    }
}
