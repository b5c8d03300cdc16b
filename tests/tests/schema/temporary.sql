-- Temporary objects stay on their connection, whatever they are mixed with.

-- case: alone
CREATE TABLE t (id int);
CREATE TEMP TABLE t (id serial PRIMARY KEY); ALTER TABLE t ADD n int DEFAULT random();
CREATE INDEX ON t (n); CREATE VIEW v AS TABLE t; COMMENT ON COLUMN t.n IS 'local';
CREATE INDEX CONCURRENTLY i ON t (n);
DROP INDEX CONCURRENTLY i;
CREATE FUNCTION pg_temp.f() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN new; END';
CREATE TRIGGER g BEFORE INSERT ON t FOR EACH ROW EXECUTE FUNCTION pg_temp.f();
CREATE POLICY p ON t USING (true); CREATE RULE r AS ON DELETE TO t DO NOTHING;
COMMENT ON TRIGGER g ON t IS 'local'; ALTER TABLE t RENAME CONSTRAINT t_pkey TO k;
DROP TRIGGER g ON t; DROP POLICY p ON t; DROP RULE r ON t; GRANT ALL ON t TO PUBLIC;
CREATE TYPE pg_temp.e AS ENUM ('a'); GRANT USAGE ON TYPE e TO PUBLIC; ALTER TYPE e ADD VALUE 'b';
GRANT EXECUTE ON FUNCTION pg_temp.f() TO PUBLIC; SELECT 1 AS n INTO TEMP s;
DROP TABLE t CASCADE;
BEGIN ISOLATION LEVEL SERIALIZABLE; CREATE TEMP TABLE u AS SELECT 1; DROP TABLE u; COMMIT;
-- direct
CREATE TEMP TABLE d (n int); ALTER TABLE d ADD m int; DROP TABLE d;

-- case: mixed
CREATE TABLE shadowed (n int); CREATE TABLE gone (n int); CREATE VIEW above AS TABLE gone;
CREATE TABLE granted (n int); CREATE FUNCTION f(int) RETURNS int RETURN 1;
CREATE TEMP TABLE shadowed (n int NOT NULL, s text COLLATE "C"); INSERT INTO shadowed VALUES (1, 'a');
CREATE FUNCTION pg_temp.f(int) RETURNS int RETURN 2;
GRANT SELECT ON shadowed, granted TO PUBLIC; GRANT UPDATE (n) ON TABLE pg_temp.shadowed, granted TO PUBLIC;
CREATE TABLE copied AS TABLE shadowed;
CREATE TABLE shaped (id int, LIKE shadowed);
CREATE FUNCTION reads() RETURNS bigint LANGUAGE sql AS 'SELECT count(s) FROM shadowed';
DROP TABLE gone, shadowed CASCADE; DROP FUNCTION pg_temp.f(int), f(int);
-- on 1
SELECT *, to_regclass('shadowed'), to_regclass('above') FROM copied; -- gives 1|a|shadowed|NULL

-- case: as_a_source
CREATE TEMP TABLE s (n int PRIMARY KEY); CREATE TEMP SEQUENCE q; CREATE TABLE t (n int);
CREATE FUNCTION pg_temp.f(int) RETURNS int RETURN 2;
CREATE TABLE a (LIKE s INCLUDING ALL); -- refused temporary
CREATE TABLE a (r s); -- refused temporary
CREATE TABLE a AS SELECT s AS r FROM s; -- refused temporary
ALTER TABLE t ALTER n SET DEFAULT nextval('q'); -- refused temporary
ALTER TABLE t ALTER n TYPE int USING pg_temp.f(n); -- refused temporary
CREATE FUNCTION g(s.n%TYPE) RETURNS int RETURN 1; -- refused temporary
CREATE STATISTICS x ON (n + 1), (n + 2) FROM s; -- refused temporary
