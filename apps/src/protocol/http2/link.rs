//! What both roles do for a connection as a whole: frames, settings, pings and its window.

use std::ops::Range;

use super::decode::{Decoder, Table};
use super::encode;
use super::fields::{Head, MAX_LIST};
use super::frame::{self, Code, HEADER, Header, MAX_31, MAX_PAYLOAD};
use super::table::USUAL_SIZE;
use super::writer::{Body, Writer};
use crate::protocol::Stream;

/// §6.9.2.
const FIRST_WINDOW: u32 = 65_535;
/// What is offered for the connection, and by default for each stream. maar keeps nothing that it
/// has not made room for.
pub const OWN_WINDOW: u32 = 1 << 30;
const MAX_BLOCK: usize = 128 * 1024;
/// §10.5: how far frames that carry no message may outnumber the others.
const MAX_IDLE: u32 = 10_000;

/// What is left to a role. With a tag of its own, the compiler keeps its fields whole and in registers.
#[derive(Debug)]
#[repr(u8)]
pub enum Frame<'a, T> {
    Head {
        stream: u32,
        head: Head<T>,
        ends: bool,
    },
    /// A part of a frame. The first part has how much the frame `uses` of the window.
    Data {
        stream: u32,
        bytes: &'a [u8],
        ends: bool,
        uses: u32,
    },
    Control(Control),
}

/// A frame that carries no part of a message.
#[derive(Clone, Copy, Debug)]
pub enum Control {
    Reset {
        stream: u32,
        is_refused: bool,
    },
    Window {
        stream: u32,
        increment: u32,
    },
    /// A stream error, in a frame that may also be for a stream that is not open.
    Fault {
        stream: u32,
        code: Code,
    },
    /// The streams' windows may have changed.
    Settings,
    GoAway {
        last_stream: u32,
        is_error: bool,
    },
}

/// One stream's two windows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Flow {
    /// What it may send beyond the initial window.
    credit: i64,
    /// What it has received since it last gave credit.
    used: u32,
}

impl Flow {
    #[inline(always)]
    pub fn receive(&mut self, writer: &mut Writer, stream: u32, len: u32) {
        self.used += len;
        if self.used >= if stream == 0 { OWN_WINDOW } else { writer.stream_window } / 2 {
            writer.frame(
                frame::WINDOW_UPDATE,
                0,
                stream,
                &std::mem::take(&mut self.used).to_be_bytes(),
            );
        }
    }
}

/// The rest of a DATA frame.
#[derive(Clone, Copy, Debug)]
struct Arriving {
    stream: u32,
    left: usize,
    padding: usize,
    ends: bool,
    uses: u32,
}

#[derive(Debug)]
pub struct Link<T> {
    is_client: bool,
    /// The beginning of a frame.
    partial: Vec<u8>,
    data: Option<Arriving>,
    /// A block that awaits a CONTINUATION, the header of its first frame, and whether that was malformed.
    block: Vec<u8>,
    block_of: Option<(Header, bool)>,
    table: Table<T>,
    flow: Flow,
    idle: u32,
    pub has_settings: bool,
    pub max_streams: u32,
    initial_window: u32,
    /// The size of the peer's table, and whether it has yet to hear that we have emptied that.
    pub(super) table_size: usize,
    pub(super) owes_table_size: bool,
}

impl<T> Default for Link<T> {
    fn default() -> Self {
        let (is_client, partial, data, block, block_of, table, flow, idle, has_settings) =
            Default::default();
        // Until the peer's limit is known, one stream is sure to be within it.
        let (max_streams, initial_window, table_size, owes_table_size) =
            (1, FIRST_WINDOW, USUAL_SIZE, false);
        Self {
            is_client,
            partial,
            data,
            block,
            block_of,
            table,
            flow,
            idle,
            has_settings,
            max_streams,
            initial_window,
            table_size,
            owes_table_size,
        }
    }
}

