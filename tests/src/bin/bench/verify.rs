//! How the time and memory of `pgchorus verify` grow with the data.

use std::time::Instant;

use pgchorus_tests::{Cluster, finish, pgchorus, plain_server, psql};

use crate::memory::peaks;
use crate::output::{report, row, table};

/// Compares `rows`, and then ten times as many.
pub async fn growth(rows: u32) {
    table(&["Rows", "Nodes are equal", "One row differs", "The nodes' peak memory"]);
    let (small, large) = (compare(rows).await, compare(10 * rows).await);
    let [equal, unequal] = [0, 1].map(|case| large[case] / small[case]);
    report("Ten times the rows: time", format!("{equal:.1} and {unequal:.1} times as long"));
}

/// The seconds that it takes on equal nodes, and with one row changed.
async fn compare(rows: u32) -> [f64; 2] {
    let (cluster, source) = tokio::join!(Cluster::start(), plain_server());
    let fill = format!(
        "CREATE TABLE items AS SELECT id, md5(id::text) AS note FROM generate_series(1, {rows}) id;
         ALTER TABLE items ADD PRIMARY KEY (id)"
    );
    psql(&source.dsn("app"), &["-c", &fill, "-c", "VACUUM ANALYZE"]).await;
    source.stop().expect("the server stops");
    cluster.start_over_from(source.data_dir(), |_| {}).await;

    let verify = async |code, verdict: &str| {
        let started = Instant::now();
        let ended = finish(pgchorus().args(["verify", "-c"]).arg(&cluster.node(0).config)).await;
        assert!(ended.code == Some(code) && ended.stdout.contains(verdict), "{ended:?}");
        started.elapsed().as_secs_f64()
    };
    let equal = verify(0, "All are equal").await;
    cluster.node(2).tamper("UPDATE items SET note = '' WHERE id = 42").await;
    let unequal = verify(1, "row (42) of public.items").await;
    row(&[&rows, &format!("{equal:.1} s"), &format!("{unequal:.1} s"), &peaks(&cluster)]);
    [equal, unequal]
}
