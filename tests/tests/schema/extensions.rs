//! An extension whose scripts make and fill tables. None that comes with PostgreSQL does, and only
//! from version 18 on can one be installed outside the server's own folders.

use std::fs;

use pgchorus_tests::Cluster;

const FILES: [(&str, &str); 4] = [
    ("seeded.control", "default_version = '1'"),
    (
        "seeded--1.sql",
        "CREATE TABLE seeds (id serial PRIMARY KEY, r float);
         INSERT INTO seeds (r) VALUES (random()), (random());",
    ),
    (
        "seeded--1--2.sql",
        "ALTER TABLE seeds ADD note text; CREATE TABLE more_seeds AS SELECT random();",
    ),
    ("seeded--2--3.sql", "INSERT INTO seeds (r) VALUES (random());"),
];

pub async fn scripts_fill_their_tables_once(cluster: &Cluster) {
    let folder = cluster.scratch().join("extension");
    fs::create_dir(&folder).expect("a folder");
    for (name, text) in FILES {
        fs::write(folder.join(name), text).expect("a file");
    }
    let path = format!("$system:{}", cluster.scratch().display());
    for node in cluster.nodes() {
        let db = node.connect_direct().await;
        db.run(&format!("ALTER SYSTEM SET extension_control_path = '{path}'")).await;
        db.run("SELECT pg_reload_conf()").await;
        let found = "SELECT count(*) = 1 FROM pg_available_extensions WHERE name = 'seeded'";
        pgchorus_tests::wait_for("the extension", async || db.holds(found).await).await;
    }

    let db = cluster.connect(0).await;
    db.run("CREATE EXTENSION seeded; ALTER EXTENSION seeded UPDATE TO '2'").await;
    assert_eq!(db.sqlstate("ALTER EXTENSION seeded UPDATE TO '3'").await, "0A000");
    cluster.settle().await;
    let other = cluster.connect(1).await;
    other.run("INSERT INTO seeds (note) VALUES ('later'); UPDATE more_seeds SET random = 1").await;
    assert_eq!(other.value("SELECT count(*) FROM seeds").await, "3");
}
