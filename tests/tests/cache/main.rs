//! Cache nodes: what they keep, what they must never serve, and how they outlive their upstream.

mod failover;
mod freshness;
mod model;
mod reads;
mod valve;

use pgchorus_tests::wire::{Reply, Wire, error_code, query};
use pgchorus_tests::{Cluster, Node, wait_for};

/// One full node that holds `schema`, and one cache node.
async fn start(schema: &str) -> Cluster {
    let cluster = Cluster::start_with(&["--nodes", "1", "--cache-nodes", "1"]).await;
    cluster.connect(0).await.run(schema).await;
    cluster
}

/// A connection through a cache node that no other client is using just now.
struct Reader<'a> {
    cache: &'a Node,
    wire: Wire,
}

impl<'a> Reader<'a> {
    async fn new(cache: &'a Node) -> Self {
        Self { cache, wire: Wire::connect(cache.port()).await }
    }

    /// The replies to a request, and whether they came from the cache.
    async fn exchange(&mut self, request: &[Vec<u8>]) -> (Vec<Reply>, bool) {
        let before = self.cache.metric("cache_hits").await;
        let replies = self.wire.exchange(request).await;
        (replies, self.cache.metric("cache_hits").await > before)
    }

    async fn is_hit(&mut self, sql: &str) -> bool {
        self.exchange(&[query(sql)]).await.1
    }

    /// Repeats a request until it is a hit, since nothing is cached just after a schema change.
    async fn warm_request(&mut self, request: &[Vec<u8>]) -> String {
        let mut replies = Vec::new();
        wait_for("a hit", async || {
            let is_hit;
            (replies, is_hit) = self.exchange(request).await;
            assert_eq!(error_code(&replies), None, "{replies:#?}");
            is_hit
        })
        .await;
        outcome(&replies)
    }

    async fn warm(&mut self, sql: &str) -> String {
        self.warm_request(&[query(sql)]).await
    }

    async fn read(&mut self, sql: &str) -> String {
        outcome(&self.wire.ask(sql).await)
    }

    /// Waits until the cache has heard of all that was committed so far.
    async fn catch_up(&mut self, cluster: &Cluster) {
        let head = cluster.node(0).metric("applied_position").await;
        wait_for("the feed", async || self.cache.metric("applied_position").await >= head).await;
    }
}

/// The rows, parted by commas, or the SQLSTATE.
fn outcome(replies: &[Reply]) -> String {
    let rows = || replies.iter().filter_map(Reply::row).collect::<Vec<_>>().join(",");
    error_code(replies).unwrap_or_else(rows)
}
