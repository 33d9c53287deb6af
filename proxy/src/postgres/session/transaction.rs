//! Follows the server's replies to learn where transactions begin and end, and what they did.

use std::sync::Arc;

use cobra_shared::Tag;
use cobra_shared::event::{Action, Damage, Isolation, Table};
use cobra_shared::history::Outcome;
use compact_str::CompactString;
use foldhash::HashSet;

use super::Execution;
use super::rows::{Records, Row};
use crate::collector::{Coverage, Mark, Session, Transaction};
use crate::postgres::sql::plan::{Capture, Effect, Plan, Role};

const MAX_CURSORS: usize = 1000;
const MAX_BUFFERED_WRITES: usize = 100_000;

/// The statement whose replies are arriving.
struct Running {
    start: Mark,
    rows: u64,
    /// A statement reads before it writes, in whatever order its records come.
    writes: Vec<(Action, Arc<Table>, CompactString)>,
    /// Which captures have come, of those that one row carries for all.
    gathered: Vec<u32>,
    incomplete: Option<&'static str>,
}

pub(super) struct Tracker {
    pub session: Session,
    txn: Option<Transaction>,
    running: Option<Running>,
    /// Inside `BEGIN`, and whether that block has failed.
    pub in_block: bool,
    pub failed: bool,
    pub default_isolation: Isolation,
    savepoints: Vec<(String, Mark)>,
    /// Cursors declared in this transaction. One held past its end is no longer recorded.
    cursors: Vec<(String, Arc<Plan>)>,
}

impl Tracker {
    pub fn new(session: Session) -> Tracker {
        let default_isolation = Isolation::ReadCommitted;
        Tracker {
            session,
            txn: None,
            running: None,
            in_block: false,
            failed: false,
            default_isolation,
            savepoints: Vec::new(),
            cursors: Vec::new(),
        }
    }

    pub fn started(&self) -> Option<u64> {
        self.txn.as_ref().map(Transaction::started)
    }

    /// A request sent at this time is being answered, so a transaction is under way.
    pub fn begin(&mut self, sent: u64) -> &mut Transaction {
        self.txn.get_or_insert_with(|| Transaction::new(sent, self.default_isolation))
    }

    /// The plan that says what a statement's rows hold: a fetch's is its cursor's.
    pub fn plan_of<'a>(&'a self, execution: &'a Execution) -> &'a Arc<Plan> {
        let Effect::Fetch(name) = &execution.plan.effect else { return &execution.plan };
        self.cursors.iter().rev().find(|cursor| cursor.0 == *name).map_or(&execution.plan, |cursor| &cursor.1)
    }

    fn run(&mut self, plan: &Plan) -> Option<(&mut Transaction, &mut Running, &Session)> {
        let txn = self.txn.as_mut()?;
        let running = self.running.get_or_insert_with(|| {
            if plan.coverage.is_some() {
                txn.enter(&plan.shape);
            }
            Running { start: txn.mark(), rows: 0, writes: Vec::new(), gathered: Vec::new(), incomplete: None }
        });
        Some((txn, running, &self.session))
    }

    pub fn count_row(&mut self, plan: &Plan) {
        self.run(plan).into_iter().for_each(|(_, running, _)| running.rows += 1);
    }

    /// Records one capture column of one row.
    pub fn capture(
        &mut self,
        execution: &Execution,
        plan: &Plan,
        records: &mut Records<'_>,
        number: u32,
        value: Option<&[u8]>,
    ) {
        let holds = |capture: &&Capture| number.wrapping_sub(capture.number) < capture.columns;
        let Some(capture) = plan.captures.iter().find(holds) else { return };
        let late = execution.late || matches!(execution.plan.effect, Effect::Fetch(_));
        let Some((txn, running, session)) = self.run(plan) else { return };
        running.gathered.extend((capture.once && value.is_some()).then_some(number));
        let (table, minted, mut fits) = (&capture.table.table, execution.tag, true);
        let whole = records.read(capture, number, value, &mut |Row { tags: [first, second], key }| {
            let (tag, previous) = (first.unwrap_or(Tag::INITIAL), second.unwrap_or(Tag::INITIAL));
            let actions = match capture.role {
                // Its snapshot may be older than the transaction's own writes, but not than its start.
                Role::Read if late => {
                    return fits &= session.minted_since(tag, txn.started())
                        || txn.record_early(Action::Read(tag), table, key);
                }
                Role::Read => return fits &= txn.record(Action::Read(tag), table, key),
                _ if late || running.writes.len() >= MAX_BUFFERED_WRITES => return fits = false,
                Role::Update => [Action::Replace(tag), Action::Write(minted)],
                Role::Delete => [Action::Replace(tag), Action::Delete(minted)],
                Role::CheckedUpdate | Role::Upsert
                    if tag == minted && (second.is_some() || capture.role == Role::CheckedUpdate) =>
                {
                    [Action::Replace(previous), Action::Write(tag)]
                }
                // A trigger kept the old row, or put another in.
                Role::CheckedUpdate => return fits = false,
                _ if tag != minted
                    && (capture.minted
                        || first.is_none()
                        || (capture.role == Role::Upsert && capture.table.rewrites_rows)) =>
                {
                    return fits = false;
                }
                Role::Insert | Role::Upsert => [Action::Vacant, Action::Write(tag)],
            };
            running.writes.extend(actions.map(|action| (action, table.clone(), key.clone())));
        });
        if !(whole && fits) {
            running.incomplete =
                Some("some of its rows were too many to record, or were changed by a trigger");
        }
    }

