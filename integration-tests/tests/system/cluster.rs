//! Several proxies and verifiers, over a real NATS server.

use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use cobra_integration_tests::cobra::{Cobra, command};
use cobra_integration_tests::etcd;
use cobra_integration_tests::nats::Nats;
use cobra_integration_tests::postgres::Version;
use cobra_integration_tests::process::{output, succeed, text, wait_for, wait_until};
use cobra_integration_tests::wire::Connection;
use nix::sys::signal::Signal;

use crate::{ETCD, Need, POSTGRES, server};

const NATS: Need = Need::Program("nats-server");

crate::trials! {
    [NATS, POSTGRES] => [
        a_skew_across_proxies_is_reported_once_and_survives_a_takeover, nothing_is_lost_or_counted_twice_as_parts_fail,
        verifiers_divide_the_audits, a_batch_larger_than_a_message_arrives_whole,
        races_across_proxies_are_found_with_no_value_sent, a_lost_replica_loses_nothing, an_account_may_require_limits,
    ],
    [NATS, POSTGRES, Need::Program("faketime")] => [clocks_an_hour_apart_cause_no_alarm_and_no_miss],
    [NATS, ETCD] => [http_proxies_share_their_fences],
    [NATS] => [tls_and_credentials_are_used],
}

/// Two proxies in front of a new database with 50 accounts, and its name.
fn audit(nats: &Nats) -> ([Cobra; 2], String) {
    let (url, database) = accounts();
    ([(); 2].map(|()| nats.collector(&url)), database)
}

/// The database's URL and name.
fn accounts() -> (String, String) {
    let (server, database) = (server(Version::System), server(Version::System).database());
    server
        .connect(&database)
        .run("CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t SELECT generate_series(0, 49), 0");
    (server.url(&database), database)
}

fn audits(verifier: &Cobra) -> usize {
    verifier.json("GET", "/v1/status")["audits"].as_array().unwrap().len()
}

fn counted(cobra: &Cobra, name: &str) -> u64 {
    cobra.json("GET", "/v1/status")["transactions"][name].as_u64().unwrap()
}

