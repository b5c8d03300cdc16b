//! pgbench through nodes, beside a plain server and what a user would pick instead.

use std::time::Duration;

use pgchorus_tests::wait_for;
use tokio::time::timeout;

use crate::Turns;
use crate::chart::{self, Bar};
use crate::output::{at_least, row, say, table, targets};
use crate::peers::{PGPOOL_SERVER_SETTINGS, Peer};
use crate::pgbench::{self, CLIENTS, Run, Script, System};
use crate::servers::{Plain, Template, loopback};
use crate::spread::Spread;

pub const SCALE: u32 = 2;
const WARM_UP_SECONDS: u32 = 1;
/// Pgpool-II can hang for good. A peer that overruns a round by this much keeps the figures it has.
const PEER_PATIENCE: Duration = Duration::from_secs(15);
pub const PLAIN: &str = "A plain server";

pub async fn reads(turns: Turns) {
    let template = pgbench::template(SCALE).await;
    let plain = template.plain("").await;
    let pgbouncer = Peer::pgbouncer(&plain.server).await;
    let cluster = template.cluster("seq", "1", |_| ()).await;
    template.finish();
    let others = [
        System::of_servers(PLAIN, plain.dsn(), &[&plain]).await,
        System::of_servers(&pgbouncer.name, pgbouncer.dsn.clone(), &[&plain]).await,
    ];
    let ours = [System::of_cluster("One node", &cluster).await];

    let rates = compare("reads", Script::Read, turns, &others, &ours).await;
    targets();
    at_least("One node over PgBouncer", rates[2] / rates[1], 1.0, Some(1.15));
    pgbouncer.stop().await;
}

pub async fn writes(turns: Turns) {
    let template = pgbench::template(SCALE).await;
    let plain = template.plain("").await;
    let (both, _servers) = with_replicas(&template, 2, "Two synchronous replicas").await;
    let (either, _servers) = with_replicas(&template, 1, "Two replicas, a quorum of one").await;
    let backend = async || template.plain(PGPOOL_SERVER_SETTINGS).await;
    let backends = [&backend().await, &backend().await, &backend().await];
    let pgpool = Peer::pgpool(&backends.map(|it| &it.server)).await;
    let name = format!("{}, three servers", pgpool.name);
    let others = [
        System::of_servers(PLAIN, plain.dsn(), &[&plain]).await,
        both,
        either,
        System::of_servers(&name, pgpool.dsn.clone(), &backends).await,
    ];
    let (mut ours, mut clusters) = (Vec::new(), Vec::new());
    for protocol in ["SEQ", "HYBRID", "invalidation"] {
        let cluster = template.cluster(protocol, "3", |_| ()).await;
        ours.push(System::of_cluster(&format!("Three nodes, {protocol}"), &cluster).await);
        clusters.push(cluster);
    }
    template.finish();

    let rates = compare("writes", Script::Write(1), turns, &others, &ours).await;
    let hybrid = rates[others.len() + 1];
    targets();
    at_least("HYBRID over Pgpool-II", hybrid / rates[3], 2.5, None);
    at_least("HYBRID over a plain server", hybrid / rates[0], 0.30, Some(0.45));
    pgpool.stop().await;
}

/// A primary whose commits wait until `quorum` of its two streaming replicas have flushed them.
async fn with_replicas(template: &Template, quorum: u32, name: &str) -> (System, [Plain; 3]) {
    let settings = format!("synchronous_standby_names = 'ANY {quorum} (a, b)'");
    let primary = template.plain(&settings).await;
    let address = loopback(primary.server.port());
    let servers =
        [primary, template.standby("a", address).await, template.standby("b", address).await];
    let system = System::of_servers(name, servers[0].dsn(), &servers.each_ref()).await;
    let streaming = "SELECT count(*) = 2 FROM pg_stat_replication WHERE sync_state = 'quorum'";
    wait_for("two synchronous replicas", async || system.watchers[0].holds(streaming).await).await;
    (system, servers)
}

/// Writes a table and a chart, and returns each system's median rate. The first is the baseline.
pub async fn compare(
    section: &str,
    script: Script,
    Turns { rounds, seconds, .. }: Turns,
    others: &[System],
    ours: &[System],
) -> Vec<f64> {
    let mut all: Vec<_> = others.iter().chain(ours).map(|it| (it, Vec::<Run>::new())).collect();
    for (system, _) in &all {
        system.run(script, WARM_UP_SECONDS).await;
    }
    for round in 1..=rounds {
        for (place, (system, runs)) in all.iter_mut().enumerate() {
            if runs.len() + 1 < round as usize {
                continue;
            }
            let run = system.run(script, seconds);
            let run = if place < others.len() && round > 1 {
                let limit = Duration::from_secs(seconds.into()) + PEER_PATIENCE;
                let Ok(run) = timeout(limit, run).await else { continue };
                run
            } else {
                run.await
            };
            eprintln!("round {round}: {}: {:.0} tps", system.name, run.rate);
            runs.push(run);
        }
    }

    let flag = if script == Script::Read { "-S" } else { "-N" };
    let title = format!("pgbench {flag}, scale {SCALE}, prepared, {CLIENTS} clients");
    say(format!("\n{title}, {rounds} rounds of {seconds} s."));
    table(&["System", "Transactions per second", "Of a plain server", "Failed"]);
    let rate = |runs: &[Run]| Spread::of(runs.iter().map(|run| run.rate));
    let mut bars = Vec::new();
    for (place, (system, runs)) in all.iter().enumerate() {
        if runs.len() == rounds as usize {
            system.assert_consistent().await;
        }
        let (value, failed) = (rate(runs), runs.iter().map(|run| run.failed).sum::<f64>());
        let share = format!("{:.2}", value.middle / rate(&all[0].1).middle);
        row(&[&system.name, &value, &share, &failed]);
        bars.push(Bar { label: system.name.clone(), value, is_ours: place >= others.len() });
    }
    for (system, runs) in all.iter().filter(|(_, runs)| runs.len() < rounds as usize) {
        say(format!("\n{} stopped answering after {} rounds.", system.name, runs.len()));
    }
    let medians = bars.iter().map(|bar| bar.value.middle).collect();
    chart::draw(section, &title, 1, &[("Transactions per second".to_owned(), bars)]);
    medians
}
