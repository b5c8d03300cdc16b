//! Clients of two roles read through a tree of cache nodes, while rows, the schema and privileges
//! change and an upstream dies. Every reply must be plain PostgreSQL's after some step that the
//! connection was allowed to see.
//!
//! `CACHE_SEED=7` runs another seed.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use pgchorus_tests::wire::*;
use pgchorus_tests::{Cluster, Node, plain_server, wait_for};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::outcome;
use crate::valve::Valve;

const SCHEMA: &str = include_str!("model.sql");
const ROLES: [&str; 2] = ["ann", "bob"];
const KEYS: usize = 4;
/// `$1` is a key.
const QUERIES: [&str; 8] = [
    "SELECT v FROM cell WHERE id = $1",
    "SELECT v FROM part WHERE name = $1",
    "SELECT count(*), sum(v) FROM cell WHERE id <> $1",
    "SELECT max(v) FROM journal WHERE v > $1",
    "SELECT edition, sum FROM total WHERE edition <> -1 - $1",
    "SELECT v + $1 FROM secret",
    "SELECT v + $1 FROM private",
    "SELECT owner, v + $1 FROM owned",
];
const CLIENTS: u64 = 6;
const READS_PER_STEP: u32 = 50;
/// Each round ends with a schema change, and one with the death of the upstream.
const ROUNDS: usize = 5;
/// On each cache node.
const HITS_PER_ROUND: u64 = 150;
const AGE: Duration = Duration::from_millis(100);

/// One change that has been acknowledged.
struct Step {
    sql: String,
    token: String,
    at: Instant,
}

struct Read {
    role: usize,
    query: usize,
    key: usize,
    reply: String,
    /// It must show at least this many steps.
    least: usize,
    /// The position that the connection was told with it.
    position: u64,
}

struct World<'a> {
    cluster: &'a Cluster,
    steps: Mutex<Vec<Step>>,
    /// Steps take turns, so that their order is known.
    turn: tokio::sync::Mutex<()>,
    is_over: std::sync::atomic::AtomicBool,
}

fn position_of(token: &str) -> u64 {
    u64::from_str_radix(token.split('-').nth(3).expect("a token"), 16).expect("a position")
}

fn literal(query: usize, key: usize) -> String {
    QUERIES[query].replace("$1", &format!("'{key}'"))
}

fn row_change(rng: &mut StdRng, v: usize) -> String {
    let key = rng.random_range(0..KEYS);
    match rng.random_range(0..8) {
        0 | 1 => {
            format!("INSERT INTO cell VALUES ({key}, {v}) ON CONFLICT (id) DO UPDATE SET v = {v}")
        }
        2 | 3 => {
            format!("INSERT INTO part VALUES ({key}, {v}) ON CONFLICT (name) DO UPDATE SET v = {v}")
        }
        4 => format!("DELETE FROM cell WHERE id = {key}; INSERT INTO journal VALUES ({v})"),
        5 => format!("UPDATE secret SET v = {v}; DELETE FROM part WHERE name = '{key}'"),
        6 => format!("UPDATE private SET v = {v}"),
        _ => format!("UPDATE owned SET v = {v}"),
    }
}

/// GRANT takes no lock, so PostgreSQL itself could mix the old right with later rows. ALTER does.
fn schema_change(round: usize) -> String {
    let right = if round.is_multiple_of(2) {
        "GRANT SELECT ON secret TO"
    } else {
        "REVOKE SELECT ON secret FROM"
    };
    format!(
        "ALTER TABLE secret ALTER v SET DEFAULT {round}; {right} bob;
         CREATE OR REPLACE VIEW total AS SELECT {round} + 1 AS edition, sum(v) FROM part"
    )
}

