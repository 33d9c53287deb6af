//! Takes events in, and runs the steps of a round in order.

use std::time::Duration;

use cobra_shared::event::{Comparison, Disturbance, Event, Record};

use super::arrivals::Arrivals;
use super::clock_fences::{self, ClockFences};
use super::collect::{self, Settling};
use super::collectors::Collectors;
use super::epochs::Epoch;
use super::examiner::Examiner;
use super::intake::Intake;
use super::kept::KeptOrder;
use super::knowledge::Knowledge;
use super::long_memory::LongMemory;
use super::order::Order;
use super::reopening::Reopening;
use super::round::{Failure, Holdings, Round};
use super::sessions::Sessions;
use super::settings::{Settings, Versions};
use super::store::Store;
use super::transactions::Transactions;
use super::unrecorded::Authors;
use super::waiting::Orphans;
use super::window::Window;
use super::{crossing, matches, mishaps, prefetch, verify};
use crate::options::Deadline;

/// Verifies a stream of events, a round at a time: that each transaction got the level that it asked for, and that
/// all are strong-session serializable.
#[derive(Default)]
pub struct Monitor {
    known: Knowledge,
    txns: Transactions,
    sessions: Sessions,
    arrivals: Arrivals,
    reopening: Reopening,
    orphans: Orphans,
    clock_fences: ClockFences,
    authors: Authors,
    pub(super) kept: KeptOrder,
    /// What the next round will return.
    round: Round,
    /// Kept for its memory.
    window: Window,
}

impl Monitor {
    /// A monitor that has seen nothing.
    pub fn new(settings: Settings) -> Monitor {
        Monitor { known: Knowledge { settings, ..Knowledge::default() }, ..Monitor::default() }
    }

