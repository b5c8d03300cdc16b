//! Django migrates through one node, and uses its ORM through the others.

use pgchorus_tests::drivers::{installed, source};
use pgchorus_tests::{Cluster, finish};

#[tokio::test]
async fn django_migrates_through_one_node_and_runs_on_the_others() {
    let cluster = Cluster::start().await;
    let steps =
        [(1, "migrate"), (2, "write"), (0, "write"), (1, "read"), (2, "flush"), (0, "unmigrate")];
    for (node, step) in steps {
        let mut python = installed("venv/bin/python");
        python.arg(source("with_django.py")).arg(step);
        finish(python.arg(cluster.node(node).port().to_string())).await.success();
        cluster.assert_converged().await;
    }
}
