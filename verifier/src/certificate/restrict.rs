//! Sub-histories. If a history satisfies a level then so does each of these, so one that does not
//! proves a violation on its own.

use cobra_shared::history::{History, KeyId, Op, OpKind, TxnId, VersionId};
use foldhash::{HashMap, HashSet};

use crate::NONE;
use crate::graph::Lists;
use crate::graph::facts::{Facts, Slot};
use crate::graph::list_order::lists_read;

/// A history made from part of another, with what its ids were there.
#[derive(Clone, Default)]
pub(crate) struct Part {
    pub history: History,
    pub txns: Vec<TxnId>,
    pub sessions: Vec<u32>,
    /// Each key, and the version that stands as its initial one.
    pub keys: Vec<(KeyId, VersionId)>,
    pub versions: Vec<VersionId>,
}

impl Part {
    /// Makes a part of `outer` refer to the history that `outer` is a part of.
    pub fn within(mut self, outer: &Part) -> Part {
        self.txns.iter_mut().for_each(|txn| *txn = outer.txns[*txn as usize]);
        self.sessions.iter_mut().for_each(|session| *session = outer.sessions[*session as usize]);
        self.versions.iter_mut().for_each(|version| *version = outer.versions[version.0 as usize]);
        for (key, initial) in &mut self.keys {
            let (outer_key, outer_initial) = outer.keys[key.0 as usize];
            (*key, *initial) =
                (outer_key, outer.versions.get(initial.0 as usize).copied().unwrap_or(outer_initial));
        }
        self
    }
}

/// How the operations on one key carry over.
#[derive(Default)]
struct Treatment {
    /// A removed transaction's version that precedes every write kept, and so can act as the initial one.
    folded: Option<Slot>,
    /// Versions of lifetimes whose delete was removed. They go too, so that the row stays absent.
    erased: HashSet<Slot>,
    /// Removed writes that began a lifetime of the row.
    removed_births: Vec<Slot>,
    drop_absent: bool,
    drop_present: bool,
}

pub(crate) struct Restrictor<'a> {
    history: &'a History,
    facts: &'a Facts,
    /// Each slot's chain, by its first slot, and its place there.
    places: Vec<(Slot, u32)>,
    /// Per key, the committed versions. Empty unless the history has existence operations.
    pub written: Lists,
    doubtful: Vec<bool>,
    initially: HashMap<KeyId, bool>,
}

impl<'a> Restrictor<'a> {
    pub fn new(history: &'a History, facts: &'a Facts) -> Self {
        let mut places = vec![(NONE, 0); facts.next.len()];
        for first in (0..facts.keys).chain(facts.blind.iter().map(|blind| blind.1)) {
            facts.chain(first).zip(0..).for_each(|(slot, place)| places[slot as usize] = (first, place));
        }
        // The loser of a fork is in no chain, but still follows what it read.
        for slot in facts.keys..places.len() as Slot {
            let before =
                facts.version(slot).and_then(|version| places.get(version.previous as usize)).copied();
            if let (NONE, Some((first, place))) = (places[slot as usize].0, before) {
                places[slot as usize] = (first, place + 1);
            }
        }
        let probed = history.all_ops().iter().any(|op| op.kind.is_existence());
        let writes = history.all_ops().iter().filter(|op| probed && op.kind.writes()).filter_map(|op| {
            let version = &facts.versions[op.version.0 as usize];
            (version.last && facts.active[version.writer as usize])
                .then(|| (op.key.0, facts.slot(op.key, op.version)))
        });
        Restrictor {
            history,
            facts,
            places,
            written: Lists::group(facts.keys as usize, writes),
            doubtful: facts.doubtful_keys(history),
            initially: history.initially_exists.iter().copied().collect(),
        }
    }

