//! The transactions that a monitor holds, and their way out.
//!
//! An active transaction is in the window. Settling takes it out, and leaves its effect in each key's
//! `settled` state; that can be undone. Forgetting drops it for good, and leaves its effect in each key's
//! `forgotten` state.

use std::collections::VecDeque;

use cobra_shared::event::RecordId;
use cobra_shared::history::{OpKind, Outcome};
use foldhash::HashMap;

use super::epochs::Epoch;
use super::past::{Base, Displaced, Overwrite};
use super::prefetch;
use super::retained::{Held, Retained, Standing};
use super::store::{Store, Writer};
use crate::NONE;

/// Operations on one key sit together, so a look back this far finds the predecessor that a write names.
const LOOK_BACK: usize = 64;

#[derive(Default)]
pub(super) struct Transactions {
    /// In order of arrival.
    pub active: Vec<Retained>,
    /// In the serial order that was found.
    settled: VecDeque<Retained>,
    /// The numbers of arrival of those that a match may name.
    compared: HashMap<RecordId, u64>,
    active_bytes: usize,
    settled_bytes: usize,
    forgotten: u64,
}

impl Transactions {
    pub fn len(&self) -> usize {
        self.active.len() + self.settled.len()
    }

    pub fn settled_count(&self) -> usize {
        self.settled.len()
    }

    pub fn active_bytes(&self) -> usize {
        self.active_bytes
    }

    pub fn bytes(&self) -> usize {
        self.active_bytes + self.settled_bytes
    }

    /// The settled ones, and then the active.
    pub fn all(&self) -> impl Iterator<Item = &Retained> {
        self.settled.iter().chain(&self.active)
    }

    /// The committed transactions of the application's that are not verified yet.
    pub fn unverified(&self) -> impl Iterator<Item = &Retained> {
        self.active.iter().filter(|txn| txn.gist.counts && !txn.verified)
    }

    pub fn add(&mut self, txn: Retained) {
        if txn.record.comparison.is_some() {
            self.compared.insert(txn.record.id(), txn.arrival);
        }
        self.active_bytes += txn.bytes;
        self.active.push(txn);
    }

    pub fn active_by_arrival(&self, arrival: u64) -> Option<&Retained> {
        self.active.get(self.active.binary_search_by_key(&arrival, |txn| txn.arrival).ok()?)
    }

    /// Adds one at the end of an active transaction.
    pub fn add_operation(&mut self, arrival: u64, operation: impl FnOnce(&Retained) -> Held) {
        let Ok(index) = self.active.binary_search_by_key(&arrival, |txn| txn.arrival) else { return };
        let txn = &mut self.active[index];
        let operation = operation(txn);
        txn.gist.has_blind_writes |= operation.is_blind();
        txn.ops.push(operation);
        txn.bytes += size_of::<Held>();
        self.active_bytes += size_of::<Held>();
    }

    /// One that a match names.
    pub fn compared(&self, id: RecordId) -> Option<&Retained> {
        let arrival = *self.compared.get(&id)?;
        self.active_by_arrival(arrival).or_else(|| self.settled.iter().rfind(|txn| txn.arrival == arrival))
    }

    pub fn compared_mut(&mut self, id: RecordId) -> Option<&mut Retained> {
        let arrival = *self.compared.get(&id)?;
        match self.active.binary_search_by_key(&arrival, |txn| txn.arrival) {
            Ok(index) => self.active.get_mut(index),
            Err(_) => self.settled.iter_mut().rfind(|txn| txn.arrival == arrival),
        }
    }

    /// For one that has been taken out of `active`.
    pub fn settle(&mut self, txn: Retained, store: &mut Store) {
        for op in txn.ordered_ops() {
            // It is the first to read an outside version, whose stand-in settles just before it.
            let adopts =
                txn.took_effect && op.version != NONE && store.version(op.version).writer == Writer::Unseen;
            if op.kind.writes() || adopts {
                store.version_mut(op.version).writer = Writer::Settled;
            }
            if txn.took_effect {
                advance(&mut store.key_mut(op.key).settled, op, &txn, adopts);
            }
        }
        self.active_bytes -= txn.bytes;
        self.settled_bytes += txn.bytes;
        self.settled.push_back(txn);
    }

