//! Declared constraints hold when two nodes write at once.

use pgchorus_tests::{Cluster, Db};

struct Race {
    schema: &'static str,
    sides: [&'static str; 2],
    both_commit: bool,
}

const fn one(schema: &'static str, first: &'static str, second: &'static str) -> Race {
    Race { schema, sides: [first, second], both_commit: false }
}

const fn both(schema: &'static str, first: &'static str, second: &'static str) -> Race {
    Race { schema, sides: [first, second], both_commit: true }
}

const FAMILY: &str = "CREATE TABLE p (id int PRIMARY KEY, n int); INSERT INTO p VALUES (1), (2);
    CREATE TABLE c (p bigint REFERENCES p ON DELETE CASCADE)";
const PARTED: &str = "CREATE TABLE p (id int PRIMARY KEY) PARTITION BY LIST (id);
    CREATE TABLE p0 PARTITION OF p DEFAULT; INSERT INTO p VALUES (1);
    CREATE TABLE c (p int REFERENCES p INITIALLY DEFERRED)";
const NAMES: &str = "CREATE TABLE t (name text, live bool);
    CREATE UNIQUE INDEX ON t (trim(name)) WHERE live";
const BARE: &str = "CREATE TABLE t (n int); INSERT INTO t VALUES (1), (2)";
const ROOMS: &str = "CREATE TABLE t (room int4range, nights int4range,
    EXCLUDE USING gist (room WITH =, nights WITH &&))";

const RACES: &[Race] = &[
    one(
        "CREATE TABLE t (k interval PRIMARY KEY)",
        "INSERT INTO t VALUES ('1 hour')",
        "INSERT INTO t VALUES ('60 min')",
    ),
    one(
        "CREATE TYPE side AS ENUM ('l'); CREATE TABLE t (k side UNIQUE INITIALLY DEFERRED)",
        "INSERT INTO t VALUES ('l')",
        "INSERT INTO t VALUES ('l')",
    ),
    one(
        "CREATE TABLE t (k int UNIQUE NULLS NOT DISTINCT)",
        "INSERT INTO t VALUES (NULL)",
        "INSERT INTO t VALUES (NULL)",
    ),
    one(NAMES, "INSERT INTO t VALUES (' a', true)", "INSERT INTO t VALUES ('a ', true)"),
    both(NAMES, "INSERT INTO t VALUES ('a', true)", "INSERT INTO t VALUES ('a', false)"),
    one(FAMILY, "INSERT INTO c VALUES (1)", "DELETE FROM p WHERE id = 1"),
    one(FAMILY, "INSERT INTO c VALUES (1)", "UPDATE p SET id = 3 WHERE id = 1"),
    both(FAMILY, "INSERT INTO c VALUES (1)", "INSERT INTO c VALUES (1); UPDATE p SET n = 1"),
    one(PARTED, "INSERT INTO c VALUES (1)", "DELETE FROM p0"),
    one(
        ROOMS,
        "INSERT INTO t VALUES ('[1,1]', '[1,3)')",
        "INSERT INTO t VALUES ('[1,2)', '[2,4)')",
    ),
    both(
        ROOMS,
        "INSERT INTO t VALUES ('[1,1]', '[1,3)')",
        "INSERT INTO t VALUES ('[2,2]', '[1,3)')",
    ),
    one(BARE, "UPDATE t SET n = 3 WHERE n = 1", "DELETE FROM t WHERE n = 1"),
    both(BARE, "UPDATE t SET n = 3 WHERE n = 1", "UPDATE t SET n = 3 WHERE n = 2"),
    both(BARE, "INSERT INTO t VALUES (1)", "INSERT INTO t VALUES (1)"),
];

async fn commits(db: &Db) -> bool {
    let Err(error) = db.try_rows("COMMIT").await else { return true };
    let code = error.code().expect("the server's error").code();
    assert!(code == "40001" || code.starts_with("23"), "{error:?}");
    false
}

#[tokio::test]
async fn of_two_writes_that_cannot_both_stand_one_commits() {
    let cluster = Cluster::start_with(&["--nodes", "2"]).await;
    let dbs = [cluster.connect(0).await, cluster.connect(1).await];
    for db in &dbs {
        // A replay would hide a needless conflict.
        db.run("SET chorus.retry = off").await;
    }
    // Who commits first, with time for that to reach the other node. With `None`, both ask at once.
    let orders = [Some(0), Some(1), None];
    let rounds = || RACES.iter().flat_map(|race| orders.map(|first| (race, first))).enumerate();
    for (round, (race, _)) in rounds() {
        let schema = format!("CREATE SCHEMA r{round}; SET search_path = r{round}; {}", race.schema);
        dbs[0].run(&schema).await;
    }
    cluster.settle().await;

    for (round, (race, first)) in rounds() {
        for (db, sql) in dbs.iter().zip(race.sides) {
            db.run(&format!("BEGIN; SET LOCAL search_path = r{round}; {sql}")).await;
        }
        let outcomes = if let Some(first) = first {
            assert!(commits(&dbs[first]).await, "{:?}", race.sides);
            cluster.settle().await;
            (true, commits(&dbs[1 - first]).await)
        } else {
            tokio::join!(commits(&dbs[0]), commits(&dbs[1]))
        };
        let committed = u8::from(outcomes.0) + u8::from(outcomes.1);
        assert_eq!(committed, 1 + u8::from(race.both_commit), "{:?}, {first:?} first", race.sides);
    }
    cluster.assert_converged().await;
}

#[tokio::test]
async fn the_first_deferred_constraint_is_checked_before_certification() {
    let cluster = Cluster::start_with(&["--nodes", "2"]).await;
    let other = cluster.connect(0).await;
    other
        .run(
            "CREATE TABLE plain (n int);
         CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
             CREATE TABLE late (n int UNIQUE INITIALLY DEFERRED);
             INSERT INTO late VALUES (1), (new.n);
             RETURN NULL;
         END$$;
         CREATE TRIGGER late AFTER INSERT ON plain FOR EACH ROW EXECUTE FUNCTION late()",
        )
        .await;
    cluster.settle().await;
    // From its start a node knows that the schema defers nothing.
    cluster.node(1).restart().await;
    let db = cluster.connect(1).await;
    assert_eq!(db.sqlstate("INSERT INTO plain VALUES (1)").await, "23505");
    db.run("INSERT INTO plain VALUES (2)").await;
    cluster.settle().await;
    for db in [&db, &other] {
        assert_eq!(db.sqlstate("INSERT INTO late VALUES (3), (3)").await, "23505");
    }
    cluster.assert_converged().await;
}
