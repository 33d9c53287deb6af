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

/// The found order is one of many. These are the writes that could have been last in another.
#[derive(Clone, Copy, Default)]
pub(super) struct Rivals {
    /// Fingerprints, each with a fence write that it precedes.
    listed: [Option<(u32, Epoch)>; 2],
    /// If there are rivals that did not fit, a fence write that they all precede.
    unlisted: Option<Epoch>,
    /// Every write that is not a rival was overwritten before this fence write.
    overwritten_by: Epoch,
}

fn fingerprint(tag: Tag) -> u32 {
    let folded = (tag.0 >> 64) as u64 ^ tag.0 as u64;
    (folded.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

impl Rivals {
    /// For a key that may have had writes of which nothing is remembered.
    pub fn unknown(before: Option<Epoch>) -> Rivals {
        Rivals { unlisted: before, ..Rivals::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.listed == [None; 2] && self.unlisted.is_none()
    }

    pub fn add(&mut self, tag: Tag, before: Epoch) {
        match self.listed.iter_mut().find(|slot| slot.is_none()) {
            Some(slot) => *slot = Some((fingerprint(tag), before)),
            None => self.unlisted = Some(before.and(self.unlisted.unwrap_or_default())),
        }
    }

    /// A write between fences `after` and `before` takes the place of `displaced`, which it names
    /// as its predecessor if `direct`.
    pub fn overwrite(&mut self, displaced: (Tag, Epoch), direct: bool, (after, before): (Epoch, Epoch)) {
        if before == Epoch::NEVER {
            // Nothing is known to follow this write, so it makes no read stale.
            return self.add(displaced.0, displaced.1);
        }
        if !self.is_empty() && self.overwritten_by != Epoch::START && !self.overwritten_by.same_chain(before)
        {
            self.unlisted = Some(Epoch::NEVER);
        }
        self.listed.iter_mut().for_each(|slot| _ = slot.take_if(|rival| rival.1.precedes(after)));
        self.unlisted.take_if(|bound| bound.precedes(after));
        if !direct && !displaced.1.precedes(after) {
            self.add(displaced.0, displaced.1);
        }
        self.overwritten_by = self.overwritten_by.max(before);
    }

    /// A fence write that every rival precedes.
    pub fn bound(&self) -> Epoch {
        self.listed.iter().flatten().map(|rival| rival.1).chain(self.unlisted).fold(Epoch::START, Epoch::and)
    }

    pub fn lists(&self, tag: Tag) -> bool {
        self.listed.iter().flatten().any(|rival| rival.0 == fingerprint(tag))
    }

    /// Whether an old version that is not the base was certainly overwritten before the fence write.
    pub fn is_stale(&self, tag: Tag, after: Epoch) -> bool {
        let overwritten = self.overwritten_by != Epoch::START && self.overwritten_by.precedes(after);
        overwritten && !self.lists(tag) && self.unlisted.is_none()
    }
}
