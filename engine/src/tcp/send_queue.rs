//! The bytes that the application has handed over and the peer has not yet acknowledged.

use std::collections::VecDeque;
use std::ops::Range;

use super::payload::{LONG_NOTE, NOTE};
use super::{Env, Flags, Payload, State, Tcb};
use crate::cpu::{Summer, all_usually, cold_path, rarely};
use crate::memory::Recycle;
use crate::wire::{Seq, checksum};

/// The most that is queued at once, well inside half the sequence space.
const MAX_QUEUED: u32 = 1 << 30;
const MAX_PIECES: usize = 1024;
/// What a connection may hold in copies even when the shard has no more room for them.
const LEAST_COPIED: u32 = 32 * 1024;
/// How far ahead of the link a paced connection is fed.
const MOST_UNSENT: u32 = 64 * 1024;
/// Its copies are nearly all in flight, so it may have this many times the usual.
const PACED_SHARE: u32 = 8;

/// Storage for copies that is kept for the next connection, the last to be used first.
#[derive(Debug, Default)]
pub(super) struct SpareCopies {
    notes: Vec<Payload>,
    long_notes: Vec<Payload>,
    /// Where a message of middling length is made.
    scratch: Vec<u8>,
}

impl SpareCopies {
    const MAX_NOTES: usize = 16 * 1024;
    const MAX_LONG_NOTES: usize = 4096;

    #[inline]
    fn keep_note(&mut self, note: Payload) {
        if note.is_note() && self.notes.len() < Self::MAX_NOTES {
            self.notes.push(note);
        }
    }

    /// Returns the memory that the piece was counted for, beyond the stream of copies.
    fn keep_piece(&mut self, piece: Piece) -> usize {
        let Some(note) = piece.payload.filter(Payload::is_note) else { return 0 };
        if self.long_notes.len() < Self::MAX_LONG_NOTES {
            self.long_notes.push(note);
        }
        LONG_NOTE
    }
}

#[derive(Debug)]
struct Piece {
    end: Seq,
    /// The sequence number that offset zero of the piece's source would have.
    base: Seq,
    /// Without one, the source is the stream of all bytes ever copied.
    payload: Option<Payload>,
}

/// The queue from SND.UNA to `snd_end`, when it is more than one shared payload.
#[derive(Debug, Default)]
pub(super) struct Pieces {
    list: VecDeque<Piece>,
    copied: VecDeque<u8>,
    /// How many copied bytes have been acknowledged and dropped, wrapping.
    dropped: u32,
    /// The memory of the long notes in the list.
    in_notes: usize,
    /// Its bytes take time to make, so it is writable only when the link is about to need more.
    is_paced: bool,
}

impl Recycle for Pieces {
    fn recycle(&mut self) {
        self.list.clear();
        self.list.shrink_to(64);
        self.copied.clear();
        self.copied.shrink_to(64 * 1024);
        (self.in_notes, self.is_paced) = (0, false);
    }
}

impl Pieces {
    /// The memory of all its copies.
    fn held(&self) -> usize {
        self.copied.len() + self.in_notes
    }

    /// Adds a copy of `bytes`, which begin at `start`.
    fn push_copy(&mut self, start: Seq, bytes: &[u8]) {
        let (base, end) = (
            start - self.dropped.wrapping_add(self.copied.len() as u32),
            start + bytes.len() as u32,
        );
        match self.list.back_mut() {
            Some(last) if last.payload.is_none() => last.end = end,
            _ => self.list.push_back(Piece { end, base, payload: None }),
        }
        self.copied.extend(bytes);
    }
    /// Where the piece that has `seq` is in the list.
    fn position(&self, seq: Seq) -> usize {
        self.list.partition_point(|piece| !piece.end.after(seq))
    }

    #[inline(never)]
    fn read(&self, seq: Seq, out: &mut [u8], summer: Summer) -> u16 {
        let first = self.position(seq);
        let (mut done, mut sum) = (0, 0);
        for piece in self.list.range(first..) {
            let at = seq + done as u32;
            let len = (out.len() - done).min((piece.end - at) as usize);
            let (offset, part) = (at - piece.base, &mut out[done..done + len]);
            let part_sum = match &piece.payload {
                Some(payload) => payload.read(offset as usize, part, len, summer),
                None => {
                    self.read_copied(offset.wrapping_sub(self.dropped) as usize, part);
                    checksum::sum(summer, part)
                }
            };
            sum += u64::from(checksum::shifted(part_sum, done));
            done += len;
            if done == out.len() {
                break;
            }
        }
        checksum::fold(sum)
    }

