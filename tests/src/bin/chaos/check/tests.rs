//! Plants each anomaly in a small history, and sees that it alone is reported.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::{Kind, check};
use crate::history::Isolation::{self, RepeatableRead, Serializable};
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
    let steps = steps.to_vec();
    Txn { id, node: 0, follows: None, is_fresh: false, span: (0, 0), steps, outcome, error: None }
}

fn fresh(span: (u64, u64), txn: Txn) -> Txn {
    Txn { span, is_fresh: true, ..txn }
}

/// With one receipt for each transaction in the lists.
fn ending(x: &[u64], y: &[u64]) -> Ending {
    let mut receipts: Vec<_> = x.iter().chain(y).map(|item| Item(*item).txn()).collect();
    receipts.sort_unstable();
    receipts.dedup();
    Ending { lists: vec![view(X, x), view(Y, y)], balances: vec![0, 0], receipts }
}

/// At both levels.
#[track_caller]
fn assert_finds(expected: &[Kind], history: &[Txn], ending: &Ending) {
    assert_finds_at(RepeatableRead, expected, history, ending);
    assert_finds_at(Serializable, expected, history, ending);
}

#[track_caller]
fn assert_finds_at(level: Isolation, expected: &[Kind], history: &[Txn], ending: &Ending) {
    let anomalies = check(history, ending, level).anomalies;
    let kinds: Vec<_> = anomalies.iter().map(|anomaly| anomaly.kind).collect();
    assert_eq!(kinds, expected, "{anomalies:#?}");
}

#[test]
fn only_serializable_forbids_write_skew() {
    let history = [
        txn(1, Committed, &[read(Y, &[]), append(X, &[11])]),
        txn(2, Unknown, &[read(X, &[]), append(Y, &[21])]),
    ];
    assert_finds_at(RepeatableRead, &[], &history, &ending(&[11], &[21]));
    assert_finds_at(Serializable, &[Kind::G2], &history, &ending(&[11], &[21]));
    assert_finds(&[], &history, &ending(&[11], &[]));
}

#[test]
fn only_serializable_forbids_a_longer_g2() {
    let history = [
        txn(1, Committed, &[read(Y, &[]), append(X, &[11])]),
        txn(2, Committed, &[append(Y, &[20])]),
        txn(3, Committed, &[append(Y, &[20, 30]), read(X, &[])]),
    ];
    assert_finds_at(RepeatableRead, &[], &history, &ending(&[11], &[20, 30]));
    assert_finds_at(Serializable, &[Kind::G2], &history, &ending(&[11], &[20, 30]));
}

#[test]
fn only_serializable_forbids_the_read_only_anomaly() {
    let mut history = [
        txn(1, Committed, &[read(Y, &[]), append(X, &[11])]),
        txn(2, Committed, &[append(Y, &[20])]),
        txn(3, Committed, &[read(X, &[]), read(Y, &[20])]),
    ];
    let ending = ending(&[11], &[20]);
    assert_finds_at(RepeatableRead, &[], &history, &ending);
    assert_finds_at(Serializable, &[Kind::ReadOnlyAnomaly], &history, &ending);
    history[2].outcome = Aborted;
    assert_finds(&[], &history, &ending);
}

#[test]
fn a_fresh_read_sees_what_was_acknowledged_before_it_began() {
    let ending = ending(&[10, 20], &[]);
    // The later append is acknowledged first.
    let first = fresh((0, 9), txn(1, Committed, &[append(X, &[10])]));
    let second = |outcome| fresh((1, 5), txn(2, outcome, &[append(X, &[10, 20])]));
    let reader = |start, step| fresh((start, 20), txn(3, Aborted, &[step]));
    let stale = &[Kind::StaleRead][..];
    for (expected, outcome, reader) in [
        (stale, Committed, reader(6, read(X, &[10]))),
        (stale, Committed, reader(10, read(X, &[10]))),
        (stale, Committed, reader(10, append(X, &[10, 30]))),
        (stale, Unknown, reader(10, read(X, &[]))),
        (&[], Committed, reader(10, read(X, &[10, 20]))),
        (&[], Committed, reader(10, append(X, &[10, 20, 30]))),
        (&[], Committed, reader(5, read(X, &[]))),
        (&[], Unknown, reader(10, read(X, &[10]))),
        (&[], Committed, Txn { is_fresh: false, ..reader(10, read(X, &[])) }),
    ] {
        assert_finds(expected, &[first.clone(), second(outcome), reader], &ending);
    }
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
    let anomalies = check(&history, &ending, RepeatableRead).anomalies;
    assert!(matches!(&anomalies[..], [only] if only.detail.contains("T60000")), "{anomalies:?}");
}
