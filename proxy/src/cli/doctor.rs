//! `cobra doctor`: what would stop an audit, or weaken it, and how to fix each. It changes nothing.

use std::process::ExitCode;

use anyhow::Result;
use futures_util::TryStreamExt;
use serde_json::json;
use tokio_postgres::Client;

use super::run::Run;
use crate::config::{Config, Listener, Protocol, SslMode};
use crate::http::Own;
use crate::postgres::upstream::Connector;
use crate::postgres::{catalog, selection, setup};
use crate::render::printable;
use crate::tls::Identity;

#[derive(Default)]
struct Findings {
    failures: usize,
}

impl Findings {
    fn ok(&self, text: &str) {
        println!("ok    {}", printable(text));
    }

    fn warn(&self, text: &str, fix: &str) {
        println!("warn  {}\n      fix: {}", printable(text), printable(fix));
    }

    fn fail(&mut self, text: &str, fix: &str) {
        self.failures += 1;
        println!("FAIL  {}\n      fix: {}", printable(text), printable(fix));
    }

    fn check<T>(&mut self, what: &str, result: Result<T>, fix: &str) -> Option<T> {
        result.inspect(|_| self.ok(what)).map_err(|error| self.fail(&format!("{what}: {error:#}"), fix)).ok()
    }
}

pub async fn run(arguments: Run) -> Result<ExitCode> {
    let mut findings = Findings::default();
    if let Some(config) = findings.check("configuration", arguments.config(), "see docs/configuration.md") {
        process(&mut findings, &config).await;
        for audit in &config.audits {
            println!("\naudit {}", printable(audit.name()?));
            database(&mut findings, audit).await?;
        }
    }
    Ok(ExitCode::from(u8::from(findings.failures > 0)))
}

async fn process(findings: &mut Findings, config: &Config) {
    let folder = config.data_dir();
    let existing = folder.ancestors().find(|path| path.exists()).unwrap_or(".".as_ref());
    let writable = tempfile::tempfile_in(existing).map_err(Into::into);
    findings.check(
        &format!("data directory {}", folder.display()),
        writable,
        "give --data-dir a folder that this user can write",
    );
    let addresses =
        config.audits.iter().filter_map(|audit| audit.address().ok()).chain([config.admin.listen]);
    for (address, error) in
        addresses.filter_map(|address| Some((address, std::net::TcpListener::bind(address).err()?)))
    {
        findings.warn(
            &format!("cannot listen on {address}: {error}"),
            "none if Cobra is running; otherwise change --listen or --admin",
        );
    }
    for files in config.audits.iter().map(|audit| &audit.tls).chain([&config.admin.tls]).flatten() {
        findings.check(
            &format!("certificate {}", files.certificate.display()),
            Identity::load(files),
            "give a PEM chain and its own key",
        );
    }
    if config.nats.url.is_some() {
        let account = async {
            let jetstream = async_nats::jetstream::new(crate::cluster::connect(&config.nats, false).await?);
            Ok(jetstream.stream_names().try_next().await?)
        };
        findings.check(
            "NATS JetStream",
            account.await,
            "check the URL and credentials, and start nats-server with -js",
        );
    }
    match (cobra_verifier::gpu_device(), config.verifier.pruner) {
        (Ok(name), _) => findings.ok(&format!("GPU {name}")),
        (Err(why), crate::config::PrunerName::Gpu) => findings
            .fail(&format!("no GPU: {why}"), "install the CUDA driver and NVRTC, or set pruner = \"auto\""),
        (Err(why), _) => findings.ok(&format!("no GPU, and none is needed ({why})")),
    }
}

