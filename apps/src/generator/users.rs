//! Users who each have a connection of their own, and how far each has come in its journey.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use maar_engine::{ConnId, Instant};

use super::mix::Mix;
use super::ticket::{Destination, UserId};
use crate::plan::{Journey, JourneyStep};
use crate::protocol::Kind;
use crate::support::by_slot::BySlot;

/// What a user wants next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Request,
    /// It waits for a request that is in flight.
    Blocked,
    Think {
        until: Instant,
    },
    /// Its next request is for another origin than its connection's.
    Move,
    Done,
}

/// The requests that a user will never send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rest {
    pub requests: u64,
    /// Its journey has think times, so they were not all due at once.
    pub thinks: bool,
}

/// A step among those of all journeys, which follow one another in one list.
#[derive(Debug)]
struct PlannedStep {
    step: JourneyStep,
    journey: usize,
    requests: Mix,
    /// The requests of the journey's later steps.
    later: u64,
    /// The origin of the journey's next step, if there is one.
    next_origin: Option<usize>,
}

#[derive(Debug)]
struct User<C> {
    /// Among the users of its journey.
    number: u32,
    /// The step of its latest request, and how many more requests that step has for it.
    step: u32,
    left: u32,
    /// Its requests that have not ended, with a connection or in the retry queue.
    in_flight: u32,
    /// It starts no more requests.
    is_cut: bool,
    /// It is in the queue of those that are due.
    is_queued: bool,
    /// The end of the think time before its next request, or zero.
    think_until: Instant,
    connection: Option<C>,
    values: Vec<Vec<u8>>,
}

/// `C` names a connection.
#[derive(Debug)]
pub struct Users<C = ConnId> {
    journeys: Vec<Journey>,
    steps: Vec<PlannedStep>,
    /// Where each journey begins among them.
    first_steps: Vec<u32>,
    /// How many users have begun each journey.
    arrived: Vec<u32>,
    journey_mix: Mix,
    next_journey: u16,
    records: Vec<User<C>>,
    free: Vec<UserId>,
    by_slot: BySlot<Option<UserId>>,
    /// Those that no callback of their own connection will move on, by when they are due.
    queue: BinaryHeap<Reverse<(Instant, UserId)>>,
    /// No user arrives any more, and none goes on after a think time.
    is_ending: bool,
}

impl<C: Copy + PartialEq> Users<C> {
    /// `weights` are those of the load's requests.
    pub fn new(journeys: Vec<Journey>, weights: &[u32], core: u64) -> Self {
        let mut steps = Vec::new();
        let mut first_steps = Vec::new();
        for (number, journey) in journeys.iter().enumerate() {
            first_steps.push(steps.len() as u32);
            let mut later = journey.requests();
            for (index, step) in journey.steps.iter().enumerate() {
                later -= u64::from(step.repeat);
                let weights = step.requests.clone().map(|kind| weights[usize::from(kind)]);
                steps.push(PlannedStep {
                    step: step.clone(),
                    journey: number,
                    requests: Mix::new(weights, core),
                    later,
                    next_origin: journey.steps.get(index + 1).map(|next| next.origin),
                });
            }
        }
        let mut journey_mix = Mix::new(journeys.iter().map(|journey| journey.weight), core);
        Self {
            arrived: vec![0; journeys.len()],
            journeys,
            steps,
            first_steps,
            next_journey: journey_mix.pick(),
            journey_mix,
            records: Vec::new(),
            free: Vec::new(),
            by_slot: BySlot::default(),
            queue: BinaryHeap::new(),
            is_ending: false,
        }
    }

    #[inline]
    pub fn len(&self) -> u64 {
        (self.records.len() - self.free.len()) as u64
    }

    /// How many requests follow the first of a user, on average.
    pub fn mean_followers(&self) -> f64 {
        let weight = |journey: &Journey| f64::from(journey.weight);
        let all = self.journeys.iter().map(|own| weight(own) * (own.requests() - 1) as f64);
        all.sum::<f64>() / self.journeys.iter().map(weight).sum::<f64>()
    }

    /// Where the next user to arrive goes first.
    #[inline]
    pub fn next_destination(&self) -> Destination {
        let journey = usize::from(self.next_journey);
        let origin = self.journeys[journey].steps[0].origin;
        Destination { origin, user_number: Some(self.arrived[journey]) }
    }

    /// Where its latest request goes.
    pub fn destination(&self, id: UserId) -> Destination {
        let (user, planned) = self.get(id);
        Destination { origin: planned.step.origin, user_number: Some(user.number) }
    }

    pub fn arrive(&mut self) -> UserId {
        let journey = std::mem::replace(&mut self.next_journey, self.journey_mix.pick());
        let step = self.first_steps[usize::from(journey)];
        let id = self.free.pop().unwrap_or(UserId::new(self.records.len()));
        let arrived = &mut self.arrived[usize::from(journey)];
        let user = User {
            number: std::mem::replace(arrived, arrived.wrapping_add(1)),
            step,
            left: self.steps[step as usize].step.repeat,
            in_flight: 0,
            is_cut: false,
            is_queued: false,
            think_until: Instant::ZERO,
            connection: None,
            values: Vec::new(),
        };
        match self.records.get_mut(id.index()) {
            Some(record) => *record = user,
            None => self.records.push(user),
        }
        id
    }

