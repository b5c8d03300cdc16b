//! What a serializable transaction read is certified, by row where its statements show the key.

use pgchorus_tests::{Db, wait_for};
use tokio_postgres::types::Type;

use crate::{Race, both, catch_up, cluster, connect, one, run_races, wins};

const BEGIN: &str = "BEGIN ISOLATION LEVEL SERIALIZABLE";
const RESET: &str = "DELETE FROM shift; DELETE FROM doctor; DELETE FROM badge;
    INSERT INTO doctor VALUES (1), (2), (3)";
/// Reads the first doctor and writes the second.
const SKEW: &str =
    "SELECT FROM doctor WHERE id = 1; UPDATE doctor SET on_call = false WHERE id = 2";

const RACES: &[Race] = &[
    one(
        "SELECT count(*) FROM doctor WHERE on_call; UPDATE doctor SET on_call = false WHERE id = 1",
        "SELECT count(*) FROM doctor WHERE on_call; UPDATE doctor SET on_call = false WHERE id = 2",
    ),
    one(SKEW, "SELECT FROM doctor WHERE id = 2; DELETE FROM doctor WHERE id = 1"),
    both(
        SKEW,
        "SELECT FROM doctor d WHERE (d.id = '3' AND on_call); DELETE FROM doctor WHERE 3 = id",
    ),
    one(SKEW, "SELECT FROM doctor WHERE id = 3 OR id = 2; DELETE FROM doctor WHERE id = 1"),
    one(SKEW, "TABLE on_duty; DELETE FROM doctor WHERE id = 1"),
    one(SKEW, "SELECT duty(); DELETE FROM doctor WHERE id = 1"),
    one(SKEW, "SAVEPOINT s; TABLE doctor; ROLLBACK TO s; DELETE FROM doctor WHERE id = 1"),
    one(
        "SELECT FROM doctor WHERE id = 9; DELETE FROM doctor WHERE id = 1",
        "INSERT INTO doctor VALUES (1) ON CONFLICT DO NOTHING; INSERT INTO doctor VALUES (9)",
    ),
    // Rows that are absent.
    one(
        "SELECT FROM doctor WHERE id = -8; INSERT INTO doctor VALUES (9)",
        "SELECT FROM doctor WHERE id = 9; INSERT INTO doctor VALUES (-8)",
    ),
    one("TABLE shift; INSERT INTO shift VALUES (1)", "TABLE shift; INSERT INTO shift VALUES (2)"),
    one(
        "SELECT FROM badge WHERE site = 'é' AND id = 'A0000000-0000-0000-0000-000000000001'::uuid;
         INSERT INTO badge VALUES ('b', 'a0000000000000000000000000000001')",
        "SELECT FROM badge WHERE id = 'a0000000000000000000000000000001' AND site = 'b';
         INSERT INTO badge VALUES ('é', 'a0000000000000000000000000000001')",
    ),
    both(
        "SELECT FROM badge WHERE site = 'a' AND id = 'a0000000000000000000000000000001';
         INSERT INTO badge VALUES ('a', 'a0000000000000000000000000000001')",
        "SELECT FROM badge WHERE site = 'b' AND id = 'a0000000000000000000000000000001';
         INSERT INTO badge VALUES ('b', 'a0000000000000000000000000000001')",
    ),
    // The check of a foreign key reads no more than that the parent exists.
    both("UPDATE doctor SET on_call = false WHERE id = 1", "INSERT INTO shift VALUES (1)"),
    both("UPDATE doctor SET on_call = false", "TABLE doctor"),
];

#[tokio::test]
async fn a_transaction_loses_if_what_it_read_has_changed() {
    run_races(RACES, RESET, BEGIN).await;
}

/// The withdrawal would come before the deposit, yet a report has shown the deposit without it.
#[tokio::test]
async fn the_read_only_anomaly_cannot_happen() {
    let (withdrawal, deposit, report) = (connect(0).await, connect(1).await, connect(2).await);
    assert_eq!(withdrawal.value(&format!("{BEGIN}; SELECT sum(balance) FROM account")).await, "0");
    deposit
        .run(&format!("{BEGIN}; UPDATE account SET balance = 20 WHERE id = 'savings'; COMMIT"))
        .await;
    catch_up(&report).await;
    let balances = format!("{BEGIN}; SELECT balance FROM account ORDER BY id; COMMIT");
    assert_eq!(report.rows(&balances).await, ["0", "20"]);
    withdrawal.run("UPDATE account SET balance = -11 WHERE id = 'checking'").await;
    assert!(!wins(&withdrawal, "COMMIT").await);
}

