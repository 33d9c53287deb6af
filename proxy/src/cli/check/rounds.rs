//! Checks a file, or the journals of a data directory, with the continuous verifier.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use cobra_recorder::directory::{audits_in, journal_in};
use cobra_recorder::journal::{Entry, Reader};
use cobra_shared::Level;
use cobra_shared::event::Event;
use cobra_shared::report::Verdict;
use cobra_verifier::rounds::{Failure, Follower, Monitor, Round, Settings, Versions};
use cobra_verifier::{Certificate, Pruner};
use indicatif::ProgressBar;
use tempfile::TempDir;

use super::ahead;
use super::arguments::Arguments;
use super::outcome::Outcome;
use crate::archive::DiskArchive;
use crate::config;
use crate::kinds::{Detail, Gravity, kind_of, make_example};
use crate::losses::Investigation;
use crate::render::printable;
use crate::storage::COPY_MARKER;

/// Transactions in a round of a journal, unless `--rounds` says otherwise.
const JOURNAL_ROUND: u32 = 2500;
/// How long a running writer gets to finish the frame that it is writing.
const WRITER_PATIENCE: Duration = Duration::from_millis(100);

pub(super) fn check_file(arguments: &Arguments, size: u32, progress: &ProgressBar) -> Result<Outcome> {
    let mut check = Check::new(arguments, Versions::Opaque, progress)?;
    let mut monitor = Monitor::new(check.settings.clone());
    let stream = ahead::open(arguments.path.clone(), arguments.format, size)?;
    check.outcome.skipped_operations = stream.skipped;
    check.outcome.note_outside_reads(stream.outside_reads);
    let mut fed = 0u64;
    for chunk in stream.chunks {
        let chunk = chunk?;
        let new = chunk.iter().filter(|event| matches!(event, Event::Finished(_))).count() as u64;
        monitor.feed_all(chunk, 0);
        fed += new;
        check.note_retained(monitor.retained());
        if new > 0 && fed.is_multiple_of(u64::from(size)) {
            check.absorb(monitor.round(), None)?;
            progress.set_message(format!("{fed} transactions"));
            if check.give_up_if_late() {
                return Ok(check.outcome);
            }
        }
    }
    ensure!(fed > 0, "{}: holds no transactions", arguments.path.display());
    check.absorb(monitor.finish(), None)?;
    Ok(check.outcome)
}

/// Verifies every audit's journal again, from its oldest batch.
pub(super) fn check_data_dir(arguments: &Arguments, progress: &ProgressBar) -> Result<Outcome> {
    let mut check = Check::new(arguments, Versions::Tags, progress)?;
    for (audit, folder) in audits_in(&arguments.path)? {
        if !check.has_given_up {
            check.follow_journal(&audit, &folder)?;
        }
    }
    ensure!(check.batches > 0, "{}: holds no journal", arguments.path.display());
    Ok(check.outcome)
}

fn scratch_folder() -> Result<TempDir> {
    tempfile::tempdir().context("cannot make a temporary folder; set TMPDIR")
}

/// Bytes after the last frame are no damage if they become a frame: the journal is still growing.
fn lasting_damage(reader: &mut Reader) -> Option<(String, u64)> {
    let damage = reader.damage()?;
    std::thread::sleep(WRITER_PATIENCE);
    if matches!(reader.read(), Ok(Some(_))) { None } else { Some(damage) }
}

struct Check<'a> {
    arguments: &'a Arguments,
    progress: &'a ProgressBar,
    settings: Settings,
    deadline: Option<Instant>,
    has_given_up: bool,
    batches: u64,
    outcome: Outcome,
}

