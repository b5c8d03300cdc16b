//! Setup, teardown, recovery, and the node's housekeeping.

mod rig;

use std::process::Command;

use local_postgres::Server;
use pgchorus_sql_triggers::{Error, calls, recover, setup, teardown};
use protocols::Position;
use rig::{Node, Rig, call, code, connect, connector, identity, value, wait_until};

const SHOP: &str = "
    CREATE ROLE shop LOGIN; CREATE SCHEMA shop AUTHORIZATION shop;
    ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC;
    ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO shop;
    REVOKE CONNECT ON DATABASE app FROM PUBLIC; GRANT CONNECT ON DATABASE app TO shop;
    SET ROLE shop;
    CREATE TABLE shop.item (id int PRIMARY KEY, name text);
    CREATE UNIQUE INDEX ON shop.item (lower(name));
    INSERT INTO shop.item VALUES (1, 'a'), (2, 'b');
    RESET ROLE;
    CREATE TABLE ddl_log (tag text);
    CREATE FUNCTION log_ddl() RETURNS event_trigger LANGUAGE plpgsql AS
        $$BEGIN INSERT INTO public.ddl_log VALUES (tg_tag); END$$;
    CREATE EVENT TRIGGER log_ddl ON ddl_command_end EXECUTE FUNCTION log_ddl();";

/// Every database, role and setting on the server, less the rows of pgchorus's own tables.
fn dump(server: &Server) -> Vec<String> {
    let mut command = Command::new(server.bin().join("pg_dumpall"));
    let output = command.args(["-d", &server.dsn("postgres")]).output().expect("pg_dumpall");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8_lossy(&output.stdout);
    let mut in_own_rows = false;
    let compared = text.lines().filter(|line| {
        in_own_rows = line.starts_with("COPY chorus.") || (in_own_rows && *line != "\\.");
        // The lines that restrict psql carry a random key.
        !in_own_rows && !line.contains("restrict ")
    });
    compared.map(str::to_owned).collect()
}

#[track_caller]
fn assert_unchanged(server: &Server, before: &[String]) {
    let now = dump(server);
    assert_eq!(now.iter().zip(before).find(|(now, before)| now != before), None);
    assert_eq!(now.len(), before.len());
}

#[tokio::test]
async fn setup_can_be_tried_repeated_and_undone() {
    let server = Server::scratch().unwrap();
    connect(&server.dsn("app")).await.batch_execute(SHOP).await.unwrap();
    let (db, node) = (connector(&server.dsn("app")), identity(1));
    let before = dump(&server);

    let report = setup(&db, &node, true).await.unwrap().to_string();
    assert!(report.contains("can be set up") && report.contains("tables: 2"), "{report}");
    assert_unchanged(&server, &before);

    setup(&db, &node, false).await.unwrap();
    let installed = dump(&server);
    assert!(setup(&db, &node, false).await.unwrap().to_string().contains("already"));
    assert_unchanged(&server, &installed);

    let _running = recover(&db, &node).await.unwrap();
    teardown(&db).await.unwrap();
    assert_unchanged(&server, &before);
    assert!(teardown(&db).await.unwrap().to_string().contains("nothing to remove"));
}

#[tokio::test]
async fn two_databases_share_a_server() {
    let node = Node::start(1, "CREATE TABLE t (id int)").await;
    let other = connector(&node.server.dsn("postgres"));
    setup(&other, &identity(2), false).await.unwrap();
    teardown(&node.connector).await.unwrap();
    recover(&other, &identity(2)).await.unwrap();
    teardown(&other).await.unwrap();
    let roles = "SELECT count(*) FROM pg_roles WHERE rolname LIKE 'chorus%'";
    assert_eq!(value(&node.client().await, roles).await, "0");
}

