//! Makes the ranks valid again after something has been added to the graph.
//!
//! A write that comes too early can be mended in two ways. Its transaction moves later, with all that must follow it;
//! or its chain of versions swaps places with the chain before. Whichever moves less is tried first. This is a local
//! search that may fail where an order exists, so its failure proves nothing.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::HashMap;

use super::graph::{BASE, Edge, Graph, SPACING, Write};
use super::ring::NOTHING;
use crate::options::Deadline;

/// A chain with more versions than this is never swapped.
const LONGEST_CHAIN: usize = 16;
/// What a swap costs of the allowance.
const STEPS_OF_A_SWAP: usize = 16;
/// The most pairs of chains that one addition may swap.
const MAX_SWAPS: usize = 256;
const LEAST_COST: u64 = 32 * SPACING;

/// What the ranks may not respect.
#[derive(Clone, Copy)]
pub(super) enum Demand {
    /// This write follows the writer and the readers of the version before it.
    Overwrite(u32),
    /// This read follows its writer.
    Read(u32),
}

/// Two chains of a key, of which the earlier ends just before the later begins.
#[derive(Clone, Copy)]
struct Swap {
    key: u32,
    earlier: Chain,
    later: Chain,
    /// How far the earlier one's first writer would have to move.
    distance: u64,
}

#[derive(Clone, Copy)]
struct Chain {
    first: u32,
    last: u32,
}

impl Swap {
    /// `None` unless the write begins a chain, and neither that nor the one before it is fixed in its place.
    fn at(graph: &Graph, write: u32) -> Option<Swap> {
        let Write { key, previous, continues_chain, .. } = graph.writes[write];
        if continues_chain {
            return None;
        }
        let backwards = std::iter::successors(Some(previous), |&at| Some(graph.writes.get(at)?.previous));
        let first =
            backwards.take(LONGEST_CHAIN).find(|&at| at == BASE || !graph.writes[at].continues_chain)?;
        let first_writer = graph.writes.get(first)?.node;
        let ends_chain =
            |&at: &u32| graph.next_write(key, at).is_none_or(|next| !graph.writes[next].continues_chain);
        let onwards = std::iter::successors(Some(write), |&at| graph.next_write(key, at));
        let last = onwards.take(LONGEST_CHAIN).find(ends_chain)?;
        let distance = graph.end_of_use(key, last, first_writer).saturating_sub(graph.rank(first_writer));
        Some(Swap {
            key,
            earlier: Chain { first, last: previous },
            later: Chain { first: write, last },
            distance,
        })
    }

    /// The same whichever of the two comes first.
    fn pair(&self) -> (u32, u32) {
        (self.earlier.first.min(self.later.first), self.earlier.first.max(self.later.first))
    }
}

/// A node that the present move has reached.
#[derive(Clone, Copy)]
struct Moved {
    old_rank: u64,
    /// The node that pushed it, and by which edge.
    pusher: u32,
    by_write: u32,
}

#[derive(Default)]
pub(super) struct Repair {
    pub demands: Vec<Demand>,
    /// How many more steps this round may take.
    pub allowance: usize,
    pub deadline: Deadline,
    swapped: HashMap<(u32, u32), u32>,
    moved: HashMap<u32, Moved>,
    /// The moved nodes whose edges have yet to be followed, by their old ranks.
    queue: BinaryHeap<Reverse<(u64, u32)>>,
    edges: Vec<Edge>,
    /// The writes that the last cycle's edges rest on.
    cycle: Vec<u32>,
}

impl Repair {
    /// Meets all demands, or gives up.
    #[inline]
    pub fn run(&mut self, graph: &mut Graph) -> Option<()> {
        if !self.swapped.is_empty() {
            self.swapped = HashMap::default();
        }
        while let Some(demand) = self.demands.pop() {
            self.meet(demand, graph)?;
        }
        Some(())
    }

    #[inline]
    pub fn spend(&mut self, steps: usize) -> Option<()> {
        self.allowance = self.allowance.checked_sub(steps)?;
        Some(())
    }