impl<'a> Check<'a> {
    fn new(arguments: &'a Arguments, versions: Versions, progress: &'a ProgressBar) -> Result<Check<'a>> {
        let mut outcome = Outcome { level: arguments.level.unwrap_or_default(), ..Outcome::default() };
        let default = Level::default();
        if versions == Versions::Tags {
            let is_possible = [default, Level::Declared].contains(&outcome.level);
            ensure!(is_possible, "a data directory can be checked only at {default} or declared");
            let has_hints = arguments.initial_value.is_some() || arguments.commit_order.is_some();
            ensure!(!has_hints, "a data directory takes no --initial-value and no --commit-order");
            outcome.database = Some(Verdict::Ok);
        } else {
            ensure!(outcome.level == default, "a file with --rounds can be checked only at {default}");
        }
        let mut settings = Settings::default();
        settings.versions = versions;
        settings.timeout = arguments.timeout;
        settings.pruner = arguments.pruner.into();
        if settings.pruner == Pruner::Gpu {
            cobra_verifier::gpu_device().map_err(cobra_verifier::Error::Gpu)?;
        }
        let deadline = arguments.timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        Ok(Check { arguments, progress, settings, deadline, has_given_up: false, batches: 0, outcome })
    }

    /// Returns whether it has.
    fn give_up_if_late(&mut self) -> bool {
        if self.deadline.is_some_and(|deadline| Instant::now() > deadline) {
            self.outcome.note_undecided();
            self.has_given_up = true;
        }
        self.has_given_up
    }

    fn note_retained(&mut self, count: usize) {
        let peak = &mut self.outcome.transactions.retained_peak;
        *peak = (*peak).max(count as u64);
    }

    fn follow_journal(&mut self, audit: &str, folder: &Path) -> Result<()> {
        let place = folder.display().to_string();
        let mut reader = Reader::new(&journal_in(folder), 0);
        let scratch = scratch_folder()?;
        let archive = DiskArchive::open(scratch.path(), config::Verifier::default().disk_mb << 20, 0);
        let mut follower = Follower::new(self.settings.clone()).with_archive(Box::new(archive.clone()));
        let mut fed = 0;
        let mut has_stopped = true;
        let mut coverage_by_collector = BTreeMap::new();
        while let Some(frame) = reader.read().with_context(|| place.clone())? {
            let entry =
                Entry::decode(&frame.bytes).with_context(|| format!("{place}: batch {}", frame.sequence))?;
            has_stopped = matches!(entry.batch.events.last(), Some(Event::Stopped { .. }));
            coverage_by_collector.insert(entry.batch.collector, entry.totals.coverage);
            self.batches += 1;
            fed += entry.batch.records().count();
            follower.feed(frame.sequence, entry.batch);
            self.note_retained(follower.retained());
            if fed >= self.arguments.rounds.unwrap_or(JOURNAL_ROUND) as usize || archive.is_full() {
                fed = 0;
                self.absorb_all(follower.rounds(), audit, folder)?;
                if archive.is_full() {
                    archive
                        .save(frame.sequence)
                        .with_context(|| format!("cannot write to {}", scratch.path().display()))?;
                    self.outcome.unchecked.get_or_insert_default().keys_forgotten += archive.take_forgotten();
                }
                self.progress.set_message(format!("{} transactions", self.outcome.transactions.verified));
                if self.give_up_if_late() {
                    break;
                }
            }
        }
        for counts in coverage_by_collector.into_values() {
            *self.outcome.coverage.get_or_insert_default() += counts;
        }
        if self.has_given_up {
            return Ok(());
        }
        self.absorb_all(follower.finish(), audit, folder)?;
        if let Some((segment, offset)) = lasting_damage(&mut reader) {
            self.warn(&format!(
                "cobra: {place}/journal/{segment}: offset {offset}: the rest is cut short or damaged"
            ));
            self.outcome.unchecked.get_or_insert_default().gaps += 1;
        } else if folder.join(COPY_MARKER).exists() {
            self.warn(&format!(
                "note: {place} is a verifier's copy of the history since about its last start; its reports may go further back"
            ));
        } else if !has_stopped {
            self.warn(&format!(
                "note: {place} is checked as far as it goes; the process that writes it is still running, or was killed"
            ));
        }
        Ok(())
    }

    fn warn(&self, line: &str) {
        self.progress.suspend(|| eprintln!("{}", printable(line)));
    }

    fn absorb_all(&mut self, rounds: Vec<Round>, audit: &str, folder: &Path) -> Result<()> {
        for mut round in rounds {
            for setback in std::mem::take(&mut round.setbacks) {
                let lists = match &mut self.outcome.lists {
                    Some(lists) => lists,
                    none => none.insert(scratch_folder()?),
                };
                let report =
                    Investigation::open(audit, setback, &journal_in(folder), lists.path())?.advance()?;
                round.findings.extend(report.map(|certificate| (certificate, 0)));
            }
            self.absorb(round, Some(audit))?;
        }
        Ok(())
    }

    /// `audit` is `None` for a file.
    fn absorb(&mut self, round: Round, audit: Option<&str>) -> Result<()> {
        let outcome = &mut self.outcome;
        match round.failure {
            Some(Failure::Error(error)) => bail!("{}: {error}", self.arguments.path.display()),
            Some(_) => outcome.note_undecided(),
            None => {}
        }
        outcome.transactions.verified += round.verified.len() as u64;
        // A file's fences are among its transactions. An audit's are the proxy's own.
        if audit.is_none() {
            outcome.transactions.verified += round.fences;
        }
        *outcome.unchecked.get_or_insert_default() += round.unchecked;
        for (certificate, _) in round.findings {
            self.add_violation(certificate, audit);
        }
        Ok(())
    }

    /// An audit's violations are grouped and named as its proxy did.
    fn add_violation(&mut self, mut certificate: Certificate, audit: Option<&str>) {
        let outcome = &mut self.outcome;
        let gravity = Gravity::of(&certificate.violation);
        if gravity == Gravity::Database {
            outcome.database = outcome.database.and(Some(Verdict::Violation));
        } else if outcome.level == Level::Declared {
            return;
        }
        outcome.verdict = Verdict::Violation;
        let id = match audit {
            Some(audit) => kind_of(audit, &certificate.violation, Detail::Full),
            None => (outcome.certificates.len() + 1).to_string(),
        };
        let found = &mut outcome.certificates;
        if let Some(known) = found.iter_mut().find(|known| known.violation.id == id) {
            known.violation.count += 1;
            return;
        }
        match audit {
            Some(audit) => make_example(&mut certificate.violation, audit, id),
            None => certificate.violation.id = id,
        }
        // The gravest come first, and are the last to be left out.
        found.insert(found.partition_point(|known| Gravity::of(&known.violation) <= gravity), certificate);
        if found.len() > self.arguments.max_violations as usize {
            found.pop();
            outcome.may_have_more = true;
        }
    }
}
