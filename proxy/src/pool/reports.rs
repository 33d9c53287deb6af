//! An audit's violations, one file per kind.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::Result;
use cobra_shared::report::Violation;
use cobra_verifier::Certificate;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::storage;

/// Beyond this many kinds, new ones are told apart only by anomaly and blame.
const MAX_KINDS: usize = 1000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Report {
    pub violation: Violation,
    /// A history in JSON Lines that `cobra check` rejects.
    pub certificate: String,
}

/// The id of a violation's kind: the same anomaly and blame, on the same tables, by the same
/// statements. Transactions that only pass the cycle along do not make a new kind.
pub fn kind_of(audit: &str, violation: &Violation, detailed: bool) -> String {
    let anti = |key: &String| {
        violation
            .edges
            .iter()
            .any(|edge| edge.key.as_ref() == Some(key) && edge.kind == cobra_shared::report::EdgeKind::Rw)
    };
    let all = violation.transactions.iter().flat_map(|txn| &txn.operations).filter(|_| detailed);
    let any_anti = all.clone().any(|operation| anti(&operation.key));
    let involved: BTreeSet<_> = all
        .filter(|operation| !any_anti || anti(&operation.key))
        .map(|op| (&op.table, &op.statement))
        .collect();
    let kind = serde_json::json!([audit, violation.anomaly, violation.blame, involved]);
    hex::encode(&Sha256::digest(kind.to_string())[..8])
}

pub(super) struct Reports {
    /// Only reports that are on disk.
    pub stored: BTreeMap<String, Report>,
    /// Reports that could not be written yet.
    pub pending: BTreeMap<String, Report>,
}

impl Reports {
    pub fn load(folder: &Path) -> Result<Reports> {
        storage::create_private_dir(folder)?;
        let mut stored = BTreeMap::new();
        for entry in std::fs::read_dir(folder)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "json") {
                let report: Report = storage::read_versioned_json(&path)?;
                stored.insert(report.violation.id.clone(), report);
            }
        }
        Ok(Reports { stored, pending: BTreeMap::new() })
    }

    /// Counts one occurrence, unless it is being found again after a restart. Returns the kind's
    /// report if it was stored before.
    pub fn note(
        &mut self,
        audit: &str,
        certificate: Certificate,
        again: bool,
        time: u64,
    ) -> Option<&Violation> {
        let Certificate { mut violation, history, level, .. } = certificate;
        let mut id = kind_of(audit, &violation, true);
        if self.stored.len() + self.pending.len() >= MAX_KINDS && !self.stored.contains_key(&id) {
            id = kind_of(audit, &violation, false);
        }
        if let Some(known) = self.stored.get_mut(&id).or(self.pending.get_mut(&id)) {
            if !again {
                (known.violation.count, known.violation.last_seen_us) =
                    (known.violation.count + 1, Some(time));
            }
            return self.stored.get(&id).filter(|_| !again).map(|report| &report.violation);
        }
        let mut text = Vec::new();
        _ = cobra_shared::format::jsonl::write(&history, Some(level), &mut text);
        (violation.id, violation.audit) = (id.clone(), Some(audit.into()));
        (violation.first_seen_us, violation.last_seen_us) = (Some(time), Some(time));
        self.pending
            .insert(id, Report { violation, certificate: String::from_utf8_lossy(&text).into_owned() });
        None
    }
}
