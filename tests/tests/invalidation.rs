//! Invalidation on real processes: no read is stale and no commit lost while nodes die and return.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use futures_util::future::join_all;
use pgchorus_tests::{Cluster, Node, wait_for, within};
use tokio_postgres::error::SqlState;

const TALLY: &str = "SELECT n FROM tally";

struct Trial {
    cluster: Cluster,
    acknowledged: AtomicU64,
}

impl Trial {
    /// Writes and reads through every node but `victim`, from before `event` until after it.
    async fn work_during(&self, victim: &Node, event: impl Future<Output = ()>) {
        let is_over = AtomicBool::new(false);
        let work = async |node: &Node| {
            let db = node.connect().await;
            let write = "UPDATE tally SET n = n + 1; INSERT INTO receipts DEFAULT VALUES";
            while !is_over.load(SeqCst) {
                match within("a commit", db.batch_execute(write)).await {
                    Ok(()) => drop(self.acknowledged.fetch_add(1, SeqCst)),
                    Err(error) => {
                        let expected = Some(&SqlState::T_R_SERIALIZATION_FAILURE);
                        assert_eq!(error.code(), expected, "{}: {error:?}", node.name);
                    }
                }
                let least = self.acknowledged.load(SeqCst);
                let seen: u64 = db.value(TALLY).await.parse().expect("a number");
                assert!(seen >= least, "{} read {seen} after {least} commits", node.name);
            }
        };
        let progress = async || {
            let target = self.acknowledged.load(SeqCst) + 8;
            wait_for("commits", async || self.acknowledged.load(SeqCst) >= target).await;
        };
        let others = self.cluster.nodes().iter().filter(|node| node.name != victim.name);
        tokio::join!(join_all(others.map(&work)), async {
            progress().await;
            event.await;
            progress().await;
            is_over.store(true, SeqCst);
        });
    }

    async fn assert_whole(&self) {
        let nodes = self.cluster.nodes();
        for node in nodes {
            let is_whole = async || node.metric("view_members").await == nodes.len() as u64;
            wait_for("a view of all nodes", is_whole).await;
            let counts = "SELECT n, (SELECT count(*) FROM receipts) FROM tally";
            let expected = format!("{0}|{0}", self.acknowledged.load(SeqCst));
            assert_eq!(node.connect().await.value(counts).await, expected, "{}", node.name);
        }
    }

    async fn follower(&self) -> &Node {
        let leader = self.cluster.holder_of("leader").await;
        self.cluster.nodes().iter().find(|node| node.name != leader.name).expect("another node")
    }

    async fn kill_and_return(&self, victim: &Node) {
        self.work_during(victim, victim.kill()).await;
        self.work_during(victim, victim.start()).await;
        self.assert_whole().await;
    }

    /// The read is in its socket when it wakes, long after the others went on without it.
    async fn a_paused_node_serves_no_stale_read(&self) {
        let victim = self.follower().await;
        let db = victim.connect().await;
        db.run(TALLY).await;
        self.work_during(victim, victim.pause()).await;
        let resume = async {
            tokio::task::yield_now().await;
            victim.resume();
        };
        let (seen, ()) = tokio::join!(db.value(TALLY), resume);
        assert_eq!(seen, self.acknowledged.load(SeqCst).to_string());
        self.assert_whole().await;
    }

    async fn a_node_without_a_majority_stops_reading(&self) {
        let (alone, others) = self.cluster.nodes().split_first().expect("nodes");
        alone.reconfigure("limits.commit_timeout = '1s'").await;
        self.assert_whole().await;
        let db = alone.connect().await;
        join_all(others.iter().map(Node::pause)).await;
        wait_for("its lease to end", async || db.try_rows(TALLY).await.is_err()).await;
        assert_eq!(db.sqlstate(TALLY).await, "57P03");
        others.iter().for_each(Node::resume);
        alone.edit_config("limits.commit_timeout = '10s'");
    }

    /// Right after a large commit, and one journal is damaged too.
    async fn all_die_at_once(&self) {
        let nodes = self.cluster.nodes();
        let large = "CREATE TABLE large AS SELECT md5(n::text) FROM generate_series(1, 40000) n";
        let db = nodes[1].connect().await;
        wait_for("a view", async || db.holds("SELECT n > 0 FROM tally").await).await;
        db.run(large).await;
        join_all(nodes.iter().map(Node::kill)).await;
        let journal = nodes[2].config.with_file_name("data").join("journal/records");
        let mut bytes = fs::read(&journal).expect("a journal");
        bytes[30] ^= 1;
        fs::write(&journal, bytes).expect("a journal");
        join_all(nodes.iter().map(Node::start)).await;
        self.assert_whole().await;
        assert!(nodes[2].log().contains("journal is damaged"));
        assert_eq!(nodes[2].connect().await.value("SELECT count(*) FROM large").await, "40000");
    }
}

#[tokio::test]
async fn reads_are_fresh_and_commits_last_whichever_nodes_fail() {
    let cluster = Cluster::start_with(&["--protocol", "invalidation"]).await;
    let db = cluster.connect(0).await;
    db.run("CREATE TABLE tally AS SELECT 0 AS n; CREATE TABLE receipts (n int)").await;
    let trial = Trial { cluster, acknowledged: AtomicU64::new(0) };
    trial.assert_whole().await;

    trial.kill_and_return(trial.follower().await).await;
    trial.kill_and_return(trial.cluster.holder_of("leader").await).await;
    let leader = trial.cluster.holder_of("leader").await;
    trial.work_during(leader, leader.restart()).await;
    trial.assert_whole().await;
    trial.a_paused_node_serves_no_stale_read().await;
    trial.a_node_without_a_majority_stops_reading().await;
    trial.all_die_at_once().await;
    trial.cluster.assert_converged().await;
}
