//! The traps of the wire protocol, and bad input.

use std::io::{Read, Write};

use cobra_integration_tests::cobra::Cobra;
use cobra_integration_tests::postgres::{self, Version};
use cobra_integration_tests::process::{free_port, wait_until};
use cobra_integration_tests::wire::{
    Connection, Message, bind, describe, execute, message, parse, query, startup, sync,
};

use crate::anomalies::{ACCOUNTS, at};
use crate::transparency::Twins;
use crate::{Bench, POSTGRES, POSTGRES_18, server};

crate::trials! {
    [POSTGRES] => [
        flush_without_sync, formats_in_every_arrangement, row_limits, pipelines_and_errors, copy_with_syncs_and_failures,
        statement_names, the_most_parameters, function_calls_and_notifications, other_encodings, schema_changes_from_elsewhere,
        fences_leave_no_trace, cancellation, malformed_frames_close_one_connection, limits, several_databases_and_users,
        a_failed_commit_at_sync_is_no_commit, prepared_statements_survive_a_new_type_of_key, the_most_result_columns,
        a_cancel_waits_for_its_statement, a_refused_login_opens_no_audit,
    ],
    [POSTGRES_18] => [protocol_3_2_and_long_cancel_keys],
    [] => [an_unreachable_database_is_explained],
}

fn twins() -> Twins {
    Twins::new(Version::System, ACCOUNTS)
}

fn flush() -> Message {
    message('H', &[])
}

fn run(sql: &str, values: &[&[u8]]) -> Vec<Message> {
    vec![parse("", sql), bind("", "", &[], values, &[]), execute("", 0)]
}

fn flush_without_sync() {
    let mut twins = twins();
    let described =
        twins.exchange(&[parse("w", "UPDATE t SET v = $1 WHERE id = $2"), describe("S", "w"), flush()], "n");
    assert_eq!(described, ["1 ", "t [23, 23]", "n "]);
    twins
        .exchange(&[bind("", "w", &[], &[b"5", b"1"], &[]), describe("P", ""), execute("", 0), flush()], "C");
    twins.exchange(&[parse("", "SELECT nope FROM t"), describe("S", ""), flush()], "E");
    twins.exchange(&[query("SELECT 'skipped'"), parse("", "SELECT * FROM t"), sync()], "Z");
    twins.exchange(&[query("SELECT * FROM t ORDER BY id")], "Z");
    twins.bench.cobra.assert_clean();
}

fn formats_in_every_arrangement() {
    let mut twins = Twins::new(Version::System, &format!("{ACCOUNTS};\nALTER TABLE t ADD later int"));
    let one = 1i32.to_be_bytes();
    let parameters: [(&[u16], [&[u8]; 2]); 4] =
        [(&[], [b"1", b"1"]), (&[0], [b"1", b"1"]), (&[1], [&one, &one]), (&[1, 0], [&one, b"1"])];
    let statements = [
        "SELECT id, v, later FROM t WHERE id = $1 AND 1 = $2",
        "SELECT * FROM t WHERE id = $1 AND 1 = $2",
        "UPDATE t SET v = $1 WHERE id = $2 RETURNING *",
    ];
    for sql in statements {
        for (formats, values) in &parameters {
            for results in [&[][..], &[1], &[1, 1, 1], &[0, 1, 0], &[1, 0, 1]] {
                twins.exchange(
                    &[
                        parse("", sql),
                        bind("", "", formats, values, results),
                        describe("P", ""),
                        execute("", 0),
                        sync(),
                    ],
                    "Z",
                );
            }
        }
    }
    let miscounted =
        twins.exchange(&[parse("s1", "UPDATE t SET v = $1"), bind("", "s1", &[], &[], &[]), sync()], "Z");
    assert!(
        miscounted[1].contains("supplies 0 parameters, but prepared statement \"s1\" requires 1"),
        "{miscounted:?}"
    );
    assert_eq!(twins.bench.cobra.assert_clean()["coverage"]["none"], 0);
}

