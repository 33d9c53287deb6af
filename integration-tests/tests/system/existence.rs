//! Findings that rest on whether rows exist, and the writes that must not lead to any.

use cobra_integration_tests::postgres::Version;
use cobra_integration_tests::wire::{bind, execute, parse, sync};

use crate::anomalies::{ACCOUNTS, at, faulty, lose_commits};
use crate::{Bench, Need, POSTGRES, POSTGRES_18, server};

crate::trials! {
    [Need::Postgres(Version::V18_6), POSTGRES_18] => [the_on_conflict_bug_is_caught_on_18_6_and_gone_on_18_7],
    [POSTGRES] => [
        phantoms_by_key_range_and_table_are_found,
        parameters_name_absent_keys_too,
        a_lost_insert_is_found,
        unseen_writes_raise_no_alarm,
        direct_writers_raise_no_alarm_once_declared,
    ],
}

fn the_on_conflict_bug_is_caught_on_18_6_and_gone_on_18_7() {
    let schema = "CREATE TABLE seat (id int PRIMARY KEY, v int);\nCREATE TABLE note (id int PRIMARY KEY, v int);\n\
                  INSERT INTO seat VALUES (1, 0);\nINSERT INTO note VALUES (1, 0)";
    let steps = [
        "a: BEGIN",
        "b: BEGIN",
        "a: INSERT INTO seat VALUES (1, 9) ON CONFLICT DO NOTHING",
        "b: SELECT v FROM note WHERE id = 1",
        "b: DELETE FROM seat WHERE id = 1",
        "a: UPDATE note SET v = 1 WHERE id = 1",
        "a: COMMIT",
        "b: COMMIT",
    ];
    let buggy = Bench::on(Version::V18_6, schema, &[]);
    assert_eq!(buggy.interleave(&at("SERIALIZABLE", &steps)), [""; 0]);
    assert_eq!(buggy.cobra.anomalies(), ["G2-item database"]);
    let violation = &buggy.cobra.violations()[0];
    assert!(
        violation["explanation"].as_str().unwrap().contains("found that seat(1) existed before"),
        "{violation:#}"
    );
    assert_eq!(violation["assumes"][0], "No writer inserts or deletes these rows around the proxy.");
    let fixed = Bench::on(Version::V18_7, schema, &[]);
    assert!(fixed.interleave(&at("SERIALIZABLE", &steps))[0].starts_with("40001"));
    fixed.cobra.assert_clean();
}

fn phantoms_by_key_range_and_table_are_found() {
    let schema = format!("{ACCOUNTS};\nCREATE TABLE pair (a text, b int, PRIMARY KEY (a, b))");
    let (plain, pairs) =
        (["t VALUES (7)", "t VALUES (8)"], ["pair VALUES ('x,y', 7)", "pair VALUES ('x,y', 8)"]);
    let cases = [
        ("SELECT v FROM t WHERE id IN (7, 8)", plain, true),
        ("SELECT v FROM t WHERE id > 5 AND 9 >= id LIMIT 1", plain, true),
        ("SELECT v FROM t", plain, true),
        ("UPDATE t SET v = 0 WHERE id BETWEEN 7 AND 8", plain, true),
        ("SELECT b FROM pair WHERE a = 'x,y'", pairs, true),
        ("SELECT b FROM pair WHERE a = 'x,y' AND b >= 7", pairs, true),
        ("SELECT v FROM t WHERE id > 8", plain, false),
        ("SELECT v FROM t WHERE id > 5 AND v = 1", plain, false),
        ("SELECT v FROM t ORDER BY id LIMIT 2", plain, false),
        ("SELECT v FROM t WHERE id > 5 OFFSET 5", plain, false),
        ("SELECT b FROM pair WHERE a = 'x'", pairs, false),
    ];
    for (read, [first, second], found) in cases {
        let bench = Bench::new(&schema);
        let steps = [
            format!("a: BEGIN; {read}"),
            format!("b: BEGIN; {read}"),
            format!("a: INSERT INTO {first}; COMMIT"),
            format!("b: INSERT INTO {second}; COMMIT"),
        ];
        assert_eq!(bench.interleave(&at("REPEATABLE READ", &steps.each_ref().map(String::as_str))), [""; 0]);
        assert_eq!(bench.cobra.anomalies(), ["G2-item isolation_level"][..usize::from(found)], "{read}");
    }
}

fn parameters_name_absent_keys_too() {
    let bench = Bench::new(ACCOUNTS);
    let mut connections = [bench.connect(), bench.connect()];
    let keys: [(u16, &[u8]); 2] = [(0, b"8"), (1, &(-7i32).to_be_bytes())];
    for (connection, (format, key)) in connections.iter_mut().zip(keys) {
        connection.run("BEGIN ISOLATION LEVEL REPEATABLE READ");
        connection.send(&[
            parse("", "SELECT v FROM t WHERE id = $1"),
            bind("", "", &[format], &[key], &[]),
            execute("", 0),
            sync(),
        ]);
        connection.read_until("Z");
    }
    connections
        .iter_mut()
        .zip([-7, 8])
        .for_each(|(connection, key)| _ = connection.run(&format!("INSERT INTO t VALUES ({key}); COMMIT")));
    assert_eq!(bench.cobra.anomalies(), ["G2-item isolation_level"]);
}

