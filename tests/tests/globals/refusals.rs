//! What cannot be replicated is refused, and nothing else is.

use crate::Turn;

#[tokio::test]
async fn changes_that_cannot_replicate_are_refused() {
    let turn = Turn::take().await;
    let objects = "CREATE ROLE n_role; CREATE TABLE n_table (n int);
                   CREATE TABLE n_files (file oid DEFAULT lo_creat(-1))";
    turn.run(0, objects).await;
    let before = turn.assert_converged().await;
    let refused = [
        "SELECT lo_from_bytea(0, 'data')",
        "DO $$BEGIN BEGIN PERFORM lo_create(0); EXCEPTION WHEN others THEN NULL; END; END$$",
        "INSERT INTO n_files DEFAULT VALUES",
        "UPDATE pg_class SET relname = 'n_other' WHERE relname = 'n_table'",
        "INSERT INTO n_table VALUES (1); DELETE FROM pg_catalog.pg_attrdef",
        "DO $$BEGIN UPDATE pg_attribute SET attnotnull = true WHERE attname = 'file'; END$$",
        "ALTER DATABASE postgres SET work_mem = '1MB'",
        "GRANT CREATE ON DATABASE postgres TO n_role",
        "GRANT CREATE ON TABLESPACE pg_default TO n_role",
        "CREATE ROLE chorus_mine",
        "ALTER ROLE n_role RENAME TO chorus_mine",
        "ALTER ROLE chorus_applier PASSWORD 'known'",
        "ALTER ROLE chorus_applier SET work_mem = '1MB'",
        "DO $$BEGIN GRANT chorus_applier TO n_role; END$$",
        "ALTER EVENT TRIGGER \"!chorus_end\" DISABLE",
        "DROP EVENT TRIGGER \"!chorus_drop\"",
        "SET LOCAL track_counts = off; INSERT INTO n_table VALUES (1)",
    ];
    for sql in refused {
        let error = turn.db[1].error(sql).await;
        assert_eq!(error.code().code(), "0A000", "{sql}: {error}");
        assert!(error.hint().is_some(), "{sql}");
        // The session's statistics still show the attempt.
        turn.db[1]
            .run("DO $$BEGIN INSERT INTO n_table VALUES (1); DELETE FROM n_table; END$$")
            .await;
    }
    turn.assert_converged().await.assert_equals(&before, "a refused statement left a trace");
    turn.assert_everywhere("SELECT count(*) FROM pg_largeobject_metadata", &["0"]).await;
}

#[tokio::test]
async fn large_objects_from_before_can_be_read_but_not_changed() {
    let turn = Turn::take().await;
    let direct = turn.node(2).connect_direct().await;
    direct.run("SELECT lo_from_bytea(4242, 'old')").await;
    turn.node(2).restart().await;
    let db = turn.connect(2).await;
    for sql in ["SELECT lo_put(4242, 0, 'new')", "SELECT lo_unlink(4242)"] {
        assert_eq!(db.sqlstate(sql).await, "0A000", "{sql}");
    }
    assert_eq!(db.value("SELECT convert_from(lo_get(4242), 'UTF8')").await, "old");
    direct.run("SELECT lo_unlink(4242)").await;
    turn.node(2).restart().await;
}

#[tokio::test]
async fn upkeep_that_writes_catalogs_is_not_refused() {
    let turn = Turn::take().await;
    let table = "CREATE TABLE upkeep (n int PRIMARY KEY); INSERT INTO upkeep VALUES (1);
                 ALTER TABLE upkeep CLUSTER ON upkeep_pkey";
    turn.run(0, table).await;
    let upkeep = [
        "ANALYZE upkeep",
        "REINDEX TABLE upkeep",
        "CLUSTER upkeep",
        "CREATE TEMP TABLE passing (n serial PRIMARY KEY); COMMENT ON TABLE passing IS 'x'",
        "DISCARD TEMP",
        "TRUNCATE upkeep",
        "BEGIN PERFORM lo_create(0); RAISE 'no'; EXCEPTION WHEN raise_exception THEN NULL; END",
    ];
    for sql in upkeep {
        turn.db[0].run(&format!("DO $$BEGIN {sql}; END$$")).await;
    }
}
