//! How far the stream is complete, and which tables unrecorded writes have touched.

use std::collections::VecDeque;

use cobra_shared::Tag;
use cobra_shared::event::{Damage, Progress, Record};
use foldhash::HashMap;

/// Beyond this many tables, their doubts are merged into one.
const MAX_TABLES: usize = 10_000;
/// How many of a collector's progress reports are kept, to tell what it had seen at a given time.
const MAX_SIGHTINGS: usize = 1024;

/// When rows last stopped moving.
#[derive(Clone, Copy, Default)]
struct Moves {
    /// On the clock of the collector that said so.
    until: u64,
    collector: u32,
    /// The same moment, as a position in the stream.
    position: u64,
}

#[derive(Clone, Copy, Default)]
struct Doubt {
    /// Transactions that began by this time may have seen unrecorded inserts and deletes.
    existence: u64,
    moves: Option<Moves>,
    /// Rises whenever rows may have moved, which makes the table's keys new ones.
    generation: u32,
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
struct Collector {
    progress: Progress,
    /// Times on its clock, each with a position that the stream had reached by then.
    sightings: VecDeque<(u64, u64)>,
}

#[derive(Clone, Copy, PartialEq)]
struct Disturbance {
    session: u64,
    table: Option<u64>,
    damage: Damage,
    /// Once it is known. The disturbance is open until its collector's clock gets there.
    ends: Option<u64>,
}

#[derive(Default)]
pub(super) struct Trust {
    collectors: HashMap<u32, Collector>,
    first_collector: Option<u32>,
    /// It stays set when collectors stop, since their transactions may still be held.
    several_clocks: bool,
    everywhere: Doubt,
    tables: HashMap<u64, Doubt>,
    open: Vec<Disturbance>,
}

pub(super) fn collector_of(session: u64) -> u32 {
    (session >> 32) as u32
}

impl Trust {
    pub fn disturb(&mut self, session: u64, table: Option<u64>, damage: Damage) {
        if self.tables.len() >= MAX_TABLES {
            for (_, doubt) in self.tables.drain() {
                self.everywhere.existence = self.everywhere.existence.max(doubt.existence);
                self.everywhere.generation = self.everywhere.generation.wrapping_add(doubt.generation);
            }
            self.disturb(session, None, Damage::Identity);
        }
        let doubt = self.entry(table);
        doubt.generation = doubt.generation.wrapping_add(u32::from(damage == Damage::Identity));
        let disturbance = Disturbance { session, table, damage, ends: None };
        if !self.open.contains(&disturbance) {
            self.open.push(disturbance);
        }
    }

    fn entry(&mut self, table: Option<u64>) -> &mut Doubt {
        table.map_or(&mut self.everywhere, |table| self.tables.entry(table).or_default())
    }

    pub fn calm(&mut self, session: u64, at: u64) {
        let ended = |open: &mut Disturbance| open.session == session && open.ends.is_none();
        for open in self.open.extract_if(.., ended).collect::<Vec<_>>() {
            let doubt = self.entry(open.table);
            doubt.existence = doubt.existence.max(at);
            // Other collectors learn when it ended from the position of its collector's next progress.
            self.open
                .extend((open.damage == Damage::Identity).then_some(Disturbance { ends: Some(at), ..open }));
        }
    }

    /// Closes the collector's disturbances that ended by this time.
    fn close(&mut self, collector: u32, time: u64, position: u64) {
        // A session of zero speaks for the collector whose batch it is in.
        let unclaimed = self.open.iter_mut().filter(|open| open.session == 0 && open.ends.is_some());
        unclaimed.for_each(|open| open.session = u64::from(collector) << 32);
        let over = |open: &mut Disturbance| {
            collector_of(open.session) == collector && open.ends.is_some_and(|ends| ends <= time)
        };
        for Disturbance { table, ends, .. } in self.open.extract_if(.., over).collect::<Vec<_>>() {
            let moves = &mut self.entry(table).moves;
            let earlier = moves.filter(|moves| moves.collector == collector).map(|moves| moves.until);
            *moves = ends.max(earlier).map(|until| Moves { until, collector, position });
        }
    }

