//! Turns the active transactions into one history, whose initial versions are the settled state.
//!
//! A read goes in only if it can be judged. One whose writer may yet arrive makes its transaction wait,
//! and so does a finding of existence until every insert and delete that it could have seen has arrived.

use cobra_shared::Level;
use cobra_shared::event::{Isolation, Unrecorded};
use cobra_shared::history::{History, Interval, KeyId, OpKind, Outcome, Timing, VersionId, View};
use cobra_shared::report::Unchecked;
use foldhash::{HashMap, HashSet};

use super::epochs::Epoch;
use super::knowledge::{Knowledge, Reference};
use super::matches::{Placed, Placing};
use super::question::Question;
use super::renumbering::Renumbering;
use super::retained::{Held, Retained, Standing};
use super::scans::{ScanIndex, scanned_tables};
use super::settings::Versions;
use super::spans::{Era, Span};
use super::{narrowing, views, write_order};
use crate::NONE;

/// An operation of an active transaction, by their indexes.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub txn: usize,
    pub op: usize,
}

#[derive(Default)]
pub(super) struct Window {
    /// The active transactions in order of arrival, then the stand-ins.
    pub history: History,
    keys: Renumbering,
    versions: Renumbering,
    /// Reads of a version that settled transactions overwrote. They were left out.
    pub against_settled: Vec<Place>,
    /// Reads of a version that forgotten transactions overwrote. They were left out too.
    pub against_forgotten: Vec<Place>,
    /// See [`Placing::against_past`].
    pub missed_the_past: Vec<(usize, usize)>,
}

impl Window {
    pub fn stored_key(&self, key: KeyId) -> u32 {
        self.keys.stored[key.0 as usize]
    }

    pub fn stored_version(&self, version: VersionId) -> u32 {
        self.versions.stored[version.0 as usize]
    }

    /// `agreed` is the latest epoch that all open sessions have reached.
    pub fn build(
        &mut self,
        active: &mut [Retained],
        known: &Knowledge,
        question: Question,
        agreed: Epoch,
        unchecked: &mut Unchecked,
    ) {
        self.keys.reset(known.store.key_capacity());
        self.versions.reset(known.store.version_capacity());
        self.against_settled.clear();
        self.against_forgotten.clear();
        self.history = History::with_capacity(active.len(), active.iter().map(|txn| txn.ops.len()).sum());
        self.history.promises_real_time =
            question != Question::Both && known.level() == Level::StrictSerializable;
        let has_existence = active.iter().any(|txn| {
            txn.has_scans() || (txn.gist.has_probes && txn.live_ops().any(|op| op.kind.is_existence()))
        });
        let keys = if has_existence { self.survey(active, known) } else { Vec::new() };
        let mut placing = Placing::of(active, known, question, unchecked);
        let successions = write_order::successions(active, known, question);
        if question == Question::Races {
            placing.placed.extend(narrowing::narrowed_reads(active, known, &successions));
        }
        placing.placed.extend(successions.iter().map(|succession| (succession.writer, succession.placed())));
        placing.placed.sort_by_key(|(reader, _)| *reader);
        self.missed_the_past = placing.against_past;
        let mut builder = Builder {
            scans: ScanIndex::new(&known.store, active, &self.keys.stored),
            window: self,
            known,
            question,
            unchecked,
            keys,
            sessions: HashMap::default(),
            stand_ins: Vec::new(),
            outside: HashSet::default(),
        };
        let mut placements = placing.placed.into_iter().peekable();
        for (index, txn) in active.iter_mut().enumerate() {
            // The collector leaves out a row that the reader had written, so these can come first.
            while let Some((_, placed)) = placements.next_if(|(reader, _)| *reader == index) {
                builder.add_placement(placed);
            }
            let is_complete = has_existence && known.has_all_it_could_see(txn, agreed);
            builder.add_transaction(index, txn, is_complete);
        }
        for index in placing.waiting {
            active[index].waiting = true;
        }
        builder.add_stand_ins();
        if has_existence {
            builder.add_initial_existence();
        }
    }

