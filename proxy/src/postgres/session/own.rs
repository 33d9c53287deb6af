//! The proxy's own statements on a client's connection: fences, and questions about the session.
//! They use names of their own and close them, so the client's unnamed statement survives.

use cobra_shared::Tag;
use cobra_shared::history::Outcome;
use pgwire::messages::extendedquery::{Bind, Close, Execute, Parse};
use serde::Deserialize;

use super::errors::Report;
use super::{Machine, Pending, Request};
use crate::collector::{FenceKind, Session};
use crate::postgres::catalog::{Relation, Settings, literal, relations_query};
use crate::postgres::sql::isolation_named;
use crate::postgres::sql::tokens::Tokens;
use crate::postgres::wire::{self, Fields, HEADER, Malformed};

const NAME: &str = "_cobra";
/// Each request closes its statement before and after, and its portal.
const CLOSES: u8 = 3;
const MAX_NAMES: usize = 2000;

const ISOLATION: &str = "pg_catalog.current_setting('default_transaction_isolation')";
const READ_ONLY: &str =
    "pg_catalog.current_setting('default_transaction_read_only')::bool OR pg_catalog.pg_is_in_recovery()";

enum Purpose {
    Fence {
        kind: FenceKind,
        then_leave: bool,
    },
    /// About the session, and the relations with these names if any are given.
    Question(Option<Vec<String>>),
}

pub(super) struct Own {
    purpose: Purpose,
    /// Whether it ends with a Sync. Inside a client's pipeline it cannot.
    pub synced: bool,
    closes: u8,
    row: Vec<Option<Vec<u8>>>,
    failed: bool,
}

impl Own {
    /// Its reply will never come.
    pub fn lose(&self, session: &mut Session) {
        if let Purpose::Fence { kind, .. } = self.purpose {
            session.lose_fence(kind);
        }
    }
}

impl Request {
    pub(super) fn is_question(&self) -> bool {
        matches!(self, Request::Own(Own { purpose: Purpose::Question(_), .. }))
    }
}

#[derive(Deserialize)]
struct Answer {
    #[serde(flatten)]
    settings: Settings,
    isolation: String,
    read_only: bool,
    relations: Option<Vec<Relation>>,
}

impl Machine {
    fn send_own(&mut self, sql: String, purpose: Purpose) {
        let (out, name, synced) = (&mut self.to_server, || Some(NAME.to_owned()), !self.group_open);
        // An earlier one may have failed before it was closed.
        wire::send(out, &Close::new(b'S', name()));
        wire::send(out, &Parse::new(name(), sql, Vec::new()));
        wire::send(out, &Bind::new(name(), name(), Vec::new(), Vec::new(), Vec::new()));
        wire::send(out, &Execute::new(name(), 0));
        wire::send(out, &Close::new(b'P', name()));
        wire::send(out, &Close::new(b'S', name()));
        wire::put(out, if synced { b'S' } else { b'H' }, &[]);
        self.expect(Request::Own(Own { purpose, synced, closes: 0, row: Vec::new(), failed: false }), true);
    }

    fn send_fence(&mut self, then_leave: bool) {
        let kind = self.tracker.session.start_fence(!self.read_only && !self.staleness.settings);
        let sql = match kind {
            FenceKind::Read => format!("SELECT tag, {ISOLATION} FROM _cobra.fence"),
            // It never waits, so no client can be held up by another's fence.
            FenceKind::Write(tag) => format!(
                "UPDATE _cobra.fence SET prev = tag, tag = '{tag}' \
                 WHERE id = (SELECT id FROM _cobra.fence FOR UPDATE SKIP LOCKED) RETURNING prev, {ISOLATION}"
            ),
        };
        self.send_own(sql, Purpose::Fence { kind, then_leave });
    }

    pub(super) fn fence(&mut self) {
        if self.view.catalog.has_fence {
            self.send_fence(false);
        }
    }

    pub(super) fn fence_and_leave(&mut self) {
        if self.view.catalog.has_fence && self.tracker.session.has_unfenced() {
            self.send_fence(true);
        } else {
            self.tracker.session.leave();
        }
    }

    /// Uses the moment after a transaction, while the client is reading its result.
    pub(super) fn between_transactions(&mut self) {
        let stale = &mut self.staleness;
        // Its end may have undone a setting, or dropped a temporary table.
        stale.settings |= std::mem::take(&mut stale.settings_in_txn) | std::mem::take(&mut stale.when_idle);
        stale.relations |= std::mem::take(&mut stale.relations_in_txn) || !stale.asked.is_empty();
        if stale.settings || stale.relations {
            let names = stale.relations.then(Vec::new);
            self.ask(names);
        }
        let session = &self.tracker.session;
        if session.has_unfenced() && session.is_fence_due(self.time) {
            self.fence();
        }
    }

