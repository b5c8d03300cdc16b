//! Advisory locks across nodes.

use futures_util::future::join_all;
use pgchorus_tests::wire::{self, Wire};
use pgchorus_tests::{Cluster, Db, wait_for};
use tokio::task::JoinHandle;

async fn pair() -> (Db, Db) {
    let cluster = Cluster::shared().await;
    (cluster.connect(1).await, cluster.connect(2).await)
}

async fn is_free(db: &Db, key: impl std::fmt::Display) -> bool {
    db.value(&format!("SELECT pg_try_advisory_xact_lock({key})")).await == "t"
}

/// Runs SQL in the background, and returns once it waits for the cluster or for PostgreSQL.
/// The task gives the SQLSTATE, or "ok".
async fn waiting(cluster: &Cluster, node: usize, db: Db, sql: &str) -> JoinHandle<(Db, String)> {
    let (pid, sql) = (db.value("SELECT pg_backend_pid()").await, sql.to_owned());
    let task = tokio::spawn(async move {
        let error = db.try_rows(&sql).await.err();
        let state = error.as_ref().map_or("ok", |it| it.code().map_or("lost", |it| it.code()));
        (db, state.to_owned())
    });
    let waits = format!(
        "SELECT wait_event = 'PgSleep' OR wait_event_type = 'Lock' FROM pg_stat_activity
         WHERE pid = {pid}"
    );
    let direct = cluster.node(node).connect_direct().await;
    wait_for("the wait", async || task.is_finished() || direct.holds(&waits).await).await;
    task
}

#[tokio::test]
async fn every_function_excludes_other_nodes_as_it_would_other_sessions() {
    let (holder, other) = pair().await;
    for (key, other_key) in [("-10", "-1, -10"), ("-1, -10", "-10"), ("1, 10", "4294967306")] {
        for function in ["advisory_lock", "advisory_xact_lock"] {
            for (attempt, mode) in [("", ""), ("try_", ""), ("", "_shared"), ("try_", "_shared")] {
                let call = format!("pg_{attempt}{function}{mode}({key})");
                let result = holder.value(&format!("BEGIN; SELECT {call}")).await;
                assert_eq!(result, if attempt.is_empty() { "" } else { "t" }, "{call}");
                let probe = format!(
                    "SELECT pg_try_advisory_xact_lock({key}), pg_try_advisory_xact_lock_shared({key}),
                            pg_try_advisory_xact_lock({other_key})"
                );
                let expected = if mode.is_empty() { "f|f|t" } else { "f|t|t" };
                assert_eq!(other.value(&probe).await, expected, "{call}");
                holder.run("COMMIT").await;
                assert_eq!(is_free(&other, key).await, function.contains("xact"), "{call}");
                holder.run("SELECT pg_advisory_unlock_all()").await;
            }
        }
    }
    assert_eq!(holder.value("SELECT pg_try_advisory_lock(NULL)").await, "NULL");
}

#[tokio::test]
async fn a_lock_is_held_exactly_as_long_as_the_backend_holds_it() {
    let (holder, other) = pair().await;
    for (sql, is_held) in [
        ("SELECT pg_advisory_lock(20), pg_catalog.pg_advisory_lock(20)", true),
        ("SELECT pg_advisory_unlock(20)", true),
        ("SELECT pg_advisory_unlock(20)", false),
        ("BEGIN; SELECT pg_advisory_lock(20); ROLLBACK", true),
        ("BEGIN; SELECT pg_advisory_xact_lock(20)", true),
        ("SELECT pg_advisory_unlock(20)", true),
        ("COMMIT", false),
        ("SELECT pg_advisory_lock(20)", true),
        ("DISCARD ALL", false),
        ("BEGIN READ ONLY; SAVEPOINT s; SELECT pg_advisory_xact_lock(20)", true),
        ("ROLLBACK TO s", false),
        ("SELECT pg_advisory_xact_lock(20)", true),
        ("SELECT 1 / 0", false),
        ("ROLLBACK; DO $$BEGIN PERFORM pg_advisory_lock(20); END$$", true),
        ("DO $$BEGIN EXECUTE 'SELECT pg_advisory_un' || 'lock(20)'; END$$", false),
        ("PREPARE p AS SELECT pg_advisory_lock($1); EXECUTE p(20)", true),
        ("SELECT pg_advisory_unlock(20), pg_advisory_lock(20), pg_advisory_unlock(20)", false),
        ("BEGIN; DECLARE c CURSOR FOR SELECT pg_advisory_xact_lock(20); FETCH c", true),
        ("COMMIT AND CHAIN", false),
        ("COMMIT; SET ROLE pg_monitor; SET search_path = ''; SELECT pg_advisory_lock(20)", true),
    ] {
        assert_eq!(holder.try_rows(sql).await.is_err(), sql.contains("/ 0"), "{sql}");
        // The driver returns an error before its request has ended.
        holder.run("").await;
        assert_eq!(is_free(&other, 20).await, !is_held, "{sql}");
    }
    let attempt = other.prepare("SELECT pg_try_advisory_lock($1)").await.unwrap();
    assert_eq!(attempt.columns()[0].name(), "pg_try_advisory_lock");
    assert!(!other.query_one(&attempt, &[&20i64]).await.unwrap().get::<_, bool>(0));
    let own =
        "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()";
    assert_eq!(other.value(own).await, "0");
    drop(holder);
    other.run("SELECT pg_advisory_lock(20)").await;
}

