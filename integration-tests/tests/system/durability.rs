//! Crashes, full disks, broken connections and a failing verifier.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cobra_integration_tests::cobra::{self, Cobra};
use cobra_integration_tests::postgres::{self, Server, Version};
use cobra_integration_tests::process::{free_port, output, succeed, text, wait_until, workspace};
use cobra_integration_tests::relay::Direction;
use cobra_integration_tests::wire::{Connection, query};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::anomalies::{ACCOUNTS, WRITE_SKEW, at, faulty, mentions};
use crate::{Bench, Need, POSTGRES, server};

crate::trials! {
    [POSTGRES] => [
        twenty_kills_under_load_lose_no_report_and_raise_no_alarm, a_torn_tail_is_a_gap, a_data_directory_of_version_1_opens_whole, the_verifier_catches_up_from_the_journal,
        a_database_restart_raises_no_alarm, a_connection_cut_during_commit_raises_no_alarm, sigterm_drains_and_verifies,
        a_verifier_panic_is_undecided_and_traffic_goes_on, a_long_transaction_is_named, idle_and_brief_connections_let_history_go,
        two_processes_cannot_share_a_directory, sigterm_cuts_off_what_does_not_end, only_verifiers_give_way,
    ],
    [POSTGRES, Need::Program("prlimit")] => [a_full_disk_drops_history_or_slows_clients],
}

pub const BANK: &str = "CREATE TABLE t (id int PRIMARY KEY, v int);\nINSERT INTO t VALUES (1, 10), (2, 20);\n\
                    CREATE TABLE bank (id int PRIMARY KEY, v int);\nINSERT INTO bank SELECT n, 0 FROM generate_series(0, 49) n";

/// Serializable transfers, inserts and deletes from three clients that reconnect when they must,
/// for as long as `during` runs. It gets the count of commits.
pub fn under_load<T>(ports: &[u16], database: &str, during: impl FnOnce(&AtomicU64) -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (done, commits) = (AtomicBool::new(false), AtomicU64::new(0));
    std::thread::scope(|scope| {
        let _stop = Stop(&done);
        for (seed, &port) in (0..3).zip(ports.iter().cycle()) {
            let (done, commits, mut rng, mut connection) =
                (&done, &commits, fastrand::Rng::with_seed(seed), None);
            scope.spawn(move || {
                while !done.load(Relaxed) {
                    std::thread::sleep(Duration::from_millis(2));
                    connection = connection.or_else(|| Connection::try_open(port, &[("user", "postgres"), ("database", database)]).ok());
                    let (a, b, c) = (rng.u32(..50), rng.u32(..50), rng.u32(50..55));
                    let change = if rng.bool() { format!("DELETE FROM bank WHERE id = {c}") } else { format!("INSERT INTO bank VALUES ({c}, 0)") };
                    let sql = format!("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT v FROM bank WHERE id = {a}; UPDATE bank SET v = v + 1 WHERE id = {b}; {change}; COMMIT");
                    connection.take_if(|connection: &mut Connection| match connection.attempt(&sql) {
                        Ok(_) => commits.fetch_add(1, Relaxed) == u64::MAX,
                        Err(_) => connection.attempt("ROLLBACK").is_err(),
                    });
                }
            });
        }
        during(&commits)
    })
}

pub fn wait_for_commits(commits: &AtomicU64, more: u64) {
    let start = commits.load(Relaxed);
    wait_until("commits", || commits.load(Relaxed) >= start + more);
}

fn skew(bench: &Bench) {
    assert_eq!(bench.interleave(&at("REPEATABLE READ", &WRITE_SKEW)), [""; 0]);
}

pub fn check_offline(data_dir: &Path) -> (Option<i32>, Value) {
    let output = output(cobra::command(&["check", "--json"]).arg(data_dir));
    (
        output.status.code(),
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", text(&output.stderr))),
    )
}

fn twenty_kills_under_load_lose_no_report_and_raise_no_alarm() {
    let mut bench = Bench::new(BANK);
    skew(&bench);
    let (report, mut rng) = (bench.cobra.violations(), fastrand::Rng::with_seed(7));
    under_load(&[bench.cobra.port], &bench.database, |commits| {
        for _ in 0..20 {
            wait_for_commits(commits, 5);
            std::thread::sleep(Duration::from_millis(rng.u64(..600)));
            bench.cobra.process.stop(Signal::SIGKILL);
            bench.cobra.restart();
        }
    });
    assert_eq!(bench.cobra.violations(), report);
    let status = bench.cobra.flush();
    assert!(status["unchecked"]["gaps"].as_u64() >= Some(10), "{status}");
    assert_eq!(status["transactions"]["verified"], status["transactions"]["captured"], "{status}");
    let (code, offline) = check_offline(&bench.cobra.data_dir());
    assert_eq!(
        (code, offline["violations"].as_array().unwrap().len(), &offline["violations"][0]["id"]),
        (Some(1), 1, &report[0]["id"])
    );
    assert_eq!(offline["transactions"]["verified"], status["transactions"]["verified"]);
}

