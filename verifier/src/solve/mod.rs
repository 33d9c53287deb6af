//! The lazy search. It keeps one topological order and looks only at the constraints which that
//! order breaks. Each is met the way that moves least; a way that would close a cycle becomes a
//! clause; and the SAT solver is asked only when some constraint has no way left.

mod order;
mod sat;

use std::ops::Range;

use rustsat::types::Lit;

use crate::graph::existence::Alternatives;
use crate::graph::{Edge, Lists, Polygraph, Span, SpanId};
use crate::options::Deadline;
use crate::prune::Pair;
use order::DynamicOrder;
use sat::Sat;

/// Where a constraint came from.
#[derive(Clone, Copy)]
pub(crate) enum Origin {
    Spans(Pair),
    /// The index of a key in the polygraph's existence constraints.
    Existence(u32),
}

pub(crate) enum Solution {
    /// Each node's position in an order that meets every constraint.
    Order(Vec<u32>),
    /// Constraints that cannot all be met, and the fixed paths that make it so.
    Core(Vec<Origin>, Vec<Edge>),
    OutOfTime,
}

struct Constraint {
    origin: Origin,
    ways: Range<u32>,
    /// The way that is, or is about to be, switched on.
    chosen: u32,
}

struct Way {
    constraint: u32,
    edges: Range<u32>,
    /// Given once the constraint appears in a clause.
    literal: Option<Lit>,
}

pub(crate) struct Solver<'a> {
    graph: &'a Polygraph,
    order: DynamicOrder,
    sat: Sat,
    constraints: Vec<Constraint>,
    ways: Vec<Way>,
    way_of_edge: Vec<u32>,
    /// The constraints that the SAT solver decides.
    delegated: Vec<u32>,
    /// Chosen ways that are not switched on, by constraint.
    unmet: Vec<u32>,
    /// Per clause: the ways that it names, and the fixed edges of its cycle.
    reasons: Vec<(Vec<u32>, Vec<Edge>)>,
    deadline: Deadline,
}

/// Calls `found` with pairs of spans that overlap, until it returns false.
pub(crate) fn overlaps(graph: &Polygraph, position: &[u32], mut found: impl FnMut(Pair) -> bool) {
    // Per group: the span that reaches furthest and its end, and the same for spans with earlier
    // heads than the latest. Without coalescing, one chain has several spans with one head.
    let mut furthest = vec![(0, [(0, 0); 2]); graph.group_count];
    for span in graph.spans_in_order(position) {
        let Span { head, group, .. } = graph.spans[span as usize];
        let (start, (latest_start, [any, earlier])) =
            (position[head as usize], &mut furthest[group as usize]);
        if std::mem::replace(latest_start, start) != start {
            *earlier = *any;
        }
        if earlier.0 > start && !found((earlier.1, span)) {
            return;
        }
        *any = (end_of(graph, position, span), span).max(*any);
    }
}

#[inline]
fn end_of(graph: &Polygraph, position: &[u32], span: SpanId) -> u32 {
    graph.exits(span).iter().fold(0, |end, &exit| end.max(position[exit as usize]))
}

fn overlap(graph: &Polygraph, position: &[u32], (a, b): Pair) -> bool {
    let runs_past = |a: SpanId, b: SpanId| end_of(graph, position, a) > position[graph.head(b) as usize];
    runs_past(a, b) && runs_past(b, a)
}

impl<'a> Solver<'a> {
    /// `position` is a topological order of the edges.
    pub fn new(
        graph: &'a Polygraph,
        edges: &[Edge],
        successors: Lists,
        position: Vec<u32>,
        deadline: Deadline,
    ) -> Self {
        Solver {
            graph,
            order: DynamicOrder::new(edges, successors, position),
            sat: Sat::new(deadline),
            constraints: Vec::new(),
            ways: Vec::new(),
            way_of_edge: Vec::new(),
            delegated: Vec::new(),
            unmet: Vec::new(),
            reasons: Vec::new(),
            deadline,
        }
    }

    /// How many constraints needed a choice, and how many of those the SAT solver.
    pub fn effort(&self) -> (usize, usize) {
        (self.constraints.len(), self.delegated.len())
    }

    /// `open` are pairs likely to overlap. They are tried before the slower scan of all spans.
    pub fn solve(&mut self, open: &[Pair]) -> Solution {
        let graph = self.graph;
        let mut open = open.to_vec();
        loop {
            let before = self.constraints.len();
            open.retain(|&pair| self.deadline_passed_rarely() || !self.separate(pair));
            if self.constraints.len() == before {
                let mut pairs = Vec::new();
                overlaps(graph, &self.order.position, |pair| {
                    pairs.push(pair);
                    true
                });
                pairs.into_iter().for_each(|pair| _ = self.deadline_passed_rarely() || self.separate(pair));
            }
            if self.constraints.len() == before {
                let mut broken: Vec<(u32, Alternatives)> = Vec::new();
                graph.existence.broken(&self.order.position, |key, ways| broken.push((key, ways)));
                for (key, ways) in broken {
                    self.meet(Origin::Existence(key), ways.into_iter().map(Vec::into_iter));
                }
            }
            if self.deadline.passed() {
                return Solution::OutOfTime;
            }
            if self.constraints.len() == before {
                return Solution::Order(std::mem::take(&mut self.order.position));
            }
            while !self.unmet.is_empty() {
                match self.sat.solve().filter(|_| !self.deadline.passed()) {
                    Some(true) => self.follow_model(),
                    Some(false) => return self.core(),
                    None => return Solution::OutOfTime,
                }
            }
        }
    }

