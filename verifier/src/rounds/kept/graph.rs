//! The window's transactions with a rank each, and each key's versions in one order.
//!
//! No edge is stored. A transaction precedes the next of its session, the readers of its writes, and the writers
//! of the versions that follow those which it read or wrote. The ranks are valid when they rise along every edge.

use std::ops::Range;

use super::ring::{NOTHING, Ring};
use crate::NONE;

/// In place of a write: the key's base.
pub(super) const BASE: u32 = NOTHING;
/// In place of a write: a read's is not known yet.
pub(super) const UNKNOWN: u32 = NONE;
/// Between the ranks of two nodes that go at the end, this many are free for those that must go between.
pub(super) const SPACING: u64 = 1 << 24;
/// Well before a ring's numbers run out, the graph starts again from the first.
const NUMBERS: u32 = 1 << 31;

/// A committed transaction.
pub(super) struct Node {
    /// Zero until it has been placed.
    pub rank: u64,
    pub previous_in_session: u32,
    pub next_in_session: u32,
    pub writes: Range<u32>,
    pub reads: Range<u32>,
    pub is_settled: bool,
}

/// What comes directly after a version.
#[derive(Clone, Copy, Default)]
struct Followers {
    next: u32,
    /// Its read with the highest number. Each leads to the next lower.
    last_read: u32,
}

/// A transaction's last write of a key.
pub(super) struct Write {
    pub node: u32,
    pub key: u32,
    /// The store's number for it; `NONE` once it is settled.
    pub version: u32,
    pub previous: u32,
    followers: Followers,
    pub deletes: bool,
    /// Whether its transaction read `previous`, so that nothing can come between them.
    pub continues_chain: bool,
}

impl Write {
    pub fn new(node: u32, key: u32) -> Write {
        let followers = Followers::default();
        Write { node, key, version: NONE, previous: BASE, followers, deletes: false, continues_chain: false }
    }
}

/// A read of another transaction's version, or a probe.
pub(super) struct Read {
    pub node: u32,
    pub key: u32,
    pub write: u32,
    earlier_read: u32,
}

impl Read {
    pub fn new(node: u32, key: u32) -> Read {
        Read { node, key, write: UNKNOWN, earlier_read: NOTHING }
    }
}

#[derive(Clone, Copy, Default)]
struct Key {
    base: Followers,
    last: u32,
}

#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub to: u32,
    /// The write whose place among its key's versions makes this an edge; `NOTHING` if it is a known edge.
    pub by_write: u32,
}

#[derive(Default)]
pub(super) struct Graph {
    pub nodes: Ring<Node>,
    pub writes: Ring<Write>,
    pub reads: Ring<Read>,
    /// By the store's numbers. What they name may have left its ring.
    keys: Vec<Key>,
    /// The rank of the last node that was settled, and the highest of all.
    pub floor: u64,
    pub ceiling: u64,
}

impl Graph {
    pub fn clear(&mut self) {
        self.nodes.clear();
        self.writes.clear();
        self.reads.clear();
        self.floor = self.ceiling;
    }

    pub fn is_short_of_numbers(&self) -> bool {
        self.nodes.end().max(self.writes.end()).max(self.reads.end()) > NUMBERS
    }

    pub fn make_room(&mut self, keys: usize) {
        self.keys.resize(keys.max(self.keys.len()), Key::default());
    }

    #[inline]
    pub fn rank(&self, node: u32) -> u64 {
        self.nodes[node].rank
    }

    #[inline]
    pub fn set_rank(&mut self, node: u32, rank: u64) {
        self.nodes[node].rank = rank;
        self.ceiling = self.ceiling.max(rank);
    }

    #[inline]
    pub fn writer_rank(&self, write: u32) -> u64 {
        if write == BASE { self.floor } else { self.rank(self.writes[write].node) }
    }

    #[inline]
    fn followers(&self, key: u32, write: u32) -> Followers {
        if write == BASE { self.keys[key as usize].base } else { self.writes[write].followers }
    }

    #[inline]
    fn followers_mut(&mut self, key: u32, write: u32) -> &mut Followers {
        if write == BASE { &mut self.keys[key as usize].base } else { &mut self.writes[write].followers }
    }

