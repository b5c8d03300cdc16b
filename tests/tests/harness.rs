//! The comparison that other tests rely on notices differences.

use pgchorus_tests::{Cluster, Contents, Db, plain_server};

#[tokio::test]
async fn each_kind_of_change_shows_in_the_contents() {
    let server = plain_server().await;
    let dsn = server.dsn("app");
    let db = Db::connect(&dsn).await;
    let mut before = Contents::of(&dsn).await;
    for change in [
        "CREATE TABLE t (id int, note text)",
        "INSERT INTO t SELECT generate_series(100, 199), ''",
        "UPDATE t SET note = NULL WHERE id = 199",
        "INSERT INTO t VALUES (199, NULL), (199, NULL)",
        "ALTER TABLE t ALTER note SET DEFAULT 'x'",
        "CREATE INDEX ON t (id)",
        "CREATE SEQUENCE s",
        "CREATE ROLE clerk",
        "ALTER ROLE clerk PASSWORD 'one'",
        "ALTER ROLE clerk PASSWORD 'two'",
        "GRANT pg_monitor TO clerk",
        "GRANT SELECT ON t TO clerk",
        "ALTER TABLE t OWNER TO clerk",
    ] {
        db.run(change).await;
        let after = Contents::of(&dsn).await;
        assert_ne!(after, before, "{change}");
        before = after;
    }
    assert_eq!(Contents::of(&dsn).await, before);
}

#[tokio::test]
async fn what_pgchorus_installs_does_not_show() {
    let (cluster, plain) = tokio::join!(Cluster::start_with(&["--nodes", "2"]), plain_server());
    let schema = "CREATE TABLE parent (id serial PRIMARY KEY, n int CHECK (n > 0));
                  CREATE TABLE child (id int GENERATED ALWAYS AS IDENTITY, up int REFERENCES parent);
                  GRANT SELECT ON child TO PUBLIC;
                  INSERT INTO parent VALUES (1, 1)";
    cluster.connect(1).await.run(schema).await;
    Db::connect(&plain.dsn("app")).await.run(schema).await;
    cluster.assert_matches(&plain.dsn("app")).await;
}
