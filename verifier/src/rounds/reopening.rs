//! Reopening the settled past makes a window large, so it is rationed to a share of the time.

#[derive(Default)]
pub(super) struct Reopening {
    /// How many settled transactions have been reopened, less an allowance for the work done since.
    debt: usize,
    /// The margin for a window that is decided whole in each round, and so is dear.
    narrow: usize,
    /// The margin for one whose order is kept.
    wide: usize,
}

impl Reopening {
    /// Call once a round, with the number of transactions that are new in it.
    pub fn earn(&mut self, arrived: usize, retain: usize) {
        self.debt = self.debt.saturating_sub(arrived / 2 + retain / 50);
        if self.debt == 0 {
            self.narrow = self.narrow.saturating_sub(arrived / 16);
            self.wide = self.wide.saturating_sub(arrived / 64);
        }
    }

    /// Returns whether so many settled transactions may be reopened now.
    pub fn spend(&mut self, settled: usize, retain: usize) -> bool {
        if settled == 0 || self.debt >= 8 * retain {
            return false;
        }
        self.debt += settled;
        self.narrow = (self.narrow + retain / 8).min(retain * 3 / 8);
        self.wide = retain * 3 / 4;
        true
    }

    /// How many transactions that could settle stay in the window, in case later reads reorder them.
    pub fn margin(&self, is_order_kept: bool) -> usize {
        if is_order_kept { self.wide } else { self.narrow }
    }
}
