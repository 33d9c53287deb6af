//! The flags of `cobra check`.

use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use cobra_adapter::parse::parse_duration;
use cobra_shared::Level;
use cobra_shared::format::Format;
use cobra_verifier::Encoding;

use crate::config::PrunerName;

#[derive(clap::Args)]
pub struct Arguments {
    /// A history file, - for standard input, a folder of Cobra logs or of a Jepsen run, or a data directory
    pub(super) path: PathBuf,
    /// cobra, jsonl, jepsen-edn, jepsen-json, plume or dbcop [default: detected from the content]
    #[arg(long, value_name = "F")]
    pub(super) format: Option<Format>,
    /// strong-session-serializable (the default), serializable, strict-serializable, snapshot-isolation,
    /// generalized-snapshot-isolation, prefix, causal, read-atomic, read-committed, or declared: the level that each
    /// transaction asked for. Elle's names are taken too
    #[arg(long, value_name = "L")]
    pub(super) level: Option<Level>,
    /// Check no other level, and so do not look for the strongest that holds
    #[arg(long)]
    pub(super) only_level: bool,
    /// What every register held at the start, as the file spells it
    #[arg(long, value_name = "VALUE", conflicts_with = "rounds", allow_hyphen_values = true)]
    pub(super) initial_value: Option<String>,
    /// The database's own order of commits, which the writes of each key must keep: a map from transactions to ranks, or a
    /// list of them, in JSON or EDN
    #[arg(long, value_name = "FILE", visible_alias = "transaction-order", conflicts_with = "rounds")]
    pub(super) commit_order: Option<PathBuf>,
    /// Use the continuous verifier, N transactions a round, in bounded memory
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(super) rounds: Option<u32>,
    /// Print one JSON object
    #[arg(long)]
    pub(super) json: bool,
    /// Write each violation's report and certificate here, or the serial order if there is none
    #[arg(long, value_name = "DIR")]
    pub(super) report: Option<PathBuf>,
    /// Answer "undecided" after this long: seconds, or a duration such as 500ms or 2m
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub(super) timeout: Option<Duration>,
    /// Report at most this many independent violations
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    pub(super) max_violations: u32,
    /// Where to compute reachability
    #[arg(long, value_enum, default_value = "auto")]
    pub(super) pruner: PrunerName,
    /// Use at most this many threads [default: one per core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    threads: Option<u32>,
    /// Also print where the time went
    #[arg(long)]
    pub(super) stats: bool,
    #[arg(long, value_enum, hide = true)]
    without: Option<Technique>,
}

/// For the benchmark's ablation.
#[derive(Clone, Copy, ValueEnum)]
enum Technique {
    Pruning,
    Coalescing,
    Combining,
}

impl Arguments {
    pub(super) fn threads(&self) -> usize {
        match self.threads {
            Some(threads) => threads as usize,
            None => crate::config::cores(),
        }
    }

    pub(super) fn encoding(&self) -> Encoding {
        match self.without {
            None => Encoding::Full,
            Some(Technique::Pruning) => Encoding::NoPruning,
            Some(Technique::Coalescing) => Encoding::NoCoalescing,
            Some(Technique::Combining) => Encoding::NoCombining,
        }
    }
}