    fn meet(&mut self, demand: Demand, graph: &mut Graph) -> Option<()> {
        let (node, after) = match demand {
            Demand::Overwrite(write) => {
                let Write { node, key, previous, .. } = graph.writes[write];
                (node, graph.end_of_use(key, previous, node))
            }
            Demand::Read(read) => (graph.reads[read].node, graph.writer_rank(graph.reads[read].write)),
        };
        if graph.rank(node) > after {
            return Some(());
        }
        if self.deadline.passed() {
            return None;
        }
        let own_swap = if let Demand::Overwrite(write) = demand { Swap::at(graph, write) } else { None };
        if let Some(swap) = own_swap
            && swap.distance < after - graph.rank(node)
            && self.times_swapped(&swap) == 0
        {
            return self.swap(swap, graph);
        }
        if self.move_after(node, after, graph)? {
            return Some(());
        }
        let others = self.cycle.iter().filter_map(|&write| Swap::at(graph, write));
        let swap = own_swap.into_iter().chain(others).min_by_key(|swap| self.cost(swap))?;
        self.demands.push(demand);
        self.swap(swap, graph)
    }

    /// One that has been tried gets dearer each time, so that the search does not go round in circles.
    fn cost(&self, swap: &Swap) -> u64 {
        (swap.distance + LEAST_COST).saturating_mul(2u64.saturating_pow(self.times_swapped(swap)))
    }

    fn times_swapped(&self, swap: &Swap) -> u32 {
        self.swapped.get(&swap.pair()).copied().unwrap_or(0)
    }

    fn swap(&mut self, swap: Swap, graph: &mut Graph) -> Option<()> {
        if self.swapped.len() == MAX_SWAPS {
            return None;
        }
        *self.swapped.entry(swap.pair()).or_default() += 1;
        self.spend(STEPS_OF_A_SWAP)?;
        let Swap { key, earlier, later, .. } = swap;
        let (before, after) = (graph.writes[earlier.first].previous, graph.next_write(key, later.last));
        graph.join(key, before, Some(later.first));
        graph.join(key, later.last, Some(earlier.first));
        graph.join(key, earlier.last, after);
        self.demands.extend(after.into_iter().chain([later.first, earlier.first]).map(Demand::Overwrite));
        Some(())
    }

    /// Gives a node the rank just above `after`, and pushes on whatever must follow it. If that leads back to
    /// the node, nothing changes, and this returns false.
    fn move_after(&mut self, root: u32, after: u64, graph: &mut Graph) -> Option<bool> {
        self.moved.clear();
        self.queue.clear();
        self.moved.insert(root, Moved { old_rank: graph.rank(root), pusher: NOTHING, by_write: NOTHING });
        self.queue.push(Reverse((graph.rank(root), root)));
        graph.set_rank(root, after + 1);
        while let Some(Reverse((old_rank, node))) = self.queue.pop() {
            let rank = graph.rank(node);
            let mut followed = 1;
            self.edges.clear();
            graph.for_each_edge(node, |edge| {
                followed += 1;
                // One that has not been placed has no rank to raise.
                if (1..=rank).contains(&graph.rank(edge.to)) {
                    self.edges.push(edge);
                }
            });
            self.spend(followed)?;
            for at in 0..self.edges.len() {
                let Edge { to, by_write } = self.edges[at];
                if to == root {
                    self.take_back(node, by_write, graph);
                    return Some(false);
                }
                let target_rank = self.moved.get(&to).map_or(graph.rank(to), |moved| moved.old_rank);
                // Otherwise the edge was broken already, and has a demand of its own.
                if old_rank < target_rank {
                    self.moved.entry(to).or_insert_with(|| {
                        self.queue.push(Reverse((target_rank, to)));
                        Moved { old_rank: target_rank, pusher: node, by_write }
                    });
                    graph.set_rank(to, rank + 1);
                }
            }
        }
        Some(true)
    }

    /// Undoes a move whose root an edge from `last` leads back to, and notes the cycle.
    fn take_back(&mut self, last: u32, by_write: u32, graph: &mut Graph) {
        let path = std::iter::successors(self.moved.get(&last), |moved| self.moved.get(&moved.pusher));
        self.cycle.clear();
        self.cycle
            .extend(path.map(|moved| moved.by_write).chain([by_write]).filter(|&write| write != NOTHING));
        for (&node, moved) in &self.moved {
            graph.set_rank(node, moved.old_rank);
        }
    }
}
