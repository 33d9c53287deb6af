//! Fences number the epochs, and epochs order transactions that are far apart.

use std::collections::VecDeque;

use cobra_shared::Tag;
use cobra_shared::event::{Action, Record};
use foldhash::HashMap;

/// A place in a chain of fence writes. The upper half numbers the chain: when one breaks, another
/// starts, and nothing is known of their relative order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Epoch(u64);

impl Epoch {
    /// As a lower bound: follows no fence.
    pub const START: Epoch = Epoch(0);
    /// As an upper bound: precedes no fence.
    pub const NEVER: Epoch = Epoch(u64::MAX);

    /// Whether whatever precedes the fence write `self` precedes whatever follows `later`.
    pub fn precedes(self, later: Epoch) -> bool {
        self == Epoch::START || (self <= later && self.same_chain(later))
    }

    /// An upper bound for two things, given one for each.
    pub fn and(self, other: Epoch) -> Epoch {
        if self.min(other).precedes(self.max(other)) { self.max(other) } else { Epoch::NEVER }
    }

    pub fn same_chain(self, other: Epoch) -> bool {
        self.0 >> 32 == other.0 >> 32
    }

    pub fn next(self) -> Epoch {
        Epoch(self.0 + 1)
    }
}

/// The fence key's version that a fence read, and the one that it wrote.
#[derive(Clone, Copy)]
pub(super) struct Fence {
    read: Tag,
    written: Option<Tag>,
}

impl Fence {
    pub fn of(record: &Record) -> Option<Fence> {
        match record.accesses.iter().map(|access| access.action).collect::<Vec<_>>()[..] {
            [Action::Read(read)] => Some(Fence { read, written: None }),
            [Action::Read(read) | Action::Replace(read), Action::Write(tag)] => {
                Some(Fence { read, written: Some(tag) })
            }
            _ => None,
        }
    }
}

const REMEMBERED: usize = 1 << 14;
/// How many rounds a fence write waits for the one that it replaced.
const PATIENCE: u32 = 2;

#[derive(Default)]
pub(super) struct Epochs {
    tip: Option<Tag>,
    pub latest: Epoch,
    of: HashMap<Tag, Epoch>,
    oldest_first: VecDeque<Tag>,
    waiting: Vec<(Tag, Tag, u32)>,
}

impl Epochs {
    pub fn add(&mut self, fence: Fence) {
        match fence.written {
            Some(written) if self.tip.is_none_or(|tip| tip == fence.read) => self.extend(fence.read, written),
            Some(written) => self.waiting.push((fence.read, written, 0)),
            None => {}
        }
    }

    /// Call once a round.
    pub fn link(&mut self) {
        self.waiting.iter_mut().for_each(|waiting| waiting.2 += 1);
        loop {
            let next = self.waiting.iter().position(|waiting| Some(waiting.0) == self.tip);
            let Some(at) = next.or_else(|| self.waiting.iter().position(|waiting| waiting.2 > PATIENCE))
            else {
                return;
            };
            let (read, written, _) = self.waiting.remove(at);
            if !self.of.contains_key(&written) {
                self.extend(read, written);
            }
        }
    }

    fn extend(&mut self, read: Tag, written: Tag) {
        if self.tip != Some(read) {
            self.latest = Epoch(((self.latest.0 >> 32) + 1) << 32);
            self.remember(read);
        }
        (self.tip, self.latest) = (Some(written), self.latest.next());
        self.remember(written);
    }

    fn remember(&mut self, tag: Tag) {
        self.of.entry(tag).or_insert(self.latest);
        self.oldest_first.push_back(tag);
        if self.oldest_first.len() > REMEMBERED {
            self.oldest_first.pop_front().and_then(|oldest| self.of.remove(&oldest));
        }
    }

    /// The fence writes that a fence follows and precedes. A read precedes the write that replaces
    /// what it read.
    pub fn bounds(&self, fence: Fence) -> Option<(Epoch, Epoch)> {
        let epoch = *self.of.get(&fence.written.unwrap_or(fence.read))?;
        Some((epoch, if fence.written.is_some() { epoch } else { epoch.next() }))
    }
}
