CREATE TABLE t (id serial PRIMARY KEY, v text DEFAULT 'd');
ALTER TABLE t ADD later int;
BEGIN ISOLATION LEVEL SERIALIZABLE;
INSERT INTO t VALUES (1, 'a', 1) \; INSERT INTO t VALUES (2, 'b', 2) RETURNING *;
PREPARE one (int) AS SELECT * FROM t WHERE id = $1;
EXECUTE one(2);
UPDATE t SET v = 'c' WHERE id = 1;
COMMIT;
\copy t from stdin csv
3,"x,y",
\.
\copy t to stdout csv header
\set FETCH_COUNT 2
SELECT * FROM t ORDER BY id;
\unset FETCH_COUNT
SELECT * FROM t \gdesc
SELECT count(*) FROM t;
\d t
\d+ t
\dt *.*e
\dn
\dp t