    pub(super) fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.known.settings.timeout = timeout;
    }

    /// Takes one event. `position` is the caller's bookmark, which rounds hand back.
    pub fn feed(&mut self, event: Event, position: u64) {
        self.feed_with(event, position, None);
    }

    /// Takes several events, in less time than one by one.
    pub fn feed_all(&mut self, events: Vec<Event>, position: u64) {
        let mut events = events.into_iter();
        for done in 0..events.len() {
            self.prefetch(done, events.as_slice());
            let Some(event) = events.next() else { break };
            self.feed(event, position);
        }
    }

    /// Call before each event, with the number of those before it, and with it and those after it.
    pub(super) fn prefetch(&self, done: usize, rest: &[Event]) {
        if let Some(next) = prefetch::batch_due(done, rest) {
            prefetch::arrivals(next, &self.known);
        }
    }

    pub(super) fn feed_with(&mut self, event: Event, position: u64, long_memory: Option<&mut LongMemory>) {
        let trust = &mut self.known.trust;
        match event {
            Event::Finished(mark) if clock_fences::is_mark(&mark) => self.admit_mark(mark, position),
            Event::Finished(record) => self.admit(record, position, long_memory),
            Event::Left { session } => self.sessions.close(session),
            Event::Disturb { session, table, damage } => {
                self.disturb(Disturbance::new(session, table, damage, 0));
            }
            Event::Disturbed(disturbance) => self.disturb(disturbance),
            Event::Calm { session, at } => trust.end_disturbances(session, at),
            Event::Progress(progress) => {
                trust.note_progress(progress, position);
                self.open_clock_epoch(position);
            }
            Event::Gap { until } => {
                self.round.unchecked.gaps += 1;
                trust.note_gap(until);
                // The events that closed some of them may be among the missing.
                self.sessions.close_all();
            }
            Event::Stopped { collector } => {
                trust.note_stopped(collector, position);
                self.sessions.close_those_of(collector);
            }
            Event::Restart => {
                let past = std::mem::replace(self, Monitor::new(self.known.settings.clone()));
                self.round = past.finish();
            }
            _ if mishaps::is_mishap(&event) => {
                for consequence in mishaps::consequences(event) {
                    self.feed(consequence, position);
                }
            }
            _ => {}
        }
    }

    fn disturb(&mut self, cause: Disturbance) {
        // This ends what is known of every table's rows, though only some can really have moved.
        let moves_anything = cause.table.is_none() && cause.damage.renews_keys();
        if moves_anything && cause.session != mishaps::ANY_SESSION && !self.known.trust.is_open(cause) {
            self.round.unchecked.disturbed_operations += 1;
        }
        self.known.trust.begin_disturbance(cause);
    }

    /// Says that the stream is being joined late: tags minted by this time may have no writer in it.
    pub fn join_at(&mut self, time: u64) {
        self.known.trust.note_gap(time);
    }

    fn admit_mark(&mut self, mut mark: Box<Record>, position: u64) {
        self.known.orders_by_clock = true;
        if self.clock_fences.read(&mut mark, &self.known.trust.collectors) {
            self.admit(mark, position, None);
        }
    }

    fn open_clock_epoch(&mut self, position: u64) {
        if let Some(write) = self.clock_fences.write(position, &self.known.trust.collectors) {
            self.admit(write, position, None);
            self.sessions.close(clock_fences::OWN_SESSION);
        }
    }

    fn admit(&mut self, record: Box<Record>, position: u64, long_memory: Option<&mut LongMemory>) {
        let arrival = self.arrivals.next_number();
        let mut txn = Intake {
            known: &mut self.known,
            long_memory,
            txns: &self.txns,
            round: &mut self.round,
            arrival,
            position,
        }
        .retain(record);
        self.sessions.admit(&mut txn);
        self.authors.add(&txn, &self.known.store);
        let comparison = txn.record.comparison.as_deref_mut().map(|kept| {
            let mut taken = std::mem::take(kept);
            kept.sought = std::mem::take(&mut taken.sought);
            kept.stored = std::mem::take(&mut taken.stored);
            taken
        });
        self.txns.add(txn);
        if let Some(comparison) = comparison {
            self.take_comparison(comparison);
        }
    }

    fn take_comparison(&mut self, comparison: Comparison) {
        let unchecked = &mut self.round.unchecked;
        unchecked.matches_undecided += u64::from(comparison.undecided);
        unchecked.matches_skipped += u64::from(comparison.skipped);
        if self.known.trust.collectors.are_several() {
            unchecked.conditions_unshared += u64::from(comparison.conditions);
        }
        for found in comparison.matches {
            matches::attach(found, &self.known, &mut self.txns, unchecked);
        }
    }

    /// Checks what has been fed, then collects what it can.
    pub fn round(&mut self) -> Round {
        let arrived = self.arrivals.since_last_round();
        if arrived > 0 || self.txns.active.iter().any(|txn| txn.waiting) {
            self.reopening.earn(arrived, self.known.settings.retain);
            self.sessions.assign_epochs(&mut self.txns.active);
            self.authors.give_them_their_writes(&mut self.txns, &mut self.known);
            if self.known.settings.writers_are_peers && arrived > 0 {
                let first_new = self.arrivals.count - arrived as u64;
                crossing::add_matches(
                    &mut self.txns.active,
                    &self.known,
                    first_new,
                    &mut self.round.unchecked,
                );
            }
            self.stop_awaiting_old_reads();
            match self.verify() {
                Ok(order) => {
                    self.accept(&order.serial);
                    self.collect(&order);
                }
                Err(failure) => self.abandon(failure),
            }
            self.arrivals.end_round();
        }
        std::mem::take(&mut self.round)
    }

    /// The last round: no writer is awaited any longer.
    pub fn finish(mut self) -> Round {
        self.known.ended = true;
        self.orphans.report(&self.known.store, &mut self.round);
        self.round()
    }

    /// The last round before a setback. What is known of collectors and disturbances still holds after it.
    pub(super) fn start_over(&mut self, time: u64) -> Round {
        self.known.ended = true;
        let round = self.round();
        self.known.ended = false;
        self.forget_all();
        self.join_at(time);
        round
    }

    pub(super) fn collectors(&self) -> &Collectors {
        &self.known.trust.collectors
    }

    fn stop_awaiting_old_reads(&mut self) {
        let limit = self.arrivals.count.saturating_sub(self.known.settings.retain as u64);
        let mut active = std::mem::take(&mut self.txns.active);
        for txn in active.iter_mut().take_while(|txn| txn.arrival < limit) {
            if txn.waiting {
                self.orphans.stop_waiting(txn, &mut self.known, &self.txns, &mut self.round);
            }
        }
        self.txns.active = active;
    }

    fn verify(&mut self) -> Result<Order, Failure> {
        if let Some(serial) = self.kept.extend(&mut self.txns.active, &self.known, self.sessions.agreed) {
            return Ok(Order::of(serial));
        }
        let mut examiner = Examiner {
            deadline: Deadline::after(self.known.settings.timeout),
            time_to_decide: self.known.settings.timeout,
            known: &mut self.known,
            txns: &mut self.txns,
            sessions: &mut self.sessions,
            reopening: &mut self.reopening,
            round: &mut self.round,
        };
        verify::find_order(&mut examiner, &mut self.window)
    }

    /// `order` lists the active transactions that took effect.
    fn accept(&mut self, order: &[usize]) {
        for txn in &mut self.txns.active {
            txn.took_effect = false;
            txn.place = 0;
            if !txn.waiting {
                self.round.note_verified(txn);
            }
        }
        for (place, &index) in (1..).zip(order) {
            self.txns.active[index].took_effect = true;
            self.txns.active[index].place = place;
        }
    }

    fn collect(&mut self, order: &Order) {
        let settling = Settling {
            settings: &self.known.settings,
            sessions: &mut self.sessions,
            arrivals: &self.arrivals,
            margin: self.reopening.margin(self.kept.is_likely_to_serve()),
            held_key_bytes: self.known.store.held_key_bytes,
        };
        let leaving = settling.take(&mut self.txns, order, &mut self.round.unchecked);
        self.kept.settle(&leaving);
        let mut leaving = leaving.into_iter();
        for done in 0..leaving.len() {
            if let Some(next) = prefetch::batch_due(done, leaving.as_slice()) {
                prefetch::settling(next, &self.known.store);
            }
            let Some(mut txn) = leaving.next() else { break };
            if txn.waiting {
                self.orphans.stop_waiting(&mut txn, &mut self.known, &self.txns, &mut self.round);
            }
            self.round.note_verified(&mut txn);
            self.txns.settle(txn, &mut self.known.store);
        }
        let latest = self.sessions.latest_epoch();
        collect::forget(&mut self.txns, &mut self.known, latest, &mut self.round.unchecked);
    }

    /// Gives up the unverified transactions as undecided, and starts afresh.
    fn abandon(&mut self, failure: Failure) {
        self.round.unchecked.undecided_transactions += self.txns.unverified().count().max(1) as u64;
        self.round.failure = Some(failure);
        self.forget_all();
    }

    fn forget_all(&mut self) {
        let finished =
            self.txns.all().map(|txn| txn.record.finished).fold(self.known.forgotten_until, u64::max);
        self.txns = Transactions::default();
        self.sessions = Sessions::default();
        self.reopening = Reopening::default();
        self.orphans = Orphans::default();
        self.clock_fences = ClockFences::default();
        self.authors = Authors::default();
        self.kept = KeptOrder::default();
        self.window = Window::default();
        self.known.store = Store::default();
        self.known.forgotten_until = 0;
        // A tag says when it was minted, so the gap tells a write that was given up from a later one.
        // A file's ids do not, and any of its keys may from now on have had such a write.
        self.known.trust.note_gap(finished);
        if self.known.settings.versions == Versions::Opaque {
            self.known.store.evicted_before = Some(Epoch::NEVER);
        }
    }

    /// What the monitor holds now.
    pub fn holdings(&self) -> Holdings {
        Holdings {
            transactions: self.txns.len(),
            counted: self.txns.all().filter(|txn| txn.gist.counts).count(),
            unverified: self.txns.unverified().count(),
            keys: self.known.store.key_count(),
            bytes: self.txns.bytes() + self.known.store.key_bytes,
            oldest_active: self.txns.active.first().map(|txn| txn.position),
            oldest_unverified: self.txns.unverified().next().map(|txn| txn.position),
            held_back_by: self.sessions.quiet_laggard(self.arrivals.count),
        }
    }

    /// How many transactions of any kind it holds.
    pub fn retained(&self) -> usize {
        self.txns.len()
    }
}
