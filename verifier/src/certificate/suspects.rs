//! Traces a cycle or an unsatisfiable core back to transactions, through the reasons of the edges
//! that pruning inferred.

use cobra_shared::history::{History, TxnId};
use foldhash::HashSet;

use crate::graph::facts::Facts;
use crate::graph::order::{self, Search};
use crate::graph::{Edge, Lists, Node, Polygraph, SpanId};
use crate::prune::{Pair, Pruned};
use crate::solve::Origin;

pub(crate) struct Suspects<'a> {
    history: &'a History,
    facts: &'a Facts,
    graph: &'a Polygraph,
    /// Each edge's target, the pass that added it (0 for a known edge), and the pair that it orders.
    successors: Lists<(Node, u32, Pair)>,
    position: Vec<u32>,
    search: Search,
}

impl<'a> Suspects<'a> {
    pub fn new(history: &'a History, facts: &'a Facts, graph: &'a Polygraph, pruned: &Pruned) -> Self {
        let known = graph.edges.iter().map(|&(from, to)| (from, (to, 0, (0, 0))));
        let inferred = pruned.inferred.iter().zip(1..).flat_map(|(pairs, pass)| {
            pairs
                .iter()
                .flat_map(move |&(a, b)| graph.side(a, b).map(move |(from, to)| (from, (to, pass, (a, b)))))
        });
        let successors = match pruned.inferred.is_empty() {
            true => Lists::group(graph.node_count as usize, std::iter::empty()),
            false => Lists::group(graph.node_count as usize, known.chain(inferred)),
        };
        let (position, search) = (order::positions(&pruned.order), Search::new(graph.node_count));
        Suspects { history, facts, graph, successors, position, search }
    }

    /// The transactions that these constraints and paths rest on.
    pub fn behind(&mut self, origins: &[Origin], edges: &[Edge]) -> Vec<TxnId> {
        let (graph, mut txns) = (self.graph, Vec::new());
        for origin in origins {
            match *origin {
                Origin::Spans((a, b)) => txns.extend(self.writers(a).chain(self.writers(b))),
                Origin::Existence(key) => {
                    txns.extend(graph.existence.nodes(key).filter_map(|n| graph.nodes.txn(n)))
                }
            }
        }
        let (mut paths, mut justified) = (vec![edges.to_vec()], HashSet::default());
        while let Some(path) = paths.pop() {
            let mut in_session_to = None;
            for (at, &(from, to)) in path.iter().enumerate() {
                // Session order is transitive, so the inside of a run within a session is not needed.
                let in_session = self.same_session(from, to);
                let goes_on =
                    path.get(at + 1).is_some_and(|&(node, next)| node == to && self.same_session(to, next));
                txns.extend(graph.nodes.txn(from).filter(|_| !in_session || in_session_to != Some(from)));
                txns.extend(graph.nodes.txn(to).filter(|_| !in_session || !goes_on));
                in_session_to = in_session.then_some(to);
                let reason =
                    self.successors.get(from).iter().find(|edge| edge.0 == to).filter(|edge| edge.1 > 0);
                if let Some(&(_, pass, (a, b))) = reason.filter(|edge| justified.insert(edge.2)) {
                    txns.extend(self.writers(a).chain(self.writers(b)));
                    paths.extend(self.why_first((a, b), pass));
                }
            }
        }
        txns
    }

    fn same_session(&self, from: Node, to: Node) -> bool {
        let txns = self.graph.nodes.txn(from).zip(self.graph.nodes.txn(to));
        self.graph.has_sessions
            && txns.is_some_and(|(a, b)| a <= b && self.history.session(a) == self.history.session(b))
    }

    fn writers(&self, span: SpanId) -> impl Iterator<Item = TxnId> + use<'a> {
        let facts = self.facts;
        facts.chain(self.graph.spans[span as usize].first).map(|slot| facts.writer(slot))
    }

    fn why_first(&mut self, (first, second): Pair, pass: u32) -> Option<Vec<Edge>> {
        let (exits, position) = (self.graph.exits(second), &self.position);
        let limit = exits.iter().map(|&exit| position[exit as usize]).max()?;
        let earlier = |node: Node| {
            let edges = self.successors.get(node).iter().take_while(move |edge| edge.1 < pass);
            edges.map(|edge| edge.0).filter(move |&to| position[to as usize] <= limit)
        };
        self.search.path(self.graph.head(first), |node| exits.contains(&node), earlier)
    }
}
