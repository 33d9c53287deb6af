//! Turns transactions into nodes of the graph, and finds the write that each of their reads saw.

use cobra_shared::history::OpKind;
use foldhash::HashMap;

use super::graph::{BASE, Graph, Node, Read, UNKNOWN, Write};
use super::place::Sources;
use super::ring::NOTHING;
use crate::NONE;
use crate::rounds::knowledge::{Knowledge, Reference};
use crate::rounds::prefetch;
use crate::rounds::retained::{Held, Retained, Standing};

/// A read of the graph, with the operation that it stands for.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub read: u32,
    pub arrival: u64,
    /// Its index among its transaction's operations.
    pub op: u32,
}

/// The latest read of a version of a key, and its latest write. Either may have left its ring.
#[derive(Clone, Copy, Default)]
struct Touch {
    read: u32,
    write: u32,
}

#[derive(Default)]
pub(super) struct Admission {
    pub sources: Sources,
    last_in_session: HashMap<u64, u32>,
    /// By the store's number of a version: its write, unless that number has been used again.
    writes: Vec<u32>,
    /// By the store's number of a key.
    touches: Vec<Touch>,
    /// For each new read, the indexes of its transaction among the new ones, and of its operation.
    operations: Vec<(u32, u32)>,
    /// The new writes whose transactions had read the key, each with that read.
    continuations: Vec<(u32, u32)>,
}

impl Admission {
    pub fn clear(&mut self) {
        self.last_in_session.clear();
    }

    pub fn note_settled(&mut self, txn: &Retained) {
        if self.last_in_session.get(&txn.gist.session) == Some(&txn.node) {
            self.last_in_session.remove(&txn.gist.session);
        }
    }

    /// Adds a node, not yet placed, for each that committed. Returns the reads that cannot be judged yet.
    pub fn admit(
        &mut self,
        new: &mut [Retained],
        known: &Knowledge,
        graph: &mut Graph,
    ) -> Option<Vec<Origin>> {
        graph.make_room(known.store.key_capacity());
        self.touches.resize(known.store.key_capacity(), Touch::default());
        self.writes.resize(known.store.version_capacity(), NOTHING);
        self.sources.first_read = graph.reads.end();
        self.sources.writes.clear();
        self.operations.clear();
        self.continuations.clear();
        for index in 0..new.len() {
            if let Some(next) = prefetch::batch_due(index, &new[index..]) {
                prefetch::operations(next.iter());
            }
            if new[index].committed() {
                new[index].node = self.add_node(index as u32, &new[index], graph)?;
            }
        }
        let mut postponed = Vec::new();
        for (read, &(index, at)) in (self.sources.first_read..).zip(&self.operations) {
            let txn = &new[index as usize];
            let op = &txn.ops[at as usize];
            let write = if op.kind.is_existence() { UNKNOWN } else { self.source(txn, op, known, graph)? };
            if write == UNKNOWN {
                postponed.push(Origin { read, arrival: txn.arrival, op: at });
            }
            self.sources.writes.push(write);
        }
        for &(write, read) in &self.continuations {
            if self.sources.of(read) != UNKNOWN {
                graph.writes[write].previous = self.sources.of(read);
                graph.writes[write].continues_chain = true;
            }
        }
        Some(postponed)
    }

    fn add_node(&mut self, index: u32, txn: &Retained, graph: &mut Graph) -> Option<u32> {
        let (node, first_write, first_read) = (graph.nodes.end(), graph.writes.end(), graph.reads.end());
        for (at, op) in (0..).zip(&txn.ops) {
            if op.standing != Standing::Live {
                return None;
            }
            let touch = &mut self.touches[op.key as usize];
            let has_written = touch.write >= first_write;
            if op.kind.writes() {
                if !has_written {
                    touch.write = graph.writes.push(Write::new(node, op.key));
                    if touch.read >= first_read {
                        self.continuations.push((touch.write, touch.read));
                    }
                }
                let write = &mut graph.writes[touch.write];
                write.version = op.version;
                write.deletes = op.kind == OpKind::Delete;
                self.writes[op.version as usize] = touch.write;
            } else if !has_written {
                // Behind its own write, no order makes a read right or wrong. That is left to the replay.
                let read = graph.reads.push(Read::new(node, op.key));
                self.operations.push((index, at));
                if op.reads_a_version() {
                    touch.read = read;
                }
            }
        }
        let previous_in_session = self.last_in_session.insert(txn.gist.session, node).unwrap_or(NOTHING);
        if previous_in_session != NOTHING {
            graph.nodes[previous_in_session].next_in_session = node;
        }
        Some(graph.nodes.push(Node {
            rank: 0,
            previous_in_session,
            next_in_session: NOTHING,
            writes: first_write..graph.writes.end(),
            reads: first_read..graph.reads.end(),
            is_settled: false,
        }))
    }

    /// The write that a read of a version saw; `UNKNOWN` if that may yet come, and `None` if it is none of the graph's.
    #[inline]
    pub fn source(&self, reader: &Retained, op: &Held, known: &Knowledge, graph: &Graph) -> Option<u32> {
        if op.version != NONE {
            let number = self.writes[op.version as usize];
            if let Some(write) = graph.writes.get(number).filter(|write| write.version == op.version) {
                return Some(number).filter(|_| write.node != reader.node);
            }
        }
        match known.reference(reader, op) {
            Reference::Base => Some(BASE),
            Reference::Awaited => Some(UNKNOWN),
            _ => None,
        }
    }
}
