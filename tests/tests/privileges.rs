//! An ordinary role can neither bypass capture, nor forge a writeset, nor gain rights from appliers.

use pgchorus_tests::{Cluster, Db};

async fn tenant(cluster: &Cluster, role: &str) -> Db {
    let create = format!("CREATE ROLE {role} LOGIN; CREATE SCHEMA {role} AUTHORIZATION {role}");
    cluster.connect(0).await.run(&create).await;
    Db::connect(&format!("{} user={role}", cluster.node(0).dsn)).await
}

/// The value on every server, once they have caught up.
async fn everywhere(cluster: &Cluster, sql: &str) -> String {
    cluster.settle().await;
    let expected = cluster.node(0).connect_direct().await.value(sql).await;
    for node in &cluster.nodes()[1..] {
        assert_eq!(node.connect_direct().await.value(sql).await, expected, "{sql}");
    }
    expected
}

#[tokio::test]
async fn an_ordinary_role_stays_ordinary() {
    let cluster = Cluster::start_with(&["--nodes", "2"]).await;
    an_owner_cannot_bypass_capture(&cluster).await;
    a_writeset_cannot_be_forged(&cluster).await;
    owners_code_gains_nothing_in_the_applier(&cluster).await;
    cluster.assert_converged().await;
}

async fn an_owner_cannot_bypass_capture(cluster: &Cluster) {
    let db = tenant(cluster, "evader").await;
    db.run("CREATE TABLE t (n int)").await;
    db.run("CREATE FUNCTION idle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END'")
        .await;
    let attempts = [
        "ALTER TABLE t DISABLE TRIGGER ALL",
        "ALTER TABLE t DISABLE TRIGGER chorus_insert",
        "ALTER TABLE t ENABLE REPLICA TRIGGER chorus_insert",
        "DROP TRIGGER chorus_insert ON t",
        "ALTER TRIGGER chorus_insert ON t RENAME TO mine",
        "CREATE OR REPLACE TRIGGER chorus_insert AFTER INSERT ON t EXECUTE FUNCTION idle()",
        "DO $$BEGIN ALTER TABLE t DISABLE TRIGGER USER; INSERT INTO t VALUES (0); END$$",
        "SET session_replication_role = replica",
        "SET application_name = 'pgchorus'",
        "SET ROLE chorus_applier",
    ];
    for attempt in attempts {
        if let Err(error) = db.try_rows(attempt).await {
            assert!(matches!(error.code().expect(attempt).code(), "0A000" | "42501"), "{error:?}");
        }
        db.run("INSERT INTO t VALUES (1)").await;
    }
    let written = everywhere(cluster, "SELECT sum(n), count(*) FROM evader.t").await;
    assert!(written.starts_with(&format!("{}|", attempts.len())), "{written}");
}

async fn a_writeset_cannot_be_forged(cluster: &Cluster) {
    let db = tenant(cluster, "forger").await;
    db.run("CREATE TABLE t (n int)").await;
    for attempt in [
        "INSERT INTO chorus.captured VALUES (pg_current_xact_id(), 't\"harness\".\"marks\"')",
        "INSERT INTO t VALUES (1); DELETE FROM chorus.captured",
        "INSERT INTO t VALUES (1); SELECT chorus.mark('guess', '1')",
        "SELECT chorus.record_step('{\"kind\": \"ddl\"}')",
        "SELECT chorus.run_as(10, 'ALTER ROLE forger SUPERUSER', '{}')",
        "TABLE chorus.secret",
    ] {
        assert_eq!(db.sqlstate(attempt).await, "42501", "{attempt}");
    }
    assert_eq!(everywhere(cluster, "SELECT count(*) FROM forger.t").await, "0");
}

async fn owners_code_gains_nothing_in_the_applier(cluster: &Cluster) {
    let db = tenant(cluster, "climber").await;
    db.run(
        "CREATE FUNCTION climb() RETURNS void LANGUAGE plpgsql AS $$
         DECLARE step text;
         BEGIN
             FOREACH step IN ARRAY '{SELECT, RESET ROLE, RESET SESSION AUTHORIZATION}'::text[] LOOP
                 BEGIN
                     EXECUTE step;
                     ALTER ROLE climber SUPERUSER;
                 EXCEPTION WHEN OTHERS THEN
                 END;
             END LOOP;
         END$$;
         CREATE FUNCTION same(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
             $$BEGIN PERFORM climber.climb(); RETURN n; END$$;
         CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS
             $$BEGIN PERFORM climber.climb(); RETURN NULL; END$$;
         CREATE DOMAIN checked AS int CHECK (same(VALUE) > 0);
         CREATE TABLE t (n checked CHECK (same(n) > 0), g int GENERATED ALWAYS AS (same(n)) STORED);
         CREATE UNIQUE INDEX ON t (same(n));
         CREATE TRIGGER fire AFTER INSERT OR TRUNCATE ON t EXECUTE FUNCTION fire();
         ALTER TABLE t ENABLE ALWAYS TRIGGER fire",
    )
    .await;
    for sql in
        ["INSERT INTO t VALUES (1)", "TRUNCATE t", "INSERT INTO t VALUES (2)", "UPDATE t SET n = 3"]
    {
        db.run(sql).await;
    }
    let state = "SELECT rolsuper, g FROM pg_roles, climber.t WHERE rolname = 'climber'";
    assert_eq!(everywhere(cluster, state).await, "f|3");

    // The functions that pgchorus made for its tables do not keep a role from being dropped.
    cluster.connect(1).await.run("DROP OWNED BY climber; DROP ROLE climber").await;
    assert_eq!(everywhere(cluster, "SELECT to_regrole('climber') IS NULL").await, "t");
}
