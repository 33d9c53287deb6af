//! Checks a schedule against a history. It shares no code with the search, so an accepted history
//! does not rest on the search being right.

use cobra_shared::Level;
use cobra_shared::history::{History, OpKind, Outcome, TxnId, VersionId};

/// One step of a schedule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// The transaction runs from start to end, alone.
    Run(TxnId),
    /// The transaction takes its snapshot. Snapshot isolation only.
    Begin(TxnId),
    /// The transaction's writes take effect. Snapshot isolation only.
    Commit(TxnId),
}

#[derive(Clone, Copy)]
struct Row {
    version: VersionId,
    /// The step that committed `version`, counted from one.
    since: u32,
    /// Unknown for an initial version until somebody looks.
    exists: Option<bool>,
    /// The latest write of the transaction that began at step `own_step`.
    own: VersionId,
    own_exists: bool,
    own_step: u32,
}

/// Whether running the steps gives every read its recorded result, under the rules of `level`.
pub fn replay(history: &History, level: Level, steps: &[Step]) -> bool {
    let initial = VersionId::INITIAL;
    let untouched =
        Row { version: initial, since: 0, exists: None, own: initial, own_exists: false, own_step: 0 };
    let mut rows = vec![untouched; history.key_count()];
    let mut declared = vec![false; history.key_count()];
    for &(key, exists) in
        history.initially_exists.iter().filter(|(key, _)| (key.0 as usize) < history.key_count())
    {
        (rows[key.0 as usize].exists, declared[key.0 as usize]) = (Some(exists), true);
    }
    let Some((began, doubtful)) = timetable(history, level, steps) else { return false };
    let mut previous = vec![initial; history.version_count()];
    for (now, &step) in (1..).zip(steps) {
        if let Step::Run(txn) | Step::Begin(txn) = step {
            let ops = history.ops(txn);
            for (at, op) in ops.iter().enumerate() {
                let (key, row) = (op.key.0 as usize, &mut rows[op.key.0 as usize]);
                let own = row.own_step == now;
                let current = if own { row.own } else { row.version };
                let mut exists =
                    |seen: bool| seen == if own { row.own_exists } else { *row.exists.get_or_insert(seen) };
                let matches = match op.kind {
                    OpKind::Absent | OpKind::Present => doubtful[key] || exists(op.kind == OpKind::Present),
                    OpKind::Element => true,
                    OpKind::List => {
                        let elements = ops[..at].iter().rev().take_while(|op| op.kind == OpKind::Element);
                        let mut list = [op.version].into_iter().chain(elements.map(|op| op.version));
                        let end = list.try_fold(current, |expected, element| {
                            (element == expected)
                                .then(|| previous.get(element.0 as usize).copied().unwrap_or(initial))
                        });
                        end == Some(initial)
                    }
                    kind if kind.writes() => {
                        previous[op.version.0 as usize] = current;
                        (row.own, row.own_exists, row.own_step) = (op.version, kind != OpKind::Delete, now);
                        true
                    }
                    _ => op.version == current && (current != initial || declared[key] || exists(true)),
                };
                if !matches {
                    return false;
                }
            }
        }
        if let Step::Run(txn) | Step::Commit(txn) = step {
            for op in history.ops(txn).iter().filter(|op| op.kind.writes()) {
                let row = &mut rows[op.key.0 as usize];
                if row.since > began[txn as usize] && row.since != now {
                    return false;
                }
                (row.version, row.since, row.exists) = (op.version, now, Some(op.kind != OpKind::Delete));
            }
        }
    }
    true
}

/// Checks who takes part, and session and real-time order. Returns the step at which each
/// transaction began, and the keys that a left-out transaction of unknown outcome may have changed.
fn timetable(history: &History, level: Level, steps: &[Step]) -> Option<(Vec<u32>, Vec<bool>)> {
    let (mut began, mut ended) = (vec![0; history.txns().len()], vec![0; history.txns().len()]);
    let mut latest_start = 0;
    for (now, &step) in (1u32..).zip(steps) {
        let (txn, begins, ends) = match step {
            Step::Run(txn) => (txn, true, true),
            Step::Begin(txn) if level == Level::SnapshotIsolation => (txn, true, false),
            Step::Commit(txn) if level == Level::SnapshotIsolation => (txn, false, true),
            _ => return None,
        };
        let (begin, end) = (began.get_mut(txn as usize)?, &mut ended[txn as usize]);
        if begins != (*begin == 0) || *end != 0 {
            return None;
        }
        (*begin, *end) = (if begins { now } else { *begin }, if ends { now } else { 0 });
        if let (Level::StrictSerializable, Some(interval)) = (level, history.interval(txn)) {
            if history.outcome(txn) == Outcome::Committed && interval.end < latest_start {
                return None;
            }
            latest_start = latest_start.max(interval.start);
        }
    }
    let (mut session_ended, mut doubtful) =
        (vec![0; history.session_count()], vec![false; history.key_count()]);
    for txn in history.txns() {
        let (begin, end, outcome) = (began[txn as usize], ended[txn as usize], history.outcome(txn));
        let session = &mut session_ended[history.session(txn) as usize];
        match (outcome, begin, end) {
            (Outcome::Aborted, 0, _) => {}
            (Outcome::Unknown, 0, _) => {
                history
                    .ops(txn)
                    .iter()
                    .filter(|op| op.kind.writes())
                    .for_each(|op| doubtful[op.key.0 as usize] = true);
            }
            (Outcome::Aborted, ..) | (_, _, 0) => return None,
            _ if level != Level::Serializable && begin < *session => return None,
            (Outcome::Committed, ..) => *session = end,
            (Outcome::Unknown, ..) => {}
        }
    }
    Some((began, doubtful))
}
