//! Going on after a violation: the reads that caused it are dropped, and the writes stay.

use cobra_shared::history::{History, KeyId, OpKind, TxnId};
use foldhash::{HashMap, HashSet};

use super::Core;

pub(crate) struct Muted {
    /// Whether the muting extends to [`OpKind::Replace`].
    ops: HashMap<(TxnId, KeyId), bool>,
    /// Transactions muted since the last [`Muted::apply`].
    recent: HashSet<TxnId>,
}

impl Core {
    /// The reads to drop, and whether that must include the predecessors that writes name. Those
    /// go last, since without them the writes could stand in any order.
    pub fn culprits(&self) -> (Vec<(TxnId, KeyId)>, bool) {
        let (part, history) = (&self.part, &self.part.history);
        let replaces = history.all_ops().iter().all(|op| op.kind.writes() || op.kind == OpKind::Replace);
        let reads = history.txns().flat_map(|txn| history.ops(txn).iter().map(move |op| (txn, op)));
        let reads = reads.filter(|(_, op)| !op.kind.writes() && (op.kind == OpKind::Replace) == replaces);
        (reads.map(|(txn, op)| (part.txns[txn as usize], part.keys[op.key.0 as usize].0)).collect(), replaces)
    }
}

impl Muted {
    pub fn new() -> Muted {
        Muted { ops: HashMap::default(), recent: HashSet::default() }
    }

    /// Whether a lead may be an echo of a violation that was just dealt with.
    pub fn just_changed(&self, lead: &[TxnId]) -> bool {
        lead.iter().any(|txn| self.recent.contains(txn))
    }

    /// Returns false, and mutes nothing, if the core is such an echo.
    pub fn mute(&mut self, core: &Core) -> bool {
        let (culprits, replaces) = core.culprits();
        if culprits.iter().any(|(txn, _)| self.recent.contains(txn)) {
            return false;
        }
        self.recent.extend(culprits.iter().map(|culprit| culprit.0));
        self.ops.extend(culprits.into_iter().map(|culprit| (culprit, replaces)));
        true
    }

    pub fn apply(&mut self, history: &History) -> History {
        self.recent.clear();
        let mut touched = vec![false; history.txns().len()];
        self.ops.keys().for_each(|&(txn, _)| touched[txn as usize] = true);
        history.filter_ops(|txn, op| {
            let muted = || {
                self.ops.get(&(txn, op.key)).is_some_and(|&replaces| replaces || op.kind != OpKind::Replace)
            };
            !touched[txn as usize] || op.kind.writes() || !muted()
        })
    }
}
