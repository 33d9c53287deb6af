//! Gives each new node its rank, and its reads and writes their places among their keys' versions.

use std::ops::Range;

use super::graph::{BASE, Graph, SPACING, UNKNOWN, Write};
use super::repair::{Demand, Repair};

/// One that writes nothing goes as early as it can, which hinders the others least, but no more than so many
/// places early. Further back it would keep those after it from settling.
const MAX_EARLY: u64 = 256;

/// The writes that the latest reads saw, until those reads' nodes are placed.
#[derive(Default)]
pub(super) struct Sources {
    pub first_read: u32,
    pub writes: Vec<u32>,
}

impl Sources {
    pub fn of(&self, read: u32) -> u32 {
        self.writes[(read - self.first_read) as usize]
    }

    /// Those that are known, each after its read.
    fn known(&self, reads: Range<u32>) -> impl Iterator<Item = (u32, u32)> {
        reads.map(|read| (read, self.of(read))).filter(|&(_, write)| write != UNKNOWN)
    }
}

pub(super) struct Placer<'a> {
    pub graph: &'a mut Graph,
    pub repair: &'a mut Repair,
    pub sources: &'a Sources,
}

impl Placer<'_> {
    /// Places the latest nodes in this order, but each after its session's last and the writers that it read from.
    pub fn place_all(&mut self, turns: &[u32]) -> Option<()> {
        let first = self.graph.nodes.end() - turns.len() as u32;
        let mut has_waited = vec![false; turns.len()];
        let mut due: Vec<u32> = turns.iter().rev().copied().collect();
        while let Some(&node) = due.last() {
            if self.graph.rank(node) > 0 {
                due.pop();
            } else if !self.add_unplaced_forerunners(node, &mut due) {
                self.place(node)?;
            } else if std::mem::replace(&mut has_waited[(node - first) as usize], true) {
                // It is among its own forerunners.
                return None;
            }
        }
        Some(())
    }

    /// Returns whether there are any.
    fn add_unplaced_forerunners(&self, node: u32, due: &mut Vec<u32>) -> bool {
        let (graph, count) = (&*self.graph, due.len());
        let previous = graph.nodes[node].previous_in_session;
        if graph.nodes.get(previous).is_some_and(|previous| previous.rank == 0) {
            due.push(previous);
        }
        for (_, write) in self.sources.known(graph.nodes[node].reads.clone()) {
            if write != BASE && graph.writer_rank(write) == 0 {
                due.push(graph.writes[write].node);
            }
        }
        due.len() > count
    }

    fn place(&mut self, node: u32) -> Option<()> {
        let (after, before) = self.add_reads(node)?;
        let writes = self.graph.nodes[node].writes.clone();
        let highest = self.graph.ceiling;
        self.graph.ceiling += SPACING;
        let wanted =
            if writes.is_empty() { highest.saturating_sub(MAX_EARLY * SPACING) } else { self.graph.ceiling };
        let rank = wanted.min(before - 1).max(after + 1);
        self.graph.set_rank(node, rank);
        if rank < before {
            self.repair.demands.clear();
        }
        for write in writes {
            self.add_write(write, rank > highest)?;
        }
        self.repair.run(self.graph)
    }

    /// Returns the ranks that the node should come between. The demands that this leaves hold if it does.
    fn add_reads(&mut self, node: u32) -> Option<(u64, u64)> {
        let graph = &mut *self.graph;
        let previous = graph.nodes.get(graph.nodes[node].previous_in_session);
        let mut after = previous.map_or(0, |previous| previous.rank).max(graph.floor);
        let mut before = u64::MAX;
        for (read, write) in self.sources.known(graph.nodes[node].reads.clone()) {
            self.repair.spend(graph.add_reader(read, write))?;
            after = after.max(graph.writer_rank(write));
            if let Some(next) = graph.next_write(graph.reads[read].key, write) {
                before = before.min(graph.writer_rank(next));
                self.repair.demands.push(Demand::Overwrite(next));
            }
        }
        Some((after, before))
    }

    /// `is_last` says that its node has a higher rank than any other.
    fn add_write(&mut self, write: u32, is_last: bool) -> Option<()> {
        let Write { node, key, previous, continues_chain, .. } = self.graph.writes[write];
        let previous = if continues_chain {
            previous
        } else if is_last {
            self.graph.last_write(key)
        } else {
            let current = version_before(node, key, self.graph, self.repair)?;
            self.end_of_chain(key, current)
        };
        let next = self.graph.next_write(key, previous);
        if next.is_some_and(|next| self.graph.writes[next].continues_chain) {
            return None;
        }
        self.graph.join(key, previous, Some(write));
        self.graph.join(key, write, next);
        self.repair.demands.extend(next.map(Demand::Overwrite));
        if !is_last {
            self.repair.demands.push(Demand::Overwrite(write));
        }
        Some(())
    }

    fn end_of_chain(&self, key: u32, mut write: u32) -> u32 {
        while let Some(next) = self.graph.next_write(key, write)
            && self.graph.writes[next].continues_chain
        {
            write = next;
        }
        write
    }
}

/// The key's last version whose writer has a lower rank than the node.
pub(super) fn version_before(node: u32, key: u32, graph: &Graph, repair: &mut Repair) -> Option<u32> {
    let mut write = graph.last_write(key);
    while write != BASE && graph.writer_rank(write) >= graph.rank(node) {
        repair.spend(1)?;
        write = graph.writes[write].previous;
    }
    Some(write)
}
