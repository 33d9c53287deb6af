//! The polygraph: edges that every valid order must respect, and spans that must not overlap.
//!
//! Writes that name their predecessor form chains (the paper's write combining). A chain, with the
//! readers of its last version, occupies one span of any valid order (coalescing). The constraint
//! between two chains of a key is that one span ends before the other begins.

pub(crate) mod existence;
pub(crate) mod facts;
pub(crate) mod fault;
pub(crate) mod list_order;
mod lists;
pub(crate) mod order;

use std::borrow::Cow;

use cobra_shared::Level;
use cobra_shared::history::{History, Outcome, TxnId};

use crate::{Encoding, NONE, Step};
use existence::Existence;
use facts::{Facts, Slot};
pub(crate) use lists::Lists;

/// A transaction; under snapshot isolation, its begin or its commit; or, above these, a helper
/// that stands for a set of edges.
pub(crate) type Node = u32;
pub(crate) type Edge = (Node, Node);
/// An index into [`Polygraph::spans`].
pub(crate) type SpanId = u32;

/// Above this many readers, one helper node stands for them all.
const MAX_EXITS: usize = 6;

/// How transactions map to nodes.
#[derive(Clone, Copy)]
pub(crate) struct Nodes {
    txns: u32,
    /// 1 where a transaction is two nodes, else 0.
    split: u32,
}

impl Nodes {
    pub fn new(history: &History, level: Level) -> Nodes {
        Nodes { txns: history.txns().end, split: u32::from(level == Level::SnapshotIsolation) }
    }

    #[inline]
    pub fn begin(self, txn: TxnId) -> Node {
        txn << self.split
    }

    #[inline]
    pub fn commit(self, txn: TxnId) -> Node {
        txn << self.split | self.split
    }

    /// `None` for a helper.
    #[inline]
    pub fn txn(self, node: Node) -> Option<TxnId> {
        Some(node >> self.split).filter(|&txn| txn < self.txns)
    }

    pub fn is_split(self) -> bool {
        self.split == 1
    }

    /// How many nodes are not helpers.
    pub fn count(self) -> u32 {
        self.txns << self.split
    }

    pub fn step(self, node: Node) -> Option<Step> {
        let txn = self.txn(node)?;
        Some(match (self.split, node & 1) {
            (0, _) => Step::Run(txn),
            (_, 0) => Step::Begin(txn),
            _ => Step::Commit(txn),
        })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub head: Node,
    /// No two spans of a group may overlap.
    pub group: u32,
    /// The first version of its chain.
    pub first: Slot,
    exits_start: u32,
    exits_end: u32,
}

pub(crate) struct Polygraph {
    pub nodes: Nodes,
    /// Helpers included.
    pub node_count: u32,
    pub edges: Vec<Edge>,
    pub spans: Vec<Span>,
    pub group_count: usize,
    exits: Vec<Node>,
    pub existence: Existence,
    pub has_sessions: bool,
    encoding: Encoding,
}

impl Polygraph {
    pub fn build(history: &History, facts: &Facts, level: Level, encoding: Encoding) -> Polygraph {
        let nodes = Nodes::new(history, level);
        let mut graph = Polygraph {
            nodes,
            node_count: nodes.count(),
            edges: Vec::with_capacity(2 * (facts.reads.len() + history.txns().len())),
            spans: Vec::with_capacity(facts.blind.len() << nodes.split),
            group_count: (facts.keys as usize) << nodes.split,
            exits: Vec::with_capacity(facts.blind.len() + facts.reads.len()),
            existence: Existence::new(history, facts, nodes),
            has_sessions: level != Level::Serializable,
            // A list's order is recorded only as links between its versions.
            encoding: if facts.witness.is_empty() { encoding } else { encoding.min(Encoding::NoCoalescing) },
        };
        if graph.has_sessions {
            graph.add_session_order(history, facts);
        }
        if level == Level::StrictSerializable {
            graph.add_real_time(history, facts);
        }
        graph.add_reads(facts);
        graph.add_spans(history, facts);
        graph
    }

    /// The nodes that must all precede whatever follows the span.
    #[inline]
    pub fn exits(&self, span: SpanId) -> &[Node] {
        let span = &self.spans[span as usize];
        &self.exits[span.exits_start as usize..span.exits_end as usize]
    }

    #[inline]
    pub fn head(&self, span: SpanId) -> Node {
        self.spans[span as usize].head
    }

    /// The edges that put span `first` before span `second`.
    pub fn side(&self, first: SpanId, second: SpanId) -> impl Iterator<Item = Edge> + Clone {
        let head = self.head(second);
        self.exits(first).iter().filter(move |&&exit| exit != head).map(move |&exit| (exit, head))
    }

    /// The spans, by the position of their heads.
    pub fn spans_in_order(&self, position: &[u32]) -> Vec<SpanId> {
        Lists::group(
            position.len(),
            self.spans.iter().zip(0..).map(|(span, id)| (position[span.head as usize], id)),
        )
        .items
    }

    fn helper(&mut self) -> Node {
        self.node_count += 1;
        self.node_count - 1
    }

    fn add_session_order(&mut self, history: &History, facts: &Facts) {
        let nodes = self.nodes;
        if nodes.is_split() {
            self.edges.extend(history.txns().map(|txn| (nodes.begin(txn), nodes.commit(txn))));
        }
        self.edges.extend(session_order(history, facts).map(|(a, b)| (nodes.commit(a), nodes.begin(b))));
    }

