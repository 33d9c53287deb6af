//! Lets a long run of plain DDL go by with no question to the server, and no reading of the catalog.
//!
//! Both are put off until a statement comes that the changes may bear on.

use std::sync::Arc;

use cobra_sql::catalog::View;
use cobra_sql::plan::{Plan, Redefinition};
use cobra_sql::tokens::Tokens;
use foldhash::HashSet;

use crate::catalog::{Backlog, Changed};

/// A session is migrating after so many changes of the schema, with no pause longer than this many microseconds.
const MIN_CHANGES: u32 = 16;
const MAX_PAUSE: u64 = 10_000_000;
/// The most names to remember, and the most tokens to compare with them.
const MAX_NAMES: usize = 10_000;
const MAX_TOKENS: usize = 2000;

#[derive(Default)]
pub struct CatchUp {
    /// Whether the server must be asked about the session's relations, and whether the open transaction has changed any.
    pub must_ask: bool,
    pub is_uncommitted: bool,
    /// Whether the session must wait for a new catalog.
    pub must_read: bool,
}

#[derive(Default)]
pub struct Migration {
    pub backlog: Arc<Backlog>,
    changes: u32,
    last_change: u64,
    /// The relations whose changes the view may lack.
    changed: HashSet<String>,
    /// Whether others may have been too.
    has_changed_others: bool,
    /// Whether the server has not been asked since the last such change.
    is_unasked: bool,
    /// Whether the open transaction has made such a change.
    is_uncommitted: bool,
    /// What it has changed so.
    uncommitted: Changed,
    /// Whether it may have given a table's name to another.
    has_moved_names: bool,
    /// How many of the backlog's changes the session's catalog has.
    known: u64,
    /// Those between these two counts are the session's own.
    own_after: u64,
    own_through: u64,
}

impl Migration {
    pub fn note_catalog(&mut self, read: u64) {
        self.known = self.known.max(read);
    }

    /// Whether what a statement changes can be found out later.
    pub fn can_put_off(&self, plan: &Plan, now: u64) -> bool {
        plan.consequences.redefinition.is_plain()
            && self.changes >= MIN_CHANGES
            && now < self.last_change + MAX_PAUSE
            && !self.has_moved_names
            && self.changed.len() < MAX_NAMES
            && self.backlog.is_open(now)
    }

    /// Notes a change of the schema that is about to be sent.
    pub fn note_change(&mut self, plan: &Plan, is_put_off: bool, now: u64) {
        self.changes = if now < self.last_change + MAX_PAUSE { self.changes.saturating_add(1) } else { 1 };
        self.last_change = now;
        match &plan.consequences.redefinition {
            Redefinition::Unknown => self.has_moved_names = true,
            _ if !is_put_off => {}
            Redefinition::Plain(names) => {
                self.changed.extend(names.iter().cloned());
                self.uncommitted.add(names);
            }
            _ => {
                self.has_changed_others = true;
                self.uncommitted.has_others = true;
            }
        }
        self.is_unasked |= is_put_off;
        self.is_uncommitted |= is_put_off;
    }

    /// Whether the view lacks no change that was put off, by this session or another.
    pub fn is_settled(&self) -> bool {
        !self.has_changed_others && self.changed.is_empty() && !self.lacks_changes()
    }

    /// What must be done before a statement. It is taken as done.
    pub fn catch_up_for(&mut self, tokens: Tokens<'_>, is_ddl: bool, view: &View, now: u64) -> CatchUp {
        if self.is_settled() {
            return CatchUp::default();
        }
        let is_read = !self.is_uncommitted && !self.lacks_changes();
        let names: Vec<String> = (0..tokens.len().min(MAX_TOKENS)).filter_map(|at| tokens.name(at)).collect();
        let needs_own = is_ddl || is_read || tokens.len() > MAX_TOKENS || self.bears_on(&names, view);
        let lacks_others =
            self.lacks_changes_of_others() && (needs_own || self.backlog.has_changed(self.known, &names));
        let catch_up = CatchUp {
            must_ask: needs_own && std::mem::take(&mut self.is_unasked),
            is_uncommitted: self.is_uncommitted,
            must_read: lacks_others || (needs_own && self.lacks_changes()),
        };
        if lacks_others {
            self.backlog.close(now);
        }
        if catch_up.must_read {
            self.known = self.backlog.changes();
        }
        if needs_own && !self.is_uncommitted {
            self.changed.clear();
            self.has_changed_others = false;
        }
        catch_up
    }

    fn bears_on(&self, names: &[String], view: &View) -> bool {
        self.has_changed_others
            || names.iter().any(|name| self.changed.contains(name) || view.depends_on_others(name))
    }

    /// Call before the client hears that its transaction is over. `is_last` says that it has sent no later one.
    pub fn end_transaction(&mut self, is_last: bool) {
        if self.is_uncommitted {
            let before = self.backlog.add(self.uncommitted.clone());
            if before != self.own_through {
                self.own_after = before;
            }
            self.own_through = before + 1;
        }
        if is_last {
            self.is_uncommitted = false;
            self.uncommitted = Changed::default();
            self.has_moved_names = false;
        }
    }

    /// Whether the catalog lacks anyone's committed changes.
    fn lacks_changes(&self) -> bool {
        self.backlog.changes() > self.known
    }

    fn lacks_changes_of_others(&self) -> bool {
        let changes = self.backlog.changes();
        changes > self.known && (changes != self.own_through || self.known < self.own_after)
    }
}
