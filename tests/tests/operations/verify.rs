//! `verify`, and its repairs.

use pgchorus_tests::Cluster;

use crate::{Writer, assert_says, command, copies_taken};

const TABLES: &str = "
    CREATE TABLE counters (id int PRIMARY KEY, hits int);
    INSERT INTO counters SELECT generate_series(0, 2), 0;
    CREATE TABLE items (shop text, id int, label text, PRIMARY KEY (shop, id));
    INSERT INTO items SELECT 'a', generate_series(1, 5000), 'new';
    CREATE TABLE notes (body text);
    INSERT INTO notes VALUES ('twice'), ('twice');
    -- A copy spells all of these differently.
    CREATE TABLE kinds (s varchar(5) CHECK (s IN ('a', 'b')), n int CHECK (n BETWEEN 1 AND 5 AND n <> 3));
    CREATE INDEX ON kinds (n) WHERE s IN ('a', 'b');
    CREATE VIEW both_kinds AS SELECT 'a' AS k FROM kinds WHERE EXISTS (SELECT 1) UNION SELECT 'b';
    CREATE SCHEMA other;
    REVOKE ALL ON SCHEMA other FROM PUBLIC";

#[tokio::test(flavor = "multi_thread")]
async fn differences_are_named_and_repaired_while_writes_go_on() {
    let cluster = Cluster::start().await;
    let [n1, n2, n3] = [0, 1, 2].map(|index| cluster.node(index));
    cluster.connect(0).await.run(TABLES).await;
    cluster.settle().await;
    let writers = [
        Writer::start(n2, "UPDATE counters SET hits = hits + 1 WHERE id = 1").await,
        Writer::start(n3, "UPDATE counters SET hits = hits + 1 WHERE id = 2").await,
    ];
    assert_says(&command(n2, &["verify"]).await.success(), "All are equal: n1, n2, n3.");

    n1.tamper(
        "UPDATE items SET label = 'old' WHERE id = 7; DELETE FROM items WHERE id = 8;
         INSERT INTO notes VALUES ('twice');
         UPDATE pg_attribute SET attnotnull = true WHERE attrelid = 'notes'::regclass AND attnum = 1",
    )
    .await;
    let found = command(n2, &["verify"]).await;
    assert_eq!(found.code, Some(1), "{found:?}");
    let differences: Vec<_> = found.stdout.lines().filter(|it| it.contains("differs")).collect();
    let expected = [
        "relation public.notes differs: n1 | n2, n3",
        "row (a,7) of public.items differs: n1 | n2, n3",
        "row (a,8) of public.items differs: n1 (missing) | n2, n3",
        "row (twice) of public.notes differs: n1 | n2, n3",
    ];
    assert_eq!(differences, expected);
    assert_says(&command(n2, &["verify", "--repair"]).await.success(), "All are equal");
    assert_eq!([n1, n2, n3].map(copies_taken), [1, 0, 0]);
    // The harness compares the text of dumps.
    n2.connect().await.run("DROP TABLE kinds CASCADE").await;
    let mut commits = 0;
    for writer in writers {
        writer.await_progress().await;
        commits += writer.finish().await;
    }
    cluster.assert_converged().await;
    assert_eq!(
        n1.connect().await.value("SELECT sum(hits) FROM counters").await,
        commits.to_string()
    );

    // Too many rows to name, and no two nodes alike.
    n2.tamper("UPDATE items SET label = 'second'").await;
    n3.tamper("UPDATE items SET label = 'third' WHERE id = 4999").await;
    let found = command(n1, &["verify", "--repair"]).await;
    assert_eq!(found.stdout.matches("row (a,").count(), 100);
    assert_says(&found.stdout, "further rows of public.items differs");
    assert_says(&found.failure(2), "--source");
    command(n1, &["verify", "--repair", "--source", "n3"]).await.success();
    cluster.assert_converged().await;
    assert_eq!(n1.connect().await.value("SELECT max(label) FROM items").await, "third");

    n3.stop().await;
    assert_says(&command(n1, &["verify"]).await.failure(1), "cannot compare the nodes: n3");
}