    fn read_copied(&self, offset: usize, out: &mut [u8]) {
        let (front, back) = self.copied.as_slices();
        let back = &back[offset.saturating_sub(front.len())..];
        let front = &front[offset.min(front.len())..];
        let (first, second) = out.split_at_mut(front.len().min(out.len()));
        first.copy_from_slice(&front[..first.len()]);
        second.copy_from_slice(&back[..second.len()]);
    }

    fn drop_until(&mut self, una: Seq, spares: &mut SpareCopies) {
        while let Some(piece) = self.list.front() {
            if piece.payload.is_none() {
                let offset = piece.end.earlier(una) - piece.base;
                self.copied.drain(..offset.wrapping_sub(self.dropped) as usize);
                self.dropped = offset;
            }
            if piece.end.after(una) {
                break;
            }
            self.in_notes -= self.list.pop_front().map_or(0, |piece| spares.keep_piece(piece));
        }
    }
}

impl Tcb {
    /// The shared payload that the queued byte at `seq` is of, its offset there, and how many
    /// bytes of that follow in the queue.
    pub fn shared_at(&self, seq: Seq) -> Option<(&Payload, usize, usize)> {
        let (payload, base, end) = match self.queued_pieces() {
            Some(pieces) => {
                let piece = pieces.list.get(pieces.position(seq))?;
                (&piece.payload, piece.base, piece.end)
            }
            None => (&self.payload, self.payload_base, self.snd_end),
        };
        Some((
            payload.as_ref().filter(|payload| !payload.is_note())?,
            (seq - base) as usize,
            (end - seq) as usize,
        ))
    }

    /// Writes the `len` queued bytes from `seq` on to `room`, and returns their ones' complement
    /// sum. What follows them in `room` may be overwritten.
    #[inline(always)]
    pub fn read_queued(&self, seq: Seq, room: &mut [u8], len: usize, summer: Summer) -> u16 {
        match &self.payload {
            _ if len == 0 => 0,
            Some(payload) => payload.read((seq - self.payload_base) as usize, room, len, summer),
            None => self.queued_pieces().expect("only queued bytes are sent").read(
                seq,
                &mut room[..len],
                summer,
            ),
        }
    }

    #[inline(always)]
    fn queued_pieces(&self) -> Option<&Pieces> {
        if self.has(Flags::PIECES) { self.cold.pieces.as_deref() } else { None }
    }

    /// How many more bytes may be queued by reference.
    #[inline(always)]
    fn shared_room(&self) -> u32 {
        let is_full = self.queued_pieces().is_some_and(|pieces| pieces.list.len() >= MAX_PIECES);
        if is_full || self.has(Flags::FIN_QUEUED) || self.state == State::Closed {
            return 0;
        }
        MAX_QUEUED - self.snd_end.past(self.snd_una)
    }

    /// How many copied bytes the connection holds, and how many it may.
    fn copy_limit(&self, env: &Env) -> (u32, u32) {
        let (held, is_paced) = self
            .queued_pieces()
            .map_or((0, false), |pieces| (pieces.held() as u32, pieces.is_paced));
        let own = if is_paced {
            env.send_buffer.saturating_mul(PACED_SHARE).min(MAX_QUEUED / 2)
        } else {
            env.send_buffer
        };
        let of_shard = env.send_memory.saturating_add(held.into()).max(LEAST_COPIED.into());
        (held, of_shard.min(own.into()) as u32)
    }

    /// Whether at least half of each limit is free.
    #[inline(always)]
    pub fn is_writable(&self, env: &Env) -> bool {
        self.can_begin_queue() || self.has_room_beside_queued(env)
    }

    #[inline(never)]
    fn has_room_beside_queued(&self, env: &Env) -> bool {
        let Some(pieces) = self.queued_pieces() else {
            return self.shared_room() >= MAX_QUEUED / 2;
        };
        let (held, limit) = self.copy_limit(env);
        self.shared_room() >= MAX_QUEUED / 2
            && held <= limit / 2
            && pieces.list.len() <= MAX_PIECES / 2
            && !(pieces.is_paced && self.unsent() > MOST_UNSENT / 2)
    }

    /// Whether the application waits to hear that all its bytes are acknowledged, and they are.
    #[inline]
    pub fn owes_delivered(&self) -> bool {
        // A reset forgets what was never sent.
        self.has(Flags::WANTS_DELIVERED) && !self.snd_una.before(self.snd_end) && self.is_wanted()
    }

