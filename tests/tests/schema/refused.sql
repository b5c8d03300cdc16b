-- Schema changes that cannot replicate change nothing.

-- case: not_through_the_proxy
CREATE TABLE t (id int); CREATE INDEX i ON t (id);
-- direct
INSERT INTO t VALUES (1); -- refused pgchorus
CREATE TABLE u (id int); -- refused pgchorus proxy
ALTER TABLE t ADD n int; -- refused pgchorus proxy
GRANT ALL ON t TO PUBLIC; -- refused pgchorus proxy
DO $$ BEGIN DROP TABLE t; END $$; -- refused pgchorus
CREATE INDEX CONCURRENTLY ON t (id); -- refused pgchorus proxy
DROP INDEX CONCURRENTLY i; -- refused pgchorus proxy

-- case: our_own_objects
CREATE TABLE t (id int);
CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN new; END';
CREATE TABLE chorus.mine (); -- refused belong to pgchorus
CREATE TABLE information_schema.mine (); -- refused system schema
ALTER TABLE t SET SCHEMA chorus; -- refused belong to pgchorus
DROP TABLE chorus.ddl_cursor; -- refused belong to pgchorus
GRANT SELECT ON ALL TABLES IN SCHEMA chorus TO PUBLIC; -- refused belong to pgchorus
DROP TRIGGER chorus_insert ON t; -- refused belong to pgchorus
ALTER TRIGGER chorus_insert ON t RENAME TO mine; -- refused belong to pgchorus
CREATE OR REPLACE TRIGGER chorus_insert AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION f(); -- refused belong to pgchorus
INSERT INTO t VALUES (1);

-- case: text_out_of_reach
CREATE FUNCTION plain() RETURNS void LANGUAGE sql AS 'CREATE TABLE a ()';
SELECT plain(); -- refused LANGUAGE sql
CREATE FUNCTION busy() RETURNS int LANGUAGE plpgsql AS 'BEGIN CREATE TABLE b (); RETURN 1; END';
CREATE TABLE c AS SELECT busy(); -- refused while another one

-- case: clock_in_a_definition
CREATE TABLE t (d date CHECK (d < 'tomorrow')); -- refused 'now'
CREATE TABLE t (d date, s text DEFAULT 'today' CHECK (s <> 'now'));
CREATE FUNCTION f(d date DEFAULT NULL, s text DEFAULT 'now') RETURNS date RETURN 'today'::text::date;
CREATE INDEX ON t (d) WHERE d > 'today'; -- refused 'now'

-- case: tied_to_one_server
CREATE TABLE p (id int) PARTITION BY LIST (id); CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
ALTER TABLE p DETACH PARTITION p1 CONCURRENTLY; -- refused CONCURRENTLY
CREATE DATABASE other; -- refused databases
CREATE TABLESPACE other LOCATION '/nowhere'; -- refused tablespaces
CREATE SUBSCRIPTION s CONNECTION '' PUBLICATION p WITH (connect = false); -- refused subscriptions
DO $$ BEGIN CREATE SUBSCRIPTION s CONNECTION '' PUBLICATION p WITH (connect = false); END $$; -- refused subscriptions
DO $$ BEGIN CREATE TABLE a (); COMMIT; END $$; -- refused COMMIT
PREPARE TRANSACTION 'x'; -- refused two-phase
IMPORT FOREIGN SCHEMA s FROM SERVER nowhere INTO public; -- refused IMPORT FOREIGN SCHEMA
-- direct
SET allow_in_place_tablespaces = on;
CREATE TABLESPACE here LOCATION '';
-- on 0
CREATE TABLE placed () TABLESPACE here; -- refused tablespace
CREATE TABLE placed TABLESPACE here AS SELECT 1; -- refused tablespace
ALTER TABLE p1 SET TABLESPACE here; -- refused tablespace
CREATE INDEX CONCURRENTLY ON p1 (id) TABLESPACE here; -- refused tablespace
-- direct
DROP TABLESPACE here;
