//! Starts real clusters for the tests and benchmarks.
//!
//! ```no_run
//! use pgchorus_tests::Cluster;
//!
//! # async fn example() {
//! let cluster = Cluster::start().await;
//! let first = cluster.connect(0).await;
//! first.run("CREATE TABLE t (id int PRIMARY KEY); INSERT INTO t VALUES (1)").await;
//! cluster.settle().await;
//!
//! let second = cluster.connect(1).await;
//! assert_eq!(second.value("SELECT count(*) FROM t").await, "1");
//! assert_eq!(second.sqlstate("INSERT INTO t VALUES (1)").await, "23505");
//!
//! cluster.node(2).kill().await;
//! first.run("DELETE FROM t").await;
//! cluster.node(2).start().await;
//! cluster.assert_converged().await;
//! # }
//! ```
//!
//! | To | Use |
//! |---|---|
//! | start a cluster | [`Cluster::start`], [`Cluster::start_with`], or [`Cluster::shared`] for one per test program |
//! | run SQL | [`Cluster::connect`] through a node, [`Node::connect_direct`] to its server, then [`Db`] |
//! | wait | [`Cluster::settle`] for replication, [`wait_for`] for anything else |
//! | compare | [`Cluster::assert_converged`]; [`Cluster::assert_matches`] against a [`plain_server`] |
//! | cause faults | [`Node::kill`], [`Node::pause`], [`Node::crash_postgres`] and their opposites |
//! | change settings | [`Node::reconfigure`], [`Node::reload`], [`Node::edit_config`] |
//! | observe | [`Node::metric`], [`Node::log`], [`Node::memory`] |
//! | run programs | [`psql`], [`pgbench`], [`pg_tool`], [`pgchorus`], and [`Background`] for long ones |
//! | speak the protocol itself | [`wire`] |
//!
//! Nodes are numbered from 0, and node 0 is the sequencer. Helpers panic when they fail, and a
//! panic prints the end of the logs of the cluster that its thread used last. No process or file
//! outlives a test program, even one that is killed.
//!
//! A cluster's database has one table of the harness's own, in the schema `harness`. Leave it
//! alone, and leave it out of dumps.
//!
//! The program under test is `$PGCHORUS`, or else the `pgchorus` built beside the test: run
//! `cargo build` first. `$PG_BIN` chooses the PostgreSQL, and `$PGCHORUS_TEST_PROTOCOL` the
//! protocol of every cluster whose test names none.

mod background;
mod chromium;
mod cluster;
mod contents;
mod db;
pub mod drivers;
mod node;
mod programs;
pub mod report;
mod wait;
pub mod wire;

pub use background::Background;
pub use chromium::Chromium;
pub use cluster::Cluster;
pub use contents::Contents;
pub use db::Db;
pub use local_postgres::{Scratch, Server, free_port, free_ports};
pub use nix::sys::signal::Signal;
pub use node::{Memory, Node, edit_toml, http_get};
pub use programs::{
    Finished, copy_folder, finish, pg_bin, pg_major, pg_tool, pgbench, pgchorus, plain_server, psql,
};
pub use wait::{PATIENCE, wait_for, wait_for_up_to, within};
