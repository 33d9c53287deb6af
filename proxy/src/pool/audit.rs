//! One database's history: its collector, journal and verifier, and what starts and stops them.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use cobra_adapter::faults::Faults;
use cobra_recorder::Collector;
use cobra_recorder::directory::journal_in;
use cobra_recorder::journal::{Appended, Entry, JournalThread, Journaler, Observer, Pace, Writer};
use cobra_shared::event::Traits;
use crossbeam_channel::{Sender, bounded};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use super::batches::operations_in;
use super::checkpoint::{self, Checkpoint, Position};
use super::environment::{Environment, Role};
use super::reports::Reports;
use super::state::{JournalEnd, State};
use super::status::Status;
use super::worker::Worker;
use crate::storage;

/// Batches that wait for the verifier in memory. When it lags further, it reads the journal.
const INBOX: usize = 8;
/// A batch with more operations than this waits in memory only if no other does.
const LARGE_BATCH: usize = 1 << 15;
/// How many batches of a stream a verifier copies before it has verified them.
const MAX_AHEAD: u64 = 256;
/// After a round that takes longer, a low priority could cost the next its verdict.
const SLOW_ROUND: Duration = Duration::from_millis(200);
/// How long a flush waits for a transaction that others' reads depend on.
const FLUSH_PATIENCE: Duration = Duration::from_secs(5);

/// A collector, with what goes with it.
#[derive(Clone)]
pub(super) struct Intake {
    pub collector: Arc<Collector>,
    pub faults: Arc<Faults>,
    pub traits: Traits,
}

struct Collecting {
    intake: Intake,
    journal: JournalThread,
}

pub struct Audit {
    pub state: State,
    /// Bytes that this process has added to the journal.
    journal_bytes: AtomicU64,
    /// The journal, until someone takes it.
    writer: Mutex<Option<Writer>>,
    collecting: Mutex<Option<Collecting>>,
    inbox: Sender<(u64, Entry)>,
    worker: Mutex<Option<Worker>>,
    /// The pool's queue of audits with work to do. Each is in it at most once.
    ready: Sender<Arc<Audit>>,
    scheduled: AtomicBool,
    /// Whether its last round was.
    was_slow: AtomicBool,
    stopping: AtomicBool,
    stopped: AtomicBool,
}

impl Audit {
    pub(super) fn open(
        environment: &Arc<Environment>,
        ready: Sender<Arc<Audit>>,
        name: &str,
    ) -> Result<Arc<Audit>> {
        let folder = environment.storage.audit_folder(name);
        let path = folder.join(checkpoint::FILE);
        let mut reports = Reports::load(&folder.join("reports"))?;
        let checkpoint: Checkpoint =
            if path.exists() { storage::read_versioned_json(&path)? } else { Checkpoint::default() };
        let reported_since = reports.restore_counts(&checkpoint.occurrences);

        let mut writer = Writer::open(&journal_in(&folder), environment.journal_bytes)?;
        let mut end = JournalEnd::default();
        if environment.role.collects() {
            writer.skip_past(checkpoint.position.through);
            end.sequence = writer.last_sequence();
        } else {
            // Batches are delivered again from the checkpoint on.
            end.sequence = checkpoint.resume_from.saturating_sub(1);
        }
        let state = State {
            name: name.into(),
            folder,
            mirror: OnceLock::new(),
            journal_end: watch::Sender::new(end),
            environment: environment.clone(),
            reports: Mutex::new(reports),
            runs: Mutex::new(checkpoint.runs.clone()),
            position: watch::Sender::new(checkpoint.position),
        };
        let (inbox, delivered) = bounded(INBOX);
        let mut worker = None;
        if environment.role.verifies() {
            worker = Some(Worker::new(&state, &checkpoint, reported_since, delivered));
        }
        let audit = Arc::new(Audit {
            state,
            journal_bytes: AtomicU64::new(0),
            writer: Mutex::new(Some(writer)),
            collecting: Mutex::default(),
            inbox,
            worker: Mutex::new(worker),
            ready,
            scheduled: AtomicBool::new(false),
            was_slow: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            stopped: AtomicBool::new(false),
        });
        audit.schedule();
        Ok(audit)
    }

    pub fn name(&self) -> &str {
        &self.state.name
    }

    fn role(&self) -> Role {
        self.state.environment.role
    }

    /// For a verifier that fills the journal from elsewhere.
    pub fn take_writer(&self) -> Result<Writer> {
        self.writer.lock().take().context("the journal is in use")
    }

    /// Starts moving a collector's events into the journal, unless that has been done.
    pub(super) fn collect(self: &Arc<Self>, intake: &Intake) -> Result<()> {
        let collector = intake.collector.clone();
        let mut unclaimed = self.writer.lock();
        let Some(writer) = unclaimed.take() else {
            let is_this_one = self.intake().is_some_and(|own| Arc::ptr_eq(&own.collector, &collector));
            ensure!(is_this_one, "the journal is in use");
            return Ok(());
        };
        let mut pace = Pace::default();
        pace.interval = self.state.environment.verifier.round_interval;
        pace.events = self.state.environment.verifier.round_size;
        let journaler = if self.role() == Role::Collect {
            tracing::info!(audit = self.name(), collector = %format_args!("{:x}", collector.id()), "collecting for NATS");
            pace.heartbeat = true;
            Journaler::one_of_several(collector, writer, intake.traits)
        } else {
            Journaler::new(collector, writer, intake.traits)
        };
        let journal = JournalThread::start(self.name(), journaler, pace, Arc::new(Delivery(self.clone())))?;
        *self.collecting.lock() = Some(Collecting { intake: intake.clone(), journal });
        Ok(())
    }

