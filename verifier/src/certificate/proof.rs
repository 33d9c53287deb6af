//! Derives, for a small rejected history, an argument that a person can follow: dependencies that
//! each have a reason, and a cycle of them; or, failing that, cases that each end in one.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use cobra_shared::Level;
use cobra_shared::history::{History, KeyId, OpKind, Outcome, TxnId};
use cobra_shared::report::EdgeKind;

use crate::NONE;
use crate::graph::existence::Existence;
use crate::graph::facts::{Facts, Slot};
use crate::graph::{Edge, Lists, Node, Nodes, session_order};
use crate::options::Deadline;

/// Beyond this many cases nobody would read on.
const MAX_CASES: usize = 16;

/// What a dependency rests on.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ground {
    /// A transaction begins before it commits.
    Itself,
    Session,
    RealTime,
    /// The target read this version.
    Saw(Slot),
    /// The target's write of the key comes after this version, which the source wrote.
    Overwrote(Slot),
    /// The source read this version, and the target's write of the key comes after it.
    Missed(Slot),
    /// One of the two learnt whether the row exists.
    Existence,
}

#[derive(Clone)]
pub(super) struct Dependency {
    pub ends: Edge,
    pub kind: EdgeKind,
    pub key: u32,
    pub ground: Ground,
    /// For an inferred dependency: for each other way, the path that rules it out.
    pub because: Vec<Vec<usize>>,
}

type Way = Vec<Dependency>;

pub(super) enum Argument {
    Cycle(Vec<usize>),
    /// No write can account for what was found of this key.
    Unaccountable(u32),
    /// Each case assumes some dependencies.
    Cases(Vec<(Vec<usize>, Argument)>),
    TooLong,
}

pub(super) struct Proof {
    pub nodes: Nodes,
    /// Every dependency of every case; arguments index into it.
    pub all: Vec<Dependency>,
    constraints: Vec<(u32, Vec<Way>)>,
    cases: usize,
    deadline: Deadline,
}

fn dependency(ends: Edge, kind: EdgeKind, key: u32, ground: Ground) -> Dependency {
    Dependency { ends, kind, key, ground, because: Vec::new() }
}

impl Proof {
    pub fn derive(history: &History, facts: &Facts, level: Level) -> (Proof, Argument) {
        let deadline = Deadline::after(Some(std::time::Duration::from_secs(2)));
        let mut proof = Proof {
            nodes: Nodes::new(history, level),
            all: Vec::new(),
            constraints: Vec::new(),
            cases: 0,
            deadline,
        };
        proof.add_order(history, facts, level);
        proof.add_versions(history, facts);
        proof.add_existence(history, facts);
        let argument = proof.refute((0..proof.all.len()).collect(), (0..proof.constraints.len()).collect());
        (proof, argument)
    }

    fn add_order(&mut self, history: &History, facts: &Facts, level: Level) {
        let nodes = self.nodes;
        let active = || history.txns().filter(|&txn| facts.active[txn as usize]);
        let mut add =
            |ends: Edge, kind: EdgeKind, ground: Ground| self.all.push(dependency(ends, kind, NONE, ground));
        if nodes.is_split() {
            active().for_each(|txn| {
                add((nodes.begin(txn), nodes.commit(txn)), EdgeKind::Session, Ground::Itself)
            });
        }
        for (a, b) in session_order(history, facts).filter(|_| level != Level::Serializable) {
            add((nodes.commit(a), nodes.begin(b)), EdgeKind::Session, Ground::Session);
        }
        for a in active()
            .filter(|&txn| level == Level::StrictSerializable && history.outcome(txn) == Outcome::Committed)
        {
            let later = |b: &TxnId| {
                history.interval(a).zip(history.interval(*b)).is_some_and(|(a, b)| a.end < b.start)
            };
            active().filter(later).for_each(|b| add((a, b), EdgeKind::Realtime, Ground::RealTime));
        }
    }

