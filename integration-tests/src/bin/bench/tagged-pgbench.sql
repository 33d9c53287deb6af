-- pgbench's default script with the hidden columns that the proxy adds to it.
\set aid random(1, 1000000)
\set bid random(1, 10)
\set tid random(1, 100)
\set delta random(-5000, 5000)
BEGIN;
UPDATE pgbench_accounts SET abalance = abalance + :delta, _cobra_prev = _cobra_tag, _cobra_tag = '00000000-0000-8000-8000-000000000001'::pg_catalog.uuid WHERE aid = :aid RETURNING ROW(_cobra_prev, aid)::pg_catalog.text;
SELECT abalance, ROW(_cobra_tag, aid)::pg_catalog.text FROM pgbench_accounts WHERE aid = :aid;
UPDATE pgbench_tellers SET tbalance = tbalance + :delta, _cobra_prev = _cobra_tag, _cobra_tag = '00000000-0000-8000-8000-000000000001'::pg_catalog.uuid WHERE tid = :tid RETURNING ROW(_cobra_prev, tid)::pg_catalog.text;
UPDATE pgbench_branches SET bbalance = bbalance + :delta, _cobra_prev = _cobra_tag, _cobra_tag = '00000000-0000-8000-8000-000000000001'::pg_catalog.uuid WHERE bid = :bid RETURNING ROW(_cobra_prev, bid)::pg_catalog.text;
INSERT INTO pgbench_history (tid, bid, aid, delta, mtime) VALUES (:tid, :bid, :aid, :delta, CURRENT_TIMESTAMP);
END;
