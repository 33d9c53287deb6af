//! Feeds a stream of batches to a monitor, and copes with those that are missing, repeated or early.
//!
//! A monitor that lacks part of the history must know it, or it would take an unseen insert or delete
//! for a fault. So after a missing batch a new monitor starts, with that batch's backdrop and a gap.

use std::collections::VecDeque;
use std::time::Duration;

use cobra_shared::event::{Backdrop, Batch, Damage, Event, IdCounter, Record, Traits};
use foldhash::{HashMap, HashSet};

use super::archive::{Archive, StreamPlace};
use super::holdback::{Holdback, moves_rows};
use super::long_memory::LongMemory;
use super::mishaps;
use super::monitor::Monitor;
use super::round::{Holdings, Round};
use super::setback::{FenceUse, is_undecided};
use super::settings::Settings;

/// Verifies the batches of one audit's collectors, as a journal or a shared stream holds them.
pub struct Follower {
    settings: Settings,
    monitor: Monitor,
    holdback: Holdback,
    long_memory: Option<LongMemory>,
    /// Batches that the holdback has let go. They wait here while the database may have gone back.
    ready: VecDeque<(u64, Batch)>,
    /// Per collector, the number of its last batch.
    last_batches: HashMap<u32, u64>,
    /// The collectors of which the present monitor has had a batch.
    introduced: HashSet<u32>,
    /// The position that should come next.
    expected: u64,
    /// Whether the batches before the first are accounted for.
    resumed: bool,
    /// Whether a gap has just been counted, which the next batch's number may show again.
    is_gap_counted: bool,
    /// Rounds that had to close in the middle of a batch.
    closed: Vec<Round>,
}

impl Follower {
    /// For a stream from its start. Each batch's [`Traits`] override those of the settings.
    pub fn new(settings: Settings) -> Follower {
        Follower {
            monitor: Monitor::new(settings.clone()),
            settings,
            holdback: Holdback::default(),
            long_memory: None,
            ready: VecDeque::new(),
            last_batches: HashMap::default(),
            introduced: HashSet::default(),
            expected: 1,
            resumed: false,
            is_gap_counted: false,
            closed: Vec::new(),
        }
    }

    /// For a stream whose batches before this position have been verified, and so are no gap.
    pub fn resume(settings: Settings, position: u64) -> Follower {
        Follower { expected: position, resumed: true, ..Follower::new(settings) }
    }

    /// Gives it a long memory, before its first batch. It then finds lost writes of rows that it has otherwise
    /// forgotten, and [setbacks](Round::setbacks). An archive serves one stream, for one follower after another.
    pub fn with_archive(mut self, archive: Box<dyn Archive>) -> Follower {
        let mut memory = LongMemory::new(archive);
        if memory.is_new(self.expected.saturating_sub(1)) {
            memory.note_missing_before(self.expected);
        }
        self.long_memory = Some(memory);
        self
    }

    /// The position of the last batch that its archive has had. If the next follower resumes later than just
    /// after that, what the archive knows of rows is void.
    pub fn archived_through(&self) -> u64 {
        self.long_memory.as_ref().map_or(0, LongMemory::through)
    }

    /// Changes [`Settings::timeout`], for the rounds from now on.
    pub fn set_timeout(&mut self, timeout: Option<Duration>) {
        self.settings.timeout = timeout;
        self.monitor.set_timeout(timeout);
    }

    /// Takes the batch at this position of the stream. Positions count from one, and any that is passed
    /// over is a gap. Rounds hand them back.
    pub fn feed(&mut self, position: u64, mut batch: Batch) {
        if batch.events.iter().any(mishaps::is_mishap) {
            batch.events = batch.events.into_iter().flat_map(mishaps::consequences).collect();
        }
        if position > self.expected {
            self.note_lost_positions(position, &batch);
        }
        self.expected = position.saturating_add(1);
        self.holdback.push(position, batch);
        self.ready.extend(std::iter::from_fn(|| self.holdback.pop_ready()));
        while !self.awaits_fence_write()
            && let Some((position, batch)) = self.ready.pop_front()
        {
            self.pass_on(position, batch);
        }
    }

