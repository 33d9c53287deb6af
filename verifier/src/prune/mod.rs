//! Settles constraints whose other side would close a cycle, pass after pass.
//!
//! Pruning may stop anywhere: the solver finds every constraint that its order breaks, whether or
//! not it was listed here.

mod pairs;

use cobra_shared::Level;
use cobra_shared::history::History;

use crate::graph::facts::Facts;
use crate::graph::{Edge, Lists, Node, Polygraph, SpanId, order};
use crate::options::Deadline;
use crate::reachability::clocks::{Clocks, Paths};
use crate::reachability::matrix::{self, Layered, Tests};
use crate::reachability::{Instructions, gpu};
use crate::{Error, Options, Pruner};
use pairs::Sifted;

/// Two spans of one group.
pub(crate) type Pair = (SpanId, SpanId);

/// Above this, clocks give way to the matrix, whose blocks need little memory.
const MAX_CLOCK_BYTES: usize = 1 << 30;
/// Below this many nodes the CPU is done before a device is ready.
const GPU_PAYS_FROM: u32 = 50_000;

/// What pruning learnt.
#[derive(Default)]
pub(crate) struct Pruned {
    /// The known and inferred edges, less some that the others imply.
    pub edges: Vec<Edge>,
    /// Per pass, the pairs that it put in order. The reason is always that the first span's head
    /// reaches an exit of the second, through edges of earlier passes.
    pub inferred: Vec<Vec<Pair>>,
    /// A topological order from before the last pass.
    pub order: Vec<Node>,
    /// Where each node probably stands; `None` if the edges have a cycle.
    pub estimates: Option<Vec<u32>>,
    /// The listed pairs that are still open.
    pub open: Vec<Pair>,
    pub listed: usize,
    pub used_gpu: bool,
}

pub(crate) struct Pruning<'a> {
    pub history: &'a History,
    pub facts: &'a Facts,
    pub level: Level,
    pub graph: &'a Polygraph,
    pub options: &'a Options,
    pub deadline: Deadline,
}

impl Pruning<'_> {
    /// `successors` and `order` are those of the known edges.
    pub fn run(&self, mut successors: Lists, order: Vec<Node>) -> Result<Pruned, Error> {
        let nodes = self.graph.node_count;
        let instructions =
            if self.options.pruner == Pruner::Scalar { Instructions::Scalar } else { Instructions::Widest };
        let paths = Paths::cover(self.history, self.facts, self.level, self.graph, &successors, &order);
        let clock_bytes = paths.width() * 2 * nodes as usize;
        let narrow = paths.width() <= (nodes as usize / 8).max(256) && clock_bytes <= MAX_CLOCK_BYTES;
        let mut clocks =
            (narrow && self.options.pruner != Pruner::Gpu).then(|| Clocks::new(paths, instructions));
        let mut try_gpu = self.options.pruner == Pruner::Gpu
            || (self.options.pruner == Pruner::Auto && nodes >= GPU_PAYS_FROM);
        let mut pruned = Pruned { order, ..Pruned::default() };
        // Room for the inferred edges too: growing a large vector leaves its old copies behind.
        pruned.edges = Vec::with_capacity(2 * (self.graph.edges.len() + self.graph.spans.len()));
        if clocks.is_none() {
            pruned.edges.extend(&self.graph.edges);
        }
        loop {
            let first_pass = pruned.inferred.is_empty();
            let sifted = if let Some(clocks) = &mut clocks {
                clocks.compute(&successors, &pruned.order, &mut pruned.edges);
                match first_pass {
                    true => pairs::list(self.graph, &pruned.order, Some(clocks), self.options.threads),
                    false => pairs::sift(self.graph, &pruned.open, clocks, self.options.threads),
                }
            } else {
                if first_pass {
                    pruned.open = pairs::list(self.graph, &pruned.order, None, self.options.threads).open;
                }
                let sifted = self.sift_by_matrix(&successors, &pruned, instructions, &mut try_gpu)?;
                pruned.used_gpu |= try_gpu;
                sifted
            };
            if first_pass {
                pruned.listed = sifted.tested;
            }
            // A pass costs about as much as the solver spends on a few hundred constraints per
            // ten thousand nodes.
            let worthwhile = sifted.ordered.len() > nodes as usize / 100 && !self.deadline.passed();
            let unchanged = sifted.edges.is_empty();
            pruned.open = sifted.open;
            pruned.edges.extend(sifted.edges);
            pruned.inferred.push(sifted.ordered);
            if !unchanged {
                drop(successors);
                successors = order::successors(nodes, &pruned.edges);
                let Some(order) = order::breadth_first(&successors) else { return Ok(pruned) };
                pruned.order = order;
            }
            if unchanged || !worthwhile {
                break;
            }
        }
        pruned.estimates = Some(match clocks {
            Some(clocks) => clocks.estimate_positions(&successors, &pruned.order),
            None => estimate_by_depth(nodes, &pruned.edges, &successors, &pruned.order),
        });
        Ok(pruned)
    }

    fn sift_by_matrix(
        &self,
        successors: &Lists,
        pruned: &Pruned,
        instructions: Instructions,
        try_gpu: &mut bool,
    ) -> Result<Sifted, Error> {
        let layered = Layered::new(successors, &pruned.order);
        let row = |node: Node| layered.row_of[node as usize];
        let mut tests = Tests { sources: Vec::new(), targets: Lists::new() };
        for (from, to) in pruned.open.iter().flat_map(|&(a, b)| [(a, b), (b, a)]) {
            let source = row(self.graph.head(from));
            tests.sources.push(source);
            tests
                .targets
                .items
                .extend(self.graph.exits(to).iter().map(|&exit| row(exit)).filter(|&exit| exit > source));
            tests.targets.end_list();
        }
        let answers = match try_gpu.then(|| gpu::answer(&layered, &tests)) {
            Some(Ok(answers)) => answers,
            Some(Err(cause)) if self.options.pruner == Pruner::Gpu => return Err(Error::Gpu(cause)),
            _ => {
                *try_gpu = false;
                matrix::answer(&layered, &tests, instructions, self.deadline)
            }
        };
        Ok(pairs::apply_answers(self.graph, &pruned.open, &answers))
    }
}

/// The middle of the depths at which each node can stand.
pub(crate) fn estimate_by_depth(nodes: u32, edges: &[Edge], successors: &Lists, order: &[Node]) -> Vec<u32> {
    let heights = matrix::depths(&order::predecessors(nodes, edges), order.iter().rev().copied());
    let depths = matrix::depths(successors, order.iter().copied());
    depths.into_iter().zip(heights).map(|(depth, height)| depth + nodes - height).collect()
}
