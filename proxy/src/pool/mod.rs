//! The audits of this process, and the threads that verify them.

mod audit;
mod batches;
mod checkpoint;
mod environment;
mod investigations;
mod keeping;
mod reports;
mod roster;
mod state;
mod status;
mod threads;
mod worker;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use cobra_adapter::Claim;
use cobra_adapter::faults::{Fault, FaultKind};
use cobra_recorder::Settings;
use cobra_recorder::directory::audits_in;
use cobra_shared::event::Traits;
use cobra_shared::report::Violation;
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use parking_lot::Mutex;
use tokio::sync::broadcast;

use crate::config::{self, Config};
use crate::storage::Storage;
pub use audit::Audit;
use audit::Intake;
use environment::Environment;
pub use environment::Role;
pub use reports::Report;
pub use roster::MAX_RUNNING;
use roster::Roster;
pub use state::Mirror;
pub use status::Status;

/// How often an audit that could not be opened is tried again.
const REOPENING: Duration = Duration::from_secs(1);
/// How long a flush waits for new audits to be opened.
const OPENING_PATIENCE: Duration = Duration::from_secs(5);

pub struct Pool {
    environment: Arc<Environment>,
    /// It is held only for a moment, and never over work on the disk.
    roster: Mutex<Roster>,
    /// Held while an audit is opened or retired.
    opening: Mutex<()>,
    /// Wakes the thread that opens audits for new collectors.
    opener: Sender<()>,
    /// Audits with work to do. Each is queued at most once.
    ready: Sender<Arc<Audit>>,
}

impl Pool {
    pub fn start(config: &Config, role: Role) -> Result<Arc<Pool>> {
        if matches!(config.verifier.pruner, config::PrunerName::Gpu) {
            cobra_verifier::gpu_device().map_err(cobra_verifier::Error::Gpu)?;
        }
        let (ready, queue) = unbounded::<Arc<Audit>>();
        let (opener, wake_ups) = bounded(1);
        let pool = Arc::new(Pool {
            environment: Arc::new(Environment::new(config, role)?),
            roster: Mutex::default(),
            opening: Mutex::default(),
            opener,
            ready,
        });
        for _ in 0..config.verifier.threads.unwrap_or(config::cores().clamp(2, 8)) {
            threads::start(queue.clone())?;
        }
        // Earlier runs may have left history to catch up on, and reports to serve.
        if role.collects() {
            for (name, _) in audits_in(pool.storage().path())? {
                let violations = pool.audit(&name)?.status().violations;
                tracing::info!(audit = name, violations, "the data directory holds an earlier audit");
            }
        }
        let opening = pool.clone();
        std::thread::Builder::new().name("opener".into()).spawn(move || opening.keep_opening(&wake_ups))?;
        Ok(pool)
    }

    pub fn role(&self) -> Role {
        self.environment.role
    }

    pub fn storage(&self) -> &Storage {
        &self.environment.storage
    }

    /// Violations that someone should hear of.
    pub fn alerts(&self) -> broadcast::Receiver<Violation> {
        self.environment.alerts.subscribe()
    }

    /// Opens an audit, or finds it running. It may take a while on the disk.
    pub fn audit(&self, name: &str) -> Result<Arc<Audit>> {
        let _turn = self.opening.lock();
        if let Some(audit) = self.roster.lock().running(name) {
            return Ok(audit);
        }
        if self.roster.lock().is_full() {
            // A verifier's audits are in use for as long as it has their leases.
            let unused = if self.role().collects() { self.roster.lock().retire_unused() } else { None };
            let Some(unused) = unused else {
                bail!("cannot audit {name:?}: {MAX_RUNNING} audits are in use, and one process runs no more");
            };
            unused.stop();
            tracing::info!(audit = unused.name(), "retired an audit that was not in use");
        }
        let audit = Audit::open(&self.environment, self.ready.clone(), name)
            .with_context(|| format!("cannot open the audit {name:?}"))?;
        self.roster.lock().add(audit.clone());
        Ok(audit)
    }

    /// Stops serving an audit that another verifier now has.
    pub fn release(&self, name: &str) {
        let audit = self.roster.lock().remove(name);
        if let Some(audit) = audit {
            audit.hand_over();
        }
    }

    /// Stops verifying an audit whose history has ended, and goes on serving its reports.
    pub fn retire(&self, name: &str) {
        let _turn = self.opening.lock();
        let audit = self.roster.lock().retire(name);
        if let Some(audit) = audit {
            audit.stop();
        }
    }

    /// Those that are running, and those that are retired and still listed.
    pub fn audits(&self) -> Vec<Arc<Audit>> {
        self.roster.lock().listed()
    }

    /// The status of these audits together. With `whole`, of what has no audit as well.
    pub fn status(&self, audits: &[Arc<Audit>], whole: bool) -> Status {
        let mut all: Vec<Status> = audits.iter().map(|audit| audit.status()).collect();
        if whole {
            all.extend(self.roster.lock().unverified());
        }
        all.into_iter().sum()
    }

    /// Opens an audit now, for a collector that is never retired.
    pub fn collect_for_good(&self, name: &str, settings: &Settings, traits: Traits) -> Result<()> {
        let intake = self.roster.lock().claim_for_good(name, settings, traits);
        self.attach(name, &intake)
    }

    /// The collector of an audit, at once. A new one's events wait while another thread opens the audit.
    pub fn claim(&self, name: &str, settings: &Settings, traits: Traits) -> Claim {
        let mut roster = self.roster.lock();
        if !roster.is_collecting(name) {
            _ = self.opener.try_send(());
        }
        roster.claim(name, settings, traits)
    }

    pub fn is_collecting(&self, name: &str) -> bool {
        self.roster.lock().is_collecting(name)
    }

    /// Returns once every collector's audit has been opened, or has failed to be.
    pub async fn opened(&self) {
        let tried = async {
            while self.roster.lock().has_untried() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        _ = tokio::time::timeout(OPENING_PATIENCE, tried).await;
    }

    fn attach(&self, name: &str, intake: &Intake) -> Result<()> {
        let attached = self.audit(name).and_then(|audit| audit.collect(intake));
        match &attached {
            Ok(()) => intake.faults.clear(FaultKind::AuditNotOpen),
            Err(error) => intake.faults.raise(Fault {
                kind: FaultKind::AuditNotOpen,
                message: format!("traffic is forwarded, and not yet verified: {error:#}"),
                remedy:
                    "It is tried again every second. Check the data directory, or spread the databases over \
                         more processes."
                        .into(),
            }),
        }
        self.roster.lock().note_attempt(name, attached.is_ok());
        attached
    }

    fn keep_opening(&self, wake_ups: &Receiver<()>) {
        loop {
            _ = wake_ups.recv_timeout(REOPENING);
            let waiting = self.roster.lock().waiting();
            for (name, intake) in waiting {
                _ = self.attach(&name, &intake);
            }
        }
    }

    /// Writes out and verifies all that has been collected.
    pub fn stop(&self) {
        for audit in self.audits() {
            audit.stop();
        }
    }
}