    /// Whether the next batch has a sign of a setback. If there was one, the monitor must not see past it.
    fn awaits_fence_write(&mut self) -> bool {
        let (Some(memory), Some((position, next))) = (&mut self.long_memory, self.ready.front()) else {
            return false;
        };
        if next.traits.lanes || !memory.is_new(*position) {
            return false;
        }
        // A restart opens its batch, and puts all earlier writes before the batch's reads.
        if let Some(restart @ Event::Restart) = next.events.first() {
            memory.move_to(StreamPlace::new(*position, 0));
            memory.note(restart);
        }
        let batches: Vec<&Batch> = self.ready.iter().map(|(_, batch)| batch).collect();
        for (index, record) in next.records().enumerate() {
            memory.move_to(StreamPlace::new(*position, index));
            if let Some(fence) = FenceUse::of(record)
                && memory.missed_by(record, fence, self.monitor.collectors()).is_some()
                && is_undecided(record, fence, &batches)
            {
                return true;
            }
        }
        false
    }

    fn pass_on_all(&mut self) {
        self.ready.extend(std::iter::from_fn(|| self.holdback.pop()));
        while let Some((position, batch)) = self.ready.pop_front() {
            self.pass_on(position, batch);
        }
    }

    /// They may have held a restart, or the last batches of a collector. No batch's number would show that.
    fn note_lost_positions(&mut self, position: u64, next: &Batch) {
        self.pass_on_all();
        if let Some(memory) = &mut self.long_memory
            && memory.is_new(position - 1)
        {
            memory.note_missing_before(position);
        }
        self.replace_monitor();
        // A collector that knows of the loss, as after a crash, reports the gap itself.
        if !next.events.iter().any(|event| matches!(event, Event::Gap { .. })) {
            self.monitor.feed(Event::Gap { until: 0 }, position);
        }
        self.is_gap_counted = true;
    }

    fn replace_monitor(&mut self) {
        let past = std::mem::replace(&mut self.monitor, Monitor::new(self.settings.clone()));
        self.closed.push(past.finish());
        self.introduced.clear();
    }

    fn pass_on(&mut self, position: u64, batch: Batch) {
        self.give_to_monitor(position, batch);
        if let Some(memory) = &mut self.long_memory {
            memory.end_batch(position);
        }
    }

    fn give_to_monitor(&mut self, position: u64, batch: Batch) {
        // A verifier's notice bears only on what follows it.
        if batch.number == 0 {
            for event in batch.events {
                self.closed.push(self.monitor.round());
                self.monitor.feed(event, position);
            }
            return;
        }
        let previous = self.last_batches.get(&batch.collector).copied();
        if previous >= Some(batch.number) {
            return;
        }
        let traits_changed = self.adopt_traits(&batch);
        let missed_some = batch.number != previous.unwrap_or(0) + 1;
        if traits_changed || (missed_some && previous.is_some()) {
            self.replace_monitor();
        }
        let may_have_missed_moves = missed_some && previous.is_some() && has_moves(&batch.backdrop);
        if may_have_missed_moves && let Some(memory) = &mut self.long_memory {
            memory.note_missing_before(position);
        }
        let is_new_to_monitor = self.introduced.insert(batch.collector);
        if is_new_to_monitor && batch.number > 1 {
            self.monitor.join_at(batch.time);
            for event in mishaps::replay(batch.backdrop) {
                self.monitor.feed(event, position);
            }
        }
        let is_gap_counted = std::mem::take(&mut self.is_gap_counted);
        if missed_some && !is_gap_counted && (previous.is_some() || !self.resumed) {
            self.monitor.feed(Event::Gap { until: batch.time }, position);
        }
        self.last_batches.insert(batch.collector, batch.number);
        let in_ready =
            self.ready.iter().flat_map(|(_, batch)| &batch.events).filter(|event| moves_rows(event));
        for notice in in_ready.cloned().chain(self.holdback.moves_ahead()) {
            self.monitor.feed(notice, position);
        }
        self.feed_events(position, batch.events);
    }

    fn feed_events(&mut self, position: u64, events: Vec<Event>) {
        let mut events = events.into_iter();
        let mut records_before = 0;
        for done in 0..events.len() {
            self.monitor.prefetch(done, events.as_slice());
            let Some(event) = events.next() else { break };
            if let Some(memory) = &mut self.long_memory {
                memory.move_to(StreamPlace::new(position, records_before));
                memory.note(&event);
            }
            match &event {
                Event::Stopped { .. } | Event::Restart => self.closed.push(self.monitor.round()),
                Event::Finished(record) => {
                    records_before += 1;
                    self.look_for_setback(position, record, events.as_slice());
                }
                Event::Ids(counter) => self.compare_ids(counter),
                _ => {}
            }
            self.monitor.feed_with(event, position, self.long_memory.as_mut());
        }
    }