/// The rounds draw enough ids to need new marks of the sequence.
#[tokio::test]
async fn disjoint_look_ups_never_fail_each_other() {
    const ROUNDS: usize = 40;
    let dbs = [connect(1).await, connect(1).await, connect(2).await];
    for _ in 0..ROUNDS {
        for (id, db) in (1i64..).zip(&dbs) {
            // A scan would make PostgreSQL itself see a conflict.
            db.run(&format!("{BEGIN}; SET LOCAL enable_seqscan = off")).await;
            db.query_one("SELECT n FROM counter WHERE id = $1", &[&id]).await.unwrap();
            db.run(&format!("UPDATE counter SET n = n + 1 WHERE id = {id}")).await;
            db.run(&format!("INSERT INTO event (counter) VALUES ({id})")).await;
        }
        tokio::join!(dbs[0].run("COMMIT"), dbs[1].run("COMMIT"), dbs[2].run("COMMIT"));
    }
    let db = connect(0).await;
    catch_up(&db).await;
    let counts = "SELECT sum(n), (SELECT count(*) FROM event) FROM counter";
    assert_eq!(db.value(counts).await, format!("{0}|{0}", 3 * ROUNDS));
    let covered = "SELECT max(ceiling) >= (SELECT max(id) FROM event WHERE counter = 1)
                   FROM chorus.sequence_marks WHERE node = 2";
    assert!(cluster().await.node(0).connect_direct().await.holds(covered).await);
    let origin = cluster().await.node(1).connect_direct().await;
    let is_tidy = "SELECT NOT EXISTS (TABLE chorus.sequence_notes)";
    wait_for("the notes to be taken in", async || origin.holds(is_tidy).await).await;
}

#[tokio::test]
async fn bound_parameters_name_the_row() {
    let (reader, writer) = (connect(1).await, connect(2).await);
    let look_up = "SELECT FROM tag WHERE id = $1 AND name = $2";
    for (id, written, commits) in [(1i16, "a", false), (2, "b", true)] {
        reader.run(BEGIN).await;
        reader.query_typed(look_up, &[(&id, Type::INT2), (&"a", Type::VARCHAR)]).await.unwrap();
        writer.run(&format!("INSERT INTO tag VALUES ({id}, '{written}')")).await;
        reader.run(&format!("INSERT INTO tag VALUES ({id}, 'own')")).await;
        assert_eq!(wins(&reader, "COMMIT").await, commits);
    }
}

#[tokio::test]
async fn no_write_escapes_capture() {
    let db = connect(1).await;
    db.run(&format!(
        "{BEGIN}; INSERT INTO note VALUES (1); SAVEPOINT s; INSERT INTO note VALUES (2);
         ROLLBACK TO s; SET CONSTRAINTS ALL IMMEDIATE; RESET ALL; UPDATE note SET n = 1;
         SET LOCAL chorus.entries = 1; INSERT INTO note VALUES (3); COMMIT"
    ))
    .await;
    let refused = async |db: &Db, sql: &str| {
        assert_eq!(
            db.sqlstate(&format!("{BEGIN}; SET LOCAL ROLE clerk; {sql}; COMMIT")).await,
            "0A000"
        );
        db.run("ROLLBACK").await;
    };
    refused(&db, "SET LOCAL chorus.entries = 5; DELETE FROM note").await;
    refused(&db, "DELETE FROM note; SET LOCAL chorus.entries = 9").await;
    refused(&db, "DELETE FROM note; SET TRANSACTION READ ONLY").await;
    refused(&cluster().await.node(1).connect_direct().await, "DELETE FROM note").await;

    let other = connect(2).await;
    catch_up(&other).await;
    assert_eq!(other.rows("SELECT * FROM note ORDER BY id").await, ["1|1", "3|NULL"]);
}

#[tokio::test]
async fn a_writer_cannot_import_its_snapshot() {
    let (exporter, db) = (connect(1).await, connect(1).await);
    let snapshot = exporter.value(&format!("{BEGIN}; SELECT pg_export_snapshot()")).await;
    let import = format!("{BEGIN}; SET TRANSACTION SNAPSHOT '{snapshot}'");
    db.run(&format!("{import}; TABLE visit; COMMIT")).await;
    assert_eq!(
        db.sqlstate(&format!("{import}; INSERT INTO visit VALUES (''); COMMIT")).await,
        "0A000"
    );
}