    #[inline]
    pub fn next_write(&self, key: u32, write: u32) -> Option<u32> {
        Some(self.followers(key, write).next).filter(|&next| self.writes.get(next).is_some())
    }

    #[inline]
    pub fn last_write(&self, key: u32) -> u32 {
        let last = self.keys[key as usize].last;
        if self.writes.get(last).is_some() { last } else { BASE }
    }

    /// Those of a base include some that are settled.
    #[inline]
    pub fn reads_of(&self, key: u32, write: u32) -> impl Iterator<Item = &Read> {
        let last = self.reads.get(self.followers(key, write).last_read);
        std::iter::successors(last, |read| self.reads.get(read.earlier_read))
    }

    /// The highest rank among a version's writer and its readers, but for one node.
    pub fn end_of_use(&self, key: u32, write: u32, except: u32) -> u64 {
        let readers = self.reads_of(key, write).filter(|read| read.node != except);
        readers.map(|read| self.rank(read.node)).fold(self.writer_rank(write), u64::max)
    }

    #[inline]
    pub fn for_each_edge(&self, node: u32, mut visit: impl FnMut(Edge)) {
        let Node { next_in_session, writes, reads, .. } = &self.nodes[node];
        if *next_in_session != NOTHING {
            visit(Edge { to: *next_in_session, by_write: NOTHING });
        }
        let to_next_writer = |key: u32, write: u32| {
            let next = self.next_write(key, write)?;
            Some(Edge { to: self.writes[next].node, by_write: next }).filter(|edge| edge.to != node)
        };
        for write in writes.clone() {
            let key = self.writes[write].key;
            for read in self.reads_of(key, write) {
                visit(Edge { to: read.node, by_write: NOTHING });
            }
            if let Some(edge) = to_next_writer(key, write) {
                visit(edge);
            }
        }
        for read in reads.clone().map(|read| &self.reads[read]).filter(|read| read.write != UNKNOWN) {
            if let Some(edge) = to_next_writer(read.key, read.write) {
                visit(edge);
            }
        }
    }

    pub fn is_ranked_below_its_followers(&self, node: u32) -> bool {
        let mut is_valid = true;
        self.for_each_edge(node, |edge| is_valid &= self.rank(node) < self.rank(edge.to));
        is_valid
    }

    /// Returns how many later reads it had to pass.
    #[inline]
    pub fn add_reader(&mut self, read: u32, write: u32) -> usize {
        let key = self.reads[read].key;
        let mut passed = 0;
        let mut later = NOTHING;
        let mut earlier = self.followers(key, write).last_read;
        while earlier > read {
            later = earlier;
            earlier = self.reads[later].earlier_read;
            passed += 1;
        }
        self.reads[read].write = write;
        self.reads[read].earlier_read = earlier;
        if later == NOTHING {
            self.followers_mut(key, write).last_read = read;
        } else {
            self.reads[later].earlier_read = read;
        }
        passed
    }

    /// Makes `next` the version after `previous`; or, with `None`, makes that the last.
    #[inline]
    pub fn join(&mut self, key: u32, previous: u32, next: Option<u32>) {
        self.followers_mut(key, previous).next = next.unwrap_or(NOTHING);
        match next {
            Some(next) => self.writes[next].previous = previous,
            None => self.keys[key as usize].last = previous,
        }
    }

    /// For a node with the lowest rank. Its writes become their keys' bases.
    pub fn settle(&mut self, node: u32) {
        for write in self.nodes[node].writes.clone() {
            let Write { key, followers, .. } = self.writes[write];
            self.writes[write].version = NONE;
            self.keys[key as usize].base.last_read = followers.last_read;
            self.join(key, BASE, self.next_write(key, write));
            let mut read = followers.last_read;
            while read != NOTHING {
                self.reads[read].write = BASE;
                read = self.reads[read].earlier_read;
            }
        }
        self.floor = self.rank(node);
        self.nodes[node].is_settled = true;
    }

    pub fn drop_settled(&mut self) {
        let (mut writes, mut reads) = (0, 0);
        while let Some(first) = self.nodes.front().filter(|first| first.is_settled) {
            writes += first.writes.len();
            reads += first.reads.len();
            self.nodes.drop_front(1);
        }
        self.writes.drop_front(writes);
        self.reads.drop_front(reads);
    }
}