    /// The sub-history of `txns`, which are sorted, on the keys that `wanted` accepts.
    pub fn keep(&self, txns: &[TxnId], wanted: impl Fn(KeyId) -> bool) -> Part {
        let kept = |txn: TxnId| txns.binary_search(&txn).is_ok();
        let mut by_key: HashMap<KeyId, Vec<(TxnId, Op)>> = HashMap::default();
        for &txn in txns {
            for op in self.history.ops(txn).iter().filter(|op| wanted(op.key)) {
                by_key.entry(op.key).or_default().push((txn, *op));
            }
        }
        let treatments: HashMap<KeyId, Treatment> =
            by_key.iter().map(|(&key, ops)| (key, self.treat(key, ops, &kept))).collect();
        let mut out = Renumbering::default();
        for &txn in txns {
            let mut lists = lists_read(self.history.ops(txn));
            let mut own: HashSet<KeyId> = HashSet::default();
            for op in self.history.ops(txn) {
                let list = if op.kind == OpKind::List { lists.next().map(|list| list.1) } else { None };
                let Some(treatment) = treatments.get(&op.key).filter(|_| op.kind != OpKind::Element) else {
                    continue;
                };
                let survives = |op: &Op| {
                    let writer = self.facts.writer(self.facts.slot(op.key, op.version));
                    writer == NONE || kept(writer)
                };
                if let Some(list) = list {
                    out.push_list(
                        op.key,
                        list.iter().filter(|element| survives(element)).map(|element| element.version),
                    );
                    continue;
                }
                let slot = self.facts.slot(op.key, op.version);
                let erased = !treatment.erased.is_empty() && {
                    let writer = self.facts.writer(slot);
                    let by_writer = |erased: &Slot| self.facts.writer(*erased) == writer;
                    match op.kind.is_existence() {
                        true => {
                            own.contains(&op.key)
                                && treatment.erased.iter().any(|&e| self.facts.writer(e) == txn)
                        }
                        false => {
                            treatment.erased.iter().any(by_writer) && (writer != NONE || slot == op.key.0)
                        }
                    }
                };
                let internal = own.contains(&op.key) && !self.doubtful[op.key.0 as usize];
                own.extend(op.kind.writes().then_some(op.key));
                match op.kind {
                    _ if erased => {}
                    OpKind::Absent if treatment.drop_absent && !internal => {}
                    OpKind::Present if treatment.drop_present && !internal => {}
                    _ if treatment.folded == Some(slot) => out.push(op.kind, op.key, VersionId::INITIAL),
                    _ if survives(op) => out.push(op.kind, op.key, op.version),
                    _ => {}
                }
            }
            out.end_txn(self.history, txn);
        }
        let mut part = out.part;
        for (new, (key, initial)) in (0..).zip(&mut part.keys) {
            let treatment = &treatments[key];
            *initial = treatment.folded.map_or(VersionId::INITIAL, |slot| self.facts.version_id(slot));
            let still_holds = treatment.folded.is_none() && !treatment.erased.contains(&key.0);
            let declared = self.initially.get(key).filter(|_| still_holds);
            part.history.initially_exists.extend(declared.map(|&exists| (KeyId(new), exists)));
        }
        part
    }

    fn treat(&self, key: KeyId, ops: &[(TxnId, Op)], kept: &impl Fn(TxnId) -> bool) -> Treatment {
        let mut treatment = Treatment::default();
        let has = |kind: OpKind| ops.iter().any(|(_, op)| op.kind == kind);
        if has(OpKind::Absent) || has(OpKind::Present) {
            self.treat_existence(key, has(OpKind::Absent), kept, &mut treatment);
        }
        let absences_stay = has(OpKind::Absent) && !treatment.drop_absent;
        if !absences_stay && !has(OpKind::List) && !has(OpKind::Append) {
            treatment.folded = self.foldable(key, ops, kept);
        }
        // A row that was found may be from a removed insert, unless that is now the initial state.
        let folded = treatment.folded.map(|slot| self.places[slot as usize]);
        let is_initial = |&birth: &Slot| {
            folded.is_some_and(|(chain, place)| {
                self.places[birth as usize].0 == chain && self.places[birth as usize].1 <= place
            })
        };
        treatment.drop_present |= !treatment.removed_births.iter().all(is_initial);
        treatment
    }