fn row_limits() {
    let mut twins = twins();
    twins.exchange(
        &[parse("", "UPDATE t SET v = v + 1"), bind("", "", &[], &[], &[]), execute("", 1), sync()],
        "Z",
    );
    twins.exchange(&[query("BEGIN")], "Z");
    twins.exchange(
        &[parse("", "SELECT * FROM t ORDER BY id"), bind("p", "", &[], &[], &[]), execute("p", 1), sync()],
        "Z",
    );
    twins.exchange(&[query("UPDATE t SET v = 0")], "Z");
    twins.exchange(&[execute("p", 1), execute("p", 1), execute("p", 1), sync()], "Z");
    twins.exchange(
        &[
            parse("", "DELETE FROM t RETURNING id"),
            bind("", "", &[], &[], &[]),
            execute("", 1),
            execute("", 0),
            sync(),
        ],
        "Z",
    );
    twins.exchange(&[query("INSERT INTO t VALUES (2, 2); DECLARE c CURSOR FOR SELECT * FROM t")], "Z");
    twins.exchange(&[describe("P", "c"), execute("c", 0), sync()], "Z");
    twins.exchange(&[query("COMMIT; SELECT * FROM t")], "Z");
    twins.bench.cobra.assert_clean();
}

fn pipelines_and_errors() {
    let mut twins = twins();
    let groups = [
        [
            run("UPDATE t SET v = 1 WHERE id = 1", &[]),
            run("INSERT INTO t VALUES ($1)", &[b"2"]),
            run("DELETE FROM t", &[]),
        ]
        .concat(),
        [run("UPDATE t SET v = 2 WHERE id = 1", &[]), run("SELECT * FROM t ORDER BY id", &[])].concat(),
        [
            run("BEGIN", &[]),
            run("DELETE FROM t WHERE id = 1", &[]),
            run("COMMIT", &[]),
            run("SELECT 1 / 0", &[]),
        ]
        .concat(),
        [
            run("CREATE TABLE n (id int PRIMARY KEY)", &[]),
            run("ALTER TABLE t ADD w int", &[]),
            run("INSERT INTO t VALUES (5, 5, 5)", &[]),
        ]
        .concat(),
        [run("SELECT 1 / 0", &[]), run("SET search_path = nowhere", &[]), run("SELECT * FROM t", &[])]
            .concat(),
        run("SELECT to_json(t) FROM t ORDER BY id", &[]),
    ];
    let all: Vec<Message> = groups.iter().flat_map(|group| group.iter().cloned().chain([sync()])).collect();
    twins.exchange(&all, "Z");
    (1..groups.len()).for_each(|_| _ = twins.exchange(&[], "Z"));
    let many: Vec<Message> =
        (0..3000).flat_map(|_| run("UPDATE t SET v = v + 1 WHERE id = 2", &[])).chain([sync()]).collect();
    twins.exchange(&many, "Z");
    twins.bench.cobra.assert_clean();
}

fn a_failed_commit_at_sync_is_no_commit() {
    let mut twins = Twins::new(
        Version::System,
        &format!("{ACCOUNTS};\nALTER TABLE t ADD UNIQUE (v) DEFERRABLE INITIALLY DEFERRED"),
    );
    let before = twins.bench.cobra.flush()["transactions"]["captured"].as_u64().unwrap();
    let replies = twins.exchange(&[run("UPDATE t SET v = 20 WHERE id = 1", &[]), vec![sync()]].concat(), "Z");
    assert!(replies[2].starts_with("C UPDATE 1") && replies[3].starts_with("E 23505"), "{replies:?}");
    twins.exchange(&[query("BEGIN; UPDATE t SET v = 20 WHERE id = 1; COMMIT")], "Z");
    twins.exchange(&[query("UPDATE t SET v = 30 WHERE id = 1")], "Z");
    assert_eq!(twins.bench.cobra.assert_clean()["transactions"]["captured"], before + 1);
}

fn copy_with_syncs_and_failures() {
    let mut twins = twins();
    let copy = [run("COPY t FROM STDIN", &[]), vec![sync()]].concat();
    twins.exchange(&copy, "G");
    twins.exchange(&[message('d', &[b"3\t3\n"]), sync(), flush(), message('c', &[]), sync()], "Z");
    twins.exchange(&copy, "G");
    twins.exchange(&[message('f', &[b"never mind\0"]), sync()], "Z");
    twins.exchange(&copy, "G");
    twins.exchange(&[message('d', &[b"bad\n"]), message('d', &[b"4\t4\n"]), message('c', &[]), sync()], "Z");
    twins.exchange(&[run("COPY nowhere FROM STDIN", &[]), vec![sync()]].concat(), "Z");
    twins.exchange(&[query("COPY t FROM STDIN (FORMAT binary); COPY t TO STDOUT (FORMAT binary)")], "G");
    let row = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0\0\x02\0\0\0\x04\0\0\0\x09\xff\xff\xff\xff\xff\xff";
    assert!(twins.exchange(&[message('d', &[row]), message('c', &[])], "Z")[0].contains("COPY 1"));
    twins.exchange(&[query("UPDATE t SET v = 0 WHERE id = 9; SELECT * FROM t ORDER BY id")], "Z");
    twins.bench.cobra.assert_clean();
}

