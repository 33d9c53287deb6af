//! Migrations and bulk inserts, for which the proxy takes short cuts.

use cobra_integration_tests::cobra::{Cobra, is_native};
use cobra_integration_tests::migration::{LEDGER, bulk_insert, step, transactional_step};
use cobra_integration_tests::postgres::{Server, Version};
use cobra_integration_tests::wire::{Connection, bind, execute, parse, query, sync};

use crate::anomalies::ACCOUNTS;
use crate::{Bench, POSTGRES};

crate::trials! {
    [POSTGRES] => [
        a_migration_is_not_asked_about_at_each_step, others_see_a_change_that_was_put_off,
        a_migration_sees_its_own_changes, bulk_rows_are_recorded, too_many_rows_are_counted,
        a_bulk_insert_answers_as_it_would_directly, clients_of_other_tables_do_not_hold_a_migration_up,
        a_cascade_that_was_put_off_raises_no_alarm, a_table_is_not_recorded_where_it_is_made,
    ],
}

/// Enough DDL for the session to count as migrating.
fn migrating(bench: &Bench) -> Connection {
    let mut connection = bench.connect();
    (0..3).flat_map(step).for_each(|statement| _ = connection.run(&statement));
    connection
}

fn a_migration_is_not_asked_about_at_each_step() {
    let server = Server::start(Version::System, &["log_statement=all"]);
    server.connect("postgres").run(LEDGER);
    let cobra = Cobra::proxy(&server.url("postgres"), &[]);
    let mut connection = Connection::open(cobra.port, "postgres", "postgres");
    (0..3).flat_map(step).for_each(|statement| _ = connection.run(&statement));
    let questions_by_name = || {
        let log = std::fs::read_to_string(server.folder.path().join("log")).unwrap();
        log.matches("c.relname = ANY (ARRAY['").count()
    };
    let before = questions_by_name();
    (3..13).flat_map(transactional_step).for_each(|statement| _ = connection.run(&statement));
    assert_eq!(questions_by_name(), before);
    connection.run("INSERT INTO model_12 (name, rank) VALUES ('a', 1)");
    let status = cobra.assert_clean();
    assert_eq!((&status["coverage"]["full"], &status["coverage"]["none"]), (&11.into(), &0.into()));
}

fn clients_of_other_tables_do_not_hold_a_migration_up() {
    let server = Server::start(Version::System, &["log_statement=all"]);
    server.connect("postgres").run(ACCOUNTS);
    let cobra = Cobra::proxy(&server.url("postgres"), &[]);
    let [mut migration, mut simple, mut prepared] =
        [(); 3].map(|()| Connection::open(cobra.port, "postgres", "postgres"));
    prepared.send(&[parse("p", "SELECT v FROM t WHERE id = 1"), sync()]);
    prepared.read_until("Z");
    (0..3).flat_map(step).for_each(|statement| _ = migration.run(&statement));
    let readings = || {
        let log = std::fs::read_to_string(server.folder.path().join("log")).unwrap();
        log.matches("SELECT * FROM versions EXCEPT").count()
    };
    let (before, began) = (readings(), std::time::Instant::now());
    for statement in (3..13).flat_map(step) {
        migration.run(&statement);
        simple.run("UPDATE t SET v = v + 1 WHERE id = 1");
        prepared.send(&[bind("", "p", &[], &[], &[]), execute("", 0), sync()]);
        prepared.outcome().unwrap();
    }
    // What is left is the check every half second, which reads again after it has tagged new tables.
    let polls = began.elapsed().as_millis() as usize / 500 + 2;
    assert!(before > 0 && readings() - before <= 2 * polls, "{} readings", readings() - before);
    simple.run("INSERT INTO model_12 (name, rank) VALUES ('a', 1)");
    let status = cobra.assert_clean();
    assert_eq!((&status["coverage"]["full"], &status["coverage"]["none"]), (&161.into(), &0.into()));
}

/// The delete names no table that has changed, so it is planned by a catalog that lacks the cascade.
fn a_cascade_that_was_put_off_raises_no_alarm() {
    let bench = Bench::new(&format!("{ACCOUNTS};\nCREATE TABLE child (id int PRIMARY KEY, parent int)"));
    let mut client = bench.connect();
    client.run("INSERT INTO child VALUES (1, 1)");
    migrating(&bench).run("ALTER TABLE child ADD FOREIGN KEY (parent) REFERENCES t ON DELETE CASCADE");
    client.run("DELETE FROM t WHERE id = 1");
    assert_eq!(client.run("SELECT * FROM child WHERE id = 1"), [""; 0]);
    client.run("INSERT INTO child VALUES (1, 2)");
    assert_eq!(bench.cobra.flush()["verdict"], "ok");
}

fn others_see_a_change_that_was_put_off() {
    for sql in
        ["SELECT * FROM (SELECT DISTINCT * FROM t WHERE id = 1) one", "SELECT to_json(t) FROM t WHERE id = 1"]
    {
        let bench = Bench::new(ACCOUNTS);
        let (mut simple, mut prepared) = (bench.connect(), bench.connect());
        simple.run("BEGIN");
        prepared.send(&[parse("p", "SELECT to_json(t) FROM t WHERE id = 1"), sync()]);
        prepared.read_until("Z");
        migrating(&bench).run("ALTER TABLE t ADD COLUMN added text DEFAULT 'new'");
        assert_eq!(simple.run(sql), bench.connect().run(sql));
        assert!(simple.run(sql).concat().contains("new"));
        prepared.send(&[bind("", "p", &[], &[], &[]), execute("", 0), sync()]);
        assert!(prepared.outcome().unwrap().concat().contains("new"));
    }
}

