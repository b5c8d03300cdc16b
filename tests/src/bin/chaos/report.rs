//! Prints a run's figures, and saves its evidence.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::Duration;

use serde::Serialize;

use crate::check::Verdict;
use crate::faults::Nemesis;
use crate::history::{Outcome, Txn};
use crate::testbed::Testbed;

pub fn faults(nemesis: &Nemesis, testbed: &Testbed, elapsed: Duration) {
    let Nemesis { inflicted, rounds, rounds_survived, slowest_healing, .. } = nemesis;
    let (by_nodes, by_servers) = testbed.bytes_lost.get();
    let stops: u32 = testbed.machines.iter().map(|machine| machine.stops_when_full.get()).sum();
    println!("\n{} faults in {elapsed:.0?}: {inflicted:?}", nemesis.count());
    println!("{rounds} rounds; in {rounds_survived}, the other nodes had to commit before healing");
    println!("Longest time from healing to a commit on every node: {slowest_healing:.1?}");
    println!("Unflushed bytes lost: {by_nodes} by nodes, {by_servers} by servers");
    println!("Nodes that stopped for a full disk: {stops}");
}

pub fn outcomes(history: &[Txn], verdict: &Verdict) {
    let mut counts = BTreeMap::<String, usize>::new();
    for txn in history {
        let detail = match (&txn.error, txn.outcome) {
            (Some((code, _)), _) => code,
            (None, Outcome::Committed) if txn.writes() => "writing",
            (None, Outcome::Committed) => "reading",
            (None, _) => "connection lost",
        };
        *counts.entry(format!("{:?}, {detail}", txn.outcome)).or_default() += 1;
    }
    println!("\n{} transactions: {counts:#?}", history.len());
    println!("Of unknown outcome, and committed: {}", verdict.unknown_but_committed);
    println!("Reads and appends checked for staleness: {}", verdict.fresh_views);
    println!("The servers are equal. Anomalies: {}", verdict.anomalies.len());
}

/// One line of JSON for each value.
pub fn save(path: &Path, values: &[impl Serialize]) {
    let line = |value| serde_json::to_string(value).expect("plain data") + "\n";
    fs::write(path, values.iter().map(line).collect::<String>()).expect("the folder is writable");
}