    fn intake(&self) -> Option<Intake> {
        self.collecting.lock().as_ref().map(|collecting| collecting.intake.clone())
    }

    /// Notes that the stream which the collectors share has come this far.
    pub fn published_at(&self, position: u64) {
        if let Some(intake) = self.intake() {
            intake.collector.set_stream_position(position);
        }
    }

    /// The journal's last sequence number.
    pub fn journal_end(&self) -> u64 {
        self.state.last_sequence()
    }

    /// Announces an entry that is in the journal.
    pub fn deliver(self: &Arc<Self>, sequence: u64, entry: Entry, bytes: usize) {
        self.state.update_totals(&entry);
        self.journal_bytes.fetch_add(bytes as u64, Relaxed);
        let time = entry.batch.time;
        if self.role().verifies() && (self.inbox.is_empty() || operations_in(&entry.batch) <= LARGE_BATCH) {
            _ = self.inbox.try_send((sequence, entry));
        }
        self.state.journal_end.send_modify(|end| *end = JournalEnd { sequence, time: time.max(end.time) });
        self.schedule();
    }

    fn schedule(self: &Arc<Self>) {
        if self.role().verifies() && !self.scheduled.swap(true, SeqCst) {
            _ = self.ready.try_send(self.clone());
        }
    }

    /// Whether its next round should not give way to other work.
    pub(super) fn is_pressing(&self) -> bool {
        let is_behind = self.journal_end() > self.state.position.borrow().through + 2;
        is_behind || self.was_slow.load(Relaxed) || self.role() != Role::Both
    }

    /// One round, on a thread of the pool.
    pub(super) fn verify(self: &Arc<Self>) {
        let mut worker = self.worker.lock();
        self.scheduled.store(false, SeqCst);
        let Some(worker) = worker.as_mut() else { return };
        let started = Instant::now();
        worker.round(&self.state);
        self.was_slow.store(started.elapsed() > SLOW_ROUND, Relaxed);
        if worker.has_more(&self.state) {
            self.schedule();
        }
    }

    /// Whether its journal is complete.
    pub fn has_stopped(&self) -> bool {
        self.stopped.load(SeqCst)
    }

    /// Writes out what has been collected, and returns the journal's last sequence number.
    pub async fn flush_collector(&self) -> u64 {
        let (done, written) = oneshot::channel::<()>();
        match &*self.collecting.lock() {
            Some(collecting) => collecting.journal.flush(move || drop(done)),
            None => drop(done),
        }
        _ = timeout(FLUSH_PATIENCE, written).await;
        self.journal_end()
    }

    /// Returns once every batch up to `end` is verified.
    pub async fn verified_through(&self, end: u64) {
        if self.stopping.load(SeqCst) {
            return;
        }
        let mut position = self.state.position.subscribe();
        _ = position.wait_for(|position| position.through >= end || position.handed_over).await;
        let settled =
            position.wait_for(|position| position.oldest_unverified.is_none_or(|oldest| oldest > end));
        _ = timeout(FLUSH_PATIENCE, settled).await;
    }

    /// Returns once the verifier is close enough to this batch for it to be added to the journal.
    pub async fn verifier_near(&self, sequence: u64) {
        let end = self.journal_end();
        let is_near =
            |position: &Position| position.through + MAX_AHEAD >= sequence || position.through >= end;
        _ = self.state.position.subscribe().wait_for(is_near).await;
    }

    /// Writes out and verifies all that has been collected.
    pub(super) fn stop(&self) {
        self.stopping.store(true, SeqCst);
        let collecting = self.collecting.lock().take();
        if let Some(mut collecting) = collecting {
            collecting.journal.stop();
        }
        self.stopped.store(true, SeqCst);
        // This wakes whoever waits for more of the journal.
        self.state.journal_end.send_modify(|_| {});
        let Some(mut worker) = self.worker.lock().take() else { return };
        // Another process may never stop adding to the journal.
        let end = self.journal_end();
        worker.round(&self.state);
        while self.state.position.borrow().through < end {
            worker.round(&self.state);
        }
        worker.save(&self.state);
        self.state.position.send_modify(|position| {
            position.retained = 0;
            position.bytes = 0;
        });
    }

    pub(super) fn hand_over(&self) {
        self.stopping.store(true, SeqCst);
        if let Some(mut worker) = self.worker.lock().take() {
            worker.save(&self.state);
        }
        self.state.position.send_modify(|position| position.handed_over = true);
    }

    pub fn status(&self) -> Status {
        let mut status = self.state.status();
        status.journal_bytes = self.journal_bytes.load(Relaxed);
        if let Some(Intake { collector, faults, .. }) = self.intake() {
            status.sessions = collector.session_count() as u64;
            status.journal_blocked = collector.is_blocked();
            status.held_back_by = collector.long_transaction();
            status.add_faults(self.name(), faults.list());
        }
        status
    }
}

/// Hands what the journal's thread writes to its audit.
struct Delivery(Arc<Audit>);

impl Observer for Delivery {
    fn awaits_progress(&self) -> bool {
        let position = self.0.state.position.borrow();
        self.0.role() == Role::Both && (position.oldest_unverified.is_some() || position.unsaved)
    }

    fn appended(&self, place: Appended, entry: Entry) {
        self.0.deliver(place.sequence, entry, place.bytes);
    }

    fn dropped(&self, entry: Entry) {
        self.0.state.update_totals(&entry);
    }
}