impl World<'_> {
    fn steps(&self) -> std::sync::MutexGuard<'_, Vec<Step>> {
        self.steps.lock().expect("nothing has panicked")
    }

    /// The number of steps so far, and a statement that makes a connection see them.
    fn follow(&self) -> (usize, String) {
        let steps = self.steps();
        let token = steps.last().map_or("", |step| &step.token);
        (steps.len(), format!("SET chorus.after = '{token}'"))
    }

    /// Returns the number of steps, or `None` if the connection was lost before this one.
    async fn step(&self, wire: &mut Wire, sql: impl FnOnce(usize) -> String) -> Option<usize> {
        let _turn = self.turn.lock().await;
        let (count, follow) = self.follow();
        exchange(wire, &[query(follow)]).await?;
        let sql = sql(count + 1);
        wire.rows(&format!("SET LOCAL ROLE postgres; {sql}")).await;
        let token = wire.position.clone().expect("a position was reported");
        self.steps().push(Step { sql, token, at: Instant::now() });
        Some(count + 1)
    }

    /// One connection's reads, until it is lost or the test ends.
    async fn converse(&self, cache: &Node, rng: &mut StdRng, reads: &mut Vec<Read>) -> Option<()> {
        let mut wire = Wire::open(cache.port()).await;
        let login = startup(PROTOCOL_3_0, &[("user", "postgres"), ("database", "app")]);
        exchange(&mut wire, &[login]).await?;
        for (index, sql) in QUERIES.iter().enumerate() {
            exchange(&mut wire, &[parse(&format!("q{index}"), sql), sync()]).await?;
        }
        let (mut least, mut role, mut age) = (0, 0, None);
        while !self.is_over.load(std::sync::atomic::Ordering::SeqCst) {
            if reads.is_empty() || rng.random_ratio(1, 50) {
                role = rng.random_range(0..ROLES.len());
                age = [None, None, None, Some(AGE), Some(Duration::ZERO)][rng.random_range(0..5)];
                let freshness =
                    age.map_or("local".to_owned(), |it| format!("{}ms", it.as_millis()));
                let set = format!("SET ROLE {}; SET chorus.freshness = '{freshness}'", ROLES[role]);
                assert_eq!(outcome(&exchange(&mut wire, &[query(set)]).await?), "");
            }
            if rng.random_ratio(1, READS_PER_STEP) {
                least = self.step(&mut wire, |v| row_change(rng, v)).await?;
            } else if rng.random_ratio(1, 100) {
                let follow;
                (least, follow) = self.follow();
                exchange(&mut wire, &[query(follow)]).await?;
            }
            let since = age.map(|age| Instant::now() - age);
            let fresh = self.steps().partition_point(|step| Some(step.at) < since);
            let (index, key) = (rng.random_range(0..QUERIES.len()), rng.random_range(0..KEYS));
            let bound = |name: &str| [bind("", name, &[&key.to_string()]), execute("", 0), sync()];
            let request = match (index + key) % 3 {
                0 => vec![query(literal(index, key))],
                1 => [&[parse("", QUERIES[index])], &bound("")[..]].concat(),
                _ => bound(&format!("q{index}")).to_vec(),
            };
            let reply = outcome(&exchange(&mut wire, &request).await?);
            let position = position_of(wire.position.as_ref().expect("a position was reported"));
            reads.push(Read { role, query: index, key, reply, least: least.max(fresh), position });
        }
        Some(())
    }

    /// Writes on a full node, and brings about each round's end.
    async fn direct(&self, rng: &mut StdRng) {
        let mut wire = Wire::connect(self.cluster.node(0).port()).await;
        let caches = [self.cluster.cache(0), self.cluster.cache(1)];
        for round in 0..ROUNDS {
            let goals =
                join_all(caches.map(async |it| it.metric("cache_hits").await + HITS_PER_ROUND));
            for (cache, goal) in caches.into_iter().zip(goals.await) {
                wait_for("the hits of a round", async || {
                    if rng.random_ratio(1, 4) {
                        self.step(&mut wire, |v| row_change(rng, v)).await.expect("its node lives");
                    }
                    cache.metric("cache_hits").await >= goal
                })
                .await;
            }
            if round == ROUNDS / 2 {
                let _turn = self.turn.lock().await;
                self.cluster.node(1).kill().await;
            }
            if round + 1 < ROUNDS {
                self.step(&mut wire, |_| schema_change(round)).await.expect("its node lives");
            }
        }
        self.is_over.store(true, std::sync::atomic::Ordering::SeqCst);
    }
}

