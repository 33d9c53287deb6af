//! The audits of this process, and the threads that verify them.

mod audit;
mod follower;
mod holdback;
mod reports;
mod status;
mod worker;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use cobra_shared::report::Violation;
use crossbeam::channel::{Sender, bounded};
use parking_lot::Mutex;

use crate::collector::{self, Collector};
use crate::config::{self, Config, Listener, Secret, WhenFull};
use crate::journal::Traits;
use crate::storage::DataDir;
pub use audit::{Audit, Mirror};
pub use follower::Follower;
pub use reports::{Report, kind_of};
pub use status::Status;

/// The most audits in one process. Each has a thread, and a memory budget of its own.
const MAX_AUDITS: usize = 256;

/// Who verifies.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// This process collects and verifies.
    Both,
    /// It collects, and verifiers elsewhere read what it publishes.
    Collect,
    /// It verifies what collectors elsewhere publish.
    Verify,
}

pub struct Pool {
    pub role: Role,
    pub data_dir: DataDir,
    verifier: config::Verifier,
    pub journal: config::Journal,
    audits: Mutex<BTreeMap<String, Arc<Audit>>>,
    /// Audits with work to do. Each is queued at most once, so sending never blocks.
    ready: Sender<Arc<Audit>>,
    /// Violations that someone should hear of.
    pub alerts: tokio::sync::broadcast::Sender<Violation>,
}

impl Pool {
    pub fn start(config: &Config, role: Role) -> Result<Arc<Pool>> {
        if matches!(config.verifier.pruner, config::PrunerName::Gpu) {
            cobra_verifier::gpu_device().map_err(cobra_verifier::Error::Gpu)?;
        }
        let (ready, queue) = bounded::<Arc<Audit>>(2 * MAX_AUDITS);
        let pool = Arc::new(Pool {
            role,
            data_dir: DataDir::open(config.data_dir())?,
            verifier: config.verifier.clone(),
            journal: config.journal.clone(),
            audits: Mutex::default(),
            ready,
            alerts: tokio::sync::broadcast::channel(1024).0,
        });
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        for _ in 0..config.verifier.threads.unwrap_or(cores.clamp(2, 8)) {
            let queue = queue.clone();
            std::thread::Builder::new()
                .name("verifier".into())
                .spawn(move || queue.iter().for_each(|audit| audit.verify()))?;
        }
        // Earlier runs may have left history to catch up on, and reports to serve.
        for (name, _) in
            crate::storage::audits_in(pool.data_dir.path())?.into_iter().filter(|_| role != Role::Verify)
        {
            let violations = pool.audit(&name)?.status().violations;
            tracing::info!(audit = name, violations, "the data directory holds an earlier audit");
        }
        Ok(pool)
    }

    /// Opens an audit, or finds it open.
    pub fn audit(self: &Arc<Self>, name: &str) -> Result<Arc<Audit>> {
        let mut audits = self.audits.lock();
        if let Some(audit) = audits.get(name) {
            return Ok(audit.clone());
        }
        ensure!(
            audits.len() < MAX_AUDITS,
            "cannot audit {name:?}: one process runs at most {MAX_AUDITS} audits"
        );
        let audit = Audit::open(self, name).with_context(|| format!("cannot open the audit {name:?}"))?;
        audits.insert(name.into(), audit.clone());
        Ok(audit)
    }

    /// Stops serving an audit that another verifier now has.
    pub fn release(&self, name: &str) {
        let audit = self.audits.lock().remove(name);
        audit.into_iter().for_each(|audit| audit.retire());
    }

    pub fn audits(&self) -> Vec<Arc<Audit>> {
        self.audits.lock().values().cloned().collect()
    }

    /// The collector of an audit, started on first use.
    pub fn collector(
        self: &Arc<Self>,
        name: &str,
        listener: &Listener,
        traits: Traits,
    ) -> Result<Arc<Collector>> {
        let hash_secret = match (&listener.hash_secret_file, listener.hash_keys) {
            (Some(path), true) => Some(Secret::read(path)?.0.into_bytes()),
            (None, true) => {
                ensure!(
                    self.role == Role::Both,
                    "with NATS, every proxy must hash keys alike: set hash_secret_file"
                );
                Some(self.data_dir.hash_secret()?)
            }
            (_, false) => None,
        };
        let settings = collector::Settings {
            fence_every: listener.fence_every,
            fence_interval: listener.fence_interval,
            hash_secret,
            slow_clients: self.journal.when_full == WhenFull::Slow,
        };
        // To each proxy, the others are writers that it cannot see, and may not have heard of yet.
        let direct_writers = listener.direct_writers || self.role == Role::Collect;
        self.audit(name)?.collect(settings, Traits { direct_writers, ..traits })
    }

    /// Writes out and verifies all that has been collected.
    pub fn stop(&self) {
        self.audits().iter().for_each(|audit| audit.stop());
    }
}
