//! Keeps the window's serial order from round to round, and adds to it, so that a round's work is that of its new
//! transactions.
//!
//! This can only accept. It takes windows of reads, writes and probes that are all judged as they stand, and gives
//! up on anything else, or when its local search fails. The window is then built and decided whole.

mod admit;
mod graph;
mod place;
mod postponed;
mod repair;
mod replay;
mod ring;
#[cfg(test)]
mod tests;

use cobra_shared::Level;
use cobra_shared::history::Outcome;

use self::admit::{Admission, Origin};
use self::graph::Graph;
use self::place::Placer;
use self::postponed::Retrial;
use self::repair::Repair;
use self::replay::Replay;
use super::epochs::Epoch;
use super::knowledge::Knowledge;
use super::retained::Retained;
use crate::options::Deadline;

/// The search's steps for each new transaction, and for each round: about what deciding the window would cost.
const STEPS_FOR_EACH: usize = 1000;
const STEPS_FOR_A_ROUND: usize = 100_000;
/// While it keeps failing, it tries only once in so many rounds.
const REST: u32 = 8;

#[derive(Default)]
pub(super) struct KeptOrder {
    graph: Graph,
    admission: Admission,
    repair: Repair,
    replay: Replay,
    postponed: Vec<Origin>,
    /// The active transactions that arrived before this are in the graph. Zero while none is.
    next_arrival: u64,
    /// How many rounds in a row it has found no order in.
    rounds_missed: u32,
}

/// Whether it says no more than the graph can hold.
fn is_plain(txn: &Retained) -> bool {
    txn.matches.is_empty()
        && !txn.has_raced
        && !txn.has_scans()
        && !txn.gist.has_blind_writes
        && txn.gist.outcome != Outcome::Unknown
}

impl KeptOrder {
    /// Whether it found the last round's order, or the one before.
    pub fn is_likely_to_serve(&self) -> bool {
        self.rounds_missed <= 1
    }

    /// The active transactions that took effect, by index, in a serial order that has been replayed.
    /// `agreed` is the latest epoch that all open sessions have reached.
    pub fn extend(
        &mut self,
        active: &mut [Retained],
        known: &Knowledge,
        agreed: Epoch,
    ) -> Option<Vec<usize>> {
        let is_resting = self.rounds_missed > 2 && !self.rounds_missed.is_multiple_of(REST);
        let may_serve = !is_resting && known.level() == Level::default() && active.iter().all(is_plain);
        let serial = if may_serve { self.find_order(active, known, agreed) } else { None };
        if serial.is_some() {
            self.rounds_missed = 0;
        } else {
            self.clear();
            self.rounds_missed = self.rounds_missed.saturating_add(1);
        }
        serial
    }

    fn find_order(
        &mut self,
        active: &mut [Retained],
        known: &Knowledge,
        agreed: Epoch,
    ) -> Option<Vec<usize>> {
        // Settled nodes leave only from the front, and one that stays could keep any number of them.
        if self.graph.is_short_of_numbers()
            || self.graph.nodes.len() > 2 * active.len() + known.settings.retain
        {
            self.clear();
        }
        self.add_new(active, known, agreed)?;
        debug_assert!(
            active.iter().all(|txn| !txn.committed() || self.graph.is_ranked_below_its_followers(txn.node))
        );
        Some(self.in_order(active)).filter(|serial| self.replay.accepts(serial, active, known, agreed))
    }

    fn add_new(&mut self, active: &mut [Retained], known: &Knowledge, agreed: Epoch) -> Option<()> {
        let first_new = active.partition_point(|txn| txn.arrival < self.next_arrival);
        let new = &mut active[first_new..];
        self.next_arrival = new.last().map_or(self.next_arrival, |txn| txn.arrival + 1);
        self.repair.allowance = STEPS_FOR_A_ROUND + STEPS_FOR_EACH * new.len();
        self.repair.deadline = Deadline::after(known.settings.timeout);
        self.postponed.extend(self.admission.admit(new, known, &mut self.graph)?);

        // Those that have been in an order keep to it.
        let mut committed: Vec<&Retained> = new.iter().filter(|txn| txn.committed()).collect();
        committed.sort_by_key(|txn| (txn.place == 0, txn.place));
        let turns: Vec<u32> = committed.iter().map(|txn| txn.node).collect();
        let (admission, graph, repair) = (&self.admission, &mut self.graph, &mut self.repair);
        Placer { graph, repair, sources: &admission.sources }.place_all(&turns)?;

        for txn in active.iter_mut() {
            txn.waiting = false;
        }
        self.postponed = Retrial { known, agreed, admission, graph, repair }.run(&self.postponed, active)?;
        Some(())
    }

    fn in_order(&self, active: &[Retained]) -> Vec<usize> {
        let committed = active.iter().enumerate().filter(|(_, txn)| txn.committed());
        let mut ranked: Vec<(u64, usize)> =
            committed.map(|(index, txn)| (self.graph.rank(txn.node), index)).collect();
        ranked.sort_unstable_by_key(|&(rank, _)| rank);
        ranked.into_iter().map(|(_, index)| index).collect()
    }

    /// For transactions that leave the window, in the order that the last round found.
    pub fn settle(&mut self, leaving: &[Retained]) {
        if self.rounds_missed > 0 {
            return;
        }
        for txn in leaving.iter().filter(|txn| txn.committed()) {
            self.graph.settle(txn.node);
            self.admission.note_settled(txn);
        }
        self.graph.drop_settled();
    }

    fn clear(&mut self) {
        if self.graph.is_short_of_numbers() {
            *self = KeptOrder { rounds_missed: self.rounds_missed, ..KeptOrder::default() };
        }
        self.graph.clear();
        self.admission.clear();
        self.repair.demands.clear();
        self.postponed.clear();
        self.next_arrival = 0;
    }
}
