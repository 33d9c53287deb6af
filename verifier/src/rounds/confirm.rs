//! A window takes the settled order for granted, so a violation in it may be that order's fault.
//! This decides whether it holds in every order of the past.

use cobra_shared::history::{KeyId, OpKind, VersionId};

use super::retained::Retained;
use super::window::Window;
use super::{Monitor, Versions};
use crate::NONE;
use crate::certificate::restrict::Part;
use crate::graph::facts::{Facts, Slot};

impl Monitor {
    pub(super) fn is_certain(&self, window: &Window, facts: &Facts, part: &Part) -> bool {
        let first_of_chain = |key: KeyId, version: VersionId| {
            let previous =
                |&slot: &Slot| Some(facts.version(slot)?.previous).filter(|&previous| previous != NONE);
            std::iter::successors(Some(facts.slot(key, version)), previous).take(facts.next.len()).last()
        };
        (0..).zip(&part.keys).all(|(number, &(local, folded))| {
            let key = window.keys.stored[local.0 as usize];
            let ops = || {
                let ops =
                    part.history.txns().flat_map(|txn| part.history.ops(txn).iter().map(move |op| (txn, op)));
                ops.filter(|(_, op)| op.key.0 == number)
            };
            if ops().any(|(_, op)| op.kind.is_existence()) && !self.existence_is_certain(key) {
                return false;
            }
            let base = self.store.key(key).settled;
            let reads_base = ops().any(|(_, op)| !op.kind.is_existence() && op.version == VersionId::INITIAL);
            if !reads_base || base.version == NONE {
                return true;
            }
            // As the initial version, the base precedes every write. It really does precede a write
            // that is fenced after it, in its own chain, or that replaces another such write.
            ops().filter(|(_, op)| op.kind.writes()).all(|(txn, write)| {
                let names_predecessor = ops()
                    .find(|(other, op)| *other == txn && !op.kind.is_existence())
                    .is_some_and(|(_, op)| !op.kind.writes());
                let fenced = self
                    .active
                    .get(part.txns[txn as usize] as usize)
                    .is_some_and(|txn| base.before.precedes(txn.after));
                names_predecessor
                    || fenced
                    || first_of_chain(local, part.versions[write.version.0 as usize])
                        == first_of_chain(local, folded)
            })
        })
    }

    /// Whether the key's past has one possible outcome, and precedes all that touch it now.
    fn existence_is_certain(&self, id: u32) -> bool {
        let key = self.store.key(id);
        let table = |txn: &Retained| txn.record.tables.iter().any(|table| table.id == key.table_id());
        let touches = |txn: &&Retained| {
            txn.ops.iter().any(|op| op.key == id) || (!txn.record.scans.is_empty() && table(txn))
        };
        // In a file, a session that has yet to appear could hold the insert or delete that explains all.
        (self.ended || self.settings.versions == Versions::Tags)
            && key.settled == key.floor
            && key.rivals.is_empty()
            && self.active.iter().filter(touches).all(|txn| key.floor.before.precedes(txn.after))
    }

    /// Whether `reader` may have met another row in place of a deleted one. Rows share a tag when
    /// they have none or one statement wrote them, and an unseen update can move one to a free key.
    pub(super) fn may_have_moved(&self, reader: &Retained, key: u32, version: u32) -> bool {
        let retained = || self.settled.iter().chain(&self.active);
        let tag = self.store.tag(version);
        let before = |first: u64, second: u64| self.trust.may_precede(first, second);
        let older = |time: u64| tag.origin().is_none_or(|(_, minted)| before(minted, time));
        let deletes = |txn: &&Retained| {
            txn.committed() && txn.ops.iter().any(|op| op.key == key && op.kind == OpKind::Delete)
        };
        let earlier = |txn: &&Retained| {
            before(txn.record.finished, reader.record.started) && older(txn.record.finished)
        };
        let floor = self.store.key(key).floor;
        let vacated = || {
            retained().filter(earlier).any(|txn| deletes(&txn))
                || (floor.exists == Some(false) && floor.version != NONE && older(floor.seen_at))
        };
        let alone = || {
            let writer =
                retained().find(|txn| txn.ops.iter().any(|op| op.kind.writes() && op.version == version));
            writer.is_some_and(|txn| {
                txn.ops.iter().filter(|op| op.kind.writes() && self.store.tag(op.version) == tag).count() == 1
            })
        };
        self.settings.rows_can_move && vacated() && !alone()
    }

    pub(super) fn involves_moved_row(&self, window: &Window, part: &Part) -> bool {
        let history = &part.history;
        self.settings.rows_can_move
            && history.txns().any(|txn| {
                let Some(reader) = self.active.get(part.txns[txn as usize] as usize) else { return false };
                let keys: Vec<u32> = history
                    .ops(txn)
                    .iter()
                    .map(|op| window.keys.stored[part.keys[op.key.0 as usize].0.0 as usize])
                    .collect();
                let mut reads = reader
                    .live_ops()
                    .filter(|op| matches!(op.kind, OpKind::Read | OpKind::Replace) && keys.contains(&op.key));
                reads.any(|op| self.may_have_moved(reader, op.key, op.version))
            })
    }
}