fn statement_names() {
    let mut twins = twins();
    let go = |name: &str| [bind("", name, &[], &[b"7"], &[]), execute("", 0), sync()];
    twins.exchange(
        &[parse("s", "UPDATE t SET v = $1"), parse("", "UPDATE t SET v = $1 WHERE id = 1"), sync()],
        "Z",
    );
    twins.exchange(&[parse("s", "SELECT $1::int"), message('C', &[b"Ss\0"]), sync()], "Z");
    for name in ["s", "", "missing"] {
        twins.exchange(&go(name), "Z");
    }
    twins.exchange(&[query("EXECUTE s(8); EXPLAIN (COSTS OFF) SELECT 1; SELECT * FROM t ORDER BY id")], "Z");
    twins.exchange(&[run("EXECUTE s(9)", &[]), vec![sync()]].concat(), "Z");
    for forget in ["DEALLOCATE s", "DISCARD ALL"] {
        twins.exchange(&[query(forget), parse("s", "UPDATE t SET v = $1 + 1"), sync()], "Z");
        twins.exchange(&[], "Z");
        twins.exchange(&go("s"), "Z");
    }
    twins.exchange(
        &[query("DEALLOCATE ALL; PREPARE s (int) AS SELECT * FROM t WHERE v > $1 ORDER BY id")],
        "Z",
    );
    twins.exchange(&go("s"), "Z");
    twins.bench.cobra.assert_clean();
}

fn the_most_parameters() {
    let mut twins = twins();
    for count in [40_000, 65_535] {
        let marks: Vec<String> = (1..=count).map(|number| format!("${number}")).collect();
        let sql = format!("UPDATE t SET v = 1 WHERE v = ANY (ARRAY[{}]::int[])", marks.join(","));
        twins.exchange(
            &[
                parse("", sql),
                describe("S", ""),
                bind("", "", &vec![0; count], &vec![&b"10"[..]; count], &[]),
                execute("", 0),
                sync(),
            ],
            "Z",
        );
    }
    twins.bench.cobra.assert_clean();
}

fn function_calls_and_notifications() {
    let mut twins = twins();
    // lo_create(77), twice: the second fails.
    let create = message('F', &[&715u32.to_be_bytes(), b"\0\0\0\x01\0\0\0\x0277\0\0"]);
    assert!(twins.exchange(std::slice::from_ref(&create), "Z")[0].starts_with('V'));
    assert!(twins.exchange(&[create], "Z")[0].starts_with('E'));
    twins.exchange(&[query("LISTEN news; SELECT * FROM t ORDER BY id")], "Z");
    twins.bench.direct().run("NOTIFY news, 'idle'");
    twins.bench.server.connect(&twins.plain_database).run("NOTIFY news, 'idle'");
    assert_eq!(twins.exchange(&[], "A"), ["A news\\x00idle\\x00"]);
}

fn other_encodings() {
    let mut twins = Twins::new(
        Version::System,
        "CREATE TABLE \"é\" (k text PRIMARY KEY, \"ü\" text);\nCREATE TABLE \"表\" (k text PRIMARY KEY, v int);\nINSERT INTO \"é\" VALUES ('日本', 'x')",
    );
    // In Shift JIS, the second byte of 表 is a backslash.
    let cases: [(&str, &[u8]); 5] = [
        ("LATIN1", b"INSERT INTO \"\xe9\" VALUES ('\xe0', '\xff') RETURNING *; SELECT \"\xfc\" FROM \"\xe9\" ORDER BY 1; SELECT '\xe9', nope FROM \"\xe9\""),
        ("LATIN1", b"UPDATE \"\xe9\" SET \"\xfc\" = 'y'"),
        ("SJIS", b"INSERT INTO \"\x95\x5c\" VALUES (E'\x95\x5c', 1); SELECT to_json(x) FROM \"\x95\x5c\" x"),
        ("UTF8", b"SELECT '\xff' FROM nowhere"),
        ("SQL_ASCII", "SELECT * FROM \"é\" ORDER BY 1".as_bytes()),
    ];
    for (encoding, sql) in cases {
        twins.exchange(&[query(format!("SET client_encoding = '{encoding}'"))], "Z");
        twins.exchange(&[query(sql)], "Z");
    }
    assert_eq!(twins.bench.cobra.assert_clean()["coverage"]["full"], 7);
}

