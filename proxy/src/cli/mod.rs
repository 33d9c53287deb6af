//! The command line.

mod check;
mod demo;
mod run;
mod setup;

use std::io::IsTerminal;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use tracing_subscriber::EnvFilter;

use crate::config::LogFormat;
use crate::render::printable;

/// Verifies, continuously, that a database's transactions are serializable.
#[derive(Parser)]
#[command(name = "cobra", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Proxy a database, and verify its history
    Run(run::Run),
    /// Prepare a database for tagging; safe to run again
    Setup(setup::Arguments),
    /// Remove all that setup added
    Teardown(setup::Arguments),
    /// Verify a recorded history
    #[command(
        after_help = "Exits 0 for ok, 1 for a violation, 2 for bad input or usage, and 3 for undecided."
    )]
    Check(check::Arguments),
    /// Catch a write skew on a throwaway PostgreSQL
    Demo(demo::Arguments),
}

pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Check(arguments) => check::run(arguments),
        Command::Run(arguments) => block_on(run::run(arguments)),
        Command::Setup(arguments) => block_on(setup::run(arguments, true)),
        Command::Teardown(arguments) => block_on(setup::run(arguments, false)),
        Command::Demo(arguments) => block_on(demo::run(arguments)),
    };
    result.unwrap_or_else(|error| {
        eprintln!("cobra: {}", format!("{error:#}").lines().map(printable).collect::<Vec<_>>().join("\n  "));
        ExitCode::from(2)
    })
}

fn block_on(command: impl Future<Output = Result<ExitCode>>) -> Result<ExitCode> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_stack_size(crate::serve::WORKER_STACK)
        .build()?;
    let result = runtime.block_on(command);
    runtime.shutdown_background();
    result
}

/// `COBRA_LOG` filters the log as `RUST_LOG` would.
fn start_logging(format: LogFormat, default_level: &str) {
    let filter = EnvFilter::try_from_env("COBRA_LOG")
        .unwrap_or_else(|_| EnvFilter::new(format!("warn,cobra={default_level}")));
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    match format {
        LogFormat::Text => logger.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => logger.json().flatten_event(true).init(),
    }
}
