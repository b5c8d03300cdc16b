//! A `pgchorus dev` cluster in a scratch folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::future::join_all;
use local_postgres::{Scratch, free_ports};
use serde::Deserialize;
use tokio::sync::OnceCell;
use tokio_postgres::error::SqlState;

use crate::{Background, Contents, Db, Node, PATIENCE};
use crate::{copy_folder, finish, pgchorus, report, wait_for_up_to};

/// The most nodes that a test may ask for.
const CLIENT_PORTS: u16 = 8;
/// Many clusters may be starting at once.
const START_TIMEOUT: Duration = Duration::from_secs(180);
/// Names the protocol of every new cluster whose test names none.
const PROTOCOL_VARIABLE: &str = "PGCHORUS_TEST_PROTOCOL";
const CREATE_MARKS: &str =
    "CREATE SCHEMA harness; CREATE TABLE harness.marks (round bigint, node text)";

pub struct Cluster {
    /// Dropped first, so that the servers shut down before their process group is killed.
    scratch: Scratch,
    nodes: Vec<Node>,
    caches: Vec<Node>,
    dev: Background,
    port: u16,
}

#[derive(Deserialize)]
struct Manifest {
    nodes: Vec<Node>,
}

impl Cluster {
    /// Three nodes in one site.
    pub async fn start() -> Self {
        Self::start_with(&[]).await
    }

    /// With flags for `dev`, such as `["--nodes", "2"]` or `["--sites", "1,1", "--wan-rtt", "50ms"]`.
    pub async fn start_with(flags: &[&str]) -> Self {
        let scratch = Scratch::new().expect("a scratch folder");
        let port = free_ports(CLIENT_PORTS).expect("free ports");
        let dev = spawn_dev(scratch.path(), port, flags);
        let mut cluster = Self { scratch, nodes: Vec::new(), caches: Vec::new(), dev, port };
        cluster.await_manifest().await;
        cluster.connect(0).await.run(CREATE_MARKS).await;
        cluster.settle().await;
        cluster
    }