    fn add_versions(&mut self, history: &History, facts: &Facts) {
        let nodes = self.nodes;
        let readers = Lists::group(facts.next.len(), facts.reads.iter().copied());
        let blind = Lists::group(facts.keys as usize, facts.blind.iter().copied());
        let really_read = |txn: TxnId, key: u32, slot: Slot| {
            let mut ops = history.ops(txn).iter().filter(|op| matches!(op.kind, OpKind::Read | OpKind::List));
            ops.any(|op| op.key == KeyId(key) && facts.slot(op.key, op.version) == slot)
        };
        // What it takes for `later` to come after `slot`.
        let after = |key: u32, slot: Slot, later: Slot| -> Way {
            let (writer, overwriter) = (facts.writer(slot), facts.writer(later));
            let overwrote = (writer != NONE).then(|| (nodes.commit(writer), nodes.begin(overwriter)));
            let missed = readers.get(slot).iter().filter(|&&reader| reader != overwriter).map(|&reader| {
                dependency(
                    (nodes.begin(reader), nodes.commit(overwriter)),
                    EdgeKind::Rw,
                    key,
                    Ground::Missed(slot),
                )
            });
            overwrote
                .map(|ends| dependency(ends, EdgeKind::Ww, key, Ground::Overwrote(slot)))
                .into_iter()
                .chain(missed)
                .collect()
        };
        let mut key_of = vec![NONE; facts.next.len()];
        history.all_ops().iter().for_each(|op| key_of[facts.slot(op.key, op.version) as usize] = op.key.0);
        for (slot, &key) in (0..).zip(&key_of) {
            let writer = facts.writer(slot);
            for &reader in
                readers.get(slot).iter().filter(|&&reader| writer != NONE && really_read(reader, key, slot))
            {
                self.all.push(dependency(
                    (nodes.commit(writer), nodes.begin(reader)),
                    EdgeKind::Wr,
                    key,
                    Ground::Saw(slot),
                ));
            }
            // A writer that names a predecessor follows it, even where the link went to another read.
            for &reader in
                readers.get(slot).iter().filter(|&&reader| writer != NONE && !really_read(reader, key, slot))
            {
                let ends = (nodes.commit(writer), nodes.begin(reader));
                self.all.push(dependency(ends, EdgeKind::Ww, key, Ground::Overwrote(slot)));
            }
            if facts.next[slot as usize] != NONE {
                let key = if slot < facts.keys { slot } else { key };
                self.all.extend(
                    after(key, slot, facts.next[slot as usize])
                        .into_iter()
                        .filter(|d| d.kind == EdgeKind::Rw),
                );
            }
        }
        for (key, firsts) in (0..).zip(blind.iter()) {
            let last = |first: Slot| facts.chain(first).last().unwrap_or(first);
            for (at, &first) in firsts.iter().enumerate() {
                self.all.extend(after(key, last(key), first));
                for &other in &firsts[..at] {
                    self.constraints
                        .push((key, vec![after(key, last(other), first), after(key, last(first), other)]));
                }
            }
        }
    }

    fn add_existence(&mut self, history: &History, facts: &Facts) {
        let (nodes, existence) = (self.nodes, Existence::new(history, facts, self.nodes));
        existence.all(|index, ways| {
            let key = existence.keys[index as usize].0;
            let label = |way: Vec<Edge>| -> Way {
                let probes = |node: Node| {
                    facts.probes.iter().any(|probe| probe.key == key && nodes.begin(probe.txn) == node)
                };
                let writes =
                    |node: Node| existence.changes.get(index).iter().any(|change| change.node == node);
                let kind = |(from, to): Edge| match (writes(from), writes(to)) {
                    (true, true) if !nodes.is_split() => EdgeKind::Ww,
                    (_, true) if probes(from) => EdgeKind::Rw,
                    (_, true) => EdgeKind::Ww,
                    _ => EdgeKind::Wr,
                };
                way.into_iter().map(|ends| dependency(ends, kind(ends), key, Ground::Existence)).collect()
            };
            self.constraints.push((key, ways.into_iter().map(label).collect()));
        });
    }

    fn outgoing(&self, held: &[usize]) -> Lists<usize> {
        Lists::group(self.nodes.count() as usize, held.iter().map(|&id| (self.all[id].ends.0, id)))
    }

