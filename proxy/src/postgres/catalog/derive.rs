//! Works out from the raw catalog which tables can be audited, and what can change them unseen.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use cobra_shared::event::Table;
use foldhash::{HashMap, HashSet};
use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::body::Body;
use super::{Audited, Catalog, Function, Oid, Relation, SCHEMA, Schema, TAG, new_stamp};

/// A table of at most this many pages is small.
pub(super) const SMALL_PAGES: i64 = 16;

/// Which tables the operator wants audited: patterns with `*`, for `table` or `schema.table`.
#[derive(Clone, Default)]
pub struct Selection {
    pub include: Vec<String>,
    pub exclude: Vec<String>,
}

fn matches(pattern: &str, relation: &Relation) -> bool {
    let name = if pattern.contains('.') {
        format!("{}.{}", relation.schema, relation.name)
    } else {
        relation.name.clone()
    };
    let pattern = format!("(?s)^{}$", regex::escape(pattern).replace(r"\*", ".*"));
    regex::Regex::new(&pattern).is_ok_and(|pattern| pattern.is_match(&name))
}

impl Selection {
    fn admits(&self, relation: &Relation) -> bool {
        let any = |patterns: &[String]| patterns.iter().any(|pattern| matches(pattern, relation));
        (self.include.is_empty() || any(&self.include)) && !any(&self.exclude)
    }

    /// The patterns that may be typing mistakes.
    pub fn unmatched(&self, tables: &[&Relation]) -> Vec<String> {
        let patterns = self.include.iter().chain(&self.exclude);
        patterns.filter(|pattern| !tables.iter().any(|table| matches(pattern, table))).cloned().collect()
    }

    /// Naming a table in full overrides a guess that tagging would disturb a function.
    fn insists_on(&self, relation: &Relation) -> bool {
        self.include.iter().any(|pattern| !pattern.contains('*') && matches(pattern, relation))
    }
}

#[derive(Deserialize)]
struct RawFunction {
    name: String,
    returns: Option<Oid>,
    takes_rows: bool,
    body: String,
}

#[derive(Deserialize)]
struct ForeignKey {
    child: Oid,
    parent: Oid,
    deletes: bool,
    updates: bool,
    child_columns: Vec<i16>,
    parent_columns: Vec<i16>,
}

#[derive(Deserialize)]
struct Rule {
    owner: Oid,
    uses: Oid,
    writes: bool,
    whole_row: bool,
}

#[derive(Deserialize)]
pub(super) struct Raw {
    pub relations: Vec<Relation>,
    schemas: Vec<Schema>,
    function_kinds: HashMap<String, u8>,
    functions: Vec<RawFunction>,
    foreign_keys: Vec<ForeignKey>,
    rules: Vec<Rule>,
    obstacles: Vec<(Oid, String)>,
}

/// What is found of a table or any of its partitions.
#[derive(Default)]
struct Findings {
    changes_unseen: bool,
    rewrites_rows: bool,
    keys_cascade: bool,
    obstacle: Option<String>,
    /// An obstacle that rests on a guess.
    suspicion: Option<String>,
}

impl Raw {
    pub fn views_over_tagged_tables(&self) -> Vec<Oid> {
        let tagged: HashSet<Oid> = self
            .relations
            .iter()
            .filter(|relation| relation.is_tagged())
            .map(|relation| relation.oid)
            .collect();
        self.rules
            .iter()
            .filter(|rule| !rule.writes && tagged.contains(&rule.uses))
            .map(|rule| rule.owner)
            .collect()
    }

