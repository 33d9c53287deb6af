//! Feeds batches to a monitor, and copes with those that are missing. The live verifier and
//! `cobra check` on a data directory both use it.

use cobra_shared::event::Event;
use cobra_verifier::rounds::{Holdings, Monitor, Round, Settings};
use foldhash::HashMap;

use super::holdback::Holdback;
use crate::journal::Batch;

pub struct Follower {
    settings: Settings,
    pub monitor: Monitor,
    holdback: Holdback,
    /// Per collector, the number of its last batch.
    last: HashMap<u32, u64>,
    /// Whether the next batch of an unknown collector may follow others that were not seen.
    resumed: bool,
    /// Rounds that had to close in the middle of a batch.
    closed: Vec<Round>,
}

impl Follower {
    /// `resumed` says that the batches before the first are accounted for, and so are no gap.
    pub fn new(settings: Settings, resumed: bool) -> Follower {
        Follower {
            monitor: Monitor::new(settings.clone()),
            settings,
            holdback: Holdback::default(),
            last: HashMap::default(),
            resumed,
            closed: Vec::new(),
        }
    }

    /// Returns how many transactions the batch held.
    pub fn feed(&mut self, sequence: u64, batch: Batch) -> usize {
        let count = batch.records().count();
        self.holdback.push(sequence, batch);
        self.release(false);
        count
    }

    fn release(&mut self, all: bool) {
        while let Some((sequence, batch)) = self.holdback.pop(all) {
            self.pass_on(sequence, batch);
        }
    }

    fn pass_on(&mut self, sequence: u64, batch: Batch) {
        if batch.number == 0 {
            for event in batch.events {
                self.closed.push(self.monitor.round());
                self.monitor.feed(event, sequence);
            }
            return;
        }
        let previous = self.last.get(&batch.collector).copied();
        if previous >= Some(batch.number) {
            return;
        }
        let traits = (batch.traits.direct_writers, batch.traits.rows_can_move, batch.traits.lanes);
        let Settings { direct_writers, rows_can_move, lanes, .. } = &mut self.settings;
        // One proxy that knows of direct writers speaks for all that share its audit.
        let shared = !self.last.is_empty() && !batch.events.contains(&Event::Restart);
        let traits = (traits.0 || (shared && *direct_writers), traits.1, traits.2);
        let changed = traits != (*direct_writers, *rows_can_move, *lanes);
        (*direct_writers, *rows_can_move, *lanes) = traits;
        let missed = batch.number != previous.unwrap_or(0) + 1;
        if changed || (missed && previous.is_some()) {
            let past = std::mem::replace(&mut self.monitor, Monitor::new(self.settings.clone()));
            self.closed.push(past.finish());
        }
        if missed || (changed && batch.number > 1) {
            self.monitor.join_at(batch.time);
            batch.context.into_iter().for_each(|event| self.monitor.feed(event, sequence));
        }
        if missed && (previous.is_some() || !self.resumed) {
            self.monitor.feed(Event::Gap { until: batch.time }, sequence);
        }
        self.last.insert(batch.collector, batch.number);
        for event in self.holdback.moves_ahead().chain(batch.events) {
            if matches!(event, Event::Stopped { .. } | Event::Restart) {
                self.closed.push(self.monitor.round());
            }
            self.monitor.feed(event, sequence);
        }
    }

    /// The monitor's, with the batches that it has not been given yet.
    pub fn holdings(&self) -> Holdings {
        let mut holdings = self.monitor.holdings();
        for (sequence, count) in self.holdback.waiting() {
            holdings.unverified += count;
            holdings.oldest_active.get_or_insert(sequence);
            holdings.oldest_unverified = holdings.oldest_unverified.or((count > 0).then_some(sequence));
        }
        holdings
    }

    pub fn is_following(&self, collector: u32) -> bool {
        self.last.contains_key(&collector)
    }

    /// The rounds since the last call.
    pub fn rounds(&mut self) -> Vec<Round> {
        self.closed.push(self.monitor.round());
        std::mem::take(&mut self.closed)
    }

    pub fn finish(mut self) -> Vec<Round> {
        self.release(true);
        self.closed.push(self.monitor.finish());
        self.closed
    }
}