/// How much of a frame has to be there before it is looked at.
#[inline(always)]
fn needed(header: Header) -> Result<usize, Code> {
    match header.kind {
        _ if header.len > MAX_PAYLOAD => Err(Code::FrameSize),
        frame::DATA => Ok(HEADER + usize::from(header.has(frame::PADDED)).min(header.len)),
        _ => Ok(HEADER + header.len),
    }
}

fn word(bytes: &[u8]) -> Result<u32, Code> {
    bytes.try_into().map(u32::from_be_bytes).map_err(|_| Code::FrameSize)
}

impl<T: Copy> Link<T> {
    /// Writes our preface (§3.4). A server allows `max_streams` at once, and a client has none to give.
    pub fn open(&mut self, writer: &mut Writer, max_streams: Option<u32>) {
        self.is_client = max_streams.is_none();
        if self.is_client {
            writer.preface();
        }
        let own = max_streams
            .map_or((frame::ENABLE_PUSH, 0), |most| (frame::MAX_CONCURRENT_STREAMS, most));
        let settings = [
            own,
            (frame::INITIAL_WINDOW_SIZE, writer.stream_window),
            (frame::MAX_HEADER_LIST_SIZE, MAX_LIST as u32),
        ]
        .map(|(key, value)| {
            let ([a, b], [c, d, e, f]) = (key.to_be_bytes(), value.to_be_bytes());
            [a, b, c, d, e, f]
        });
        writer.frame(frame::SETTINGS, 0, 0, settings.as_flattened());
        writer.frame(frame::WINDOW_UPDATE, 0, 0, &(OWN_WINDOW - FIRST_WINDOW).to_be_bytes());
    }

    #[inline]
    pub fn memory(&self) -> usize {
        self.partial.capacity() + self.block.capacity() + self.table.memory()
    }

    /// A message has been completed, or has moved on. That makes up for a few frames that carry none.
    #[inline(always)]
    pub fn note_progress(&mut self) {
        self.idle = self.idle.saturating_sub(4);
    }

    pub fn note_idle(&mut self) -> Result<(), Code> {
        self.idle += 1;
        if self.idle > MAX_IDLE { Err(Code::EnhanceYourCalm) } else { Ok(()) }
    }

