//! All that a monitor knows apart from the transactions that it holds, and what a read means given that.

use cobra_shared::Level;

use super::collectors::Source;
use super::epochs::Epoch;
use super::retained::{Held, Retained};
use super::settings::{Settings, Versions};
use super::store::{Key, Store, Version, Writer};
use super::trust::Trust;
use crate::NONE;

/// What a read refers to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reference {
    /// The key's last version in the settled order, which is the window's initial one.
    Base,
    /// A version whose writer is in the window; or, at the end of a file, one that has none.
    Window,
    /// A version whose writer was not recorded. A stand-in writes it.
    Outside,
    /// A version whose writer may yet arrive.
    Awaited,
    /// A version that settled transactions overwrote in the order found.
    Settled,
    /// A version that forgotten transactions overwrote in the order found.
    Forgotten,
}

#[derive(Default)]
pub(super) struct Knowledge {
    pub settings: Settings,
    pub store: Store,
    pub trust: Trust,
    /// When the latest forgotten transaction finished.
    pub forgotten_until: u64,
    /// Whether any session has been fenced by the clock.
    pub orders_by_clock: bool,
    /// Whether no more events will come.
    pub ended: bool,
}

impl Knowledge {
    pub fn has_one_clock(&self) -> bool {
        self.trust.collectors.have_one_clock()
    }

    /// Lanes stand for real-time order, so where one clock saw it all, that order is used in full.
    pub fn level(&self) -> Level {
        if self.settings.lanes && self.has_one_clock() { Level::StrictSerializable } else { Level::default() }
    }

    /// Whether a writer that was not seen may have had a weak level. A database with sessions offers them.
    pub fn may_have_weak_writers(&self) -> bool {
        !self.settings.lanes || self.settings.weak_writers
    }

    /// Whether each write is recorded, or else announced at a time that can be compared with others.
    pub fn sees_every_write(&self) -> bool {
        !self.settings.direct_writers && self.has_one_clock()
    }

    /// Whether every insert or delete that the transaction could have seen has arrived. `agreed` is the latest epoch
    /// that all open sessions have reached.
    pub fn has_all_it_could_see(&self, txn: &Retained, agreed: Epoch) -> bool {
        match self.settings.versions {
            Versions::Tags => txn.record.finished < self.trust.collectors.complete_before(),
            Versions::Opaque => self.ended || txn.before < agreed,
        }
    }

    /// Whether a transaction's findings of existence can be judged, now or later.
    pub fn can_judge_existence(&self, has_all_it_could_see: bool) -> bool {
        self.sees_every_write() && (has_all_it_could_see || !self.ended)
    }

    #[inline]
    pub fn reference(&self, reader: &Retained, op: &Held) -> Reference {
        if op.version != NONE && self.store.version(op.version).writer == Writer::Active {
            return Reference::Window;
        }
        let key = self.store.key(op.key);
        if op.version == key.settled.version {
            return Reference::Base;
        }
        if op.version == key.forgotten.version {
            return Reference::Settled;
        }
        if op.version == NONE {
            return Reference::Forgotten;
        }
        let version = self.store.version(op.version);
        match version.writer {
            Writer::Settled => Reference::Settled,
            Writer::Forgotten => Reference::Forgotten,
            _ if key.frontier.lists(version.tag) => Reference::Forgotten,
            _ if self.settings.versions == Versions::Opaque => self.unknown_id(key),
            _ if version.tag.native_id().is_some() => self.unknown_native(reader),
            _ => self.unknown_tag(key, version),
        }
    }

    /// A file holds every writer, so only its end can show that one is not still to come.
    fn unknown_id(&self, key: &Key) -> Reference {
        if !self.ended {
            Reference::Awaited
        } else if key.forgotten.version != NONE || !key.frontier.is_empty() {
            Reference::Forgotten
        } else {
            Reference::Window
        }
    }

    /// The name says nothing of its writer, but that had sent its commit before the reader ended.
    fn unknown_native(&self, reader: &Retained) -> Reference {
        if self.ended || self.trust.collectors.have_delivered_all_seen_by(&reader.record, reader.position) {
            Reference::Outside
        } else {
            Reference::Awaited
        }
    }

    fn unknown_tag(&self, key: &Key, version: &Version) -> Reference {
        match self.trust.collectors.source(version.tag) {
            Source::Awaited if !self.ended => Reference::Awaited,
            Source::Delivered(minted) if self.must_be_forgotten(key, minted) => Reference::Forgotten,
            _ => Reference::Outside,
        }
    }

    /// Whether a write at this time would have been recorded, and is old enough to have been forgotten.
    fn must_be_forgotten(&self, key: &Key, minted: u64) -> bool {
        key.forgotten.version != NONE
            && self.sees_every_write()
            && self.trust.existence_doubted_until(key.table_id()) < minted
            && minted < self.forgotten_until
    }
}
