//! Finds a number by a hash. Unlike a general table's, its lookups can be prefetched.

use crate::NONE;

#[derive(Clone, Copy)]
struct Slot {
    hash: u32,
    /// `NONE` where it is free.
    number: u32,
}

const FREE: Slot = Slot { hash: 0, number: NONE };

/// Each number is in the first slot that was free, from its hash's own onwards.
pub(super) struct Index {
    /// A power of two of them, of which at most half are taken.
    slots: Vec<Slot>,
    len: usize,
}

impl Default for Index {
    fn default() -> Index {
        Index { slots: vec![FREE; 16], len: 0 }
    }
}

impl Index {
    #[inline]
    fn wrap(&self, at: usize) -> usize {
        at & (self.slots.len() - 1)
    }

    /// The first slot, from the hash's own onwards, that is free or wanted.
    #[inline]
    fn search(&self, hash: u32, is_wanted: impl Fn(Slot) -> bool) -> usize {
        let mut at = self.wrap(hash as usize);
        while self.slots[at].number != NONE && !is_wanted(self.slots[at]) {
            at = self.wrap(at + 1);
        }
        at
    }

    #[inline]
    pub fn find(&self, hash: u32, is_same: impl Fn(u32) -> bool) -> Option<u32> {
        let at = self.search(hash, |slot| slot.hash == hash && is_same(slot.number));
        Some(self.slots[at].number).filter(|&number| number != NONE)
    }

    /// What [`Index::find`] is likely to return, or `NONE`.
    #[inline]
    pub fn likely(&self, hash: u32) -> u32 {
        self.slots[self.search(hash, |slot| slot.hash == hash)].number
    }

    /// Any value from where a search for the hash begins.
    #[inline]
    pub fn peek(&self, hash: u32) -> u64 {
        self.slots[self.wrap(hash as usize)].number.into()
    }

    #[inline]
    pub fn insert(&mut self, hash: u32, number: u32) {
        self.len += 1;
        if self.len * 2 > self.slots.len() {
            self.grow();
        }
        let at = self.search(hash, |_| false);
        self.slots[at] = Slot { hash, number };
    }

    #[cold]
    fn grow(&mut self) {
        let larger = vec![FREE; self.slots.len() * 2];
        for slot in std::mem::replace(&mut self.slots, larger).into_iter().filter(|slot| slot.number != NONE)
        {
            let at = self.search(slot.hash, |_| false);
            self.slots[at] = slot;
        }
    }

    #[inline]
    pub fn remove(&mut self, hash: u32, number: u32) {
        let mut hole = self.search(hash, |slot| slot.number == number);
        if self.slots[hole].number == NONE {
            return;
        }
        self.len -= 1;
        // A search stops at a free slot, so whatever had to pass the hole moves back into it.
        let mut at = self.wrap(hole + 1);
        while self.slots[at].number != NONE {
            let slots_passed = self.wrap(at.wrapping_sub(self.slots[at].hash as usize));
            if slots_passed >= self.wrap(at.wrapping_sub(hole)) {
                self.slots[hole] = self.slots[at];
                hole = at;
            }
            at = self.wrap(at + 1);
        }
        self.slots[hole] = FREE;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_set_whatever_collides() {
        let mut rng = fastrand::Rng::with_seed(1);
        for distinct_hashes in [1, 7, 1000] {
            // Counting down from zero makes runs that wrap around the end.
            let hash = |number: u32| (number % distinct_hashes).wrapping_neg();
            let mut index = Index::default();
            let mut is_listed = [false; 100];
            for _ in 0..2000 {
                let number = rng.u32(..100);
                if is_listed[number as usize] {
                    index.remove(hash(number), number);
                } else {
                    index.insert(hash(number), number);
                }
                is_listed[number as usize] ^= true;
                for (number, is_listed) in (0..).zip(is_listed) {
                    assert_eq!(index.find(hash(number), |other| other == number).is_some(), is_listed);
                }
            }
        }
    }
}
