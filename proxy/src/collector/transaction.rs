//! A transaction while it is being recorded.

use std::sync::Arc;

use cobra_shared::event::{Access, Action, Isolation, KeyRange, Record, Scan, Table};
use compact_str::CompactString;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

use super::Shape;

/// The most operations recorded for one transaction.
const MAX_ACCESSES: usize = 100_000;
const MAX_STATEMENTS: usize = 100;
const MAX_SCANS: usize = 1000;
/// A longer key keeps its start and a hash.
const MAX_KEY_BYTES: usize = 160;

pub struct Transaction {
    pub(super) record: Box<Record>,
    /// Reads that belong before everything else: a cursor's, whose snapshot predates later writes.
    early: Vec<Access>,
    statement: u16,
}

/// A point to roll back to.
#[derive(Clone, Copy)]
pub struct Mark(usize, usize, usize);

/// Many transactions are one statement on one row, and thousands of records are held at a time.
fn push_sparingly<T>(list: &mut Vec<T>, item: T) {
    list.reserve_exact(usize::from(list.is_empty()));
    list.push(item);
}

impl Transaction {
    pub fn new(started: u64, isolation: Isolation) -> Transaction {
        let mut record = Box::<Record>::default();
        (record.started, record.isolation) = (started, isolation);
        Transaction { record, early: Vec::new(), statement: u16::MAX }
    }

    pub fn started(&self) -> u64 {
        self.record.started
    }

    pub fn isolation(&self) -> Isolation {
        self.record.isolation
    }

    pub fn set_isolation(&mut self, isolation: Isolation) {
        self.record.isolation = isolation;
    }

    /// Whether it has run any statement on the application's data.
    pub fn is_empty(&self) -> bool {
        self.record.statements.is_empty()
    }

    /// Says which statement the next operations belong to.
    pub fn enter(&mut self, shape: &Shape) {
        let statements = &mut self.record.statements;
        let known = statements.iter().position(|known| Arc::ptr_eq(known, shape) || known == shape);
        if known.is_none() && statements.len() < MAX_STATEMENTS {
            push_sparingly(statements, shape.clone());
            self.statement = statements.len() as u16 - 1;
        } else {
            self.statement = known.map_or(u16::MAX, |index| index as u16);
        }
    }

    fn table(&mut self, table: &Arc<Table>) -> u16 {
        let tables = &mut self.record.tables;
        tables
            .iter()
            .position(|known| known.id == table.id && known.changes_unseen == table.changes_unseen)
            .unwrap_or_else(|| {
                push_sparingly(tables, table.clone());
                tables.len() - 1
            }) as u16
    }

    fn access(&mut self, action: Action, table: &Arc<Table>, row: CompactString) -> Option<Access> {
        let fits = self.record.accesses.len() + self.early.len() < MAX_ACCESSES
            && self.record.tables.len() < usize::from(u16::MAX);
        fits.then(|| Access {
            action,
            table: self.table(table),
            row: shorten(row),
            statement: self.statement,
        })
    }

    /// Returns false if the transaction is too large for more.
    pub fn record(&mut self, action: Action, table: &Arc<Table>, row: CompactString) -> bool {
        let access = self.access(action, table, row);
        access.map(|access| push_sparingly(&mut self.record.accesses, access)).is_some()
    }

    pub fn record_early(&mut self, action: Action, table: &Arc<Table>, row: CompactString) -> bool {
        let access = self.access(action, table, row);
        access.map(|access| self.early.push(access)).is_some()
    }

    /// Every row in the range has been recorded.
    pub fn scanned(&mut self, table: &Arc<Table>, range: KeyRange) {
        let short = match &range {
            KeyRange::Integers { prefix, .. } | KeyRange::Prefix(prefix) => prefix.len() < MAX_KEY_BYTES / 2,
            _ => true,
        };
        if short && self.record.scans.len() < MAX_SCANS {
            let scan = Scan { table: self.table(table), range, statement: self.statement };
            self.record.scans.push(scan);
        }
    }

    pub fn mark(&self) -> Mark {
        Mark(self.record.accesses.len(), self.early.len(), self.record.scans.len())
    }

    pub fn roll_back_to(&mut self, mark: Mark) {
        self.record.accesses.truncate(mark.0);
        self.early.truncate(mark.1);
        self.record.scans.truncate(mark.2);
    }

    /// What has been recorded since a mark.
    pub fn since(&self, mark: Mark) -> &[Access] {
        self.record.accesses.get(mark.0..).unwrap_or_default()
    }

    /// The ids of the tables that it wrote.
    pub fn written_tables(&self) -> Vec<u64> {
        let writes = self
            .record
            .accesses
            .iter()
            .filter(|access| matches!(access.action, Action::Write(_) | Action::Delete(_)));
        let mut tables: Vec<u64> =
            writes.map(|access| self.record.tables[access.table as usize].id).collect();
        tables.sort_unstable();
        tables.dedup();
        tables
    }

    pub(super) fn into_record(self, hash_secret: Option<&[u8]>) -> Box<Record> {
        let mut record = self.record;
        record.accesses.splice(0..0, self.early);
        if let Some(Ok(keyed)) = hash_secret.filter(|_| !record.fence).map(Hmac::<Sha256>::new_from_slice) {
            for access in &mut record.accesses {
                access.row =
                    hex::encode(&keyed.clone().chain_update(&access.row).finalize().into_bytes()[..12])
                        .into();
            }
            record.scans.retain(|scan| scan.range == KeyRange::All);
        }
        record
    }
}

/// The one spelling of a key that records hold.
pub fn shorten(mut row: CompactString) -> CompactString {
    if row.len() > MAX_KEY_BYTES {
        let digest = hex::encode(&Sha256::digest(&row)[..16]);
        row.truncate((0..=MAX_KEY_BYTES - 36).rfind(|&at| row.is_char_boundary(at)).unwrap_or(0));
        row.extend(["...", &digest]);
    }
    row
}
