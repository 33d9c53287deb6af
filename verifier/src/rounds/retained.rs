//! A transaction, as the monitor holds it.

use std::sync::Arc;

use cobra_shared::event::{ColumnUse, Comparison, Isolation, Record, Run, Sight};
use cobra_shared::history::{OpKind, Outcome, Timing, View};

use super::epochs::{Epoch, Fence};
use super::store::Version;
use crate::certificate::Exclusion;

/// Which checks a finding still takes part in. It only ever goes down this list.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    Live,
    /// It was in a harmless race. It can now be in a race only with a write of the columns that it read.
    Narrowed,
    /// It was in a race. The database must still answer for it.
    Raced,
    Excluded,
}

/// What is known of the version that a write replaced.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Predecessor {
    /// Whatever its transaction's other operations say. This is for all that are not native writes.
    AsRecorded,
    /// It inserted the row.
    Nothing,
    /// There was one, or may have been.
    Unknown,
}

/// An operation, with its key and version as the store numbers them.
#[derive(Clone, Copy)]
pub(super) struct Held {
    pub kind: OpKind,
    pub key: u32,
    /// `NONE` for the initial version, and where the kind names none.
    pub version: u32,
    pub statement: u16,
    /// How many of its record's runs had begun.
    pub run: u16,
    pub view: View,
    pub predecessor: Predecessor,
    pub standing: Standing,
    /// Whether it has been counted as unchecked.
    pub counted: bool,
}

impl Held {
    pub fn is_excluded(&self) -> bool {
        self.standing == Standing::Excluded
    }

    /// Whether it is the absence that an insert's check of uniqueness found.
    pub fn is_vacancy(&self) -> bool {
        self.kind == OpKind::Absent && self.view == View::Locked
    }

    /// Whether it is a write that only the clock puts in order among its row's.
    pub fn is_blind(&self) -> bool {
        self.predecessor != Predecessor::AsRecorded
    }

    pub fn timing(&self) -> Timing {
        Timing::new(self.run.into(), self.view)
    }

    /// Whether it names a version that it found there.
    pub fn reads_a_version(&self) -> bool {
        !self.kind.writes() && !self.kind.is_existence()
    }

    /// A window is built many times, but each operation is counted once.
    pub fn count_once(&mut self, counter: &mut u64) {
        if !self.counted {
            self.counted = true;
            *counter += 1;
        }
    }
}

/// A write that bears on a condition of the transaction that holds this. The key and the versions are the
/// writer's, and mean something only while that is retained.
pub(super) struct HeldMatch {
    /// The writer's number of arrival.
    pub writer: u64,
    pub key: u32,
    pub version: u32,
    /// The version that it replaced; `NONE` for the initial one, if there was no row, or if it is not known.
    pub previous: u32,
    pub is_previous_unknown: bool,
    pub is_of_insert: bool,
    pub sight: Sight,
    pub is_timed: bool,
    pub statement: u16,
    pub run: u16,
    pub condition: Arc<str>,
    pub standing: Standing,
}

pub(super) struct Retained {
    /// Its accesses have moved to `ops`.
    pub record: Box<Record>,
    pub ops: Vec<Held>,
    pub matches: Vec<HeldMatch>,
    /// That of all its scans.
    pub scans: Standing,
    /// That of the order which the clock gives its blind writes.
    pub write_order: Standing,
    /// Whether anything of it is narrowed or raced.
    pub has_raced: bool,
    /// Whether it has read a version that it may have written itself, unrecorded.
    pub may_have_own_outside: bool,
    pub fence: Option<Box<Fence>>,
    /// How many transactions arrived before it.
    pub arrival: u64,
    /// The caller's position when it arrived.
    pub position: u64,
    /// The fence writes that it is known to follow and to precede.
    pub after: Epoch,
    pub before: Epoch,
    /// Whether the last check had to leave something of it for later.
    pub waiting: bool,
    /// Whether the last check counted it as committed.
    pub took_effect: bool,
    /// Its place in the last order that was found, counted from one; zero if it had none.
    pub place: u32,
    /// Its number in the kept order's graph, while that is in use.
    pub node: u32,
    pub verified: bool,
    pub bytes: usize,
    pub gist: Gist,
}

/// What each round needs of every record. It is kept here, so that a round need not visit them all.
#[derive(Clone, Copy)]
pub(super) struct Gist {
    pub session: u64,
    pub outcome: Outcome,
    pub is_timed: bool,
    /// See [`Record::counts`].
    pub counts: bool,
    /// Whether it ever had a scan, a probe, or a blind write.
    pub has_scans: bool,
    pub has_probes: bool,
    pub has_blind_writes: bool,
}

impl Gist {
    fn of(record: &Record, ops: &[Held]) -> Gist {
        Gist {
            session: record.session,
            outcome: record.outcome,
            is_timed: record.finished > 0,
            counts: record.counts(),
            has_scans: !record.scans.is_empty(),
            has_probes: ops.iter().any(|op| op.kind.is_existence()),
            has_blind_writes: ops.iter().any(Held::is_blind),
        }
    }
}

