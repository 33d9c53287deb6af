//! `cobra workload`: the benchmarks of the Cobra paper, as ordinary clients.

mod blind;
mod rubis;
mod sql;
mod tpcc;
mod twitter;

use std::cell::RefCell;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use fastrand::Rng;
use futures_util::future::try_join_all;
use hdrhistogram::Histogram;
use indicatif::ProgressBar;
use serde_json::json;

use crate::config::{Protocol, Upstream, parse_duration};
use crate::http::Own;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Name {
    /// TPC-C, with its five transactions
    #[value(alias = "tpc-c")]
    Tpcc,
    /// Tweets, follows and timelines
    #[value(alias = "c-twitter")]
    Twitter,
    /// An auction site
    #[value(alias = "c-rubis")]
    Rubis,
    /// Eight reads or eight blind writes; 90% read
    BlindwRm,
    /// The same; 50% read
    BlindwRw,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// Datastore and etcd run the BlindW pair only
    #[arg(ignore_case = true)]
    name: Name,
    /// The proxy, or the database itself, in the form that run's --upstream takes
    #[arg(long, env = "COBRA_URL", hide_env_values = true)]
    url: String,
    /// Concurrent connections
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..))]
    clients: u16,
    /// How long to run: seconds, or a duration such as 2m
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    duration: Duration,
    /// Commit this many transactions, however long that takes; 0 only loads
    #[arg(long, value_name = "N", conflicts_with = "duration")]
    transactions: Option<u64>,
    /// The size of the data, as a percentage of the paper's
    #[arg(long, value_name = "PERCENT", default_value_t = 100, value_parser = clap::value_parser!(i64).range(1..=100_000))]
    scale: i64,
    /// For TPC-C
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(i64).range(1..=10_000))]
    warehouses: i64,
    /// For PostgreSQL
    #[arg(long, value_name = "LEVEL", default_value = "serializable", value_parser = ["serializable", "repeatable-read", "read-committed"])]
    isolation: String,
    /// Use the data that an earlier run loaded, at the same scale
    #[arg(long)]
    no_load: bool,
    /// Remove the workload's data, and do nothing else
    #[arg(long, conflicts_with = "no_load")]
    clean: bool,
    /// Make the clients' choices repeatable
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Arguments {
    fn scaled(&self, count: i64) -> i64 {
        count * self.scale / 100
    }

    fn label(&self) -> String {
        self.name.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }
}

enum Client {
    Sql(Box<sql::Session>),
    Http(Box<Own>, Protocol),
}

impl Client {
    async fn connect(upstream: &Upstream) -> Result<Client> {
        Ok(match upstream.protocol {
            Protocol::Postgres => Client::Sql(sql::Session::connect(upstream).await?.into()),
            other => Client::Http(Own::connect(upstream).await?.into(), other),
        })
    }

    /// Returns false if it met a conflict, and is to be tried again.
    async fn attempt(&self, settings: &Arguments, random: &mut Rng) -> Result<bool> {
        match self {
            Client::Sql(session) => session.attempt(settings, random).await,
            Client::Http(own, protocol) => blind::attempt(own, *protocol, settings, random).await,
        }
    }
}

fn words(random: &mut Rng, bytes: usize) -> String {
    (0..bytes).map(|at| if at % 6 == 5 { ' ' } else { random.lowercase() }).collect()
}

struct Tally {
    started: u64,
    retries: u64,
    microseconds: Histogram<u64>,
}

pub async fn run(settings: Arguments) -> Result<ExitCode> {
    let mut upstream: Upstream = settings.url.parse()?;
    upstream.password = upstream.password.or(crate::config::Secret::find("COBRA_UPSTREAM_PASSWORD", None)?);
    let is_blind = matches!(settings.name, Name::BlindwRm | Name::BlindwRw);
    ensure!(
        is_blind || upstream.protocol == Protocol::Postgres,
        "Datastore and etcd run only blindw-rm and blindw-rw"
    );
    let progress = ProgressBar::new_spinner().with_message("loading");
    progress.enable_steady_tick(Duration::from_millis(200));
    if !settings.no_load {
        match Client::connect(&upstream).await? {
            Client::Sql(session) => session.load(&settings, &progress).await?,
            Client::Http(own, protocol) => blind::load(&own, protocol, &settings).await?,
        }
    }
    if settings.clean {
        progress.finish_and_clear();
        println!("Removed the data of {}.", settings.label());
        return Ok(ExitCode::SUCCESS);
    }
    let clients = try_join_all((0..settings.clients).map(|_| Client::connect(&upstream))).await?;
    let tally = RefCell::new(Tally { started: 0, retries: 0, microseconds: Histogram::new(3)? });
    let (began, mut seeds) = (Instant::now(), settings.seed.map_or_else(Rng::new, Rng::with_seed));
    let drive = async |client: &Client, mut seeds: Rng| -> Result<()> {
        while settings
            .transactions
            .map_or(began.elapsed() < settings.duration, |wanted| tally.borrow().started < wanted)
        {
            let (start, choices, mut retries) = (Instant::now(), seeds.fork(), 0);
            tally.borrow_mut().started += 1;
            while !client.attempt(&settings, &mut choices.clone()).await? {
                retries += 1;
                tokio::time::sleep(Duration::from_micros(fastrand::u64(..500 << retries.min(8)))).await;
            }
            let mut tally = tally.borrow_mut();
            tally.retries += retries;
            tally.microseconds.record(start.elapsed().as_micros() as u64)?;
            if tally.microseconds.len().is_multiple_of(16) {
                progress.set_message(format!(
                    "{} committed, {} retries, {} s",
                    tally.microseconds.len(),
                    tally.retries,
                    began.elapsed().as_secs()
                ));
            }
        }
        Ok(())
    };
    let result = try_join_all(clients.iter().map(|client| drive(client, seeds.fork()))).await;
    progress.finish_and_clear();
    result.context("a transaction failed")?;
    report(&settings, &tally.borrow(), began.elapsed().as_secs_f64());
    Ok(ExitCode::SUCCESS)
}

fn report(settings: &Arguments, Tally { retries, microseconds, .. }: &Tally, seconds: f64) {
    let [p50, p90, p99, max] =
        [0.5, 0.9, 0.99, 1.0].map(|share| microseconds.value_at_quantile(share) as f64 / 1e3);
    let (name, clients, committed) = (settings.label(), settings.clients, microseconds.len());
    let rate = committed as f64 / seconds;
    if settings.json {
        let latency = json!({"p50": p50, "p90": p90, "p99": p99, "max": max});
        let result = json!({
            "workload": name, "clients": clients, "seconds": seconds, "committed": committed, "retries": retries,
            "per_second": rate, "latency_ms": latency,
        });
        println!("{result}");
    } else {
        println!(
            "{name}: {committed} transactions in {seconds:.1} s from {clients} clients, {rate:.0} a second, {retries} retries"
        );
        println!(
            "latency, retries included: median {p50:.2} ms, 90% {p90:.2} ms, 99% {p99:.2} ms, most {max:.2} ms"
        );
    }
}