fn schema_changes_from_elsewhere() {
    let mut twins = twins();
    let prepared = ["SELECT id FROM t ORDER BY id", "UPDATE t SET v = 1", "SELECT * FROM t ORDER BY id"];
    prepared.iter().for_each(|sql| _ = twins.exchange(&[parse(sql, sql), sync()], "Z"));
    let changes = [
        (true, "ALTER TABLE t ADD w int", "INSERT INTO t VALUES (3, 3, 3) RETURNING *"),
        (true, "DROP TABLE t; CREATE TABLE t (id int PRIMARY KEY, v int)", "INSERT INTO t VALUES (1, 1)"),
        (false, "ALTER TABLE t ADD x int, ADD y int", "INSERT INTO t VALUES (4, 4, 4, 4) RETURNING *"),
        (false, "ALTER TABLE t ADD z int", "SELECT * FROM t ORDER BY id"),
        (false, "ALTER TABLE t DROP x", "INSERT INTO t VALUES (5, 5, 5)"),
        (false, "DROP TABLE t; CREATE TABLE t (id int, v int)", "UPDATE t SET v = 2"),
    ];
    for (through_the_proxy, change, statement) in changes {
        twins.bench.server.connect(&twins.plain_database).run(change);
        if through_the_proxy { twins.bench.connect() } else { twins.bench.direct() }.run(change);
        twins.exchange(&[query(statement)], "Z");
        prepared
            .iter()
            .for_each(|sql| _ = twins.exchange(&[bind("", sql, &[], &[], &[]), execute("", 0), sync()], "Z"));
    }
    twins.bench.cobra.assert_clean();
}

fn prepared_statements_survive_a_new_type_of_key() {
    let mut twins = twins();
    let prepared = ["SELECT v FROM t ORDER BY v", "UPDATE t SET v = v + 1", "SELECT v FROM t WHERE id = '1'"];
    prepared.iter().for_each(|sql| _ = twins.exchange(&[parse(sql, sql), sync()], "Z"));
    for new_type in ["bigint", "numeric"] {
        // Around the proxy and inside a transaction, where no statement can be tried again.
        twins.exchange(&[query("BEGIN")], "Z");
        for mut direct in [twins.bench.server.connect(&twins.plain_database), twins.bench.direct()] {
            direct.run(&format!("ALTER TABLE t ALTER id TYPE {new_type}"));
        }
        for sql in prepared {
            let replies = twins.exchange(&[bind("", sql, &[], &[], &[1]), execute("", 0), sync()], "Z");
            assert_eq!(replies.last().unwrap(), "Z T", "{replies:?}");
        }
        twins.exchange(&[query("COMMIT")], "Z");
    }
    twins.bench.cobra.assert_clean();
}

fn the_most_result_columns() {
    let mut twins = twins();
    for count in 1661..=1665 {
        twins.exchange(&[query(format!("SELECT {} FROM t", vec!["v"; count].join(",")))], "Z");
    }
    assert_eq!(twins.bench.cobra.assert_clean()["coverage"]["full"], 1 + 2);
}

fn fences_leave_no_trace() {
    let (server, config) = (server(Version::System), "[[audit]]\nfence_every = 1\nfence_interval = '20ms'");
    let database = server.database();
    let cobra = Cobra::start(&["run", "--auto-setup", "--upstream", &server.url(&database)], config, &[]);
    let bench = Bench { cobra, server, database };
    let mut connection = bench.connect();
    connection.run(ACCOUNTS);
    let fences = || bench.cobra.flush()["fences"].as_u64().unwrap();
    let mut use_for_five_fences = |setting: &str| {
        connection.run(setting);
        connection.send(&[
            parse("", "SELECT count(*), (SELECT count(*) FROM pg_prepared_statements) FROM t"),
            sync(),
        ]);
        connection.read_until("Z");
        let before = fences();
        for round in 0.. {
            connection.send(&[bind("", "", &[], &[], &[]), execute("", 0), sync()]);
            let replies = connection.read_until("Z");
            assert_eq!(
                (replies.iter().map(|reply| reply.kind).collect::<String>(), replies[1].values()),
                ("2DCZ".into(), vec!["2".to_owned(), "0".into()])
            );
            if fences() >= before + 5 || (setting.contains("REVOKE") && round == 30) {
                break;
            }
            assert!(round < 5000, "no fences after {setting}");
        }
    };
    use_for_five_fences("SELECT 1");
    use_for_five_fences("SET default_transaction_read_only = on");
    bench.direct().run("GRANT SELECT ON t TO clerk; REVOKE USAGE ON SCHEMA _cobra FROM PUBLIC");
    use_for_five_fences("SET ROLE clerk /* after REVOKE, every fence fails */");
    bench.cobra.assert_clean();
}