#[tokio::test]
async fn each_mistake_gets_its_cause_and_remedy() {
    let server = Server::scratch().unwrap();
    let (dsn, node) = (server.dsn("app"), identity(1));
    let (client, db) = (connect(&dsn).await, connector(&dsn));
    let says = |error: Option<Error>, words: &str| {
        let error = error.expect(words);
        assert!(error.to_string().contains(words), "{error}");
        assert!(error.is_configuration() && !error.is_transient(), "{error}");
    };
    says(recover(&db, &node).await.err(), "run `pgchorus setup`");
    says(setup(&connector(&server.dsn("absent")), &node, false).await.err(), "\"absent\"");

    client.batch_execute("CREATE ROLE plain LOGIN; CREATE SCHEMA chorus").await.unwrap();
    let plain = connector(&format!("{dsn} user=plain"));
    says(setup(&plain, &node, false).await.err(), "not a superuser");
    says(setup(&db, &node, false).await.err(), "rename it");

    client.batch_execute("DROP SCHEMA chorus; CREATE TYPE side AS ENUM ()").await.unwrap();
    for (table, remedy) in [
        ("t (s side) PARTITION BY HASH (s)", "Partition the table by list"),
        ("t AS SELECT ev_action FROM pg_rewrite LIMIT 1", "Store such values as text"),
    ] {
        client.batch_execute(&format!("CREATE TABLE {table}")).await.unwrap();
        let error = setup(&db, &node, false).await.unwrap_err().to_string();
        assert!(error.contains("public.t") && error.contains(remedy), "{error}");
        client.batch_execute("DROP TABLE t").await.unwrap();
    }
    setup(&db, &node, false).await.unwrap();
    says(setup(&db, &identity(2), false).await.err(), "set up as node 1 of cluster test");
    says(recover(&db, &identity(2)).await.err(), "set up as node 1 of cluster test");

    server.write_file("pg_hba.conf", "host all postgres 127.0.0.1/32 trust").unwrap();
    server.stop().unwrap();
    assert!(recover(&db, &node).await.err().unwrap().is_transient());
    server.start().unwrap();
    says(recover(&db, &node).await.err(), "pg_hba.conf");

    let rules = "host all postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256";
    server.write_file("pg_hba.conf", rules).unwrap();
    server.stop().unwrap();
    server.start().unwrap();
    recover(&db, &node).await.unwrap();

    connect(&dsn).await.batch_execute("UPDATE chorus.node SET format = 99").await.unwrap();
    says(recover(&db, &node).await.err(), "format 99");
}

#[tokio::test]
async fn the_fingerprint_tells_different_starting_data_apart() {
    let table = "CREATE TABLE t (id int, at timestamptz DEFAULT 'epoch');";
    let mut prints = Vec::new();
    for rest in [
        "INSERT INTO t VALUES (1), (2)",
        "ALTER DATABASE app SET TimeZone = 'Asia/Tokyo'; INSERT INTO t VALUES (2), (1)",
        "INSERT INTO t VALUES (1), (3)",
        "INSERT INTO t VALUES (1), (2); ALTER TABLE t ADD UNIQUE (id)",
    ] {
        prints.push(Node::start(1, &format!("{table} {rest}")).await.run.fingerprint);
    }
    assert!(prints[0] == prints[1] && prints[0] != prints[2] && prints[0] != prints[3]);
}

#[tokio::test]
async fn recovery_fences_an_earlier_run() {
    let mut rig = Rig::start("CREATE TABLE t (id int PRIMARY KEY)").await;
    rig.write(0, "INSERT INTO t VALUES (1)").await;
    let node = &rig.nodes[0];
    let (marked, idle) = (node.client().await, node.client().await);
    marked.batch_execute("BEGIN; INSERT INTO t VALUES (2)").await.unwrap();
    assert_eq!(node.extract(&marked).await.unwrap().unwrap().seen.raw(), 1);
    call(&marked, calls::mark(&node.run.secret, Position::from_raw(2))).await.unwrap();

    let next = recover(&node.connector, &node.identity).await.unwrap();
    assert_eq!(next.position.raw(), 1);
    assert!(marked.batch_execute("COMMIT").await.is_err());
    node.run.admin.closed().await;
    idle.batch_execute("BEGIN; INSERT INTO t VALUES (3)").await.unwrap();
    assert_eq!(code(node.extract(&idle).await), "42501");
}

