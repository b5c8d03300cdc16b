//! Plants each anomaly in a small history, and sees that it alone is reported.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::{Kind, check};
use crate::history::Outcome::{Aborted, Committed, Unknown};
use crate::history::{Ending, Item, Outcome, Step, Txn, View};

const X: usize = 0;
const Y: usize = 1;
const TAIL: usize = 3;

/// Item 21 is what T2 appended in its step 1.
fn view(key: usize, items: &[u64]) -> View {
    let tail = items[items.len().saturating_sub(TAIL)..].iter().copied().map(Item).collect();
    View { key, length: items.len(), tail }
}

fn read(key: usize, items: &[u64]) -> Step {
    Step::Read(view(key, items))
}

fn append(key: usize, items: &[u64]) -> Step {
    Step::Append(view(key, items))
}

fn txn(id: u64, outcome: Outcome, steps: &[Step]) -> Txn {
    Txn { id, node: 0, follows: None, span: (0, 0), steps: steps.to_vec(), outcome, error: None }
}

/// With one receipt for each transaction in the lists.
fn ending(x: &[u64], y: &[u64]) -> Ending {
    let mut receipts: Vec<_> = x.iter().chain(y).map(|item| Item(*item).txn()).collect();
    receipts.sort_unstable();
    receipts.dedup();
    Ending { lists: vec![view(X, x), view(Y, y)], balances: vec![0, 0], receipts }
}

#[track_caller]
fn assert_finds(expected: &[Kind], history: &[Txn], ending: &Ending) {
    let anomalies = check(history, ending).anomalies;
    let kinds: Vec<_> = anomalies.iter().map(|anomaly| anomaly.kind).collect();
    assert_eq!(kinds, expected, "{anomalies:#?}");
}

#[test]
fn write_skew_is_allowed() {
    let history = [
        txn(1, Committed, &[read(Y, &[]), append(X, &[11])]),
        txn(2, Committed, &[read(X, &[]), append(Y, &[21])]),
    ];
    assert_finds(&[], &history, &ending(&[11], &[21]));
}

#[test]
fn each_outcome_binds_the_ending() {
    for (outcome, if_present, if_absent) in [
        (Committed, &[][..], &[Kind::Lost][..]),
        (Aborted, &[Kind::Phantom], &[]),
        (Unknown, &[], &[]),
    ] {
        let history = [txn(1, outcome, &[append(X, &[10])])];
        assert_finds(if_present, &history, &ending(&[10], &[]));
        assert_finds(if_absent, &history, &ending(&[], &[]));
    }
}

#[test]
fn half_a_commit_is_lost_even_if_nobody_was_told() {
    let history = [txn(1, Unknown, &[append(X, &[10]), append(Y, &[11])])];
    assert_finds(&[Kind::Lost], &history, &ending(&[10], &[]));
}

#[test]
fn an_overwritten_commit_is_lost_long_after_it_left_the_tail() {
    let items = [20, 30, 40, 50, 60, 70, 80];
    let mut history = vec![txn(1, Committed, &[append(X, &[10])])];
    history.extend((1..=7).map(|n| txn(n as u64 + 1, Committed, &[append(X, &items[..n])])));
    assert_finds(&[Kind::Lost], &history, &ending(&items, &[]));
}

#[test]
fn a_commit_happens_once() {
    let history = [txn(1, Committed, &[append(X, &[10])])];
    assert_finds(&[Kind::Duplicate], &history, &ending(&[10, 10], &[]));
    for (receipts, kind) in
        [(vec![1, 1], Kind::Duplicate), (vec![], Kind::Lost), (vec![1, 9], Kind::Garbled)]
    {
        assert_finds(&[kind], &history, &Ending { receipts, ..ending(&[10], &[]) });
    }
}

#[test]
fn swept_receipts_count_if_the_sweep_committed() {
    let history = [
        txn(1, Committed, &[append(X, &[10])]),
        txn(2, Unknown, &[append(Y, &[20]), Step::Sweep(vec![1])]),
    ];
    assert_finds(&[], &history, &ending(&[10], &[]));
    assert_finds(&[], &history, &Ending { receipts: vec![2], ..ending(&[10], &[20]) });
    assert_finds(&[Kind::Duplicate], &history, &ending(&[10], &[20]));
    assert_finds(
        &[Kind::Phantom],
        &history,
        &Ending { receipts: vec![1, 2], ..ending(&[10], &[]) },
    );
}

#[test]
fn g0() {
    let history = [
        txn(1, Committed, &[append(X, &[10]), append(Y, &[21, 11])]),
        txn(2, Committed, &[append(X, &[10, 20]), append(Y, &[21])]),
    ];
    assert_finds(&[Kind::G0], &history, &ending(&[10, 20], &[21, 11]));
}

