//! `setup` and `teardown`.

use pgchorus_tests::{Db, finish, free_port, pg_tool};

use crate::site::{Host, assert_says, hosts};

const SHOP: &str = "
    CREATE ROLE clerk LOGIN;
    CREATE SCHEMA \"Back Office\" AUTHORIZATION clerk;
    CREATE TABLE customers (id serial PRIMARY KEY, name text UNIQUE CHECK (name <> ''));
    CREATE TABLE orders (
        id bigint GENERATED ALWAYS AS IDENTITY, customer int REFERENCES customers, day date
    ) PARTITION BY RANGE (day);
    CREATE TABLE other_orders PARTITION OF orders DEFAULT;
    CREATE UNLOGGED TABLE \"Back Office\".notes (line text);
    CREATE SEQUENCE tickets INCREMENT 50 START 1000 CACHE 5;
    CREATE VIEW names AS SELECT name FROM customers;
    CREATE TRIGGER idle BEFORE UPDATE ON customers
        FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();
    GRANT SELECT ON customers TO clerk;
    INSERT INTO customers (name) VALUES ('Ada'), ('Grace');
    INSERT INTO orders (customer, day) VALUES (1, '2024-02-29');
    SELECT nextval('tickets')";

/// The whole server, roles and data included, without the random key that each dump carries.
async fn dump(host: &Host) -> Vec<String> {
    let dump = finish(pg_tool("pg_dumpall").args(["-d", &host.server.dsn("app")])).await.success();
    let is_key = |line: &&str| line.starts_with("\\restrict") || line.starts_with("\\unrestrict");
    dump.lines().filter(|line| !is_key(line)).map(str::to_owned).collect()
}

async fn assert_dumps(host: &Host, expected: &[String]) {
    let actual = dump(host).await;
    let difference = actual.iter().zip(expected).find(|(actual, expected)| actual != expected);
    assert_eq!(difference, None);
    assert_eq!(actual.len(), expected.len());
}

#[tokio::test]
async fn setup_can_be_tried_repeated_and_undone() {
    let (_folder, [host]) = hosts().await;
    let db = host.direct().await;
    db.run(SHOP).await;
    let before = dump(&host).await;

    assert_says(&host.command(&["setup", "--dry-run"]).await.success(), &["dry run"]);
    assert_dumps(&host, &before).await;

    assert_says(&host.setup().await, &["is now set up"]);
    let refusal = db.error("INSERT INTO \"Back Office\".notes VALUES ('around the proxy')").await;
    assert_says(&refusal.to_string(), &["pgchorus"]);
    let schema = "SELECT (SELECT count(*) FROM pg_trigger), (SELECT count(*) FROM pg_proc),
                         (SELECT count(*) FROM pg_class), (SELECT count(*) FROM pg_authid)";
    let installed = db.value(schema).await;
    assert_says(&host.setup().await, &["already set up"]);
    assert_eq!(db.value(schema).await, installed);

    host.command(&["teardown"]).await.success();
    assert_dumps(&host, &before).await;
    assert_says(&host.command(&["teardown"]).await.success(), &["nothing to remove"]);
    db.run("INSERT INTO customers (name) VALUES ('Edsger')").await;
}

#[tokio::test]
async fn teardown_keeps_what_was_written_through_the_node() {
    let (_folder, [host]) = hosts().await;
    host.setup().await;
    let node = host.run().await;
    Db::connect(&host.dsn).await.run(SHOP).await;
    assert!(node.stop().await.success(), "{}", node.log());

    host.command(&["teardown"]).await.success();
    let leftovers: Vec<_> =
        dump(&host).await.into_iter().filter(|l| l.contains("chorus")).collect();
    assert_eq!(leftovers, [""; 0]);
    let db = host.direct().await;
    db.run("INSERT INTO customers (name) VALUES ('Edsger')").await;
    assert_eq!(db.rows("TABLE names ORDER BY 1").await, ["Ada", "Edsger", "Grace"]);
}

#[tokio::test]
async fn a_wrong_database_gives_one_message_with_its_remedy() {
    let (_folder, [host]) = hosts().await;
    host.direct().await.run("CREATE ROLE clerk LOGIN").await;
    let dsn = format!("{} password=hunter2", host.server.dsn("app"));
    let closed = dsn.replace(&host.server.port().to_string(), &free_port().unwrap().to_string());
    for (dsn, code, phrases) in [
        (closed, 1, ["cannot connect", "check that the server runs"]),
        (format!("{dsn} dbname=absent"), 2, ["\"absent\" does not exist", "configuration"]),
        (format!("{dsn} user=clerk"), 2, ["clerk is not a superuser", "name a superuser"]),
        (format!("{dsn} x"), 2, ["pgchorus.toml, line", "is not a connection string"]),
    ] {
        host.edit(&format!("database.dsn = '{dsn}'"));
        for command in ["setup", "teardown", "run"] {
            let message = host.command(&[command]).await.failure(code);
            assert_says(&message, &phrases);
            assert_eq!(message.lines().count(), 1, "{message}");
            assert!(!message.contains("hunter2"), "{message}");
        }
    }
}

#[tokio::test]
async fn a_database_belongs_to_one_node_of_one_cluster() {
    let (_folder, [host]) = hosts().await;
    assert_says(&host.command(&["run"]).await.failure(2), &["not set up", "pgchorus setup"]);
    host.setup().await;
    host.edit("cluster = 'another'");
    for command in ["setup", "run"] {
        assert_says(&host.command(&[command]).await.failure(2), &["was set up as node 1"]);
    }
}