#[tokio::test]
async fn a_holder_sees_what_the_last_one_committed() {
    let cluster = Cluster::shared().await;
    cluster.connect(0).await.run("CREATE TABLE turns (n bigint)").await;
    cluster.settle().await;
    // Without a key, only the lock keeps two nodes from inserting the same number.
    join_all((0..6).map(|client| async move {
        let db = cluster.connect(client % 3).await;
        for _ in 0..10 {
            let insert = "INSERT INTO turns SELECT count(*) FROM turns";
            db.run(&if client < 3 {
                format!("BEGIN; SELECT pg_advisory_xact_lock(30); {insert}; COMMIT")
            } else {
                db.run("SELECT pg_advisory_lock(30)").await;
                db.run(insert).await;
                "SELECT pg_advisory_unlock(30)".to_owned()
            })
            .await;
        }
    }))
    .await;
    let count = "SELECT pg_advisory_xact_lock(30); SELECT count(DISTINCT n) FROM turns";
    assert_eq!(cluster.connect(0).await.rows(count).await, ["", "60"]);
}

#[tokio::test]
async fn a_wait_ends_at_a_timeout_or_a_cancel_and_leaves_nothing_behind() {
    let cluster = Cluster::shared().await;
    let (holder, waiter) = pair().await;
    holder.run("SELECT pg_advisory_lock(40)").await;
    for (setting, state) in [("lock_timeout", "55P03"), ("statement_timeout", "57014")] {
        let sql = format!("SET LOCAL {setting} = 200; SELECT pg_advisory_lock(40)");
        assert_eq!(waiter.sqlstate(&sql).await, state);
    }
    waiter.run("SET LOCAL lock_timeout = 1; SELECT pg_advisory_xact_lock(41)").await;
    let cancel = waiter.cancel_token();
    let wait = waiting(cluster, 2, waiter, "SELECT pg_advisory_lock(40)").await;
    cancel.cancel_query(tokio_postgres::NoTls).await.unwrap();
    let (_waiter, state) = wait.await.unwrap();
    assert_eq!(state, "57014");
    holder.run("SELECT pg_advisory_unlock(40)").await;
    assert!(is_free(&cluster.connect(2).await, 40).await);
}

#[tokio::test]
async fn a_deadlock_across_nodes_fails_one_waiter() {
    let cluster = Cluster::shared().await;
    let (first, second) = pair().await;
    first.run("BEGIN; SELECT pg_advisory_xact_lock(50)").await;
    second.run("BEGIN; SELECT pg_advisory_xact_lock(51)").await;
    let first = waiting(cluster, 1, first, "SELECT pg_advisory_xact_lock(51); COMMIT").await;
    let second = waiting(cluster, 2, second, "SELECT pg_advisory_xact_lock(50); COMMIT").await;
    let mut states = [first.await.unwrap().1, second.await.unwrap().1];
    states.sort();
    assert_eq!(states, ["40P01", "ok"]);
}

#[tokio::test]
async fn a_deadlock_through_a_lock_in_one_database_is_found() {
    let cluster = Cluster::shared().await;
    let (first, far) = pair().await;
    let second = cluster.connect(1).await;
    first.run("BEGIN; SELECT pg_advisory_xact_lock(60)").await;
    second.run("BEGIN; SELECT pg_advisory_xact_lock(61)").await;
    far.run("BEGIN; SELECT pg_advisory_xact_lock(62)").await;
    let waits = [
        waiting(cluster, 1, first, "SELECT pg_advisory_xact_lock(61); COMMIT").await,
        waiting(cluster, 1, second, "SELECT pg_advisory_xact_lock(62); COMMIT").await,
        waiting(cluster, 2, far, "SELECT pg_advisory_xact_lock(60); COMMIT").await,
    ];
    let mut states: Vec<_> = join_all(waits).await.into_iter().map(|it| it.unwrap().1).collect();
    states.sort();
    assert_eq!(states, ["40P01", "ok", "ok"]);
}

#[tokio::test]
async fn a_lock_that_changes_hands_within_a_request_is_no_deadlock() {
    let cluster = Cluster::shared().await;
    let (first, second) = (cluster.connect(1).await, cluster.connect(1).await);
    first.run("BEGIN; SELECT pg_advisory_xact_lock(90)").await;
    let second = waiting(cluster, 1, second, "SELECT pg_advisory_xact_lock(90)").await;
    first.run("COMMIT; BEGIN; SELECT pg_advisory_xact_lock(90); COMMIT").await;
    assert_eq!(second.await.unwrap().1, "ok");
}