/// What a release stored must open in every later one, so this folder never changes.
fn a_data_directory_of_version_1_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("data");
    succeed(
        Command::new("cp").arg("-r").arg(workspace().join("integration-tests/data/version-1")).arg(&copy),
    );
    let (code, offline) = check_offline(&copy);
    assert_eq!((code, &offline["transactions"]["verified"]), (Some(1), &6.into()), "{offline}");
    let unreachable = postgres::url(free_port(), "bank");
    let cobra =
        Cobra::start(&["run", "--upstream", &unreachable, "--data-dir", copy.to_str().unwrap()], "", &[]);
    let (served, status) = (cobra.violations(), cobra.flush());
    let stored =
        copy.join(format!("audits/bank/reports/{}.json", offline["violations"][0]["id"].as_str().unwrap()));
    let stored: Value = serde_json::from_slice(&std::fs::read(stored).unwrap()).unwrap();
    assert_eq!((served.len(), &served[0]["acknowledged"]), (1, &true.into()));
    stored["violation"]
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(field, value)| assert_eq!(&served[0][field], value));
    assert_eq!((&status["transactions"]["verified"], &status["coverage"]["none"]), (&6.into(), &1.into()));
}

fn last_segment(bench: &Bench) -> std::path::PathBuf {
    let journal = bench.cobra.data_dir().join("audits").join(&bench.database).join("journal");
    std::fs::read_dir(journal).unwrap().map(|entry| entry.unwrap().path()).max().unwrap()
}

fn a_torn_tail_is_a_gap() {
    let mut bench = Bench::new(BANK);
    under_load(&[bench.cobra.port], &bench.database, |commits| wait_for_commits(commits, 200));
    // What comes before this stays whole, so that something is left to check.
    bench.cobra.flush();
    let whole = std::fs::read(last_segment(&bench)).unwrap().len();
    under_load(&[bench.cobra.port], &bench.database, |commits| wait_for_commits(commits, 200));
    bench.cobra.process.stop(Signal::SIGTERM);
    let bytes = std::fs::read(last_segment(&bench)).unwrap();
    std::fs::write(last_segment(&bench), &bytes[..(whole + bytes.len()) / 2]).unwrap();
    let (code, offline) = check_offline(&bench.cobra.data_dir());
    assert_eq!((code, &offline["unchecked"]["gaps"]), (Some(0), &1.into()));
    bench.cobra.restart();
    under_load(&[bench.cobra.port], &bench.database, |commits| wait_for_commits(commits, 50));
    let status = bench.cobra.assert_clean();
    assert!(status["unchecked"]["gaps"].as_u64() >= Some(1), "{status}");
}

fn the_verifier_catches_up_from_the_journal() {
    let mut bench = Bench::new(BANK);
    under_load(&[bench.cobra.port], &bench.database, |commits| wait_for_commits(commits, 100));
    skew(&bench);
    let (id, before) = (bench.cobra.violations()[0]["id"].clone(), bench.cobra.flush());
    bench.cobra.process.stop(Signal::SIGKILL);
    // As if the verifier had not yet seen any of it.
    let audit = bench.cobra.data_dir().join("audits").join(&bench.database);
    _ = std::fs::remove_file(audit.join("checkpoint.json"));
    std::fs::remove_dir_all(audit.join("reports")).unwrap();
    bench.cobra.restart();
    let violations = bench.cobra.violations();
    assert_eq!((violations.len(), &violations[0]["id"], &violations[0]["count"]), (1, &id, &1.into()));
    assert_eq!(bench.cobra.flush()["transactions"]["verified"], before["transactions"]["verified"]);
}

fn a_database_restart_raises_no_alarm() {
    let mut server = Server::start(Version::System, &[]);
    let cobra = Cobra::proxy(&server.url("postgres"), &[]);
    BANK.split(";\n").for_each(|sql| _ = Connection::open(cobra.port, "postgres", "postgres").run(sql));
    under_load(&[cobra.port], "postgres", |commits| {
        for _ in 0..3 {
            wait_for_commits(commits, 100);
            server.crash_and_restart();
        }
        wait_for_commits(commits, 100);
    });
    assert_eq!(cobra.assert_clean()["coverage"]["none"], 0);
}

