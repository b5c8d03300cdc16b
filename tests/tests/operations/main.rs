//! Joining, removing, promoting and self-repair, on real processes.

mod backup;
mod joining;
mod promotion;
mod repair;
mod site;
mod verify;

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use pgchorus_tests::{Db, Finished, Node, finish, http_get, pgchorus, wait_for};
use tokio::task::JoinHandle;
use tokio_postgres::error::SqlState;

/// Runs `pgchorus ARGS` with a node's configuration.
async fn command(node: &Node, args: &[&str]) -> Finished {
    finish(pgchorus().args(args).arg("--config").arg(&node.config)).await
}

#[track_caller]
fn assert_says(text: &str, phrase: &str) {
    assert!(text.contains(phrase), "no {phrase:?} in:\n{text}");
}

fn data_dir(node: &Node) -> PathBuf {
    node.config.with_file_name("data")
}

/// The files of a node's log, oldest first.
fn log_files(node: &Node) -> Vec<PathBuf> {
    let files = fs::read_dir(data_dir(node).join("log")).expect("the log's folder");
    let mut files: Vec<_> = files.map(|file| file.expect("a file").path()).collect();
    files.sort();
    files
}

fn log_size(node: &Node) -> u64 {
    folder_size(node, "log")
}

/// Zero if the data directory has no such folder.
fn folder_size(node: &Node, folder: &str) -> u64 {
    let files = fs::read_dir(data_dir(node).join(folder)).into_iter().flatten().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
}

fn copies_taken(node: &Node) -> usize {
    node.log().matches("copied the database of").count()
}

/// Commits about that many MiB, in writesets of a quarter each, and leaves a table of one row.
async fn write_ballast(db: &Db, mebibytes: usize) {
    db.run("CREATE TABLE IF NOT EXISTS ballast AS SELECT '' AS text").await;
    for round in 0..4 * mebibytes {
        db.run(&format!("UPDATE ballast SET text = repeat(md5('{round}'), 4096)")).await;
    }
}

/// Waits until the node has halted, and asserts that it tells everybody why.
async fn assert_halts(node: &Node, why: &str) {
    wait_for(&format!("{} to halt", node.name), async || {
        assert!(node.is_running(), "{}", node.log());
        let Err(refusal) = Db::try_connect(&node.dsn).await else { return false };
        refusal.as_db_error().is_some_and(|refusal| {
            *refusal.code() == SqlState::CANNOT_CONNECT_NOW && refusal.message().contains(why)
        })
    })
    .await;
    let (status, health) = http_get(&node.http, "/health").await.expect("an answer");
    assert_eq!(status, 503);
    assert_says(&health, why);
    assert_says(&health, "join --replace");
    assert_says(&node.log(), why);
    assert!(!node.is_ready().await);
}

/// A client that runs one statement over and over. It may lose conflicts, and fail in no other way.
struct Writer {
    commits: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
    task: JoinHandle<()>,
}

impl Writer {
    async fn start(node: &Node, sql: &'static str) -> Self {
        let db = node.connect().await;
        let (commits, stop) = (Arc::<AtomicU64>::default(), Arc::<AtomicBool>::default());
        let (counted, stopped) = (commits.clone(), stop.clone());
        let task = tokio::spawn(async move {
            while !stopped.load(Ordering::SeqCst) {
                match db.try_rows(sql).await {
                    Ok(_) => drop(counted.fetch_add(1, Ordering::SeqCst)),
                    // A firm copy cancels a statement that waits for its locks.
                    Err(error) => assert!(
                        [SqlState::T_R_SERIALIZATION_FAILURE, SqlState::QUERY_CANCELED]
                            .iter()
                            .any(|code| error.code() == Some(code)),
                        "{sql}: {error:?}"
                    ),
                }
                tokio::time::sleep(std::time::Duration::from_millis(10)).await;
            }
        });
        let writer = Self { commits, stop, task };
        writer.await_progress().await;
        writer
    }

    async fn await_progress(&self) {
        let before = self.commits.load(Ordering::SeqCst);
        wait_for("more commits", async || {
            assert!(!self.task.is_finished(), "the writer failed");
            self.commits.load(Ordering::SeqCst) > before + 1
        })
        .await;
    }

    /// Returns how often it committed.
    async fn finish(self) -> u64 {
        self.stop.store(true, Ordering::SeqCst);
        self.task.await.expect("the writer did not fail");
        self.commits.load(Ordering::SeqCst)
    }
}
