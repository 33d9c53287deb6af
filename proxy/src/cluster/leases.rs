//! Divides the audits among verifiers. Each holds a lease on its audits, and takes free ones up to an
//! even share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use async_nats::jetstream::kv::Store;
use bytes::Bytes;
use futures_util::TryStreamExt;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::mirror::Mirrored;
use super::{Cluster, RETRY, STREAM_PREFIX, last_on, subscribe, token};

pub const LEASE: Duration = Duration::from_secs(5);

struct Held {
    /// When the last renewal that succeeded was sent.
    renewed: Arc<Mutex<Instant>>,
    following: AbortOnDropHandle<()>,
}

pub struct Leases {
    cluster: Arc<Cluster>,
    id: String,
    leases: Store,
    verifiers: Store,
    held: BTreeMap<String, Held>,
}

impl Leases {
    pub async fn open(cluster: Arc<Cluster>) -> Result<Leases> {
        Ok(Leases {
            leases: cluster.bucket("cobra-leases", LEASE).await?,
            verifiers: cluster.bucket("cobra-verifiers", LEASE).await?,
            cluster,
            id: format!("{:x}", fastrand::u128(..)),
            held: BTreeMap::new(),
        })
    }

    pub async fn keep(mut self) {
        let (stopping, mut last_error) = (self.cluster.stopping.clone(), String::new());
        while !stopping.is_cancelled() {
            let error = self.balance().await.err().map(|error| format!("{error:#}")).unwrap_or_default();
            if !error.is_empty() {
                if error != last_error {
                    tracing::warn!("cannot keep the leases: {error}");
                }
                // NATS may have come back empty.
                if let Ok(fresh) = Leases::open(self.cluster.clone()).await {
                    (self.leases, self.verifiers) = (fresh.leases, fresh.verifiers);
                }
            }
            last_error = error;
            stopping.run_until_cancelled(tokio::time::sleep(RETRY)).await;
        }
        while let Some(name) = self.held.keys().next().cloned() {
            _ = self.hand_over(&name).await;
        }
    }

    /// The lease's revision, if it is free or ours.
    async fn revision(&self, audit: &str) -> Result<Option<u64>> {
        Ok(match last_on(&self.leases.stream, &format!("{}{}", self.leases.prefix, token(audit))).await? {
            None => Some(0),
            Some(lease) => (lease.payload.is_empty() || lease.payload == self.id).then_some(lease.sequence),
        })
    }

    /// Takes or renews a lease. Returns false if another verifier has it.
    async fn claim(&self, audit: &str) -> Result<bool> {
        let Some(revision) = self.revision(audit).await? else { return Ok(false) };
        self.leases.update(token(audit), self.id.clone().into(), revision).await?;
        Ok(true)
    }

    async fn balance(&mut self) -> Result<()> {
        self.cluster.ensure_connected()?;
        self.verifiers.put(&self.id, Bytes::new()).await?;
        for name in self.held.keys().cloned().collect::<Vec<_>>() {
            let sent = Instant::now();
            if self.claim(&name).await? && !self.held[&name].following.is_finished() {
                *self.held[&name].renewed.lock() = sent;
            } else {
                self.release(&name).await;
            }
        }
        let streams: Vec<String> = self.cluster.jetstream.stream_names().try_collect().await?;
        let name =
            |stream: &String| String::from_utf8(hex::decode(stream.strip_prefix(STREAM_PREFIX)?).ok()?).ok();
        let mut audits: Vec<String> =
            streams.iter().filter_map(name).filter(|name| !name.is_empty()).collect();
        let share =
            audits.len().div_ceil(self.verifiers.stream.get_info().await?.state.messages.max(1) as usize);
        if let Some(name) = self.held.keys().nth(share).cloned() {
            return self.hand_over(&name).await;
        }
        fastrand::shuffle(&mut audits);
        let started = Instant::now();
        for name in audits {
            // The leases already held must not lapse meanwhile.
            let has_room = self.held.len() < share && started.elapsed() < LEASE / 4;
            if has_room && !self.held.contains_key(&name) && self.claim(&name).await? {
                self.take(name).await?;
            }
        }
        Ok(())
    }

    async fn take(&mut self, name: String) -> Result<()> {
        let renewed = Arc::new(Mutex::new(Instant::now()));
        let mirror = Mirrored::restore(self.cluster.clone(), &name, renewed.clone()).await?;
        let audit = self.cluster.pool.audit(&name)?;
        _ = audit.mirror.set(Box::new(mirror));
        let following =
            tokio::spawn(subscribe::follow(self.cluster.clone(), audit.clone(), audit.take_writer()?));
        tracing::info!(audit = name, "verifying an audit");
        self.held.insert(name, Held { renewed, following: AbortOnDropHandle::new(following) });
        Ok(())
    }

    /// Stops verifying. The checkpoint is saved only if the lease still holds.
    async fn release(&mut self, name: &str) {
        if let Some(held) = self.held.remove(name) {
            held.following.abort();
            _ = held.following.await;
        }
        tokio::task::block_in_place(|| self.cluster.pool.release(name));
        tracing::info!(audit = name, "no longer verifying an audit");
    }

    async fn hand_over(&mut self, name: &str) -> Result<()> {
        self.release(name).await;
        self.cluster.ensure_connected()?;
        if let Some(revision) = self.revision(name).await? {
            self.leases.update(token(name), Bytes::new(), revision).await?;
        }
        Ok(())
    }
}
