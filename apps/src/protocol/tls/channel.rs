//! The TLS of one connection.

use super::handshake::Handshake;
use super::inbox::Inbox;
use super::traffic::Traffic;

#[derive(Default)]
pub(super) enum Stage {
    /// Before TCP's handshake, or after a fault. What arrives is ignored.
    #[default]
    Off,
    Handshaking(Handshake),
    Open(Traffic),
}

#[derive(Default)]
pub struct Channel {
    pub(super) stage: Stage,
    pub(super) inbox: Option<Box<Inbox>>,
    /// The last byte that was copied to the inbox has also been left with TCP. So TCP offers it again
    /// when reading resumes, and reports the peer's FIN no sooner.
    pub(super) has_bookmark: bool,
}

impl Channel {
    /// Whether the handshake is done, and nothing has gone wrong since.
    #[inline(always)]
    pub fn is_open(&self) -> bool {
        matches!(self.stage, Stage::Open(_))
    }

    /// Whether the peer has sent close_notify.
    pub fn has_ended(&self) -> bool {
        matches!(&self.stage, Stage::Open(traffic) if traffic.peer_has_closed)
    }

    #[inline(always)]
    pub(super) fn traffic(&mut self) -> Option<&mut Traffic> {
        if let Stage::Open(traffic) = &mut self.stage { Some(traffic) } else { None }
    }
}
