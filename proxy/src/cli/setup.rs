//! `cobra setup` and `cobra teardown`.

use std::process::ExitCode;

use anyhow::{Result, ensure};

use super::run::Target;
use crate::config::{Listener, Protocol};
use crate::postgres::upstream::Connector;
use crate::postgres::{catalog, selection, setup};
use crate::render::printable;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: Target,
    /// Print what would be done, and do nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(arguments: Arguments, adding: bool) -> Result<ExitCode> {
    let mut config = arguments.target.config()?;
    // The admin API plays no part here.
    config.admin = Default::default();
    config.complete()?;
    for audit in &config.audits {
        match audit.upstream()?.protocol {
            Protocol::Postgres => postgres(audit, adding, arguments.dry_run).await?,
            _ if adding => println!("Nothing to do: values are tagged as they are written."),
            _ => {
                let count = crate::http::teardown(audit, arguments.dry_run).await?;
                println!(
                    "{} the tags of {count} values.",
                    if arguments.dry_run { "Would remove" } else { "Removed" }
                );
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn postgres(audit: &Listener, adding: bool, dry_run: bool) -> Result<()> {
    let upstream = audit.upstream()?;
    let client = Connector::new(upstream)?.connect_own(&upstream.database, "1s").await?;
    let catalog = catalog::Reader::default().read(&client, &selection(audit)).await?;
    setup::ensure_direct(&client, &catalog).await?;
    for pattern in selection(audit).unmatched(&setup::tables(&catalog)) {
        eprintln!("cobra: no table matches {pattern:?}");
    }
    let (mut steps, prefix) = (
        if adding { Vec::new() } else { setup::withdrawal_steps(&catalog) },
        if dry_run { "-- " } else { "" },
    );
    let (withdrawals, mut failed) = (steps.len(), 0);
    steps.extend(if adding { setup::steps(&catalog, true) } else { setup::teardown_steps(&catalog) });
    for (index, step) in steps.iter().enumerate() {
        if index == withdrawals && index > 0 && !dry_run {
            setup::let_proxies_notice(&client).await?;
        }
        if dry_run {
            println!("{}", step.sql);
        } else if let Err(error) = setup::apply(&client, step).await {
            eprintln!("cobra: {}", printable(&format!("cannot {}: {error:#}", step.what)));
            failed += 1;
        } else {
            println!("{}: done", printable(&step.what));
        }
    }
    for table in setup::tables(&catalog).into_iter().filter(|_| adding) {
        let left = table
            .obstacle
            .iter()
            .map(|why| printable(&format!("{}.{} is not audited: {why}", table.schema, table.name)));
        left.for_each(|line| println!("{prefix}{line}"));
    }
    if steps.is_empty() {
        println!("{prefix}Nothing to do.");
    }
    ensure!(
        failed == 0,
        "{failed} of {} steps failed; the others are done, and running this again is safe",
        steps.len()
    );
    Ok(())
}
