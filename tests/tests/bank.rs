//! Transfers at REPEATABLE READ on three nodes, while nodes and their servers are killed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use pgchorus_tests::{Cluster, Db, wait_for};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio_postgres::Error;

const ACCOUNTS: usize = 12;
const OPENING_BALANCE: i64 = 1000;
const NODES: usize = 3;
const TELLERS: usize = 2 * NODES;
/// Commits that each node must make between two faults.
const COMMITS_BETWEEN_FAULTS: usize = 15;

#[derive(Default)]
struct Progress {
    commits: [AtomicUsize; NODES],
    stop: AtomicBool,
}

/// Transfer ids, by what the teller was told.
#[derive(Default)]
struct Receipts {
    committed: BTreeSet<String>,
    refused: BTreeSet<String>,
    conflicts: usize,
}

async fn reconnect(dsn: &str) -> Db {
    loop {
        match Db::try_connect(dsn).await {
            Ok(db) => return db,
            Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
        }
    }
}

/// Writes balances computed from what it read, so that a lost update changes the total.
async fn transfer(db: &Db, teller: usize, id: &str, random: &mut StdRng) -> Result<(), Error> {
    let from = random.random_range(0..ACCOUNTS);
    let to = (from + random.random_range(1..ACCOUNTS)) % ACCOUNTS;
    let amount: i64 = random.random_range(1..50);
    db.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ").await?;
    let mut changes = [(from, -amount), (to, amount)];
    changes.sort_unstable();
    for (account, change) in changes {
        let read = format!("SELECT balance FROM accounts WHERE id = {account}");
        let balance: i64 = db.query_one(&read, &[]).await?.get(0);
        let write = format!("UPDATE accounts SET balance = $1 WHERE id = {account}");
        db.execute(&write, &[&(balance + change)]).await?;
    }
    db.batch_execute(&format!(
        "INSERT INTO ledger VALUES ('{id}', {teller}, {from}, {to}, {amount});
         UPDATE tellers SET transfers = transfers + 1 WHERE id = {teller};
         COMMIT"
    ))
    .await
}

async fn teller(teller: usize, dsn: String, progress: Arc<Progress>) -> Receipts {
    let mut random = StdRng::seed_from_u64(teller as u64);
    let mut receipts = Receipts::default();
    let mut db = reconnect(&dsn).await;
    for serial in (0..).take_while(|_| !progress.stop.load(Relaxed)) {
        let id = format!("{teller}-{serial}");
        let Err(error) = transfer(&db, teller, &id, &mut random).await else {
            receipts.committed.insert(id);
            progress.commits[teller % NODES].fetch_add(1, Relaxed);
            continue;
        };
        match error.code().map(|code| code.code()) {
            Some(code @ ("40001" | "57P03")) => {
                receipts.refused.insert(id);
                receipts.conflicts += usize::from(code == "40001");
            }
            // The outcome is unknown.
            None | Some("08006" | "08007" | "57P01" | "57P02") => {}
            Some(_) => panic!("teller {teller}: {error:?}"),
        }
        if db.batch_execute("ROLLBACK").await.is_err() {
            db = reconnect(&dsn).await;
        }
    }
    receipts
}

/// Checks each snapshot's total, and returns how many transfers of each teller it held.
async fn auditor(dsn: String, progress: Arc<Progress>) -> Vec<Vec<i64>> {
    let mut snapshots = Vec::new();
    let mut db = reconnect(&dsn).await;
    while !progress.stop.load(Relaxed) {
        let audit = "BEGIN ISOLATION LEVEL REPEATABLE READ;
                     SELECT sum(balance) FROM accounts;
                     SELECT count(*) FROM ledger;
                     SELECT transfers FROM tellers ORDER BY id;
                     COMMIT";
        let Ok(rows) = db.try_rows(audit).await else {
            db = reconnect(&dsn).await;
            continue;
        };
        let numbers: Vec<i64> = rows.iter().map(|row| row.parse().expect("a number")).collect();
        assert_eq!(numbers[0], OPENING_BALANCE * ACCOUNTS as i64, "a partial transfer");
        assert_eq!(numbers[1], numbers[2..].iter().sum::<i64>(), "a partial transfer");
        snapshots.push(numbers[2..].to_vec());
        tokio::task::yield_now().await;
    }
    snapshots
}

async fn await_commits_on_every_node(progress: &Progress) {
    for commits in &progress.commits {
        let goal = commits.load(Relaxed) + COMMITS_BETWEEN_FAULTS;
        wait_for("transfers to commit", async || commits.load(Relaxed) >= goal).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn transfers_survive_restarts() {
    let cluster = Cluster::start().await;
    let schema = format!(
        "CREATE TABLE accounts (id int PRIMARY KEY, balance bigint);
         CREATE TABLE tellers (id int PRIMARY KEY, transfers bigint);
         CREATE TABLE ledger (id text PRIMARY KEY, teller int, payer int, payee int, amount int);
         INSERT INTO accounts SELECT g - 1, {OPENING_BALANCE} FROM generate_series(1, {ACCOUNTS}) g;
         INSERT INTO tellers SELECT g - 1, 0 FROM generate_series(1, {TELLERS}) g"
    );
    cluster.connect(0).await.run(&schema).await;
    cluster.settle().await;

    let progress = Arc::new(Progress::default());
    let dsn = |index: usize| cluster.node(index % NODES).dsn.clone();
    let tellers: Vec<_> =
        (0..TELLERS).map(|n| tokio::spawn(teller(n, dsn(n), progress.clone()))).collect();
    let auditors: Vec<_> =
        (0..NODES).map(|n| tokio::spawn(auditor(dsn(n), progress.clone()))).collect();
    for node in cluster.nodes() {
        await_commits_on_every_node(&progress).await;
        node.kill().await;
        node.start().await;
        await_commits_on_every_node(&progress).await;
        node.crash_postgres().await;
        node.start_postgres().await;
    }
    await_commits_on_every_node(&progress).await;
    progress.stop.store(true, Relaxed);

    let mut snapshots = Vec::new();
    for auditor in auditors {
        let seen = auditor.await.expect("the auditor found no fault");
        assert!(seen.len() >= COMMITS_BETWEEN_FAULTS, "only {} snapshots", seen.len());
        snapshots.extend(seen);
    }
    snapshots.sort_by_key(|counts| counts.iter().sum::<i64>());
    for pair in snapshots.windows(2) {
        let ordered = pair[0].iter().zip(&pair[1]).all(|(earlier, later)| earlier <= later);
        assert!(ordered, "snapshots in contradictory order: {pair:?}");
    }

    let receipts = futures_util::future::try_join_all(tellers).await.expect("no teller failed");
    cluster.assert_converged().await;
    let db = cluster.connect(0).await;
    let ledger: BTreeSet<String> = db.rows("SELECT id FROM ledger").await.into_iter().collect();
    for teller in &receipts {
        assert_eq!(teller.committed.difference(&ledger).next(), None, "a commit was lost");
        assert_eq!(teller.refused.intersection(&ledger).next(), None, "a refusal committed");
    }
    assert!(receipts.iter().any(|teller| teller.conflicts > 0), "the tellers never met");
    let unexplained = format!(
        "SELECT id FROM accounts a WHERE balance <> {OPENING_BALANCE}
             + (SELECT coalesce(sum(amount), 0) FROM ledger WHERE payee = a.id)
             - (SELECT coalesce(sum(amount), 0) FROM ledger WHERE payer = a.id)"
    );
    assert_eq!(db.rows(&unexplained).await, [""; 0], "an update was lost or applied twice");
}
