//! Sequences hand out no value twice, and all nodes follow when one is set.

use std::collections::BTreeSet;
use std::ops::Range;

use futures_util::future::join_all;
use pgchorus_tests::{Cluster, Db, finish, pgchorus, wait_for};

use crate::Turn;

async fn draw(db: &Db, sequence: &str, count: usize) -> Vec<i64> {
    let sql = format!("SELECT nextval('{sequence}') FROM generate_series(1, {count})");
    db.rows(&sql).await.iter().map(|value| value.parse().expect("a number")).collect()
}

/// Draws on every node, and asserts that no value came twice.
async fn draw_everywhere(turn: &Turn, sequence: &str, count: usize) -> BTreeSet<i64> {
    let mut values = BTreeSet::new();
    for db in &turn.db {
        for value in draw(db, sequence, count).await {
            assert!(values.insert(value), "{sequence} gave {value} twice");
        }
    }
    values
}

async fn assert_goes_on_within(turn: &Turn, sequence: &str, range: Range<i64>, after: &str) {
    let values = draw_everywhere(turn, sequence, 20).await;
    assert!(values.iter().all(|value| range.contains(value)), "after {after}: {values:?}");
}

#[tokio::test]
async fn every_kind_of_sequence_gives_each_node_its_own_values() {
    let turn = Turn::take().await;
    let kinds = [
        "",
        "AS smallint",
        "INCREMENT -1",
        "START 9223372036854770000",
        "MINVALUE -9223372036854775808",
        "CACHE 20",
        "MAXVALUE 2000 CYCLE",
        "INCREMENT 50",
        "AS integer INCREMENT -10 CACHE 5",
        "AS smallint INCREMENT 2",
        "INCREMENT 5 MAXVALUE 5000",
    ];
    for (number, kind) in kinds.iter().enumerate() {
        let name = format!("kind_{number}");
        turn.run(number % 3, &format!("CREATE SEQUENCE {name} {kind}")).await;
        let first = draw_everywhere(&turn, &name, 30).await;
        assert!(first.is_disjoint(&draw_everywhere(&turn, &name, 30).await), "{kind}");
    }
}

#[tokio::test]
async fn serial_and_identity_columns_take_inserts_on_all_nodes() {
    let turn = Turn::take().await;
    let tables =
        "CREATE TABLE ids (a smallserial UNIQUE, b int GENERATED ALWAYS AS IDENTITY UNIQUE);
                  CREATE UNLOGGED TABLE ids_copy (LIKE ids INCLUDING IDENTITY INCLUDING INDEXES);
                  ALTER TABLE ids_copy DROP a;
                  INSERT INTO ids SELECT FROM generate_series(1, 50);
                  ALTER TABLE ids ADD c serial UNIQUE";
    turn.run(1, tables).await;
    for db in &turn.db {
        db.run("INSERT INTO ids SELECT FROM generate_series(1, 50)").await;
        db.run("INSERT INTO ids_copy SELECT FROM generate_series(1, 50)").await;
    }
    turn.assert_converged().await;
    turn.assert_everywhere("SELECT count(*), max(b) < 1000 FROM ids_copy", &["150|t"]).await;
}

#[tokio::test]
async fn concurrent_writers_never_meet() {
    let turn = Turn::take().await;
    let objects = "CREATE SEQUENCE crowd_pool INCREMENT 10;
        CREATE TABLE crowd (id serial PRIMARY KEY, pooled int UNIQUE DEFAULT nextval('crowd_pool'));
        CREATE PROCEDURE join_crowd(n int) LANGUAGE sql AS
            'INSERT INTO crowd SELECT FROM generate_series(1, n)'";
    turn.run(0, objects).await;
    // Eleven draws at a time often leave a sequence looking as it does after setval.
    let writes = [
        "CALL join_crowd(11)",
        "BEGIN ISOLATION LEVEL REPEATABLE READ; CALL join_crowd(11); COMMIT",
        "INSERT INTO crowd SELECT FROM generate_series(1, 11)",
    ];
    let writers = (0..3).flat_map(|node| writes.map(|sql| (node, sql))).map(async |(node, sql)| {
        let db = turn.connect(node).await;
        for _ in 0..30 {
            db.run(sql).await;
        }
    });
    join_all(writers).await;
    turn.settle().await;
    turn.assert_everywhere("SELECT count(*) FROM crowd", &["2970"]).await;
}

