//! A physical backup of one node's server.

use pgchorus_tests::{Cluster, Db, Server, finish, free_port, pg_bin, pg_tool, pgchorus};
use tokio::process::Command;

#[tokio::test]
async fn a_base_backup_becomes_a_plain_database_whose_sequences_go_on() {
    let cluster = Cluster::start_with(&["--nodes", "2"]).await;
    cluster.connect(0).await.run("CREATE TABLE t (id serial PRIMARY KEY)").await;
    let insert = "INSERT INTO t SELECT FROM generate_series(1, 50)";
    cluster.settle().await;
    cluster.connect(1).await.run(insert).await;
    cluster.settle().await;

    let (node, backup) = (cluster.node(0), cluster.scratch().join("backup"));
    let mut take = pg_tool("pg_basebackup");
    take.args(["--checkpoint=fast", "--no-sync", "-d", &node.backend_dsn, "-D"]).arg(&backup);
    finish(&mut take).await.success();
    let mut own = Command::new("chown");
    finish(own.args(["-R", "--reference"]).args([&node.pgdata, &backup])).await.success();
    cluster.connect(0).await.run("DELETE FROM t").await;

    let restored = Server::open(pg_bin(), &backup, free_port().expect("a port")).expect("it opens");
    restored.start().expect("the backup starts");
    node.edit_config(&format!("database.dsn = {:?}", restored.dsn("app")));
    finish(pgchorus().args(["teardown", "-c"]).arg(&node.config)).await.success();
    let db = Db::connect(&restored.dsn("app")).await;
    db.run(&insert.replace("50", "1000")).await;
    assert_eq!(db.value("SELECT count(*) FROM t").await, "1050");
    restored.stop().expect("it stops");
}