    pub fn into_catalog(mut self, selection: &Selection) -> Catalog {
        let bodies: Vec<Body> = self.functions.iter().map(|function| Body::new(&function.body)).collect();
        let functions = self.summarise_functions(&bodies);
        let mut findings: HashMap<Oid, Findings> = HashMap::default();
        let roots: HashMap<Oid, Oid> =
            self.relations.iter().map(|r| (r.oid, r.root.unwrap_or(r.oid))).collect();
        let root = |oid: Oid| roots.get(&oid).copied().unwrap_or(oid);
        for (oid, obstacle) in &self.obstacles {
            findings.entry(root(*oid)).or_default().obstacle = Some(obstacle.clone());
        }
        for rule in &self.rules {
            let found = findings.entry(root(rule.uses)).or_default();
            found.changes_unseen |= rule.writes;
            found.suspicion =
                found.suspicion.take().or(rule.whole_row.then(|| "a view or rule uses its whole row".into()));
        }
        let writers = || bodies.iter().filter(|body| body.inserts_or_deletes());
        let writes_anywhere =
            |name: &String| functions.get(name).is_some_and(|function| function.writes_anywhere);
        // Any write can fire such a trigger, through a cascade.
        let nothing_is_safe = self
            .relations
            .iter()
            .any(|relation| relation.triggers.iter().any(|trigger| writes_anywhere(&trigger.function)));
        let written_views: HashSet<Oid> = self
            .relations
            .iter()
            .filter(|r| r.kind == 'v' && !r.is_system() && writers().any(|body| body.mentions(&r.name)))
            .map(|r| r.oid)
            .collect();
        let mut behind_views = written_views;
        while let Some(rule) = self
            .rules
            .iter()
            .find(|rule| behind_views.contains(&rule.owner) && !behind_views.contains(&rule.uses))
        {
            behind_views.insert(rule.uses);
        }
        for relation in self.relations.iter().filter(|relation| relation.is_table() && !relation.is_system())
        {
            let found = findings.entry(root(relation.oid)).or_default();
            found.changes_unseen |= nothing_is_safe || behind_views.contains(&relation.oid);
            self.examine(relation, &bodies, found);
        }

        let mut audited: HashMap<Oid, Arc<Audited>> = HashMap::default();
        for relation in
            self.relations.iter_mut().filter(|r| r.is_table() && r.root.is_none() && !r.is_system())
        {
            let found = findings.entry(relation.oid).or_default();
            relation.obstacle = match &relation.key {
                _ if !selection.admits(relation) => Some("it is excluded".into()),
                None => Some("it has no primary key".into()),
                Some(key) if key.deferrable => Some("its primary key is deferrable".into()),
                Some(_) => found
                    .obstacle
                    .take()
                    .or(found.suspicion.take().filter(|_| !selection.insists_on(relation))),
            };
            if let (Some(key), None, true) = (&relation.key, &relation.obstacle, relation.is_tagged()) {
                let table = Table {
                    id: table_id(relation),
                    name: display_name(relation),
                    changes_unseen: found.changes_unseen,
                };
                let small = AtomicBool::new(relation.kind == 'r' && relation.pages <= SMALL_PAGES);
                audited.insert(
                    relation.oid,
                    Arc::new(Audited {
                        table: table.into(),
                        key: key.columns.clone(),
                        small,
                        rewrites_rows: found.rewrites_rows,
                    }),
                );
            }
        }
        let mut catalog = Catalog {
            loaded: true,
            functions,
            function_kinds: self.function_kinds,
            stamp: new_stamp().into(),
            ..Catalog::default()
        };
        catalog.cascade_targets = audited
            .iter()
            .filter(|(oid, _)| findings[oid].keys_cascade)
            .map(|(_, audited)| audited.table.id)
            .collect();
        catalog.schemas = self.schemas.into_iter().map(|schema| (schema.name.clone(), schema)).collect();
        let mut uses: HashMap<Oid, Vec<Oid>> = HashMap::default();
        self.rules.iter().for_each(|rule| uses.entry(rule.owner).or_default().push(rule.uses));
        let updating = self.foreign_keys.iter().filter(|key| key.updates);
        let cascades: HashSet<(Oid, i16)> = updating
            .flat_map(|key| key.parent_columns.iter().map(|&column| (root(key.parent), column)))
            .collect();
        for mut relation in self.relations {
            relation.audited = audited.get(&root(relation.oid)).cloned();
            relation.uses = uses.remove(&relation.oid).filter(|_| relation.kind == 'v').unwrap_or_default();
            let cascading = relation
                .columns
                .iter()
                .filter(|column| cascades.contains(&(root(relation.oid), column.number)));
            relation.cascading_columns = cascading.map(|column| column.name.clone()).collect();
            catalog.has_fence |= relation.schema == SCHEMA && relation.name == "fence";
            catalog.hides_anything |= relation.has_hidden() || relation.schema == SCHEMA;
            catalog.hides_in_middle |= !relation.hides_at_end();
            let relation = Arc::new(relation);
            catalog.by_name.entry(relation.name.clone()).or_default().push(relation.clone());
            catalog.by_oid.insert(relation.oid, relation);
        }
        catalog
    }