fn a_connection_cut_during_commit_raises_no_alarm() {
    let (bench, _relay) = faulty(server(Version::System), ACCOUNTS, || {
        let mut cutting = false;
        move |direction, message| {
            cutting |= mentions(&message, "after */");
            let cut =
                if direction == Direction::ToServer { mentions(&message, "before */") } else { cutting };
            (!cut).then(|| vec![message])
        }
    });
    for (moment, value) in [("before", "10"), ("after", "11")] {
        let steps = [
            "a: BEGIN; UPDATE t SET v = 11 WHERE id = 1; DELETE FROM t WHERE id = 2",
            &format!("a: COMMIT /* {moment} */"),
        ];
        assert!(bench.interleave(&at("SERIALIZABLE", &steps))[0].starts_with("closed"));
        assert_eq!(bench.connect().run("BEGIN ISOLATION LEVEL SERIALIZABLE; UPDATE t SET v = v WHERE id = 1 RETURNING v; UPDATE t SET v = v WHERE id = 2; COMMIT"), [value]);
    }
    assert!(bench.connect().attempt("UPDATE t SET v = 12 /* after */").is_err());
    bench.connect().run("UPDATE t SET v = 13");
    assert_eq!(bench.cobra.assert_clean()["unchecked"]["unknown_outcomes"], 2);
}

fn sigterm_drains_and_verifies() {
    let mut bench = Bench::new(ACCOUNTS);
    let (mut idle, mut busy) = (bench.connect(), [bench.connect(), bench.connect()]);
    for (connection, id) in busy.iter_mut().zip([1, 2]) {
        connection.run(&format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT * FROM t; UPDATE t SET v = 0 WHERE id = {id}"
        ));
    }
    bench.cobra.process.signal(Signal::SIGTERM);
    assert_eq!(idle.read_until("E")[0].field('C'), "57P01");
    assert_eq!(bench.cobra.request("GET", "/readyz").0, 503);
    busy.iter_mut().for_each(|connection| _ = connection.run("COMMIT"));
    assert_eq!(bench.cobra.process.child.wait().unwrap().code(), Some(0));
    assert!(bench.cobra.log().contains("verdict=violation verified=3"), "{}", bench.cobra.log());
    bench.cobra.restart();
    assert_eq!(
        (bench.cobra.anomalies(), &bench.cobra.flush()["unchecked"]["gaps"]),
        (vec!["G2-item isolation_level".to_owned()], &0.into())
    );
}

fn sigterm_cuts_off_what_does_not_end() {
    let mut bench = Bench::new(ACCOUNTS);
    let mut open = [bench.connect(), bench.connect()];
    for (connection, id) in open.iter_mut().zip([1, 2]) {
        connection.run(&format!("BEGIN; UPDATE t SET v = 0 WHERE id = {id}"));
    }
    assert_eq!(bench.cobra.process.stop(Signal::SIGTERM), Some(0));
    assert!(open.iter_mut().all(|connection| connection.try_read().is_err()));
    assert_eq!(bench.direct().run("SELECT v FROM t WHERE v = 0"), [""; 0]);
    let log = bench.cobra.log();
    assert!(log.contains("still in a transaction") && log.contains("verdict=ok"), "{log}");
}

fn only_verifiers_give_way() {
    let bench = Bench::new(ACCOUNTS);
    bench.connect().run("SELECT * FROM t");
    bench.cobra.assert_clean();
    let threads = || -> Vec<(String, i32)> {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", bench.cobra.process.child.id())).unwrap();
        let stats = tasks.flatten().flat_map(|task| std::fs::read_to_string(task.path().join("stat")));
        let name_and_nice = |stat: String| {
            let fields: Vec<&str> = stat.split(' ').collect();
            (fields[1].to_owned(), fields[18].parse().unwrap())
        };
        stats.map(name_and_nice).collect()
    };
    let usual = threads()[0].1;
    let expected = |name: &str| if name == "(verifier-nice)" { (usual + 10).min(19) } else { usual };
    wait_until("the priorities", || threads().iter().all(|(name, nice)| *nice == expected(name)));
    for name in ["(relay)", "(journal)", "(verifier)", "(verifier-nice)"] {
        assert!(threads().iter().any(|thread| thread.0 == name), "{name}: {:?}", threads());
    }
}