    /// Numbers every key, and finds those whose existence is in doubt.
    fn survey(&mut self, active: &[Retained], known: &Knowledge) -> Vec<KeyState> {
        let mut states: Vec<KeyState> = Vec::new();
        for txn in active {
            for op in &txn.ops {
                let local = self.keys.number(op.key) as usize;
                let era = era_of(txn, op, known);
                match states.get_mut(local) {
                    None => states.push(KeyState::new(era)),
                    Some(state) if state.era != era => state.era = None,
                    Some(_) => {}
                }
            }
        }
        states
    }
}

/// The era of an operation; `None` if its key may have had writes around then that the window lacks.
fn era_of(txn: &Retained, op: &Held, known: &Knowledge) -> Option<Era> {
    let key = known.store.key(op.key);
    let lacks_a_write = if op.kind.writes() {
        op.is_excluded()
    } else {
        op.reads_a_version() && !matches!(known.reference(txn, op), Reference::Base | Reference::Window)
    };
    if key.changes_unseen || lacks_a_write {
        return None;
    }
    known.trust.era_of(key.table_id(), &txn.record)
}

#[derive(Clone, Copy)]
struct KeyState {
    /// The last transaction to touch it, of those added so far.
    last_txn: u32,
    /// The version that it met or wrote there, if there was only one.
    only_version: Option<u32>,
    /// The era of all the transactions that touch it. `None` if an unrecorded write may have come
    /// between them, and changed whether it exists.
    era: Option<Era>,
}

impl KeyState {
    fn new(era: Option<Era>) -> KeyState {
        KeyState { last_txn: NONE, only_version: None, era }
    }

    /// Returns what this transaction had met there before.
    fn touch(&mut self, txn: usize, version: u32) -> Earlier {
        let earlier = if self.last_txn != txn as u32 {
            Earlier::Nothing
        } else if self.only_version == Some(version) {
            Earlier::Same
        } else {
            Earlier::Another
        };
        self.last_txn = txn as u32;
        self.only_version = if earlier == Earlier::Another { None } else { Some(version) };
        earlier
    }
}

/// What a transaction had met of a row, beside the state that it meets now.
#[derive(Clone, Copy, PartialEq)]
enum Earlier {
    Nothing,
    Same,
    Another,
}

/// What became of an observation.
#[derive(PartialEq)]
enum Fate {
    /// It is in the history, or has been left out for good.
    Done,
    Waiting,
}

struct Builder<'a> {
    window: &'a mut Window,
    known: &'a Knowledge,
    question: Question,
    unchecked: &'a mut Unchecked,
    /// By local number.
    keys: Vec<KeyState>,
    scans: ScanIndex,
    sessions: HashMap<u64, u32>,
    /// The outside versions that have been read.
    stand_ins: Vec<(KeyId, VersionId)>,
    /// The same, by the store's ids.
    outside: HashSet<u32>,
}

