//! The locks of a transaction that wrote conflict with writers and lockers on other nodes.

use futures_util::future::join_all;

use crate::{Race, both, catch_up, connect, one, run_races, wins};

const RESET: &str = "DELETE FROM seat; DELETE FROM room; INSERT INTO room VALUES (1), (2)";
const BEGIN_WRITING: &str = "BEGIN; INSERT INTO visit VALUES ('')";
const FIRST: &str = "SELECT FROM room WHERE id = 1 FOR UPDATE";
const SHARED: &str = "SELECT FROM room r WHERE r.id = 1 FOR SHARE OF r NOWAIT";
const WRITE: &str = "UPDATE room SET n = 1 WHERE id = 1";
const JOINED: &str = "SELECT FROM room JOIN keyless ON id = keyless.n FOR UPDATE OF room";
const KEYLESS: &str = "SELECT FROM keyless FOR UPDATE";
const CROWD: &str = "SELECT FROM crowd WHERE id < 1500 FOR UPDATE";

const RACES: &[Race] = &[
    one(FIRST, "SELECT FROM room FOR UPDATE"),
    one(FIRST, WRITE),
    one(WRITE, FIRST),
    one(SHARED, WRITE),
    both(SHARED, SHARED),
    both(FIRST, "SELECT FROM room WHERE id = 2 FOR UPDATE"),
    // Both rows pass the condition, but only one is locked.
    both(FIRST, "SELECT FROM room ORDER BY -id LIMIT 1 FOR UPDATE"),
    both(FIRST, "SAVEPOINT s; SELECT FROM room FOR UPDATE; ROLLBACK TO s"),
    one("SAVEPOINT s; SELECT FROM room FOR UPDATE; RELEASE s", FIRST),
    one("SELECT FROM room FOR SHARE; SAVEPOINT s; SELECT FROM room FOR UPDATE", SHARED),
    one("WITH held AS (SELECT id FROM room FOR NO KEY UPDATE) SELECT * FROM held", FIRST),
    one("DECLARE c CURSOR FOR SELECT FROM room ORDER BY id FOR UPDATE; FETCH c", FIRST),
    one(
        "SET LOCAL DateStyle = 'SQL, DMY'; SELECT FROM wing WHERE day < '2030-01-15' FOR UPDATE",
        "SELECT FROM wing_rest WHERE day = '2030-01-02' FOR UPDATE",
    ),
    both("SELECT FROM hall WHERE id = 1 FOR UPDATE", "SELECT FROM hall WHERE id = 2 FOR UPDATE"),
    // Rows that are not noted are searched for.
    one(JOINED, FIRST),
    both(JOINED, "UPDATE room SET n = 1 WHERE id = 2"),
    one("SELECT FROM rooms WHERE id = 1 FOR UPDATE", WRITE),
    one("SELECT hold(1)", FIRST),
    both("SELECT hold(1)", "SELECT hold(2)"),
    one("INSERT INTO booking VALUES (1)", FIRST),
    one("DO 'BEGIN PERFORM FROM room FOR UPDATE; END'", FIRST),
    one(CROWD, "SELECT FROM crowd WHERE id = 1499 FOR UPDATE"),
    both(CROWD, "SELECT FROM crowd WHERE id = 1500 FOR UPDATE"),
    both("INSERT INTO seat VALUES (1); SELECT FROM keyless, keyless k FOR SHARE", WRITE),
    one("SELECT FROM room FOR KEY SHARE", "DELETE FROM room WHERE id = 1"),
    // A note is no lock.
    both(
        "SELECT chorus.note_lock(n, 'keyless'::regclass, '(0,1)') FROM generate_series(4, 5) n",
        KEYLESS,
    ),
    // Whole tables.
    one(KEYLESS, KEYLESS),
    one(
        "SELECT FROM hall JOIN room USING (id) FOR UPDATE OF hall",
        "SELECT FROM hall WHERE id = 1 FOR UPDATE",
    ),
    one("LOCK room", FIRST),
    one("LOCK TABLE room IN SHARE MODE", WRITE),
    both("LOCK TABLE room IN SHARE MODE", "LOCK TABLE room IN SHARE MODE"),
];

