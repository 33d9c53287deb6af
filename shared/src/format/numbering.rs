//! Numbers 64-bit ids by first appearance. A general map was the largest cost of a check: this
//! one's slots hold only the number, and its lookups can be overlapped.

use std::hash::BuildHasher;

/// Two entries are the same if both their id and their `T` are.
pub(super) struct Numbering<T> {
    /// One more than the number; zero where free.
    slots: Vec<u32>,
    entries: Vec<(u64, T)>,
    hasher: foldhash::fast::RandomState,
}

impl<T: Copy + Eq> Numbering<T> {
    pub fn new(expected: usize) -> Self {
        let slots = vec![0; (expected * 2).next_power_of_two().max(1024)];
        Numbering { slots, entries: Vec::with_capacity(expected), hasher: Default::default() }
    }

    #[inline(always)]
    fn home(&self, id: u64) -> usize {
        self.hasher.hash_one(id) as usize & (self.slots.len() - 1)
    }

    /// Loads what lookups of these ids will need. No branch depends on a load, so the cache misses
    /// overlap instead of following one another.
    #[inline(always)]
    pub fn prefetch(&self, ids: impl Iterator<Item = u64>) {
        let Some(last) = self.entries.len().checked_sub(1) else { return };
        let entry = |id: u64| self.entries[(self.slots[self.home(id)].wrapping_sub(1) as usize).min(last)].0;
        std::hint::black_box(ids.map(entry).fold(0, u64::wrapping_add));
    }

    #[inline(always)]
    pub fn id(&mut self, id: u64, detail: T) -> u32 {
        let slot = self.find((id, detail));
        if self.slots[slot] != 0 {
            return self.slots[slot] - 1;
        }
        self.entries.push((id, detail));
        self.slots[slot] = self.entries.len() as u32;
        if self.entries.len() * 2 > self.slots.len() {
            self.grow();
        }
        self.entries.len() as u32 - 1
    }

    #[inline(always)]
    fn find(&self, entry: (u64, T)) -> usize {
        let mut slot = self.home(entry.0);
        while self.slots[slot] != 0 && self.entries[self.slots[slot] as usize - 1] != entry {
            slot = (slot + 1) & (self.slots.len() - 1);
        }
        slot
    }

    #[cold]
    fn grow(&mut self) {
        self.slots = vec![0; self.slots.len() * 4];
        for number in 0..self.entries.len() {
            let slot = self.find(self.entries[number]);
            self.slots[slot] = number as u32 + 1;
        }
    }

    pub fn into_ids(self) -> Vec<u64> {
        self.entries.iter().map(|entry| entry.0).collect()
    }
}
