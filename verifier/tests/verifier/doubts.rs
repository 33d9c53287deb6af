//! What the continuous verifier still judges around writes that it did not see, or has given up.

use std::sync::Arc;
use std::time::Duration;

use cobra_shared::Tag;
use cobra_shared::event::{Action, Damage, Disturbance, Event, Table};
use cobra_verifier::rounds::{Monitor, Settings, Versions};

use crate::rounds::{progress, record, script, settings};

pub fn txn(session: u64, started: u64, finished: u64, accesses: &[(Action, &str)]) -> Event {
    let mut record = record(session, accesses);
    record.tables.push(Arc::new(Table { id: 7, name: "t".into(), changes_unseen: false }));
    (record.started, record.finished) = (started, finished);
    Event::Finished(Box::new(record))
}

/// As a collector delivers them: the notices of a batch come before its transactions.
fn disturbed(damage: Damage, since: u64, until: u64, txns: &[Event]) -> Vec<String> {
    let mut monitor = Monitor::new(settings(Versions::Tags, 100));
    monitor.feed(progress(1), 0);
    monitor.feed(Event::Disturbed(Disturbance::new(9, Some(7), damage, since)), 1);
    monitor.feed(Event::Calm { session: 9, at: until }, 1);
    for txn in txns {
        monitor.feed(txn.clone(), 1);
    }
    monitor.feed(progress(1000), 1);
    monitor.finish().findings.into_iter().map(|finding| finding.0.violation.anomaly).collect()
}

#[test]
fn a_disturbance_spares_the_transactions_that_ended_before_it() {
    for saw in [Action::Read(Tag::INITIAL), Action::Absent] {
        let skew = [
            txn(1, 10, 20, &[(saw, "x"), (saw, "y"), (Action::Write(Tag::mint(1, 15)), "x")]),
            txn(2, 11, 21, &[(saw, "x"), (saw, "y"), (Action::Write(Tag::mint(2, 16)), "y")]),
        ];
        for damage in [Damage::Existence, Damage::Identity] {
            assert_eq!(disturbed(damage, 22, 30, &skew), ["G2-item"], "{saw:?} before {damage:?}");
            assert_eq!(disturbed(damage, 2, 9, &skew), ["G2-item"], "{saw:?} after {damage:?}");
        }
        assert_eq!(disturbed(Damage::Identity, 21, 30, &skew), [""; 0], "{saw:?}");
    }
}

#[test]
fn existence_is_not_compared_across_a_disturbance() {
    let insert_then_miss = [
        txn(1, 10, 20, &[(Action::Vacant, "x"), (Action::Write(Tag::mint(1, 15)), "x")]),
        txn(1, 40, 50, &[(Action::Absent, "x")]),
    ];
    for damage in [Damage::Existence, Damage::Identity] {
        assert_eq!(disturbed(damage, 22, 30, &insert_then_miss), [""; 0]);
        assert_eq!(disturbed(damage, 60, 70, &insert_then_miss), ["G-single"]);
    }
}

#[test]
fn a_move_in_an_unknown_table_is_counted_once() {
    let mut monitor = Monitor::new(settings(Versions::Tags, 100));
    for (table, damage) in [(None, Damage::Identity), (None, Damage::Identity), (None, Damage::Existence)] {
        monitor.feed(Event::Disturbed(Disturbance::new(9, table, damage, 5)), 1);
    }
    assert_eq!(monitor.finish().unchecked.disturbed_operations, 1);
}

#[test]
fn a_delete_that_is_left_out_counts_as_unrecorded() {
    let (inserted, deleted) = (Tag::mint(1, 41), Tag::mint(2, 51));
    let txns = [
        txn(1, 40, 45, &[(Action::Vacant, "x"), (Action::Write(inserted), "x")]),
        txn(2, 10, 55, &[(Action::Replace(inserted), "x"), (Action::Delete(deleted), "x")]),
        txn(1, 60, 65, &[(Action::Absent, "x")]),
    ];
    assert_eq!(disturbed(Damage::Identity, 20, 30, &txns), [""; 0]);
}

/// Runs `start` in one round, and then a stale read among fences, a transaction a round. Returns
/// what is found, and how many rounds failed.
fn stale_read_after(start: &[&str], settings: Settings) -> (Vec<String>, usize) {
    let txns = [start, &["*", "a: wx1", "*", "a: rx1 wx2", "*", "b: rx1", "*"]].concat();
    let (mut monitor, mut found, mut failures) = (Monitor::new(settings), Vec::new(), 0);
    for (at, mut record) in script(&txns, 100).into_iter().enumerate() {
        // The tags of x must be from after what was given up.
        for access in record.accesses.iter_mut().filter(|access| access.row == "x") {
            if let Action::Read(tag) | Action::Write(tag) = &mut access.action {
                *tag = Tag::mint(0, 1100 + tag.origin().unwrap().1 * 50);
            }
        }
        let time = record.finished;
        monitor.feed(Event::Finished(Box::new(record)), 0);
        monitor.feed(progress(time + 1), 0);
        if at + 1 >= start.len() {
            let round = monitor.round();
            failures += usize::from(round.failure.is_some());
            found.extend(round.findings.into_iter().map(|finding| finding.0.violation.anomaly));
        }
    }
    (found, failures)
}

#[test]
fn stale_reads_are_found_again_after_a_timeout() {
    // With no time at all, only a window that needs a search fails.
    let mut hurried = settings(Versions::Tags, 20);
    hurried.timeout = Some(Duration::ZERO);
    let unordered = ["a: wy1", "b: wy2", "c: ry2", "c: ry1"];
    assert_eq!(stale_read_after(&unordered, hurried), (vec!["stale-read".into()], 1));
}

#[test]
fn stale_reads_are_found_again_after_unfenced_writes_are_evicted() {
    let mut cramped = settings(Versions::Tags, 20);
    cramped.memory = 6000;
    let writes: Vec<String> = ('f'..='w').map(|key| format!("z: w{key}1")).collect();
    let writes: Vec<&str> = writes.iter().map(String::as_str).collect();
    assert_eq!(stale_read_after(&writes, cramped), (vec!["stale-read".into()], 0));
}
