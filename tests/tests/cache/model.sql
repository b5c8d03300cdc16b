-- What the model test works on. Only ann may read `secret` at first, and `private` ever.

CREATE USER ann;
CREATE USER bob;
CREATE TABLE cell (id int PRIMARY KEY, v int);
CREATE TABLE part (name text PRIMARY KEY, v int) PARTITION BY HASH (name);
CREATE TABLE part_0 PARTITION OF part FOR VALUES WITH (MODULUS 2, REMAINDER 0);
CREATE TABLE part_1 PARTITION OF part FOR VALUES WITH (MODULUS 2, REMAINDER 1);
CREATE TABLE journal (v int);
CREATE TABLE secret AS SELECT 0 AS v;
CREATE TABLE private AS SELECT 0 AS v;
CREATE TABLE owned (owner name, v int);
INSERT INTO owned VALUES ('ann', 0), ('bob', 0);
ALTER TABLE owned ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON owned USING (owner = current_user);
CREATE VIEW total AS SELECT 0 AS edition, sum(v) FROM part;
GRANT SELECT ON cell, part, journal, owned, total TO ann, bob;
GRANT SELECT ON secret, private TO ann;
