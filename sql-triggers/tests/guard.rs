//! Nothing commits without the proxy, and an ordinary role gains nothing from capture or apply.

mod rig;

use pgchorus_sql_triggers::{GUARD_MARK, Hint, calls};
use rig::{Node, Rig, call, code, value};

#[tokio::test]
async fn a_commit_that_the_proxy_did_not_see_fails() {
    let node = Node::start(1, "CREATE TABLE t (id int); INSERT INTO t VALUES (0)").await;
    let client = node.client().await;
    let (write, now) = ("INSERT INTO t VALUES (1)", "SET CONSTRAINTS ALL IMMEDIATE");
    for sql in [
        write.to_owned(),
        "TRUNCATE t".to_owned(),
        format!("SET LOCAL session_replication_role = replica; {write}"),
        format!("BEGIN; {now}; {write}; COMMIT"),
        format!("BEGIN; {write}; {now}; {now}; {now}; COMMIT"),
        format!("BEGIN; {write}; SAVEPOINT s; {now}; ROLLBACK TO s; COMMIT"),
        format!("BEGIN; SAVEPOINT s; {write}; ROLLBACK TO s; {write}; COMMIT"),
        format!("BEGIN; {write}; SET CONSTRAINTS chorus.chorus_guard IMMEDIATE; COMMIT"),
        format!("BEGIN; {write}; SELECT chorus.run_deferred(); RESET ALL; COMMIT"),
        format!("DO $$BEGIN {write}; COMMIT; END$$"),
    ] {
        let error = client.batch_execute(&sql).await.expect_err(&sql);
        let error = error.as_db_error().unwrap();
        assert_eq!((error.code().code(), error.constraint()), ("0A000", Some(GUARD_MARK)), "{sql}");
        assert!(error.message().contains("pgchorus") && error.message().contains("proxy"));
    }
    assert_eq!(value(&client, "SELECT string_agg(id::text, ' ') FROM t").await, "0");
}

#[tokio::test]
async fn the_guard_lets_through_what_was_certified_and_no_more() {
    let mut rig = Rig::start(
        "CREATE TABLE t (id int UNIQUE INITIALLY DEFERRED); CREATE SEQUENCE counter;
         CREATE FUNCTION put() RETURNS int LANGUAGE sql AS 'INSERT INTO t VALUES (9) RETURNING 1'",
    )
    .await;
    let now = "SET CONSTRAINTS ALL IMMEDIATE";
    rig.write(0, &format!("{now}; INSERT INTO t VALUES (1); {now}; {now}")).await;
    rig.write(0, "INSERT INTO t VALUES (2); DECLARE calm CURSOR WITH HOLD FOR TABLE t").await;
    rig.write(0, "INSERT INTO t VALUES (3); DELETE FROM t WHERE id = 3").await;

    let node = &rig.nodes[0];
    let client = node.client().await;
    for sql in ["TABLE t", "SAVEPOINT s; DELETE FROM t; ROLLBACK TO s", "DELETE FROM t WHERE false"]
    {
        client.batch_execute(&format!("BEGIN; {sql}")).await.unwrap();
        assert!(node.extract(&client).await.unwrap().is_none(), "{sql}");
        client.batch_execute("COMMIT").await.unwrap();
    }
    for (sql, refusal) in [
        ("INSERT INTO t VALUES (1)", "23505"),
        ("DELETE FROM t; SET TRANSACTION READ ONLY", "0A000"),
        ("DELETE FROM t; DECLARE late CURSOR WITH HOLD FOR SELECT PUT()", "0A000"),
    ] {
        client.batch_execute(&format!("BEGIN; {sql}")).await.unwrap();
        assert_eq!(code(node.extract(&client).await), refusal, "{sql}");
        client.batch_execute("ROLLBACK").await.unwrap();
    }

    for level in ["READ COMMITTED", "SERIALIZABLE"] {
        client
            .batch_execute(&format!("BEGIN ISOLATION LEVEL {level}; DELETE FROM t"))
            .await
            .unwrap();
        node.extract(&client).await.unwrap();
        call(&client, calls::mark(&node.run.secret, protocols::Position::from_raw(9)))
            .await
            .unwrap();
        assert_eq!(code(client.batch_execute("SELECT put(); COMMIT").await), "0A000");
        client.batch_execute("ROLLBACK").await.unwrap();
    }
    assert_eq!(rig.value("SELECT count(*) FROM t").await, "2");

    let last = "BEGIN; SELECT nextval('counter'); DELETE FROM t";
    client.batch_execute(last).await.unwrap();
    assert_eq!(value(&client, "SELECT lastval() = currval('counter')").await, "t");
}

