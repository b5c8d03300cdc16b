//! Writes through any node leave every server as they leave a plain PostgreSQL.

use std::pin::pin;

use bytes::Bytes;
use futures_util::SinkExt;
use pgchorus_tests::{Cluster, Db, plain_server};

/// Each case's lines go to the nodes in turn. Some fail, and must fail alike.
const CASES: &[&[&str]] = &[
    // Exact values, whatever the writer's settings.
    &[
        "CREATE TABLE reading (id int PRIMARY KEY, at timestamptz, gap interval, level float4,
             raw bytea, doc json, grid int[], cost money)",
        r#"SET LOCAL DateStyle = 'Postgres, DMY'; SET LOCAL TimeZone = 'Australia/Eucla';
           SET LOCAL IntervalStyle = iso_8601; SET LOCAL extra_float_digits = -4;
           INSERT INTO reading VALUES
               (1, '03-04-2025 05:06', '-1 mon 2 days', 1.0000001, '\x5c00', '{"a":1, "a":2}',
                '[-1:0]={1,NULL}', 9.99),
               (2, 'infinity', NULL, '-0', '', 'null', '{}', NULL)"#,
        "UPDATE reading SET level = level * 3 RETURNING level",
    ],
    // Unique values and keys that move between rows.
    &[
        "CREATE TABLE runner (bib int PRIMARY KEY, place int UNIQUE);
         INSERT INTO runner SELECT n, n FROM generate_series(1, 5) n",
        "UPDATE runner SET place = -place; UPDATE runner SET place = 6 + place",
        "UPDATE runner SET bib = bib * 10; DELETE FROM runner WHERE bib = 10;
         INSERT INTO runner VALUES (10, 5)",
        "UPDATE runner SET place = 1",
    ],
    // Equal rows without a key.
    &[
        "CREATE TABLE tally (mark text, spot point);
         INSERT INTO tally SELECT 'x', '(0,0)' FROM generate_series(1, 4)",
        "UPDATE tally SET mark = NULL WHERE ctid IN (SELECT ctid FROM tally LIMIT 2)",
        "DELETE FROM tally WHERE ctid = (SELECT max(ctid) FROM tally WHERE mark IS NULL)",
    ],
    // Triggers, cascades, and writes that are undone.
    &[
        "CREATE TABLE shelf (id int PRIMARY KEY, books int DEFAULT 0);
         CREATE TABLE book (shelf int REFERENCES shelf ON DELETE SET NULL ON UPDATE CASCADE);
         CREATE FUNCTION count_book() RETURNS trigger LANGUAGE plpgsql AS
             $$BEGIN UPDATE shelf SET books = books + 1 WHERE id = new.shelf; RETURN NULL; END$$;
         CREATE TRIGGER counted AFTER INSERT ON book FOR EACH ROW EXECUTE FUNCTION count_book();
         ALTER TABLE book ENABLE ALWAYS TRIGGER counted",
        "INSERT INTO shelf VALUES (1), (2); INSERT INTO book VALUES (1), (1), (2)",
        "BEGIN; UPDATE shelf SET id = 3 WHERE id = 1; SAVEPOINT s; TRUNCATE book; ROLLBACK TO s;
         DELETE FROM shelf WHERE id = 2; COMMIT",
        "INSERT INTO book VALUES (3), (7)",
    ],
    // A fixture loader's ways.
    &[
        "CREATE TABLE fixture (id int PRIMARY KEY, up int REFERENCES fixture)",
        "ALTER TABLE fixture DISABLE TRIGGER ALL",
        "INSERT INTO fixture VALUES (1, 2)",
        "ALTER TABLE fixture ENABLE TRIGGER ALL",
        "SET LOCAL session_replication_role = replica; INSERT INTO fixture VALUES (2, 3), (3, 1)",
    ],
    // Partitions, inheritance, unlogged and temporary tables.
    &[
        "CREATE TABLE event (day int PRIMARY KEY, what text) PARTITION BY RANGE (day);
         CREATE TABLE early PARTITION OF event FOR VALUES FROM (0) TO (10);
         CREATE UNLOGGED TABLE later PARTITION OF event DEFAULT;
         CREATE TABLE pet (name text); CREATE TABLE dog (tricks int) INHERITS (pet)",
        "INSERT INTO event VALUES (1, 'a'), (2, 'b'); INSERT INTO dog VALUES ('rex', 2)",
        "UPDATE event SET day = 12 WHERE day = 2; UPDATE pet SET name = upper(name)",
        "CREATE TEMP TABLE draft ON COMMIT DROP AS TABLE event; TRUNCATE early;
         INSERT INTO event SELECT day + 3, what FROM draft",
    ],
    // A table that changes shape, name and owner between writes.
    &[
        "CREATE ROLE mover; CREATE SCHEMA attic; CREATE TABLE attic.box (id int PRIMARY KEY, n int);
         INSERT INTO attic.box VALUES (1, 1), (2, 2); ALTER TABLE attic.box OWNER TO mover",
        "UPDATE attic.box SET n = 5 WHERE id = 1; ALTER TABLE attic.box ALTER id TYPE numeric;
         UPDATE attic.box SET id = id / 2; ALTER SCHEMA attic RENAME TO cellar;
         INSERT INTO cellar.box VALUES (3, 3)",
        "REASSIGN OWNED BY mover TO postgres; DROP ROLE mover",
        "ALTER TABLE cellar.box DROP id; UPDATE cellar.box SET n = n + 1",
    ],
    // Checks that hold only where the row was written.
    &[
        "CREATE TABLE quota (n int CHECK (n < current_setting('shop.limit')::int))",
        "SET LOCAL shop.limit = 5; INSERT INTO quota VALUES (4)",
        "SET LOCAL shop.limit = 3; INSERT INTO quota VALUES (4)",
    ],
];

async fn outcome(db: &Db, sql: &str) -> Result<Vec<String>, String> {
    let code = |error: tokio_postgres::Error| error.code().expect(sql).code().to_owned();
    db.try_rows(sql).await.map_err(code)
}

async fn copy_in(db: &Db) -> u64 {
    db.run("CREATE TABLE bulk (id int PRIMARY KEY, pad text)").await;
    let mut sink = pin!(db.copy_in("COPY bulk FROM STDIN").await.expect("COPY starts"));
    for id in 0..8_000 {
        let line = Bytes::from(format!("{id}\t{}\n", "\"x\" ".repeat(200)));
        sink.feed(line).await.expect("COPY goes on");
    }
    sink.finish().await.expect("COPY ends")
}

#[tokio::test]
async fn every_server_ends_as_a_plain_one_does() {
    let (cluster, plain) = tokio::join!(Cluster::start(), plain_server());
    let reference = Db::connect(&plain.dsn("app")).await;
    let nodes = [cluster.connect(0).await, cluster.connect(1).await, cluster.connect(2).await];
    for (sql, node) in CASES.concat().into_iter().zip(nodes.iter().cycle()) {
        assert_eq!(outcome(node, sql).await, outcome(&reference, sql).await, "{sql}");
        cluster.settle().await;
    }
    assert_eq!(copy_in(&nodes[1]).await, copy_in(&reference).await);

    let direct = cluster.node(0).connect_direct().await.error("DELETE FROM runner").await;
    assert!(direct.message().contains("pgchorus"), "{direct}");
    cluster.assert_matches(&plain.dsn("app")).await;
}