#[tokio::test]
async fn nextval_sends_nothing() {
    let turn = Turn::take().await;
    turn.run(0, "CREATE SEQUENCE quiet").await;
    let before = turn.node(1).metric("writesets_submitted").await;
    for _ in 0..100 {
        draw(&turn.db[1], "quiet", 1).await;
    }
    assert_eq!(turn.node(1).metric("writesets_submitted").await, before);
}

#[tokio::test]
async fn all_nodes_go_on_from_setval_and_restart() {
    let turn = Turn::take().await;
    let objects = "CREATE TABLE moved (id serial PRIMARY KEY);
        CREATE FUNCTION move_to(n bigint) RETURNS bigint RETURN setval('moved_id_seq', n);
        CREATE TABLE mover (n bigint);
        CREATE FUNCTION mover() RETURNS trigger LANGUAGE plpgsql AS
            'BEGIN PERFORM move_to(new.n); RETURN NULL; END';
        CREATE TRIGGER mover AFTER INSERT ON mover FOR EACH ROW EXECUTE FUNCTION mover()";
    turn.run(0, objects).await;
    // 1, 17, 33 ... are the first node's own values, so setting one of those is the hardest to see.
    let moves = [
        (0, "SELECT setval('moved_id_seq', 10000)", 10001),
        (0, "SELECT setval('moved_id_seq', 160001)", 160002),
        (1, "SELECT setval('moved_id_seq', 500, false)", 500),
        (0, "SELECT setval('moved_id_seq', 1, false)", 1),
        (2, "SELECT move_to(20000)", 20001),
        (0, "DO $$BEGIN PERFORM move_to(320001); PERFORM nextval('moved_id_seq'); END$$", 320018),
        (0, "INSERT INTO mover VALUES (480001)", 480002),
        (1, "INSERT INTO mover VALUES (7)", 8),
        (2, "ALTER SEQUENCE moved_id_seq RESTART WITH 3000", 3000),
        (1, "DO $$BEGIN ALTER SEQUENCE moved_id_seq RESTART; END$$", 1),
        (1, "SELECT move_to(9000); ALTER SEQUENCE moved_id_seq CACHE 1", 9001),
        (2, "TRUNCATE moved RESTART IDENTITY", 1),
        (0, "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT move_to(5000); COMMIT", 5001),
        (1, "DO $$BEGIN TRUNCATE moved RESTART IDENTITY; CREATE TABLE later (); END$$", 1),
    ];
    for (node, sql, from) in moves {
        turn.run(node, sql).await;
        assert_goes_on_within(&turn, "moved_id_seq", from..from + 400, sql).await;
    }
}

#[tokio::test]
async fn setval_to_the_greatest_id_moves_idle_nodes() {
    let turn = Turn::take().await;
    turn.run(0, "CREATE TABLE busy (id serial PRIMARY KEY)").await;
    turn.run(0, "INSERT INTO busy SELECT FROM generate_series(1, 100)").await;
    turn.run(0, "SELECT setval('busy_id_seq', max(id)) FROM busy").await;
    assert_goes_on_within(&turn, "busy_id_seq", 1586..2000, "setval").await;
}

#[tokio::test]
async fn setval_that_is_forward_at_its_node_sends_no_node_back() {
    let turn = Turn::take().await;
    turn.run(0, "CREATE SEQUENCE ahead").await;
    let drawn = draw(&turn.db[1], "ahead", 1000).await;
    turn.run(0, "SELECT setval('ahead', greatest(100, nextval('ahead')))").await;
    turn.run(0, "SELECT nextval('ahead')").await;
    turn.run(0, "SELECT setval('ahead', currval('ahead'), false)").await;
    assert!(draw(&turn.db[1], "ahead", 1).await.last() > drawn.last());
}

