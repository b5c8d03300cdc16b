-- The driver exercise of tests/tests/drivers.rs, with psql. It prints the two SQLSTATEs it meets
-- and the rows it copies out.
\set ON_ERROR_STOP on

PREPARE add (int) AS INSERT INTO items VALUES ($1, 'é' || $1);
SELECT format('EXECUTE add(%s)', id) FROM generate_series(1, 10) AS id \gexec

-- Statements joined by \; travel in one Query, and so are one transaction.
EXECUTE add(11) \; INSERT INTO items SELECT id, 'é' || id FROM generate_series(12, 27) AS id;
\set ON_ERROR_STOP off
EXECUTE add(99) \; EXECUTE add(1);
\echo :SQLSTATE
\set ON_ERROR_STOP on

COPY items FROM STDIN (FORMAT csv);
28,é28
29,é29
30,é30
\.
\copy (SELECT * FROM items WHERE id > 28 ORDER BY id) TO PSTDOUT (FORMAT csv)

\set ON_ERROR_STOP off
UPDATE items SET label = 'loser' WHERE id = 1 RETURNING stall();
\echo :SQLSTATE
\set ON_ERROR_STOP on
EXECUTE add(31);