impl Builder<'_> {
    /// `is_complete` says whether all that it could have seen has arrived.
    fn add_transaction(&mut self, index: usize, txn: &mut Retained, is_complete: bool) {
        txn.waiting = false;
        // A session's reading of the fence key is all that ties it to that key's writes.
        let is_left_out = self.question == Question::Races && txn.record.fence && !txn.has_written();
        for at in 0..txn.ops.len() {
            let op = txn.ops[at];
            let key = self.local_key(op.key);
            let earlier = self.keys[key.0 as usize].touch(index, op.version);
            if is_left_out || !self.question.takes(op.standing) {
                continue;
            }
            let fate = if op.kind.writes() {
                let view = if txn.may_have_own_outside { View::Latest } else { op.view };
                self.push(op.kind, key, op.version, Timing::new(op.run.into(), view));
                Fate::Done
            } else if op.kind.is_existence() {
                self.add_existence(key, txn, at, is_complete)
            } else {
                self.add_read(Place { txn: index, op: at }, key, txn, earlier == Earlier::Another)
            };
            txn.waiting |= fate == Fate::Waiting;
        }
        if txn.gist.outcome != Outcome::Aborted && txn.has_scans() && self.question.takes(txn.scans) {
            txn.waiting |= self.add_scans(index, txn, is_complete) == Fate::Waiting;
        }
        let next = self.sessions.len() as u32;
        let session = *self.sessions.entry(txn.gist.session).or_insert(next);
        let interval = if txn.gist.is_timed {
            Some(Interval { start: txn.record.started, end: txn.record.finished })
        } else {
            None
        };
        let id = self.window.history.end_txn(session, txn.gist.outcome, interval);
        if self.declares_levels() {
            self.window.history.set_isolation(id, txn.record.isolation);
        }
    }

    /// A file is held to one level.
    fn declares_levels(&self) -> bool {
        self.question != Question::Both && self.known.settings.versions == Versions::Tags
    }

    #[inline]
    fn local_key(&mut self, stored: u32) -> KeyId {
        let key = KeyId(self.window.keys.number(stored));
        if key.0 as usize == self.keys.len() {
            self.keys.push(KeyState::new(None));
        }
        key
    }

    fn add_placement(&mut self, placed: Placed) {
        let key = self.local_key(placed.key);
        self.push(placed.kind, key, placed.version, placed.timing);
    }

    /// `version` is the store's id, or `NONE`.
    #[inline]
    fn push(&mut self, kind: OpKind, key: KeyId, version: u32, timing: Timing) {
        let version = if version == NONE {
            VersionId::INITIAL
        } else {
            VersionId(self.window.versions.number(version))
        };
        self.window.history.push(kind, key, version);
        if self.declares_levels() {
            self.window.history.set_timing(timing);
        }
    }

    /// What was found in a race need not fit the serial order, so the row may have been settled past it. The
    /// database had answered for it by then.
    fn is_spent(&self, standing: Standing, key: u32, txn: &Retained) -> bool {
        standing != Standing::Live && !self.known.store.key(key).settled.before.precedes(txn.after)
    }

    fn add_existence(&mut self, key: KeyId, txn: &mut Retained, at: usize, is_complete: bool) -> Fate {
        let op = txn.ops[at];
        if self.keys[key.0 as usize].era.is_none() || !self.known.can_judge_existence(is_complete) {
            txn.ops[at].count_once(&mut self.unchecked.existence_skipped);
        } else if !is_complete {
            return Fate::Waiting;
        } else if !self.is_spent(op.standing, op.key, txn) {
            self.push(op.kind, key, NONE, op.timing());
        }
        Fate::Done
    }

    /// `follows_another` says that its transaction has met some other state of the row before.
    #[inline]
    fn add_read(&mut self, place: Place, key: KeyId, txn: &mut Retained, follows_another: bool) -> Fate {
        let op = txn.ops[place.op];
        match self.known.reference(txn, &op) {
            Reference::Base => self.push(op.kind, key, NONE, op.timing()),
            Reference::Window => self.push(op.kind, key, op.version, op.timing()),
            Reference::Awaited => return Fate::Waiting,
            Reference::Settled | Reference::Forgotten if op.standing != Standing::Live => {}
            Reference::Settled => self.window.against_settled.push(place),
            Reference::Forgotten => self.window.against_forgotten.push(place),
            Reference::Outside => self.add_outside_read(key, txn, place.op, follows_another),
        }
        Fate::Done
    }

    /// The unseen writer may be a trigger or a function inside this very transaction.
    fn add_outside_read(&mut self, key: KeyId, txn: &mut Retained, at: usize, follows_another: bool) {
        if !txn.record.fence {
            txn.ops[at].count_once(&mut self.unchecked.outside_reads);
        }
        let op = txn.ops[at];
        let stored = self.known.store.key(op.key);
        let is_native = self.known.store.tag(op.version).native_id().is_some();
        let may_be_own = (is_native && txn.record.unrecorded != Unrecorded::Nothing)
            || stored.changes_unseen
            || self.known.trust.era_of(stored.table_id(), &txn.record).is_none();
        let may_be_own = may_be_own && !txn.record.on_replica;
        txn.may_have_own_outside |= may_be_own;
        if follows_another {
            txn.ops[at].standing = Standing::Excluded;
            return;
        }
        if self.outside.insert(op.version) {
            self.stand_ins.push((key, VersionId(self.window.versions.number(op.version))));
        }
        let view = if may_be_own { View::Latest } else { op.view };
        self.push(op.kind, key, op.version, Timing::new(op.run.into(), view));
    }

    /// A key of the window that a scan covered, and that its transaction did not touch, was absent.
    fn add_scans(&mut self, index: usize, txn: &mut Retained, is_complete: bool) -> Fate {
        let Knowledge { trust, store, .. } = self.known;
        let is_usable = self.known.can_judge_existence(is_complete)
            && scanned_tables(&txn.record).all(|table| trust.era_of(table, &txn.record).is_some());
        let covered = if is_usable { self.scans.keys_in(&txn.record) } else { None };
        match covered {
            None => self.unchecked.existence_skipped += txn.drop_scans(),
            Some(by_scan) if is_complete => {
                for (scan, keys) in by_scan.into_iter().enumerate() {
                    let run = views::run_of_scan(&txn.record, scan);
                    let timing = Timing::new(run.into(), views::of_absence(&txn.record, run));
                    for key in keys.into_iter().map(KeyId) {
                        let stored = self.window.stored_key(key);
                        let state = &mut self.keys[key.0 as usize];
                        let is_absent = state.touch(index, NONE) == Earlier::Nothing
                            && state.era == trust.era_of(store.key(stored).table_id(), &txn.record);
                        if is_absent && !self.is_spent(txn.scans, stored, txn) {
                            self.push(OpKind::Absent, key, NONE, timing);
                        }
                    }
                }
            }
            Some(_) => {}
        }
        if is_usable && !is_complete { Fate::Waiting } else { Fate::Done }
    }

    /// Each writes one version and is alone in its session, so it can stand wherever the real writer did.
    fn add_stand_ins(&mut self) {
        if self.stand_ins.is_empty() {
            return;
        }
        let may_be_weak = self.declares_levels() && self.known.may_have_weak_writers();
        let first_states = self.first_states();
        let history = &mut self.window.history;
        let mut is_initial = vec![false; history.version_count()];
        let mut session = self.sessions.len() as u32;
        for &(key, version) in &self.stand_ins {
            // With no sign of an earlier state, its stand-in could always come first, and so need not be there.
            if first_states[key.0 as usize] == 1 {
                is_initial[version.0 as usize] = true;
                continue;
            }
            history.push(OpKind::Write, key, version);
            let id = history.end_txn(session, Outcome::Committed, None);
            session += 1;
            if may_be_weak {
                history.set_isolation(id, Isolation::ReadCommitted);
            }
        }
        history.make_initial(|version| is_initial.get(version.0 as usize) == Some(&true));
    }

    /// By key: how many stand-ins it has, and other signs of what it may have held at first.
    fn first_states(&self) -> Vec<u32> {
        let history = &self.window.history;
        let has_past = |&stored: &u32| u32::from(self.known.store.key(stored).settled.version != NONE);
        let mut counts: Vec<u32> = self.window.keys.stored.iter().map(has_past).collect();
        let mut replaced = None;
        for op in history.all_ops() {
            let is_blind = op.kind.writes() && replaced != Some(op.key);
            let is_early = op.version == VersionId::INITIAL && op.kind != OpKind::Present;
            counts[op.key.0 as usize] += u32::from(is_blind || is_early);
            replaced = if op.kind == OpKind::Replace { Some(op.key) } else { None };
        }
        for (key, _) in &self.stand_ins {
            counts[key.0 as usize] += 1;
        }
        counts
    }

    /// What the settled past showed of a row's existence still holds if it was in the same era.
    fn add_initial_existence(&mut self) {
        for (local, &stored) in self.window.keys.stored.iter().enumerate() {
            let key = self.known.store.key(stored);
            let era = self.known.trust.era(key.table_id(), Span::instant(key.settled.seen_at));
            if let Some(exists) = key.settled.exists
                && era.is_some()
                && era == self.keys[local].era
            {
                self.window.history.initially_exists.push((KeyId(local as u32), exists));
            }
        }
    }
}
