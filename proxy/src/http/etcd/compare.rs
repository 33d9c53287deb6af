//! Compares on VALUE, which a tag would break. The proxy reads the values, decides each such
//! compare itself, and sends the transaction inside another that runs it only if those values are
//! still the current ones.

use bytes::Bytes;

use super::schema::compare::{KEY, MOD_REVISION, RANGE_END, RESULT, RESULTS, TARGET, TARGETS, VALUE};
use super::schema::{self, HEADER, REVISION, number, range, txn};
use super::value::{Stored, unwrap};
use super::{Etcd, MAX_DEPTH};
use crate::http::message::Message;

/// The keys that a compare is about, and what they held.
pub struct Subject {
    key: Bytes,
    end: Bytes,
    pub values: Vec<Stored>,
}

/// Visits every compare on VALUE, at any depth.
fn visit(request: &mut Message, depth: usize, found: &mut dyn FnMut(&mut Message)) {
    request.edit(txn::COMPARE, |compare| {
        if compare.choice(TARGET, TARGETS) == number(TARGETS, "VALUE") {
            found(compare);
        }
    });
    for branch in [txn::SUCCESS, txn::FAILURE].into_iter().filter(|_| depth < MAX_DEPTH) {
        request.edit(branch, |operation| {
            operation.edit(txn::OPERATIONS[3].1, |nested| visit(nested, depth + 1, found))
        });
    }
}

fn on_revision(form: &Message, (key, end): (&Bytes, &Bytes), result: &str, revision: i64) -> Message {
    let mut compare = form.blank();
    compare.set_bytes(KEY, key.clone()).set_bytes(RANGE_END, end.clone()).set_int(MOD_REVISION, revision);
    compare.set_choice(TARGET, number(TARGETS, "MOD")).set_choice(RESULT, number(RESULTS, result));
    compare
}

pub struct Guard {
    pub subjects: Vec<Subject>,
    /// The store's revision when they were read.
    revision: i64,
}

impl Guard {
    /// `None` if the transaction compares no value that may be tagged.
    pub fn of(request: &Message, etcd: &Etcd) -> Option<Guard> {
        let mut subjects: Vec<Subject> = Vec::new();
        visit(&mut request.clone(), 0, &mut |compare| {
            let (key, end) = (compare.bytes(KEY), compare.bytes(RANGE_END));
            if (etcd.audits(&key) || !end.is_empty())
                && !subjects.iter().any(|subject| (&subject.key, &subject.end) == (&key, &end))
            {
                subjects.push(Subject { key, end, values: Vec::new() });
            }
        });
        (!subjects.is_empty()).then_some(Guard { subjects, revision: 0 })
    }

    /// The operations that read the subjects.
    pub fn reads(&self, form: &Message) -> Vec<Message> {
        let read = |subject: &Subject| {
            let (mut request, mut operation) = (form.blank(), form.blank());
            request
                .set_bytes(schema::KEY, subject.key.clone())
                .set_bytes(schema::RANGE_END, subject.end.clone());
            operation.set_child(txn::OPERATIONS[0].1, request);
            operation
        };
        self.subjects.iter().map(read).collect()
    }

    /// Takes the values from the response to those operations.
    pub fn learn(&mut self, response: &Message) {
        self.revision = response.child(HEADER).map_or(0, |header| header.int(REVISION));
        for (subject, operation) in self.subjects.iter_mut().zip(response.children(txn::RESPONSES)) {
            let mut pairs = operation
                .child(txn::OPERATIONS[0].2)
                .map(|found| found.children(range::KVS))
                .unwrap_or_default();
            subject.values = pairs.iter_mut().map(unwrap).collect();
        }
    }

    /// A transaction that runs `request` if nothing has changed, and otherwise reads again.
    pub fn around(&self, mut request: Message) -> Message {
        let none = Bytes::new();
        visit(&mut request, 0, &mut |compare| {
            let (key, end, wanted) = (compare.bytes(KEY), compare.bytes(RANGE_END), compare.bytes(VALUE));
            let Some(subject) =
                self.subjects.iter().find(|subject| (&subject.key, &subject.end) == (&key, &end))
            else {
                return;
            };
            let holds = |stored: &Stored| match RESULTS.get(compare.choice(RESULT, RESULTS) as usize).copied()
            {
                Some("EQUAL") => stored.value == wanted,
                Some("NOT_EQUAL") => stored.value != wanted,
                Some("GREATER") => stored.value > wanted,
                Some("LESS") => stored.value < wanted,
                _ => true,
            };
            // A missing key fails every compare on its value. No revision is negative.
            let outcome = !subject.values.is_empty() && subject.values.iter().all(holds);
            *compare = on_revision(compare, (&key, &none), if outcome { "NOT_EQUAL" } else { "EQUAL" }, -1);
        });
        let mut unchanged = Vec::new();
        for Subject { key, end, values } in &self.subjects {
            unchanged.extend(
                values
                    .iter()
                    .map(|stored| on_revision(&request, (&stored.key, &none), "EQUAL", stored.revision)),
            );
            if !end.is_empty() || values.is_empty() {
                unchanged.push(on_revision(&request, (key, end), "LESS", self.revision + 1));
            }
        }
        let (mut outer, mut operation, reads) = (request.blank(), request.blank(), self.reads(&request));
        operation.set_child(txn::OPERATIONS[3].1, request);
        outer
            .set_children(txn::COMPARE, unchanged)
            .set_children(txn::SUCCESS, vec![operation])
            .set_children(txn::FAILURE, reads);
        outer
    }

    /// The response to the request itself, if it ran.
    pub fn inner(outer: &Message) -> Option<Message> {
        let mut inner = outer
            .child(txn::RESPONSES)
            .filter(|_| outer.flag(txn::SUCCEEDED))?
            .child(txn::OPERATIONS[3].2)?;
        inner.set_child(HEADER, outer.child(HEADER)?);
        Some(inner)
    }
}