    /// Where the acknowledged bytes end. Neither SYN nor FIN moves this.
    pub fn delivered_end(&self) -> Seq {
        if self.state.is_opening() { self.snd_una + 1 } else { self.snd_una.earlier(self.snd_end) }
    }

    /// Queues as much of `range` of the endlessly repeated `payload` as there is room for.
    #[inline(always)]
    pub fn queue_shared(&mut self, payload: &Payload, range: Range<u64>, env: &mut Env) -> u64 {
        // Nearly always, a short message goes from its start into an empty queue.
        if all_usually!(
            range.start == 0,
            (1..=MAX_QUEUED.into()).contains(&range.end),
            range.end <= payload.bytes().len() as u64,
            self.can_begin_queue(),
        ) {
            self.begin_queue(payload.clone(), range.end as u32);
            return range.end;
        }
        cold_path();
        self.queue_any_shared(payload, range, env).into()
    }

    /// Whether the queue is empty, and takes bytes.
    #[inline(always)]
    fn can_begin_queue(&self) -> bool {
        all_usually!(
            self.state != State::Closed,
            self.payload.is_none(),
            !self.has(Flags::PIECES | Flags::FIN_QUEUED),
        )
    }

    /// Puts the first `len` bytes of `payload` in a queue that is empty.
    #[inline(always)]
    fn begin_queue(&mut self, payload: Payload, len: u32) {
        // There is none to drop, which an assignment would check again.
        std::mem::forget(self.payload.replace(payload));
        self.payload_base = self.snd_end;
        self.snd_end += len;
    }

    #[inline(never)]
    fn queue_any_shared(&mut self, payload: &Payload, range: Range<u64>, env: &mut Env) -> u32 {
        let period = payload.bytes().len() as u64;
        let len = range.end.saturating_sub(range.start).min(self.shared_room().into()) as u32;
        if len == 0 || period == 0 {
            return 0;
        }
        let offset = if range.start < period { range.start } else { range.start % period };
        // An offset has to stay below 2³² to the end of the piece.
        if offset + u64::from(len) > u64::from(u32::MAX) {
            let rest = &payload.bytes()[offset as usize..];
            return self.queue_copy(&rest[..rest.len().min(len as usize)], env);
        }
        let (payload, base, end) =
            (payload.clone(), self.snd_end - offset as u32, self.snd_end + len);
        if self.payload.is_none() && !self.has(Flags::PIECES) {
            (self.payload, self.payload_base) = (Some(payload), base);
        } else {
            self.pieces(env).list.push_back(Piece { end, base, payload: Some(payload) });
        }
        self.snd_end = end;
        len
    }

    /// Queues a copy of as many of `bytes` as there is room for.
    pub fn queue_copy(&mut self, bytes: &[u8], env: &mut Env) -> u32 {
        let (held, limit) = self.copy_limit(env);
        let len = bytes.len().min(self.shared_room().min(limit.saturating_sub(held)) as usize);
        if len > 0 {
            let start = self.snd_end;
            self.pieces(env).push_copy(start, &bytes[..len]);
            self.snd_end += len as u32;
            env.send_memory -= len as i64;
        }
        len as u32
    }

    /// How many more bytes [`queue_made`](Self::queue_made) should be given. It can take that below zero.
    #[inline]
    pub fn paced_room(&self, env: &Env) -> i64 {
        let (held, limit) = self.copy_limit(env);
        (i64::from(limit) - i64::from(held)).min(i64::from(MOST_UNSENT) - i64::from(self.unsent()))
    }

    #[inline(always)]
    pub fn unsent_copies(&self) -> u32 {
        self.queued_pieces().map_or(0, |pieces| self.unsent().min(pieces.held() as u32))
    }

    /// Queues what `fill` writes to a room of `most`, whatever the limit on copies, and paces the connection.
    #[inline(always)]
    pub fn queue_made(
        &mut self,
        most: usize,
        env: &mut Env,
        fill: impl FnOnce(&mut [u8]) -> usize,
    ) {
        // Nearly always, a short message goes into an empty queue, and needs no pooled record.
        if (1..=NOTE).contains(&most)
            && self.can_begin_queue()
            && let Some(mut note) = env.spare_copies.notes.pop()
        {
            let len = note.write_note(0..most, fill);
            self.begin_queue(note, len as u32);
        } else {
            self.queue_any_made(most, env, fill);
        }
    }