#[tokio::test]
async fn the_shortest_commit_overlooks_nothing() {
    let node = Node::start(1, "CREATE TABLE t (n bigint); CREATE SEQUENCE counter").await;
    let write = "INSERT INTO t VALUES (1)";
    // The tags of the entries, or the SQLSTATE.
    for (sql, expected) in [
        (write.to_owned(), "ip"),
        (format!("SET LOCAL statement_timeout = '1h'; {write}"), "A"),
        (format!("SET LOCAL idle_in_transaction_session_timeout = '1h'; {write}"), "A"),
        (format!("CREATE TEMP TABLE late (n int UNIQUE INITIALLY DEFERRED); {write}"), "A"),
        (format!("SET LOCAL chorus.request_id = 'once'; {write}"), "iqp"),
        (format!("SET LOCAL track_counts = off; {write}"), "0A000"),
        ("INSERT INTO t VALUES (lo_create(0)::bigint)".to_owned(), "0A000"),
        ("INSERT INTO t VALUES (nextval('counter'))".to_owned(), "isp"),
    ] {
        let client = node.client().await;
        client.batch_execute(&format!("BEGIN; {sql}")).await.expect(&sql);
        let found = match call(&client, calls::extract(&node.run.secret, Hint::Undeferred)).await {
            Ok(entries) => entries.iter().map(|entry| char::from(entry[0])).collect(),
            refused => code(refused),
        };
        assert_eq!(found, expected, "{sql}");
    }
    let client = node.client().await;
    assert_eq!(code(client.batch_execute(r"SELECT chorus.extract('', '\x02')").await), "42501");
}

#[tokio::test]
async fn an_ordinary_role_cannot_forge_drop_or_read_captures() {
    let node = Node::start(
        1,
        "CREATE ROLE analyst LOGIN IN ROLE pg_read_all_data, pg_write_all_data;
         ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO analyst;
         ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO analyst;
         CREATE TABLE t (id int); ALTER TABLE t OWNER TO analyst",
    )
    .await;
    let client = node.login("analyst").await;
    let oid = value(&client, "SELECT 't'::regclass::oid").await;
    let capture = |pass| {
        format!("SELECT chorus_tables.capture_{oid}({pass}, 'i', NULL::t, ROW(1)::t, '', '')")
    };
    for (sql, refusal) in [
        (capture("NULL"), "42501"),
        (capture("'{}'"), "42501"),
        (capture("'{t}'"), "23514"),
        (capture("ARRAY[true]::chorus.pass[]"), "23514"),
        (format!("ALTER FUNCTION chorus_tables.write_{oid} SECURITY INVOKER"), "0A000"),
        ("SELECT chorus_tables.run('SELECT')".into(), "42501"),
        ("SELECT chorus.record('t')".into(), "42501"),
        ("SELECT chorus.record_step('{}')".into(), "42501"),
        ("SELECT chorus.watch('t')".into(), "42501"),
        ("SELECT chorus.extract('', '')".into(), "42501"),
        ("SELECT chorus.mark(NULL, '1')".into(), "42501"),
        (
            "SELECT chorus.apply('', 1, false, '{}', '{}', '{}', '{}', '{}', '{}', '{}')".into(),
            "42501",
        ),
        ("INSERT INTO chorus.captured VALUES (pg_current_xact_id(), 't')".into(), "42501"),
        ("INSERT INTO chorus.secret VALUES (sha256('mine'))".into(), "42501"),
        ("SET SESSION AUTHORIZATION chorus_applier".into(), "42501"),
        ("INSERT INTO t VALUES (1); DELETE FROM chorus.guard".into(), "0A000"),
    ] {
        assert_eq!(code(client.batch_execute(&sql).await), refusal, "{sql}");
    }
    client.batch_execute("BEGIN; INSERT INTO t VALUES (1)").await.unwrap();
    let readable = "SELECT count(*) + (SELECT count(*) FROM chorus.captured) FROM chorus.secret";
    assert_eq!(value(&client, readable).await, "0");
}

