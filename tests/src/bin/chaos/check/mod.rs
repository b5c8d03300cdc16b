//! Judges a history against its isolation level, in time about linear in its length.

mod cycles;
mod freshness;
mod lists;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use crate::history::{Ending, Isolation, Outcome, Step, Txn};
use lists::Lists;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An acknowledged commit is missing, or a part of any commit is.
    Lost,
    /// A transaction took effect although it was told that it had not.
    Phantom,
    Duplicate,
    /// A list held what nobody wrote, or in another order than at the end.
    Garbled,
    /// A transaction missed its own write.
    OwnWrite,
    /// Money appeared or vanished.
    Balance,
    /// A cycle of overwrites.
    G0,
    /// A read of a write that did not commit.
    G1a,
    /// A read of a write that was not its transaction's last.
    G1b,
    /// A cycle of overwrites and reads.
    G1c,
    /// A cycle with one missed write.
    GSingle,
    /// A cycle with several missed writes, no two of them in a row.
    LongFork,
    /// A connection went back behind its own commits or reads.
    StaleSession,
    /// A transaction that was promised fresh data missed a commit acknowledged before its start.
    StaleRead,
    /// Under SERIALIZABLE, any other cycle of committed writers, such as write skew.
    G2,
    /// The same, through a transaction that only read.
    ReadOnlyAnomaly,
}

#[derive(Debug)]
pub struct Anomaly {
    pub kind: Kind,
    pub detail: String,
}

#[derive(Default)]
pub struct Verdict {
    pub anomalies: Vec<Anomaly>,
    /// How many transactions of unknown outcome turned out to have committed.
    pub unknown_but_committed: usize,
    /// How many views of lists had to be fresh.
    pub fresh_views: usize,
}

impl Verdict {
    fn note(&mut self, kind: Kind, detail: String) {
        self.anomalies.push(Anomaly { kind, detail });
    }
}

pub fn check(history: &[Txn], ending: &Ending, isolation: Isolation) -> Verdict {
    let mut verdict = Verdict::default();
    let lists = Lists::recover(history, ending, &mut verdict);
    for txn in history {
        check_outcome(txn, &lists, &mut verdict);
    }
    check_receipts(history, ending, &lists, &mut verdict);
    check_bank(history, ending, &lists, &mut verdict);
    let edges = lists.dependencies(&mut verdict);
    let is_snapshot_isolated = cycles::check_snapshots(history, &edges, &mut verdict);
    if is_snapshot_isolated && isolation == Isolation::Serializable {
        let committed = |txn: &Txn| txn.outcome == Outcome::Committed || lists.took_effect(txn.id);
        cycles::check_serial(history, &edges, committed, &mut verdict);
    }
    freshness::check(history, &mut verdict);
    verdict
}

fn check_outcome(txn: &Txn, lists: &Lists, verdict: &mut Verdict) {
    let Txn { id, outcome, error, .. } = txn;
    match (outcome, lists.took_effect(*id)) {
        (Outcome::Aborted, true) => {
            return verdict.note(Kind::Phantom, format!("T{id} committed after {error:?}"));
        }
        (Outcome::Aborted | Outcome::Unknown, false) => return,
        (Outcome::Unknown, true) => verdict.unknown_but_committed += 1,
        (Outcome::Committed, _) => {}
    }
    for (_, view) in txn.appends().filter(|(item, _)| !lists.contains(*item)) {
        verdict.note(Kind::Lost, format!("the append of T{id} that left {view:?}"));
    }
}

/// Each transaction that took effect has one receipt, either swept up or still there.
fn check_receipts(history: &[Txn], ending: &Ending, lists: &Lists, verdict: &mut Verdict) {
    let effective = history.iter().filter(|txn| lists.took_effect(txn.id));
    let swept = effective.flat_map(|txn| &txn.steps).flat_map(|step| match step {
        Step::Sweep(receipts) => receipts.as_slice(),
        _ => &[],
    });
    let mut counts = HashMap::<u64, usize>::new();
    for &id in swept.chain(&ending.receipts) {
        *counts.entry(id).or_default() += 1;
    }
    for Txn { id, .. } in history {
        let count = counts.remove(id).unwrap_or(0);
        let kind = match (lists.took_effect(*id), count) {
            (true, 1) | (false, 0) => continue,
            (true, 0) => Kind::Lost,
            (true, _) => Kind::Duplicate,
            (false, _) => Kind::Phantom,
        };
        verdict.note(kind, format!("T{id} has {count} receipts"));
    }
    for id in counts.keys() {
        verdict.note(Kind::Garbled, format!("a receipt of T{id}, which never ran"));
    }
}

fn check_bank(history: &[Txn], ending: &Ending, lists: &Lists, verdict: &mut Verdict) {
    let mut expected = vec![0; ending.balances.len()];
    for txn in history {
        for step in &txn.steps {
            match *step {
                Step::Audit(total) if total != 0 => {
                    verdict.note(Kind::Balance, format!("T{} saw a total of {total}", txn.id));
                }
                Step::Deposit { account, amount } if lists.took_effect(txn.id) => {
                    expected[account] += amount;
                }
                _ => {}
            }
        }
    }
    if expected != ending.balances {
        let detail = format!("the balances are {:?} instead of {expected:?}", ending.balances);
        verdict.note(Kind::Balance, detail);
    }
}