fn a_migration_sees_its_own_changes() {
    let bench = Bench::new(&format!("{ACCOUNTS};\nCREATE VIEW shown AS SELECT id, v FROM t"));
    let mut connection = migrating(&bench);
    let row = |connection: &mut Connection| connection.run("SELECT to_json(t) FROM t WHERE id = 1").concat();
    connection.run("BEGIN");
    connection.run("ALTER TABLE t ADD COLUMN undone int");
    assert!(row(&mut connection).contains("undone"));
    connection.run("ROLLBACK");
    assert!(!row(&mut connection).contains("undone"));

    // The second change must not hide the first.
    for sql in [
        "BEGIN",
        "ALTER TABLE t ADD COLUMN kept int",
        "SELECT * FROM t",
        "COMMIT",
        "CREATE TABLE later (id int)",
    ] {
        connection.run(sql);
    }
    assert!(row(&mut connection).contains("kept"));

    let shown = connection.run("SELECT * FROM shown WHERE id = 1");
    connection.run("BEGIN");
    connection.run("ALTER TABLE t RENAME COLUMN v TO w");
    assert_eq!(connection.run("SELECT * FROM shown WHERE id = 1"), shown);
    connection.run("COMMIT");
    bench.cobra.assert_clean();
}

fn a_table_is_not_recorded_where_it_is_made() {
    let bench = Bench::new("");
    let mut connection = bench.connect();
    for sql in ["BEGIN", LOADED, "INSERT INTO loaded VALUES (1, 'a')", "COMMIT"] {
        connection.run(sql);
    }
    bench.cobra.flush();
    let reason = &bench.cobra.json("GET", "/v1/coverage")["statements"][0]["reason"];
    assert_eq!(reason, "the table has been made or changed in this transaction");
}

const LOADED: &str = "CREATE TABLE loaded (id int PRIMARY KEY, v text)";

fn bulk_rows_are_recorded() {
    let bench = Bench::new(LOADED);
    let insert = format!("a: {}", bulk_insert("loaded", 3000));
    let errors = bench.interleave(&[
        "a: BEGIN ISOLATION LEVEL REPEATABLE READ",
        "b: BEGIN ISOLATION LEVEL REPEATABLE READ",
        "a: SELECT * FROM loaded WHERE id = -1",
        "b: SELECT * FROM loaded WHERE id = 2500",
        &insert,
        "b: INSERT INTO loaded VALUES (-1, 'b')",
        "a: COMMIT",
        "b: COMMIT",
    ]);
    assert!(errors.is_empty(), "{errors:?}");
    assert_eq!(bench.cobra.violations().len(), 1);
    assert_eq!(bench.cobra.flush()["coverage"]["full"], 4);
    if !is_native() {
        assert_eq!(bench.direct().run("SELECT count(DISTINCT _cobra_tag) FROM loaded"), ["2"]);
    }
}

fn too_many_rows_are_counted() {
    let bench = Bench::new(LOADED);
    let mut connection = bench.connect();
    assert!(connection.run("SELECT v FROM loaded WHERE id = 7").is_empty());
    connection.run(&bulk_insert("loaded", 50_001));
    assert_eq!(connection.run("SELECT v FROM loaded WHERE id = 7"), ["xy"]);
    assert_eq!(bench.cobra.assert_clean()["coverage"]["none"], 1);
    assert!(bench.cobra.json("GET", "/v1/coverage").to_string().contains("more rows than can be recorded"));
}

fn a_bulk_insert_answers_as_it_would_directly() {
    let bench = Bench::new(LOADED);
    let plain = bench.server.database();
    bench.server.connect(&plain).run(LOADED);
    let rows = |from: i32, odd: &str| {
        let row = |id: i32| match id % 300 {
            170 => odd.replace('N', &id.to_string()),
            at if at % 7 == 0 => format!("(-{id}, NULL)"),
            _ => format!("({id}, 'v')"),
        };
        (from..from + 1200).map(row).collect::<Vec<_>>().join(", ")
    };
    let statements = [
        format!("INSERT INTO loaded VALUES {} RETURNING *", rows(1, "(N, DEFAULT)")),
        format!("INSERT INTO loaded (id, v) VALUES {} ON CONFLICT DO NOTHING", rows(1000, "(N, upper('é'))")),
        format!(
            "INSERT INTO loaded AS l VALUES {} ON CONFLICT (id) DO UPDATE SET v = l.v || '!' RETURNING l",
            rows(2000, "(N, 'x'::text)")
        ),
        format!("INSERT INTO loaded VALUES {}", rows(4000, "(N, (SELECT max(v) FROM loaded))")),
        format!("INSERT INTO loaded VALUES {}", rows(6000, "(N)")),
        format!("INSERT INTO loaded VALUES {}", rows(6000, "(N, nonsense)")),
        format!("INSERT INTO loaded VALUES {}", rows(6000, "('N.x', 'v')")),
        format!("INSERT INTO loaded VALUES {}, ", rows(6000, "(N, 'v')")),
        "SELECT * FROM loaded ORDER BY id".into(),
    ];
    let mut routes = [bench.connect(), bench.server.connect(&plain)];
    for statement in statements {
        let [through, direct] = routes.each_mut().map(|connection| {
            connection.send(&[query(&statement)]);
            let replies = connection.read_until("Z").into_iter().filter(|reply| reply.kind != 'T');
            replies.map(|reply| reply.summary()).collect::<Vec<_>>()
        });
        assert!(through == direct, "{}: {:?}, and directly {:?}", &statement[..30], through[0], direct[0]);
    }
    bench.cobra.assert_clean();
}
