//! One pass of the pipeline over one history: construct, prune, solve, replay.

use std::time::Instant;

use cobra_shared::Level;
use cobra_shared::history::{History, TxnId};

use crate::certificate::suspects::Suspects;
use crate::graph::facts::Facts;
use crate::graph::{Node, Polygraph, order};
use crate::options::Deadline;
use crate::prune::{Pruned, Pruning, estimate_by_depth};
use crate::solve::{Solution, Solver, overlaps};
use crate::{Encoding, Error, Options, Stage, Stats, Step, replay};

pub(crate) enum Decision {
    /// With a schedule that has been replayed.
    Accepted(Vec<Step>),
    /// With one or more sets of transactions, each at or near a violation.
    Rejected(Vec<Vec<TxnId>>),
    Undecided,
}

#[derive(Clone, Copy)]
pub(crate) struct Decider<'a> {
    pub level: Level,
    pub options: &'a Options,
    pub deadline: Deadline,
    /// The most sets of suspects to name; with none, a rejection does no extra work.
    pub leads: usize,
}

impl Decider<'_> {
    pub fn decide(self, history: &History, stats: &mut Stats) -> Result<(Decision, Facts), Error> {
        self.options.enter(Stage::Constructing);
        let started = Instant::now();
        let facts = Facts::gather(history)?;
        let decision = if facts.faults.is_empty() {
            let graph = Polygraph::build(history, &facts, self.level, self.options.encoding);
            stats.constructing += started.elapsed();
            self.search(history, &facts, &graph, stats)?
        } else {
            Decision::Rejected(
                facts.faults.iter().take(self.leads).map(|fault| fault.suspects(&facts)).collect(),
            )
        };
        Ok((decision, facts))
    }

    fn search(
        self,
        history: &History,
        facts: &Facts,
        graph: &Polygraph,
        stats: &mut Stats,
    ) -> Result<Decision, Error> {
        let (started, nodes) = (Instant::now(), graph.node_count);
        let mut successors = order::successors(nodes, &graph.edges);
        let likely = history.has_times().then(|| ranks_by_time(history, graph));
        let sorted = match &likely {
            Some(rank) => order::by_rank(&successors, rank),
            None => order::breadth_first(&successors),
        };
        let Some(mut sorted) = sorted else {
            return Ok(self.reject_cycles(history, facts, graph, &graph.edges, &Pruned::default()));
        };
        let mut position = order::positions(&sorted);
        let mut overlapping = false;
        overlaps(graph, &position, |_| !std::mem::replace(&mut overlapping, true));
        stats.constructing += started.elapsed();
        if !overlapping && graph.existence.keys.is_empty() {
            return self.accept(history, facts, graph, &sorted, stats);
        }

        let (started, mut pruned) = (Instant::now(), Pruned::default());
        let prune = overlapping && self.options.encoding == Encoding::Full;
        if prune {
            self.options.enter(Stage::Pruning);
            let Decider { level, options, deadline, .. } = self;
            pruned = Pruning { history, facts, level, graph, options, deadline }.run(successors, sorted)?;
            stats.pruning += started.elapsed();
            stats.constraints += pruned.listed;
            stats.after_pruning += pruned.open.len();
            stats.used_gpu |= pruned.used_gpu;
            if pruned.estimates.is_none() {
                return Ok(self.reject_cycles(history, facts, graph, &pruned.edges, &pruned));
            }
            (successors, sorted) = (order::successors(nodes, &pruned.edges), Vec::new());
        }

        self.options.enter(Stage::Solving);
        let started = Instant::now();
        let edges = if prune { &pruned.edges } else { &graph.edges };
        if overlapping {
            let rank = likely.or(pruned.estimates.take());
            let rank = rank.unwrap_or_else(|| estimate_by_depth(nodes, edges, &successors, &sorted));
            position = order::positions(&order::by_rank(&successors, &rank).ok_or(Error::Internal)?);
        }
        let mut solver = Solver::new(graph, edges, successors, position, self.deadline);
        let solution = solver.solve(&pruned.open);
        stats.solving += started.elapsed();
        stats.chosen += solver.effort().0;
        stats.variables += solver.effort().1;
        match solution {
            // Inverting the positions gives the order.
            Solution::Order(position) => {
                self.accept(history, facts, graph, &order::positions(&position), stats)
            }
            Solution::Core(..) if self.leads == 0 => Ok(Decision::Rejected(Vec::new())),
            Solution::Core(origins, edges) => Ok(Decision::Rejected(vec![
                Suspects::new(history, facts, graph, &pruned).behind(&origins, &edges),
            ])),
            Solution::OutOfTime => Ok(Decision::Undecided),
        }
    }

    fn reject_cycles(
        self,
        history: &History,
        facts: &Facts,
        graph: &Polygraph,
        edges: &[(Node, Node)],
        pruned: &Pruned,
    ) -> Decision {
        if self.leads == 0 {
            return Decision::Rejected(Vec::new());
        }
        let mut suspects = Suspects::new(history, facts, graph, pruned);
        let cycles = order::cycles(graph.node_count, edges, self.leads);
        Decision::Rejected(cycles.iter().map(|cycle| suspects.behind(&[], cycle)).collect())
    }

    fn accept(
        self,
        history: &History,
        facts: &Facts,
        graph: &Polygraph,
        sorted: &[Node],
        stats: &mut Stats,
    ) -> Result<Decision, Error> {
        let started = Instant::now();
        let active = |node: &&Node| graph.nodes.txn(**node).is_some_and(|txn| facts.active[txn as usize]);
        let steps: Vec<Step> =
            sorted.iter().filter(active).filter_map(|&node| graph.nodes.step(node)).collect();
        let valid = replay(history, self.level, &steps);
        stats.certifying += started.elapsed();
        if valid { Ok(Decision::Accepted(steps)) } else { Err(Error::Internal) }
    }
}

/// Commits by when they ended and snapshots by when they began; helpers as early as they can be.
fn ranks_by_time(history: &History, graph: &Polygraph) -> Vec<u32> {
    let mut times: Vec<(u64, Node)> = Vec::with_capacity(graph.nodes.count() as usize);
    for (txn, interval) in history.txns().filter_map(|txn| Some((txn, history.interval(txn)?))) {
        times.extend(graph.nodes.is_split().then_some((interval.start, graph.nodes.begin(txn))));
        times.push((interval.end, graph.nodes.commit(txn)));
    }
    times.sort();
    let mut rank = vec![0; graph.node_count as usize];
    (1..).zip(times).for_each(|(at, (_, node))| rank[node as usize] = at);
    rank
}
