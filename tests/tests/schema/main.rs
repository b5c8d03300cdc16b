//! Schema changes through any node: what replicates, what stays local, and what is refused.

mod indexes;
mod load;
mod races;
mod script;

use pgchorus_tests::{Cluster, plain_server};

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
}

#[tokio::test]
async fn computed_data_is_the_same_on_every_node() {
    let cluster = Cluster::start().await;
    script::run(include_str!("computed.sql"), &cluster, None).await;
    cluster.assert_converged().await;
}
