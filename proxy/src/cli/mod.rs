//! The command line.

mod around;
mod check;
mod demo;
mod doctor;
mod run;
mod setup;

use std::io::{ErrorKind, IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};
use cobra_shared::report::Verdict;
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
    #[command(
        after_help = "Around a command, it exits with the command's own failure, or else as check does."
    )]
    Run {
        #[command(flatten)]
        flags: run::Run,
        #[command(flatten)]
        around: around::Around,
    },
    /// Prepare a database for tagging; safe to run again
    #[command(after_help = cobra_postgres::DIRECT_CLIENTS)]
    Setup(setup::Arguments),
    /// Remove all that setup added
    #[command(after_help = cobra_postgres::DIRECT_CLIENTS)]
    Teardown(setup::Arguments),
    /// Verify a recorded history
    #[command(
        after_help = "Exits 0 for ok, 1 for a violation, 2 for bad input or usage, and 3 for undecided."
    )]
    Check(check::Arguments),
    /// Catch a double booking on a throwaway PostgreSQL
    Demo(demo::Arguments),
    /// Check the configuration and the database, and say how to fix what is wrong
    #[command(after_help = "Takes the flags of run. Exits 0 if nothing failed, and 1 otherwise.")]
    Doctor(doctor::Arguments),
    /// Drive a database with a standard workload
    Workload(crate::workload::Arguments),
    /// Verify what proxies publish to NATS, or what an application records in a data directory
    Verify(run::Verify),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the man page
    Man {
        /// Write it here instead, with a page for each command
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
}

pub fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Check(arguments) => check::run(arguments),
        Command::Run { flags, around } if around.is_wanted() => {
            block_on_threads(flags.threads, around.run(&flags))
        }
        Command::Run { flags, .. } => block_on_threads(flags.threads, run::run(flags)),
        Command::Setup(arguments) => block_on(setup::set_up(arguments)),
        Command::Teardown(arguments) => block_on(setup::tear_down(arguments)),
        Command::Doctor(arguments) => block_on(doctor::run(arguments)),
        Command::Workload(arguments) => block_on(workload(arguments)),
        Command::Verify(arguments) => block_on(run::verify(arguments)),
        Command::Completions { shell } => print(|out| {
            clap_complete::generate(shell, &mut Cli::command(), "cobra", out);
            Ok(())
        }),
        Command::Man { out: None } => print(|out| clap_mangen::Man::new(Cli::command()).render(out)),
        Command::Man { out: Some(folder) } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder))
            .map(|()| ExitCode::SUCCESS)
            .with_context(|| format!("cannot write to {}", folder.display())),
        Command::Demo(arguments) => block_on(demo::run(arguments)),
    };
    result.unwrap_or_else(|error| {
        eprintln!("cobra: {}", format!("{error:#}").lines().map(printable).collect::<Vec<_>>().join("\n  "));
        ExitCode::from(2)
    })
}

fn exit_code(verdict: Verdict) -> u8 {
    match verdict {
        Verdict::Ok => 0,
        Verdict::Violation => 1,
        Verdict::Undecided => 3,
    }
}

async fn workload(arguments: crate::workload::Arguments) -> Result<ExitCode> {
    let upstream = arguments.upstream()?;
    crate::workload::run(&arguments, &upstream, crate::protocols::support(upstream.protocol).store).await?;
    Ok(ExitCode::SUCCESS)
}

/// A reader that leaves early, as `head` does, is no error.
fn print(generate: impl FnOnce(&mut Vec<u8>) -> std::io::Result<()>) -> Result<ExitCode> {
    let mut text = Vec::new();
    generate(&mut text)?;
    match std::io::stdout().write_all(&text) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn block_on(command: impl Future<Output = Result<ExitCode>>) -> Result<ExitCode> {
    block_on_threads(None, command)
}

/// Half the cores by default: threads that have little to do spend their time waking each other.
fn block_on_threads(
    threads: Option<u16>,
    command: impl Future<Output = Result<ExitCode>>,
) -> Result<ExitCode> {
    let half = crate::config::cores().div_ceil(2);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads.map_or(half, usize::from))
        .enable_all()
        .thread_stack_size(cobra_postgres::STACK_BYTES)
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
