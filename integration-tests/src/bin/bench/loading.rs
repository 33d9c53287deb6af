//! What the proxy adds to a migration, and to a bulk insert.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use cobra_integration_tests::cobra::Cobra;
use cobra_integration_tests::migration::{LEDGER, bulk_insert, step, transactional_step};
use cobra_integration_tests::pgbouncer::PgBouncer;
use cobra_integration_tests::postgres::{Server, Version};
use cobra_integration_tests::wire::Connection;

use crate::{median, percent, row, table};

/// Of eight statements each.
const STEPS: usize = 319;

fn seconds(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64()
}

/// How many requests the server has logged.
fn requests(server: &Server) -> usize {
    let log = std::fs::read_to_string(server.folder.path().join("log")).expect("the server's log");
    log.lines().filter(|line| line.contains("LOG:  statement:") || line.contains("LOG:  execute")).count()
}

#[derive(Clone, Copy, PartialEq)]
enum Route {
    Direct,
    PgBouncer,
    Cobra,
}

/// Reads a table that the migration does not change, 100 times a second. Returns how often.
fn read_until(is_done: &AtomicBool, connection: &mut Connection) -> usize {
    let mut reads = 0;
    while !is_done.load(Relaxed) {
        connection.run("SELECT * FROM applied WHERE id = 1");
        reads += 1;
        std::thread::sleep(Duration::from_millis(10));
    }
    reads
}

/// Returns the time, and how many requests the server got besides. The proxy's count until it has caught up.
fn migrate(server: &Server, statements: &[String], route: Route, has_reader: bool) -> (f64, f64) {
    let database = server.database();
    server.connect(&database).run(LEDGER);
    let bouncer = (route == Route::PgBouncer).then(|| PgBouncer::start(server.port, "pool_mode = session"));
    let cobra = (route == Route::Cobra).then(|| Cobra::proxy(&server.url(&database), &[]));
    let port = cobra.as_ref().map(|cobra| cobra.port).or(bouncer.as_ref().map(|bouncer| bouncer.port));
    let port = port.unwrap_or(server.port);
    let [mut connection, mut other] = [(); 2].map(|()| Connection::open(port, "postgres", &database));
    connection.run("SELECT * FROM applied");
    let before = requests(server);
    let is_done = AtomicBool::new(!has_reader);
    let (took, reads) = std::thread::scope(|scope| {
        let reader = scope.spawn(|| read_until(&is_done, &mut other));
        let took = seconds(|| statements.iter().for_each(|statement| _ = connection.run(statement)));
        is_done.store(true, Relaxed);
        (took, reader.join().expect("the other client is served"))
    });
    connection.run(&format!("SELECT * FROM model_{}", STEPS - 1));
    let added = requests(server) - before - statements.len() - reads - 1;
    cobra.inspect(|cobra| _ = cobra.assert_clean());
    (took, added as f64)
}

pub fn migration(runs: usize) {
    migrations_with("fsync=off", runs);
    migrations_with("fsync=on", runs);
}

fn migrations_with(fsync: &str, runs: usize) {
    let server =
        Server::start(Version::System, &["log_statement=all", "max_locks_per_transaction=512", fsync]);
    let alone: Vec<String> = (0..STEPS).flat_map(step).collect();
    let cases = [
        ("for each table", (0..STEPS).flat_map(transactional_step).collect(), false),
        ("for all", [vec!["BEGIN".into()], alone.clone(), vec!["COMMIT".into()]].concat(), false),
        ("for each statement", alone.clone(), false),
        ("the same, beside a reader", alone, true),
    ];
    table(
        &format!("A migration of 2,552 DDL statements, with {fsync}"),
        &["One transaction", "Direct s", "Through PgBouncer", "Through Cobra", "Requests added"],
    );
    for (name, statements, has_reader) in cases {
        let routes = [Route::Direct, Route::PgBouncer, Route::Cobra];
        let rounds: Vec<[(f64, f64); 3]> =
            (0..runs).map(|_| routes.map(|route| migrate(&server, &statements, route, has_reader))).collect();
        row(&[
            name.into(),
            format!("{:.2}", median(rounds.iter().map(|[direct, ..]| direct.0))),
            percent(rounds.iter().map(|[direct, bouncer, _]| bouncer.0 / direct.0)),
            percent(rounds.iter().map(|[direct, _, cobra]| cobra.0 / direct.0)),
            format!("{:.0}", median(rounds.iter().map(|[.., cobra]| cobra.1))),
        ]);
    }
}

/// Returns the time of the insert, and the longest that another client took for a small query meanwhile.
fn load(port: u16, database: &str, insert: &str) -> (f64, f64) {
    let [mut loader, mut other] = [(); 2].map(|()| Connection::open(port, "postgres", database));
    loader.run("DROP TABLE IF EXISTS loaded");
    loader.run("CREATE TABLE loaded (id int PRIMARY KEY, v text)");
    other.run("SELECT 1");
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut longest = 0.0;
            while !is_done.load(Relaxed) {
                longest = seconds(|| _ = other.run("SELECT 1")).max(longest);
                std::thread::sleep(Duration::from_millis(1));
            }
            longest
        });
        let took = seconds(|| _ = loader.run(insert));
        is_done.store(true, Relaxed);
        (took, watcher.join().expect("the other client is served"))
    })
}

pub fn bulk(runs: usize) {
    let server = Server::start(Version::System, &[]);
    table(
        "One INSERT",
        &[
            "Rows",
            "Direct ms",
            "Cobra ms",
            "Of direct",
            "Peak MB",
            "Another client's slowest, direct and through, ms",
        ],
    );
    for rows in [10_000, 50_000, 100_000, 1_000_000] {
        let (plain, audited, insert) = (server.database(), server.database(), bulk_insert("loaded", rows));
        let cobra = Cobra::proxy(&server.url(&audited), &[]);
        let mut peak = None;
        let pair = |_| {
            let pair = [load(server.port, &plain, &insert), load(cobra.port, &audited, &insert)];
            cobra.assert_clean();
            peak.get_or_insert(cobra.process.megabytes("VmHWM"));
            pair
        };
        let pairs: Vec<[(f64, f64); 2]> = (0..runs).map(pair).collect();
        let took = |route: usize| median(pairs.iter().map(|pair| pair[route].0 * 1e3));
        let slowest = |route: usize| median(pairs.iter().map(|pair| pair[route].1 * 1e3));
        row(&[
            rows.to_string(),
            format!("{:.0}", took(0)),
            format!("{:.0}", took(1)),
            percent(pairs.iter().map(|[direct, through]| through.0 / direct.0)),
            format!("{:.0}", peak.unwrap_or_default()),
            format!("{:.0} and {:.0}", slowest(0), slowest(1)),
        ]);
    }
}
