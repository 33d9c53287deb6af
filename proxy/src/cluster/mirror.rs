//! Keeps an audit's reports and checkpoint in NATS, for the verifier that takes over.

use std::io::Read;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use async_nats::jetstream::kv::Store;
use cobra_recorder::directory::{create_private_dir, create_private_file, journal_in};
use futures_util::TryStreamExt;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::{Cluster, LEASE, last_on, token};
use crate::pool::Mirror;
use crate::storage;

const CHECKPOINT: &str = "checkpoint.json";
const MAX_FILE_BYTES: u64 = 256 << 20;

pub struct Mirrored {
    cluster: Arc<Cluster>,
    bucket: Store,
    prefix: String,
    renewed: Arc<Mutex<Instant>>,
    runtime: Handle,
}

fn is_report(name: &str) -> bool {
    let id = name.strip_prefix("reports/").and_then(|file| file.strip_suffix(".json"));
    id.is_some_and(|id| id.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

impl Mirrored {
    /// Makes the audit's folder what its last verifier left.
    pub async fn restore(
        cluster: Arc<Cluster>,
        audit: &str,
        renewed: Arc<Mutex<Instant>>,
    ) -> Result<Mirrored> {
        let folder = cluster.pool.storage().audit_folder(audit);
        let journal = journal_in(&folder);
        if journal.exists() {
            ensure!(
                folder.join(storage::COPY_MARKER).exists(),
                "{} holds a proxy's journal: give the verifier its own --data-dir",
                folder.display()
            );
            std::fs::remove_dir_all(journal)?;
        }
        create_private_dir(&folder.join("reports"))?;
        create_private_file(&folder.join(storage::COPY_MARKER))?;
        _ = std::fs::remove_file(folder.join(CHECKPOINT));
        let bucket = cluster.bucket("cobra-state", Duration::ZERO, cluster.state_bytes).await?;
        let prefix = format!("{}.", token(audit));
        let stream_end = cluster.stream(audit).await?.cached_info().state.last_sequence;
        let subject_prefix = format!("{}{prefix}", bucket.prefix);
        let subjects: Vec<(String, usize)> =
            bucket.stream.info_with_subjects(format!("{subject_prefix}>")).await?.try_collect().await?;
        for (subject, _) in subjects {
            let Some(name) = subject.strip_prefix(&subject_prefix) else { continue };
            let Some(stored) = last_on(&bucket.stream, &subject).await? else { continue };
            if stored.payload.is_empty() || (name != CHECKPOINT && !is_report(name)) {
                continue;
            }
            let decoder = zstd::stream::read::Decoder::new(&stored.payload[..])?;
            let text = std::io::read_to_string(decoder.take(MAX_FILE_BYTES))?;
            let json: serde_json::Value = serde_json::from_str(&text)?;
            if json["position"]["through"].as_u64().is_some_and(|through| through > stream_end) {
                tracing::error!(
                    audit,
                    "the stream ends before the checkpoint, so it is verified from its start"
                );
                continue;
            }
            storage::replace(&folder.join(name), text.as_bytes())?;
        }
        Ok(Mirrored { cluster, bucket, prefix, renewed, runtime: Handle::current() })
    }
}

impl Mirror for Mirrored {
    fn store(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.cluster.ensure_connected()?;
        ensure!(self.renewed.lock().elapsed() < LEASE, "the lease on the audit has lapsed");
        let compressed = zstd::bulk::compress(bytes, 3)?;
        if compressed.len() > self.cluster.client.server_info().max_payload {
            tracing::warn!("{name} is larger than NATS allows, so only this verifier has it");
            return Ok(());
        }
        self.runtime.block_on(self.bucket.put(format!("{}{name}", self.prefix), compressed.into()))?;
        Ok(())
    }
}
