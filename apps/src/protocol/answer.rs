//! What a whole answer says, in any protocol.

use crate::stats::Cause;

/// The end of an answer.
#[derive(Clone, Copy, Debug)]
pub struct Answer {
    /// Below 1,000, and zero in a protocol that has none.
    pub status: u16,
    /// The server keeps the connection open for another request.
    pub persists: bool,
    /// The flags below, and in the low bits one more than any gRPC status. As separate fields, they
    /// would keep an answer out of registers, which slows HTTP/2.
    findings: u8,
}

const WRONG_BODY: u8 = 0x80;
const SURPLUS: u8 = 0x40;
const GRPC: u8 = 0x1f;

impl Answer {
    pub const PLAIN: Self = Self { status: 0, persists: true, findings: 0 };

    /// An answer whose body has passed its checks if it `is_right`.
    #[inline(always)]
    pub fn checked(status: u16, persists: bool, is_right: bool) -> Self {
        Self { status, persists, findings: if is_right { 0 } else { WRONG_BODY } }
    }

    /// This answer, with more bytes after it. The connection is then out of step.
    pub fn with_surplus(self) -> Self {
        Self { persists: false, findings: self.findings | SURPLUS, ..self }
    }

    /// This answer, for a gRPC call that has ended with one of the 17 codes.
    #[inline(always)]
    pub fn with_grpc_status(self, code: u8) -> Self {
        Self { findings: self.findings | (code + 1), ..self }
    }

    #[inline(always)]
    pub fn grpc_status(self) -> Option<u8> {
        (self.findings & GRPC).checked_sub(1)
    }

    /// Why the request has failed although its answer is whole.
    #[inline(always)]
    pub fn fault(self) -> Option<Cause> {
        match self.findings {
            0 | 1 => None,
            all if all & SURPLUS != 0 => Some(Cause::Surplus),
            all if all & GRPC > 1 => Some(Cause::Grpc),
            _ => Some(Cause::WrongBody),
        }
    }
}
