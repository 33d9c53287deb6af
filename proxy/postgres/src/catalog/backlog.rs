//! Counts the changes of the schema that clients have been told of, though the catalog has not been read since.
//!
//! A migration would otherwise wait for a reading after each statement. Whoever needs the catalog waits instead.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

/// In microseconds. Once a session has had to wait for another's change, each waits for its own for this long.
const CLOSED_FOR: u64 = 10_000_000;
/// The most names to tell apart.
const MAX_NAMES: usize = 10_000;

/// The relations that one transaction has changed.
#[derive(Clone, Default)]
pub struct Changed {
    names: HashSet<String>,
    /// Whether it may have changed others too.
    pub has_others: bool,
}

impl Changed {
    pub fn add(&mut self, names: &[String]) {
        self.names.extend(names.iter().cloned());
    }
}

/// How many changes there had been when each relation was last changed.
#[derive(Default)]
struct LastChanges {
    by_name: HashMap<String, u64>,
    /// For a change that may have been of any.
    of_any: u64,
}

#[derive(Default)]
pub struct Backlog {
    last_changes: Mutex<LastChanges>,
    changes: AtomicU64,
    /// How many of them there had been when the last check began.
    read: AtomicU64,
    closed_until: AtomicU64,
}

impl Backlog {
    pub fn changes(&self) -> u64 {
        self.changes.load(SeqCst)
    }

    /// Returns how many changes there had been before it.
    pub fn add(&self, changed: Changed) -> u64 {
        let mut last = self.last_changes.lock();
        let before = self.changes.fetch_add(1, SeqCst);
        last.by_name.extend(changed.names.into_iter().map(|name| (name, before + 1)));
        if changed.has_others || last.by_name.len() > MAX_NAMES {
            *last = LastChanges { by_name: HashMap::default(), of_any: before + 1 };
        }
        before
    }

    /// Whether any change after the first so many may have been of a relation with one of these names.
    pub fn has_changed(&self, known: u64, names: &[String]) -> bool {
        let last = self.last_changes.lock();
        last.of_any > known || names.iter().any(|name| last.by_name.get(name).is_some_and(|&at| at > known))
    }

    /// How many are in any catalog that is taken after this call.
    pub fn read(&self) -> u64 {
        self.read.load(SeqCst)
    }

    pub fn note_read(&self, changes: u64) {
        self.read.store(changes, SeqCst);
    }

    pub fn is_open(&self, now: u64) -> bool {
        self.closed_until.load(SeqCst) < now
    }

    pub fn close(&self, now: u64) {
        self.closed_until.store(now + CLOSED_FOR, SeqCst);
    }
}
