//! How an application that never retries fares when all nodes write the same few rows.

use futures_util::future::join_all;
use pgchorus_tests::{Cluster, pgbench};

use crate::latency::ROUND_TRIP_MS;
use crate::output::report;
use crate::pgbench::number;

/// On each node.
const CLIENTS: &str = "--client=4";
const BALANCES_AGREE: &str = "
    SELECT (SELECT sum(delta) FROM pgbench_history) = ALL (ARRAY[
        (SELECT sum(abalance) FROM pgbench_accounts),
        (SELECT sum(tbalance) FROM pgbench_tellers),
        (SELECT sum(bbalance) FROM pgbench_branches)])";

/// At scale 2, every transaction updates one of two rows.
pub async fn tpc_b(seconds: u32) {
    measure("one site", &[], seconds).await;
    let round_trip = format!("{ROUND_TRIP_MS}ms");
    let flags = ["--sites", "1,1,1", "--wan-rtt", &round_trip];
    measure(&format!("three sites {ROUND_TRIP_MS} ms apart"), &flags, seconds).await;
}

async fn measure(layout: &str, flags: &[&str], seconds: u32) {
    let cluster = Cluster::start_with(flags).await;
    pgbench(&cluster.node(0).dsn, &["--initialize", "--quiet", "--scale=2"]).await;
    cluster.settle().await;
    for node in cluster.nodes() {
        node.connect().await.run("VACUUM ANALYZE").await;
    }

    // Without --no-vacuum, each pgbench would truncate the history while the others write it.
    let args = ["--no-vacuum", CLIENTS, &format!("--time={seconds}")];
    let reports = join_all(cluster.nodes().iter().map(|node| pgbench(&node.dsn, &args))).await;
    let counts = |label| reports.iter().map(|it| number(it, label)).collect::<Vec<u32>>();
    let done = counts("number of transactions actually processed: ");
    let failed: u32 = counts("number of failed transactions: ").iter().sum();
    let total: u32 = done.iter().sum();

    cluster.assert_converged().await;
    let db = cluster.connect(0).await;
    assert_eq!(db.value(BALANCES_AGREE).await, "t", "the balances agree");
    assert_eq!(db.value("SELECT count(*) FROM pgbench_history").await, total.to_string());

    let (tried, rate) = (total + failed, f64::from(total) / f64::from(seconds));
    let share = 100.0 * f64::from(failed) / f64::from(tried);
    report(format!("TPC-B, {layout}: committed"), format!("{rate:.0} tps, and the balances agree"));
    report(format!("TPC-B, {layout}: failed"), format!("{share:.2}% ({failed} of {tried})"));
    let (least, most) = (done.iter().min(), done.iter().max());
    let ratio = least.zip(most).map_or(0.0, |(least, most)| f64::from(*least) / f64::from(*most));
    report(
        format!("TPC-B, {layout}: least busy node over busiest"),
        format!("{ratio:.2} {done:?}"),
    );
}
