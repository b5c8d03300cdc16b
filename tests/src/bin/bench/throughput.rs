//! pgbench through nodes, against a plain server with the same durability.

use std::time::Duration;

use futures_util::future::join_all;
use pgchorus_tests::{Cluster, pgbench, plain_server};

use crate::{median, report};

/// In all, however many nodes share them.
const CLIENTS: usize = 12;
const CATCH_UP_LIMIT: Duration = Duration::from_secs(600);

pub async fn compare(scale: u32, rounds: usize, seconds: u32) {
    let plain = plain_server().await;
    plain.stop().expect("the server stops");
    plain.configure("fsync = on").expect("the server takes settings");
    plain.start().expect("the server starts");
    let single = Cluster::start_with(&["--nodes", "1"]).await;
    let triple = Cluster::start().await;

    let direct = plain.dsn("app");
    for dsn in [&direct, &single.node(0).dsn, &triple.node(0).dsn] {
        pgbench(dsn, &["--initialize", "--quiet", "--scale", &scale.to_string()]).await;
    }
    triple.settle_within(CATCH_UP_LIMIT).await;
    // VACUUM does not replicate, so pgbench's own has reached only one node.
    for node in triple.nodes() {
        node.connect().await.run("VACUUM ANALYZE").await;
    }

    let targets = [
        ("plain server", vec![direct.as_str()]),
        ("a cluster of one node", vec![single.node(0).dsn.as_str()]),
        ("three nodes, clients on all", triple.nodes().iter().map(|node| &*node.dsn).collect()),
    ];
    for script in ["-S", "-N"] {
        // Taking turns spreads the machine's changing moods over all targets.
        let mut samples = targets.each_ref().map(|_| Vec::new());
        for _ in 0..rounds {
            for ((_, dsns), samples) in targets.iter().zip(&mut samples) {
                samples.push(rate(dsns, script, seconds).await);
                triple.settle_within(CATCH_UP_LIMIT).await;
            }
        }
        let baseline = median(&samples[0]);
        for ((target, _), samples) in targets.iter().zip(&samples) {
            let middle = median(samples);
            let least = samples.iter().copied().fold(middle, f64::min);
            let most = samples.iter().copied().fold(middle, f64::max);
            report(
                format!("pgbench {script}, scale {scale}, {CLIENTS} clients: {target}"),
                format!(
                    "{middle:.0} tps ({least:.0} to {most:.0}), {:.2} of plain",
                    middle / baseline
                ),
            );
        }
    }
    triple.assert_converged().await;
}

/// Transactions per second, summed over one pgbench for each address.
async fn rate(dsns: &[&str], script: &str, seconds: u32) -> f64 {
    let clients = format!("--client={}", CLIENTS / dsns.len());
    let time = format!("--time={seconds}");
    let args = [script, "--no-vacuum", "--max-tries=10", &clients, &time];
    let reports = join_all(dsns.iter().map(|dsn| pgbench(dsn, &args))).await;
    let rates = reports.iter().map(|report| {
        let rate = report.lines().find_map(|line| line.strip_prefix("tps = ")?.split(' ').next());
        rate.and_then(|rate| rate.parse::<f64>().ok()).expect("pgbench reports a rate")
    });
    rates.sum()
}