    /// Forgets a user that is [done](Next::Done), has no connection, and has just left the queue.
    pub fn leave(&mut self, id: UserId) -> Rest {
        self.free.push(id);
        self.cut(id)
    }

    #[inline(always)]
    fn get(&self, id: UserId) -> (&User<C>, &PlannedStep) {
        let user = &self.records[id.index()];
        (user, &self.steps[user.step as usize])
    }

    /// The step of its latest request.
    #[inline(always)]
    pub fn step(&self, id: UserId) -> &JourneyStep {
        &self.get(id).1.step
    }

    /// Its connection, if it has one, can have `capacity` requests in flight.
    #[inline]
    pub fn next(&self, id: UserId, capacity: usize, now: Instant) -> Next {
        let (user, PlannedStep { step, next_origin, .. }) = self.get(id);
        if user.in_flight > 0 {
            // Only the repeats of a step that needs nothing from its answers overlap.
            let overlaps = user.left > 0
                && step.extracts.is_empty()
                && step.think_time.is_zero()
                && user.connection.is_some();
            let has_room = (user.in_flight as usize) < capacity;
            return if overlaps && has_room { Next::Request } else { Next::Blocked };
        }
        if user.is_cut || (self.is_ending && user.think_until != Instant::ZERO) {
            return Next::Done;
        }
        match *next_origin {
            _ if user.think_until > now => Next::Think { until: user.think_until },
            _ if user.left > 0 => Next::Request,
            None => Next::Done,
            Some(origin) if user.connection.is_some() && origin != step.origin => Next::Move,
            Some(_) => Next::Request,
        }
    }

    /// Starts the request that [`next`](Self::next) has announced.
    #[inline]
    pub fn start_request(&mut self, id: UserId) -> Kind {
        let user = &mut self.records[id.index()];
        if user.left == 0 {
            user.step += 1;
            user.left = self.steps[user.step as usize].step.repeat;
        }
        user.left -= 1;
        user.in_flight += 1;
        user.think_until = Instant::ZERO;
        let planned = &mut self.steps[user.step as usize];
        planned.step.requests.start + planned.requests.pick()
    }

    /// Whether its connection is about to send the user's last request for that origin, with
    /// `in_flight` others before it.
    #[inline(always)]
    pub fn is_at_last_request(&self, id: UserId, in_flight: usize) -> bool {
        let (user, planned) = self.get(id);
        user.left == 0
            && user.in_flight as usize == in_flight + 1
            && (user.is_cut || planned.next_origin != Some(planned.step.origin))
    }

    #[inline(always)]
    pub fn values(&self, id: UserId) -> &[Vec<u8>] {
        &self.records[id.index()].values
    }

    /// Takes its step's values from the `body` of an answer. Returns false if one is missing.
    pub fn extract(&mut self, id: UserId, body: &[u8]) -> bool {
        let User { step, ref mut values, .. } = self.records[id.index()];
        self.steps[step as usize].step.extracts.iter().all(|extract| {
            values.resize(values.len().max(extract.slot + 1), Vec::new());
            extract.find(body).map(|value| value.clone_into(&mut values[extract.slot])).is_some()
        })
    }

    /// One of its requests has ended, on the connection `via` or in the retry queue.
    #[inline]
    pub fn end_request(&mut self, id: UserId, via: Option<C>, now: Instant) {
        let think_time = self.step(id).think_time;
        let user = &mut self.records[id.index()];
        user.in_flight -= 1;
        if !think_time.is_zero() {
            user.think_until = now + think_time;
        }
        if via.is_none() || user.connection != via {
            self.enqueue(id, now);
        }
    }

    pub fn journey(&self, id: UserId) -> &Journey {
        &self.journeys[self.get(id).1.journey]
    }

    /// Has the user start no more requests.
    pub fn cut(&mut self, id: UserId) -> Rest {
        let (user, planned) = self.get(id);
        let requests = if user.is_cut { 0 } else { u64::from(user.left) + planned.later };
        let user = &mut self.records[id.index()];
        user.is_cut = true;
        user.left = 0;
        Rest { requests, thinks: requests > 0 && self.journey(id).thinks() }
    }

    pub fn cut_all(&mut self) -> impl Iterator<Item = Rest> {
        (0..self.records.len()).map(|index| self.cut(UserId::new(index)))
    }

    pub fn end_arrivals(&mut self) {
        self.is_ending = true;
    }

    pub fn is_ending(&self) -> bool {
        self.is_ending
    }