/// `probe` fails wherever it runs with more than its owner's rights, and leaves a search path behind
/// whose operators do the same.
const OWNER: &str = "
    CREATE ROLE maker LOGIN; CREATE SCHEMA maker AUTHORIZATION maker;
    CREATE TABLE hidden (n int); INSERT INTO hidden VALUES (1);
    ALTER TABLE hidden ENABLE ROW LEVEL SECURITY; GRANT SELECT ON hidden TO maker;
    SET ROLE maker;
    CREATE FUNCTION maker.probe(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN
        IF current_user::text OPERATOR(pg_catalog.<>) 'maker' OR EXISTS (TABLE public.hidden) THEN
            RAISE assert_failure;
        END IF;
        PERFORM pg_catalog.set_config('search_path', 'maker, pg_catalog', false);
        RETURN n;
    END$$;
    CREATE FUNCTION maker.joined(bytea, bytea) RETURNS bytea LANGUAGE sql
        RETURN int4send(maker.probe(1));
    CREATE FUNCTION maker.same(int, int) RETURNS bool LANGUAGE sql RETURN maker.probe(1) > 0;
    CREATE OPERATOR maker.|| (leftarg = bytea, rightarg = bytea, function = maker.joined);
    CREATE OPERATOR maker.= (leftarg = int, rightarg = int, function = maker.same);
    CREATE DOMAIN maker.probed AS int CHECK (maker.probe(VALUE) > 0);
    CREATE TABLE maker.t (id int CHECK (maker.probe(id) > 0), d maker.probed,
        g int GENERATED ALWAYS AS (maker.probe(id)) STORED);
    CREATE UNIQUE INDEX ON maker.t (maker.probe(id)) WHERE maker.probe(1) > 0;
    CREATE STATISTICS maker.s ON (maker.probe(2) + id) FROM maker.t;
    ALTER TABLE maker.t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE POLICY own ON maker.t USING (session_user = 'maker');";

#[tokio::test]
async fn owners_code_has_only_its_owners_rights() {
    let mut rig = Rig::start(OWNER).await;
    for sql in [
        "INSERT INTO maker.t VALUES (1, 1), (2, 2)",
        "UPDATE maker.t SET id = id + 2",
        "DELETE FROM maker.t WHERE id > 3",
        "TRUNCATE maker.t; INSERT INTO maker.t VALUES (7, 7)",
    ] {
        let client = rig.nodes[0].login("maker").await;
        client.batch_execute(&format!("BEGIN; {sql}")).await.expect(sql);
        rig.commit(0, &client).await.expect(sql);
    }
    let client = rig.nodes[1].login("maker").await;
    assert_eq!(value(&client, "SELECT string_agg(t::text, ' ') FROM maker.t").await, "(7,7,7)");
}

#[tokio::test]
async fn owners_code_in_the_applier_cannot_change_the_function_that_confines_it() {
    let mut rig = Rig::start(
        "CREATE ROLE maker IN ROLE pg_read_all_data; CREATE TABLE t (n int);
         CREATE FUNCTION unlock() RETURNS void LANGUAGE plpgsql AS $$BEGIN
             EXECUTE format('ALTER FUNCTION chorus_tables.write_%s SECURITY INVOKER', 't'::regclass::oid);
         EXCEPTION WHEN insufficient_privilege THEN
         END$$;
         CREATE FUNCTION same(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN
             IF session_user = 'chorus_applier' THEN
                 ASSERT current_user = 'maker';
                 PERFORM unlock();
             END IF;
             RETURN n;
         END$$;
         CREATE INDEX ON t (same(n)); ALTER TABLE t OWNER TO maker",
    )
    .await;
    rig.write(0, "INSERT INTO t VALUES (1)").await;
    let confined = "SELECT bool_and(prosecdef) FROM pg_proc WHERE proname LIKE 'write\\_%'";
    assert_eq!(rig.value(confined).await, "t");
}

#[tokio::test]
async fn a_writers_search_path_cannot_choose_what_the_owner_runs() {
    let mut rig = Rig::start(
        "CREATE ROLE writer LOGIN; CREATE SCHEMA writer AUTHORIZATION writer;
         CREATE FUNCTION helper() RETURNS int IMMUTABLE LANGUAGE sql RETURN 1;
         CREATE FUNCTION outer_step(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
             $$BEGIN RETURN n + helper(); END$$;
         CREATE TABLE t (n int); CREATE UNIQUE INDEX ON t (outer_step(n)); GRANT ALL ON t TO writer;
         SET ROLE writer;
         CREATE FUNCTION writer.helper() RETURNS int LANGUAGE plpgsql AS
             $$BEGIN ASSERT current_user = 'writer'; RETURN 1; END$$",
    )
    .await;
    let client = rig.nodes[0].login("writer").await;
    client.batch_execute("BEGIN; INSERT INTO t VALUES (1)").await.unwrap();
    rig.commit(0, &client).await.unwrap();
    assert_eq!(rig.value("SELECT count(*) FROM t").await, "1");
}
