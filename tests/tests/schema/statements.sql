-- Top-level schema changes that replicate.

-- case: rows_between_changes
BEGIN;
CREATE TABLE item (id int PRIMARY KEY, price int, note text);
INSERT INTO item VALUES (1, 10, 'a'), (2, 20, 'b');
ALTER TABLE item DROP note, ADD stock int NOT NULL DEFAULT 5;
UPDATE item SET stock = id;
SAVEPOINT draft;
ALTER TABLE item RENAME price TO cost;
INSERT INTO item VALUES (9, 9, 9);
ROLLBACK TO draft;
ALTER TABLE item RENAME TO product;
CREATE TABLE item (id text);
INSERT INTO item VALUES ('new');
DELETE FROM product WHERE id = 1;
ALTER TABLE product ALTER price TYPE numeric(8, 2) USING price::numeric(8, 2);
COMMIT;
-- on 1
TABLE product; -- gives 2|20.00|2
DROP TABLE item; CREATE TABLE item (n int); INSERT INTO item VALUES (1); DROP TABLE item;

-- case: failed_migration
CREATE TABLE kept (id int PRIMARY KEY); INSERT INTO kept VALUES (1), (2);
BEGIN;
CREATE TABLE lost (id int);
ALTER TABLE kept ADD flag bool;
UPDATE kept SET flag = true;
CREATE UNIQUE INDEX ON kept (flag); -- fails 23505
COMMIT;
CREATE TABLE lost (id int); DROP TABLE kept; SELECT 1 / 0; -- fails 22012
-- on 2
SELECT to_regclass('lost'), * FROM kept ORDER BY id; -- gives NULL|1, NULL|2

-- case: settings_of_the_author
SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Tokyo'; SET standard_conforming_strings = off;
CREATE TABLE day (d date DEFAULT '03/04/2030', t timestamp, s text DEFAULT 'a\tb');
INSERT INTO day (t) VALUES ('2030-01-01');
ALTER TABLE day ALTER t TYPE timestamptz;
-- on 1
INSERT INTO day DEFAULT VALUES RETURNING d, length(s); -- gives 2030-04-03|3

-- case: owners_and_grants
CREATE ROLE ddl_owner; CREATE ROLE ddl_reader;
CREATE SCHEMA AUTHORIZATION ddl_owner;
SET ROLE ddl_owner; SET search_path = "$user";
ALTER DEFAULT PRIVILEGES GRANT INSERT ON TABLES TO ddl_reader;
CREATE TABLE secret (id int PRIMARY KEY, who name, body text);
INSERT INTO secret VALUES (1, 'ddl_reader', 'mine'), (2, 'other', 'theirs');
GRANT USAGE ON SCHEMA ddl_owner TO ddl_reader; GRANT SELECT (id, who) ON secret TO ddl_reader;
ALTER TABLE secret ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON secret USING (who = current_user);
RESET ROLE;
SET SESSION AUTHORIZATION ddl_owner;
CREATE TABLE second (); GRANT ALL ON second TO ddl_reader, SESSION_USER;
CREATE POLICY me ON second TO SESSION_USER USING (session_user = 'x');
-- on 1
SET ROLE ddl_reader;
SELECT id FROM ddl_owner.secret; -- gives 1
SELECT body FROM ddl_owner.secret; -- fails 42501
DROP TABLE ddl_owner.secret; -- fails 42501
RESET ROLE;
ALTER TABLE ddl_owner.secret OWNER TO ddl_reader;
ALTER TABLE ddl_owner.second OWNER TO SESSION_USER;
-- on 2
UPDATE ddl_owner.secret SET body = 'changed';
DROP OWNED BY ddl_reader;

-- case: rights_at_replay
CREATE ROLE ddl_tenant; GRANT ALL ON SCHEMA rights_at_replay TO ddl_tenant;
SET ROLE ddl_tenant;
CREATE FUNCTION humble(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
  BEGIN
    IF current_user NOT IN ('ddl_tenant', 'chorus_applier') THEN RAISE 'ran as %', current_user; END IF;
    RETURN n;
  END
$$;
CREATE DOMAIN checked AS int CHECK (rights_at_replay.humble(VALUE) > 0);
CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1);
ALTER TABLE t ADD list checked[] DEFAULT '{1}', ADD CHECK (rights_at_replay.humble(id) > 0);
CREATE INDEX ON t (rights_at_replay.humble(id));
CREATE INDEX CONCURRENTLY ON t (rights_at_replay.humble(id + 1));
CREATE INDEX CONCURRENTLY ON t (id) WHERE list = '{2}';
CREATE MATERIALIZED VIEW m AS SELECT id::checked, list FROM t;
CREATE TABLE c AS TABLE m;

