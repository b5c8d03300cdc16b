//! Schema changes through any node: what replicates, what stays local, and what is refused.

mod extensions;
mod indexes;
mod load;
mod races;
mod script;

use pgchorus_tests::{Cluster, pg_major, plain_server};

#[tokio::test]
async fn scripts_end_as_on_a_plain_server() {
    let (cluster, plain) = tokio::join!(Cluster::start(), plain_server());
    let plain = plain.dsn("app");
    for text in [
        include_str!("statements.sql"),
        include_str!("nested.sql"),
        include_str!("temporary.sql"),
        include_str!("refused.sql"),
    ] {
        script::run(text, &cluster, Some(&plain)).await;
        cluster.assert_matches(&plain).await;
    }
    settings_and_table_locks_stay_local(&cluster).await;
}

async fn settings_and_table_locks_stay_local(cluster: &Cluster) {
    let (first, second) = (cluster.connect(0).await, cluster.connect(1).await);
    let altered = "SELECT count(*) FROM pg_file_settings WHERE setting = '999ms'";
    assert_eq!([first.value(altered).await, second.value(altered).await], ["1", "0"]);

    let submitted = cluster.node(0).metric("writesets_submitted").await;
    first.run("SET work_mem = '1MB'; NOTIFY unheard; SELECT pg_advisory_lock(1)").await;
    first.run("BEGIN; LOCK maintenance.t").await;
    second.run("BEGIN; LOCK maintenance.t NOWAIT; COMMIT").await;
    first.run("COMMIT").await;
    assert_eq!(cluster.node(0).metric("writesets_submitted").await, submitted);
}

#[tokio::test]
async fn computed_data_is_the_same_on_every_node() {
    let cluster = Cluster::start().await;
    script::run(include_str!("computed.sql"), &cluster, None).await;
    if pg_major() >= 18 {
        extensions::scripts_fill_their_tables_once(&cluster).await;
    }
    cluster.assert_converged().await;
}
