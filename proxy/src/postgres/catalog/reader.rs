//! Reads the catalog. Describing relations is most of the cost, so each is described again only
//! when it has changed.

use anyhow::{Context, Result};
use foldhash::HashMap;
use serde::Deserialize;
use tokio_postgres::Client;

use super::derive::Raw;
use super::{Catalog, Oid, Relation, Selection, query, relations_query};

/// Sizes and view definitions take locks. Whatever is locked now is left for next time.
pub(super) const UNLOCKED: &str =
    "NOT IN (SELECT relation FROM pg_locks WHERE mode = 'AccessExclusiveLock' AND relation IS NOT NULL)";
const CHANGED: &str = "c.oid = ANY (ARRAY(SELECT oid FROM (SELECT * FROM versions EXCEPT \
                       SELECT * FROM unnest($1::oid[], $2::text[])) changed))";

/// The server's own message, where there is one.
pub fn run_own<T>(result: Result<T, tokio_postgres::Error>) -> Result<T> {
    result.map_err(|error| {
        error
            .as_db_error()
            .map(|cause| anyhow::anyhow!("{}", cause.message()))
            .unwrap_or_else(|| error.into())
    })
}

/// The first value of the first row; empty for null.
pub(super) async fn text(client: &Client, sql: &str) -> Result<String> {
    let messages = run_own(client.simple_query(sql).await)?;
    let value = messages.iter().find_map(|message| match message {
        tokio_postgres::SimpleQueryMessage::Row(row) => {
            Some(row.try_get(0).ok()?.unwrap_or_default().to_owned())
        }
        _ => None,
    });
    value.context("the database answered with no row")
}

#[derive(Deserialize)]
struct Answer {
    versions: HashMap<Oid, String>,
    /// With only the relations that changed.
    database: Raw,
}

#[derive(Default)]
pub struct Reader {
    known: HashMap<Oid, (String, Relation)>,
}

impl Reader {
    pub async fn read(&mut self, client: &Client, selection: &Selection) -> Result<Catalog> {
        let by_schema = match text(client, "SELECT to_regclass('pg_publication_namespace')").await?.is_empty()
        {
            true => "",
            false => "OR c.relnamespace IN (SELECT pnnspid FROM pg_publication_namespace)",
        };
        let sql = query(include_str!("database.sql"))
            .replace("PUBLISHED_SCHEMAS", by_schema)
            .replace("VERSIONS", &query(include_str!("versions.sql")))
            .replace("RELATIONS", &relations_query(CHANGED));
        let (oids, versions): (Vec<Oid>, Vec<&str>) =
            self.known.iter().map(|(oid, (version, _))| (*oid, version.as_str())).unzip();
        let row = run_own(client.query_one(&sql, &[&oids, &versions]).await)?;
        // With thousands of tables these steps take a while, and clients share this thread.
        let (mut reader, selection) = (std::mem::take(self), selection.clone());
        let merge = move || reader.merge(row.try_get(0)?).map(|raw| (reader, raw));
        let (reader, mut raw) = tokio::task::spawn_blocking(merge).await??;
        *self = reader;
        define_views(client, &mut raw).await;
        Ok(tokio::task::spawn_blocking(move || raw.into_catalog(&selection)).await?)
    }

    fn merge(&mut self, json: &str) -> Result<Raw> {
        let Answer { mut versions, database: mut raw } =
            serde_json::from_str(json).context("the catalog is not as expected")?;
        self.known.retain(|oid, (version, _)| versions.get(oid) == Some(version));
        for relation in raw.relations {
            self.known.insert(relation.oid, (versions.remove(&relation.oid).unwrap_or_default(), relation));
        }
        raw.relations = self.known.values().map(|(_, relation)| relation.clone()).collect();
        raw.relations.sort_unstable_by_key(|relation| relation.oid);
        Ok(raw)
    }
}

async fn define_views(client: &Client, raw: &mut Raw) {
    let views = raw.views_over_tagged_tables();
    if views.is_empty() {
        return;
    }
    let sql = format!("SELECT DISTINCT v, pg_get_viewdef(v) FROM unnest($1::oid[]) v WHERE v {UNLOCKED}");
    for row in client.query(&sql, &[&views]).await.unwrap_or_default() {
        let at = raw.relations.binary_search_by_key(&row.try_get(0).ok(), |relation| Some(relation.oid));
        if let Some(view) = at.ok().map(|at| &mut raw.relations[at]).filter(|view| view.kind == 'v') {
            view.definition = row.try_get(1).ok();
        }
    }
}