/// `None` if the connection ends instead.
async fn exchange(wire: &mut Wire, request: &[Vec<u8>]) -> Option<Vec<Reply>> {
    wire.try_send(&request.concat()).await.ok()?;
    let mut replies: Vec<Reply> = Vec::new();
    while replies.last().is_none_or(|reply| reply.tag != b'Z') {
        replies.push(wire.try_receive().await.expect("a reply in time")?);
    }
    Some(replies)
}

/// After each number of steps, plain PostgreSQL's reply by role, query and key.
async fn expected_replies(steps: &[Step]) -> Vec<Vec<Vec<Vec<String>>>> {
    let plain = plain_server().await;
    let mut wire = Wire::connect(plain.port()).await;
    let mut states = Vec::new();
    for sql in std::iter::once(SCHEMA).chain(steps.iter().map(|step| step.sql.as_str())) {
        wire.rows(&format!("RESET ROLE; {sql}")).await;
        let mut state = Vec::new();
        for role in ROLES {
            wire.rows(&format!("SET ROLE {role}")).await;
            let mut replies = vec![Vec::new(); QUERIES.len()];
            for (index, replies) in replies.iter_mut().enumerate() {
                wire.send(
                    &(0..KEYS).flat_map(|key| query(literal(index, key))).collect::<Vec<_>>(),
                )
                .await;
                for _ in 0..KEYS {
                    replies.push(outcome(&wire.until(b'Z').await));
                }
            }
            state.push(replies);
        }
        states.push(state);
    }
    states
}

#[tokio::test]
async fn every_reply_is_postgresqls_at_a_position_that_the_connection_may_see() {
    let seed = std::env::var("CACHE_SEED").map_or(1, |seed| seed.parse().expect("a number"));
    let cluster = Cluster::start_with(&["--nodes", "3", "--cache-nodes", "2"]).await;
    cluster.connect(0).await.run(SCHEMA).await;
    cluster.settle().await;
    let (parent, child, jitter) = (cluster.cache(0), cluster.cache(1), Duration::from_millis(3));
    let upstreams = [cluster.node(1), cluster.node(2), parent];
    let valves = join_all(upstreams.map(|node| Valve::to(node, jitter))).await;
    let routes: Vec<_> = upstreams.into_iter().zip(valves.iter().map(|it| it.address)).collect();
    for (cache, routes) in [(parent, &routes[..2]), (child, &routes[2..])] {
        cache.set_upstreams(routes);
        cache.restart().await;
    }

    let (steps, turn, is_over) = Default::default();
    let world = World { cluster: &cluster, steps, turn, is_over };
    let clients = join_all((0..CLIENTS).map(async |client| {
        let (cache, mut connections) = (cluster.cache(client as usize % 2), Vec::new());
        let mut rng = StdRng::seed_from_u64(seed * 100 + client);
        loop {
            let mut reads = Vec::new();
            let ended = world.converse(cache, &mut rng, &mut reads).await;
            connections.push(reads);
            match ended {
                Some(()) => return connections,
                None => cache.wait_ready().await,
            }
        }
    }));
    let mut rng = StdRng::seed_from_u64(seed);
    let (clients, ()) = tokio::join!(clients, world.direct(&mut rng));

    let steps = world.steps.into_inner().expect("nothing has panicked");
    let expected = expected_replies(&steps).await;
    for connections in clients {
        assert!(connections.iter().filter(|reads| !reads.is_empty()).count() >= 2, "no failover");
        for reads in connections {
            // The earliest state that fits leaves the most room for later reads.
            let mut state = 0;
            for Read { role, query, key, reply, least, position } in reads {
                // A step commits after the token of the one before, and is covered once it is seen.
                let last = 1 + steps.partition_point(|step| position_of(&step.token) < position);
                let allowed = state.max(least)..=last.min(steps.len());
                let fits = |state: &usize| expected[*state][role][query][key] == reply;
                state = allowed.clone().find(fits).unwrap_or_else(|| {
                    let (role, sql) = (ROLES[role], literal(query, key));
                    let states: Vec<_> = (0..expected.len()).filter(fits).collect();
                    panic!("seed {seed}: {role} got {reply:?} from {sql}, as after steps {states:?}, not {allowed:?}")
                });
            }
        }
    }
}