async fn database(findings: &mut Findings, audit: &Listener) -> Result<()> {
    let upstream = audit.upstream()?;
    if audit.tls.is_none() && !audit.address()?.ip().is_loopback() {
        findings.warn(
            "applications reach the proxy over the network without TLS",
            "give --tls-cert and --tls-key",
        );
    }
    let is_local = upstream.host == "localhost"
        || upstream.host.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback());
    if upstream.ssl_mode < SslMode::VerifyFull && !is_local {
        findings.warn(
            "the database's identity is not verified",
            "add sslmode=verify-full to the URL, or use its https form",
        );
    }
    let (what, fix) = (
        format!("connection to {upstream}"),
        "check the URL's host, port, user and password, and that the database is up",
    );
    if upstream.protocol != Protocol::Postgres {
        let probe = async {
            let own = Own::connect(upstream).await?;
            // Clients bring their own credentials, so the proxy may have none.
            if upstream.protocol == Protocol::Etcd {
                own.call("maintenance/status", json!({}))
                    .await
                    .or_else(|refused| if refused.0 == 14 { Err(refused) } else { Ok(json!({})) })?;
            }
            Ok(())
        };
        findings.check(&what, probe.await, fix);
        return Ok(());
    }
    let connection = async { Connector::new(upstream)?.connect_own(&upstream.database, "1s").await };
    if let Some(client) = findings.check(&what, connection.await, fix)
        && let Err(error) = postgres(findings, audit, &client).await
    {
        findings.fail(&format!("cannot read the catalog: {error:#}"), "let the URL's user read pg_catalog");
    }
    Ok(())
}

async fn postgres(findings: &mut Findings, audit: &Listener, client: &Client) -> Result<()> {
    let database = catalog::quote(&audit.upstream()?.database);
    // The proxy's own session sets its level, so the default is looked up.
    let facts = "SELECT pg_is_in_recovery(), has_database_privilege(current_database(), 'CREATE'), reset_val \
                 FROM pg_settings WHERE name = 'default_transaction_isolation'";
    let facts = client.query_typed_one(facts, &[]).await?;
    if facts.try_get(0)? {
        findings
            .fail("the server is a standby, which takes no tags or fences", "point the URL at the primary");
    }
    match facts.try_get(2)? {
        "serializable" => findings.ok("transactions are serializable by default"),
        level => findings.warn(
            &format!("transactions are {level} by default, which permits anomalies; those get the blame isolation_level"),
            &format!("ALTER DATABASE {database} SET default_transaction_isolation = serializable, and retry on SQLSTATE 40001"),
        ),
    }
    let catalog = catalog::Reader::default().read(client, &selection(audit)).await?;
    if let Err(error) = setup::ensure_direct(client, &catalog).await {
        findings.fail(&format!("{error:#}"), "change --upstream");
        return Ok(());
    }
    for pattern in selection(audit).unmatched(&setup::tables(&catalog)) {
        findings.warn(&format!("no table matches {pattern:?}"), "check include and exclude");
    }
    let needed = if audit.auto_setup { "start cobra run, which has --auto-setup" } else { "run cobra setup" };
    match (catalog.has_fence, facts.try_get(1)?) {
        (true, _) => findings.ok("the fence table exists"),
        (false, true) if audit.auto_setup => findings.ok("the fence table will be created"),
        (false, true) => findings.fail("the fence table is missing", needed),
        (false, false) => findings.fail(
            "this user cannot create the fence table",
            &format!("GRANT CREATE ON DATABASE {database} to it, then {needed}"),
        ),
    }
    let owned = client
        .query_typed(
            "SELECT oid FROM pg_class WHERE relkind IN ('r', 'p') AND pg_has_role(relowner, 'USAGE')",
            &[],
        )
        .await?;
    let owned: foldhash::HashSet<u32> = owned.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?;
    let tables = setup::tables(&catalog);
    for table in &tables {
        let name = format!("{}.{}", table.schema, table.name);
        match &table.obstacle {
            Some(why) if why.contains("primary key") => {
                findings.warn(&format!("{name} is not audited: {why}"), "give it a plain primary key")
            }
            Some(why) => findings.warn(
                &format!("{name} is not audited: {why}"),
                "see \"Tables that are left out\" in docs/postgres.md",
            ),
            None if table.is_tagged() => {}
            None if !owned.contains(&table.oid) => findings.fail(
                &format!("{name} is not tagged, and this user does not own it"),
                "run cobra setup as its owner",
            ),
            None => findings.warn(&format!("{name} is not tagged"), needed),
        }
    }
    findings.ok(&format!(
        "{} of {} tables are audited",
        tables.iter().filter(|table| table.audited.is_some()).count(),
        tables.len()
    ));
    Ok(())
}
