-- A balanced pgbench transaction that is only one because its statements share a Query.
\set aid random(1, 100)
\set delta random(-99, 99)
UPDATE pgbench_accounts SET abalance = abalance + :delta WHERE aid = :aid \;
INSERT INTO pgbench_history (aid, delta) VALUES (:aid, :delta);
