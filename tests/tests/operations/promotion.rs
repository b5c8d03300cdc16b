//! `promote`.

use std::fs;

use pgchorus_tests::{Cluster, Node, wait_for};

use crate::{assert_halts, assert_says, command, copies_taken, data_dir, log_files};

const ROWS: &str = "SELECT string_agg(note, ',' ORDER BY note) FROM notes";

async fn start() -> Cluster {
    let cluster = Cluster::start_with(&["--protocol", "seq"]).await;
    cluster.connect(0).await.run("CREATE TABLE notes (note text)").await;
    cluster.settle().await;
    cluster
}

#[tokio::test(flavor = "multi_thread")]
async fn a_promoted_node_takes_in_what_others_have_and_the_old_sequencer_halts() {
    let cluster = start().await;
    let [n1, n2, n3] = [0, 1, 2].map(|index| cluster.node(index));
    assert_says(&command(n1, &["promote"]).await.failure(2), "is the sequencer already");
    assert_says(&command(n2, &["promote"]).await.failure(2), "n1 is running");

    n2.stop().await;
    n3.connect().await.run("INSERT INTO notes VALUES ('fetched')").await;
    n3.stop().await;
    n1.connect().await.run("INSERT INTO notes VALUES ('lost')").await;
    n1.kill().await;
    assert_says(&command(n2, &["promote"]).await.failure(1), "cannot reach n3");

    n3.start().await;
    assert_says(&command(n2, &["promote"]).await.success(), "may have been lost");
    n2.start().await;
    cluster.assert_converged().await;
    assert_eq!(n2.connect().await.value(ROWS).await, "fetched");
    assert_eq!(copies_taken(n2), 0);

    n1.spawn();
    assert_halts(n1, "until n2 was promoted").await;
    assert_eq!(n1.connect_direct().await.value(ROWS).await, "fetched,lost");
    command(n1, &["join", "--replace"]).await.success();
    n1.wait_ready().await;
    for node in cluster.nodes() {
        node.restart().await;
    }
    cluster.assert_converged().await;
    assert_eq!(n1.connect().await.value(ROWS).await, "fetched");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sequencer_that_only_seemed_gone_is_fenced_and_so_is_a_node_that_was_ahead() {
    let cluster = start().await;
    let [n1, n2, n3] = [0, 1, 2].map(|index| cluster.node(index));
    n2.stop().await;
    n3.connect().await.run("INSERT INTO notes VALUES ('lost')").await;
    n3.stop().await;
    n1.pause().await;

    n2.spawn();
    let is_up = async || n2.log().contains("no link to the sequencer");
    wait_for("n2 to miss the sequencer", is_up).await;
    assert_says(&command(n2, &["promote", "--force"]).await.success(), "Not heard: n3");
    n2.wait_ready().await;
    n2.connect().await.run("INSERT INTO notes VALUES ('new')").await;

    n1.resume();
    assert_halts(n1, "until n2 was promoted").await;
    n3.spawn();
    assert_halts(n3, "promoted in its absence").await;
    assert_eq!(n2.connect().await.value(ROWS).await, "new");

    n1.stop().await;
    command(n2, &["remove", "n1"]).await.success();
    command(n3, &["join", "--replace"]).await.success();
    n3.wait_ready().await;
    cluster.assert_converged().await;
    assert_eq!(n3.connect().await.value(ROWS).await, "new");
}

/// Commits a row through a node, and leaves it stopped as a crash may: its log lacks that commit.
async fn outrun_the_log(node: &Node, note: &str) {
    node.stop().await;
    let read = |path| (fs::read(&path).expect("it can be read"), path);
    let saved: Vec<_> = log_files(node).into_iter().map(read).collect();
    node.start().await;
    node.connect().await.run(&format!("INSERT INTO notes VALUES ('{note}')")).await;
    node.stop().await;
    for (bytes, path) in saved {
        fs::write(path, bytes).expect("it can be written");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_promoted_node_copies_a_database_that_is_ahead_of_every_log() {
    let cluster = start().await;
    let [n1, n2, n3] = [0, 1, 2].map(|index| cluster.node(index));
    n2.stop().await;
    outrun_the_log(n3, "copied").await;
    n1.kill().await;
    n3.start().await;
    command(n2, &["promote"]).await.success();
    n2.start().await;
    assert_eq!(copies_taken(n2), 1);
    n2.connect().await.run("INSERT INTO notes VALUES ('new')").await;
    let direct = n3.connect_direct().await;
    wait_for("n3 to follow", async || direct.value(ROWS).await == "copied,new").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_database_that_promotions_left_out_halts_though_its_log_does_not_show_it() {
    let cluster = start().await;
    let [n1, n2, n3] = [0, 1, 2].map(|index| cluster.node(index));
    n2.stop().await;
    outrun_the_log(n3, "lost").await;
    n1.kill().await;
    command(n2, &["promote", "--force"]).await.success();
    n2.start().await;
    n2.connect().await.run("INSERT INTO notes VALUES ('new')").await;

    // With no log at all.
    let (data, aside) = (data_dir(n3), data_dir(n3).with_file_name("aside"));
    fs::rename(&data, &aside).expect("the folder can be moved");
    assert_says(&command(n3, &["promote", "--force"]).await.failure(2), "missed the promotion");
    n3.spawn();
    assert_halts(n3, "promoted in its absence").await;
    n3.stop().await;

    // With a log that ends before the first promotion, and a database before the second.
    fs::remove_dir_all(&data).expect("the folder can be removed");
    fs::rename(&aside, &data).expect("the folder can be moved");
    n2.stop().await;
    command(n2, &["promote", "--force"]).await.success();
    n2.start().await;
    n3.spawn();
    assert_halts(n3, "missed a promotion before").await;
}