-- case: partitions
CREATE TABLE log (id int, at date, PRIMARY KEY (id, at)) PARTITION BY RANGE (at);
CREATE TABLE old PARTITION OF log FOR VALUES FROM (MINVALUE) TO ('2020-01-01');
CREATE TABLE rest PARTITION OF log DEFAULT;
CREATE TABLE late (at date NOT NULL, id int NOT NULL); INSERT INTO late VALUES ('2040-06-01', 1);
-- on 1
ALTER TABLE log ATTACH PARTITION late FOR VALUES FROM ('2040-01-01') TO (MAXVALUE);
INSERT INTO log VALUES (2, '2010-01-01'), (3, '2030-01-01');
ALTER TABLE log ADD body text DEFAULT '-';
CREATE INDEX ON log (body);
UPDATE log SET at = '2041-01-01' WHERE id = 2;
-- on 2
ALTER TABLE log DETACH PARTITION late;
UPDATE late SET body = 'alone';
DROP TABLE rest;
CREATE TABLE base (n int); CREATE TABLE heir () INHERITS (base); INSERT INTO heir VALUES (1);
ALTER TABLE base ADD m int; UPDATE base SET m = 2; ALTER TABLE heir NO INHERIT base;

-- case: types
CREATE TYPE colour AS ENUM ('red'); CREATE TYPE spot AS (c colour, size int);
CREATE DOMAIN small AS int; CREATE TYPE span AS RANGE (subtype = small);
CREATE TABLE leaf (c colour PRIMARY KEY, s spot, n small); INSERT INTO leaf VALUES ('red', '(red,1)', 1);
ALTER TYPE colour ADD VALUE 'green' BEFORE 'red';
INSERT INTO leaf VALUES ('green', '(green,2)', 2);
-- on 1
ALTER TYPE colour RENAME VALUE 'red' TO 'rust'; ALTER TYPE colour RENAME TO hue;
ALTER TYPE spot ADD ATTRIBUTE shape text; ALTER DOMAIN small ADD CHECK (VALUE < 9);
UPDATE leaf SET n = n + 1;
-- on 2
SELECT * FROM leaf ORDER BY c; -- gives green|(green,2,)|3, rust|(rust,1,)|2
CREATE TYPE shape AS (a int); CREATE TABLE typed OF shape; INSERT INTO typed VALUES (1);
ALTER TYPE shape ADD ATTRIBUTE b int CASCADE; UPDATE typed SET b = 2;
-- from 17
BEGIN;
CREATE TYPE fresh AS ENUM ('a'); ALTER TYPE fresh ADD VALUE 'b';
CREATE TABLE uses (f fresh); INSERT INTO uses VALUES ('b');
COMMIT;

-- case: schemas
CREATE SCHEMA first_name CREATE TABLE a (id serial PRIMARY KEY) CREATE VIEW v AS SELECT id FROM a;
INSERT INTO first_name.a VALUES (100);
-- on 1
ALTER SCHEMA first_name RENAME TO second_name; INSERT INTO second_name.a VALUES (200);
-- on 2
ALTER TABLE second_name.a SET SCHEMA schemas; DELETE FROM a WHERE id = 100;
DROP SCHEMA second_name CASCADE;
-- on 0
TABLE a; -- gives 200

-- case: other_objects
CREATE EXTENSION hstore; CREATE EXTENSION IF NOT EXISTS hstore; CREATE EXTENSION btree_gist;
CREATE TABLE t (id int PRIMARY KEY, h hstore); INSERT INTO t VALUES (1, 'k=>v');
CREATE VIEW v AS SELECT id FROM t; CREATE OR REPLACE VIEW v AS SELECT id, h FROM t;
CREATE PROCEDURE p() BEGIN ATOMIC DELETE FROM t WHERE id < 0; SELECT 1; END;
CREATE AGGREGATE total (int) (sfunc = int4pl, stype = int);
CREATE RULE never AS ON DELETE TO t WHERE old.id = 1 DO INSTEAD NOTHING;
CREATE STATISTICS s ON (id + 1), (id * 2) FROM t; COMMENT ON COLUMN t.h IS 'tags';
CREATE COLLATION bytes (locale = 'C'); CREATE TEXT SEARCH CONFIGURATION words (COPY = simple);
ALTER TABLE t SET (fillfactor = 70), REPLICA IDENTITY FULL, CLUSTER ON t_pkey;
SET work_mem = '9MB'; CREATE FUNCTION roomy() RETURNS int SET work_mem FROM CURRENT RETURN 1;
CREATE FOREIGN DATA WRAPPER wrapper; CREATE SERVER remote FOREIGN DATA WRAPPER wrapper;
CREATE USER MAPPING FOR SESSION_USER SERVER remote; CREATE FOREIGN TABLE far (n int) SERVER remote;
ALTER INDEX t_pkey RENAME TO t_key;
CREATE TABLE IF NOT EXISTS t (); DROP TABLE IF EXISTS nothing; ALTER TABLE IF EXISTS nothing ADD x int;
-- on 1
UPDATE v SET h = h || 'a=>b'; ALTER TABLE t SET UNLOGGED; ALTER TABLE t SET LOGGED;
DROP EXTENSION hstore CASCADE; INSERT INTO t VALUES (2);

