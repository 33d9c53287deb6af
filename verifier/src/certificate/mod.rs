//! Turns suspects into a certificate: a sub-history that is in violation on its own, from which no
//! transaction can be removed, and that comes with an explanation.

mod explain;
mod muted;
mod proof;
pub(crate) mod restrict;
pub(crate) mod suspects;

use std::collections::BTreeSet;
use std::time::Duration;

use cobra_shared::Level;
use cobra_shared::history::{History, Labels, TxnId};
use cobra_shared::report::Violation;

use crate::decide::{Decider, Decision};
use crate::graph::facts::Facts;
use crate::options::Deadline;
use crate::{Error, NONE, Options, Pruner, Stats};
pub(crate) use explain::explain;
pub(crate) use muted::Muted;
use restrict::{Part, Restrictor};

/// How long shrinking one violation may take, at least and at most.
const SHRINK_TIME: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(30));

/// A violation and its proof.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Certificate {
    /// The report.
    pub violation: Violation,
    /// A small history that is rejected at `level`.
    pub history: History,
    /// The level that it breaks.
    pub level: Level,
}

/// A rejected sub-history.
pub(crate) struct Core {
    pub part: Part,
    pub minimal: bool,
}

impl Core {
    /// Explains the core in the names of the history that it came from.
    pub fn certificate(self, whole: &History, level: Level, number: usize) -> Result<Certificate, Error> {
        let Part { mut history, txns, sessions, keys, versions } = self.part;
        let pick = |labels: &Labels, ids: &mut dyn Iterator<Item = u32>| {
            Labels::Text(ids.map(|id| labels.get(id)).collect())
        };
        history.txn_labels = pick(&whole.txn_labels, &mut txns.into_iter());
        history.session_labels = pick(&whole.session_labels, &mut sessions.into_iter());
        history.key_labels = pick(&whole.key_labels, &mut keys.iter().map(|key| key.0.0));
        history.version_labels = pick(&whole.version_labels, &mut versions.iter().map(|version| version.0));
        let mut violation = explain(&history, level)?;
        (violation.id, violation.minimal) = (number.to_string(), self.minimal);
        Ok(Certificate { violation, history, level })
    }
}

/// Whether a small history is rejected; `None` if time ran out.
pub(crate) fn is_rejected(
    history: &History,
    level: Level,
    deadline: Deadline,
) -> Result<Option<bool>, Error> {
    let options = &Options { pruner: Pruner::Cpu, ..Options::default() };
    Ok(match (Decider { level, options, deadline, leads: 0 }).decide(history, &mut Stats::default())?.0 {
        Decision::Accepted(_) => Some(false),
        Decision::Rejected(_) => Some(true),
        Decision::Undecided => None,
    })
}

/// Finds cores in one rejected history.
pub(crate) struct Certifier<'a> {
    history: &'a History,
    facts: &'a Facts,
    restrictor: Restrictor<'a>,
    level: Level,
    deadline: Deadline,
}

impl<'a> Certifier<'a> {
    pub fn new(history: &'a History, facts: &'a Facts, level: Level, deadline: Deadline) -> Self {
        Certifier { history, facts, restrictor: Restrictor::new(history, facts), level, deadline }
    }

    pub fn shrink(&self, suspects: Vec<TxnId>) -> Result<Core, Error> {
        let deadline = match self.deadline.or_after(SHRINK_TIME.0).passed() {
            true => Deadline::after(Some(SHRINK_TIME.0)),
            false => self.deadline.or_after(SHRINK_TIME.1),
        };
        let mut core = Core { part: self.enclose(suspects, deadline)?, minimal: true };
        // Dropping keys first makes every later check small. Dropping a transaction can let a
        // version stand as initial and so free another, hence the loop.
        while self.remove_in_chunks(&mut core, true, deadline)?
            | self.remove_existence(&mut core, deadline)?
            | self.remove_in_chunks(&mut core, false, deadline)?
        {}
        Ok(core)
    }