#[tokio::test]
async fn a_call_can_be_the_condition_of_a_query_that_locks_rows() {
    let (holder, other) = pair().await;
    holder
        .run("CREATE TABLE queue (id int PRIMARY KEY); INSERT INTO queue VALUES (100), (101)")
        .await;
    Cluster::shared().await.settle().await;
    holder.run("SELECT pg_advisory_lock(100)").await;
    for schema in ["", "pg_catalog."] {
        let sql =
            format!("SELECT id FROM queue WHERE {schema}pg_try_advisory_xact_lock(id) FOR UPDATE");
        assert_eq!(other.value(&sql).await, "101");
    }
}

#[tokio::test]
async fn the_client_sees_its_own_positions_and_none_of_the_questions() {
    let node = Cluster::shared().await.node(1);
    let mut client = Wire::connect(node.port()).await;
    let replies = client.ask("SELECT pg_advisory_xact_lock(70)").await;
    assert_eq!(wire::tags(&replies).replace('S', ""), "TDCZ");
    let sql = "SELECT 'é', pg_catalog.pg_advisory_xact_lock(70), pg_advisory_lock(missing)";
    for (before, request) in [
        ("", wire::query(sql)),
        ("", [wire::run(sql), wire::sync()].concat()),
        ("BEGIN; COMMIT; ", wire::query(format!("BEGIN; COMMIT; {sql}"))),
    ] {
        let replies = client.exchange(&[request]).await;
        let position = replies.iter().find(|it| it.tag == b'E').and_then(|it| it.field(b'P'));
        assert_eq!(position, Some((before.len() + 68).to_string()));
    }
    let own = "DO $$BEGIN RAISE INFO '00 1 70696e67' USING ERRCODE = 'CHASK'; END$$";
    assert!(wire::tags(&client.ask(own).await).starts_with('N'));
    let denied = client.ask("SET ROLE pg_monitor; SELECT chorus.ask('ping')").await;
    assert_eq!(wire::error_code(&denied).as_deref(), Some("42501"));
    let direct = node.connect_direct().await;
    assert_eq!(direct.sqlstate("SELECT chorus.pg_advisory_lock(70)").await, "0A000");
}

#[tokio::test]
async fn a_routine_is_warned_of_unless_it_calls_our_functions() {
    let cluster = Cluster::shared().await;
    let mut client = Wire::connect(cluster.node(1).port()).await;
    for (name, schema, key, is_local) in [("near", "", 80, true), ("wide", "chorus.", 81, false)] {
        let create = format!(
            "CREATE PROCEDURE {name}() LANGUAGE sql AS 'SELECT {schema}pg_advisory_lock({key})'"
        );
        let replies = client.ask(create).await;
        let warning =
            format!("the advisory locks that public.{name}() takes hold on one node only");
        let notice = replies.iter().find(|it| it.tag == b'N').and_then(|it| it.field(b'M'));
        assert_eq!(notice, is_local.then_some(warning));
        client.rows(&format!("CALL {name}()")).await;
        assert_eq!(is_free(&cluster.connect(2).await, key).await, is_local);
    }
    let summary = cluster.node(1).connect_direct().await.value("SELECT chorus.summary()").await;
    assert!(summary.contains("hold on one node only: near()\n"), "{summary}");
}

#[tokio::test]
async fn locks_outlast_their_manager_but_not_their_nodes_lease() {
    let cluster = Cluster::start_with(&["--protocol", "hybrid"]).await;
    let leader = cluster.holder_of("leader").await;
    let others: Vec<_> = cluster.nodes().iter().filter(|it| it.name != leader.name).collect();
    let (holder, other) = (others[0].connect().await, others[1].connect().await);
    holder.run("CREATE TABLE t (id int); SELECT pg_advisory_lock(1)").await;
    leader.kill().await;
    leader.start().await;
    assert!(!is_free(&other, 1).await);
    holder.run("BEGIN; INSERT INTO t VALUES (1)").await;

    // Were the holder's node the leader, its pause could cost the other node its lease too.
    let (holder, paused, other) = if cluster.holder_of("leader").await.name == others[0].name {
        holder.run("ROLLBACK; SELECT pg_advisory_unlock(1)").await;
        other.run("BEGIN; SELECT pg_advisory_lock(1); INSERT INTO t VALUES (1)").await;
        (other, others[1], holder)
    } else {
        (holder, others[0], other)
    };
    paused.pause().await;
    let commit = async { holder.try_rows("COMMIT").await };
    let take_over = async {
        other.run("SELECT pg_advisory_lock(1)").await;
        paused.resume();
    };
    let (committed, ()) = tokio::join!(commit, take_over);
    assert!(committed.is_err());
    wait_for("the holder's end", async || holder.is_closed()).await;
    assert!(paused.log().contains("advisory locks have lapsed"));
    cluster.settle().await;
    assert_eq!(other.value("SELECT count(*) FROM t").await, "0");
}
