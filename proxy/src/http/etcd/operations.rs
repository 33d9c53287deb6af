//! Tags the operations of a request, and reads what they did from the response.

use bytes::Bytes;
use cobra_shared::Tag;
use cobra_shared::event::{Action, Damage, Isolation, KeyRange};

use super::schema::{KEY, RANGE_END, delete, kv, number, put, range, txn};
use super::value::{Stored, unwrap, wrap};
use super::{Etcd, MAX_DEPTH, end_of_prefix};
use crate::collector::{Coverage, Session, Transaction};
use crate::http::MAY_BE_STALE;
use crate::http::message::Message;

/// An operation as the client asked for it, with what was done to it.
pub enum Operation {
    Range(Message),
    Put(Message, Option<Tag>),
    Delete(Message, Tag),
    /// The operations of each branch: for success, then for failure.
    Txn([Vec<Operation>; 2]),
    Other,
}

/// What may be added to a request. Each is given up if etcd refuses it.
#[derive(Clone, Copy)]
pub struct Additions {
    pub tags: bool,
    pub predecessors: bool,
    /// Whether a range to delete is known to be small enough to return.
    pub deleted_ranges: bool,
}

fn sorts_by_value(request: &Message) -> bool {
    request.choice(range::SORT_TARGET, range::SORT_TARGETS) == number(range::SORT_TARGETS, "VALUE")
}

impl Operation {
    pub fn prepare(
        method: &str,
        request: &mut Message,
        etcd: &Etcd,
        session: &mut Session,
        add: Additions,
        depth: usize,
    ) -> Operation {
        let (asked, key) =
            (if method == "Txn" { request.blank() } else { request.clone() }, request.bytes(KEY));
        match method {
            "Range" => {
                // The order of tagged values is not that of the values, so the proxy sorts.
                [range::SORT_TARGET, range::SORT_ORDER, range::LIMIT, range::KEYS_ONLY]
                    .into_iter()
                    .filter(|_| sorts_by_value(&asked))
                    .for_each(|field| request.remove(field));
                Operation::Range(asked)
            }
            "Put" if etcd.audits(&key) => {
                let tag = (add.tags && !asked.flag(put::IGNORE_VALUE)).then(|| session.mint());
                if let Some(tag) = tag {
                    request.set_bytes(put::VALUE, wrap(&key, tag, &asked.bytes(put::VALUE)));
                    add.predecessors.then(|| request.set_flag(put::WANTS_PREVIOUS));
                } else if !asked.flag(put::IGNORE_VALUE) {
                    session.disturb(None, Damage::Existence);
                }
                Operation::Put(asked, tag)
            }
            "Put" => Operation::Put(asked, None),
            "DeleteRange" => {
                let ranged = !asked.bytes(RANGE_END).is_empty();
                if add.predecessors && if ranged { add.deleted_ranges } else { etcd.audits(&key) } {
                    request.set_flag(delete::WANTS_PREVIOUS);
                }
                Operation::Delete(asked, session.mint())
            }
            "Txn" if depth < MAX_DEPTH => Operation::Txn([txn::SUCCESS, txn::FAILURE].map(|branch| {
                let mut operations = Vec::new();
                request.edit(branch, |choice| {
                    let mut operation = Operation::Other;
                    for (method, field, _) in txn::OPERATIONS {
                        choice.edit(field, |nested| {
                            operation = Operation::prepare(method, nested, etcd, session, add, depth + 1)
                        });
                    }
                    operations.push(operation);
                });
                operations
            })),
            _ => {
                session.disturb(None, Damage::Existence);
                Operation::Other
            }
        }
    }

    fn any(&self, test: &impl Fn(&Operation) -> bool) -> bool {
        if let Operation::Txn(branches) = self {
            branches.iter().flatten().any(|operation| operation.any(test))
        } else {
            test(self)
        }
    }

    pub fn writes(&self) -> bool {
        self.any(&|operation| !matches!(operation, Operation::Range(_)))
    }

    /// A transaction is served by one member alone if it only reads, and all its reads allow that.
    pub fn may_be_stale(&self) -> bool {
        !self.any(
            &|operation| !matches!(operation, Operation::Range(request) if request.flag(range::SERIALIZABLE)),
        )
    }
}

/// Records one response, and restores it to what the client asked for.
pub struct Reader<'a> {
    pub etcd: &'a Etcd,
    pub session: &'a mut Session,
    pub txn: &'a mut Transaction,
    /// Whether the whole request may have been answered from the past, and so is not recorded.
    pub stale: bool,
    /// Whether writes asked for the values that they replaced.
    pub predecessors: bool,
    pub coverage: Option<Coverage>,
}

