//! What fires no trigger: roles, sequences and large objects, and the dumps and migrations that
//! lean on them.

mod django;
mod dump;
mod refusals;
mod roles;
mod sequences;

use std::ops::Deref;

use pgchorus_tests::{Cluster, Db};
use tokio::sync::{Mutex, MutexGuard};

/// The shared cluster, for one test at a time, with a connection to each node.
struct Turn {
    cluster: &'static Cluster,
    db: [Db; 3],
    _turn: MutexGuard<'static, ()>,
}

impl Turn {
    async fn take() -> Self {
        static TURN: Mutex<()> = Mutex::const_new(());
        let turn = TURN.lock().await;
        let cluster = Cluster::shared().await;
        cluster.settle().await;
        let db = [cluster.connect(0).await, cluster.connect(1).await, cluster.connect(2).await];
        Self { cluster, db, _turn: turn }
    }

    /// Runs SQL through one node, and waits until the others have it.
    async fn run(&self, node: usize, sql: &str) {
        self.db[node].run(sql).await;
        self.settle().await;
    }

    /// Asserts that a query gives these rows through every node.
    async fn assert_everywhere(&self, sql: &str, expected: &[&str]) {
        for (node, db) in self.db.iter().enumerate() {
            assert_eq!(db.rows(sql).await, expected, "node {node}: {sql}");
        }
    }
}

impl Deref for Turn {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        self.cluster
    }
}
