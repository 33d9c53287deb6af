//! Adds the hidden columns and the fence table to a database, and removes them.

use std::time::Duration;

use anyhow::Result;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::catalog::{Catalog, PREVIOUS, Relation, SCHEMA, TAG, quote, run_own};

/// One transaction's worth of DDL.
pub struct Step {
    pub what: String,
    pub sql: String,
}

/// The fence table has no index and its owner's schema, so that hiding it hides all of it. Clients
/// may update its two columns, which does not let them lock the table.
const CREATE_FENCE: &str = "\
CREATE SCHEMA IF NOT EXISTS _cobra;
CREATE TABLE _cobra.fence (id int, tag uuid, prev uuid);
ALTER TABLE _cobra.fence REPLICA IDENTITY FULL;
INSERT INTO _cobra.fence VALUES (1, gen_random_uuid());
GRANT USAGE ON SCHEMA _cobra TO PUBLIC;
GRANT SELECT, UPDATE (tag, prev) ON _cobra.fence TO PUBLIC;";

/// The default comes after the column, so existing rows are not rewritten.
pub fn add_columns(table: &str) -> String {
    format!(
        "ALTER TABLE {table} ADD COLUMN IF NOT EXISTS {TAG} uuid, ADD COLUMN IF NOT EXISTS {PREVIOUS} uuid, \
         ALTER COLUMN {TAG} SET DEFAULT gen_random_uuid();"
    )
}

pub fn drop_columns(table: &str) -> String {
    format!("ALTER TABLE {table} DROP COLUMN IF EXISTS {TAG}, DROP COLUMN IF EXISTS {PREVIOUS};")
}

/// The user's tables, partitions apart, in a fixed order.
pub fn tables(catalog: &Catalog) -> Vec<&Relation> {
    let mut tables: Vec<&Relation> = catalog
        .relations()
        .map(|r| &**r)
        .filter(|r| r.is_table() && r.root.is_none() && !r.is_system())
        .collect();
    tables.sort_by_key(|table| table.oid);
    tables
}

fn untag(table: &Relation) -> Step {
    Step { what: format!("untag {}.{}", table.schema, table.name), sql: drop_columns(&table.qualified()) }
}

/// What is still to do. A database with nothing to tag gets a fence table only if `always`.
pub fn steps(catalog: &Catalog, always: bool) -> Vec<Step> {
    let mut steps = Vec::new();
    for table in tables(catalog) {
        match &table.obstacle {
            None if !table.is_tagged() => {
                steps.push(Step {
                    what: format!("tag {}.{}", table.schema, table.name),
                    sql: add_columns(&table.qualified()),
                });
            }
            // The columns would now disturb a function, a view or a subscriber.
            Some(obstacle)
                if table.has_hidden()
                    && ["columns", "whole row"].iter().any(|end| obstacle.ends_with(end)) =>
            {
                steps.push(untag(table))
            }
            _ => {}
        }
    }
    let published = tables(catalog).iter().all(|table| table.obstacle.is_some())
        && tables(catalog).iter().any(|t| t.obstacle.as_ref().is_some_and(|o| o.contains("published")));
    if !catalog.has_fence
        && !published
        && (always || tables(catalog).iter().any(|table| table.obstacle.is_none()))
    {
        steps.insert(0, Step { what: "create the fence table".into(), sql: CREATE_FENCE.into() });
    }
    steps
}

/// What goes before a teardown. A proxy stops using a table's tags when their default is gone.
pub fn withdrawal_steps(catalog: &Catalog) -> Vec<Step> {
    let withdraw = |table: &Relation| Step {
        what: format!("stop tagging {}.{}", table.schema, table.name),
        sql: format!("ALTER TABLE {} ALTER COLUMN {TAG} DROP DEFAULT;", table.qualified()),
    };
    tables(catalog).into_iter().filter(|table| table.is_tagged()).map(withdraw).collect()
}

/// Returns once running proxies have had time to see a change, if any is connected.
pub async fn let_proxies_notice(client: &Client) -> Result<()> {
    let others = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'cobra' \
                  AND pid <> pg_backend_pid()";
    if !run_own(client.query(others, &[]).await)?.is_empty() {
        tokio::time::sleep(Duration::from_secs(3)).await;
    }
    Ok(())
}

/// Through a proxy the catalog shows nothing of what setup added.
pub async fn ensure_direct(client: &Client, catalog: &Catalog) -> Result<()> {
    let exists = run_own(client.query_one("SELECT to_regnamespace($1::text) IS NOT NULL", &[&SCHEMA]).await)?;
    anyhow::ensure!(
        catalog.schemas.contains_key(SCHEMA) || !exists.try_get::<_, bool>(0)?,
        "this URL names a Cobra proxy; give the database's own"
    );
    Ok(())
}

pub fn teardown_steps(catalog: &Catalog) -> Vec<Step> {
    let mut steps: Vec<Step> =
        tables(catalog).into_iter().filter(|table| table.has_hidden()).map(untag).collect();
    if catalog.schemas.contains_key(SCHEMA) {
        let sql = format!("DROP TABLE IF EXISTS {0}.fence;\nDROP SCHEMA {0};", quote(SCHEMA));
        steps.push(Step { what: "drop the fence table".into(), sql });
    }
    steps
}

fn is_locked(error: &tokio_postgres::Error) -> bool {
    [SqlState::LOCK_NOT_AVAILABLE, SqlState::T_R_DEADLOCK_DETECTED]
        .iter()
        .any(|state| error.code() == Some(state))
}

/// Waiting for a lock would hold up every query behind it, so each attempt gives up soon.
pub async fn apply(client: &Client, step: &Step) -> Result<()> {
    for _ in 0..20 {
        match client.batch_execute(&step.sql).await {
            Err(error) if is_locked(&error) => tokio::time::sleep(Duration::from_millis(500)).await,
            Err(error) if error.code() == Some(&SqlState::DEPENDENT_OBJECTS_STILL_EXIST) => {
                let detail = error.as_db_error().and_then(|error| error.detail()).unwrap_or_default();
                anyhow::bail!("{detail}; recreate it through the proxy, or with a list of columns");
            }
            result => return run_own(result),
        }
    }
    anyhow::bail!("it stayed locked by another transaction; try again")
}

/// Tries each step once. Returns whether any should be tried again soon.
pub async fn apply_quietly(client: &Client, database: &str, steps: &[Step]) -> bool {
    let mut locked = false;
    for Step { what, sql } in steps {
        match client.batch_execute(sql).await {
            Ok(()) => tracing::info!(database, step = what, "changed the schema"),
            Err(error) if is_locked(&error) => locked = true,
            result => {
                _ = run_own(result).inspect_err(|error| {
                    tracing::warn!(database, step = what, "cannot change the schema: {error:#}")
                })
            }
        }
    }
    locked
}
