//! `dev`: starting, stopping and resuming a cluster.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use pgchorus_tests::{
    Background, Cluster, Finished, Node, Scratch, Signal, finish, free_port, pgchorus, psql,
    wait_for,
};

use crate::site::assert_says;

async fn dev(folder: &Path, args: &[&str]) -> Finished {
    finish(pgchorus().arg("dev").arg("--dir").arg(folder).args(args)).await
}

fn assert_all_down(nodes: &[Node]) {
    for node in nodes {
        assert!(!node.is_running(), "{}", node.name);
        assert!(!node.pgdata.join("postmaster.pid").exists(), "{}", node.name);
        assert!(TcpStream::connect(("127.0.0.1", node.backend_port())).is_err(), "{}", node.name);
    }
}

#[tokio::test]
async fn sites_are_apart_and_a_killed_node_stays_down() {
    let cluster = Cluster::start_with(&["--sites", "2,1", "--wan-rtt", "100ms"]).await;
    for (node, (offset, site)) in cluster.nodes().iter().zip((0..).zip(["main", "main", "site2"])) {
        assert_eq!((&*node.site, node.port()), (site, cluster.node(0).port() + offset));
        assert_says(&cluster.dev().log(), &[&format!("psql \"{}\"", node.dsn)]);
    }
    let far = cluster.connect(2).await;
    let durability = "SELECT current_setting('fsync'), current_setting('server_encoding')";
    assert_eq!(far.value(durability).await, "on|UTF8");
    far.run("CREATE TABLE t (id int)").await;
    let started = Instant::now();
    far.run("INSERT INTO t VALUES (1)").await;
    assert!(started.elapsed() >= Duration::from_millis(100));

    cluster.node(1).kill().await;
    wait_for("dev to notice", async || cluster.dev().log().contains("Node n2 ended")).await;
    far.run("INSERT INTO t VALUES (2)").await;
    assert!(cluster.dev().status().is_none());
    cluster.node(1).start().await;
    cluster.assert_converged().await;
}

#[tokio::test]
async fn a_cluster_stops_on_a_signal_and_resumes() {
    let mut cluster = Cluster::start_with(&["--nodes", "2"]).await;
    cluster.connect(1).await.run("CREATE TABLE t AS SELECT 1 AS id").await;
    cluster.node(1).edit_config("limits.max_connections = 77");
    let manifest = cluster.dir().join("cluster.json");
    assert_says(&dev(&cluster.dir(), &[]).await.failure(2), &["another `dev` is running"]);
    assert!(manifest.exists());

    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        cluster.dev().signal(signal);
        assert!(cluster.dev().wait().await.success(), "{}", cluster.dev().log());
        assert_all_down(cluster.nodes());
        assert!(!manifest.exists());

        fs::write(&manifest, "stale").unwrap();
        assert_says(&dev(&cluster.dir(), &["--nodes=3"]).await.failure(2), &["--sites 2"]);
        assert!(!manifest.exists());
        cluster.resume(&[]).await;
        cluster.connect(0).await.run("UPDATE t SET id = id + 1").await;
        cluster.assert_converged().await;
    }
    assert_eq!(cluster.connect(1).await.value("TABLE t").await, "3");
    assert_says(&fs::read_to_string(&cluster.node(1).config).unwrap(), &["max_connections = 77"]);
}

#[tokio::test]
async fn a_failed_start_says_why_and_stops_everything() {
    let cluster = Cluster::start_with(&["--nodes", "2"]).await;
    cluster.dev().stop().await;
    cluster.node(1).edit_config("data_dir = 'pgchorus.log'");
    let failed = dev(&cluster.dir(), &[]).await;
    assert_says(&failed.failure(1), &["node n2 ended while starting", "cannot use"]);
    assert_all_down(cluster.nodes());
    assert!(TcpStream::connect(("127.0.0.1", cluster.node(0).port())).is_err());
}

#[tokio::test]
async fn the_folder_may_be_relative_long_and_private() {
    let scratch = Scratch::new().unwrap();
    fs::set_permissions(scratch.path(), fs::Permissions::from_mode(0o700)).unwrap();
    let name = "it's a \"long\" näme ".repeat(10);
    let port = free_port().unwrap().to_string();
    let mut command = pgchorus();
    command.current_dir(scratch.path()).args(["dev", "--nodes=1", "--port", &port, "--dir", &name]);
    let process = Background::spawn(&mut command);
    let folder = scratch.path().join(&name);
    wait_for("the cluster", async || {
        assert!(process.status().is_none(), "{}", process.log());
        folder.join("cluster.json").exists()
    })
    .await;
    let dsn = format!("host=127.0.0.1 port={port} user=postgres dbname=app");
    assert_eq!(psql(&dsn, &["-c", "CREATE TABLE t AS SELECT 7", "-c", "TABLE t"]).await, "7\n");
    assert!(process.stop().await.success(), "{}", process.log());
    assert!(fs::symlink_metadata(folder.join("n1/pgdata")).unwrap().is_dir());
}

#[tokio::test]
async fn wrong_flags_are_refused_before_anything_starts() {
    let scratch = Scratch::new().unwrap();
    let occupant = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = format!("--port={}", occupant.local_addr().unwrap().port());
    for (args, phrase) in [
        (&["--nodes=0"][..], "1..=16"),
        (&["--sites=2,0"], "1..=16"),
        (&["--sites=10,10"], "at most 16"),
        (&["--nodes=2", "--sites=1,1"], "cannot be used with"),
        (&["--wan-rtt=80"], "with a unit"),
        (&["--wan-rtt=80s"], "at most 2s"),
        (&["--protocol=paxos"], "possible values: seq"),
        (&["--cache-nodes=17"], "0..=16"),
        (&["--pg-bin=/nonexistent"], "does not hold `initdb`"),
        (&["--port=65535"], "--port"),
        (&[&taken], "choose another --port"),
    ] {
        assert_says(&dev(scratch.path(), args).await.failure(2), &[phrase]);
        assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0, "{args:?}");
    }
    fs::create_dir(scratch.path().join("n2")).unwrap();
    assert_says(&dev(scratch.path(), &[]).await.failure(2), &["`dev` did not make it"]);
}
