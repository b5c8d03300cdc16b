//! `init`, and clusters made with it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use pgchorus_tests::{Background, Db, Finished, Scratch, finish, free_ports, pgchorus, wait_for};

use crate::site::{Host, assert_says, hosts};

const DSN: &str = "--dsn=postgresql://postgres:hunter2@localhost/shop";

async fn init(folder: &Path, args: &[&str]) -> Finished {
    finish(pgchorus().arg("init").arg("--dir").arg(folder).args(args)).await
}

#[tokio::test]
async fn a_cluster_from_init_replicates_over_tls() {
    let (folder, [first, second]) = hosts().await;
    first.setup().await;
    second.setup().await;
    let _sequencer = first.run().await;
    let follower = second.run().await;
    Db::connect(&second.dsn).await.run("CREATE TABLE t AS SELECT 1 AS id").await;
    let db = Db::connect(&first.dsn).await;
    wait_for("the table", async || db.holds("SELECT id = 1 FROM t").await).await;

    // The certificates are in force: a node cannot pass with another's.
    follower.stop().await;
    let borrowed = folder.path().join("n1/node");
    second.edit(&format!("[peers]\ntls_cert = '{0}.crt'\ntls_key = '{0}.key'", borrowed.display()));
    assert_says(&second.command(&["run"]).await.failure(2), &["certificate", "n2"]);
}

#[tokio::test]
async fn files_are_private_and_never_overwritten() {
    let scratch = Scratch::new().unwrap();
    let folder = scratch.path().join("new");
    let nodes = ["--node=a=db1.test", "--node=east/b=[::1]:7000", DSN];
    assert!(!init(&folder, &nodes).await.success().contains("hunter2"));
    for file in ["ca.key", "a/node.key", "b/node.key", "b/pgchorus.toml"] {
        let mode = fs::metadata(folder.join(file)).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600, "{file}");
    }
    let config = fs::read_to_string(folder.join("b/pgchorus.toml")).unwrap();
    assert_says(&config, &["sequencer = \"a\"", "db1.test:7432", "peer_listen = \"[::1]:7000\""]);

    let key = fs::read(folder.join("ca.key")).unwrap();
    let again = init(&folder, &["--node=c=localhost", DSN]).await;
    assert_says(&again.failure(2), &["never overwrites"]);
    assert_eq!(fs::read(folder.join("ca.key")).unwrap(), key);
    assert!(!folder.join("c").exists());
}

#[tokio::test]
async fn wrong_flags_write_nothing() {
    let scratch = Scratch::new().unwrap();
    let folder = scratch.path().join("new");
    for (args, phrase) in [
        (&[DSN][..], "--node"),
        (&[DSN, "--node=localhost"], "write NAME=HOST"),
        (&[DSN, "--node=../up=localhost"], "lower-case"),
        (&[DSN, "--node=a=localhost:99999"], "a host and a port"),
        (&[DSN, "--node=a=localhost", "--node=a=localhost:7000"], "give each node its own"),
        (&[DSN, "--node=a=localhost", "--node=b=localhost"], "give each node its own"),
        (&[DSN, DSN, "--node=a=localhost"], "once for each"),
        (&["--dsn=password=hunter2 x", "--node=a=localhost"], "not a connection string"),
    ] {
        let message = init(&folder, args).await.failure(2);
        assert_says(&message, &[phrase]);
        assert!(!message.contains("hunter2") && !folder.exists(), "{message}");
    }
}

#[tokio::test]
async fn an_enrolled_cache_node_serves_over_tls() {
    let (folder, [host]) = hosts().await;
    host.setup().await;
    let _upstream = host.run().await;
    let port = free_ports(3).unwrap();
    let mut enroll = pgchorus();
    enroll.args(["enroll", "--cache", "--dir"]).arg(folder.path()).args([
        format!("--node=edge=127.0.0.1:{port}"),
        format!("--listen=127.0.0.1:{}", port + 1),
        format!("--http-listen=127.0.0.1:{}", port + 2),
    ]);
    assert!(!finish(&mut enroll).await.success().contains("join"));
    let cache = Host {
        config: folder.path().join("edge/pgchorus.toml"),
        dsn: format!("host=127.0.0.1 port={} user=postgres dbname=app", port + 1),
        http: format!("http://127.0.0.1:{}", port + 2),
        ..host
    };
    assert_says(&cache.command(&["setup"]).await.failure(2), &["cache node"]);
    let running = cache.run().await;
    Db::connect(&cache.dsn).await.run("CREATE TABLE t AS SELECT 1 AS id").await;
    assert_eq!(cache.direct().await.value("TABLE t").await, "1");

    running.stop().await;
    cache.edit("node = 'other'");
    let impostor = Background::spawn(pgchorus().args(["run", "--config"]).arg(&cache.config));
    wait_for("the refusal", async || impostor.log().contains("issued for another name")).await;
}