impl Reader<'_> {
    fn cover(&mut self, missed: Option<&'static str>) {
        self.coverage = Some(match (self.coverage, missed) {
            (None | Some(Coverage::Full), None) => Coverage::Full,
            (None, Some(reason)) | (Some(Coverage::None(reason)), Some(_)) => Coverage::None(reason),
            (Some(Coverage::Full), Some(reason))
            | (Some(Coverage::None(reason) | Coverage::Partial(reason)), _) => Coverage::Partial(reason),
        });
    }

    fn record(&mut self, action: Action, key: &[u8], leased: bool) {
        if self.etcd.audits(key)
            && !self.txn.record(
                action,
                &self.etcd.tables[usize::from(leased)],
                key.escape_ascii().to_string().into(),
            )
        {
            self.session.disturb(None, Damage::Existence);
            self.cover(Some("too many keys to record"));
        }
    }

    /// `action` is `Read` or `Replace`.
    pub fn saw(&mut self, stored: &Stored, action: fn(Tag) -> Action) {
        self.record(
            if stored.intact { action(stored.tag) } else { Action::Corrupt(stored.tag) },
            &stored.key,
            stored.leased,
        );
    }

    pub fn read(&mut self, operation: &Operation, response: &mut Message) {
        match operation {
            Operation::Range(request) => self.range(request, response),
            Operation::Put(request, tag) => self.put(request, *tag, response),
            Operation::Delete(request, tag) => self.delete(request, *tag, response),
            Operation::Txn(branches) => {
                let mut operations = branches[usize::from(!response.flag(txn::SUCCEEDED))].iter();
                response.edit(txn::RESPONSES, |choice| {
                    let operation = operations.next().unwrap_or(&Operation::Other);
                    txn::OPERATIONS
                        .into_iter()
                        .for_each(|(_, _, field)| choice.edit(field, |nested| self.read(operation, nested)));
                });
            }
            Operation::Other => self.cover(Some("it is nested too deeply")),
        }
    }

    fn range(&mut self, request: &Message, response: &mut Message) {
        let (key, end, mut values) = (request.bytes(KEY), request.bytes(RANGE_END), Vec::new());
        response.edit(range::KVS, |pair| values.push(unwrap(pair)));
        let has_values = sorts_by_value(request) || !request.flag(range::KEYS_ONLY);
        let whole = !response.flag(range::MORE)
            && values.len() as i64 == response.int(range::COUNT)
            && range::FILTERS.iter().all(|&filter| request.int(filter) == 0);
        if sorts_by_value(request) {
            sort_by_value(request, response);
        }
        if !self.etcd.audits(&key) && !values.iter().any(|stored| self.etcd.audits(&stored.key)) {
            return;
        }
        let historical = request.int(range::REVISION) > 0;
        if self.stale || (historical && self.txn.isolation() != Isolation::Eventual) {
            values
                .iter()
                .filter(|stored| !stored.intact)
                .for_each(|stored| self.record(Action::Corrupt(stored.tag), &stored.key, stored.leased));
            return self.cover(Some(MAY_BE_STALE));
        }
        for stored in &values {
            if has_values {
                self.saw(stored, Action::Read)
            } else {
                self.record(Action::Present, &stored.key, stored.leased)
            }
        }
        if whole && end.is_empty() && values.is_empty() {
            self.record(Action::Absent, &key, false);
        } else if whole && end == end_of_prefix(&key) && self.etcd.audits(&key) {
            self.txn.scanned(&self.etcd.tables[0], KeyRange::Prefix(key.escape_ascii().to_string().into()));
        }
        let tagless = response.int(range::COUNT) > 0 && (!has_values || request.flag(range::COUNT_ONLY));
        self.cover(tagless.then_some("it returns no values, and so no tags"));
    }

    fn put(&mut self, request: &Message, tag: Option<Tag>, response: &mut Message) {
        let (key, leased, mut previous) = (request.bytes(KEY), request.int(put::LEASE) != 0, None);
        response.edit(put::PREVIOUS, |pair| previous = Some(unwrap(pair)));
        if !request.flag(put::WANTS_PREVIOUS) {
            response.remove(put::PREVIOUS);
        }
        match (tag, previous) {
            _ if !self.etcd.audits(&key) => return,
            // The key keeps its tag. What matters is that it may now have a lease.
            _ if request.flag(put::IGNORE_VALUE) => self.record(Action::Present, &key, leased),
            (None, _) => return self.cover(Some("the value fits only without its tag")),
            (_, Some(previous)) => self.saw(&previous, Action::Replace),
            (_, None) if self.predecessors => self.record(Action::Vacant, &key, leased),
            (_, None) => {}
        }
        tag.into_iter().for_each(|tag| self.record(Action::Write(tag), &key, leased));
        self.cover(None);
    }

    fn delete(&mut self, request: &Message, tag: Tag, response: &mut Message) {
        let (key, single, mut deleted) =
            (request.bytes(KEY), request.bytes(RANGE_END).is_empty(), Vec::new());
        response.edit(delete::PREVIOUS, |pair| deleted.push(unwrap(pair)));
        if !request.flag(delete::WANTS_PREVIOUS) {
            response.remove(delete::PREVIOUS);
        }
        for stored in &deleted {
            self.saw(stored, Action::Replace);
            self.record(Action::Delete(tag), &stored.key, stored.leased);
        }
        match response.int(delete::DELETED) {
            _ if single && !self.etcd.audits(&key) => return,
            0 if single => self.record(Action::Absent, &key, false),
            count if count == deleted.len() as i64 => {}
            _ if single => self.record(Action::Delete(tag), &key, false),
            _ => {
                self.session.disturb(None, Damage::Existence);
                return self.cover(Some("it deletes a range that may be too large to return"));
            }
        }
        self.cover(None);
    }
}

/// Does to the unwrapped values what was left out of the request.
fn sort_by_value(request: &Message, response: &mut Message) {
    let mut pairs: Vec<(Bytes, Message)> =
        response.children(range::KVS).into_iter().map(|pair| (pair.bytes(kv::VALUE), pair)).collect();
    let descending =
        request.choice(range::SORT_ORDER, range::SORT_ORDERS) == number(range::SORT_ORDERS, "DESCEND");
    pairs.sort_by(|a, b| if descending { b.0.cmp(&a.0) } else { a.0.cmp(&b.0) });
    if let Some(limit) =
        usize::try_from(request.int(range::LIMIT)).ok().filter(|limit| (1..pairs.len()).contains(limit))
    {
        pairs.truncate(limit);
        response.set_flag(range::MORE);
    }
    pairs.iter_mut().filter(|_| request.flag(range::KEYS_ONLY)).for_each(|(_, pair)| pair.remove(kv::VALUE));
    response.set_children(range::KVS, pairs.into_iter().map(|(_, pair)| pair).collect());
}
