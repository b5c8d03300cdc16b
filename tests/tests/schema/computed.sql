-- Schema changes that would compute other data on each node. All servers must end equal.

-- case: tables_from_queries
CREATE TABLE a WITH (fillfactor = 60) AS SELECT g, random(), now(), 'x' COLLATE "C" AS c FROM generate_series(1, 20) g;
SELECT gen_random_uuid() AS id INTO b FROM a;
PREPARE q (int) AS SELECT random() * $1 AS r; CREATE TABLE c AS EXECUTE q (5);
EXPLAIN ANALYZE CREATE TABLE d AS SELECT random();
CREATE TABLE e (n) AS SELECT 1 WITH NO DATA; CREATE TABLE IF NOT EXISTS e AS SELECT 2;
-- on 1
SELECT (SELECT count(*) FROM b), (SELECT count(*) FROM d), (SELECT count(*) FROM e); -- gives 20|1|0
DELETE FROM a WHERE g > 5; UPDATE d SET random = 0;

-- case: defaults
CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t SELECT generate_series(1, 30);
CREATE TABLE child (t int REFERENCES t); INSERT INTO child VALUES (1);
ALTER TABLE t ADD a timestamptz NOT NULL DEFAULT now(), ADD b int DEFAULT pg_backend_pid();
ALTER TABLE t ADD c timestamptz DEFAULT now(), ADD UNIQUE (id, c);
ALTER TABLE t ADD d float DEFAULT random() UNIQUE, ADD e serial;
ALTER TABLE t ADD f int GENERATED ALWAYS AS IDENTITY;
ALTER TABLE t ADD g timestamptz DEFAULT now(), ALTER g SET DEFAULT NULL;
ALTER TABLE t ADD h timestamptz DEFAULT now(), ALTER b TYPE bigint;
CREATE DOMAIN stamp AS timestamptz DEFAULT now(); ALTER TABLE t ADD i stamp;
SET app.tenant = 'acme'; ALTER TABLE t ADD j text DEFAULT current_setting('app.tenant');
ALTER TABLE t ADD k timestamptz DEFAULT 'now'; ALTER TABLE t ADD l timestamptz DEFAULT now();
-- on 1
SELECT count(DISTINCT e), count(DISTINCT a), min(j) FROM t; -- gives 30|1|acme
UPDATE t SET b = 0 WHERE id < 9;
INSERT INTO t (id, j) VALUES (31, '') RETURNING e > 30, f > 30; -- gives t|t

-- case: defaults_with_effects
CREATE TABLE counter (n int); INSERT INTO counter VALUES (0);
CREATE FUNCTION take() RETURNS int LANGUAGE sql AS 'UPDATE counter SET n = n + 1 RETURNING n';
CREATE TABLE p (id int) PARTITION BY HASH (id);
CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1);
INSERT INTO p SELECT generate_series(1, 10);
ALTER TABLE p ADD n int DEFAULT take();
-- on 2
TABLE counter; -- gives 10

-- case: conversions
CREATE TABLE t (id int PRIMARY KEY, s text); INSERT INTO t VALUES (1, 'now'), (2, 'now');
CREATE TABLE child (t int REFERENCES t); INSERT INTO child VALUES (2);
ALTER TABLE t ALTER s TYPE timestamptz USING s::timestamptz;
ALTER TABLE t ALTER id TYPE bigint USING id + 0 * random();
BEGIN ISOLATION LEVEL REPEATABLE READ; ALTER TABLE t ALTER s TYPE float USING random(); COMMIT;

-- case: checks_that_pass_here_only
CREATE TABLE t (pid int); INSERT INTO t VALUES (pg_backend_pid());
ALTER TABLE t ADD CHECK (pid = pg_backend_pid());
ALTER TABLE t ADD CONSTRAINT later CHECK (pid = pg_backend_pid()) NOT VALID;
ALTER TABLE t VALIDATE CONSTRAINT later;
ALTER TABLE t ALTER pid TYPE bigint;
ALTER TABLE t ADD n int DEFAULT random();

-- case: clock_constants
CREATE TABLE t (at timestamptz DEFAULT 'now', d date DEFAULT DATE 'tomorrow');
CREATE VIEW v WITH (security_barrier) AS SELECT * FROM t WHERE at < 'now' WITH CHECK OPTION;
CREATE TABLE p (at timestamptz) PARTITION BY RANGE (at);
CREATE TABLE p1 PARTITION OF p FOR VALUES FROM (now()) TO (now() + interval '1 day');
CREATE TABLE p2 (at timestamptz);
ALTER TABLE p ATTACH PARTITION p2 FOR VALUES FROM (MINVALUE) TO ('yesterday');

-- case: materialized_views
CREATE TABLE t (id int); INSERT INTO t SELECT generate_series(1, 6000);
CREATE MATERIALIZED VIEW m AS SELECT id, random(), now(), md5(id::text), 'now'::timestamp AS made FROM t;
CREATE UNIQUE INDEX ON m (id);
CREATE MATERIALIZED VIEW later (n) AS SELECT count(*) FROM m WITH NO DATA;
CREATE MATERIALIZED VIEW emptied AS SELECT 1;
-- on 1
DELETE FROM t WHERE id > 7; REFRESH MATERIALIZED VIEW CONCURRENTLY m;
BEGIN;
REFRESH MATERIALIZED VIEW later; INSERT INTO t VALUES (8); REFRESH MATERIALIZED VIEW m;
REFRESH MATERIALIZED VIEW emptied WITH NO DATA;
COMMIT;
-- on 2
SELECT n, (SELECT count(*) FROM m) FROM later; -- gives 7|8
TABLE emptied; -- fails 55000
REFRESH MATERIALIZED VIEW later; TABLE later; -- gives 8
