//! The order of appends, as the longest read of each list shows it.

use cobra_shared::history::{History, KeyId, Op, OpKind, TxnId, VersionId};

use super::facts::{Facts, Slot};
use super::fault::Fault;
use crate::{Error, NONE};

/// Each list that a transaction read, with its key. An empty list has no operations.
pub(crate) fn lists_read(ops: &[Op]) -> impl Iterator<Item = (KeyId, &[Op])> {
    ops.split_inclusive(|op| op.kind != OpKind::Element).filter_map(|run| {
        let end = run.last().filter(|op| op.kind == OpKind::List)?;
        Some((end.key, if end.version == VersionId::INITIAL { &[] } else { run }))
    })
}

/// The slot that each appended version directly follows, or `NONE` if no read shows it.
pub(super) fn derive(history: &History, facts: &mut Facts) -> Result<Vec<Slot>, Error> {
    check_shape(history)?;
    let readers: Vec<TxnId> = history.txns().filter(|&txn| facts.active[txn as usize]).collect();
    let reads = || readers.iter().flat_map(|&txn| lists_read(history.ops(txn)).map(move |list| (txn, list)));
    let mut longest: Vec<&[Op]> = vec![&[]; history.key_count()];
    facts.witness = vec![NONE; history.key_count()];
    for (txn, (key, list)) in reads() {
        if list.len() > longest[key.0 as usize].len() {
            (longest[key.0 as usize], facts.witness[key.0 as usize]) = (list, txn);
        }
    }
    for (txn, (key, list)) in reads() {
        if let Some((ours, theirs)) =
            list.iter().zip(longest[key.0 as usize]).find(|(a, b)| a.version != b.version)
        {
            let (slot, instead) = (facts.slot(key, ours.version), facts.slot(key, theirs.version));
            facts.faults.push(Fault::Diverges {
                txn,
                key,
                slot,
                rival: facts.witness[key.0 as usize],
                instead,
            });
        }
    }
    let mut previous = vec![NONE; history.version_count()];
    for (key, list) in (0..).map(KeyId).zip(longest) {
        let (txn, mut before) = (facts.witness[key.0 as usize], key.0);
        for element in list {
            let slot = facts.slot(key, element.version);
            let fault = match facts.unreadable(txn, key, slot) {
                fault @ Some(Fault::Unwritten { .. } | Fault::Aborted { .. }) => fault,
                _ => (previous[element.version.0 as usize] != NONE).then_some(Fault::Repeated {
                    txn,
                    key,
                    slot,
                }),
            };
            if let Some(fault) = fault {
                facts.faults.push(fault);
                break;
            }
            (previous[element.version.0 as usize], before) = (before, slot);
        }
    }
    Ok(previous)
}

/// A key is a list or a register, never both, and elements lead up to a read of their own list.
fn check_shape(history: &History) -> Result<(), Error> {
    let mut is_list: Vec<Option<bool>> = vec![None; history.key_count()];
    for ops in history.txns().map(|txn| history.ops(txn)) {
        for (at, op) in ops.iter().enumerate() {
            let list = matches!(op.kind, OpKind::Append | OpKind::Element | OpKind::List);
            let continued = ops.get(at + 1).is_some_and(|next| {
                next.key == op.key
                    && matches!(next.kind, OpKind::Element | OpKind::List)
                    && ![op.version, next.version].contains(&VersionId::INITIAL)
            });
            if *is_list[op.key.0 as usize].get_or_insert(list) != list
                || (op.kind == OpKind::Element && !continued)
            {
                return Err(Error::MixedKey(history.key_labels.get(op.key.0)));
            }
        }
    }
    Ok(())
}