    /// Three nodes for all tests of this program. These run at once, so each needs tables of its
    /// own, and must not cause faults or compare whole databases unless they take turns.
    pub async fn shared() -> &'static Self {
        static SHARED: OnceCell<Cluster> = OnceCell::const_new();
        SHARED.get_or_init(Self::start).await
    }

    /// Runs `dev` again in the same folder, after [`Cluster::dev`] was stopped.
    pub async fn resume(&mut self, flags: &[&str]) {
        (self.nodes, self.caches) = Default::default();
        self.dev = spawn_dev(self.scratch.path(), self.port, flags);
        self.await_manifest().await;
    }

    /// Begins again with a copy of a stopped server's data folder on every node, which is far
    /// faster than loading through the cluster. `prepare` may edit each node's configuration.
    pub async fn start_over_from(&self, pgdata: &Path, prepare: impl Fn(&Node)) {
        join_all(self.nodes().iter().map(Node::kill)).await;
        join_all(self.nodes().iter().map(async |node| {
            node.crash_postgres().await;
            for folder in [&node.pgdata, &node.config.with_file_name("data")] {
                fs::remove_dir_all(folder).expect("the old data can be removed");
            }
            copy_folder(pgdata, &node.pgdata).await;
            node.start_postgres().await;
            prepare(node);
            finish(pgchorus().args(["setup", "--config"]).arg(&node.config)).await.success();
        }))
        .await;
        join_all(self.nodes().iter().map(Node::start)).await;
        self.connect(0).await.run(CREATE_MARKS).await;
        self.settle().await;
    }

    async fn await_manifest(&mut self) {
        let path = self.dir().join("cluster.json");
        wait_for_up_to(START_TIMEOUT, "the cluster to start", async || {
            assert!(self.dev.status().is_none(), "dev ended:\n{}", self.dev.log());
            path.exists()
        })
        .await;
        let manifest = fs::read(&path).expect("the manifest is readable");
        let all = serde_json::from_slice::<Manifest>(&manifest).expect("a manifest").nodes;
        (self.caches, self.nodes) = all.into_iter().partition(|node| node.backend_dsn.is_empty());
    }

    /// The folder given as `--dir`.
    pub fn dir(&self) -> PathBuf {
        self.scratch.path().join("cluster")
    }

    /// A folder for the test's own files, which the servers can reach.
    pub fn scratch(&self) -> &Path {
        self.scratch.path()
    }

    /// The `dev` process.
    pub fn dev(&self) -> &Background {
        &self.dev
    }

    /// Those that have a database.
    pub fn nodes(&self) -> &[Node] {
        let logs = |node: &Node| [node.pgdata.join("server.log"), node.log_file.clone()];
        let caches = self.caches.iter().map(|cache| cache.log_file.clone());
        report::show_on_panic(self.nodes.iter().flat_map(logs).chain(caches).collect());
        &self.nodes
    }

    /// One of `--cache-nodes`.
    pub fn cache(&self, index: usize) -> &Node {
        self.nodes();
        &self.caches[index]
    }

    pub fn node(&self, index: usize) -> &Node {
        &self.nodes()[index]
    }

    /// Connects as the superuser through a node.
    pub async fn connect(&self, index: usize) -> Db {
        self.node(index).connect().await
    }

    /// Waits until exactly one serving node has a role under HYBRID, `leader` or `relay`.
    pub async fn holder_of(&self, role: &str) -> &Node {
        let mut holders = Vec::new();
        wait_for_up_to(PATIENCE, &format!("one {role}"), async || {
            holders.clear();
            for node in self.serving() {
                holders.extend((node.metric(role).await == 1).then_some(node));
            }
            holders.len() == 1
        })
        .await;
        holders[0]
    }

    fn serving(&self) -> impl Iterator<Item = &Node> {
        self.nodes().iter().filter(|node| node.should_serve())
    }

    /// Returns once every commit acknowledged so far is on every node, except those that the test
    /// has killed or paused. It commits one row through each node, so it needs the sequencer.
    pub async fn settle(&self) {
        self.settle_within(PATIENCE).await;
    }

    /// [`Cluster::settle`], after work that is known to take long to apply.
    pub async fn settle_within(&self, limit: Duration) {
        let round = rand::random::<i64>();
        join_all(self.serving().map(|node| mark(node, round, limit))).await;
        // Waiting for the marks themselves leaves the cluster quiet.
        let count = self.serving().count();
        let arrived = format!(
            "SELECT count(DISTINCT node) = {count} FROM harness.marks WHERE round = {round}"
        );
        for node in self.serving() {
            let db = node.connect_direct().await;
            let what = format!("{} to catch up", node.name);
            wait_for_up_to(limit, &what, async || db.holds(&arrived).await).await;
        }
    }

    /// Settles, then asserts that those nodes' servers hold the same schema, roles and rows.
    pub async fn assert_converged(&self) -> Contents {
        self.settle().await;
        let all = join_all(self.serving().map(|node| Contents::of(&node.backend_dsn))).await;
        let mut all = self.serving().zip(all);
        let (first, expected) = all.next().expect("some node serves");
        for (node, contents) in all {
            contents.assert_equals(&expected, &format!("{} against {}", node.name, first.name));
        }
        expected
    }

    /// [`Cluster::assert_converged`], and asserts that a plain server holds the same.
    pub async fn assert_matches(&self, reference_dsn: &str) {
        let expected = Contents::of(reference_dsn).await.without_salted();
        let actual = self.assert_converged().await.without_salted();
        actual.assert_equals(&expected, "the cluster against plain PostgreSQL");
    }
}

fn spawn_dev(scratch: &Path, port: u16, flags: &[&str]) -> Background {
    let mut command = pgchorus();
    command.args(["dev", "--port", &port.to_string(), "--dir"]).arg(scratch.join("cluster"));
    if let Ok(protocol) = std::env::var(PROTOCOL_VARIABLE)
        && !flags.iter().any(|flag| flag.starts_with("--protocol"))
        && !scratch.join("cluster").exists()
    {
        command.args(["--protocol", &protocol]);
    }
    Background::spawn(command.args(flags))
}

/// A node commits in the cluster's order, so once this commit returns it has all earlier ones.
async fn mark(node: &Node, round: i64, limit: Duration) {
    let insert = format!("INSERT INTO harness.marks VALUES ({round}, '{}')", node.name);
    let passing = [
        SqlState::T_R_SERIALIZATION_FAILURE,
        SqlState::CANNOT_CONNECT_NOW,
        SqlState::TRANSACTION_RESOLUTION_UNKNOWN,
        SqlState::UNDEFINED_TABLE,
    ];
    wait_for_up_to(limit, &format!("a commit through {}", node.name), async || {
        assert!(node.is_running(), "{} has ended", node.name);
        let Ok(db) = Db::try_connect(&node.dsn).await else { return false };
        let Err(error) = db.batch_execute(&insert).await else { return true };
        let may_pass = error.code().is_none_or(|code| passing.contains(code));
        assert!(may_pass, "{}: {error:?}", node.name);
        false
    })
    .await;
}
