//! Runs the window in an order, on the settled state. It shares no code with the graph, so an accepted window
//! does not rest on the graph being right.

use cobra_shared::history::OpKind;
use foldhash::HashMap;

use crate::rounds::epochs::Epoch;
use crate::rounds::knowledge::{Knowledge, Reference};
use crate::rounds::prefetch;
use crate::rounds::retained::{Retained, Standing};

#[derive(Clone, Copy, Default)]
struct Row {
    version: u32,
    exists: Option<bool>,
    /// Whether this replay has met it.
    is_known: bool,
}

/// Kept for its memory.
#[derive(Default)]
pub(super) struct Replay {
    /// By the store's number of a key.
    rows: Vec<Row>,
    met: Vec<u32>,
}

impl Replay {
    /// Whether each session keeps its order, and each read gets its result or else is one that waits.
    pub fn accepts(
        &mut self,
        serial: &[usize],
        active: &[Retained],
        known: &Knowledge,
        agreed: Epoch,
    ) -> bool {
        for key in self.met.drain(..) {
            self.rows[key as usize].is_known = false;
        }
        self.rows.resize(known.store.key_capacity(), Row::default());
        let mut last_in_session: HashMap<u64, usize> = HashMap::default();
        serial.chunks(prefetch::BATCH).all(|batch| {
            prefetch::operations(batch.iter().map(|&index| &active[index]));
            batch.iter().all(|&index| {
                let txn = &active[index];
                last_in_session.insert(txn.gist.session, index).is_none_or(|last| last < index)
                    && self.run(txn, known, agreed)
            })
        })
    }

    fn run(&mut self, txn: &Retained, known: &Knowledge, agreed: Epoch) -> bool {
        txn.ops.iter().all(|op| {
            let row = &mut self.rows[op.key as usize];
            if op.kind.writes() {
                if !row.is_known {
                    self.met.push(op.key);
                }
                *row = Row { version: op.version, exists: Some(op.kind != OpKind::Delete), is_known: true };
                return op.standing == Standing::Live;
            }
            if !row.is_known {
                let base = known.store.key(op.key).settled;
                *row = Row { version: base.version, exists: base.exists, is_known: true };
                self.met.push(op.key);
            }
            let is_explained = if op.kind.is_existence() && !known.has_all_it_could_see(txn, agreed) {
                txn.waiting
            } else if op.kind.is_existence() || op.version == row.version {
                let found_a_row = op.kind != OpKind::Absent;
                *row.exists.get_or_insert(found_a_row) == found_a_row
            } else {
                txn.waiting && known.reference(txn, op) == Reference::Awaited
            };
            is_explained && op.standing == Standing::Live
        })
    }
}
