//! The keys and versions that retained transactions refer to, interned once.

use std::hash::BuildHasher;
use std::sync::Arc;

use cobra_shared::Tag;
use cobra_shared::event::Table;
use compact_str::CompactString;
use foldhash::fast::RandomState;
use slab::Slab;

use super::epochs::Epoch;
use super::index::Index;
use super::past::{Base, Frontier};
use crate::NONE;

/// Its fields keep this order, so that a lookup needs one cache line of it, and settling another.
#[repr(C, align(64))]
pub(super) struct Key {
    pub table: Option<Arc<Table>>,
    pub row: CompactString,
    table_id: u64,
    last_used: u64,
    /// Of its table's keys.
    generation: u32,
    hash: u32,
    /// Operations of retained transactions.
    uses: u32,
    /// Whether it may, at any time so far, have come or gone unrecorded.
    pub changes_unseen: bool,
    /// Whether a read of its initial version has been taken in.
    initial_was_read: bool,
    /// After the settled transactions.
    pub settled: Base,
    /// After the forgotten ones, which are a prefix of those.
    pub forgotten: Base,
    pub frontier: Frontier,
}

/// A table's id, and the generation of its keys.
type Scope = (u64, u32);

impl Key {
    pub fn table_id(&self) -> u64 {
        self.table_id
    }

    pub fn hash(&self) -> u32 {
        self.hash
    }

    pub fn generation(&self) -> u32 {
        self.generation
    }

    fn bytes(&self) -> usize {
        let text = if self.row.is_heap_allocated() { self.row.len() } else { 0 };
        // With its slot in the index, and the one version that it keeps alive.
        size_of::<Key>() + text + size_of::<Version>() + 32
    }
}

/// Where a version's writer is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Writer {
    Unseen,
    Active,
    Settled,
    Forgotten,
}

pub(super) struct Version {
    pub tag: Tag,
    key: u32,
    uses: u32,
    pub writer: Writer,
    /// False where a stand-in was settled for a writer that was not seen.
    pub is_recorded: bool,
    /// The low bits of the arrival of the first transaction that read it before its writer came; or `NONE`.
    first_reader: u32,
}

impl Version {
    /// That transaction's number of arrival, given the latest.
    pub fn first_reader(&self, latest: u64) -> Option<u64> {
        let age = (latest as u32).wrapping_sub(self.first_reader);
        latest.checked_sub(age.into()).filter(|_| self.first_reader != NONE)
    }
}

#[derive(Default)]
pub(super) struct Store {
    keys: Slab<Key>,
    versions: Slab<Version>,
    key_index: Index,
    version_index: Index,
    hasher: RandomState,
    pub key_bytes: usize,
    /// The share of those that retained transactions use, and that cannot be evicted.
    pub held_key_bytes: usize,
    /// Once a written key has been evicted: a fence write that all such writes precede.
    pub evicted_before: Option<Epoch>,
}

impl Store {
    #[inline]
    pub fn key(&self, key: u32) -> &Key {
        &self.keys[key as usize]
    }

    #[inline]
    pub fn key_mut(&mut self, key: u32) -> &mut Key {
        &mut self.keys[key as usize]
    }

    #[inline]
    pub fn version(&self, version: u32) -> &Version {
        &self.versions[version as usize]
    }

    #[inline]
    pub fn version_mut(&mut self, version: u32) -> &mut Version {
        &mut self.versions[version as usize]
    }

    pub fn tag(&self, version: u32) -> Tag {
        self.versions.get(version as usize).map_or(Tag::INITIAL, |version| version.tag)
    }

    /// A bound on key numbers.
    pub fn key_capacity(&self) -> usize {
        self.keys.capacity()
    }

    pub fn version_capacity(&self) -> usize {
        self.versions.capacity()
    }

    pub fn key_count(&self) -> usize {
        self.keys.len()
    }

    #[inline]
    pub fn hash_of_key(&self, scope: Scope, row: &str) -> u32 {
        self.hasher.hash_one((scope, row)) as u32
    }

    #[inline]
    pub fn hash_of_version(&self, hash_of_key: u32, tag: Tag) -> u32 {
        self.hasher.hash_one((hash_of_key, tag)) as u32
    }

    pub fn key_index(&self) -> &Index {
        &self.key_index
    }

    pub fn version_index(&self) -> &Index {
        &self.version_index
    }

    /// Any value from the part of a key that a lookup needs, if there is such a key.
    #[inline]
    pub fn peek_at_key(&self, key: u32) -> u64 {
        self.keys.get(key as usize).map_or(0, |key| key.last_used)
    }