    /// A function may do whatever those that it names may do.
    fn summarise_functions(&self, bodies: &[Body]) -> HashMap<String, Function> {
        let tables: HashSet<String> = self
            .relations
            .iter()
            .filter(|r| !r.is_system() && r.kind != 'S')
            .map(|r| r.name.to_lowercase())
            .collect();
        let mut functions: HashMap<String, Function> = HashMap::default();
        for (raw, body) in self.functions.iter().zip(bodies) {
            let function = functions
                .entry(raw.name.clone())
                .or_insert(Function { returns: raw.returns, ..Function::default() });
            function.returns = function.returns.filter(|_| function.returns == raw.returns);
            function.takes_rows |= raw.takes_rows;
            function.writes_anywhere |= body.writes_anywhere();
            function.touches_tables |=
                body.writes_anywhere() || body.words.iter().any(|word| tables.contains(word));
            function.changes_session |= body.changes_session();
            function.changes_schema |= body.changes_schema();
        }
        let flags = |f: &Function| [f.touches_tables, f.writes_anywhere, f.changes_session, f.changes_schema];
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for (raw, body) in self.functions.iter().zip(bodies) {
                let called = body.words.iter().chain([&raw.name]).filter_map(|word| functions.get(word));
                let merged = called
                    .map(flags)
                    .fold([false; 4], |all, one| std::array::from_fn(|at| all[at] | one[at]));
                if let Some(f) = functions.get_mut(&raw.name).filter(|function| flags(function) != merged) {
                    [f.touches_tables, f.writes_anywhere, f.changes_session, f.changes_schema] = merged;
                    changed = true;
                }
            }
        }
        functions
    }

    fn examine(&self, relation: &Relation, bodies: &[Body], found: &mut Findings) {
        let key = || relation.key.iter().flat_map(|key| &key.columns).map(|column| column.name.as_str());
        found.rewrites_rows |= relation.triggers.iter().any(|trigger| trigger.before_row);
        found.changes_unseen |=
            relation.unlogged || relation.row_security || relation.has_rules || found.rewrites_rows;
        for foreign in self.foreign_keys.iter().filter(|foreign| foreign.child == relation.oid) {
            let in_key = relation
                .columns
                .iter()
                .any(|c| foreign.child_columns.contains(&c.number) && key().any(|name| name == c.name));
            found.changes_unseen |= foreign.deletes;
            found.keys_cascade |= foreign.updates && in_key;
        }
        if relation.columns.iter().any(|column| column.generated && key().any(|name| name == column.name)) {
            found.obstacle = Some("its primary key is a generated column".into());
        }
        for trigger in &relation.triggers {
            if trigger.whole_row || trigger.function == "suppress_redundant_updates_trigger" {
                found.suspicion =
                    Some(format!("the trigger that runs {} uses its whole row", trigger.function));
            }
        }
        for (function, body) in self.functions.iter().zip(bodies) {
            let (mentions, returns) = (body.mentions(&relation.name), function.returns == Some(relation.oid));
            let mut triggers =
                relation.triggers.iter().filter(|trigger| trigger.function == function.name).peekable();
            found.changes_unseen |= mentions && body.inserts_or_deletes();
            if (triggers.peek().is_some() && body.uses_trigger_row())
                || (mentions && body.depends_on_columns(returns))
                || (returns && !body.has_star())
            {
                found.suspicion =
                    Some(format!("the function {} depends on its list of columns", function.name));
            }
            let before_update = triggers.any(|trigger| trigger.before_row && trigger.on_update);
            if key().any(|column| {
                (mentions && body.assigns(&relation.name, column))
                    || (before_update && body.assigns_new(column))
            }) {
                found.obstacle = Some(format!("the function {} can change its primary key", function.name));
            }
        }
    }
}

fn display_name(relation: &Relation) -> String {
    if relation.schema == "public" {
        relation.name.clone()
    } else {
        format!("{}.{}", relation.schema, relation.name)
    }
}

/// The same in every proxy. It changes if the table is tagged anew, or gets another key.
fn table_id(relation: &Relation) -> u64 {
    let tag = relation.columns.iter().find(|column| column.name == TAG).map(|column| column.number);
    let digest =
        Sha256::digest(format!("{} {tag:?} {:?}", relation.oid, relation.key.as_ref().map(|key| key.oid)));
    digest[..8].iter().fold(0, |id, &byte| id << 8 | u64::from(byte))
}
