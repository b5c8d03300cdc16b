//! `run`: its HTTP port, its signals, and the peers that it refuses.

use std::fs;

use pgchorus_tests::{Background, Db, finish, http_get, pgchorus, wait_for};

use crate::site::{assert_says, hosts};

#[tokio::test]
async fn wrong_usage_exits_with_2() {
    for (args, phrase) in [
        (&[][..], "Usage"),
        (&["launch"], "unrecognized subcommand"),
        (&["run"], "--config"),
        (&["run", "--config", "/nonexistent.toml"], "/nonexistent.toml: cannot read"),
        (&["setup", "--config", "/"], "cannot read the configuration"),
    ] {
        assert_says(&finish(pgchorus().args(args)).await.failure(2), &[phrase]);
    }
}

#[tokio::test]
async fn http_tells_health_readiness_and_metrics() {
    let (_folder, [host]) = hosts().await;
    host.setup().await;
    let node = host.run().await;
    let get = async |path| http_get(&host.http, path).await.unwrap();

    let db = Db::connect(&host.dsn).await;
    db.run("CREATE TABLE t (id int)").await;
    assert_says(&get("/").await.1, &["node n1", "/metrics"]);
    assert_eq!(get("/absent").await.0, 404);
    let (_, metrics) = get("/metrics").await;
    assert_says(&metrics, &["pgchorus_commits_total 1\n", "pgchorus_connections 1\n"]);
    assert!(metrics.lines().all(|line| line.starts_with('#') || line.starts_with("pgchorus_")));

    host.server.stop().unwrap();
    wait_for("the node to notice", async || get("/ready").await.0 == 503).await;
    assert_eq!(get("/health").await.0, 200);
    host.server.start().unwrap();
    wait_for("the node to recover", async || get("/ready").await.0 == 200).await;
    assert!(node.stop().await.success(), "{}", node.log());
}

#[tokio::test]
async fn a_second_start_fails_and_leaves_the_running_node_alone() {
    let (_folder, [host]) = hosts().await;
    host.setup().await;
    let _node = host.run().await;
    let db = Db::connect(&host.dsn).await;
    db.run("BEGIN; CREATE TABLE t (id int); INSERT INTO t VALUES (1)").await;
    assert_says(&host.command(&["run"]).await.failure(2), &["cannot listen", "running already"]);
    db.run("COMMIT").await;
    assert_eq!(host.direct().await.value("TABLE t").await, "1");
}

#[tokio::test]
async fn peers_with_another_cluster_id_or_other_starting_data_are_refused() {
    let (_folder, [sequencer, follower]) = hosts().await;
    sequencer.direct().await.run("CREATE TABLE t (id int); INSERT INTO t VALUES (1)").await;
    follower.direct().await.run("CREATE TABLE t (id int); INSERT INTO t VALUES (2)").await;
    sequencer.setup().await;
    let _sequencing = sequencer.run().await;
    let original = fs::read(&follower.config).unwrap();
    let start_over = async || {
        follower.command(&["teardown"]).await.success();
        fs::remove_dir_all(follower.config.with_file_name("data")).unwrap();
        fs::write(&follower.config, &original).unwrap();
    };

    follower.setup().await;
    let refused = follower.command(&["run"]).await;
    assert!(matches!(refused.code, Some(1 | 2)), "{refused:?}");
    assert_says(&refused.stderr, &["starting data differ", "join --replace"]);

    start_over().await;
    follower.direct().await.run("UPDATE t SET id = 1").await;
    follower.edit("cluster = 'another'");
    follower.setup().await;
    assert_says(&follower.command(&["run"]).await.failure(2), &["cluster id \"another\""]);

    // The remedies that the messages give do work, and the sequencer has taken no harm.
    fs::write(&follower.config, &original).unwrap();
    follower.command(&["join", "--replace"]).await.success();
    let _following = follower.run().await;
    Db::connect(&follower.dsn).await.run("INSERT INTO t VALUES (3)").await;
    let db = Db::connect(&sequencer.dsn).await;
    wait_for("the row", async || db.holds("SELECT sum(id) = 4 FROM t").await).await;
}

#[tokio::test]
async fn the_log_can_be_json() {
    let (_folder, [host]) = hosts().await;
    host.setup().await;
    let mut run = pgchorus();
    let node =
        Background::spawn(run.args(["run", "--log-format=JSON", "--config"]).arg(&host.config));
    wait_for("the node to serve", async || node.log().contains("serving clients")).await;
    assert!(node.stop().await.success());
    for line in node.log().lines() {
        let event: serde_json::Value = serde_json::from_str(line).unwrap();
        assert!(
            ["timestamp", "level", "message"].iter().all(|key| event[key].is_string()),
            "{line}"
        );
    }
}

#[tokio::test]
async fn help_has_examples_and_shells_have_completions() {
    assert_says(&finish(pgchorus().arg("--help")).await.success(), &["Examples:", "verify"]);
    for shell in ["bash", "zsh", "fish"] {
        let script = finish(pgchorus().args(["completions", shell])).await.success();
        assert_says(&script, &["verify", "wan-rtt"]);
    }
}
