"""Transactions, prepared statements, batches, pipelines, cursors and COPY with psycopg 3."""

import sys

import psycopg

with psycopg.connect(sys.argv[1], autocommit=True, prepare_threshold=1) as connection:
    connection.isolation_level = psycopg.IsolationLevel.SERIALIZABLE
    connection.execute("CREATE TABLE t (id int PRIMARY KEY, v text)")
    with connection.transaction():
        cursor = connection.cursor()
        cursor.executemany("INSERT INTO t VALUES (%s, %s)", [(n, f"v{n}") for n in range(20)])
        print(cursor.rowcount, cursor.description)
        with connection.transaction(force_rollback=True):
            connection.execute("DELETE FROM t")
    for binary in (False, True, True):
        cursor = connection.execute("SELECT * FROM t WHERE id = %s", [3], binary=binary)
        print(cursor.description, cursor.fetchall())
    with connection.pipeline() as pipeline:
        cursors = [connection.execute("UPDATE t SET v = %s WHERE id = %s RETURNING *", ["p", n]) for n in range(3)]
        pipeline.sync()
        print([cursor.fetchall() for cursor in cursors])
        try:
            connection.execute("DELETE FROM t WHERE id = 1")
            connection.execute("INSERT INTO t VALUES (2)")
            pipeline.sync()
        except psycopg.errors.UniqueViolation as error:
            print(error)
    with connection.cursor().copy("COPY t FROM STDIN (FORMAT binary)") as copy:
        copy.set_types(["int4", "text"])
        copy.write_row((50, "copied"))
    with connection.transaction(), connection.cursor("named") as cursor:
        cursor.itersize = 7
        print(cursor.execute("SELECT * FROM t ORDER BY id").description, list(cursor))
    print(list(connection.cursor().stream("SELECT * FROM t WHERE id < %s ORDER BY id", [3])))