    fn deadline_passed_rarely(&self) -> bool {
        self.constraints.len() % 256 == 255 && self.deadline.passed()
    }

    /// Makes a constraint of the pair if it overlaps.
    fn separate(&mut self, (a, b): Pair) -> bool {
        let overlapping = overlap(self.graph, &self.order.position, (a, b));
        if overlapping {
            self.meet(Origin::Spans((a, b)), [self.graph.side(a, b), self.graph.side(b, a)].into_iter());
        }
        overlapping
    }

    fn meet(&mut self, origin: Origin, ways: impl Iterator<Item = impl Iterator<Item = Edge>>) {
        let (constraint, first_way) = (self.constraints.len() as u32, self.ways.len() as u32);
        for edges in ways {
            let first_edge = self.order.edge_count();
            edges.for_each(|edge| self.order.add(edge));
            self.way_of_edge.resize(self.order.edge_count() as usize, self.ways.len() as u32);
            self.ways.push(Way { constraint, edges: first_edge..self.order.edge_count(), literal: None });
        }
        let ways = first_way..self.ways.len() as u32;
        let mut nearest_first: Vec<u32> = ways.clone().collect();
        nearest_first.sort_by_cached_key(|&way| self.displacement(way));
        self.constraints.push(Constraint { origin, ways, chosen: first_way });
        let mut cycles = Vec::new();
        let met = nearest_first.into_iter().any(|way| {
            self.constraints[constraint as usize].chosen = way;
            self.switch_on(way).map_err(|cycle| cycles.push(cycle)).is_ok()
        });
        cycles.into_iter().for_each(|(ways, fixed)| self.forbid(ways, fixed));
        if !met {
            self.delegate(constraint);
            self.unmet.push(constraint);
        }
    }

    /// How far the way's edges point backwards in the current order.
    fn displacement(&self, way: u32) -> u32 {
        let at = |node: u32| self.order.position[node as usize];
        let edges = self.ways[way as usize].edges.clone().map(|edge| self.order.ends(edge));
        edges.map(|(from, to)| at(from).saturating_sub(at(to))).max().unwrap_or(0)
    }

    /// On failure, the ways that form a cycle with this one, and the cycle's fixed edges.
    fn switch_on(&mut self, way: u32) -> Result<(), (Vec<u32>, Vec<Edge>)> {
        for edge in self.ways[way as usize].edges.clone() {
            if let Err(cycle) = self.order.switch_on(edge) {
                self.switch_off(way);
                let others = cycle.optional.iter().map(|&edge| self.way_of_edge[edge as usize]);
                return Err((others.chain([way]).collect(), cycle.fixed));
            }
        }
        Ok(())
    }

    fn switch_off(&mut self, way: u32) {
        self.ways[way as usize].edges.clone().for_each(|edge| self.order.switch_off(edge));
    }

    fn forbid(&mut self, ways: Vec<u32>, fixed: Vec<Edge>) {
        ways.iter().for_each(|&way| self.delegate(self.ways[way as usize].constraint));
        self.sat.add(
            ways.iter().filter_map(|&way| self.ways[way as usize].literal).map(|literal| !literal).collect(),
        );
        self.reasons.push((ways, fixed));
    }

    /// Hands a constraint to the SAT solver, whose first guess will be the present choice.
    fn delegate(&mut self, constraint: u32) {
        let Constraint { ways, chosen, .. } = &self.constraints[constraint as usize];
        let (ids, ways) = (ways.clone(), &mut self.ways[ways.start as usize..ways.end as usize]);
        match ways {
            [Way { literal: Some(_), .. }, ..] => return,
            [first, second] => {
                let literal = self.sat.literal(*chosen == ids.start);
                (first.literal, second.literal) = (Some(literal), Some(!literal));
            }
            _ => {
                ways.iter_mut()
                    .zip(ids.clone())
                    .for_each(|(way, id)| way.literal = Some(self.sat.literal(id == *chosen)));
                self.sat.add(ways.iter().filter_map(|way| way.literal).collect());
                self.reasons.push((ids.collect(), Vec::new()));
            }
        }
        self.delegated.push(constraint);
    }

    fn follow_model(&mut self) {
        let mut changed = std::mem::take(&mut self.unmet);
        for index in 0..self.delegated.len() {
            let constraint = self.delegated[index];
            let Constraint { ways, chosen, .. } = &self.constraints[constraint as usize];
            let holds =
                |way: &u32| self.ways[*way as usize].literal.is_some_and(|literal| self.sat.holds(literal));
            if let Some(way) = ways.clone().find(holds).filter(|_| !holds(chosen)) {
                self.switch_off(*chosen);
                self.constraints[constraint as usize].chosen = way;
                changed.push(constraint);
            }
        }
        changed.sort_unstable();
        changed.dedup();
        for constraint in changed {
            if let Err((ways, fixed)) = self.switch_on(self.constraints[constraint as usize].chosen) {
                self.forbid(ways, fixed);
                self.unmet.push(constraint);
            }
        }
    }

    fn core(&self) -> Solution {
        let (mut origins, mut edges) = (Vec::new(), Vec::new());
        for (ways, fixed) in self.sat.core().into_iter().map(|clause| &self.reasons[clause]) {
            origins.extend(
                ways.iter().map(|&way| self.constraints[self.ways[way as usize].constraint as usize].origin),
            );
            edges.extend(fixed);
            edges.extend(
                ways.iter()
                    .flat_map(|&way| self.ways[way as usize].edges.clone())
                    .map(|e| self.order.ends(e)),
            );
        }
        origins.extend(self.constraints.iter().filter(|c| c.ways.is_empty()).map(|c| c.origin));
        Solution::Core(origins, edges)
    }
}