    #[inline(never)]
    fn queue_any_made(
        &mut self,
        most: usize,
        env: &mut Env,
        fill: impl FnOnce(&mut [u8]) -> usize,
    ) {
        if most == 0 || self.has(Flags::FIN_QUEUED) || self.state == State::Closed {
            return;
        }
        let start = self.snd_end;
        let offset = self.payload.as_ref().map_or(0, |queued| {
            if queued.is_note() { (start - self.payload_base) as usize } else { NOTE }
        });
        if offset + most <= NOTE && !self.has(Flags::PIECES) {
            self.snd_end += self
                .payload
                .get_or_insert_with(|| Payload::blank_note(NOTE))
                .write_note(offset..offset + most, fill) as u32;
            self.payload_base = start - offset as u32;
            return;
        }
        let (pieces, spares) = (self.pieces(env), &mut env.spare_copies);
        let (held, len);
        (held, pieces.is_paced) = (pieces.held(), true);
        if (LONG_NOTE / 2..=LONG_NOTE).contains(&most) {
            let mut note =
                spares.long_notes.pop().unwrap_or_else(|| Payload::blank_note(LONG_NOTE));
            len = note.write_note(0..most, fill);
            pieces.list.push_back(Piece {
                end: start + len as u32,
                base: start,
                payload: Some(note),
            });
            pieces.in_notes += LONG_NOTE;
        } else {
            spares.scratch.resize(spares.scratch.len().max(most), 0);
            len = fill(&mut spares.scratch[..most]);
            pieces.push_copy(start, &spares.scratch[..len]);
        }
        env.send_memory -= (pieces.held() - held) as i64;
        self.snd_end += len as u32;
    }

    /// Has the application told if sending has made the connection writable.
    #[inline(always)]
    pub fn note_room(&mut self, env: &Env) {
        if self.has(Flags::WANTS_WRITABLE) && self.is_writable(env) {
            self.flags |= Flags::NOTIFY;
        }
    }

    #[inline(never)]
    fn pieces(&mut self, env: &mut Env) -> &mut Pieces {
        self.flags |= Flags::PIECES;
        let pieces = self.cold.attach(env).pieces.get_or_insert_with(|| env.pieces.take());
        match self.payload.take() {
            Some(note) if note.is_note() => {
                let bytes = &note.bytes()[..(self.snd_end - self.payload_base) as usize];
                pieces.push_copy(self.payload_base, bytes);
                env.send_memory -= bytes.len() as i64;
                env.spare_copies.keep_note(note);
            }
            payload @ Some(_) => {
                pieces.list.push_back(Piece { end: self.snd_end, base: self.payload_base, payload })
            }
            None => {}
        }
        pieces
    }

    /// Lets go of what lies before SND.UNA.
    #[inline(always)]
    pub(super) fn trim_queue(&mut self, env: &mut Env) {
        if self.has(Flags::WANTS_WRITABLE | Flags::WANTS_DELIVERED | Flags::PIECES) {
            self.trim_pieces(env);
        } else {
            self.trim_payload(env);
        }
    }

    /// Trims a queue that is one payload, and that nobody waits for.
    #[inline(always)]
    pub(super) fn trim_payload(&mut self, env: &mut Env) {
        if !self.snd_una.before(self.snd_end) {
            self.drop_payload(env);
        }
    }

    #[inline(always)]
    fn drop_payload(&mut self, env: &mut Env) {
        if let Some(payload) = self.payload.take()
            && rarely(payload.is_alone())
        {
            env.spare_copies.keep_note(payload);
        }
    }

    #[inline(never)]
    fn trim_pieces(&mut self, env: &mut Env) {
        if !self.snd_una.before(self.snd_end) {
            self.clear_queue(env);
        } else if let Some(pieces) = self.cold.attached().and_then(|cold| cold.pieces.as_mut()) {
            let held = pieces.held();
            pieces.drop_until(self.snd_una, &mut env.spare_copies);
            env.send_memory += (held - pieces.held()) as i64;
        }
        if (self.has(Flags::WANTS_WRITABLE) && self.is_writable(env)) || self.owes_delivered() {
            self.flags |= Flags::NOTIFY;
        }
    }

    #[inline(always)]
    pub(super) fn clear_queue(&mut self, env: &mut Env) {
        self.drop_payload(env);
        if self.has(Flags::PIECES) {
            self.drop_pieces(env);
        }
    }

    #[inline(never)]
    fn drop_pieces(&mut self, env: &mut Env) {
        self.flags -= Flags::PIECES;
        if let Some(mut pieces) = self.cold.pieces.take() {
            env.send_memory += pieces.held() as i64;
            pieces.list.drain(..).for_each(|piece| _ = env.spare_copies.keep_piece(piece));
            env.pieces.put(pieces);
        }
        self.cold.shed(env);
    }
}