    fn treat_existence(
        &self,
        key: KeyId,
        has_absent: bool,
        kept: &impl Fn(TxnId) -> bool,
        treatment: &mut Treatment,
    ) {
        let facts = self.facts;
        treatment.drop_absent = self.doubtful[key.0 as usize];
        treatment.drop_present = treatment.drop_absent;
        let declared_absent = self.initially.get(&key) == Some(&false);
        let is_live =
            |slot: Slot| facts.version(slot).map_or(slot == key.0 && !declared_absent, |v| !v.deletes);
        let removed = self.written.get(key.0).iter().filter_map(|&slot| Some((slot, facts.version(slot)?)));
        for (slot, version) in removed.filter(|(_, version)| !kept(version.writer)) {
            if !version.deletes {
                treatment.removed_births.extend((!is_live(version.previous)).then_some(slot));
            } else if has_absent {
                let mut earliest = (slot, *version);
                while is_live(earliest.1.previous) && treatment.erased.insert(earliest.1.previous) {
                    let Some(before) = facts.version(earliest.1.previous) else { break };
                    earliest = (earliest.1.previous, *before);
                }
                // Without a known beginning, the delete may have ended somebody else's lifetime.
                let mut ops = self.history.ops(earliest.1.writer).iter().filter(|op| op.key == key);
                let inserted = ops.next().is_some_and(|op| op.kind == OpKind::Absent);
                treatment.drop_absent |= earliest.1.previous == NONE && !inserted;
            }
        }
        if treatment.drop_absent {
            treatment.erased.clear();
        }
        treatment.drop_present |= !treatment.erased.is_empty();
    }

    fn foldable(&self, key: KeyId, ops: &[(TxnId, Op)], kept: &impl Fn(TxnId) -> bool) -> Option<Slot> {
        let facts = self.facts;
        let slots = |writes: bool| {
            let ops = ops.iter().filter(move |(_, op)| op.kind.writes() == writes && !op.kind.is_existence());
            ops.map(|(_, op)| facts.slot(key, op.version))
        };
        let committed = |slot: &Slot| {
            facts.version(*slot).is_some_and(|v| v.last && facts.active.get(v.writer as usize) == Some(&true))
        };
        let writes: Vec<(Slot, u32)> =
            slots(true).filter(committed).map(|slot| self.places[slot as usize]).collect();
        if writes.is_empty() || slots(false).any(|slot| slot == key.0) {
            return None;
        }
        let precedes_all = |slot: &Slot| {
            let (chain, place) = self.places[*slot as usize];
            chain != NONE
                && writes.iter().all(|&(other, at)| if other == chain { at > place } else { chain == key.0 })
        };
        let removed = |slot: &Slot| facts.version(*slot).is_some_and(|v| !kept(v.writer) && !v.deletes);
        slots(false)
            .filter(committed)
            .filter(removed)
            .filter(precedes_all)
            .min_by_key(|&slot| self.places[slot as usize].1)
    }
}

#[derive(Default)]
struct Renumbering {
    part: Part,
    keys: HashMap<KeyId, u32>,
    versions: HashMap<VersionId, u32>,
    sessions: HashMap<u32, u32>,
}

fn renumber<K: Copy + Eq + std::hash::Hash, T>(
    ids: &mut HashMap<K, u32>,
    old: K,
    olds: &mut Vec<T>,
    entry: T,
) -> u32 {
    *ids.entry(old).or_insert_with(|| {
        olds.push(entry);
        olds.len() as u32 - 1
    })
}

impl Renumbering {
    fn push(&mut self, kind: OpKind, key: KeyId, version: VersionId) {
        let key = KeyId(renumber(&mut self.keys, key, &mut self.part.keys, (key, VersionId::INITIAL)));
        let version = match version {
            VersionId::INITIAL => version,
            _ => VersionId(renumber(&mut self.versions, version, &mut self.part.versions, version)),
        };
        self.part.history.push(kind, key, version);
    }

    fn push_list(&mut self, key: KeyId, elements: impl Iterator<Item = VersionId>) {
        let mut elements: Vec<VersionId> = elements.collect();
        let last = elements.pop().unwrap_or(VersionId::INITIAL);
        elements.into_iter().for_each(|element| self.push(OpKind::Element, key, element));
        self.push(OpKind::List, key, last);
    }

    fn end_txn(&mut self, history: &History, txn: TxnId) {
        let session =
            renumber(&mut self.sessions, history.session(txn), &mut self.part.sessions, history.session(txn));
        self.part.history.end_txn(session, history.outcome(txn), history.interval(txn));
        self.part.txns.push(txn);
    }
}