    /// The path with the fewest anti-dependencies, then the fewest inferences, then the fewest steps.
    fn path(&self, outgoing: &Lists<usize>, start: Node, goal: Node) -> Option<(u64, Vec<usize>)> {
        let mut via: Vec<Option<usize>> = vec![None; outgoing.len()];
        let cost = |id: usize| {
            let step = &self.all[id];
            u64::from(step.kind == EdgeKind::Rw) << 40 | (step.because.len() as u64) << 20 | 1
        };
        let mut queue: BinaryHeap<_> =
            outgoing.get(start).iter().map(|&id| Reverse((cost(id), id))).collect();
        while let Some(Reverse((total, id))) = queue.pop() {
            let node = self.all[id].ends.1;
            if node == goal {
                let back = |&id: &usize| via[self.all[id].ends.0 as usize];
                let mut path: Vec<usize> = std::iter::successors(Some(id), back).collect();
                path.reverse();
                return Some((total, path));
            }
            if node != start && via[node as usize].is_none() {
                via[node as usize] = Some(id);
                queue.extend(outgoing.get(node).iter().map(|&next| Reverse((total + cost(next), next))));
            }
        }
        None
    }

    /// The path that a way would close into a cycle, with the index of the dependency that closes it.
    fn obstacle(&self, outgoing: &Lists<usize>, way: &Way) -> Option<(usize, Vec<usize>)> {
        way.iter()
            .enumerate()
            .find_map(|(at, step)| Some((at, self.path(outgoing, step.ends.1, step.ends.0)?.1)))
    }

    fn adopt(&mut self, way: Way, because: &[Vec<usize>]) -> Vec<usize> {
        let first = self.all.len();
        self.all.extend(way.into_iter().map(|step| Dependency { because: because.to_vec(), ..step }));
        (first..self.all.len()).collect()
    }

    fn refute(&mut self, mut held: Vec<usize>, mut open: Vec<usize>) -> Argument {
        while !self.deadline.passed() {
            let outgoing = self.outgoing(&held);
            let starts = (0..self.nodes.count()).take_while(|&node| node < 64 || !self.deadline.passed());
            if let Some((_, cycle)) = starts.filter_map(|node| self.path(&outgoing, node, node)).min() {
                return Argument::Cycle(cycle);
            }
            let before = open.len();
            for constraint in std::mem::take(&mut open) {
                let (key, ways) = self.constraints[constraint].clone();
                let obstacles: Vec<_> = ways.iter().map(|way| self.obstacle(&outgoing, way)).collect();
                let possible = obstacles.iter().filter(|obstacle| obstacle.is_none()).count();
                // Where no way is possible, keep the one whose cycle ends in a read: a stale read
                // is a likelier story than writes in an impossible order.
                let natural = |&way: &usize| obstacles[way].as_ref().map(|(at, _)| Reverse(*at));
                match (0..ways.len()).min_by_key(natural) {
                    None => return Argument::Unaccountable(key),
                    Some(way) if possible <= 1 => {
                        let others = obstacles.into_iter().enumerate().filter(|(other, _)| *other != way);
                        let because: Vec<Vec<usize>> =
                            others.filter_map(|(_, obstacle)| Some(obstacle?.1)).collect();
                        held.extend(self.adopt(ways[way].clone(), &because));
                    }
                    Some(_) => open.push(constraint),
                }
            }
            if open.len() == before {
                return self.split(held, open);
            }
        }
        Argument::TooLong
    }

    fn split(&mut self, held: Vec<usize>, mut open: Vec<usize>) -> Argument {
        // A constraint with more dependencies is likelier to matter: unread writes have the fewest.
        open.sort_by_key(|&constraint| self.constraints[constraint].1.iter().map(Vec::len).min());
        let Some(constraint) = open.pop() else { return Argument::TooLong };
        let mut cases = Vec::new();
        for way in self.constraints[constraint].1.clone() {
            self.cases += 1;
            if self.cases > MAX_CASES {
                return Argument::TooLong;
            }
            let assumed = self.adopt(way, &[]);
            match self.refute([held.as_slice(), &assumed].concat(), open.clone()) {
                Argument::TooLong => return Argument::TooLong,
                argument => cases.push((assumed, argument)),
            }
        }
        Argument::Cases(cases)
    }
}
