//! That the kept order serves where it should, and accepts nothing that a whole check rejects.

use std::collections::VecDeque;

use cobra_shared::Tag;
use cobra_shared::event::{Access, Action, Event, Record};
use cobra_shared::history::{History, KeyId, OpKind, Outcome, VersionId};
use cobra_shared::report::Verdict;
use compact_str::ToCompactString;
use fastrand::Rng;

use crate::rounds::{Monitor, Settings, Versions};

const SESSIONS: usize = 6;

/// A key, whether it is written, and the version; zero is the initial one.
type Operation = (u32, bool, u32);

struct Txn {
    session: usize,
    ops: Vec<Operation>,
}

/// Readers, blind writers and read-modify-writes, run one at a time.
fn serial_run(rng: &mut Rng, count: usize, keys: u32) -> Vec<Txn> {
    let mut latest = vec![0; keys as usize];
    let mut versions = 0;
    let mut run_one = || {
        let mut ops = Vec::new();
        let (reads, writes) = [(true, false), (false, true), (true, true)][rng.usize(..3)];
        for key in [rng.u32(..keys), rng.u32(..keys), rng.u32(..keys)] {
            if reads {
                ops.push((key, false, latest[key as usize]));
            }
            if writes {
                versions += 1;
                latest[key as usize] = versions;
                ops.push((key, true, versions));
            }
        }
        Txn { session: rng.usize(..SESSIONS), ops }
    };
    (0..count).map(|_| run_one()).collect()
}

/// Within each stretch, the sessions arrive in any interleaving.
fn disorder(rng: &mut Rng, mut txns: Vec<Txn>, stretch: usize) -> Vec<Txn> {
    let mut arrived = Vec::new();
    while !txns.is_empty() {
        let mut sessions: [VecDeque<Txn>; SESSIONS] = Default::default();
        for txn in txns.drain(..stretch.min(txns.len())) {
            sessions[txn.session].push_back(txn);
        }
        while sessions.iter().any(|session| !session.is_empty()) {
            arrived.extend(sessions[rng.usize(..SESSIONS)].pop_front());
        }
    }
    arrived
}

fn event_of(txn: &Txn) -> Event {
    let mut record = Box::<Record>::default();
    record.session = txn.session as u64;
    for &(key, writes, version) in &txn.ops {
        let tag = if version == 0 { Tag::INITIAL } else { Tag(1 << 127 | u128::from(version)) };
        let action = if writes { Action::Write(tag) } else { Action::Read(tag) };
        record.accesses.push(Access { action, table: 0, row: key.to_compact_string(), statement: 0 });
    }
    Event::Finished(record)
}

/// Whether each round's order was the kept one, and whether anything was reported or left unchecked.
fn in_rounds(txns: &[Txn], size: usize) -> (Vec<bool>, bool) {
    let mut monitor = Monitor::new(Settings { versions: Versions::Opaque, ..Settings::default() });
    let mut rounds = Vec::new();
    let mut served = Vec::new();
    for batch in txns.chunks(size) {
        monitor.feed_all(batch.iter().map(event_of).collect(), 0);
        rounds.push(monitor.round());
        served.push(monitor.kept.rounds_missed == 0);
    }
    rounds.push(monitor.finish());
    assert!(rounds.iter().all(|round| round.failure.is_none()));
    (served, rounds.iter().any(|round| !round.findings.is_empty() || round.unchecked.assumed_reads > 0))
}

fn is_violation(txns: &[Txn]) -> bool {
    let mut history = History::default();
    for txn in txns {
        for &(key, writes, version) in &txn.ops {
            let version = version.checked_sub(1).map_or(VersionId::INITIAL, VersionId);
            history.push(if writes { OpKind::Write } else { OpKind::Read }, KeyId(key), version);
        }
        history.end_txn(txn.session as u32, Outcome::Committed, None);
    }
    crate::check(&history, &crate::Options::default()).unwrap().verdict == Verdict::Violation
}

#[test]
fn it_finds_nearly_every_order_of_a_stream_that_arrives_out_of_order() {
    let mut served = Vec::new();
    for seed in 0..20 {
        let mut rng = Rng::with_seed(seed);
        let txns = serial_run(&mut rng, 1000, 200);
        let (rounds, has_complaint) = in_rounds(&disorder(&mut rng, txns, 60), 50);
        assert!(!has_complaint, "seed {seed}");
        served.extend(rounds);
    }
    let missed = served.iter().filter(|&&served| !served).count();
    assert!(missed * 20 < served.len(), "{missed} of {} rounds were decided whole", served.len());
}

#[test]
fn a_changed_read_is_reported_just_when_a_whole_check_rejects_it() {
    let mut violations = 0;
    for seed in 0..600 {
        let mut rng = Rng::with_seed(seed);
        let mut txns = serial_run(&mut rng, 40, 12);
        let writes: Vec<Operation> = txns.iter().flat_map(|txn| txn.ops.clone()).filter(|op| op.1).collect();
        let reads: Vec<&mut Operation> =
            txns.iter_mut().flat_map(|txn| &mut txn.ops).filter(|op| !op.1).collect();
        let read = rng.choice(reads).unwrap();
        let older = writes.iter().rfind(|write| write.0 == read.0 && write.2 < read.2);
        let newer = writes.iter().find(|write| write.0 == read.0 && write.2 > read.2);
        read.2 = if rng.bool() { older } else { newer }.map_or(0, |write| write.2);
        let txns = disorder(&mut rng, txns, 12);
        let expected = is_violation(&txns);
        assert_eq!(in_rounds(&txns, rng.usize(1..10)).1, expected, "seed {seed}");
        violations += usize::from(expected);
    }
    assert!((100..590).contains(&violations), "{violations}");
}
