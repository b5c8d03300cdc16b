//! The SQL of generated conversations. `?` stands for a small number, and `é` for a character of
//! the client's encoding that is not ASCII.
//!
//! What a node refuses by design, such as two-phase commit, is left out.

/// Each group with how often it is drawn.
pub const GROUPS: [(u32, &[&str]); 10] = [
    (5, READS),
    (8, WRITES),
    (2, DEFERRED),
    (7, TRANSACTIONS),
    (3, SAVEPOINTS),
    (2, SCHEMA),
    (2, SETTINGS),
    (2, SESSION),
    (1, MAINTENANCE),
    (1, ERRORS),
];

const READS: &[&str] = &[
    "SELECT * FROM item ORDER BY id",
    "SELECT count(*), 'é;' FROM journal",
    "SELECT * FROM generate_series(1, ?)",
    "SELECT id FROM item WHERE id = ? FOR UPDATE",
    "SELECT 6 / (3 - n) FROM generate_series(1, ?) n",
    "/* é; */ VALUES (E'é\\';', $é$; END $é$) -- ;\n",
    "SHOW transaction_isolation",
    "SHOW statement_timeout",
    "SHOW synchronous_commit",
    "COPY (SELECT * FROM item ORDER BY id) TO STDOUT",
    "COPY (SELECT 6 / (3 - n) FROM generate_series(1, ?) n) TO STDOUT (FORMAT binary)",
    "",
];

const WRITES: &[&str] = &[
    "INSERT INTO item VALUES (1?, 'é')",
    "INSERT INTO item VALUES (?, 'new') ON CONFLICT (id) DO UPDATE SET label = 'again'",
    "INSERT INTO journal VALUES (?)",
    "INSERT INTO journal VALUES (?)",
    "INSERT INTO journal SELECT generate_series(1, ?) RETURNING n",
    "UPDATE item SET label = label || '+' WHERE id = ? RETURNING *",
    "UPDATE item SET label = label WHERE false",
    "DELETE FROM item WHERE id = ?",
    "WITH gone AS (DELETE FROM journal WHERE n = ? RETURNING n) SELECT count(*) FROM gone",
    "COPY (INSERT INTO journal VALUES (?) RETURNING n) TO STDOUT",
    "SELECT note(n) FROM generate_series(1, ?) n",
    "SELECT @@@ ?",
    "TABLE noting",
    "CALL store(?)",
    "DO $$ BEGIN RAISE NOTICE 'é'; PERFORM note(?); END $$",
];

const DEFERRED: &[&str] = &[
    "INSERT INTO late VALUES (?, 1)",
    "INSERT INTO late VALUES (?, ?) RETURNING id",
    "INSERT INTO late VALUES (9, 1), (9, 1)",
    "SET CONSTRAINTS ALL IMMEDIATE",
    "SET CONSTRAINTS ALL DEFERRED",
];

pub const TRANSACTIONS: &[&str] = &[
    "BEGIN",
    "BEGIN",
    "begin work",
    "START TRANSACTION ISOLATION LEVEL REPEATABLE READ",
    "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ",
    "COMMIT",
    "COMMIT",
    "/* é */ END",
    "COMMIT AND CHAIN",
    "ROLLBACK",
    "ABORT",
    "ROLLBACK AND CHAIN",
];

pub const SAVEPOINTS: &[&str] =
    &["SAVEPOINT a", "SAVEPOINT a", "SAVEPOINT b", "RELEASE a", "ROLLBACK TO a", "ROLLBACK TO b"];

const SCHEMA: &[&str] = &[
    "CREATE TABLE extra (id int PRIMARY KEY)",
    "CREATE TABLE IF NOT EXISTS extra AS SELECT ? AS id",
    "SELECT ? AS id INTO extra",
    "INSERT INTO extra VALUES (?)",
    "ALTER TABLE IF EXISTS extra ADD COLUMN IF NOT EXISTS more text DEFAULT 'é'",
    "DROP TABLE IF EXISTS extra",
    "DO $$ BEGIN CREATE TABLE IF NOT EXISTS extra (id int); END $$",
    "CREATE TABLE extra (id no_such_type)",
    "TRUNCATE journal",
    "CREATE TEMP TABLE IF NOT EXISTS own (n int) ON COMMIT DELETE ROWS",
    "INSERT INTO own VALUES (?) RETURNING (SELECT count(*) FROM own)",
];

const SETTINGS: &[&str] = &[
    "SET application_name = 'app?'",
    "SET LOCAL application_name = 'local?'",
    "SELECT set_config('application_name', 'call?', false)",
    "SET TIME ZONE ?",
    "SET DateStyle = German",
    "SET statement_timeout = '?h'",
    "SET client_min_messages = error",
    "SHOW application_name",
    "RESET ALL",
];

const SESSION: &[&str] = &[
    "LISTEN news",
    "LISTEN news",
    "NOTIFY news, '?'",
    "SELECT pg_notify('news', 'é')",
    "UNLISTEN *",
    "PREPARE s1 AS INSERT INTO journal VALUES (?) RETURNING n",
    "EXECUTE s1",
    "DEALLOCATE s1",
    "DEALLOCATE ALL",
    "DISCARD ALL",
    "DECLARE p1 CURSOR FOR SELECT note(n) FROM generate_series(1, ?) n",
    "DECLARE p2 CURSOR WITH HOLD FOR SELECT * FROM item ORDER BY id",
    "FETCH 2 FROM p1",
    "FETCH p2",
    "CLOSE p1",
    "CLOSE ALL",
    "SELECT name FROM pg_prepared_statements ORDER BY name",
];

const MAINTENANCE: &[&str] = &[
    "VACUUM journal",
    "ANALYZE journal",
    "REINDEX TABLE item",
    "LOCK item",
    "DISCARD PLANS",
    "DISCARD TEMP",
];

const ERRORS: &[&str] = &[
    "SELECT 'é', missing FROM item",
    "INSERT INTO item VALUES (1, 'twice')",
    "INSERT INTO item VALUES (?0, 'bad')",
    "INSERT INTO item VALUES ('é')",
    "DO $$ BEGIN PERFORM note(?); RAISE 'é'; END $$",
    "SELECT FROM WHERE",
    "COMMIT now",
    "SELECT 'open",
];

/// Statements with one parameter.
pub const WITH_PARAMETER: &[&str] = &[
    "SELECT 6 / $1::int",
    "INSERT INTO item VALUES ($1, 'bound') RETURNING id",
    "SELECT note($1)",
    "SELECT @@@ $1::int",
];

pub const COPY_IN: &str = "COPY item FROM STDIN";
/// Mostly good; then a duplicate, a wrong type, and half a line.
pub const COPY_DATA: &[&str] =
    &["2?\té\n", "3?\tcopied\n4?\t\\N\n", "5?\tmore\n", "1\ttwice\n", "x\ty\n", "6?\tcut"];
