//! The exchanges in flight on one connection, by their IDs.

use std::collections::VecDeque;

use maar_engine::Instant;

use super::ticket::Ticket;
use crate::protocol::ExchangeId;

#[derive(Clone, Copy, Debug)]
pub struct InFlight {
    pub id: ExchangeId,
    pub ticket: Ticket,
    /// When its answer began to come.
    pub first_byte: Option<Instant>,
    /// An `Upload` counts the bytes of its body.
    pub has_upload: bool,
    /// Its user extracts values from the answer.
    pub keeps_body: bool,
}

/// In the order of their IDs. Their deadlines rise in that order too, but for those of retries.
#[derive(Debug, Default)]
pub struct Exchanges {
    /// Apart, since most answers are for it, and many connections have no other.
    oldest: Option<InFlight>,
    later: VecDeque<InFlight>,
    latest_deadline: Instant,
    /// No deadline that is out of order is before this.
    early_deadline: Option<Instant>,
}

impl Exchanges {
    #[inline(always)]
    pub fn len(&self) -> usize {
        usize::from(self.oldest.is_some()) + self.later.len()
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.oldest.is_none()
    }

    /// Its ID is above all the others.
    #[inline(always)]
    pub fn push(&mut self, exchange: InFlight) {
        self.note_deadline(exchange.ticket.deadline);
        match self.oldest {
            None => self.oldest = Some(exchange),
            Some(_) => self.later.push_back(exchange),
        }
    }

    #[inline(always)]
    fn note_deadline(&mut self, deadline: Instant) {
        if deadline >= self.latest_deadline {
            self.latest_deadline = deadline;
        } else {
            self.early_deadline =
                Some(self.early_deadline.map_or(deadline, |own| own.min(deadline)));
        }
    }

    #[inline(always)]
    pub fn oldest(&self) -> Option<&InFlight> {
        self.oldest.as_ref()
    }

    pub fn iter(&self) -> impl Iterator<Item = &InFlight> {
        self.oldest.iter().chain(&self.later)
    }

    #[inline(never)]
    fn index_in_later(&self, id: ExchangeId) -> Option<usize> {
        self.later.binary_search_by_key(&id, |exchange| exchange.id).ok()
    }

    #[inline(always)]
    pub fn get_mut(&mut self, id: ExchangeId) -> Option<&mut InFlight> {
        if self.oldest()?.id == id {
            return self.oldest.as_mut();
        }
        let index = self.index_in_later(id)?;
        self.later.get_mut(index)
    }

    #[inline(always)]
    pub fn remove(&mut self, id: ExchangeId) -> Option<InFlight> {
        if self.oldest()?.id == id {
            return std::mem::replace(&mut self.oldest, self.later.pop_front());
        }
        self.later.remove(self.index_in_later(id)?)
    }

    /// The lowest ID in flight that is not below `first`.
    pub fn first_from(&self, first: ExchangeId) -> Option<ExchangeId> {
        let later = self.later.get(self.later.partition_point(|exchange| exchange.id < first));
        self.oldest().filter(|oldest| oldest.id >= first).or(later).map(|exchange| exchange.id)
    }

    /// No exchange times out before this.
    #[inline(always)]
    pub fn next_deadline(&self) -> Option<Instant> {
        let oldest = self.oldest()?.ticket.deadline;
        Some(self.early_deadline.map_or(oldest, |early| early.min(oldest)))
    }

    /// An exchange whose deadline has passed. With none, [`next_deadline`](Self::next_deadline) is after `now`.
    pub fn expired(&mut self, now: Instant) -> Option<ExchangeId> {
        if self.next_deadline()? > now {
            return None;
        }
        let expired =
            self.iter().find(|exchange| exchange.ticket.deadline <= now).map(|own| own.id);
        if expired.is_none() {
            self.forget_deadlines();
            let deadlines: Vec<_> = self.iter().map(|exchange| exchange.ticket.deadline).collect();
            deadlines.into_iter().for_each(|deadline| self.note_deadline(deadline));
        }
        expired
    }

    #[inline(always)]
    fn forget_deadlines(&mut self) {
        self.latest_deadline = Instant::ZERO;
        self.early_deadline = None;
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.oldest = None;
        self.later.clear();
        self.forget_deadlines();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::generator::tests::at;

    proptest! {
        #[test]
        fn each_exchange_expires_at_its_own_deadline(
            exchanges in prop::collection::vec((1..40u64, any::<bool>()), 1..20),
        ) {
            let mut table = Exchanges::default();
            for (id, &(deadline, _)) in (0..).zip(&exchanges) {
                let ticket = Ticket::until(at(deadline));
                table.push(InFlight { id, ticket, first_byte: None, has_upload: false, keeps_body: false });
            }
            for (id, _) in (0..).zip(&exchanges).filter(|(_, (_, is_answered))| *is_answered) {
                prop_assert_eq!(table.remove(id).map(|own| own.id), Some(id));
                prop_assert!(table.get_mut(id).is_none() && table.first_from(id) != Some(id));
            }
            while let Some(now) = table.next_deadline() {
                while let Some(id) = table.expired(now) {
                    prop_assert_eq!(table.remove(id).unwrap().ticket.deadline, now);
                }
                prop_assert!(table.next_deadline().is_none_or(|next| next > now));
            }
            prop_assert!(table.is_empty());
        }
    }
}
