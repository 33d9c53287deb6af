//! Garbage collection: which transactions may leave the window, and how many may be forgotten.

use cobra_shared::report::Unchecked;

use super::arrivals::Arrivals;
use super::epochs::Epoch;
use super::knowledge::Knowledge;
use super::order::Order;
use super::retained::Retained;
use super::sessions::Sessions;
use super::settings::{Settings, Versions};
use super::transactions::Transactions;

/// The window may grow to this many times `retain` while a session holds collection back.
const WINDOW_LIMIT: usize = 5;

/// Chooses the transactions to settle.
pub(super) struct Settling<'a> {
    pub settings: &'a Settings,
    pub sessions: &'a mut Sessions,
    pub arrivals: &'a Arrivals,
    /// How many to leave in the window, though they could go.
    pub margin: usize,
    /// The size of the keys that retained transactions use.
    pub held_key_bytes: usize,
}

impl Settling<'_> {
    /// Takes them out of the window, in the order in which they must settle.
    pub fn take(
        mut self,
        txns: &mut Transactions,
        order: &Order,
        unchecked: &mut Unchecked,
    ) -> Vec<Retained> {
        let is_overfull = txns.active.len() > self.settings.retain * WINDOW_LIMIT
            || txns.active_bytes() > self.settings.transaction_bytes()
            || self.held_key_bytes > self.settings.key_bytes() / 2;
        let count = self.prefix_length(&txns.active, order, is_overfull);
        unchecked.assumed_reads += order.disputed_keys(count, &txns.active);
        unchecked.assumed_reads += u64::from(order.cut_within(count) < count);
        let order = &order.serial;
        let settling = order[..count].iter().map(|&index| &txns.active[index]);

        // A transaction with no effect is in no order. It goes when its contemporaries do.
        let mut horizon = if count == order.len() {
            self.arrivals.aged_before
        } else {
            settling.map(|txn| txn.arrival).max().unwrap_or(0)
        };
        if is_overfull {
            horizon = horizon.max(self.arrivals.count.saturating_sub(txns.active.len() as u64 / 2));
        }
        let is_leaving = |txn: &mut Retained| {
            if txn.took_effect { txn.place as usize <= count } else { txn.arrival < horizon }
        };
        let mut leaving: Vec<Retained> = txns.active.extract_if(.., is_leaving).collect();
        leaving.sort_by_cached_key(|txn| (!txn.took_effect, txn.place));
        leaving
    }

    fn prefix_length(&mut self, active: &[Retained], order: &Order, is_overfull: bool) -> usize {
        let ready = order.serial.iter().take_while(|&&index| self.may_settle(&active[index])).count();
        let half = order.serial.len().div_ceil(2);
        let beyond_margin = order.serial.len().saturating_sub(self.margin);
        let count =
            order.cut_within(ready.min(if is_overfull { beyond_margin.max(half) } else { beyond_margin }));
        if is_overfull && count < half {
            self.sessions.close_laggards();
            return half;
        }
        count
    }

    /// Whether every later transaction of every open session must follow it; or no fence ever will, and
    /// there is no use in waiting for one.
    fn may_settle(&self, txn: &Retained) -> bool {
        if txn.waiting {
            return false;
        }
        if txn.before <= self.sessions.agreed {
            return true;
        }
        txn.before == Epoch::NEVER
            && txn.arrival < self.arrivals.aged_before
            && (!txn.committed() || !self.sessions.is_open(txn.gist.session))
    }
}

/// Forgets settled transactions, and then keys, until the rest are within their budgets.
pub(super) fn forget(
    txns: &mut Transactions,
    known: &mut Knowledge,
    latest: Epoch,
    unchecked: &mut Unchecked,
) {
    let (retain, for_transactions) = (known.settings.retain, known.settings.transaction_bytes());
    let for_keys = known.settings.key_bytes();
    while txns.len() > retain || txns.bytes() > for_transactions || known.store.held_key_bytes > for_keys / 2
    {
        let Some(txn) = txns.forget_oldest(&mut known.store) else { break };
        known.forgotten_until = known.forgotten_until.max(txn.record.finished);
        if txn.took_effect && txn.before == Epoch::NEVER && txn.ops.iter().any(|op| op.kind.writes()) {
            unchecked.unfenced_transactions += 1;
        }
    }
    unchecked.keys_forgotten += known.store.evict(for_keys);
    expire_eviction_bound(known, latest);
}

/// While no fence can follow the evicted writes, every new key might have had one of them. That
/// would last for good, so they are told from later writes by the time in their tags instead.
fn expire_eviction_bound(known: &mut Knowledge, latest: Epoch) {
    let Some(bound) = known.store.evicted_before else { return };
    let is_reachable = bound == Epoch::START || bound.same_chain(latest);
    if !is_reachable && known.settings.versions == Versions::Tags {
        known.trust.note_gap(known.forgotten_until);
        known.store.evicted_before = None;
    }
}
