//! A queue whose items keep their numbers. No number is used twice, so one that has left is known by it.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

/// No item has this number.
pub(super) const NOTHING: u32 = 0;

pub(super) struct Ring<T> {
    items: VecDeque<T>,
    first: u32,
}

impl<T> Default for Ring<T> {
    fn default() -> Self {
        Ring { items: VecDeque::new(), first: NOTHING + 1 }
    }
}

impl<T> Ring<T> {
    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// The number that the next item will get.
    pub fn end(&self) -> u32 {
        self.first + self.items.len() as u32
    }

    pub fn push(&mut self, item: T) -> u32 {
        self.items.push_back(item);
        self.end() - 1
    }

    pub fn front(&self) -> Option<&T> {
        self.items.front()
    }

    #[inline]
    pub fn get(&self, number: u32) -> Option<&T> {
        self.items.get(number.wrapping_sub(self.first) as usize)
    }

    pub fn drop_front(&mut self, count: usize) {
        self.items.drain(..count);
        self.first += count as u32;
    }

    pub fn clear(&mut self) {
        self.drop_front(self.len());
    }
}

impl<T> Index<u32> for Ring<T> {
    type Output = T;

    #[inline]
    fn index(&self, number: u32) -> &T {
        &self.items[(number - self.first) as usize]
    }
}

impl<T> IndexMut<u32> for Ring<T> {
    #[inline]
    fn index_mut(&mut self, number: u32) -> &mut T {
        &mut self.items[(number - self.first) as usize]
    }
}
