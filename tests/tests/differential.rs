//! Holds generated conversations with a node and with plain PostgreSQL, and compares what the
//! client receives and what is stored.
//!
//! `DIFFERENTIAL_SEEDS=1000..5000` runs other seeds, and `DIFFERENTIAL_SEEDS=17` only one.

mod conversations;

use std::ops::Range;
use std::time::Duration;

use conversations::{Script, Transcript, generate, generate_reads, play};
use pgchorus_tests::wire::Wire;
use pgchorus_tests::{Cluster, PATIENCE, plain_server, wait_for};

const DEFAULT_SEEDS: Range<u64> = 0..200;
/// The run stops after this many differences.
const MAX_FAILURES: usize = 5;
/// While shrinking, a missing reply is not waited for as long. The failure itself is certain by then.
const SHRINK_PATIENCE: Duration = Duration::from_secs(3);

const SCHEMA: &str = include_str!("conversations/schema.sql");
const RESET: &str = include_str!("conversations/reset.sql");
const CONTENTS: &str = include_str!("conversations/contents.sql");

/// A node, or plain PostgreSQL.
struct Side {
    port: u16,
    owner: Wire,
}

impl Side {
    async fn new(port: u16) -> Self {
        let mut owner = Wire::connect(port).await;
        owner.rows(SCHEMA).await;
        Self { port, owner }
    }

    async fn run(&mut self, script: &Script, patience: Duration) -> Transcript {
        self.owner.rows(RESET).await;
        let mut transcript = play(self.port, script, patience).await;
        transcript.stored = self.owner.rows(CONTENTS).await;
        transcript
    }
}

struct Sides {
    plain: Side,
    node: Side,
}

impl Sides {
    async fn difference(&mut self, script: &Script, patience: Duration) -> Option<String> {
        let (expected, actual) =
            tokio::join!(self.plain.run(script, PATIENCE), self.node.run(script, patience));
        assert_eq!(expected.trouble, None, "plain PostgreSQL, in\n{script}");
        actual.difference_from(&expected)
    }

    /// Drops ever smaller runs of steps, for as long as some difference remains.
    async fn shrink(&mut self, mut script: Script, mut difference: String) -> String {
        let mut size = script.steps.len();
        loop {
            let before = script.steps.len();
            size = size.div_ceil(2);
            for start in (0..before).step_by(size).rev() {
                let mut shorter = script.clone();
                shorter.steps.drain(start..script.steps.len().min(start + size));
                if let Some(found) = self.difference(&shorter, SHRINK_PATIENCE).await {
                    (script, difference) = (shorter, found);
                }
            }
            if size == 1 && script.steps.len() == before {
                return format!("{script}{difference}");
            }
        }
    }
}

/// Names the seed when the test ends by something other than a difference, such as a lost server.
struct Playing(u64, fn(u64) -> Script);

impl Drop for Playing {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("while playing seed {}: {}", self.0, self.1(self.0));
        }
    }
}

fn seeds() -> Range<u64> {
    let Ok(seeds) = std::env::var("DIFFERENTIAL_SEEDS") else { return DEFAULT_SEEDS };
    let number = |text: &str| text.parse::<u64>().expect("DIFFERENTIAL_SEEDS is N or FIRST..END");
    match seeds.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&seeds)..number(&seeds) + 1,
    }
}

#[tokio::test]
async fn a_node_answers_like_postgresql() {
    let cluster = Cluster::start_with(&["--nodes", "2"]).await;
    compare(&cluster, cluster.node(1).port(), &[generate]).await;
}

#[tokio::test]
async fn a_cache_node_below_another_answers_like_postgresql() {
    let cluster = Cluster::start_with(&["--nodes", "1", "--cache-nodes", "2"]).await;
    let (parent, child) = (cluster.cache(0), cluster.cache(1));
    child.set_upstreams(&[(parent, parent.peer_address())]);
    // The child forgets most replies at once, so that the parent has hits too.
    child.reconfigure("cache.max_size = '2KiB'").await;
    compare(&cluster, child.port(), &[generate, generate_reads]).await;
    for cache in [parent, child] {
        let hits = cache.metric("cache_hits").await;
        assert!(hits >= seeds().count() as u64, "{} had only {hits} hits", cache.name);
    }
}

async fn compare(cluster: &Cluster, port: u16, generators: &[fn(u64) -> Script]) {
    let plain = plain_server().await;
    let mut sides = Sides { plain: Side::new(plain.port()).await, node: Side::new(port).await };
    let mut replica = Wire::connect(cluster.node(0).backend_port()).await;
    cluster.settle().await;

    let mut failures = Vec::new();
    for (generate, seed) in generators.iter().flat_map(|it| seeds().map(move |seed| (*it, seed))) {
        let _playing = Playing(seed, generate);
        let script = generate(seed);
        if let Some(difference) = sides.difference(&script, PATIENCE).await {
            let shrunk = sides.shrink(script, difference).await;
            failures.push(format!("seed {seed} differs: {shrunk}"));
            if failures.len() == MAX_FAILURES {
                break;
            }
        }
        let stored = sides.node.owner.rows(CONTENTS).await;
        let what = format!("the first node to hold the rows of seed {seed}");
        wait_for(&what, async || {
            let replies = replica.ask(CONTENTS).await;
            replies.iter().filter_map(|reply| reply.row()).eq(stored.iter().cloned())
        })
        .await;
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    cluster.assert_matches(&plain.dsn("app")).await;
}