fn a_full_disk_drops_history_or_slows_clients() {
    for policy in ["drop", "slow"] {
        let server = server(Version::System);
        let (database, config) = (server.database(), format!("[journal]\nwhen_full = '{policy}'"));
        let bench = Bench {
            cobra: Cobra::start(&["run", "--auto-setup", "--upstream", &server.url(&database)], &config, &[]),
            server,
            database,
        };
        BANK.split(";\n").for_each(|sql| _ = bench.connect().run(sql));
        // With a limit on the size of its files, every write fails as on a full disk.
        let limit = |bytes: &str| {
            let pid = bench.cobra.process.child.id().to_string();
            cobra_integration_tests::process::succeed(std::process::Command::new("prlimit").args([
                "--pid",
                &pid,
                &format!("--fsize={bytes}:"),
            ]));
        };
        let status = || bench.cobra.json("GET", "/v1/status");
        under_load(&[bench.cobra.port], &bench.database, |commits| {
            wait_for_commits(commits, 50);
            limit("0");
            wait_until("the journal to block", || status()["journal_blocked"] == true);
            if policy == "drop" {
                wait_for_commits(commits, 100);
            } else {
                let mut waiting = bench.connect();
                waiting.send(&[query("SELECT 1")]);
                waiting.socket().set_read_timeout(Some(Duration::from_millis(500))).unwrap();
                assert!(waiting.try_read().is_err());
            }
            limit("unlimited");
            wait_until("the journal to recover", || status()["journal_blocked"] == false);
            wait_for_commits(commits, 50);
        });
        let status = bench.cobra.assert_clean();
        assert_eq!(
            [status["transactions"]["dropped"] != 0, status["unchecked"]["gaps"] != 0],
            [policy == "drop"; 2],
            "{status}"
        );
        skew(&bench);
        assert_eq!(bench.cobra.anomalies(), ["G2-item isolation_level"]);
    }
}

fn a_verifier_panic_is_undecided_and_traffic_goes_on() {
    let bench = Bench::new(ACCOUNTS);
    bench.cobra.flush();
    // Only a debug build looks for this file.
    std::fs::write(bench.cobra.data_dir().join("audits").join(&bench.database).join("inject-panic"), "")
        .unwrap();
    bench.connect().run("UPDATE t SET v = 1");
    let status = bench.cobra.flush();
    assert_eq!(
        (&status["verdict"], &status["unchecked"]["undecided_transactions"]),
        (&"undecided".into(), &1.into())
    );
    skew(&bench);
    assert_eq!(bench.cobra.anomalies(), ["G2-item isolation_level"]);
}

fn with_small_window() -> Bench {
    let server = server(Version::System);
    let (database, config) =
        (server.database(), "[verifier]\nretain = 100\n[[audit]]\nfence_interval = '100ms'");
    let bench = Bench {
        cobra: Cobra::start(&["run", "--auto-setup", "--upstream", &server.url(&database)], config, &[]),
        server,
        database,
    };
    BANK.split(";\n").for_each(|sql| _ = bench.connect().run(sql));
    bench
}

fn a_long_transaction_is_named() {
    let bench = with_small_window();
    let mut slow = bench.connect();
    slow.run("SET application_name = 'nightly report'");
    slow.run("BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY; SELECT 1");
    under_load(&[bench.cobra.port], &bench.database, |commits| wait_for_commits(commits, 1200));
    assert_eq!(bench.cobra.flush()["held_back_by"]["application"], "nightly report");
    // Its snapshot is older than all that is retained, which is no fault.
    slow.run("SELECT * FROM bank; COMMIT");
    let status = bench.cobra.assert_clean();
    assert!(
        status["held_back_by"].is_null() && status["transactions"]["retained"].as_u64() < Some(700),
        "{status}"
    );
}

fn idle_and_brief_connections_let_history_go() {
    let bench = with_small_window();
    let mut idle = bench.connect();
    idle.run("SELECT * FROM t");
    for number in 0..400 {
        bench.connect().run(&format!("UPDATE bank SET v = v + 1 WHERE id = {}", number % 50));
    }
    idle.run("SELECT * FROM bank");
    let status = bench.cobra.assert_clean();
    assert!(status["transactions"]["retained"].as_u64() < Some(150), "{status}");
    assert_eq!(
        (&status["unchecked"]["assumed_reads"], &status["unchecked"]["unfenced_transactions"]),
        (&0.into(), &0.into())
    );
}

fn two_processes_cannot_share_a_directory() {
    let bench = Bench::new("");
    let mut second = cobra::command(&[
        "run",
        "--upstream",
        &bench.server.url(&bench.database),
        "--listen",
        "127.0.0.1:0",
        "--admin",
        "127.0.0.1:0",
    ]);
    let refused = output(second.arg("--data-dir").arg(bench.cobra.data_dir()));
    assert_eq!(refused.status.code(), Some(2));
    assert!(text(&refused.stderr).contains("another Cobra is using it"));
}