    /// `rest` is what follows the record in its batch. The fences of lanes are not in the database.
    fn look_for_setback(&mut self, position: u64, record: &Record, rest: &[Event]) {
        let (Some(memory), Some(fence), false) =
            (&mut self.long_memory, FenceUse::of(record), self.settings.lanes)
        else {
            return;
        };
        if !memory.is_new(position) {
            if memory.went_back_here() {
                self.closed.push(self.monitor.start_over(record.started));
            }
            return;
        }
        if memory.note_new_setup(fence) {
            self.closed.push(self.monitor.start_over(record.started));
            self.monitor.feed(Event::Gap { until: record.started }, position);
        }
        let later_batches = self.ready.iter().chain(self.holdback.waiting());
        let mut later = rest.iter().chain(later_batches.flat_map(|(_, batch)| &batch.events));
        let replaces_it =
            |event: &Event| matches!(event, Event::Finished(other) if fence.is_replaced_by(other));
        if let Some(missed) = memory.missed_by(record, fence, self.monitor.collectors())
            && (fence.writes() || later.any(replaces_it))
        {
            let setback = memory.go_back(record, fence, missed, self.monitor.collectors());
            let mut round = self.monitor.start_over(record.started);
            round.setbacks.push(setback);
            self.closed.push(round);
        }
        if fence.writes() {
            memory.remember_fence(record, fence);
        }
    }

    fn compare_ids(&mut self, counter: &IdCounter) {
        let Some(memory) = &mut self.long_memory else { return };
        if memory.went_back_here() {
            self.closed.push(self.monitor.start_over(counter.asked));
        } else if let Some(setback) = memory.compare_ids(counter, self.monitor.collectors()) {
            let mut round = self.monitor.start_over(counter.asked);
            round.setbacks.push(setback);
            self.closed.push(round);
        }
    }

    /// Returns whether the settings changed.
    fn adopt_traits(&mut self, batch: &Batch) -> bool {
        let Traits { mut direct_writers, rows_can_move, lanes, weak_writers, mut writers_are_peers, .. } =
            batch.traits;
        let settings = &mut self.settings;
        // One collector that knows of direct writers speaks for all that share its audit.
        if !self.last_batches.is_empty() && !batch.events.contains(&Event::Restart) {
            direct_writers |= settings.direct_writers;
            writers_are_peers &= settings.writers_are_peers || !settings.direct_writers;
        }
        let changed = direct_writers != settings.direct_writers
            || rows_can_move != settings.rows_can_move
            || writers_are_peers != settings.writers_are_peers
            || lanes != settings.lanes
            || weak_writers != settings.weak_writers;
        settings.direct_writers = direct_writers;
        settings.rows_can_move = rows_can_move;
        settings.writers_are_peers = writers_are_peers;
        settings.lanes = lanes;
        settings.weak_writers = weak_writers;
        changed
    }

    /// What it holds, with the batches that still wait.
    pub fn holdings(&self) -> Holdings {
        let mut holdings = self.monitor.holdings();
        if let Some((position, _)) = self.ready.front() {
            holdings.oldest_unverified.get_or_insert(*position);
        }
        for (position, batch) in self.ready.iter().chain(self.holdback.waiting()) {
            let count = batch.counted() as usize;
            holdings.unverified += count;
            holdings.oldest_active.get_or_insert(*position);
            if count > 0 {
                holdings.oldest_unverified.get_or_insert(*position);
            }
        }
        holdings
    }

    /// See [`Monitor::retained`].
    pub fn retained(&self) -> usize {
        self.monitor.retained()
    }

    /// Whether it has had a batch of this collector's.
    pub fn is_following(&self, collector: u32) -> bool {
        self.last_batches.contains_key(&collector)
    }

    /// Checks what has been fed. Returns the rounds since the last call.
    pub fn rounds(&mut self) -> Vec<Round> {
        self.closed.push(self.monitor.round());
        std::mem::take(&mut self.closed)
    }

    /// The last rounds: no batch is awaited any longer.
    pub fn finish(mut self) -> Vec<Round> {
        self.pass_on_all();
        self.closed.push(self.monitor.finish());
        self.closed
    }
}

fn has_moves(backdrop: &Backdrop) -> bool {
    backdrop.rows_moved_until > 0 || backdrop.open.iter().any(|cause| cause.damage == Damage::Identity)
}