#[test]
fn g1a() {
    for outcome in [Aborted, Unknown] {
        let history = [txn(1, outcome, &[append(X, &[10])]), txn(2, Committed, &[read(X, &[10])])];
        assert_finds(&[Kind::G1a], &history, &ending(&[], &[]));
    }
}

#[test]
fn g1b() {
    let history = [
        txn(1, Committed, &[append(X, &[10]), append(X, &[10, 11])]),
        txn(2, Committed, &[read(X, &[10])]),
    ];
    assert_finds(&[Kind::G1b], &history, &ending(&[10, 11], &[]));
}

#[test]
fn g1c() {
    let history = [
        txn(1, Committed, &[append(X, &[10]), read(Y, &[20])]),
        txn(2, Committed, &[append(Y, &[20]), read(X, &[10])]),
    ];
    assert_finds(&[Kind::G1c], &history, &ending(&[10], &[20]));
}

#[test]
fn g_single() {
    let writer = txn(1, Committed, &[append(X, &[10]), append(Y, &[11])]);
    for (outcome, steps) in [
        (Committed, [read(X, &[]), read(Y, &[11])]),
        (Committed, [read(X, &[]), read(X, &[10])]),
        (Aborted, [read(X, &[10]), read(Y, &[])]),
    ] {
        let history = [writer.clone(), txn(2, outcome, &steps)];
        assert_finds(&[Kind::GSingle], &history, &ending(&[10], &[11]));
    }
}

#[test]
fn long_fork() {
    let history = [
        txn(1, Committed, &[append(X, &[10])]),
        txn(2, Committed, &[append(Y, &[20])]),
        txn(3, Committed, &[read(X, &[10]), read(Y, &[])]),
        txn(4, Committed, &[read(X, &[]), read(Y, &[20])]),
    ];
    assert_finds(&[Kind::LongFork], &history, &ending(&[10], &[20]));
}

#[test]
fn only_another_connection_may_be_behind() {
    let mut history = [txn(1, Committed, &[append(X, &[10])]), txn(2, Committed, &[read(X, &[])])];
    assert_finds(&[], &history, &ending(&[10], &[]));
    history[1].follows = Some(1);
    assert_finds(&[Kind::StaleSession], &history, &ending(&[10], &[]));
}

#[test]
fn a_view_holds_real_items_in_their_order_and_then_its_own() {
    let writers =
        [txn(1, Committed, &[append(X, &[10])]), txn(2, Committed, &[append(X, &[10, 20])])];
    for (kind, steps) in [
        (Kind::Garbled, vec![read(X, &[20, 10])]),
        (Kind::Garbled, vec![read(X, &[90])]),
        (Kind::OwnWrite, vec![append(Y, &[30]), read(Y, &[])]),
    ] {
        let history = [&writers[..], &[txn(3, Aborted, &steps)]].concat();
        assert_finds(&[kind], &history, &ending(&[10, 20], &[]));
    }
}

#[test]
fn money_is_conserved() {
    let deposit = |account, amount| Step::Deposit { account, amount };
    let history = [txn(1, Unknown, &[append(X, &[10]), deposit(0, -5), deposit(1, 5)])];
    assert_finds(&[], &history, &ending(&[], &[]));
    assert_finds(&[], &history, &Ending { balances: vec![-5, 5], ..ending(&[10], &[]) });
    assert_finds(&[Kind::Balance], &history, &ending(&[10], &[]));
    assert_finds(&[Kind::Balance], &[txn(1, Committed, &[Step::Audit(5)])], &ending(&[], &[]));
}

#[test]
fn one_bad_read_is_found_among_thirty_thousand_stale_ones() {
    let mut random = StdRng::seed_from_u64(1);
    let (mut lists, mut lengths, mut history) = ([vec![], vec![]], vec![[0, 0]], Vec::new());
    for id in (0..60_000).step_by(2) {
        let key = random.random_range(X..=Y);
        lists[key].push(Item::new(id, 0).0);
        history.push(txn(id, Committed, &[append(key, &lists[key])]));
        lengths.push([lists[X].len(), lists[Y].len()]);
        let snapshot = lengths[random.random_range(0..lengths.len())];
        let reads = [X, Y].map(|key| read(key, &lists[key][..snapshot[key]]));
        history.push(txn(id + 1, Committed, &reads));
    }
    let ending = ending(&lists[X], &lists[Y]);
    assert_finds(&[], &history, &ending);
    history.push(txn(60_000, Committed, &[read(X, &lists[X][..9]), read(X, &lists[X][..10])]));
    let anomalies = check(&history, &ending).anomalies;
    assert!(matches!(&anomalies[..], [only] if only.detail.contains("T60000")), "{anomalies:?}");
}