fn bytes_of(run: &Run) -> usize {
    let shared = run.origin.as_ref().map_or(0, |origin| {
        let pairs =
            origin.iter().map(|(name, value)| size_of::<(String, String)>() + name.len() + value.len());
        pairs.sum::<usize>() / Arc::strong_count(origin)
    });
    size_of::<Run>() + shared
}

/// With room for the match that each may come to have.
fn bytes_of_digests(comparison: &Comparison) -> usize {
    let sought =
        comparison.sought.iter().map(|sought| size_of_val(sought) + size_of_val(&sought.digests[..]));
    let stored =
        comparison.stored.iter().map(|stored| size_of_val(stored) + size_of_val(&stored.digests[..]));
    sought.chain(stored).map(|bytes| bytes + size_of::<HeldMatch>()).sum()
}

impl Retained {
    pub fn new(
        record: Box<Record>,
        ops: Vec<Held>,
        fence: Option<Fence>,
        arrival: u64,
        position: u64,
    ) -> Retained {
        // Each record pays its share of a statement that many have.
        let texts: usize =
            record.statements.iter().map(|text| 16 + text.len() / Arc::strong_count(text)).sum();
        let operations = ops.len() * (size_of::<Held>() + size_of::<Version>());
        let runs: usize = record.runs.iter().map(bytes_of).sum();
        // The later of two transactions brings their match, and pays for it.
        let matches = record.comparison.as_ref().map_or(0, |comparison| comparison.matches.len());
        let digests = record.comparison.as_deref().map_or(0, bytes_of_digests);
        Retained {
            gist: Gist::of(&record, &ops),
            record,
            ops,
            matches: Vec::new(),
            scans: Standing::Live,
            write_order: Standing::Live,
            has_raced: false,
            may_have_own_outside: false,
            fence: fence.map(Box::new),
            arrival,
            position,
            after: Epoch::START,
            before: Epoch::NEVER,
            waiting: false,
            took_effect: false,
            place: 0,
            node: 0,
            verified: false,
            bytes: size_of::<Retained>()
                + size_of::<Record>()
                + texts
                + operations
                + runs
                + digests
                + matches * size_of::<HeldMatch>(),
        }
    }

    /// Whether it asked for reads that need not be current.
    pub fn may_be_stale(&self) -> bool {
        self.record.isolation == Isolation::Eventual
    }

    pub fn committed(&self) -> bool {
        self.gist.outcome == Outcome::Committed
    }

    pub fn has_scans(&self) -> bool {
        self.gist.has_scans && !self.record.scans.is_empty()
    }

    /// Its operations that are not excluded.
    pub fn live_ops(&self) -> impl Iterator<Item = &Held> + Clone {
        self.ops.iter().filter(|op| !op.is_excluded())
    }

    /// Those that the serial order must explain.
    pub fn ordered_ops(&self) -> impl Iterator<Item = &Held> {
        self.ops.iter().filter(|op| op.standing == Standing::Live)
    }

    pub fn live_matches(&self) -> impl Iterator<Item = &HeldMatch> {
        self.matches.iter().filter(|held| held.standing != Standing::Excluded)
    }

    pub fn touches(&self, key: u32) -> bool {
        self.ops.iter().any(|op| op.key == key)
    }

    pub fn has_written(&self) -> bool {
        self.ops.iter().any(|op| op.kind.writes())
    }

    /// The last of so many runs.
    pub fn run(&self, count: u16) -> Option<&Run> {
        self.record.runs.get(usize::from(count).checked_sub(1)?)
    }

    /// A time by which the operation had been done.
    pub fn answered(&self, op: &Held) -> u64 {
        self.run(op.run).map(|run| run.answered).filter(|&time| time > 0).unwrap_or(self.record.finished)
    }

    /// What that may do to a table's columns.
    pub fn column_use(&self, run: u16, table: u64) -> ColumnUse {
        self.run(run).unwrap_or(&Run::default()).use_of(table)
    }

    /// Lowers the standing of its reads of the keys that `wanted` accepts. Returns whether any changed.
    pub fn demote(&mut self, exclusion: Exclusion, to: Standing, wanted: impl Fn(u32) -> bool) -> bool {
        let ops =
            self.ops.iter_mut().filter(|op| exclusion.covers(op.kind)).map(|op| (op.key, &mut op.standing));
        let matches = self.matches.iter_mut().map(|held| (held.key, &mut held.standing));
        let mut any = false;
        for (_, standing) in ops.chain(matches).filter(|(key, standing)| **standing < to && wanted(*key)) {
            *standing = to;
            any = true;
        }
        if exclusion == Exclusion::ReadsAndPredecessors
            && self.write_order < to
            && self.ops.iter().any(|op| op.is_blind() && wanted(op.key))
        {
            self.write_order = to;
            any = true;
        }
        self.has_raced |= any && to != Standing::Excluded;
        any
    }

    /// The same for its scans.
    pub fn demote_scans(&mut self, to: Standing) -> bool {
        if to == Standing::Excluded {
            return self.drop_scans() > 0;
        }
        let any = !self.record.scans.is_empty() && self.scans < to;
        self.scans = to;
        self.has_raced |= any;
        any
    }

    /// Returns how many there were.
    pub fn drop_scans(&mut self) -> u64 {
        std::mem::take(&mut self.record.scans).len() as u64
    }
}
