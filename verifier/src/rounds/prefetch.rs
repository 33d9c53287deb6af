//! Loads what the next few transactions will need, before it is needed.
//!
//! What a monitor holds does not fit in the cache, so a plain loop would wait for one miss after another. In these
//! loops no load depends on the one before, so the misses overlap, and each costs about a tenth as much. They change nothing.

use cobra_shared::Tag;
use cobra_shared::event::{Action, Event, Record};

use super::index::Index;
use super::knowledge::Knowledge;
use super::retained::{Held, Retained};
use super::store::{Key, Store};

/// So many transactions are prepared at a time. What they need stays in the nearest caches.
pub(super) const BATCH: usize = 32;

/// For a loop that takes one item at a time, and has done so many: the next batch of the rest, if that is due.
pub(super) fn batch_due<T>(done: usize, rest: &[T]) -> Option<&[T]> {
    done.is_multiple_of(BATCH).then(|| &rest[..rest.len().min(BATCH)])
}

#[inline]
fn load(values: impl Iterator<Item = u64>) {
    std::hint::black_box(values.fold(0, u64::wrapping_add));
}

/// Fields from all over it.
fn peek_at(record: &Record) -> u64 {
    let lengths = record.name.len() ^ record.tables.len() ^ record.scans.len() ^ record.runs.len();
    record.session ^ record.finished ^ record.own_id.0 as u64 ^ lengths as u64 ^ u64::from(record.fence)
}

/// For taking these in.
pub(super) fn arrivals(events: &[Event], known: &Knowledge) {
    let records = || {
        events
            .iter()
            .filter_map(|event| if let Event::Finished(record) = event { Some(&**record) } else { None })
    };
    load(records().map(peek_at));
    load(records().flat_map(|record| &record.accesses).map(|access| access.row.len() as u64));
    let mut keys = Vec::with_capacity(8 * BATCH);
    let mut versions = Vec::with_capacity(8 * BATCH);
    for record in records() {
        let mut scope = (0, 0);
        // The first would have left the cache before the last was wanted.
        for access in record.accesses.iter().take(BATCH) {
            if let Some(table) = record.tables.get(access.table as usize).filter(|table| table.id != scope.0)
            {
                scope = (table.id, known.trust.generation(table.id, record));
            }
            let key = known.store.hash_of_key(scope, &access.row);
            keys.push(key);
            if let Action::Read(tag) | Action::Write(tag) | Action::Replace(tag) = access.action
                && tag != Tag::INITIAL
            {
                versions.push(known.store.hash_of_version(key, tag));
            }
        }
    }
    let store = &known.store;
    load(likely_numbers(store.key_index(), &keys).into_iter().map(|key| store.peek_at_key(key)));
    load(
        likely_numbers(store.version_index(), &versions)
            .into_iter()
            .map(|version| peek_at_version(store, version)),
    );
}

fn likely_numbers(index: &Index, hashes: &[u32]) -> Vec<u32> {
    load(hashes.iter().map(|&hash| index.peek(hash)));
    hashes.iter().map(|&hash| index.likely(hash)).collect()
}

#[inline]
fn peek_at_version(store: &Store, version: u32) -> u64 {
    store.tag(version).0 as u64
}

/// For going through their operations.
pub(super) fn operations<'a>(txns: impl Iterator<Item = &'a Retained> + Clone) {
    load(txns.clone().map(|txn| txn.ops.len() as u64 ^ txn.gist.session));
    load(txns.map(|txn| {
        let ends = [txn.ops.first(), txn.ops.get(txn.ops.len() / 2), txn.ops.last()];
        ends.into_iter().flatten().map(|op| u64::from(op.key)).sum()
    }));
}

fn first_operations<'a>(txns: impl Iterator<Item = &'a Retained> + Clone) -> Vec<Held> {
    operations(txns.clone());
    let mut ops = Vec::with_capacity(8 * BATCH);
    txns.for_each(|txn| ops.extend_from_slice(&txn.ops[..txn.ops.len().min(BATCH)]));
    ops
}

pub(super) fn settling(txns: &[Retained], store: &Store) {
    let ops = first_operations(txns.iter());
    load(txns.iter().map(|txn| txn.record.started ^ u64::from(txn.record.on_replica)));
    load(ops.iter().map(|op| store.key(op.key).settled.seen_at ^ peek_at_version(store, op.version)));
}

pub(super) fn forgetting<'a>(txns: impl Iterator<Item = &'a Retained> + Clone, store: &Store) {
    let ops = first_operations(txns.clone());
    load(txns.map(|txn| peek_at(&txn.record)));
    load(ops.iter().map(|op| {
        let key = store.key(op.key);
        key.table_id() ^ key.forgotten.seen_at ^ key.frontier.peek() ^ peek_at_version(store, op.version)
    }));
    // The versions that these writes displace are likely to go.
    let written: Vec<&Key> = ops.iter().filter(|op| op.kind.writes()).map(|op| store.key(op.key)).collect();
    load(written.iter().map(|key| peek_at_version(store, key.forgotten.version)));
    let hashes =
        written.iter().map(|key| store.hash_of_version(key.hash(), store.tag(key.forgotten.version)));
    load(hashes.map(|hash| store.version_index().peek(hash)));
}