    /// The tables that a statement writes may have changed without a record.
    pub fn lose(&mut self, plan: &Plan) {
        for capture in plan.captures.iter().filter(|capture| capture.role != Role::Read) {
            self.session.disturb(Some(capture.table.table.id), Damage::Existence);
        }
    }

    /// Ends a statement. `count` is the number in its command tag; `None` if it was suspended.
    pub fn complete(&mut self, execution: &mut Execution, count: Option<u64>) {
        let plan = self.plan_of(execution).clone();
        let Some(mut coverage) = plan.coverage.filter(|_| self.run(&plan).is_some()) else {
            return self.running = None;
        };
        let (Some(txn), Some(mut running)) = (self.txn.as_mut(), self.running.take()) else { return };
        let writes = plan.captures.iter().any(|capture| capture.role != Role::Read && !capture.once);
        if writes && count != Some(running.rows) && !(execution.late && running.rows == 0) {
            running.incomplete = Some("a write whose rows were not all fetched at once");
        }
        if plan.captures.iter().any(|capture| {
            capture.once
                && !running.gathered.contains(&capture.number)
                && (capture.role != Role::Read || running.rows > 0)
        }) {
            running.incomplete = Some("a write inside WITH, under a query that returned no first row");
        }
        // Half of a write would be wrong, so both halves go in or neither does.
        for pair in running.writes.as_chunks::<2>().0 {
            let before = txn.mark();
            if !pair.iter().all(|(action, table, key)| txn.record(*action, table, key.clone())) {
                txn.roll_back_to(before);
                running.incomplete = Some("its transaction has too many rows to record");
                break;
            }
        }
        let settled = running.incomplete.is_none() && count.is_some() && !execution.late;
        if let Some(question) =
            execution.question.take().filter(|question| settled && running.rows < question.limit)
        {
            let (table, action) =
                (&question.table.table, if question.taken { Action::Present } else { Action::Absent });
            if question.keys.len() as u64 > running.rows {
                let seen: HashSet<CompactString> =
                    txn.since(running.start).iter().map(|access| access.row.clone()).collect();
                question
                    .keys
                    .into_iter()
                    .filter(|key| !seen.contains(key))
                    .for_each(|key| _ = txn.record(action, table, key));
            }
            question.range.into_iter().for_each(|range| txn.scanned(table, range));
        }
        if let Some(reason) = running.incomplete {
            self.lose(&plan);
            coverage = coverage.less(reason);
        }
        // A cursor counts once, when it is declared; a portal, when it is first run.
        let first_time = !matches!(execution.plan.effect, Effect::Fetch(_)) && !execution.resumed;
        if first_time || (running.incomplete.is_some() && !matches!(coverage, Coverage::None(_))) {
            self.session.count(&plan.shape, coverage);
        }
    }

