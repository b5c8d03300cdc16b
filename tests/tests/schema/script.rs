//! Runs the `.sql` files of this folder.
//!
//! | Line | Meaning |
//! |---|---|
//! | `-- case: NAME` | new connections, in a new schema of that name, starting on node 0 |
//! | `-- on N` | go on through node N, once it has caught up |
//! | `-- direct` | go on over a direct connection to node 0's server |
//! | `-- from N` | skip the rest of the case before PostgreSQL N |
//! | `SQL;` | ends a Query, which must succeed. Lines that go on are indented or end otherwise. |
//! | `SQL; -- gives ROW, ROW` | its rows |
//! | `SQL; -- fails SQLSTATE` | its error |
//! | `SQL; -- refused WORDS` | 0A000 with a hint and these words; not sent to the plain server |

use pgchorus_tests::{Cluster, Db, pg_major};

const DIRECT: usize = 3;

pub async fn run(text: &str, cluster: &Cluster, plain: Option<&str>) {
    for case in text.split("\n-- case: ").skip(1) {
        let (name, body) = case.split_once('\n').expect("a body");
        run_case(name, body, cluster, plain).await;
    }
}

async fn run_case(name: &str, body: &str, cluster: &Cluster, plain: Option<&str>) {
    let nodes = cluster.nodes().iter().map(|node| &node.dsn);
    let mut sessions = Vec::new();
    for dsn in nodes.chain([&cluster.node(0).backend_dsn]) {
        let open = async |dsn| Db::connect(&format!("{dsn} options=-csearch_path={name}")).await;
        let twin = match plain {
            Some(dsn) => Some(open(dsn).await),
            None => None,
        };
        sessions.push((open(dsn).await, twin));
    }
    check(&sessions[0], &format!("CREATE SCHEMA {name}"), "").await;

    let (mut current, mut sql) = (0, String::new());
    for line in body.lines() {
        if let Some(node) = line.strip_prefix("-- on ") {
            cluster.settle().await;
            current = node.parse().expect("a node");
        } else if line == "-- direct" {
            cluster.settle().await;
            current = DIRECT;
        } else if let Some(version) = line.strip_prefix("-- from ") {
            if pg_major() < version.parse().expect("a version") {
                break;
            }
        } else if !(sql.is_empty() && (line.is_empty() || line.starts_with("--"))) {
            let may_end = !line.starts_with("  ");
            let (code, outcome) =
                line.rsplit_once("; -- ").filter(|_| may_end).unwrap_or((line, ""));
            sql.extend([code, "\n"]);
            if !outcome.is_empty() || (may_end && line.ends_with(';')) {
                check(&sessions[current], &std::mem::take(&mut sql), outcome).await;
            }
        }
    }
    assert_eq!(sql, "", "{name} ends inside a Query");
    cluster.settle().await;
}

async fn check((node, twin): &(Db, Option<Db>), sql: &str, outcome: &str) {
    let (verb, expected) = outcome.split_once(' ').unwrap_or((outcome, ""));
    if verb == "refused" {
        let error = node.error(sql).await;
        assert_eq!(error.code().code(), "0A000", "{sql}{error:?}");
        assert!(error.message().contains(expected) && error.hint().is_some(), "{sql}{error:?}");
        return;
    }
    for db in twin.iter().chain([node]) {
        match verb {
            "" => db.run(sql).await,
            "gives" => assert_eq!(db.rows(sql).await.join(", "), expected, "{sql}"),
            "fails" => assert_eq!(db.sqlstate(sql).await, expected, "{sql}"),
            _ => panic!("unknown outcome: {outcome}"),
        }
    }
}
