//! Commit: where all of a transaction's writes arrive.

use cobra_shared::Tag;
use cobra_shared::event::{Action, Damage, Isolation};
use cobra_shared::history::Outcome;

use super::Datastore;
use super::entity::{Digester, Key, PROPERTY, put_tag};
use super::schema::commit::{
    ALLOCATED_KEY, CONFLICT, DELETE, INSERT, MASK, MODE, MODES, MUTATIONS, RESULTS, TRANSFORMS, UPDATE,
    UPSERT,
};
use super::schema::{MASK_PATHS, entity, transaction};
use crate::collector::lanes::Work;
use crate::collector::{Coverage, Session};
use crate::http::call::{Call, Reply};
use crate::http::message::Message;

/// An entity holds at most 1,048,572 bytes and a commit 10 MiB. Near these, the tag is left off.
const MAX_TAGGED_ENTITY: usize = 1_040_000;
const MAX_TAGGED_COMMIT: usize = 10_000_000;
const NON_TRANSACTIONAL: i64 = 2;

struct Mutation {
    name: &'static str,
    key: Option<Key>,
    /// What its success shows, then what it does. Empty if it goes untagged.
    actions: Vec<Action>,
}

fn prepare(mutation: &mut Message, database: &str, session: &mut Session, total: &mut usize) -> Mutation {
    if let Some(key) = mutation.child(DELETE) {
        return Mutation {
            name: "Commit delete",
            key: Key::of(&key, database),
            actions: vec![Action::Delete(session.mint())],
        };
    }
    let (merged, mut prepared) = (
        mutation.has(MASK) || !mutation.children(TRANSFORMS).is_empty(),
        Mutation { name: "Commit", key: None, actions: Vec::new() },
    );
    for (field, name, shows) in [
        (INSERT, "Commit insert", Some(Action::Vacant)),
        (UPDATE, "Commit update", Some(Action::Present)),
        (UPSERT, "Commit upsert", None),
    ] {
        mutation.edit(field, |written| {
            let mut digester = Digester::default();
            written.replace_entry(entity::PROPERTIES, PROPERTY, None);
            digester.entity(written, 0);
            let key = written.child(entity::KEY).and_then(|key| Key::of(&key, database));
            let size = digester.bytes + key.as_ref().map_or(0, |key| key.row.len());
            *total += size + 200;
            let tag: Option<Tag> = (key.is_some() && size < MAX_TAGGED_ENTITY && *total < MAX_TAGGED_COMMIT)
                .then(|| session.mint());
            tag.into_iter()
                .zip([digester])
                .for_each(|(tag, digester)| put_tag(written, tag, (!merged).then_some(digester)));
            prepared = Mutation {
                name,
                key,
                actions: tag.iter().flat_map(|&tag| shows.into_iter().chain([Action::Write(tag)])).collect(),
            };
        });
    }
    // With no tag to set, this removes the old one, whose checksum would no longer hold.
    mutation.edit(MASK, |mask| mask.push_text(MASK_PATHS, PROPERTY));
    prepared
}

impl Mutation {
    /// `result` is there if the commit succeeded.
    fn record(self, work: &mut Work, result: Option<&Message>, database: &str) {
        let ((session, txn), shape) = (work.parts(), self.name.into());
        let allocated = result.and_then(|result| Key::of(&result.child(ALLOCATED_KEY)?, database));
        let Some(key) = self.key.map(|key| if key.incomplete { allocated.unwrap_or(key) } else { key })
        else {
            return;
        };
        txn.enter(&shape);
        let skipped = result.is_some_and(|result| result.flag(CONFLICT));
        let recorded = skipped
            || (!key.incomplete
                && !self.actions.is_empty()
                && self.actions.iter().all(|&action| txn.record(action, &key.table, key.row.clone())));
        if !recorded {
            session.disturb(Some(key.table.id), Damage::Existence);
        }
        if result.is_some() {
            session.count(
                &shape,
                if recorded {
                    Coverage::Full
                } else {
                    Coverage::None("the entity fits only without its tag")
                },
            );
        }
    }
}

impl Datastore {
    pub(super) async fn commit(&self, call: &Call, mut request: Message, database: &str) -> Reply {
        let (id, atomic) = (request.bytes(transaction::ID), request.choice(MODE, MODES) != NON_TRANSACTIONAL);
        let begun = self.open.lock().remove(&(database.into(), id.clone())).map(|open| open.work);
        // It may be a repeat, which the database could answer from the first commit.
        let unfamiliar = begun.is_none() && !id.is_empty();
        let mut work = begun.unwrap_or_else(|| self.lanes.begin(&call.client, Isolation::Serializable));
        let (mut mutations, mut total) = (Vec::new(), 0);
        request.edit(MUTATIONS, |mutation| {
            mutations.push(prepare(mutation, database, &mut work.parts().0, &mut total))
        });
        if !mutations.is_empty() {
            work.sending();
        }
        let reply = call.send(&request).await;
        let results = reply.message.as_ref().map(|response| response.children(RESULTS));
        let outcome = match &results {
            Some(results) if results.len() == mutations.len() && !unfamiliar => Outcome::Committed,
            // Outside a transaction, some mutations may have been applied before one failed.
            None if reply.is_rejection() && (atomic || mutations.len() == 1) => Outcome::Aborted,
            _ => Outcome::Unknown,
        };
        for (at, mutation) in mutations.into_iter().enumerate() {
            let result = results.as_ref().and_then(|results| results.get(at));
            if atomic || at == 0 {
                mutation.record(&mut work, result, database);
            } else {
                let mut sibling = work.sibling();
                mutation.record(&mut sibling, result, database);
                sibling.finish(outcome);
            }
        }
        work.finish(outcome);
        reply
    }
}