    /// Undoes all settling, so that the next window can order those transactions anew.
    pub fn reopen(&mut self, store: &mut Store) {
        for op in self.settled.iter().flat_map(|txn| &txn.ops) {
            let key = store.key_mut(op.key);
            key.settled = key.forgotten;
            if op.version != NONE && store.version(op.version).writer == Writer::Settled {
                let version = store.version_mut(op.version);
                version.writer = if version.is_recorded { Writer::Active } else { Writer::Unseen };
            }
        }
        let reopened = self.settled.len() as u32;
        for txn in self.active.iter_mut().filter(|txn| txn.place > 0) {
            txn.place += reopened;
        }
        for (place, txn) in (1..).zip(&mut self.settled) {
            txn.place = place;
        }
        self.active.extend(self.settled.drain(..));
        self.active.sort_unstable_by_key(|txn| txn.arrival);
        self.active_bytes += self.settled_bytes;
        self.settled_bytes = 0;
    }

    /// Forgets the first settled transaction. What is returned no longer refers to the store.
    pub fn forget_oldest(&mut self, store: &mut Store) -> Option<Retained> {
        if self.forgotten.is_multiple_of(prefetch::BATCH as u64) {
            prefetch::forgetting(self.settled.iter().take(prefetch::BATCH), store);
        }
        let txn = self.settled.pop_front()?;
        self.forgotten += 1;
        self.settled_bytes -= txn.bytes;
        if txn.record.comparison.is_some() {
            self.compared.remove(&txn.record.id());
        }
        for (at, op) in txn.ops.iter().enumerate() {
            if op.standing == Standing::Live {
                forget_operation(store, &txn, at);
            }
        }
        for op in &txn.ops {
            store.release_version(op.version);
            store.release_key(op.key);
        }
        Some(txn)
    }
}

fn forget_operation(store: &mut Store, txn: &Retained, at: usize) {
    let op = &txn.ops[at];
    let adopts = txn.took_effect && op.version != NONE && {
        let version = store.version(op.version);
        version.writer == Writer::Settled && !version.is_recorded
    };
    let creates = op.kind.writes() || adopts;
    if creates {
        store.version_mut(op.version).writer = Writer::Forgotten;
    }
    if !txn.took_effect {
        // It may yet turn out to have committed, at any time.
        if creates && txn.record.outcome == Outcome::Unknown {
            let tag = store.tag(op.version);
            store.key_mut(op.key).frontier.add(tag, Epoch::NEVER);
        }
        return;
    }
    let old = store.key(op.key).forgotten;
    advance(&mut store.key_mut(op.key).forgotten, op, txn, adopts);
    if !creates {
        return;
    }
    let displaced = Displaced {
        tag: store.tag(old.version),
        before: if old.version == NONE { Epoch::START } else { old.before },
    };
    let names_old = |other: &Held| {
        other.key == op.key
            && other.version == old.version
            && !other.is_excluded()
            && !other.kind.is_existence()
    };
    let overwrite = Overwrite {
        names_predecessor: !adopts && txn.ops[..at].iter().rev().take(LOOK_BACK).any(names_old),
        after: if adopts { Epoch::START } else { txn.after },
        before: txn.before,
    };
    store.key_mut(op.key).frontier.overwrite(displaced, overwrite);
    store.hold_version(op.version);
    store.release_version(old.version);
}

/// Applies one operation to a key's state. `adopts` marks the first read of an outside version.
fn advance(base: &mut Base, op: &Held, txn: &Retained, adopts: bool) {
    let was_judged = !(op.kind.is_existence() && op.counted);
    // A read that may be stale can show a row as it was in an earlier era.
    let is_current = !txn.may_be_stale() && !txn.record.on_replica;
    if op.kind.writes() {
        base.version = op.version;
        base.exists = Some(op.kind != OpKind::Delete);
    } else if adopts {
        base.version = op.version;
        base.exists = if is_current { Some(true) } else { None };
    } else if base.exists.is_none() && was_judged && is_current {
        base.exists = Some(op.kind != OpKind::Absent);
    } else {
        return;
    }
    base.seen_at = txn.record.started;
    base.before = txn.before;
}
