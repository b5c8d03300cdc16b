//! SERIALIZABLE and explicit locks hold across nodes.

mod locks;
mod serializable;

use pgchorus_tests::{Cluster, Db, wait_for};
use tokio::sync::OnceCell;

/// The shared cluster, once every node knows the tables.
async fn cluster() -> &'static Cluster {
    static READY: OnceCell<&Cluster> = OnceCell::const_new();
    let prepare = async || {
        let cluster = Cluster::shared().await;
        cluster.connect(0).await.run(include_str!("schema.sql")).await;
        for node in cluster.nodes() {
            let db = node.connect().await;
            let notes_rows = "SELECT current_query() ~ 'note[_]lock' FROM crowd LIMIT 1 FOR SHARE";
            wait_for("the vocabulary", async || db.holds(notes_rows).await).await;
        }
        cluster
    };
    READY.get_or_init(prepare).await
}

/// A connection that is told of every conflict.
async fn connect(node: usize) -> Db {
    let db = cluster().await.connect(node).await;
    db.run("SET chorus.retry = off").await;
    db
}

/// Whether the SQL succeeds. If not, it must have lost a conflict, and is rolled back.
async fn wins(db: &Db, sql: &str) -> bool {
    let Err(error) = db.try_rows(sql).await else { return true };
    assert_eq!(error.code().map(|code| code.code()), Some("40001"), "{sql}: {error:?}");
    db.run("ROLLBACK").await;
    false
}

/// Two transactions on two nodes.
struct Race {
    sides: [&'static str; 2],
    both_commit: bool,
}

const fn one(first: &'static str, second: &'static str) -> Race {
    Race { sides: [first, second], both_commit: false }
}

const fn both(first: &'static str, second: &'static str) -> Race {
    Race { sides: [first, second], both_commit: true }
}

/// Runs each race twice: the commits are sent at once, or the second after the first was applied.
async fn run_races(races: &[Race], reset: &str, begin: &str) {
    let dbs = [connect(1).await, connect(2).await];
    for (race, at_once) in races.iter().flat_map(|race| [(race, true), (race, false)]) {
        dbs[0].run(reset).await;
        catch_up(&dbs[1]).await;
        for (db, side) in dbs.iter().zip(race.sides) {
            db.run(&format!("{begin}; {side}")).await;
        }
        let outcomes = if at_once {
            tokio::join!(wins(&dbs[0], "COMMIT"), wins(&dbs[1], "COMMIT"))
        } else {
            let first = wins(&dbs[0], "COMMIT").await;
            catch_up(&connect(2).await).await;
            (first, wins(&dbs[1], "COMMIT").await)
        };
        let commits = usize::from(outcomes.0) + usize::from(outcomes.1);
        assert_eq!(commits, 1 + usize::from(race.both_commit), "{:?}, {at_once}", race.sides);
        catch_up(&dbs[0]).await;
    }
}

/// A node commits in the cluster's order, so after a commit of its own it has all earlier ones.
async fn catch_up(db: &Db) {
    db.run("INSERT INTO harness.marks VALUES (0, '')").await;
}