    pub fn gap(&mut self, until: u64) {
        self.everywhere.existence = self.everywhere.existence.max(until);
    }

    fn doubts(&self, table: u64) -> impl Iterator<Item = &Doubt> {
        self.tables.get(&table).into_iter().chain([&self.everywhere])
    }

    fn open_on(&self, table: u64) -> impl Iterator<Item = &Disturbance> {
        self.open.iter().filter(move |open| open.table.is_none_or(|id| id == table))
    }

    /// Transactions that began by this time may have seen the table's rows come or go unrecorded.
    pub fn existence_doubted_until(&self, table: u64) -> u64 {
        let open = self.open_on(table).map(|open| open.ends.unwrap_or(u64::MAX));
        self.doubts(table).map(|doubt| doubt.existence).chain(open).max().unwrap_or(0)
    }

    pub fn generation(&self, table: u64) -> u32 {
        self.doubts(table).map(|doubt| doubt.generation).fold(0, u32::wrapping_add)
    }

    /// Whether the transaction may have begun before the table's rows last stopped moving.
    pub fn may_have_seen_moves(&self, table: u64, record: &Record) -> bool {
        let own = collector_of(record.session);
        let open = |open: &Disturbance| {
            open.damage == Damage::Identity
                && (self.several_clocks || open.ends.is_none_or(|ends| record.started <= ends))
        };
        let overlaps = |moves: Moves| {
            ((!self.several_clocks || moves.collector == own) && record.started <= moves.until)
                || (self.several_clocks && self.seen_by(own, record.started) < moves.position)
        };
        self.open_on(table).any(open) || self.doubts(table).filter_map(|doubt| doubt.moves).any(overlaps)
    }

    /// A position that the stream had reached before this time on a collector's clock.
    fn seen_by(&self, collector: u32, time: u64) -> u64 {
        let sightings = self.collectors.get(&collector).into_iter().flat_map(|known| &known.sightings);
        sightings.rev().find(|sighting| sighting.0 < time).map_or(0, |sighting| sighting.1)
    }

    pub fn progress(&mut self, progress: Progress, position: u64) {
        self.several_clocks |= *self.first_collector.get_or_insert(progress.collector) != progress.collector;
        let known = self.collectors.entry(progress.collector).or_default();
        if progress.seen > known.progress.seen {
            known.sightings.drain(..known.sightings.len().saturating_sub(MAX_SIGHTINGS));
            known.sightings.push_back((progress.now, progress.seen));
        }
        known.progress = progress;
        self.close(progress.collector, progress.now, position);
    }

    /// Its tags become foreign, and it no longer holds anything back.
    pub fn stop(&mut self, collector: u32, position: u64) {
        let now = self.collectors.remove(&collector).map_or(0, |known| known.progress.now);
        let sessions = self.open.iter().map(|open| open.session);
        for session in sessions.filter(|&session| collector_of(session) == collector).collect::<Vec<_>>() {
            self.calm(session, now);
        }
        self.close(collector, u64::MAX, position);
    }

    /// Every write that a transaction finishing before this time could have seen has arrived.
    pub fn complete_before(&self) -> u64 {
        self.collectors.values().map(|known| known.progress.commits_before).min().unwrap_or(0)
    }

    /// Collectors' clocks need not agree, so with several their times cannot be compared.
    pub fn has_one_clock(&self) -> bool {
        !self.several_clocks
    }

    /// Whether the first time is, or for all that is known may be, before the second.
    pub fn may_precede<T: Ord>(&self, first: T, second: T) -> bool {
        self.several_clocks || first < second
    }

    pub fn source(&self, tag: Tag) -> Source {
        let Some((session, time)) = tag.origin() else { return Source::Foreign };
        match self.collectors.get(&collector_of(session)).map(|known| &known.progress) {
            Some(progress) if time >= progress.tags_before => Source::Awaited,
            Some(progress) if time >= progress.since => Source::Delivered(time),
            _ => Source::Foreign,
        }
    }
}