    /// Widens the suspects until their sub-history is rejected: at worst to the whole history.
    fn enclose(&self, mut txns: Vec<TxnId>, deadline: Deadline) -> Result<Part, Error> {
        let (mut hops, mut widened) = (1, 0);
        loop {
            txns.sort_unstable();
            txns.dedup();
            if txns.len() == widened || deadline.passed() {
                return Ok(self.restrictor.keep(&self.history.txns().collect::<Vec<_>>(), |_| true));
            }
            let part = self.restrictor.keep(&txns, |_| true);
            if is_rejected(&part.history, self.level, deadline)? == Some(true) {
                return Ok(part);
            }
            widened = txns.len();
            let (mut seen, mut done): (foldhash::HashSet<TxnId>, usize) = (txns.iter().copied().collect(), 0);
            for _ in 0..hops {
                let frontier = std::mem::replace(&mut done, txns.len())..done;
                frontier
                    .for_each(|at| txns.extend(self.supporters(txns[at]).filter(|&txn| seen.insert(txn))));
            }
            hops *= 2;
        }
    }

    /// The transactions without which `txn`'s operations would say less.
    fn supporters(&self, txn: TxnId) -> impl Iterator<Item = TxnId> {
        let facts = self.facts;
        let supporters = self.history.ops(txn).iter().flat_map(move |op| {
            let (slot, key) = (facts.slot(op.key, op.version), op.key.0);
            let all_writes = if op.kind.is_existence() { self.restrictor.written.get(key) } else { &[] };
            let overwrite = facts.next[slot as usize];
            let slots = [slot, overwrite].into_iter().chain(all_writes.iter().copied());
            slots.map(|slot| facts.writer(slot)).chain(facts.witness.get(key as usize).copied())
        });
        supporters.filter(|&txn| txn != NONE)
    }

    /// Drops what was found of each key's existence, where the violation does not need it.
    fn remove_existence(&self, core: &mut Core, deadline: Deadline) -> Result<bool, Error> {
        let probes = core.part.history.all_ops().iter().filter(|op| op.kind.is_existence());
        let mut removed = false;
        for key in probes.map(|op| op.key).collect::<BTreeSet<_>>() {
            let history = core.part.history.filter_ops(|_, op| op.key != key || !op.kind.is_existence());
            if !deadline.passed() && is_rejected(&history, self.level, deadline)? == Some(true) {
                (core.part.history, removed) = (history, true);
            }
        }
        Ok(removed)
    }

    /// Tries to drop ever smaller runs of keys, or of transactions. Returns whether any went.
    fn remove_in_chunks(&self, core: &mut Core, keys: bool, deadline: Deadline) -> Result<bool, Error> {
        let count = |part: &Part| if keys { part.keys.len() } else { part.txns.len() } as u32;
        let (mut chunk, mut end, mut removed) = (count(&core.part).div_ceil(2), count(&core.part), false);
        while chunk > 0 {
            let facts = Facts::gather(&core.part.history)?;
            let restrictor = Restrictor::new(&core.part.history, &facts);
            let mut smaller = None;
            while smaller.is_none() && chunk > 0 {
                let gone = end.saturating_sub(chunk)..end;
                let txns: Vec<TxnId> =
                    core.part.history.txns().filter(|txn| keys || !gone.contains(txn)).collect();
                let part = restrictor.keep(&txns, |key| !keys || !gone.contains(&key.0));
                match is_rejected(&part.history, self.level, deadline)?.filter(|_| !deadline.passed()) {
                    Some(rejected) => smaller = rejected.then(|| part.within(&core.part)),
                    None => {
                        core.minimal = false;
                        return Ok(false);
                    }
                }
                let left = count(smaller.as_ref().unwrap_or(&core.part));
                (chunk, end) = if gone.start == 0 {
                    (chunk.min(left + 1) / 2, left)
                } else {
                    (chunk, gone.start.min(left))
                };
            }
            if let Some(part) = smaller {
                (core.part, removed) = (part, true);
            }
        }
        Ok(removed)
    }
}