    /// Whether the view is right for a statement. If it may not be, this asks the server: the only
    /// query ever added to a client's transaction, after one that changed its own schema, role or
    /// search path. It reads only catalogs, which take no predicate locks.
    pub(super) fn view_is_current(&mut self, tokens: Tokens<'_>) -> bool {
        if self.questions > 0 {
            return false;
        }
        let stale = &self.staleness;
        if self.tracker.failed && self.pending.is_empty()
            || stale.excused
            || !(stale.settings || stale.relations || stale.relations_in_txn)
        {
            return true;
        }
        let mut names: Vec<String> =
            (0..tokens.len()).filter(|_| stale.relations_in_txn).filter_map(|at| tokens.name(at)).collect();
        names.sort_unstable();
        names.dedup();
        names.truncate(MAX_NAMES);
        let known = !stale.settings
            && !stale.relations
            && names.iter().all(|name| stale.asked.binary_search(name).is_ok());
        if !known {
            self.ask((stale.relations || stale.relations_in_txn).then_some(names));
        }
        known
    }

    fn ask(&mut self, names: Option<Vec<String>>) {
        let relations = names.as_ref().map_or("NULL".into(), |names| {
            let names: Vec<String> = names.iter().map(|name| literal(name)).collect();
            let named = format!("c.relname = ANY (ARRAY[{}]::pg_catalog.name[]) AND c.oid >= 16384 AND c.relpersistence <> 't'", names.join(","));
            relations_query(&format!("c.relnamespace = pg_catalog.pg_my_temp_schema() OR {named}"))
        });
        let answer = format!(
            "pg_catalog.json_build_object('user', current_user, 'search_path', pg_catalog.current_setting('search_path'), \
             'roles', ARRAY(SELECT oid::int8 FROM pg_catalog.pg_roles WHERE pg_catalog.pg_has_role(oid, 'USAGE')), \
             'isolation', {ISOLATION}, 'read_only', {READ_ONLY}, 'relations', ({relations}))"
        );
        // Hexadecimal is the same in every client encoding.
        let sql = format!(
            "SELECT pg_catalog.encode(pg_catalog.convert_to({answer}::pg_catalog.text, 'UTF8'), 'hex')"
        );
        (self.staleness.settings, self.staleness.relations) = (false, false);
        self.send_own(sql, Purpose::Question(names));
    }

    pub(super) fn own_reply(&mut self, kind: u8, frame: &[u8]) -> Result<(), Malformed> {
        let Some(Pending { request: Request::Own(own), sent, .. }) = self.pending.front_mut() else {
            return Ok(());
        };
        let (mut fields, sent) = (Fields(&frame[HEADER..]), *sent);
        match kind {
            b'D' => {
                own.row = (0..fields.count()?)
                    .map(|_| Ok(fields.value()?.map(<[u8]>::to_vec)))
                    .collect::<Result<_, _>>()?
            }
            b'3' => own.closes = own.closes.saturating_add(1),
            b'E' if Report::parse(fields.0)?.is_fatal() => self.to_client.extend_from_slice(frame),
            b'E' if own.synced => own.failed = true,
            // The server now skips the client's messages, so the client must know why.
            b'E' => {
                self.to_client.extend_from_slice(frame);
                self.tracker.error(false, false);
                self.skip_to_sync();
                return Ok(());
            }
            _ => {}
        }
        let done = if own.synced { kind == b'Z' } else { own.closes == CLOSES };
        let Some(Request::Own(own)) = done.then(|| self.pop()).flatten().map(|pending| pending.request)
        else {
            return Ok(());
        };
        self.tracker.failed |= kind == b'Z' && fields.0 == b"E";
        let column = |at: usize| own.row.get(at).and_then(Option::as_deref).filter(|_| !own.failed);
        match &own.purpose {
            Purpose::Fence { kind, then_leave } => {
                match column(0).and_then(Tag::parse) {
                    Some(seen) => self.tracker.session.finish_fence(*kind, sent, seen, Outcome::Committed),
                    None if own.failed => own.lose(&mut self.tracker.session),
                    None => {}
                }
                // The server's configuration can change the default at any time.
                let level = column(1).and_then(|level| isolation_named(std::str::from_utf8(level).ok()?));
                self.tracker.default_isolation = level.unwrap_or(self.tracker.default_isolation);
                if *then_leave && self.pending.is_empty() {
                    self.tracker.session.leave();
                }
            }
            Purpose::Question(names) => {
                match column(0).and_then(|hex| serde_json::from_slice::<Answer>(&hex::decode(hex).ok()?).ok())
                {
                    Some(answer) => self.accept(answer, names.clone()),
                    None => {
                        (self.staleness.settings, self.staleness.relations, self.staleness.excused) =
                            (true, names.is_some(), true)
                    }
                }
            }
        }
        Ok(())
    }

    fn accept(&mut self, answer: Answer, names: Option<Vec<String>>) {
        self.view.configure(answer.settings);
        self.read_only = answer.read_only;
        self.tracker.default_isolation =
            isolation_named(&answer.isolation).unwrap_or(self.tracker.default_isolation);
        if let Some((names, relations)) = names.zip(answer.relations) {
            self.view.correct(&names, relations);
            self.staleness.asked = names;
        }
    }
}