fn skew(proxies: &[Cobra], database: &str) {
    let mut halves: Vec<_> =
        proxies.iter().map(|proxy| Connection::open(proxy.port, "postgres", database)).collect();
    halves
        .iter_mut()
        .for_each(|half| _ = half.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT v FROM t WHERE id < 2"));
    halves
        .iter_mut()
        .zip(0..)
        .for_each(|(half, id)| _ = half.run(&format!("UPDATE t SET v = v + 1 WHERE id = {id}; COMMIT")));
    proxies.iter().for_each(|proxy| _ = proxy.flush());
}

fn a_skew_across_proxies_is_reported_once_and_survives_a_takeover() {
    let nats = Nats::start("");
    let ((proxies, database), mut first) = (audit(&nats), nats.verifier());
    skew(&proxies, &database);
    wait_until("a verifier", || audits(&first) == 1);
    assert_eq!(first.anomalies(), ["G2-item isolation_level"]);
    let id = first.violations()[0]["id"].clone();
    first.json("POST", &format!("/v1/violations/{}/acknowledge", id.as_str().unwrap()));
    let second = nats.verifier();
    first.process.stop(Signal::SIGKILL);
    wait_until("the takeover", || audits(&second) == 1);
    let kept = second.violations();
    assert_eq!(
        (kept.len(), &kept[0]["id"], &kept[0]["count"], &kept[0]["acknowledged"]),
        (1, &id, &1.into(), &true.into())
    );
    assert_eq!(
        (counted(&second, "verified"), proxies[0].flush()["verdict"].clone()),
        (2, "undecided".into())
    );
    let checked = output(&mut command(&["check", second.data_dir().to_str().unwrap()]));
    assert!(text(&checked.stderr).contains("a verifier's copy"), "{}", text(&checked.stderr));
}

/// Runs transfers until told to stop. Fails at any error but a conflict.
fn transfers(port: u16, database: &str, done: &AtomicU64, stop: &AtomicBool) -> Result<(), String> {
    let (mut connection, mut random) =
        (Connection::open(port, "postgres", database), fastrand::Rng::with_seed(port.into()));
    while !stop.load(Relaxed) {
        let [read, written] = [(); 2].map(|()| random.u32(0..50));
        match connection.attempt(&format!("BEGIN ISOLATION LEVEL SERIALIZABLE; SELECT v FROM t WHERE id = {read}; UPDATE t SET v = v + 1 WHERE id = {written}; COMMIT")) {
            Ok(_) => _ = done.fetch_add(1, Relaxed),
            Err(error) if error.contains("40001") => _ = connection.attempt("ROLLBACK")?,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

pub struct StopOnDrop<'a>(pub &'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn nothing_is_lost_or_counted_twice_as_parts_fail() {
    let mut nats = Nats::start("");
    let ((mut proxies, database), mut verifiers) = (audit(&nats), vec![nats.verifier(), nats.verifier()]);
    let (done, stop, ports) =
        ([0, 0].map(AtomicU64::new), AtomicBool::new(false), proxies.each_ref().map(|proxy| proxy.port));
    let more_load = || {
        let target = done[0].load(Relaxed) + 500;
        wait_until("transactions", || done[0].load(Relaxed) > target);
    };
    let active = |verifiers: &[Cobra]| {
        let target = done[0].load(Relaxed);
        wait_for("verification", || {
            verifiers.iter().position(|verifier| counted(verifier, "verified") > target)
        })
    };
    std::thread::scope(|scope| {
        let (stopper, (database, done, stop)) = (StopOnDrop(&stop), (&database, &done, &stop));
        let clients =
            [0, 0, 1, 1].map(|at| scope.spawn(move || transfers(ports[at], database, &done[at], stop)));
        more_load();
        active(&verifiers);
        nats.process.stop(Signal::SIGKILL);
        more_load();
        nats.restart();
        more_load();
        verifiers.remove(active(&verifiers));
        more_load();
        active(&verifiers);
        proxies[1].process.stop(Signal::SIGKILL);
        wait_until("the silence to be noticed", || verifiers[0].log().contains("fallen silent"));
        let named = |log: String| log.split_once("collector=").unwrap().1.lines().next().unwrap().to_owned();
        assert_eq!(named(verifiers[0].log()), named(proxies[1].log()));
        more_load();
        drop(stopper);
        let results = clients.map(|client| client.join().unwrap_or(Err("disconnected".into())));
        assert_eq!(results[..2], [Ok(()), Ok(())]);
    });
    // What the dead collector journaled is published when it returns.
    proxies[1].restart();
    let captured =
        proxies.each_ref().map(|proxy| proxy.flush()["transactions"]["captured"].as_u64().unwrap());
    assert_eq!(captured[0], done[0].load(Relaxed));
    let journaled = |proxy: &Cobra| {
        let result = succeed(command(&["check", "--json"]).arg(proxy.data_dir()));
        serde_json::from_str::<serde_json::Value>(&result).unwrap()["transactions"]["verified"]
            .as_u64()
            .unwrap()
    };
    let total: u64 = proxies.iter().map(journaled).sum();
    wait_until("the last transactions", || counted(&verifiers[0], "verified") >= total);
    let status = verifiers[0].assert_clean();
    assert!(
        status["transactions"]["verified"] == total && status["unchecked"]["gaps"].as_u64() > Some(0),
        "{status}"
    );
}

/// One proxy moves rows unrecorded, so that the other finds an older tag at a key that it has written.
fn clocks_an_hour_apart_cause_no_alarm_and_no_miss() {
    let library = succeed(Command::new("faketime").args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"]));
    let run = |offset: &str| {
        let (nats, (url, database)) = (Nats::start(""), accounts());
        let verifier = nats.verifier();
        let clock =
            [("LD_PRELOAD", library.trim()), ("FAKETIME", offset), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")];
        let proxies = [
            nats.collector(&url),
            Cobra::start(&["run", "--upstream", &url, "--nats", &nats.url()], "", &clock),
        ];
        let [mut mover, mut reader] =
            proxies.each_ref().map(|proxy| Connection::open(proxy.port, "postgres", &database));
        proxies.iter().for_each(|proxy| _ = proxy.flush());
        for id in 10..13 {
            reader.run(&format!("UPDATE t SET v = 1 WHERE id = {id}"));
            mover.run(&format!(
                "DO $$ BEGIN UPDATE t SET id = -id WHERE id = {id}; UPDATE t SET id = {id} WHERE id = {id} + 20; END $$"
            ));
            assert_eq!(reader.run(&format!("SELECT v FROM t WHERE id = {id}")), ["0"]);
            // The read reaches the stream before the notice of the move.
            proxies[1].flush();
        }
        wait_until("verification", || counted(&verifier, "verified") >= 6);
        assert_eq!(verifier.anomalies(), [""; 0], "{offset}");
        // Checks of the table resume without waiting for either clock.
        wait_until("a skew to be reported", || {
            skew(&proxies, &database);
            !verifier.violations().is_empty()
        });
        assert_eq!(verifier.anomalies(), ["G2-item isolation_level"], "{offset}");
        let times = verifier.violations()[0]["transactions"]
            .as_array()
            .unwrap()
            .iter()
            .map(|txn| txn["started_us"].as_u64().unwrap())
            .collect::<Vec<_>>();
        assert!(times[0].abs_diff(times[1]) > 3_000_000_000, "{times:?}");
    };
    std::thread::scope(|scope| ["+1h", "-1h"].map(|offset| _ = scope.spawn(move || run(offset))));
}

fn verifiers_divide_the_audits() {
    let nats = Nats::start("");
    let (_audits, first) = ([audit(&nats), audit(&nats)], nats.verifier());
    wait_until("one verifier to take both", || audits(&first) == 2);
    let mut second = nats.verifier();
    wait_until("an even share", || (audits(&first), audits(&second)) == (1, 1));
    assert_eq!(second.process.stop(Signal::SIGTERM), Some(0));
    wait_until("the other to take it back", || audits(&first) == 2);
}

fn a_batch_larger_than_a_message_arrives_whole() {
    let nats = Nats::start("max_payload: 20000");
    let ((proxies, database), verifier) = (audit(&nats), nats.verifier());
    let insert =
        "INSERT INTO t SELECT DISTINCT 100 + abs(hashint4(n) / 2), 0 FROM generate_series(1, 20000) n";
    Connection::open(proxies[0].port, "postgres", &database).run(insert);
    assert!(proxies[0].flush()["journal_bytes"].as_u64() > Some(40_000));
    wait_until("a verifier", || audits(&verifier) == 1);
    let status = verifier.assert_clean();
    assert_eq!((&status["transactions"]["verified"], &status["unchecked"]["gaps"]), (&1.into(), &0.into()));
}

fn http_proxies_share_their_fences() {
    let (nats, member) = (Nats::start(""), etcd::single());
    let (proxies, verifier) = ([(); 2].map(|()| nats.collector(&etcd::url(member.port))), nats.verifier());
    std::thread::scope(|scope| {
        for port in proxies.iter().map(|proxy| proxy.port) {
            scope.spawn(move || {
                succeed(&mut command(&[
                    "workload",
                    "blindw-rw",
                    "--scale=1",
                    "--transactions=400",
                    "--url",
                    &etcd::url(port),
                ]))
            });
        }
    });
    proxies.iter().for_each(|proxy| _ = proxy.flush());
    wait_until("a verifier", || audits(&verifier) == 1);
    let status = verifier.assert_clean();
    assert!(status["transactions"]["verified"] == 802 && status["fences"].as_u64() > Some(4), "{status}");
}

fn tls_and_credentials_are_used() {
    let authority = crate::tls::Authority::new();
    let [certificate, key] = authority.issue("nats", "127.0.0.1");
    let nats = Nats::start(&format!(
        "tls {{ cert_file: {certificate:?}, key_file: {key:?} }}\nauthorization {{ user: u, password: hunter2 }}"
    ));
    let (url, config) = (
        nats.url().replace("//", "//u:hunter2@"),
        format!("[nats]\nca_file = {:?}", authority.path("ca.pem")),
    );
    let verifier = Cobra::start(&["verify", "--nats", &url], &config, &[("COBRA_LOG", "cobra=trace")]);
    assert!(!verifier.log().contains("hunter2"));
    for flags in [&["--nats", &url][..], &["--nats", &url.replace("u:", "other:"), "--config", "cobra.toml"]]
    {
        let refused = output(
            command(&["verify", "--admin=127.0.0.1:0", "--data-dir=other"])
                .args(flags)
                .current_dir(verifier.folder.path()),
        );
        let said = text(&refused.stderr);
        assert!(
            refused.status.code() == Some(2)
                && said.contains("cannot connect to NATS")
                && !said.contains("hunter2"),
            "{said}"
        );
    }
}

fn races_across_proxies_are_found_with_no_value_sent() {
    let nats = Nats::start("");
    let ((proxies, database), verifier) = (audit(&nats), nats.verifier());
    let connect = |at: usize| Connection::open(proxies[at].port, "postgres", &database);
    connect(0).run("CREATE TABLE slot (id int PRIMARY KEY, room text, starts int, ends int, gone date)");
    let flush = || {
        // The verifier waits for each proxy to have heard of the other's last batch.
        for _ in 0..2 {
            proxies.iter().for_each(|proxy| _ = proxy.flush());
        }
        verifier.violations().len()
    };
    connect(1).run("SELECT * FROM slot WHERE room = '' AND starts < 0 AND ends > 0 AND gone IS NULL");
    wait_until("a verifier", || audits(&verifier) == 1);
    // Each is a check and a write for either half, whether they go through one proxy, and whether that is a race.
    let overlap = "room = 'penthouse' AND starts < 11 AND ends > 10";
    let cases = [
        (["room = 'attic' AND gone IS NULL"; 2], ["1, 'attic', 1, 2", "2, 'attic', 3, 4"], false, true),
        (["room = 'cellar'", "room = 'garage'"], ["3, 'cellar', 1, 2", "4, 'garage', 1, 2"], false, false),
        ([overlap; 2], ["5, 'penthouse', 10, 11", "6, 'penthouse', 10, 11"], false, true),
        (["id = 8", "id = 7"], ["7, '', 0, 0", "8, '', 0, 0"], false, true),
        (["id IN (10, 11)", "id IN (9, 11)"], ["9, '', 0, 0", "10, '', 0, 0"], true, true),
    ];
    let mut reports = flush();
    for (checks, rows, is_one_proxy, is_race) in cases {
        let mut halves = [connect(0), connect(usize::from(!is_one_proxy))];
        for (half, check) in halves.iter_mut().zip(checks) {
            assert_eq!(half.run(&format!("BEGIN; SELECT id FROM slot WHERE {check}")), [""; 0]);
        }
        for (half, row) in halves.iter_mut().zip(rows) {
            half.run(&format!("INSERT INTO slot VALUES ({row}); COMMIT"));
        }
        reports += usize::from(is_race);
        assert_eq!(flush(), reports, "{checks:?}: {}", verifier.flush());
    }
    assert_eq!(verifier.anomalies(), ["G2-item isolation_level"; 4]);
    let journal = verifier.data_dir().join("audits").join(&database).join("journal");
    let mut reader = cobra_recorder::journal::Reader::new(&journal, 0);
    while let Some(frame) = reader.read().unwrap() {
        let entry = cobra_recorder::journal::Entry::decode(&frame.bytes).unwrap();
        assert!(!format!("{:?}", entry.batch).contains("penthouse"));
    }
}

fn a_lost_replica_loses_nothing() {
    let mut servers = Nats::cluster(3);
    let urls = servers.iter().map(Nats::url).collect::<Vec<_>>().join(",");
    let config = "[nats]\nreplicas = 3\nstate_mb = 8\n[journal]\nmax_mb = 8";
    let (url, database) = accounts();
    let proxy = Cobra::start(&["run", "--upstream", &url, "--nats", &urls], config, &[]);
    let verifier = Cobra::start(&["verify", "--nats", &urls], config, &[]);
    let (done, stop) = (AtomicU64::new(0), AtomicBool::new(false));
    let keep_up = || {
        let target = done.load(Relaxed) + 100;
        wait_until("verification", || counted(&verifier, "verified") > target);
    };
    std::thread::scope(|scope| {
        let stopper = StopOnDrop(&stop);
        let client = scope.spawn(|| transfers(proxy.port, &database, &done, &stop));
        // Each in turn, so that one of them is the stream's leader, and one is the server that a client is on.
        for server in &mut servers {
            keep_up();
            server.process.stop(Signal::SIGKILL);
            keep_up();
            server.restart();
        }
        drop(stopper);
        client.join().unwrap().unwrap();
    });
    wait_until("the last transactions", || counted(&verifier, "verified") >= done.load(Relaxed));
    assert_eq!(verifier.assert_clean()["transactions"]["verified"], done.into_inner());
}

fn an_account_may_require_limits() {
    let nats = Nats::start(
        "accounts { strict { users: [{user: u, password: p}], jetstream { max_file: 2G, max_bytes_required: true } } }\n\
         no_auth_user: u",
    );
    let ((proxies, database), verifier) = (audit(&nats), nats.verifier());
    skew(&proxies, &database);
    wait_until("a verifier", || audits(&verifier) == 1);
    assert_eq!(verifier.anomalies(), ["G2-item isolation_level"]);
}
