//! Prints the tables of docs/performance.md. Run it through scripts/bench.

mod checker;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Parser;
use cobra_integration_tests::generate::{SHAPES, write_logs};

#[derive(Parser)]
enum Command {
    /// Time and memory of `cobra check`
    Check(checker::Arguments),
    /// Write a generated history as Cobra logs
    Generate {
        shape: String,
        transactions: u64,
        folder: PathBuf,
        /// Plant one violation
        #[arg(long)]
        planted: bool,
        /// Fence every session after each 20 transactions
        #[arg(long)]
        fenced: bool,
        #[arg(long, default_value_t = 1)]
        seed: u64,
    },
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Check(arguments) => checker::run(&arguments),
        Command::Generate { shape, transactions, folder, planted, fenced, seed } => {
            let known = || format!("the shapes are {}", SHAPES.map(|(name, _)| name).join(", "));
            let mut shape = SHAPES.iter().find(|(name, _)| *name == shape).with_context(known)?.1;
            (shape.planted, shape.fence_every) = (planted, fenced.then_some(20));
            Ok(write_logs(shape, transactions, seed, &folder)?)
        }
    }
}

/// The `cobra` that was built beside this program.
fn cobra() -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name("cobra"))
}

fn table(title: &str, columns: &[&str]) {
    println!("\n### {title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

fn row(cells: &[String]) {
    println!("| {} |", cells.join(" | "));
}
