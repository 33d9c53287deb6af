//! What is remembered of one key once the transactions that touched it are gone.

use cobra_shared::Tag;

use super::epochs::Epoch;
use crate::NONE;

/// A key's state after a prefix of the serial order.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Base {
    /// Its last version there; `NONE` for the initial one.
    pub version: u32,
    pub exists: Option<bool>,
    /// When the transaction that showed `exists` began.
    pub seen_at: u64,
    /// A fence write that the version's writer, or whoever showed `exists`, precedes.
    pub before: Epoch,
}

impl Base {
    pub const INITIAL: Base = Base { version: NONE, exists: None, seen_at: 0, before: Epoch::START };
}

/// The order that was found is one of many. This holds the forgotten writes of a key that could have been
/// its last in another, so that a read of one of them is not taken for stale.
#[derive(Clone, Copy, Default)]
pub(super) struct Frontier {
    listed: [Option<Listed>; 2],
    /// If there are writes that did not fit, a fence write that they all precede.
    unlisted: Option<Epoch>,
    /// Every write that is not in the frontier was overwritten before this fence write.
    overwritten_by: Epoch,
}

#[derive(Clone, Copy, PartialEq)]
struct Listed {
    fingerprint: u32,
    /// A fence write that it precedes.
    before: Epoch,
}

/// The version that was last, until now.
pub(super) struct Displaced {
    pub tag: Tag,
    /// A fence write that it precedes.
    pub before: Epoch,
}

/// The write that takes its place.
pub(super) struct Overwrite {
    /// Whether it read the displaced version, and so follows it in every order.
    pub names_predecessor: bool,
    /// The fence writes that it follows and precedes.
    pub after: Epoch,
    pub before: Epoch,
}

fn fingerprint(tag: Tag) -> u32 {
    let folded = (tag.0 >> 64) as u64 ^ tag.0 as u64;
    (folded.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

impl Frontier {
    /// For a key that may have had writes of which nothing is remembered.
    pub fn unknown(before: Option<Epoch>) -> Frontier {
        Frontier { unlisted: before, ..Frontier::default() }
    }

    /// Any value from it, for prefetching.
    pub fn peek(&self) -> u64 {
        u64::from(self.listed[1].is_some()) ^ u64::from(self.overwritten_by == Epoch::START)
    }

    pub fn is_empty(&self) -> bool {
        self.listed == [None; 2] && self.unlisted.is_none()
    }

    pub fn add(&mut self, tag: Tag, before: Epoch) {
        match self.listed.iter_mut().find(|slot| slot.is_none()) {
            Some(slot) => *slot = Some(Listed { fingerprint: fingerprint(tag), before }),
            None => self.unlisted = Some(before.and(self.unlisted.unwrap_or_default())),
        }
    }

    pub fn overwrite(&mut self, displaced: Displaced, write: Overwrite) {
        if write.before == Epoch::NEVER {
            // Nothing is known to follow this write, so it makes no read stale.
            self.add(displaced.tag, displaced.before);
            return;
        }
        // Across a break in the fences, nothing is known of any order.
        let follows_a_break =
            self.overwritten_by != Epoch::START && !self.overwritten_by.same_chain(write.before);
        if follows_a_break && !self.is_empty() {
            self.unlisted = Some(Epoch::NEVER);
        }
        for slot in &mut self.listed {
            if slot.is_some_and(|listed| listed.before.precedes(write.after)) {
                *slot = None;
            }
        }
        if self.unlisted.is_some_and(|bound| bound.precedes(write.after)) {
            self.unlisted = None;
        }
        if !write.names_predecessor && !displaced.before.precedes(write.after) {
            self.add(displaced.tag, displaced.before);
        }
        self.overwritten_by = self.overwritten_by.max(write.before);
    }

    /// A fence write that all of it precedes.
    pub fn bound(&self) -> Epoch {
        let listed = self.listed.iter().flatten().map(|listed| listed.before);
        listed.chain(self.unlisted).fold(Epoch::START, Epoch::and)
    }

    pub fn lists(&self, tag: Tag) -> bool {
        self.listed.iter().flatten().any(|listed| listed.fingerprint == fingerprint(tag))
    }

    /// Whether an old version that is not the base was certainly overwritten before the fence write.
    pub fn is_stale(&self, tag: Tag, after: Epoch) -> bool {
        let overwritten = self.overwritten_by != Epoch::START && self.overwritten_by.precedes(after);
        overwritten && !self.lists(tag) && self.unlisted.is_none()
    }
}