fn cancel(bench: &Bench, mut connection: Connection) -> usize {
    connection.send(&[query("SELECT pg_sleep(600), * FROM t")]);
    let sleeping = format!(
        "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = '{}'",
        bench.database
    );
    wait_until("the query to start", || !bench.direct().run(&sleeping).is_empty());
    request_cancel(bench, connection, || {})
}

/// Returns the length of the key.
fn request_cancel(bench: &Bench, mut connection: Connection, meanwhile: impl FnOnce()) -> usize {
    let key = connection.greeting.iter().find(|message| message.kind == 'K').unwrap().body.clone();
    let request = [&(key.len() as u32 + 8).to_be_bytes()[..], &80_877_102u32.to_be_bytes(), &key].concat();
    Connection::dial(bench.cobra.port).unwrap().socket().write_all(&request).unwrap();
    meanwhile();
    assert!(connection.read_until("Z").iter().any(|reply| reply.field('C') == "57014"));
    assert_eq!(connection.run("SELECT v FROM t WHERE id = 1"), ["10"]);
    key.len()
}

fn a_cancel_waits_for_its_statement() {
    let bench = Bench::new(ACCOUNTS);
    let (mut connection, mut locker) = (bench.connect(), bench.direct());
    // A new session's first statement waits behind a fence, which waits for this lock.
    locker.run("BEGIN; LOCK _cobra.fence");
    connection.send(&[query("SELECT pg_sleep(600), * FROM t")]);
    let blocked = format!(
        "SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = '{}'",
        bench.database
    );
    wait_until("the fence to wait", || !bench.direct().run(&blocked).is_empty());
    request_cancel(&bench, connection, || _ = locker.run("SELECT pg_sleep(0.3); COMMIT"));
}

fn a_refused_login_opens_no_audit() {
    let bench = Bench::new(ACCOUNTS);
    let closed = bench.server.database();
    bench.direct().run(&format!("REVOKE CONNECT ON DATABASE {closed} FROM PUBLIC"));
    for (database, code) in [("misspelt", "3D000"), (&closed, "42501")] {
        let mut connection = Connection::dial(bench.cobra.port).unwrap();
        connection
            .socket()
            .write_all(&startup(3 << 16, &[("user", "clerk"), ("database", database)]))
            .unwrap();
        assert_eq!(connection.read_until("E").last().unwrap().field('C'), code);
    }
    assert_eq!(bench.cobra.flush()["audits"], serde_json::json!([bench.database]));
}

fn cancellation() {
    let bench = Bench::new(ACCOUNTS);
    cancel(&bench, bench.connect());
}

fn protocol_3_2_and_long_cancel_keys() {
    let bench = Bench::on(Version::V18_7, ACCOUNTS, &[]);
    let mut connection = Connection::dial(bench.cobra.port).unwrap();
    for request in [80_877_104u32, 80_877_103] {
        let mut answer = [0];
        connection.socket().write_all(&[8u32.to_be_bytes(), request.to_be_bytes()].concat()).unwrap();
        connection.socket().read_exact(&mut answer).unwrap();
        assert_eq!(&answer, b"N");
    }
    connection
        .socket()
        .write_all(&startup(
            3 << 16 | 9,
            &[("user", "postgres"), ("database", &bench.database), ("_pq_.x", "1")],
        ))
        .unwrap();
    connection.greeting = connection.read_until("Z");
    assert_eq!(connection.greeting[0].kind, 'v');
    assert_eq!(cancel(&bench, connection), 36);
}

fn last_words(mut connection: Connection, bytes: &[u8]) -> String {
    connection.socket().write_all(bytes).unwrap();
    let error = connection.read_until("E").pop().unwrap();
    assert!(connection.try_read().is_err());
    format!("{} {} {}", error.field('S'), error.field('C'), error.field('M'))
}