#[tokio::test]
async fn setval_outlives_a_rollback_and_restart_does_not() {
    let turn = Turn::take().await;
    turn.run(0, "CREATE TABLE undone (id serial)").await;
    turn.db[0].run("BEGIN; SELECT setval('undone_id_seq', 1602); ROLLBACK").await;
    let in_lane = "SELECT last_value = 1617 FROM undone_id_seq";
    wait_for("the repair", async || turn.db[0].holds(in_lane).await).await;
    let followed = "SELECT last_value > 1500 FROM undone_id_seq";
    wait_for("the other nodes", async || {
        turn.settle().await;
        turn.db[2].holds(followed).await
    })
    .await;
    turn.run(1, "BEGIN; TRUNCATE undone RESTART IDENTITY; ROLLBACK").await;
    turn.run(2, "BEGIN; ALTER SEQUENCE undone_id_seq RESTART; ROLLBACK").await;
    assert_goes_on_within(&turn, "undone_id_seq", 1603..2100, "rollbacks").await;
}

#[tokio::test]
async fn housekeeping_does_not_take_an_uncommitted_move_for_use() {
    let turn = Turn::take().await;
    let (mover, keeper) =
        (turn.node(1).connect_direct().await, turn.node(1).connect_direct().await);
    // The first target is reached by drawing, the second by setval.
    for target in [21, 1_000_001] {
        let name = format!("moved_to_{target}");
        turn.run(0, &format!("CREATE SEQUENCE {name}")).await;
        let step = format!(r#"{{"action": "advance", "name": "{name}", "value": {target}}}"#);
        mover.run(&format!("BEGIN; SELECT chorus.apply_sequence('{step}')")).await;
        keeper.run("SELECT chorus.tidy_sequences()").await;
        mover.run("COMMIT").await;
        let unused = format!(
            "SELECT chorus.unused_position(s) FROM chorus.sequences s WHERE id = '{name}'::regclass"
        );
        assert_eq!(keeper.value(&unused).await, target.to_string());
    }
}

#[tokio::test]
async fn larger_increments_stay_as_declared() {
    let turn = Turn::take().await;
    turn.run(0, "CREATE SEQUENCE pooled; CREATE TABLE pool (id bigint PRIMARY KEY)").await;
    let insert = "INSERT INTO pool SELECT nextval('pooled') FROM generate_series(1, 500)";
    turn.run(1, insert).await;
    let increment = "SELECT increment_by FROM pg_sequences WHERE sequencename = 'pooled'";
    for (node, declared) in [(0, "16"), (2, "50")] {
        turn.run(node, &format!("ALTER SEQUENCE pooled INCREMENT BY {declared}")).await;
        turn.assert_everywhere(increment, &[declared]).await;
        for node in 0..3 {
            turn.run(node, insert).await;
        }
        if declared == "16" {
            turn.assert_everywhere("SELECT max(id) < 2 ^ 31 FROM pool", &["t"]).await;
        }
    }
    turn.run(1, "SELECT setval('pooled', 5000000000)").await;
    assert_goes_on_within(&turn, "pooled", 5_000_000_050..8_000_000_000, "setval").await;
}

#[tokio::test]
async fn a_node_leaves_its_block_before_the_end() {
    let turn = Turn::take().await;
    // Blocks of 1024 values.
    turn.run(0, "CREATE SEQUENCE blocks INCREMENT 2 MAXVALUE 500000").await;
    let mut all = BTreeSet::new();
    for _ in 0..5 {
        let values = draw_everywhere(&turn, "blocks", 400).await;
        assert!(all.is_disjoint(&values));
        all.extend(values);
    }
    let overrun = "SELECT count(nextval('blocks')) FROM generate_series(1, 2000)";
    assert_eq!(turn.db[0].sqlstate(overrun).await, "54000");
}

#[tokio::test]
async fn bounds_hold_on_a_node_that_was_past_them() {
    let turn = Turn::take().await;
    turn.run(0, "CREATE SEQUENCE bounded").await;
    draw(&turn.db[1], "bounded", 1000).await;
    turn.run(0, "ALTER SEQUENCE bounded MAXVALUE 100").await;
    assert_eq!(turn.db[1].sqlstate("SELECT nextval('bounded')").await, "2200H");
    assert_eq!(draw(&turn.db[2], "bounded", 2).await, [3, 19]);
    turn.run(2, "ALTER SEQUENCE bounded NO MAXVALUE").await;
    assert_eq!(draw(&turn.db[1], "bounded", 1).await[0] % 16, 2);
}

#[tokio::test]
async fn cycles_wrap_on_each_node_alone() {
    let turn = Turn::take().await;
    turn.run(0, "CREATE SEQUENCE rota MAXVALUE 3 CYCLE; CREATE SEQUENCE ring MAXVALUE 64 CYCLE")
        .await;
    assert_eq!(draw(&turn.db[1], "rota", 5).await, [1, 2, 3, 1, 2]);
    assert_eq!(draw(&turn.db[2], "ring", 2).await, [3, 19]);
    assert_eq!(draw(&turn.db[1], "ring", 4).await, [2, 18, 34, 50]);
    turn.settle().await;
    assert_eq!(draw(&turn.db[1], "ring", 5).await, [2, 18, 34, 50, 1]);
    turn.settle().await;
    assert_eq!(draw(&turn.db[1], "ring", 1).await, [2]);
    assert_eq!(draw(&turn.db[2], "ring", 1).await, [35]);
}

#[tokio::test]
async fn a_commit_does_not_wait_for_a_sequence_that_it_did_not_use() {
    let turn = Turn::take().await;
    turn.run(0, "CREATE SEQUENCE locked; CREATE TABLE beside (n int)").await;
    let other = turn.connect(0).await;
    for _ in 0..3 {
        draw(&turn.db[0], "locked", 1).await;
        other.run("BEGIN; DROP SEQUENCE locked").await;
        turn.db[0].run("INSERT INTO beside VALUES (1)").await;
        other.run("ROLLBACK").await;
    }
}

#[tokio::test]
async fn no_stored_value_returns_after_a_crash_or_teardown() {
    let cluster = Cluster::start_with(&["--nodes", "2"]).await;
    let objects = "CREATE UNLOGGED SEQUENCE fleeting; CREATE SEQUENCE pooled INCREMENT 50;
                   CREATE TABLE t (id serial PRIMARY KEY, a int UNIQUE, b int UNIQUE)";
    let insert = "INSERT INTO t (a, b)
                  SELECT nextval('fleeting'), nextval('pooled') FROM generate_series(1, 70)";
    cluster.connect(0).await.run(objects).await;
    cluster.settle().await;
    let node = cluster.node(1);
    // Without the WAL writer, what a commit does not flush is certain to be lost.
    let direct = node.connect_direct().await;
    direct.run("ALTER SYSTEM SET wal_writer_delay = '10s'").await;
    direct.run("SELECT pg_reload_conf()").await;
    for _ in 0..3 {
        let db = node.connect().await;
        for _ in 0..5 {
            db.run(insert).await;
        }
        node.crash_postgres().await;
        node.start_postgres().await;
        let back = async || match Db::try_connect(&node.dsn).await {
            Ok(db) => db.holds("SELECT true").await,
            Err(_) => false,
        };
        wait_for("the node", back).await;
    }
    node.connect().await.run(insert).await;
    cluster.assert_converged().await;

    let idle = cluster.node(0);
    idle.stop().await;
    finish(pgchorus().args(["teardown", "--config"]).arg(&idle.config)).await.success();
    let db = idle.connect_direct().await;
    let increments = db.rows("SELECT increment_by FROM pg_sequences ORDER BY sequencename").await;
    assert_eq!(increments, ["1", "50", "1"]);
    let past = "SELECT nextval('t_id_seq') > max(id) AND nextval('fleeting') > max(a)
                       AND nextval('pooled') > max(b) FROM t";
    assert_eq!(db.value(past).await, "t");
}
