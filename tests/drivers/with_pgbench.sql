-- The conflict of the driver exercise in tests/tests/drivers.rs. pgbench tries the whole script
-- again on the same connection, and then it must change nothing.
\set id 1
UPDATE items SET label = label WHERE id = :id RETURNING stall();
INSERT INTO items VALUES (31, 'é31');