    /// Reads `bytes` up to the next frame that concerns the role. An error is one of the connection.
    #[inline(always)]
    pub fn next<'a>(
        &mut self,
        (decoder, find): (&mut Decoder<T>, &impl Fn(&[u8]) -> T),
        writer: &mut Writer,
        bytes: &mut &'a [u8],
    ) -> Result<Option<Frame<'a, T>>, Code> {
        while !bytes.is_empty() {
            if let Some(data) = self.data.take() {
                return Ok(Some(self.go_on_with(data, bytes)));
            }
            let header =
                Header::read(bytes).filter(|_| self.partial.is_empty() && self.has_settings);
            if let Some(header) = header
                && self.block_of.is_none()
                && let Some((whole, rest)) = bytes.split_at_checked(needed(header)?)
            {
                let Header { kind, flags, stream, .. } = header;
                if kind == frame::DATA {
                    *bytes = rest;
                    let data = self.on_data(writer, header, &whole[HEADER..])?;
                    return Ok(Some(self.go_on_with(data, bytes)));
                }
                let is_plain = flags & !frame::END_STREAM == frame::END_HEADERS && stream != 0;
                if kind == frame::HEADERS && is_plain {
                    *bytes = rest;
                    let head = decoder.decode(&mut self.table, &whole[HEADER..], find);
                    let (head, ends) =
                        (head.ok_or(Code::Compression)?, header.has(frame::END_STREAM));
                    return Ok(Some(Frame::Head { stream, head, ends }));
                }
            }
            if let Some(frame) = self.read_other((decoder, find), writer, bytes)? {
                return Ok(Some(frame));
            }
        }
        Ok(None)
    }

    /// Reads one frame that is of a rarer kind, or that spans segments.
    #[inline(never)]
    fn read_other<'a>(
        &mut self,
        hpack: (&mut Decoder<T>, &impl Fn(&[u8]) -> T),
        writer: &mut Writer,
        bytes: &mut &'a [u8],
    ) -> Result<Option<Frame<'a, T>>, Code> {
        let mut gathered = None;
        let header = Header::read(bytes).filter(|_| self.partial.is_empty() && self.has_settings);
        let whole = match header.map(needed).transpose()?.and_then(|len| bytes.split_off(..len)) {
            Some(whole) => whole,
            None if self.gather(bytes)? => gathered.insert(std::mem::take(&mut self.partial)),
            None => return Ok(None),
        };
        let (header, payload) = (Header::read(whole).expect("it is whole"), &whole[HEADER..]);
        let found = if header.kind == frame::DATA && self.block_of.is_none() {
            self.on_data(writer, header, payload).map(|data| Some(self.go_on_with(data, bytes)))
        } else {
            self.on_other(hpack, writer, header, payload)
        };
        if let Some(mut emptied) = gathered.filter(|gathered| gathered.capacity() <= 512) {
            emptied.clear();
            self.partial = emptied;
        }
        found
    }

    /// Adds to the frame that has begun, and returns whether that is whole now.
    #[inline(never)]
    fn gather(&mut self, bytes: &mut &[u8]) -> Result<bool, Code> {
        loop {
            let header = Header::read(&self.partial);
            if !self.has_settings
                && header
                    .is_some_and(|header| header.kind != frame::SETTINGS || header.has(frame::ACK))
            {
                return Err(Code::Protocol);
            }
            let lack = header.map_or(Ok(HEADER), needed)? - self.partial.len();
            if lack == 0 || bytes.is_empty() {
                return Ok(lack == 0);
            }
            self.partial
                .extend_from_slice(bytes.split_off(..lack.min(bytes.len())).unwrap_or_default());
        }
    }

    /// §6.1.
    #[inline(always)]
    fn on_data(
        &mut self,
        writer: &mut Writer,
        header: Header,
        pad_length: &[u8],
    ) -> Result<Arriving, Code> {
        if header.has(frame::PADDED) && pad_length.is_empty() {
            return Err(Code::FrameSize);
        }
        let (padding, ends) =
            (pad_length.first().map_or(0, |&len| len.into()), header.has(frame::END_STREAM));
        let left = header
            .len
            .checked_sub(pad_length.len() + padding)
            .filter(|_| header.stream != 0)
            .ok_or(Code::Protocol)?;
        if left == 0 && !ends {
            self.note_idle()?;
        }
        self.flow.receive(writer, 0, header.len as u32);
        Ok(Arriving { stream: header.stream, left, padding, ends, uses: header.len as u32 })
    }

    #[inline(always)]
    fn go_on_with<'a>(&mut self, data: Arriving, rest: &mut &'a [u8]) -> Frame<'a, T> {
        let (bytes, after) = rest.split_at(data.left.min(rest.len()));
        let skipped = data.padding.min(after.len());
        *rest = &after[skipped..];
        let (left, padding) = (data.left - bytes.len(), data.padding - skipped);
        if left + padding > 0 {
            self.data = Some(Arriving { left, padding, uses: 0, ..data });
        }
        Frame::Data {
            stream: data.stream,
            bytes,
            ends: data.ends && left + padding == 0,
            uses: data.uses,
        }
    }

    fn on_other<'a>(
        &mut self,
        hpack: (&mut Decoder<T>, &impl Fn(&[u8]) -> T),
        writer: &mut Writer,
        header: Header,
        payload: &[u8],
    ) -> Result<Option<Frame<'a, T>>, Code> {
        let Header { kind, stream, .. } = header;
        // §4.3: nothing comes between the frames of a block.
        if self.block_of.map(|(first, _)| first.stream)
            != (kind == frame::CONTINUATION).then_some(stream)
        {
            return Err(Code::Protocol);
        }
        if kind != frame::HEADERS && kind != frame::WINDOW_UPDATE {
            self.note_idle()?;
        }
        let control = match (kind, stream) {
            (frame::HEADERS | frame::CONTINUATION, 1..) => {
                return self.on_block(hpack, header, payload);
            }
            (frame::PRIORITY, 1..) if payload.len() != 5 => {
                Some(Control::Fault { stream, code: Code::FrameSize })
            }
            (frame::PRIORITY, 1..) => (word(&payload[..4])? & MAX_31 == stream)
                .then_some(Control::Fault { stream, code: Code::Protocol }),
            (frame::RST_STREAM, 1..) => Some(Control::Reset {
                stream,
                is_refused: word(payload)? == Code::RefusedStream as u32,
            }),
            (frame::SETTINGS, 0) if header.has(frame::ACK) => {
                payload.is_empty().then_some(None).ok_or(Code::FrameSize)?
            }
            (frame::SETTINGS, 0) => {
                self.on_settings(payload)?;
                writer.frame(frame::SETTINGS, frame::ACK, 0, &[]);
                Some(Control::Settings)
            }
            (frame::PING, 0) if payload.len() != 8 => return Err(Code::FrameSize),
            (frame::PING, 0) => {
                if !header.has(frame::ACK) {
                    writer.frame(frame::PING, frame::ACK, 0, payload);
                }
                None
            }
            (frame::GOAWAY, 0) => {
                let (last_stream, code) = payload.get(..8).ok_or(Code::FrameSize)?.split_at(4);
                Some(Control::GoAway {
                    last_stream: word(last_stream)? & MAX_31,
                    is_error: ![Code::NoError as u32, Code::RefusedStream as u32]
                        .contains(&word(code)?),
                })
            }
            (frame::WINDOW_UPDATE, _) => match (stream, word(payload)? & MAX_31) {
                (0, 0) => return Err(Code::Protocol),
                (0, increment) => {
                    self.flow.credit += i64::from(increment);
                    (self.window() <= MAX_31.into()).then_some(None).ok_or(Code::FlowControl)?
                }
                (_, 0) => self
                    .note_idle()
                    .map(|()| Some(Control::Fault { stream, code: Code::Protocol }))?,
                (_, increment) => Some(Control::Window { stream, increment }),
            },
            // The client has turned pushes off, and a server takes none.
            (frame::PUSH_PROMISE, _) | (..=frame::CONTINUATION, _) => return Err(Code::Protocol),
            _ => None,
        };
        Ok(control.map(Frame::Control))
    }

    /// §6.2 and §6.10.
    fn on_block<'a>(
        &mut self,
        (decoder, find): (&mut Decoder<T>, &impl Fn(&[u8]) -> T),
        header: Header,
        mut payload: &[u8],
    ) -> Result<Option<Frame<'a, T>>, Code> {
        let (first, mut is_malformed) = self.block_of.take().unwrap_or((header, false));
        if header.kind == frame::HEADERS {
            let padding = if header.has(frame::PADDED) {
                *payload.split_off_first().ok_or(Code::FrameSize)?
            } else {
                0
            };
            if header.has(frame::HAS_PRIORITY) {
                is_malformed = word(&payload.split_off(..5).ok_or(Code::FrameSize)?[..4])? & MAX_31
                    == header.stream;
            }
            payload =
                &payload[..payload.len().checked_sub(padding.into()).ok_or(Code::Protocol)?];
        }
        if self.block.len() + payload.len() > MAX_BLOCK {
            return Err(Code::EnhanceYourCalm);
        }
        if !self.block.is_empty() || !header.has(frame::END_HEADERS) {
            self.block.extend_from_slice(payload);
        }
        if !header.has(frame::END_HEADERS) {
            self.block_of = Some((first, is_malformed));
            return Ok(None);
        }
        let gathered = std::mem::take(&mut self.block);
        let block = if gathered.is_empty() { payload } else { &gathered };
        let mut head = decoder.decode(&mut self.table, block, find).ok_or(Code::Compression)?;
        head.is_malformed |= is_malformed;
        Ok(Some(Frame::Head { stream: first.stream, head, ends: first.has(frame::END_STREAM) }))
    }

    /// §6.5.2.
    fn on_settings(&mut self, payload: &[u8]) -> Result<(), Code> {
        let (settings, []) = payload.as_chunks() else { return Err(Code::FrameSize) };
        if !std::mem::replace(&mut self.has_settings, true) {
            self.max_streams = u32::MAX;
        }
        for &[a, b, c, d, e, f] in settings {
            match (u16::from_be_bytes([a, b]), u32::from_be_bytes([c, d, e, f])) {
                (frame::HEADER_TABLE_SIZE, size) if (size as usize) < self.table_size => {
                    (self.table_size, self.owes_table_size) = (size as usize, true)
                }
                (frame::ENABLE_PUSH, value) if value > u32::from(!self.is_client) => {
                    return Err(Code::Protocol);
                }
                (frame::MAX_CONCURRENT_STREAMS, most) => self.max_streams = most,
                (frame::INITIAL_WINDOW_SIZE, size @ ..=MAX_31) => self.initial_window = size,
                (frame::INITIAL_WINDOW_SIZE, _) => return Err(Code::FlowControl),
                (frame::MAX_FRAME_SIZE, ..0x4000 | 0x100_0000..) => return Err(Code::Protocol),
                _ => {}
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn window(&self) -> i64 {
        i64::from(FIRST_WINDOW) + self.flow.credit
    }

    /// Adds to a stream's window. Returns false if that is too large then (§6.9.1).
    pub fn widen(&self, flow: &mut Flow, increment: u32) -> bool {
        flow.credit += i64::from(increment);
        i64::from(self.initial_window) + flow.credit <= MAX_31.into()
    }

    /// Writes the block that `write` appends.
    #[inline(always)]
    pub fn send_head(
        &mut self,
        writer: &mut Writer,
        stream: u32,
        ends: bool,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        writer.headers(
            stream,
            ends,
            #[inline(always)]
            |out| {
                if std::mem::take(&mut self.owes_table_size) {
                    [0, self.table_size]
                        .into_iter()
                        .for_each(|size| encode::integer(out, encode::TABLE_SIZE, size));
                }
                write(out);
            },
        );
    }

    /// How many bytes both windows allow a stream now, up to `most`.
    #[inline(always)]
    pub fn sendable(&self, flow: &Flow, most: usize) -> u64 {
        self.window().min(i64::from(self.initial_window) + flow.credit).clamp(0, most as i64) as u64
    }

    /// Writes a frame of at most `most` bytes from the start of `rest`, if both windows allow, and
    /// returns its length. The last ends the stream.
    #[inline(always)]
    pub fn send_data(
        &mut self,
        (writer, wire): (&mut Writer, &mut impl Stream),
        (stream, flow): (u32, &mut Flow),
        body: Body<'_>,
        rest: &mut Range<u64>,
        most: usize,
    ) -> u64 {
        let len = (rest.end - rest.start).min(self.sendable(flow, most));
        if len > 0 {
            let range = rest.start..rest.start + len;
            (rest.start, flow.credit, self.flow.credit) =
                (range.end, flow.credit - len as i64, self.flow.credit - len as i64);
            let flags = u8::from(rest.is_empty()) * frame::END_STREAM;
            writer.data(
                wire,
                Header { len: len as usize, kind: frame::DATA, flags, stream },
                body,
                range,
            );
            self.note_progress();
        }
        len
    }
}
