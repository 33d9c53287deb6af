//! Finds the keys of a window that lie in a scanned range.

use cobra_shared::event::{KeyRange, Record};
use compact_str::CompactString;
use foldhash::HashSet;

use super::retained::Retained;
use super::store::Store;

/// The most keys that all of a window's scans may be compared with.
const BUDGET: usize = 2_000_000;

pub(super) struct ScanIndex {
    /// Table, key and local number, sorted.
    by_text: Vec<(u64, CompactString, u32)>,
    /// The same, by the integer that the key starts with.
    by_number: Vec<(u64, i64, u32)>,
    budget: usize,
}

impl ScanIndex {
    pub fn new(store: &Store, active: &[Retained], keys: &[u32]) -> ScanIndex {
        let records = active.iter().map(|txn| &txn.record);
        let scanned = records
            .flat_map(|record| record.scans.iter().filter_map(|scan| record.tables.get(scan.table as usize)));
        let scanned: HashSet<u64> = scanned.map(|table| table.id).collect();
        let keys =
            keys.iter().zip(0..).filter(|_| !scanned.is_empty()).map(|(&key, local)| (store.key(key), local));
        let keys = keys.filter(|(key, _)| scanned.contains(&key.table_id()));
        let mut by_text: Vec<_> = keys.map(|(key, local)| (key.table_id(), key.row.clone(), local)).collect();
        let number = |(table, row, local): &(u64, CompactString, u32)| {
            Some((*table, row.split(',').next()?.parse().ok()?, *local))
        };
        let mut by_number: Vec<_> = by_text.iter().filter_map(number).collect();
        by_text.sort_unstable();
        by_number.sort_unstable();
        ScanIndex { by_text, by_number, budget: BUDGET }
    }

    /// The local numbers of the keys that a record's scans cover; `None` once over budget.
    pub fn keys_in(&mut self, record: &Record) -> Option<Vec<u32>> {
        let mut keys = Vec::new();
        for scan in &record.scans {
            let table = record.tables.get(scan.table as usize)?.id;
            let prefix = match &scan.range {
                KeyRange::Integers { prefix, low, high } if prefix.is_empty() => {
                    let rest = &self.by_number
                        [self.by_number.partition_point(|key| (key.0, key.1) < (table, *low))..];
                    let within = &rest[..rest.partition_point(|key| (key.0, key.1) <= (table, *high))];
                    self.budget = self.budget.checked_sub(within.len())?;
                    keys.extend(within.iter().map(|key| key.2));
                    continue;
                }
                KeyRange::Integers { prefix, .. } | KeyRange::Prefix(prefix) => prefix.as_str(),
                _ => "",
            };
            let rest = &self.by_text
                [self.by_text.partition_point(|key| (key.0, key.1.as_str()) < (table, prefix))..];
            let within = &rest[..rest.partition_point(|key| key.0 == table && key.1.starts_with(prefix))];
            self.budget = self.budget.checked_sub(within.len())?;
            keys.extend(within.iter().filter(|key| scan.range.contains(&key.1)).map(|key| key.2));
        }
        Some(keys)
    }
}
