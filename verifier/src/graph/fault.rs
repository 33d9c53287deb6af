use cobra_shared::history::{KeyId, TxnId, VersionId};

use super::facts::{Facts, Slot};
use crate::NONE;

/// Something that `txn` did to `key` which no order of the transactions can explain.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Fault {
    /// It read a version that nobody wrote.
    Unwritten { txn: TxnId, key: KeyId, slot: Slot },
    /// It read an aborted transaction's version.
    Aborted { txn: TxnId, key: KeyId, slot: Slot },
    /// It read a version that the writer itself overwrote.
    Intermediate { txn: TxnId, key: KeyId, slot: Slot },
    /// It read a version that it wrote only later.
    OwnFuture { txn: TxnId, key: KeyId, slot: Slot },
    /// It wrote `own`, and then saw something else.
    MissesOwnWrite { txn: TxnId, key: KeyId, slot: Slot, own: VersionId },
    /// It found a row that it had deleted, or missed one that it had written.
    OwnExistence { txn: TxnId, key: KeyId },
    /// It and `rival` both overwrote the same version.
    Fork { txn: TxnId, key: KeyId, slot: Slot, rival: TxnId },
    /// It read a list that holds one element twice.
    Repeated { txn: TxnId, key: KeyId, slot: Slot },
    /// Its list has `slot` where the list that `rival` read has `instead`.
    Diverges { txn: TxnId, key: KeyId, slot: Slot, rival: TxnId, instead: Slot },
}

impl Fault {
    /// The transactions that show the fault.
    pub fn suspects(self, facts: &Facts) -> Vec<TxnId> {
        let mut txns = match self {
            Fault::OwnExistence { txn, .. } => vec![txn],
            Fault::Unwritten { txn, slot, .. }
            | Fault::Aborted { txn, slot, .. }
            | Fault::Intermediate { txn, slot, .. }
            | Fault::OwnFuture { txn, slot, .. }
            | Fault::MissesOwnWrite { txn, slot, .. }
            | Fault::Repeated { txn, slot, .. } => vec![txn, facts.writer(slot)],
            Fault::Fork { txn, rival, .. } => vec![txn, rival],
            Fault::Diverges { txn, slot, rival, instead, .. } => {
                vec![txn, rival, facts.writer(slot), facts.writer(instead)]
            }
        };
        txns.retain(|&txn| txn != NONE);
        txns
    }
}
