-- A database with a past, and with what is hard to copy.

CREATE ROLE staff;
CREATE ROLE ada LOGIN PASSWORD 'engine' IN ROLE staff;
ALTER ROLE ada SET work_mem = '7MB';
ALTER DATABASE app SET DateStyle = 'SQL, DMY';
ALTER DATABASE app SET extra_float_digits = -3;
GRANT CREATE ON DATABASE app TO staff;
ALTER DEFAULT PRIVILEGES FOR ROLE ada GRANT SELECT ON TABLES TO staff;
CREATE EXTENSION citext;
CREATE SCHEMA "odd name" AUTHORIZATION ada;
GRANT CREATE ON SCHEMA public TO ada;

CREATE TYPE mood AS ENUM ('calm', 'cross');
CREATE TABLE orders (id serial PRIMARY KEY, note citext, mood mood, at timestamptz DEFAULT now());
INSERT INTO orders (note, mood) SELECT 'Nº ' || n, 'calm' FROM generate_series(1, 12000) n;
CREATE TABLE tickets (id bigint GENERATED ALWAYS AS IDENTITY (INCREMENT 50) PRIMARY KEY);
INSERT INTO tickets DEFAULT VALUES;
CREATE TABLE counters (id int PRIMARY KEY, hits int NOT NULL);
INSERT INTO counters VALUES (1, 0);
CREATE UNLOGGED TABLE scratch AS SELECT 1 AS n;

CREATE TABLE "odd name"."a ""b""" (t text, gone int, day date, real float8, bytes bytea, list int[]);
ALTER TABLE "odd name"."a ""b""" DROP gone;
INSERT INTO "odd name"."a ""b""" VALUES
    (E'tab\tline\n\\ "quote" (,)', '2020-02-03', 0.1 + 1e-16, '\x00ff', '[2:3]={1,NULL}'),
    ('', NULL, '-0', '', '{}'),
    (repeat('long', 600000), NULL, NULL, NULL, NULL);

-- Each refers to the other, and one row broke a check before that was added.
CREATE TABLE hen (id int PRIMARY KEY, egg int);
CREATE TABLE egg (id int PRIMARY KEY, hen int REFERENCES hen);
INSERT INTO hen VALUES (-1, 1);
INSERT INTO egg VALUES (1, -1);
ALTER TABLE hen ADD FOREIGN KEY (egg) REFERENCES egg, ADD CHECK (id > 0) NOT VALID;

CREATE TABLE parts (n int PRIMARY KEY) PARTITION BY RANGE (n);
CREATE TABLE low PARTITION OF parts FOR VALUES FROM (0) TO (10);
CREATE TABLE high PARTITION OF parts DEFAULT;
INSERT INTO parts VALUES (1), (100);

-- The child's columns are not in the order that a dump would give them.
CREATE TABLE parent (a int);
CREATE TABLE child (b text) INHERITS (parent);
ALTER TABLE parent ADD c text;
INSERT INTO child VALUES (1, 'b', 'c');

CREATE MATERIALIZED VIEW stale AS SELECT random() AS drawn, count(*) FROM orders;
CREATE UNIQUE INDEX ON stale (drawn);
CREATE MATERIALIZED VIEW unfilled AS SELECT 1 AS n WITH NO DATA;

-- An owner's code must neither run as a superuser, nor fire again.
SET ROLE ada;
CREATE FUNCTION modest(n int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) THEN
        RAISE 'an owner''s function runs as a superuser';
    END IF;
    RETURN n;
END
$$;
CREATE FUNCTION by_path(n int) RETURNS int LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN modest(n); END';
CREATE TABLE owned (
    n int CHECK (modest(n) > 0),
    twice int GENERATED ALWAYS AS (by_path(n) * modest(2)) STORED,
    due timestamptz CHECK (due >= now()));
CREATE INDEX ON owned (by_path(n));
INSERT INTO owned (n, due) VALUES (21, now());
CREATE FUNCTION alarm() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'fired again'; END $$;
CREATE TRIGGER alarm BEFORE INSERT ON owned FOR EACH ROW EXECUTE FUNCTION alarm();
ALTER TABLE owned ENABLE ALWAYS TRIGGER alarm, ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
RESET ROLE;

CREATE FUNCTION audit() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
CREATE EVENT TRIGGER audit ON ddl_command_end EXECUTE FUNCTION audit();
COMMENT ON EVENT TRIGGER audit IS 'watches';
