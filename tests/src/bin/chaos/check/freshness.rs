//! Finds reads that missed a commit which was acknowledged before they began.

use std::collections::HashMap;

use super::{Kind, Verdict};
use crate::history::{Outcome, Step, Txn};

/// An append whose commit was acknowledged.
struct Acknowledged {
    at: u64,
    /// Of the list, with this append.
    length: usize,
    txn: u64,
}

/// One clock times all clients. A transaction that failed later is judged too.
pub fn check(history: &[Txn], verdict: &mut Verdict) {
    let records = records(history);
    for txn in history.iter().filter(|txn| txn.is_fresh) {
        for (index, step) in txn.steps.iter().enumerate() {
            let (Step::Read(view) | Step::Append(view)) = step else { continue };
            verdict.fresh_views += 1;
            let records = records.get(&view.key).map_or(&[][..], Vec::as_slice);
            let earlier = &records[..records.partition_point(|it| it.at < txn.span.0)];
            let own = txn.appends().filter(|(item, it)| it.key == view.key && item.step() <= index);
            if let Some(due) = earlier.last()
                && view.length < due.length + own.count()
            {
                let (reader, writer, age) = (txn.id, due.txn, txn.span.0 - due.at);
                let detail = format!("T{reader} began {age} ms after T{writer}, and saw {view:?}");
                verdict.note(Kind::StaleRead, detail);
            }
        }
    }
}

/// By key and in order of time, the acknowledgements that set a new greatest length.
fn records(history: &[Txn]) -> HashMap<usize, Vec<Acknowledged>> {
    let mut committed: Vec<_> =
        history.iter().filter(|txn| txn.outcome == Outcome::Committed).collect();
    committed.sort_by_key(|txn| txn.span.1);
    let mut records = HashMap::<usize, Vec<Acknowledged>>::new();
    for txn in committed {
        for (_, view) in txn.appends() {
            let records = records.entry(view.key).or_default();
            if records.last().is_none_or(|record| record.length < view.length) {
                records.push(Acknowledged { at: txn.span.1, length: view.length, txn: txn.id });
            }
        }
    }
    records
}