-- case: constraints_in_two_steps
CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (p int); INSERT INTO child VALUES (1);
ALTER TABLE child ADD FOREIGN KEY (p) REFERENCES parent NOT VALID, ADD CHECK (p < 5) NOT VALID;
-- on 1
ALTER TABLE child VALIDATE CONSTRAINT child_p_fkey; -- fails 23503
INSERT INTO parent VALUES (1);
ALTER TABLE child VALIDATE CONSTRAINT child_p_fkey, VALIDATE CONSTRAINT child_p_check;
-- on 2
DELETE FROM parent; -- fails 23503

-- case: capture_stays_on
CREATE TABLE t (id int);
ALTER TABLE t DISABLE TRIGGER ALL; INSERT INTO t VALUES (1);
ALTER TABLE t ENABLE TRIGGER USER; SET session_replication_role = replica; INSERT INTO t VALUES (2);
ALTER TABLE t ADD n int; RESET session_replication_role;
BEGIN;
ALTER TABLE t ADD m int;
RESET ALL;
INSERT INTO t VALUES (3);
COMMIT;
-- on 1
SELECT count(*) FROM t; -- gives 3

-- case: concurrent_indexes
CREATE TABLE t (id int, "Name" text); INSERT INTO t VALUES (1, 'a'), (2, 'a');
CREATE INDEX CONCURRENTLY ON t (id);
CREATE INDEX CONCURRENTLY ON ONLY concurrent_indexes.t (id);
CREATE INDEX CONCURRENTLY ON t (lower("Name") DESC, (id + 1)) INCLUDE (id) WHERE id > 0;
CREATE UNIQUE INDEX CONCURRENTLY IF NOT EXISTS "Key" ON t USING btree (id) WITH (fillfactor = 50);
CREATE INDEX CONCURRENTLY IF NOT EXISTS "Key" ON t ("Name");
CREATE INDEX CONCURRENTLY "Key" ON t ("Name"); -- fails 42P07
CREATE INDEX CONCURRENTLY ON t (nothing); -- fails 42703
CREATE INDEX CONCURRENTLY ON nothing (id); -- fails 42P01
CREATE INDEX CONCURRENTLY ON t; -- fails 42601
CREATE INDEX CONCURRENTLY ON t (id); SELECT 1; -- fails 25001
BEGIN;
DROP INDEX CONCURRENTLY "Key"; -- fails 25001
ROLLBACK;
CREATE TABLE a_table_with_a_name_that_is_rather_long (and_a_column_with_a_name_that_is_longer_still int);
CREATE INDEX CONCURRENTLY ON a_table_with_a_name_that_is_rather_long (and_a_column_with_a_name_that_is_longer_still);
CREATE INDEX CONCURRENTLY ON a_table_with_a_name_that_is_rather_long (and_a_column_with_a_name_that_is_longer_still);
CREATE MATERIALIZED VIEW m AS TABLE t;
CREATE UNIQUE INDEX CONCURRENTLY ON m (id);
CREATE TABLE parted (id int) PARTITION BY HASH (id);
CREATE INDEX CONCURRENTLY ON parted (id); -- fails 0A000
-- on 1
INSERT INTO t VALUES (1, 'b'); -- fails 23505
DROP INDEX CONCURRENTLY t_id_idx, t_id_idx1; -- fails 0A000
DROP INDEX CONCURRENTLY t_id_idx;
DROP INDEX CONCURRENTLY IF EXISTS t_id_idx;
ALTER TABLE t ADD PRIMARY KEY USING INDEX "Key";
REINDEX TABLE CONCURRENTLY t;
-- on 2
UPDATE t SET "Name" = 'c' WHERE id = 2;

-- case: maintenance
CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (2), (1);
VACUUM FULL t;
ANALYZE t;
REINDEX TABLE t;
CHECKPOINT;
ALTER SYSTEM SET deadlock_timeout = '999ms';
SELECT count(*) FROM pg_file_settings WHERE setting = '999ms'; -- gives 1
-- on 1
UPDATE t SET id = id + 10;

-- case: users_event_triggers
CREATE TABLE audit (tag text);
CREATE FUNCTION note() RETURNS event_trigger LANGUAGE plpgsql AS $$
  DECLARE
    made record;
  BEGIN
    INSERT INTO users_event_triggers.audit VALUES (tg_tag);
    FOR made IN SELECT * FROM pg_event_trigger_ddl_commands() WHERE command_tag = 'CREATE TABLE' LOOP
      EXECUTE format('ALTER TABLE %s ADD stamp int', made.object_identity);
    END LOOP;
  END
$$;
CREATE EVENT TRIGGER auditor ON ddl_command_end EXECUTE FUNCTION note();
CREATE EVENT TRIGGER always ON ddl_command_end WHEN TAG IN ('COMMENT') EXECUTE FUNCTION note();
ALTER EVENT TRIGGER always ENABLE ALWAYS;
-- on 1
CREATE TABLE t (id int); INSERT INTO t VALUES (1, 2); COMMENT ON TABLE t IS 'x';
-- on 2
SELECT tag FROM audit ORDER BY tag; -- gives ALTER TABLE, COMMENT, COMMENT, CREATE TABLE
DROP EVENT TRIGGER auditor; DROP EVENT TRIGGER always;
