//! How far the stream is complete, and which tables unrecorded writes have touched.

use cobra_shared::Tag;
use cobra_shared::event::{Damage, Progress};
use foldhash::HashMap;

/// Beyond this many tables, their doubts are merged into one.
const MAX_TABLES: usize = 10_000;

/// Transactions that began by these times may have been affected.
#[derive(Clone, Copy, Default)]
pub(super) struct Doubt {
    pub existence: u64,
    pub identity: u64,
    /// Rises whenever rows may have moved, which makes the table's keys new ones.
    pub generation: u32,
}

impl Doubt {
    fn extend(&mut self, damage: Damage, until: u64) {
        self.existence = self.existence.max(until);
        if damage == Damage::Identity {
            self.identity = self.identity.max(until);
        }
    }
}

/// Where a tag with no known writer came from.
pub(super) enum Source {
    /// Its transaction may yet be delivered.
    Awaited,
    /// A collector of this audit minted it at this time, and has delivered that far.
    Delivered(u64),
    Foreign,
}

#[derive(Default)]
pub(super) struct Trust {
    collectors: HashMap<u32, Progress>,
    first_collector: Option<u32>,
    /// It stays set when collectors stop, since their transactions may still be held.
    several_clocks: bool,
    everywhere: Doubt,
    tables: HashMap<u64, Doubt>,
    /// Disturbances that have not ended, by session.
    open: Vec<(u64, Option<u64>, Damage)>,
}

impl Trust {
    pub fn disturb(&mut self, session: u64, table: Option<u64>, damage: Damage) {
        if self.tables.len() >= MAX_TABLES {
            for (_, doubt) in self.tables.drain() {
                self.everywhere.extend(Damage::Identity, doubt.existence);
                self.everywhere.generation = self.everywhere.generation.wrapping_add(doubt.generation);
            }
            self.everywhere.generation = self.everywhere.generation.wrapping_add(1);
        }
        let doubt = self.entry(table);
        doubt.generation = doubt.generation.wrapping_add(u32::from(damage == Damage::Identity));
        if !self.open.contains(&(session, table, damage)) {
            self.open.push((session, table, damage));
        }
    }

    fn entry(&mut self, table: Option<u64>) -> &mut Doubt {
        table.map_or(&mut self.everywhere, |table| self.tables.entry(table).or_default())
    }

    pub fn calm(&mut self, ended: impl Fn(u64) -> bool, at: u64) {
        for (_, table, damage) in self.open.extract_if(.., |open| ended(open.0)).collect::<Vec<_>>() {
            self.entry(table).extend(damage, at);
        }
    }

    pub fn gap(&mut self, until: u64) {
        self.everywhere.extend(Damage::Existence, until);
    }

    pub fn doubt(&self, table: u64) -> Doubt {
        let mut doubt = self.everywhere;
        if let Some(own) = self.tables.get(&table) {
            doubt.extend(Damage::Existence, own.existence);
            doubt.extend(Damage::Identity, own.identity);
            doubt.generation = doubt.generation.wrapping_add(own.generation);
        }
        for &(_, _, damage) in self.open.iter().filter(|open| open.1.is_none_or(|id| id == table)) {
            doubt.extend(damage, u64::MAX);
        }
        doubt
    }

    pub fn progress(&mut self, progress: Progress) {
        self.several_clocks |= *self.first_collector.get_or_insert(progress.collector) != progress.collector;
        self.collectors.insert(progress.collector, progress);
    }

    /// Its tags become foreign, and it no longer holds anything back.
    pub fn stop(&mut self, collector: u32) {
        let now = self.collectors.remove(&collector).map_or(0, |progress| progress.now);
        self.calm(|session| (session >> 32) as u32 == collector, now);
    }

    /// Every write that a transaction finishing before this time could have seen has arrived.
    pub fn complete_before(&self) -> u64 {
        self.collectors.values().map(|progress| progress.commits_before).min().unwrap_or(0)
    }

    /// Collectors' clocks need not agree, so with several their times cannot be compared.
    pub fn has_one_clock(&self) -> bool {
        !self.several_clocks
    }

    pub fn source(&self, tag: Tag) -> Source {
        let Some((session, time)) = tag.origin() else { return Source::Foreign };
        match self.collectors.get(&((session >> 32) as u32)) {
            Some(progress) if time >= progress.tags_before => Source::Awaited,
            Some(progress) if time >= progress.since => Source::Delivered(time),
            _ => Source::Foreign,
        }
    }
}
