//! Constraints from "no such row" and "the row exists", which name no version.

use cobra_shared::history::History;

use super::facts::{Facts, Probe};
use super::{Edge, Lists, Node, Nodes};
use crate::NONE;

/// Ways to meet one constraint. A valid order has all the edges of at least one.
pub(crate) type Alternatives = Vec<Vec<Edge>>;

/// A committed write of a key that somebody probed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Change {
    pub node: Node,
    pub deletes: bool,
    /// Where this lifetime of the row starts, within the write's chain.
    birth: Node,
    /// The delete that ends it, if the chain has one.
    death: Node,
}

#[derive(Default)]
pub(crate) struct Existence {
    /// Per probed key, the key, and whether its row exists at the start if that is known.
    pub keys: Vec<(u32, Option<bool>)>,
    /// Per probed key, who looked and whether they found the row.
    probes: Lists<(Node, bool)>,
    pub changes: Lists<Change>,
    split: u32,
}

impl Existence {
    pub fn new(history: &History, facts: &Facts, nodes: Nodes) -> Existence {
        let mut existence =
            Existence { probes: Lists::new(), changes: Lists::new(), keys: Vec::new(), split: nodes.split };
        if facts.probes.is_empty() {
            return existence;
        }
        let keys = facts.keys as usize;
        let mut initially = vec![None; keys];
        facts
            .reads
            .iter()
            .filter(|read| read.0 < facts.keys)
            .for_each(|read| initially[read.0 as usize] = Some(true));
        for &(key, exists) in history.initially_exists.iter().filter(|(key, _)| key.0 < facts.keys) {
            initially[key.0 as usize] = Some(exists);
        }
        let probes = Lists::group(keys, facts.probes.iter().map(|probe| (probe.key, *probe)));
        let blind = Lists::group(keys, facts.blind.iter().copied());
        for (key, probes) in (0..).zip(probes.iter()).filter(|(_, probes)| !probes.is_empty()) {
            existence.keys.push((key, initially[key as usize]));
            existence
                .probes
                .items
                .extend(probes.iter().map(|&Probe { txn, present, .. }| (nodes.begin(txn), present)));
            existence.probes.end_list();
            for &first in [key].iter().chain(blind.get(key)) {
                let changes = &mut existence.changes.items;
                let mut life = changes.len();
                for version in facts.chain(first).filter_map(|slot| facts.version(slot)) {
                    let node = nodes.commit(version.writer);
                    let birth = changes.get(life).map_or(node, |first| first.node);
                    changes.push(Change { node, deletes: version.deletes, birth, death: NONE });
                    if version.deletes {
                        changes[life..].iter_mut().for_each(|change| change.death = node);
                        life = changes.len();
                    }
                }
            }
            existence.changes.end_list();
        }
        existence
    }

    /// The constraints that an order breaks, each with its key's index.
    pub fn broken(&self, position: &[u32], mut found: impl FnMut(u32, Alternatives)) {
        let mut ordered: Vec<Change> = Vec::new();
        for (index, &(_, initially)) in (0..).zip(&self.keys) {
            ordered.clear();
            ordered.extend(self.changes.get(index));
            ordered.sort_unstable_by_key(|change| position[change.node as usize]);
            let mut first_look = None;
            for &(node, present) in self.probes.get(index) {
                let earlier = ordered
                    .partition_point(|change| position[change.node as usize] < position[node as usize]);
                if let Some(latest) = ordered[..earlier].last() {
                    if latest.deletes == present {
                        found(index, self.escapes(index, node, latest));
                    }
                } else if initially == Some(!present) {
                    found(index, self.after_a_change(index, node, present).collect());
                } else if initially.is_none() {
                    let (other, other_present) = *first_look.get_or_insert((node, present));
                    if other_present != present {
                        let either = self.after_a_change(index, node, present);
                        found(index, either.chain(self.after_a_change(index, other, !present)).collect());
                    }
                }
            }
        }
    }

    /// Every constraint, for explaining a small history.
    pub fn all(&self, mut found: impl FnMut(u32, Alternatives)) {
        for (index, &(_, initially)) in (0..).zip(&self.keys) {
            for &(node, present) in self.probes.get(index) {
                for change in self.others(index, node).filter(|change| change.deletes == present) {
                    if present || !self.same_txn(change.birth, node) {
                        found(index, self.escapes(index, node, change));
                    }
                }
                if initially == Some(!present) {
                    found(index, self.after_a_change(index, node, present).collect());
                } else if initially.is_none() && present {
                    for &(other, _) in self.probes.get(index).iter().filter(|probe| !probe.1) {
                        let either = self.after_a_change(index, node, true);
                        found(index, either.chain(self.after_a_change(index, other, false)).collect());
                    }
                }
            }
        }
    }

    /// Everyone who probed or wrote a key.
    pub fn nodes(&self, index: u32) -> impl Iterator<Item = Node> {
        self.probes
            .get(index)
            .iter()
            .map(|probe| probe.0)
            .chain(self.changes.get(index).iter().map(|c| c.node))
    }

    fn same_txn(&self, a: Node, b: Node) -> bool {
        a >> self.split == b >> self.split
    }

    fn others(&self, index: u32, reader: Node) -> impl Iterator<Item = &Change> {
        self.changes.get(index).iter().filter(move |change| !self.same_txn(change.node, reader))
    }

    /// The writes by others that could have made the row exist, or not exist.
    fn turning_points(&self, index: u32, reader: Node, present: bool) -> impl Iterator<Item = Node> {
        let turns = move |change: &&Change| {
            if present { !change.deletes && change.birth == change.node } else { change.deletes }
        };
        self.others(index, reader).filter(turns).map(|change| change.node)
    }

    fn after_a_change(&self, index: u32, reader: Node, present: bool) -> impl Iterator<Item = Vec<Edge>> {
        self.turning_points(index, reader, present).map(move |node| vec![(node, reader)])
    }

    /// How `reader` can avoid seeing `change`, which contradicts what it found.
    fn escapes(&self, index: u32, reader: Node, change: &Change) -> Alternatives {
        let mut ways = vec![vec![(reader, if change.deletes { change.node } else { change.birth })]];
        if change.deletes || change.death == NONE {
            let undone = self.turning_points(index, reader, change.deletes);
            ways.extend(undone.map(|node| vec![(change.node, node), (node, reader)]));
        } else if !self.same_txn(change.death, reader) {
            ways.push(vec![(change.death, reader)]);
        }
        ways
    }
}
