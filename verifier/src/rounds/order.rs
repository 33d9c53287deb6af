//! The order in which a window's transactions may settle.
//!
//! The settled past must begin both a serial order and a schedule that keeps the database's promises. With no
//! races those are one. Otherwise the past can end only where the two have had the same transactions.

use cobra_shared::history::History;
use foldhash::HashMap;

use super::retained::Retained;
use crate::Step;

pub(super) struct Order {
    /// The active transactions that took effect, by index, in a valid serial order.
    pub serial: Vec<usize>,
    /// `None` if that is the schedule too.
    schedule: Option<Schedule>,
}

struct Schedule {
    /// The same transactions, in the order of their commits.
    commits: Vec<usize>,
    /// How many of those precede every step of a transaction that waits.
    certain: usize,
}

/// The steps of the active transactions, without the stand-ins'.
fn of_active(steps: &[Step], active: &[Retained]) -> impl Iterator<Item = Step> {
    steps.iter().copied().filter(|step| (step.txn() as usize) < active.len())
}

/// Ranks for a search to start from: the last order that was found, and then the new transactions as they arrived.
/// `None` if the history has times, which are as good a guide.
pub(super) fn kept_ranks(history: &History, active: &[Retained]) -> Option<Vec<u32>> {
    let last = active.iter().map(|txn| txn.place).max().filter(|&last| last > 0 && !history.has_times())?;
    let rank = |(index, txn): (u32, &Retained)| if txn.place > 0 { txn.place } else { last + index };
    Some((1..).zip(active).map(rank).collect())
}

impl Order {
    pub fn of(serial: Vec<usize>) -> Order {
        Order { serial, schedule: None }
    }

    pub fn serial(steps: &[Step], active: &[Retained]) -> Order {
        Order::of(of_active(steps, active).map(|step| step.txn() as usize).collect())
    }

    pub fn with_schedule(self, steps: &[Step], active: &[Retained]) -> Order {
        let mut commits = Vec::with_capacity(self.serial.len());
        let mut certain = usize::MAX;
        for step in of_active(steps, active) {
            if active[step.txn() as usize].waiting {
                certain = certain.min(commits.len());
            }
            if let Step::Commit(txn) = step {
                commits.push(txn as usize);
            }
        }
        // One of unknown outcome is in the schedule alone if only a race's read saw it.
        let mut is_serial = vec![false; active.len()];
        self.serial.iter().for_each(|&index| is_serial[index] = true);
        let mut serial = self.serial;
        serial.extend(commits.iter().filter(|&&index| !is_serial[index]));
        Order { serial, schedule: Some(Schedule { commits, certain }) }
    }

    /// The most transactions, up to `limit`, that may settle.
    pub fn cut_within(&self, limit: usize) -> usize {
        let Some(Schedule { commits, certain }) = &self.schedule else { return limit };
        let places: HashMap<usize, usize> =
            commits.iter().zip(1..).map(|(&index, place)| (index, place)).collect();
        let mut furthest = 0;
        let mut cut = 0;
        for (index, count) in self.serial.iter().zip(1..=limit.min(*certain)) {
            furthest = furthest.max(places.get(index).copied().unwrap_or(usize::MAX));
            if furthest == count {
                cut = count;
            }
        }
        cut
    }

    /// How many keys the first so many transactions leave in one state in the serial order, and in another in
    /// the schedule. Only writes that name no predecessor can.
    pub fn disputed_keys(&self, count: usize, active: &[Retained]) -> u64 {
        let Some(Schedule { commits, .. }) = &self.schedule else { return 0 };
        let last_writes = |order: &[usize]| -> HashMap<u32, u32> {
            let ops = order.iter().take(count).flat_map(|&index| active[index].live_ops());
            ops.filter(|op| op.kind.writes()).map(|op| (op.key, op.version)).collect()
        };
        let scheduled = last_writes(commits);
        last_writes(&self.serial).iter().filter(|(key, version)| scheduled.get(key) != Some(version)).count()
            as u64
    }
}