#[tokio::test]
async fn locks_conflict_across_nodes() {
    run_races(RACES, RESET, BEGIN_WRITING).await;
}

#[tokio::test]
async fn a_queue_on_three_nodes_commits_each_job_once() {
    const JOBS: usize = 60;
    const TAKE: &str = "SELECT id FROM job WHERE NOT is_done
         ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED";
    let db = connect(0).await;
    db.run(&format!("INSERT INTO job SELECT generate_series(1, {JOBS})")).await;
    let work = async |node: usize| {
        let db = connect(node).await;
        catch_up(&db).await;
        while !db.holds("SELECT every(is_done) FROM job").await {
            let take = format!(
                "WITH taken AS ({TAKE}), done AS (UPDATE job SET is_done = true WHERE id IN (TABLE taken))
                 INSERT INTO run SELECT id, {node} FROM taken"
            );
            wins(&db, &take).await;
        }
    };
    join_all([0, 0, 1, 1, 2, 2].map(work)).await;
    catch_up(&db).await;
    let runs = db.value("SELECT count(*), count(DISTINCT job) FROM run").await;
    assert_eq!(runs, format!("{JOBS}|{JOBS}"));
}

/// Nothing but the lock keeps two nodes from sending the same mail.
#[tokio::test]
async fn a_lock_guards_another_table() {
    const MAILS: usize = 20;
    let db = connect(0).await;
    db.run(&format!("INSERT INTO mail SELECT generate_series(1, {MAILS})")).await;
    let work = async |node: usize| {
        let db = connect(node).await;
        catch_up(&db).await;
        for id in 1..=MAILS {
            let send = format!(
                "BEGIN; SELECT FROM mail WHERE id = {id} FOR UPDATE;
                 INSERT INTO sent SELECT {id} EXCEPT TABLE sent; COMMIT"
            );
            while !wins(&db, &send).await {}
        }
    };
    join_all([0, 1, 1, 2].map(work)).await;
    catch_up(&db).await;
    let sent = db.value("SELECT count(*), count(DISTINCT id) FROM sent").await;
    assert_eq!(sent, format!("{MAILS}|{MAILS}"));
}

#[tokio::test]
async fn lockers_on_one_node_wait_for_each_other() {
    let work = async |_| {
        let db = connect(1).await;
        for _ in 0..15 {
            db.run(&format!("{BEGIN_WRITING}; SELECT FROM turn FOR UPDATE; COMMIT")).await;
        }
    };
    join_all([(); 3].map(work)).await;
}

#[tokio::test]
async fn a_locking_query_answers_as_it_was_written() {
    let db = connect(1).await;
    let sql = "SELECT id FROM secret WHERE id = 1 ORDER BY missing FOR UPDATE";
    for sql in [sql, &sql.replace("secret", "turn")] {
        let position = u32::try_from(sql.find("missing").unwrap() + 1).unwrap();
        let expected = tokio_postgres::error::ErrorPosition::Original(position);
        assert_eq!(db.error(sql).await.position(), Some(&expected));
    }
    let shadowed = "WITH turn AS (SELECT 7) SELECT * FROM turn FOR UPDATE";
    assert_eq!(db.value(shadowed).await, "7");
    db.run("SELECT FROM public.user FOR UPDATE").await;
    let advisory = "SELECT id FROM turn WHERE pg_try_advisory_xact_lock(id) FOR UPDATE";
    assert_eq!(db.value(advisory).await, "1");
    // This role may not read ctid.
    assert_eq!(db.value("SET ROLE clerk; SELECT id FROM secret FOR UPDATE").await, "1");
}
