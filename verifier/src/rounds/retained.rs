//! A transaction, as the monitor holds it.

use cobra_shared::event::Record;
use cobra_shared::history::{OpKind, Outcome};

use super::epochs::{Epoch, Fence};

#[derive(Clone, Copy)]
pub(super) struct Held {
    pub kind: OpKind,
    pub key: u32,
    /// `NONE` for the initial version, and where the kind names none.
    pub version: u32,
    pub statement: u16,
    /// Left out of every check from now on.
    pub muted: bool,
    /// An absence that a uniqueness check found, which may see past the snapshot.
    pub vacant: bool,
    /// Whether it has been counted as unchecked, which happens once.
    pub counted: bool,
}

pub(super) struct Retained {
    /// Its accesses have moved to `ops`.
    pub record: Box<Record>,
    pub ops: Vec<Held>,
    pub fence: Option<Fence>,
    /// How many transactions arrived before it.
    pub arrival: u64,
    /// The caller's position when it arrived.
    pub position: u64,
    /// The fence writes that it is known to follow and to precede.
    pub after: Epoch,
    pub before: Epoch,
    /// Whether the last check had to leave something of it for later.
    pub waiting: bool,
    /// Whether the last check counted it as committed.
    pub took_effect: bool,
    pub verified: bool,
    /// [`Record::counts`], here so that counting need not visit every record.
    pub counts: bool,
    pub bytes: usize,
}

impl Retained {
    pub fn committed(&self) -> bool {
        self.record.outcome == Outcome::Committed
    }

    pub fn live_ops(&self) -> impl Iterator<Item = &Held> + Clone {
        self.ops.iter().filter(|op| !op.muted)
    }

    /// Drops its reads of the keys that `wanted` accepts. Returns whether there were any.
    pub fn mute(&mut self, replaces_too: bool, wanted: impl Fn(u32) -> bool) -> bool {
        let mut any = false;
        for op in self.ops.iter_mut().filter(|op| !op.muted && !op.kind.writes() && wanted(op.key)) {
            op.muted = replaces_too || op.kind != OpKind::Replace;
            any |= op.muted;
        }
        any
    }
}
