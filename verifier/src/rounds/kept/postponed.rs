//! Adds the reads that had to wait to nodes that are placed already: probes, and reads whose writer came late.

use cobra_shared::history::OpKind;

use super::admit::{Admission, Origin};
use super::graph::{BASE, Graph, UNKNOWN};
use super::place::version_before;
use super::repair::{Demand, Repair};
use crate::rounds::epochs::Epoch;
use crate::rounds::knowledge::Knowledge;
use crate::rounds::retained::{Held, Retained};

pub(super) struct Retrial<'a> {
    pub known: &'a Knowledge,
    /// The latest epoch that all open sessions have reached.
    pub agreed: Epoch,
    pub admission: &'a Admission,
    pub graph: &'a mut Graph,
    pub repair: &'a mut Repair,
}

impl Retrial<'_> {
    /// Returns those that must go on waiting, and marks their transactions.
    pub fn run(&mut self, postponed: &[Origin], active: &mut [Retained]) -> Option<Vec<Origin>> {
        let mut waiting = Vec::new();
        for &origin in postponed {
            // One that has been settled regardless was counted then.
            let Ok(index) = active.binary_search_by_key(&origin.arrival, |txn| txn.arrival) else { continue };
            let txn = &mut active[index];
            let op = &txn.ops[origin.op as usize];
            let write = if op.kind.is_existence() {
                self.source_of_probe(txn, op)?
            } else {
                self.admission.source(txn, op, self.known, self.graph)?
            };
            if write == UNKNOWN {
                txn.waiting = true;
                waiting.push(origin);
                continue;
            }
            self.repair.spend(self.graph.add_reader(origin.read, write))?;
            if let Some(next) = self.graph.next_write(op.key, write) {
                let overwrite = &mut self.graph.writes[next];
                overwrite.continues_chain |= overwrite.node == txn.node && op.reads_a_version();
                self.repair.demands.push(Demand::Overwrite(next));
            }
            if write != BASE {
                self.repair.demands.push(Demand::Read(origin.read));
            }
            self.repair.run(self.graph)?;
        }
        Some(waiting)
    }

    /// A version near its transaction that explains it; `UNKNOWN` while one may yet come.
    fn source_of_probe(&mut self, txn: &Retained, probe: &Held) -> Option<u32> {
        let key = self.known.store.key(probe.key);
        let is_complete = self.known.has_all_it_could_see(txn, self.agreed);
        let is_in_an_era =
            !key.changes_unseen && self.known.trust.era_of(key.table_id(), &txn.record).is_some();
        if !is_in_an_era || !self.known.can_judge_existence(is_complete) {
            return None;
        }
        if !is_complete {
            return Some(UNKNOWN);
        }
        let graph = &*self.graph;
        let found_a_row = probe.kind == OpKind::Present;
        let explains = |&write: &u32| match graph.writes.get(write) {
            Some(write) => write.node != txn.node && write.deletes != found_a_row,
            None => key.settled.exists.is_none_or(|exists| exists == found_a_row),
        };
        let current = version_before(txn.node, probe.key, graph, self.repair)?;
        let previous = graph.writes.get(current).map(|write| write.previous);
        [Some(current), previous, graph.next_write(probe.key, current)].into_iter().flatten().find(explains)
    }
}