#[tokio::test]
async fn a_crash_keeps_what_was_flushed_and_voids_the_secret() {
    let mut rig = Rig::start("CREATE TABLE t (id int); CREATE UNLOGGED TABLE u (id int)").await;
    for sql in ["INSERT INTO u VALUES (1)", "INSERT INTO t VALUES (1)", "TRUNCATE u"] {
        rig.write(0, sql).await;
    }
    for node in &rig.nodes {
        assert_eq!(node.run.admin.tidy().await.unwrap().raw(), 3);
        let client = node.client().await;
        let left = "SELECT count(*) + (SELECT count(*) FROM chorus.captured) FROM chorus.positions";
        assert_eq!(value(&client, left).await, "1");
        node.server.crash().unwrap();
        node.run.admin.closed().await;
        assert!(node.run.admin.tidy().await.unwrap_err().is_transient());
        node.server.start().unwrap();
        let client = node.client().await;
        client.batch_execute("BEGIN; INSERT INTO t VALUES (2)").await.unwrap();
        assert_eq!(code(node.extract(&client).await), "42501");
    }
    for node in &mut rig.nodes {
        node.run = recover(&node.connector, &node.identity).await.unwrap();
        assert_eq!(node.run.position.raw(), 3);
    }

    rig.write(0, "INSERT INTO u VALUES (1)").await;
    for node in &rig.nodes {
        node.run.admin.tidy().await.unwrap();
        node.server.crash().unwrap();
        node.server.start().unwrap();
        for _ in 0..2 {
            let error = recover(&node.connector, &node.identity).await.err().unwrap();
            assert!(
                matches!(&error, Error::UnloggedRowsLost(name) if name == "public.u"),
                "{error}"
            );
        }
    }
}

#[tokio::test]
async fn the_admin_answers_questions() {
    let node = Node::start(
        1,
        "CREATE TABLE t (id int); CREATE SEQUENCE counter; CREATE ROLE guest PASSWORD 'x';
         CREATE FUNCTION upper(int) RETURNS int LANGUAGE sql AS 'INSERT INTO t VALUES (1) RETURNING 1';
         CREATE VIEW calm AS SELECT random(); CREATE VIEW counts AS SELECT nextval('counter');
         CREATE VIEW writes AS SELECT upper(1); CREATE VIEW wraps AS TABLE writes",
    )
    .await;
    let admin = &node.run.admin;

    let mut names = admin.names().await.unwrap();
    names.risky_relations.sort();
    assert_eq!(names.risky_relations, ["counts", "wraps", "writes"]);
    let harmless = |name: &str| names.harmless_functions.iter().any(|known| known == name);
    assert!(["count", "now", "random", "lower", "pg_sleep"].into_iter().all(harmless));
    assert!(!["upper", "setval", "lo_create", "query_to_xml"].into_iter().any(harmless));

    for (text, encoding, conforming, parses) in [
        (&b"SELECT 1 / 0; COMMIT; DROP TABLE absent"[..], "UTF8", true, true),
        (b"SELECT 1; COMMIT; SELEKT", "UTF8", true, false),
        (b"SELECT '\xe9'; COMMIT", "LATIN1", true, true),
        (b"SELECT '\xe9'; COMMIT", "UTF8", true, false),
        (br"SELECT '\''", "UTF8", false, true),
        (br"SELECT '\''", "UTF8", true, false),
    ] {
        assert_eq!(admin.parses(text, encoding, conforming).await.unwrap(), parses, "{text:?}");
    }

    assert!(admin.verifier("guest").await.unwrap().unwrap().starts_with("SCRAM-SHA-256$"));
    assert_eq!(admin.verifier("absent").await.unwrap(), None);

    let (watcher, first, second) = (node.client().await, node.client().await, node.client().await);
    let pid = async |client| value(client, "SELECT pg_backend_pid()").await.parse().unwrap();
    let (first, second) = (pid(&first).await, pid(&second).await);
    let gone = |pid| format!("SELECT count(*) = 0 FROM pg_stat_activity WHERE pid = {pid}");
    admin.terminate(first).await.unwrap();
    wait_until(&watcher, &gone(first)).await;
    assert_eq!(admin.settle(second).await.unwrap(), Position::START);
    assert_eq!(value(&watcher, &gone(second)).await, "t");
}

#[tokio::test]
async fn the_capture_table_gives_back_space_that_is_no_longer_used() {
    let mut rig = Rig::start("CREATE TABLE t (filler text)").await;
    rig.write(0, "INSERT INTO t VALUES (repeat('.', 2000000))").await;
    let node = &rig.nodes[0];
    let (client, writer) = (node.client().await, node.client().await);
    let is_large_after_tidying = async || {
        node.run.admin.tidy().await.unwrap();
        value(&client, "SELECT pg_total_relation_size('chorus.captured') > 1000000").await == "t"
    };
    assert!(is_large_after_tidying().await, "the space has just been used");

    writer.batch_execute("BEGIN; INSERT INTO t VALUES ('open')").await.unwrap();
    assert!(is_large_after_tidying().await, "a transaction still needs its entries");
    assert!(node.extract(&writer).await.unwrap().is_some());
    writer.batch_execute("ROLLBACK").await.unwrap();
    assert!(!is_large_after_tidying().await);
}