fn malformed_frames_close_one_connection() {
    let bench = Bench::new(ACCOUNTS);
    let mut bystander = bench.connect();
    bystander.run("BEGIN; UPDATE t SET v = 1");
    let frames: [&[u8]; 6] = [
        b"?\0\0\0\x04",
        b"Q\0\0\0\x01",
        b"Q\x7f\xff\xff\xff",
        b"Q\0\0\0\x06ab",
        b"P\0\0\0\x07\0\0\0",
        b"B\0\0\0\x0e\0\0\0\0\0\x01\0\0\0\x09",
    ];
    for frame in frames {
        assert!(last_words(bench.connect(), frame).starts_with("FATAL 08P01"), "{frame:?}");
    }
    for packet in [&b"GET / HTTP/1.1\r\n\r\n"[..], b"\0\0\0\x08\0\x02\0\0", b"\0\0\0\x0a\0\x03\0\0ab"] {
        assert!(
            last_words(Connection::dial(bench.cobra.port).unwrap(), packet).starts_with("FATAL 08P01"),
            "{packet:?}"
        );
    }
    bystander.run("COMMIT");
    bench.cobra.assert_clean();
}

fn limits() {
    let server = server(Version::System);
    let config = "[[audit]]\nmax_connections = 2\nmax_message_mb = 1\nstartup_timeout = '300ms'";
    let cobra = Cobra::start(&["run", "--upstream", &server.url("postgres")], config, &[]);
    assert!(
        Connection::dial(cobra.port)
            .unwrap()
            .try_read()
            .is_err_and(|error| error.kind() == std::io::ErrorKind::UnexpectedEof)
    );
    let open = || {
        cobra_integration_tests::process::wait_for("a free slot", || {
            Connection::try_open(cobra.port, &[("user", "postgres")]).ok()
        })
    };
    let (first, _second) = (open(), open());
    assert!(
        last_words(Connection::dial(cobra.port).unwrap(), &startup(3 << 16, &[("user", "postgres")]))
            .starts_with("FATAL 53300")
    );
    assert!(cobra.log().contains("refusing connections beyond the limit"));
    assert!(last_words(first, b"Q\0\x20\0\0").contains("exceeds the limit"));
    assert_eq!(open().run("SELECT 1"), ["1"]);
}

fn several_databases_and_users() {
    let first = Bench::new(ACCOUNTS);
    let second = Bench { database: first.server.database(), ..first };
    second.connect().run(ACCOUNTS);
    second.interleave(&at("REPEATABLE READ", &crate::anomalies::WRITE_SKEW));
    let status = second.cobra.flush();
    let verdicts: Vec<_> = status["audits"]
        .as_array()
        .unwrap()
        .iter()
        .map(|name| {
            (
                name == second.database.as_str(),
                second.cobra.json("GET", &format!("/v1/status?audit={}", name.as_str().unwrap()))["verdict"]
                    == "violation",
            )
        })
        .collect();
    assert!(
        verdicts.len() == 2 && verdicts.iter().all(|(is_second, violated)| is_second == violated),
        "{verdicts:?}"
    );
    let mut clerk = Connection::open(second.cobra.port, "clerk", &second.database);
    assert_eq!(clerk.run("SELECT current_user"), ["clerk"]);
    assert!(clerk.attempt("SELECT * FROM t").unwrap_err().starts_with("42501"));
    assert!(clerk.attempt("BEGIN; LOCK TABLE _cobra.fence").unwrap_err().starts_with("42501"));
    drop(clerk);
    // The proxy's own connection does not keep a database in use.
    second.server.connect("postgres").run(&format!("DROP DATABASE {}", second.database));
}

fn an_unreachable_database_is_explained() {
    let port = free_port();
    let cobra = Cobra::proxy(&postgres::url(port, "db").replace("postgres@", "postgres:hunter2@"), &[]);
    let error = last_words(Connection::dial(cobra.port).unwrap(), &startup(3 << 16, &[("user", "postgres")]));
    let cause = format!("cannot connect to the database at 127.0.0.1:{port}: Connection refused");
    assert!(error.starts_with("FATAL 08006") && error.contains(&cause), "{error}");
    assert!(cobra.log().contains(&cause) && !cobra.log().contains("hunter2"));
    assert_eq!((cobra.request("GET", "/healthz").0, cobra.request("GET", "/readyz").0), (200, 503));
}
