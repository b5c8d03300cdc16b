//! Finds the cycles of dependencies that an isolation level forbids.
//!
//! Each transaction is two events, its snapshot and then its commit. One that sees or overwrites
//! another took its snapshot after that commit; one that misses a write took it before. The
//! history is allowed exactly if the events can be put in an order. Write skew can be: both
//! snapshots, then both commits. SERIALIZABLE also puts the whole of a transaction before any
//! whose write it missed.

use std::collections::VecDeque;

use super::{Kind, Verdict};
use crate::history::{Isolation, Txn};

/// Why `to` comes after `from`. Each stage of the search admits one more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Overwritten,
    Read,
    /// `from` did not see the write of `to`.
    Missed,
    /// On one connection.
    Followed,
}

/// Between indexes of the history.
pub struct Edge {
    pub from: usize,
    pub reason: Reason,
    pub to: usize,
}

/// For each event, those that must come before it, and the edge that says so.
type Graph<'a> = Vec<Vec<(usize, Option<&'a Edge>)>>;

/// Notes one cycle of the most basic kind that there is. Returns whether there is none.
pub fn check_snapshots(history: &[Txn], edges: &[Edge], verdict: &mut Verdict) -> bool {
    for stage in [Reason::Overwritten, Reason::Read, Reason::Missed, Reason::Followed] {
        let admitted = edges.iter().filter(|edge| edge.reason <= stage);
        let graph = events(history.len(), admitted, Isolation::RepeatableRead);
        let Some(event) = event_on_cycle(&graph) else { continue };
        let cycle = shortest_cycle(&graph, event);
        let misses = cycle.iter().filter(|edge| edge.reason == Reason::Missed).count();
        let kind = match stage {
            Reason::Overwritten => Kind::G0,
            Reason::Read => Kind::G1c,
            Reason::Missed if misses == 1 => Kind::GSingle,
            Reason::Missed => Kind::LongFork,
            Reason::Followed => Kind::StaleSession,
        };
        verdict.note(kind, describe(history, &cycle));
        return false;
    }
    true
}

/// Notes one cycle among the transactions that committed. The others were promised no place in
/// the serial order.
pub fn check_serial(
    history: &[Txn],
    edges: &[Edge],
    committed: impl Fn(&Txn) -> bool,
    verdict: &mut Verdict,
) {
    let admitted = edges.iter().filter(|Edge { from, reason, to }| {
        *reason != Reason::Followed && committed(&history[*from]) && committed(&history[*to])
    });
    let graph = events(history.len(), admitted, Isolation::Serializable);
    let Some(event) = event_on_cycle(&graph) else { return };
    let cycle = shortest_cycle(&graph, event);
    let all_write = cycle.iter().all(|edge| history[edge.from].writes());
    let kind = if all_write { Kind::G2 } else { Kind::ReadOnlyAnomaly };
    verdict.note(kind, describe(history, &cycle));
}

fn describe(history: &[Txn], cycle: &[&Edge]) -> String {
    let step = |edge: &&Edge| format!("T{} -{:?}-> ", history[edge.from].id, edge.reason);
    cycle.iter().map(step).collect::<String>() + "the first"
}

fn events<'a>(
    txns: usize,
    edges: impl Iterator<Item = &'a Edge>,
    isolation: Isolation,
) -> Graph<'a> {
    let (snapshot, commit) = (|txn: usize| 2 * txn, |txn: usize| 2 * txn + 1);
    let mut graph: Graph =
        (0..txns).flat_map(|txn| [vec![], vec![(snapshot(txn), None)]]).collect();
    for edge in edges {
        let (earlier, later) = match edge.reason {
            Reason::Missed if isolation == Isolation::RepeatableRead => {
                (snapshot(edge.from), commit(edge.to))
            }
            _ => (commit(edge.from), snapshot(edge.to)),
        };
        graph[later].push((earlier, Some(edge)));
    }
    graph
}

/// A depth-first search with a stack of its own, since a path can be as long as the history.
fn event_on_cycle(graph: &Graph) -> Option<usize> {
    let (mut is_seen, mut is_done) = (vec![false; graph.len()], vec![false; graph.len()]);
    for root in 0..graph.len() {
        if std::mem::replace(&mut is_seen[root], true) {
            continue;
        }
        let mut path = vec![(root, graph[root].iter())];
        while let Some((event, unexplored)) = path.last_mut() {
            match unexplored.next() {
                None => {
                    is_done[*event] = true;
                    path.pop();
                }
                Some(&(next, _)) if is_done[next] => {}
                Some(&(next, _)) if is_seen[next] => return Some(next),
                Some(&(next, _)) => {
                    is_seen[next] = true;
                    path.push((next, graph[next].iter()));
                }
            }
        }
    }
    None
}

fn shortest_cycle<'a>(graph: &Graph<'a>, start: usize) -> Vec<&'a Edge> {
    let (mut successor, mut queue) = (vec![None; graph.len()], VecDeque::from([start]));
    while let Some(later) = queue.pop_front() {
        for &(earlier, edge) in &graph[later] {
            if successor[earlier].is_none() {
                successor[earlier] = Some((later, edge));
                queue.push_back(earlier);
            }
        }
    }
    let (mut cycle, mut event) = (Vec::new(), start);
    while let Some((later, edge)) = successor[event].take() {
        cycle.extend(edge);
        event = later;
    }
    cycle
}
