//! A cache node's round trips, its rate of hits beside a plain server, and its memory.

use std::io::Write;
use std::time::Instant;

use futures_util::future::join_all;
use pgchorus_tests::{Cluster, Db, Node, pgbench, wait_for};

use crate::Turns;
use crate::latency::{READ, ROUND_TRIP_MS, median_ms, round_trips};
use crate::output::{at_least, report, say, targets, verdict};
use crate::pgbench::{CLIENTS, Script, System, template};
use crate::spread::{figure, median};
use crate::throughput::{self, PLAIN, SCALE};

const ACCOUNTS: u64 = 100_000 * SCALE as u64;
/// What `pgbench -S` sends, for the accounts in turn.
const EACH_ACCOUNT: &str =
    "\\set aid :aid + 1\nSELECT abalance FROM pgbench_accounts WHERE aid = :aid;\n";
const MIB: f64 = (1 << 20) as f64;

pub async fn measure(turns: Turns) {
    far_site(if turns.quick { 3 } else { 100 }).await;
    memory(if turns.quick { 1 } else { 32 }).await;
    hits(turns).await;
}

/// Nothing is cached just after a schema change.
async fn warm(cache: &Node, db: &Db, sql: &str) {
    let before = cache.metric("cache_hits").await;
    wait_for("a hit", async || {
        db.run(sql).await;
        cache.metric("cache_hits").await > before
    })
    .await;
}

async fn far_site(repeats: usize) {
    let round_trip = format!("{ROUND_TRIP_MS}ms");
    let flags = ["--nodes", "1", "--cache-nodes", "1", "--wan-rtt", &round_trip];
    let cluster = Cluster::start_with(&flags).await;
    let db = cluster.cache(0).connect().await;
    db.run("CREATE TABLE stock (id int PRIMARY KEY, units int NOT NULL)").await;
    db.run("INSERT INTO stock SELECT generate_series(1, 1000), 0").await;
    warm(cluster.cache(0), &db, READ).await;
    let mut misses = Vec::new();
    for id in 2..2 + repeats {
        let started = Instant::now();
        db.run(&format!("SELECT units FROM stock WHERE id = {id}")).await;
        misses.push(started.elapsed().as_secs_f64() * 1000.0);
    }
    let hit = median_ms(&db, &[READ.to_owned()], repeats).await;
    for (what, time) in [("a hit", hit), ("a miss", median(&misses))] {
        report(format!("Upstream {ROUND_TRIP_MS} ms away: {what}"), round_trips(time));
    }
}

async fn memory(limit_mib: u64) {
    let cluster = Cluster::start_with(&["--nodes", "1", "--cache-nodes", "1"]).await;
    let cache = cluster.cache(0);
    cache.reconfigure(&format!("cache.max_size = '{limit_mib}MiB'")).await;
    cluster.connect(0).await.run("CREATE TABLE pages AS SELECT repeat('x', 4000) AS body").await;
    let clients = join_all((0..4).map(|_| cache.connect())).await;
    warm(cache, &clients[0], "TABLE pages").await;
    let before = cache.memory().now;
    let relayed = join_all((0..).zip(&clients).map(async |(client, db)| {
        // Replies of every size up to 4 KB, until ten times the limit has passed.
        let (mut queries, mut bytes) = (0, 0);
        while bytes < 10 * (limit_mib << 20) / clients.len() as u64 {
            let size = queries * 997 % 4000;
            let sql = format!("SELECT left(body, {size}) FROM pages -- {client} {queries}");
            (queries, bytes) = (queries + 1, bytes + db.value(&sql).await.len() as u64);
        }
        queries
    }))
    .await;
    let growth = cache.memory().peak.saturating_sub(before) as f64 / MIB;
    let (queries, entries) = (relayed.iter().sum::<u64>(), cache.metric("cache_entries").await);
    assert!(cache.metric("cache_misses").await >= queries, "some replies were not cached");
    let [queries, entries] = [queries, entries].map(|it| figure(it as f64));
    report(
        format!("Distinct queries, and entries left, in {limit_mib} MiB"),
        format!("{queries}; {entries}"),
    );
    report("Memory before them", format!("{:.1} MiB", before as f64 / MIB));
    let within = verdict("within the limit", growth <= limit_mib as f64);
    report("Its growth, at the peak", format!("{growth:.1} MiB, {within}"));
}

async fn hits(turns: Turns) {
    let template = template(SCALE).await;
    let (plain, cluster) = (template.plain("").await, template.cached_cluster().await);
    template.finish();
    let cache = cluster.cache(0);
    warm(cache, &cache.connect().await, "SELECT count(*) FROM pgbench_branches").await;

    let mut script = tempfile::NamedTempFile::new().expect("a temporary file");
    script.write_all(EACH_ACCOUNT.as_bytes()).expect("the file is writable");
    let file = format!("--file={}", script.path().display());
    let share = if turns.quick { 100 } else { ACCOUNTS / 4 };
    join_all((0..4).map(async |part| {
        let (first, count) =
            (format!("--define=aid={}", part * share), format!("--transactions={share}"));
        pgbench(&cache.dsn, &["--protocol=prepared", "--no-vacuum", &file, &first, &count]).await
    }))
    .await;

    let counts = async || [cache.metric("cache_hits").await, cache.metric("cache_misses").await];
    let others = [System::of_servers(PLAIN, plain.dsn(), &[&plain]).await];
    let ours = System::of_cluster("A cache node", &cluster).await;
    let ours = [System { addresses: vec![cache.dsn.clone()], ..ours }];
    let before = counts().await;
    let rates = throughput::compare("cache", Script::Read, turns, &others, &ours).await;
    let after = counts().await;
    let [hits, misses] = [0, 1].map(|it| (after[it] - before[it]) as f64);
    let hit_rate = hits / (hits + misses);
    say(format!(
        "\nWith every account read once before, {:.1}% of the {CLIENTS} clients' reads were hits.",
        100.0 * hit_rate
    ));
    targets();
    at_least("Hits over a plain server's reads", rates[1] * hit_rate / rates[0], 1.0, None);
}
