-- Made once, since a schema change makes every node judge statements coarsely for a moment.

-- For the races of reads.
CREATE TABLE doctor (id int PRIMARY KEY, on_call boolean DEFAULT true);
CREATE TABLE shift (doctor int REFERENCES doctor);
CREATE TABLE badge (site varchar, id uuid, n int, PRIMARY KEY (id, site)) PARTITION BY LIST (site);
CREATE TABLE badge_rest PARTITION OF badge DEFAULT;
CREATE VIEW on_duty AS SELECT * FROM doctor WHERE on_call;
CREATE FUNCTION duty() RETURNS bigint LANGUAGE sql RETURN (SELECT count(*) FROM doctor);

-- For the races of locks.
CREATE TABLE room (id int PRIMARY KEY, n int);
CREATE TABLE seat (room int REFERENCES room);
CREATE TABLE visit (who text);
CREATE TABLE wing (day date, code char(3), PRIMARY KEY (day, code)) PARTITION BY RANGE (day);
CREATE TABLE wing_rest PARTITION OF wing DEFAULT;
INSERT INTO wing VALUES ('2030-01-02', 'a'), ('2030-02-01', 'a');
CREATE TABLE keyless AS SELECT 1 AS n;
CREATE TABLE hall (id int PRIMARY KEY, filler char(900) DEFAULT '') WITH (fillfactor = 10);
INSERT INTO hall SELECT generate_series(1, 300);
CREATE TABLE crowd (id int PRIMARY KEY);
INSERT INTO crowd SELECT generate_series(1, 1500);
CREATE VIEW rooms AS SELECT * FROM room;
CREATE FUNCTION hold(wanted int) RETURNS void LANGUAGE plpgsql
AS 'BEGIN PERFORM FROM room WHERE id = wanted FOR UPDATE; END';
CREATE TABLE booking (room int);
CREATE FUNCTION book() RETURNS trigger LANGUAGE plpgsql
AS 'BEGIN PERFORM hold(new.room); RETURN new; END';
CREATE TRIGGER book BEFORE INSERT ON booking FOR EACH ROW EXECUTE FUNCTION book();

-- One test each.
CREATE TABLE account (id text PRIMARY KEY, balance int);
INSERT INTO account VALUES ('checking', 0), ('savings', 0);
CREATE TABLE counter (id bigint PRIMARY KEY, n int DEFAULT 0) WITH (fillfactor = 10);
INSERT INTO counter VALUES (1), (2), (3);
CREATE TABLE event (id serial PRIMARY KEY, counter bigint);
CREATE TABLE tag (id int, name text, PRIMARY KEY (id, name));
CREATE TABLE job (id int PRIMARY KEY, is_done boolean DEFAULT false);
CREATE TABLE run (job int, node int);
CREATE TABLE mail (id int PRIMARY KEY);
CREATE TABLE sent (id int);
CREATE TABLE turn (id int PRIMARY KEY);
INSERT INTO turn VALUES (1);
CREATE TABLE "user" (id int PRIMARY KEY);
CREATE TABLE note (id int PRIMARY KEY, n int);
CREATE TABLE secret (id int PRIMARY KEY, n int);
INSERT INTO secret VALUES (1, 0);
CREATE ROLE clerk;
GRANT SELECT (id), UPDATE (n) ON secret TO clerk;
GRANT ALL ON note TO clerk;