    /// Finds or adds a key, and counts one use of it.
    pub fn use_key(
        &mut self,
        table: Option<&Arc<Table>>,
        generation: u32,
        row: CompactString,
        now: u64,
    ) -> u32 {
        let scope = (table.map_or(0, |table| table.id), generation);
        let hash = self.hash_of_key(scope, &row);
        let is_same = |key: &Key| key.row == row && (key.table_id, key.generation) == scope;
        let id = match self.key_index.find(hash, |id| is_same(self.key(id))) {
            Some(id) => id,
            None => self.add_key(hash, scope, row),
        };
        self.hold_key(id);
        let key = self.key_mut(id);
        key.last_used = now;
        key.changes_unseen |= table.is_some_and(|table| table.changes_unseen);
        // The table may have been renamed.
        if key.table.as_ref().map(Arc::as_ptr) != table.map(Arc::as_ptr) {
            key.table = table.cloned();
        }
        id
    }

    fn add_key(&mut self, hash: u32, (table_id, generation): Scope, row: CompactString) -> u32 {
        let key = Key {
            table: None,
            row,
            changes_unseen: false,
            initial_was_read: false,
            hash,
            table_id,
            generation,
            uses: 0,
            last_used: 0,
            settled: Base::INITIAL,
            forgotten: Base::INITIAL,
            frontier: Frontier::unknown(self.evicted_before),
        };
        self.key_bytes += key.bytes();
        let id = self.keys.insert(key) as u32;
        self.key_index.insert(hash, id);
        id
    }

    /// Finds or adds a version, and counts one use of it. The initial version is `NONE`.
    pub fn use_version(&mut self, key: u32, tag: Tag) -> u32 {
        if tag == Tag::INITIAL {
            return NONE;
        }
        let hash = self.hash_of_version(self.key(key).hash, tag);
        let is_same = |id: u32| self.version(id).tag == tag && self.version(id).key == key;
        let id = match self.version_index.find(hash, is_same) {
            Some(id) => id,
            None => self.add_version(hash, key, tag),
        };
        self.hold_version(id);
        id
    }

    fn add_version(&mut self, hash: u32, key: u32, tag: Tag) -> u32 {
        let version =
            Version { tag, key, uses: 0, writer: Writer::Unseen, is_recorded: false, first_reader: NONE };
        let id = self.versions.insert(version) as u32;
        self.version_index.insert(hash, id);
        id
    }

    /// Returns whether this is the first that is known of the version: it has had no reader, and has no writer.
    pub fn note_reader(&mut self, key: u32, version: u32, arrival: u64) -> bool {
        let Some(version) = self.versions.get_mut(version as usize) else {
            return !std::mem::replace(&mut self.key_mut(key).initial_was_read, true);
        };
        let is_first = version.writer == Writer::Unseen && version.first_reader == NONE;
        if is_first {
            version.first_reader = arrival as u32;
        }
        is_first
    }

    pub fn hold_version(&mut self, id: u32) {
        if let Some(version) = self.versions.get_mut(id as usize) {
            version.uses += 1;
        }
    }

    pub fn release_version(&mut self, id: u32) {
        let Some(version) = self.versions.get_mut(id as usize) else { return };
        version.uses -= 1;
        if version.uses == 0 {
            let Version { key, tag, .. } = self.versions.remove(id as usize);
            self.version_index.remove(self.hash_of_version(self.key(key).hash, tag), id);
        }
    }

    pub fn hold_key(&mut self, id: u32) {
        let key = &mut self.keys[id as usize];
        if key.uses == 0 {
            self.held_key_bytes += key.bytes();
        }
        key.uses += 1;
    }

    pub fn release_key(&mut self, id: u32) {
        let key = &mut self.keys[id as usize];
        key.uses -= 1;
        if key.uses > 0 {
            return;
        }
        self.held_key_bytes -= key.bytes();
        if key.forgotten == Base::INITIAL && key.frontier.is_empty() {
            self.remove_key(id);
        }
    }

    fn remove_key(&mut self, id: u32) {
        self.release_version(self.key(id).forgotten.version);
        let key = self.keys.remove(id as usize);
        self.key_index.remove(key.hash, id);
        self.key_bytes -= key.bytes();
    }

    /// Forgets the keys unused for longest until they fit well within the budget. Returns how many
    /// of them had been written.
    pub fn evict(&mut self, budget: usize) -> u64 {
        if self.key_bytes <= budget {
            return 0;
        }
        let unused = self.keys.iter().filter(|(_, key)| key.uses == 0);
        let mut unused: Vec<(u64, u32)> = unused.map(|(id, key)| (key.last_used, id as u32)).collect();
        unused.sort_unstable();
        let mut written = 0;
        for (_, id) in unused {
            if self.key_bytes <= budget / 8 * 7 {
                break;
            }
            let Key { forgotten, frontier, .. } = *self.key(id);
            if forgotten.version != NONE || !frontier.is_empty() {
                written += 1;
                self.evicted_before =
                    Some(forgotten.before.and(frontier.bound()).and(self.evicted_before.unwrap_or_default()));
            }
            self.remove_key(id);
        }
        written
    }
}