    /// Applies what a statement that succeeded does to the transaction.
    pub fn apply(&mut self, plan: &Arc<Plan>, command: &[u8], sent: u64) {
        match (command, &plan.effect) {
            (b"BEGIN" | b"START TRANSACTION", _) => self.in_block = true,
            (b"ROLLBACK", Effect::RollbackTo(name)) => {
                self.failed = false;
                match (self.savepoints.iter().rposition(|savepoint| savepoint.0 == *name), &mut self.txn) {
                    (Some(at), Some(txn)) => {
                        txn.roll_back_to(self.savepoints[at].1);
                        self.savepoints.truncate(at + 1);
                    }
                    _ => self.forget(sent),
                }
            }
            // It may have been a rollback to a savepoint, and the server will say if the block goes on.
            (b"ROLLBACK", Effect::Unknown) => {
                self.forget(sent);
                self.failed = false;
            }
            (b"COMMIT" | b"ROLLBACK" | b"PREPARE TRANSACTION", effect) => {
                let isolation = self.txn.as_ref().map(Transaction::isolation);
                self.end(match command {
                    b"COMMIT" => Outcome::Committed,
                    b"ROLLBACK" => Outcome::Aborted,
                    _ => Outcome::Unknown,
                });
                if let (Effect::End { chain: true }, Some(isolation)) = (effect, isolation) {
                    self.in_block = true;
                    self.begin(sent).set_isolation(isolation);
                }
            }
            _ => {}
        }
        match (&plan.effect, &mut self.txn) {
            (Effect::Isolation(level), Some(txn)) if self.in_block || txn.is_empty() => {
                txn.set_isolation(*level)
            }
            (Effect::DefaultIsolation(level), _) => self.default_isolation = *level,
            (Effect::Savepoint(name), Some(txn)) => self.savepoints.push((name.clone(), txn.mark())),
            (Effect::Release(name), _) => self
                .savepoints
                .truncate(self.savepoints.iter().rposition(|s| s.0 == *name).unwrap_or(usize::MAX)),
            (Effect::Declare(name), _) => {
                self.cursors.retain(|cursor| cursor.0 != *name);
                self.cursors.drain(..self.cursors.len().saturating_sub(MAX_CURSORS));
                self.cursors.push((name.clone(), plan.clone()));
            }
            _ => {}
        }
    }

    /// Outside a block, a procedure can commit what came before it, and then fail.
    pub fn before_reply(&mut self, plan: &Plan, sent: u64) {
        let may_commit = matches!(plan.effect, Effect::Procedure | Effect::Unknown) && !self.in_block;
        if may_commit && self.running.is_none() && self.txn.as_ref().is_some_and(|txn| !txn.is_empty()) {
            self.end(Outcome::Unknown);
        }
        self.begin(sent);
    }

    /// It is not known which of the transaction's operations still stand, so none is kept.
    fn forget(&mut self, sent: u64) {
        if let Some(old) = self.txn.take() {
            old.written_tables()
                .into_iter()
                .for_each(|table| self.session.disturb(Some(table), Damage::Existence));
            self.begin(old.started().min(sent)).set_isolation(old.isolation());
        }
        self.savepoints.clear();
    }

    fn end(&mut self, outcome: Outcome) {
        if let Some(mut txn) = self.txn.take() {
            // A statement that failed as it committed has shown its writes, and nobody may read them.
            let writes = self
                .running
                .take()
                .into_iter()
                .flat_map(|running| running.writes)
                .filter(|_| outcome == Outcome::Aborted);
            writes.for_each(|(action, table, key)| _ = txn.record(action, &table, key));
            self.session.finish(txn, outcome);
        }
        (self.in_block, self.failed, self.running) = (false, false, None);
        self.savepoints.clear();
        self.cursors.clear();
    }

    /// `ends_block` if the statement that failed was the block's `COMMIT`. `uncertain` if the
    /// error itself says that the outcome is not known.
    pub fn error(&mut self, ends_block: bool, uncertain: bool) {
        if self.in_block && !ends_block {
            (self.failed, self.running) = (true, None);
        } else {
            self.end(if uncertain { Outcome::Unknown } else { Outcome::Aborted });
        }
    }

    /// The server's own word on the state of the transaction.
    pub fn ready(&mut self, status: u8) {
        if status == b'I' {
            self.end(if self.in_block { Outcome::Unknown } else { Outcome::Committed });
        } else {
            (self.in_block, self.failed) = (true, status == b'E');
        }
    }

    /// The connection is gone.
    pub fn cut(&mut self, may_commit: bool) {
        if may_commit {
            self.session.may_commit_late();
        }
        // A savepoint's rollback may be among what went unanswered.
        if may_commit && !self.savepoints.is_empty() {
            self.forget(u64::MAX);
        }
        self.end(if may_commit { Outcome::Unknown } else { Outcome::Aborted });
    }
}
