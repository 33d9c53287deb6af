-- Everything else that rewriting and setup need to know, as one JSON object. Objects with an oid
-- below 16384 came with PostgreSQL.
WITH versions AS MATERIALIZED (VERSIONS)
SELECT json_build_object('versions', (SELECT json_object_agg(oid, version) FROM versions), 'database', json_build_object(
  'relations', (RELATIONS),
  'schemas', (SELECT json_agg(s) FROM (
    SELECT nspname AS name, oid::int8, array(
      SELECT grantee::int8 FROM aclexplode(coalesce(nspacl, acldefault('n', nspowner))) WHERE privilege_type = 'USAGE') AS users
    FROM pg_namespace WHERE nspname !~ '^pg_(toast|temp)') s),
  'function_kinds', (SELECT json_object_agg(proname, kinds) FROM (
    SELECT proname, bit_or(CASE WHEN prokind = 'a' THEN 1 WHEN proretset THEN 2 ELSE 4 END) AS kinds
    FROM pg_proc GROUP BY proname) k),
  'functions', (SELECT coalesce(json_agg(f), '[]') FROM (
    SELECT p.proname AS name, nullif(t.typrelid, 0)::int8 AS returns,
      EXISTS (SELECT FROM pg_type WHERE oid = ANY (p.proargtypes) AND (typrelid <> 0 OR typtype = 'p')) AS takes_rows,
      CASE WHEN l.lanname IN ('c', 'internal') THEN '' WHEN p.prosrc <> '' THEN p.prosrc ELSE
        -- A standard body is stored parsed, and printing it would take locks.
        concat(CASE WHEN to_jsonb(p) ->> 'prosqlbody' ~ ':commandType [2-5]' THEN 'delete ' END,
          (SELECT string_agg(coalesce(relname, proname), ' ') FROM pg_depend d
           LEFT JOIN pg_class ON d.refclassid = 'pg_class'::regclass AND pg_class.oid = d.refobjid
           LEFT JOIN pg_proc q ON d.refclassid = 'pg_proc'::regclass AND q.oid = d.refobjid
           WHERE d.classid = 'pg_proc'::regclass AND d.objid = p.oid)) END AS body
    FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang JOIN pg_type t ON t.oid = p.prorettype
    WHERE p.oid >= 16384) f),
  'foreign_keys', (SELECT coalesce(json_agg(k), '[]') FROM (
    SELECT conrelid::int8 AS child, confrelid::int8 AS parent, confdeltype IN ('c', 'd') AS deletes,
      confupdtype IN ('c', 'd') AS updates, conkey AS child_columns, confkey AS parent_columns
    FROM pg_constraint WHERE contype = 'f' AND (confdeltype IN ('c', 'd') OR confupdtype IN ('c', 'd'))) k),
  'rules', (SELECT coalesce(json_agg(r), '[]') FROM (
    SELECT DISTINCT w.ev_class::int8 AS owner, d.refobjid::int8 AS uses, w.ev_type <> '1' AS writes,
      w.ev_action::text ~ (':varattno 0 :vartype ' || c.reltype || ' ') AS whole_row
    FROM pg_rewrite w JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = w.oid
    JOIN pg_class c ON d.refclassid = 'pg_class'::regclass AND c.oid = d.refobjid
    WHERE w.ev_class >= 16384 AND d.refobjid <> w.ev_class) r),
  'obstacles', (SELECT coalesce(json_agg(json_build_array(oid::int8, obstacle)), '[]') FROM (
    SELECT unnest(ARRAY[inhrelid, inhparent]), 'it takes part in inheritance'
      FROM pg_inherits JOIN pg_class ON oid = inhrelid WHERE NOT relispartition
    UNION SELECT pg_partition_root(oid)::oid, 'it has a foreign partition' FROM pg_class WHERE relispartition AND relkind = 'f'
    UNION SELECT oid, 'it is a typed table' FROM pg_class WHERE reloftype <> 0
    UNION SELECT objid, 'it belongs to an extension' FROM pg_depend WHERE classid = 'pg_class'::regclass AND deptype = 'e'
    -- Only an equality can be joined by hash, and there may be thousands of rows on each side.
    UNION SELECT typrelid, 'its row type is the type of a column'
      FROM (SELECT typrelid, unnest(ARRAY[oid, typarray]) AS type FROM pg_type WHERE typrelid >= 16384) t
      WHERE type IN (SELECT atttypid FROM pg_attribute WHERE attrelid >= 16384 AND atttypid >= 16384)
    UNION SELECT c.oid, 'it is published, and subscribers lack the columns' FROM pg_class c
      WHERE c.oid >= 16384 AND (c.oid IN (SELECT prrelid FROM pg_publication_rel)
        OR EXISTS (SELECT FROM pg_publication WHERE puballtables) PUBLISHED_SCHEMAS)
  ) o (oid, obstacle) WHERE oid IS NOT NULL)
))::text
