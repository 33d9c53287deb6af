//! Keeps one database's catalog current, over the proxy's own connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Release};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio_postgres::Client;

use super::derive::SMALL_PAGES;
use super::reader::{Reader, UNLOCKED, text};
use super::{Catalog, Selection, query};
use crate::postgres::setup;
use crate::postgres::upstream::Connector;

/// How often the schema is checked while clients are connected, unless that takes too long.
const POLL: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(20);

async fn measure(client: &Client, catalog: &Catalog) {
    let tables = catalog
        .relations()
        .filter(|relation| relation.audited.is_some() && relation.kind == 'r' && relation.root.is_none());
    let oids: Vec<String> = tables.map(|relation| relation.oid.to_string()).collect();
    let sql = format!(
        "SELECT json_object_agg(t, pg_relation_size(t) <= {SMALL_PAGES} * 8192) FROM unnest('{{{}}}'::oid[]) t WHERE t {UNLOCKED}",
        oids.join(",")
    );
    let sizes: Option<foldhash::HashMap<u32, Option<bool>>> =
        text(client, &sql).await.ok().and_then(|json| serde_json::from_str(&json).ok());
    for (oid, small) in sizes.unwrap_or_default() {
        let audited = catalog.relation(oid).and_then(|relation| relation.audited.as_ref());
        audited.zip(small).into_iter().for_each(|(audited, small)| catalog.set_small(audited, small));
    }
}

#[derive(Default)]
struct Own {
    client: Option<Client>,
    reader: Reader,
    fingerprint: String,
    /// When the sizes of the current catalog's tables were last looked at.
    measured: Option<Instant>,
    /// When to try again to tag the tables that could not be locked.
    retry_setup: Option<Instant>,
    last_error: Option<String>,
    warned_of_setup: bool,
}

pub struct Source {
    connector: Arc<Connector>,
    database: String,
    selection: Selection,
    auto_setup: bool,
    /// The catalog, when the last check of it began, and how long a check takes.
    current: Mutex<(Arc<Catalog>, Option<Instant>, Duration)>,
    /// Rises with each new catalog, so that sessions can look without a lock.
    version: AtomicU64,
    own: tokio::sync::Mutex<Own>,
}

impl Source {
    pub fn new(connector: Arc<Connector>, database: &str, selection: Selection, auto_setup: bool) -> Source {
        let database = database.into();
        Source {
            connector,
            database,
            selection,
            auto_setup,
            current: Mutex::default(),
            version: 0.into(),
            own: Default::default(),
        }
    }

    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.current.lock().0.clone()
    }

    /// How old a check may be and still do, so that checking takes a small share of the time.
    pub fn tolerance(&self) -> Duration {
        self.current.lock().2 * 20
    }

    pub fn poll_interval(&self) -> Duration {
        POLL.max(self.tolerance() * 5)
    }

    /// Returns once a check that began no earlier than `max_age` ago has ended.
    pub async fn refresh(&self, max_age: Duration) {
        let wanted = Instant::now().checked_sub(max_age);
        let is_fresh = || self.current.lock().1.is_some_and(|checked| Some(checked) > wanted);
        if is_fresh() {
            return;
        }
        let mut own = self.own.lock().await;
        if is_fresh() {
            return;
        }
        let began = Instant::now();
        let had_client = own.client.is_some();
        let mut checked = self.check_in_time(&mut own).await;
        if checked.is_err() && had_client {
            checked = self.check_in_time(&mut own).await;
        }
        let error = checked.err().map(|error| format!("{error:#}"));
        if let Some(error) = error.as_ref().filter(|_| error != own.last_error) {
            tracing::error!(
                database = self.database,
                "cannot read the schema, so statements may go unaudited: {error}"
            );
        }
        own.last_error = error;
        self.current.lock().1 = Some(began);
    }

    async fn check_in_time(&self, own: &mut Own) -> Result<()> {
        let client = match own.client.take() {
            Some(client) => client,
            None => self.connector.connect_own(&self.database, "200ms").await?,
        };
        tokio::time::timeout(PATIENCE, self.check(&client, own)).await.context("no answer")??;
        own.client = Some(client);
        Ok(())
    }

    async fn check(&self, client: &Client, own: &mut Own) -> Result<()> {
        let fingerprint = async || text(client, &query(include_str!("fingerprint.sql"))).await;
        let began = Instant::now();
        let mut latest = fingerprint().await?;
        let took = began.elapsed();
        if latest != own.fingerprint || own.retry_setup.is_some_and(|due| due < began) {
            self.publish(own.reader.read(client, &self.selection).await?);
            let steps = setup::steps(&self.catalog(), self.connector.upstream.database == self.database);
            if self.auto_setup && !steps.is_empty() {
                own.retry_setup = setup::apply_quietly(client, &self.database, &steps)
                    .await
                    .then(|| Instant::now() + Duration::from_secs(2));
                latest = fingerprint().await?;
                self.publish(own.reader.read(client, &self.selection).await?);
            } else if !steps.is_empty() && !std::mem::replace(&mut own.warned_of_setup, true) {
                tracing::warn!(
                    database = self.database,
                    "some tables are not set up, and go unaudited: run `cobra setup`, or use --auto-setup"
                );
            }
            (own.fingerprint, own.measured) = (latest, None);
        }
        if own.measured.is_none_or(|measured| measured.elapsed() >= self.poll_interval() / 2) {
            measure(client, &self.catalog()).await;
            own.measured = Some(began);
        }
        // The least time is the cost; the rest is a cold connection, or a busy machine.
        let cost = &mut self.current.lock().2;
        *cost = if cost.is_zero() { took.min(Duration::from_millis(2)) } else { took.min(*cost + *cost / 4) };
        Ok(())
    }

    fn publish(&self, catalog: Catalog) {
        self.current.lock().0 = Arc::new(catalog);
        self.version.fetch_add(1, Release);
    }

    /// An open connection would keep the database from being dropped or copied.
    pub async fn disconnect(&self) {
        self.own.lock().await.client = None;
    }
}