    /// Each helper is a moment at which some transactions had ended, which keeps the edges linear.
    fn add_real_time(&mut self, history: &History, facts: &Facts) {
        let mut events = Vec::new();
        for txn in history.txns().filter(|&txn| facts.active[txn as usize]) {
            let Some(interval) = history.interval(txn) else { continue };
            events.push((interval.start, false, txn));
            events.extend((history.outcome(txn) == Outcome::Committed).then_some((interval.end, true, txn)));
        }
        events.sort_unstable();
        let (mut moment, mut followed) = (NONE, true);
        for (_, ends, txn) in events {
            if ends && followed {
                let next = self.helper();
                self.edges.extend((moment != NONE).then_some((moment, next)));
                moment = next;
            }
            followed = !ends;
            if moment != NONE {
                self.edges.push(if ends { (txn, moment) } else { (moment, txn) });
            }
        }
    }

    fn add_reads(&mut self, facts: &Facts) {
        let nodes = self.nodes;
        for &(slot, reader) in &facts.reads {
            if let Some(version) = facts.version(slot) {
                self.edges.push((nodes.commit(version.writer), nodes.begin(reader)));
            }
            let overwriter = facts.writer(facts.next[slot as usize]);
            if overwriter != NONE && overwriter != reader && self.encoding != Encoding::NoCombining {
                self.edges.push((nodes.begin(reader), nodes.commit(overwriter)));
            }
        }
    }

    /// Spans are made in the order of the history, not key by key, to keep neighbours in the cache.
    fn add_spans(&mut self, history: &History, facts: &Facts) {
        let combine = self.encoding != Encoding::NoCombining;
        let ops = history.txns().filter(|&txn| facts.active[txn as usize]).flat_map(|txn| history.ops(txn));
        let writes = ops.filter(|op| op.kind.writes() && facts.versions[op.version.0 as usize].last);
        let firsts: Cow<[(u32, Slot)]> = match combine {
            true => Cow::Borrowed(&facts.blind),
            false => writes.map(|op| (op.key.0, facts.slot(op.key, op.version))).collect(),
        };
        if firsts.is_empty() {
            return;
        }
        let mut chains = vec![0u8; facts.keys as usize];
        firsts.iter().for_each(|&(key, _)| chains[key as usize] = chains[key as usize].saturating_add(1));
        let open_ended = |slot: Slot| !combine || facts.next[slot as usize] == NONE;
        let readers =
            Lists::group(facts.next.len(), facts.reads.iter().copied().filter(|read| open_ended(read.0)));
        let last_of = |first: Slot| facts.chain(first).find(|&slot| open_ended(slot)).unwrap_or(first);
        // The chain that starts from the initial version precedes all others: its exits, and its last writer.
        let mut initial = vec![(0..0, NONE); chains.len()];
        for key in (0..facts.keys).filter(|&key| chains[key as usize] > 0) {
            let (start, last) = (self.exits.len() as u32, last_of(key));
            self.push_exits(readers.get(last), facts.writer(last));
            initial[key as usize] = (start..self.exits.len() as u32, facts.writer(last));
        }
        let nodes = self.nodes;
        for &(key, first) in firsts.iter() {
            let (writer, (exits, earlier)) = (facts.writer(first), &initial[key as usize]);
            let (head, exits) = (nodes.commit(writer), &self.exits[exits.start as usize..exits.end as usize]);
            self.edges.extend(exits.iter().filter(|&&exit| exit != head).map(|&exit| (exit, head)));
            if nodes.is_split() && *earlier != NONE {
                self.edges.push((nodes.commit(*earlier), nodes.begin(writer)));
            }
            if chains[key as usize] < 2 {
                continue;
            }
            let (last, group) = (last_of(first), key << nodes.split);
            let readers = readers.get(last);
            if self.encoding >= Encoding::NoCoalescing && !readers.is_empty() {
                readers.chunks(1).for_each(|reader| self.push_span(head, group, first, reader, NONE));
            } else {
                self.push_span(head, group, first, readers, facts.writer(last));
            }
            // Under snapshot isolation the writers of a key must not be concurrent either.
            if nodes.is_split() {
                self.push_span(nodes.begin(writer), group + 1, first, &[], facts.writer(last));
            }
        }
    }

    fn push_span(&mut self, head: Node, group: u32, first: Slot, readers: &[TxnId], last_writer: TxnId) {
        let exits_start = self.exits.len() as u32;
        self.push_exits(readers, last_writer);
        self.spans.push(Span { head, group, first, exits_start, exits_end: self.exits.len() as u32 });
    }

    /// Readers follow the writer already, so the writer is an exit only where there are none.
    fn push_exits(&mut self, readers: &[TxnId], writer: TxnId) {
        let nodes = self.nodes;
        if readers.len() > MAX_EXITS && self.encoding < Encoding::NoCoalescing {
            let all = self.helper();
            self.edges.extend(readers.iter().map(|&reader| (nodes.begin(reader), all)));
            self.exits.push(all);
        } else if !readers.is_empty() {
            self.exits.extend(readers.iter().map(|&reader| nodes.begin(reader)));
        } else if writer != NONE {
            self.exits.push(nodes.commit(writer));
        }
    }
}

/// Each transaction after the committed one before it in its session. One of unknown outcome may
/// have committed late, so nothing is known to follow it.
pub(crate) fn session_order(history: &History, facts: &Facts) -> impl Iterator<Item = (TxnId, TxnId)> {
    let mut latest = vec![NONE; history.session_count()];
    history.txns().filter(|&txn| facts.active[txn as usize]).filter_map(move |txn| {
        let latest = &mut latest[history.session(txn) as usize];
        let before = *latest;
        if history.outcome(txn) == Outcome::Committed {
            *latest = txn;
        }
        (before != NONE).then_some((before, txn))
    })
}