fn a_lost_insert_is_found() {
    let (bench, _relay) = faulty(server(Version::System), ACCOUNTS, lose_commits);
    bench.interleave(&at(
        "SERIALIZABLE",
        &[
            "a: BEGIN",
            "a: INSERT INTO t VALUES (3, 0)",
            "a: COMMIT /* lose */",
            "a: BEGIN; SELECT v FROM t WHERE id = 3; COMMIT",
        ],
    ));
    assert_eq!(bench.cobra.anomalies(), ["G-single database"]);
}

/// Reads row 1, lets something take it away unseen, misses it, and inserts it again.
fn around(bench: &Bench, unseen: &[&str]) {
    let before = [
        "a: SET default_transaction_isolation = serializable",
        "a: UPDATE t SET v = 1 WHERE id = 1",
        "a: SELECT * FROM t",
    ];
    let after = [
        "a: SELECT v FROM t WHERE id = 1",
        "a: SELECT * FROM t",
        "a: INSERT INTO t (id, v) VALUES (1, 1) ON CONFLICT DO NOTHING",
        "a: SELECT * FROM t",
    ];
    assert_eq!(bench.interleave(&[&before, unseen, &after].concat()), [""; 0], "{unseen:?}");
    assert_eq!(bench.cobra.anomalies(), [""; 0], "{unseen:?}");
}

fn unseen_writes_raise_no_alarm() {
    let function =
        |body: &str| format!("CREATE FUNCTION f() RETURNS void LANGUAGE plpgsql AS $$ BEGIN {body}; END $$");
    let parent = "CREATE TABLE p (id int PRIMARY KEY);\nINSERT INTO p VALUES (1), (2);\nALTER TABLE t ADD FOREIGN KEY (id) REFERENCES p ON DELETE CASCADE ON UPDATE CASCADE";
    let trigger = "CREATE TABLE u (id int PRIMARY KEY);\nCREATE FUNCTION g() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN DELETE FROM t WHERE id = 1; RETURN NEW; END $$;\n\
                   CREATE TRIGGER g AFTER INSERT ON u FOR EACH ROW EXECUTE FUNCTION g()";
    let policy = "GRANT ALL ON t TO clerk;\nALTER TABLE t ENABLE ROW LEVEL SECURITY;\nCREATE POLICY p ON t FOR SELECT USING (id <> 1)";
    let cases: [(&str, &[&str]); 17] = [
        (parent, &["a: DELETE FROM p WHERE id = 1", "a: INSERT INTO p VALUES (1)"]),
        (parent, &["a: UPDATE p SET id = 3 WHERE id = 1", "a: UPDATE p SET id = 1 WHERE id = 2"]),
        (trigger, &["a: INSERT INTO u VALUES (1)"]),
        (&function("DELETE FROM t"), &["a: SELECT f()"]),
        (&function("EXECUTE 'DEL' || 'ETE FROM ' || chr(116)"), &["a: SELECT f()"]),
        (&function("DELETE FROM t WHERE id = 1; UPDATE t SET id = 1"), &["a: SELECT f()"]),
        (policy, &["a: SET ROLE clerk", "a: SELECT v FROM t WHERE id = 1", "a: RESET ROLE"]),
        ("CREATE VIEW w AS SELECT * FROM t", &["a: DELETE FROM w"]),
        ("", &["a: TRUNCATE t"]),
        ("", &["a: UPDATE t SET id = 5 WHERE id = 1"]),
        ("", &["a: DELETE FROM t WHERE id = 1", "x: UPDATE t SET v = 0", "a: UPDATE t SET id = 1"]),
        ("", &["a: DO $$ BEGIN DELETE FROM t WHERE id = 1; UPDATE t SET id = 1; END $$"]),
        ("", &["a: MERGE INTO t USING (SELECT 1 AS k) s ON id = k WHEN MATCHED THEN DELETE"]),
        ("", &["a: PREPARE gone AS DELETE FROM t", "a: EXECUTE gone"]),
        ("", &["a: EXPLAIN ANALYZE DELETE FROM t"]),
        ("", &["a: ALTER TABLE t ALTER id TYPE int USING id - 1"]),
        ("", &["b: BEGIN; DELETE FROM t; PREPARE TRANSACTION 'unseen'", "c: COMMIT PREPARED 'unseen'"]),
    ];
    for (schema, unseen) in cases {
        around(&Bench::new(&format!("{ACCOUNTS};\n{schema}")), unseen);
    }
    // These need no declaring: an update keeps the tag, an insert gets a foreign one, and a row
    // that moves to where one was deleted is not taken for it.
    for unseen in [
        &["x: UPDATE t SET v = 9"][..],
        &["x: INSERT INTO t (id) VALUES (9)"],
        &[
            "a: DELETE FROM t WHERE id = 1",
            "x: UPDATE t SET id = 1",
            "a: SELECT v FROM t WHERE id = 1",
            "a: TRUNCATE t",
        ],
    ] {
        around(&Bench::new(ACCOUNTS), unseen);
    }
}

fn direct_writers_raise_no_alarm_once_declared() {
    let bench = Bench::on(Version::System, ACCOUNTS, &["--direct-writers"]);
    around(&bench, &["x: DELETE FROM t WHERE id = 1"]);
    around(&bench, &["a: DELETE FROM t WHERE id = 1", "x: UPDATE t SET id = 1"]);
    assert!(bench.cobra.flush()["unchecked"]["existence_skipped"].as_u64() > Some(0));
}