    /// Gives the user a `connection`, which has this `slot` in the engine.
    pub fn attach(&mut self, id: UserId, connection: C, slot: usize) {
        self.records[id.index()].connection = Some(connection);
        self.by_slot.set(slot, Some(id));
    }

    /// The connection in `slot` takes no more requests. Returns the user that it had.
    pub fn detach(&mut self, slot: usize, now: Instant) -> Option<UserId> {
        let id = self.by_slot.get_mut(slot)?.take()?;
        self.records[id.index()].connection = None;
        self.enqueue(id, now);
        Some(id)
    }

    #[inline(always)]
    pub fn owner(&self, slot: usize) -> Option<UserId> {
        self.by_slot.get(slot)
    }

    pub fn connection(&self, id: UserId) -> Option<C> {
        self.records[id.index()].connection
    }

    /// Has [`pop_due`](Self::pop_due) give the user from `at` on.
    pub fn enqueue(&mut self, id: UserId, at: Instant) {
        if !std::mem::replace(&mut self.records[id.index()].is_queued, true) {
            self.queue.push(Reverse((at, id)));
        }
    }

    #[inline(always)]
    pub fn next_due(&self) -> Option<Instant> {
        self.queue.peek().map(|&Reverse((at, _))| at)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<UserId> {
        self.next_due().filter(|&at| at <= now)?;
        let Reverse((_, id)) = self.queue.pop()?;
        self.records[id.index()].is_queued = false;
        Some(id)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::protocol::extract::Extract;

    const NOW: Instant = Instant::from_nanos(1);
    const SECOND: Duration = Duration::from_secs(1);

    /// One user, who has connection 7 in slot 0.
    fn one_user(steps: Vec<JourneyStep>) -> (Users<u8>, UserId) {
        let mut users = Users::new(vec![Journey::new(steps)], &[1; 3], 0);
        let id = users.arrive();
        users.attach(id, 7, 0);
        (users, id)
    }

    #[test]
    fn repeats_overlap_as_far_as_the_connection_allows_and_steps_do_not() {
        let repeated = JourneyStep { repeat: 3, ..JourneyStep::new(0, 1) };
        let (mut users, id) = one_user(vec![repeated, JourneyStep::new(0, 2)]);
        assert_eq!([users.start_request(id), users.start_request(id)], [1, 1]);
        assert_eq!([2, 3].map(|room| users.next(id, room, NOW)), [Next::Blocked, Next::Request]);
        users.start_request(id);
        assert!(!users.is_at_last_request(id, 2));
        for _ in 0..3 {
            assert_eq!(users.next(id, 9, NOW), Next::Blocked);
            users.end_request(id, Some(7), NOW);
        }
        assert_eq!((users.next(id, 1, NOW), users.start_request(id)), (Next::Request, 2));
        assert!(users.is_at_last_request(id, 0));
        users.end_request(id, Some(7), NOW);
        assert_eq!((users.next(id, 1, NOW), users.next_due()), (Next::Done, None));
    }

    #[test]
    fn a_user_thinks_keeps_its_values_and_moves_to_another_origin() {
        let extracts = vec![Extract { slot: 1, left: b"<".into(), right: b">".into() }];
        let login = JourneyStep { think_time: SECOND, extracts, ..JourneyStep::new(0, 0) };
        let (mut users, id) = one_user(vec![login, JourneyStep::new(1, 1)]);
        users.start_request(id);
        assert!(users.is_at_last_request(id, 0));
        assert!(!users.extract(id, b"nothing") && users.extract(id, b"a <token>"));
        users.end_request(id, Some(7), NOW);
        assert_eq!(users.next(id, 1, NOW), Next::Think { until: NOW + SECOND });
        assert_eq!(users.next(id, 1, NOW + SECOND), Next::Move);
        assert_eq!((users.detach(0, NOW), users.owner(0)), (Some(id), None));
        assert_eq!([users.pop_due(NOW), users.pop_due(NOW)], [Some(id), None]);
        assert_eq!(users.next(id, 1, NOW + SECOND), Next::Request);
        assert_eq!(users.values(id)[1], b"token");
        users.end_arrivals();
        assert_eq!(users.next(id, 1, NOW + SECOND), Next::Done);
        assert_eq!((users.leave(id), users.len()), (Rest { requests: 1, thinks: true }, 0));
        assert_eq!(users.arrive(), id);
        assert!(users.values(id).is_empty());
    }

    #[test]
    fn the_rest_of_a_journey_is_counted_once() {
        let step = JourneyStep { repeat: 5, ..JourneyStep::new(0, 0) };
        let (mut users, id) = one_user(vec![step.clone(), step]);
        assert_eq!(users.mean_followers(), 9.0);
        users.start_request(id);
        assert_eq!([users.cut(id).requests, users.cut(id).requests], [9, 0]);
        assert_eq!(users.next(id, 9, NOW), Next::Blocked);
        users.end_request(id, None, NOW);
        assert_eq!((users.pop_due(NOW), users.next(id, 9, NOW)), (Some(id), Next::Done));
    }
}
