-- A balanced pgbench transaction in an explicit block.
\set aid random(1, 100)
\set delta random(-99, 99)
BEGIN;
UPDATE pgbench_accounts SET abalance = abalance + :delta WHERE aid = :aid;
INSERT INTO pgbench_history (aid, delta) VALUES (:aid, :delta);
COMMIT;
