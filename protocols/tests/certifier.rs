//! The certifier's rules, cell by cell, and its agreement with a model that forgets nothing.

use pgchorus_protocols::certifier::{Bounds, Certifier};
use pgchorus_protocols::{
    Claims, Key, KeySet, Mode, NodeId, Position, Since, Space, Starts, TxnId, Verdict,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const TINY: Bounds = Bounds { values: 4, spaces: 2, verdicts: 3 };

fn at(raw: u64) -> Position {
    Position::from_raw(raw)
}

fn id(serial: u64) -> TxnId {
    TxnId { node: NodeId(1), run: 7, serial }
}

fn key(space: u64, value: Option<u64>, mode: Mode) -> Key {
    Key { space: Space(space), value, mode, since: Since::Begin }
}

fn write(space: u64, value: u64) -> Key {
    key(space, Some(value), Mode::Exclusive)
}

fn from(start: u64) -> Starts {
    Starts { begin: at(start), commit: at(start) }
}

/// A certifier that has seen one commit per key.
fn after(bounds: Bounds, keys: impl IntoIterator<Item = Key>) -> Certifier {
    let mut certifier = Certifier::new(bounds, Position::START);
    for (position, key) in (1..).zip(keys) {
        certifier.commit(id(position), at(position), &[key]);
    }
    certifier
}

/// Checks one cell for every way in which two keys can meet or miss each other.
fn check_cell(new: Mode, earlier: Mode, conflicts: bool) {
    for (old_value, new_value, overlap) in [
        (Some(1), Some(1), true),
        (Some(1), Some(2), false),
        (None, Some(1), true),
        (Some(1), None, true),
        (None, None, true),
    ] {
        let certifier = after(Bounds::default(), [key(1, old_value, earlier)]);
        let winner = |start, space| certifier.winner(from(start), &[key(space, new_value, new)]);
        let case = format!("{old_value:?} then {new_value:?}");
        assert_eq!(winner(0, 1), (conflicts && overlap).then_some(at(1)), "{case}");
        assert_eq!(winner(1, 1), None, "{case}, started after it");
        assert_eq!(winner(0, 2), None, "{case}, in another space");
    }
}

macro_rules! cells {
    ($($name:ident: $new:ident after $earlier:ident => $conflicts:expr;)*) => {$(
        #[test]
        fn $name() {
            check_cell(Mode::$new, Mode::$earlier, $conflicts);
        }
    )*};
}

cells! {
    read_after_read: Read after Read => false;
    read_after_shared: Read after Shared => false;
    read_after_exclusive: Read after Exclusive => true;
    shared_after_read: Shared after Read => false;
    shared_after_shared: Shared after Shared => false;
    shared_after_exclusive: Shared after Exclusive => true;
    exclusive_after_read: Exclusive after Read => false;
    exclusive_after_shared: Exclusive after Shared => true;
    exclusive_after_exclusive: Exclusive after Exclusive => true;
}

#[test]
fn each_key_is_judged_from_its_own_start() {
    let certifier = after(Bounds::default(), [write(1, 1)]);
    let starts = Starts { begin: at(0), commit: at(1) };
    assert_eq!(certifier.winner(starts, &[write(1, 1)]), Some(at(1)));
    assert_eq!(certifier.winner(starts, &[Key { since: Since::Commit, ..write(1, 1) }]), None);
}

#[test]
fn a_key_that_counts_from_never_cannot_lose_but_can_win() {
    let never = Key { since: Since::Never, ..write(1, 1) };
    let certifier = after(Bounds::default(), [never]);
    assert_eq!(certifier.winner(from(0), &[never]), None);
    assert_eq!(certifier.winner(from(0), &[write(1, 1)]), Some(at(1)));
}

#[test]
fn a_start_before_the_horizon_loses() {
    let certifier = Certifier::new(Bounds::default(), at(10));
    assert_eq!(certifier.winner(from(9), &[write(1, 1)]), Some(at(10)));
    assert_eq!(certifier.winner(from(10), &[write(1, 1)]), None);
}

#[test]
fn an_old_start_loses_only_in_spaces_that_were_busy() {
    let certifier = after(TINY, (0..100).map(|value| write(1, value)));
    assert_eq!(certifier.winner(from(0), &[write(1, 500)]), Some(at(96)));
    assert_eq!(certifier.winner(from(96), &[write(1, 500)]), None);
    assert_eq!(certifier.winner(from(0), &[write(2, 500)]), None);
}

#[test]
fn forgotten_shared_claims_do_not_stop_other_shared_ones() {
    let certifier = after(TINY, (0..100).map(|value| key(1, Some(value), Mode::Shared)));
    assert_eq!(certifier.winner(from(0), &[key(1, Some(0), Mode::Shared)]), None);
    assert_eq!(certifier.winner(from(0), &[write(1, 0)]), Some(at(96)));
}

#[test]
fn one_hot_row_does_not_make_its_space_busy() {
    let certifier = after(TINY, (0..100).map(|_| write(1, 1)));
    assert_eq!(certifier.winner(from(0), &[write(1, 2)]), None);
}

#[test]
fn the_latest_verdicts_are_kept_by_id() {
    let mut certifier = after(TINY, (0..3).map(|value| write(1, value)));
    certifier.reject(id(9), at(2));
    assert_eq!(certifier.verdict(id(1)), None);
    assert_eq!(certifier.verdict(id(2)), Some(Verdict::Committed(at(2))));
    assert_eq!(certifier.verdict(id(9)), Some(Verdict::Lost { winner: at(2) }));
}

#[test]
fn a_key_set_widens_its_largest_group_when_full() {
    let mut keys = KeySet::default();
    keys.insert(write(1, 1));
    keys.insert(write(1, 1));
    (0..2 * KeySet::MAX_VALUES as u64).for_each(|value| keys.insert(write(2, value)));
    assert_eq!(keys.into_keys(), [write(1, 1), key(2, None, Mode::Exclusive)]);
}

/// Compares every key with every key that was ever committed.
fn model_winner(history: &[Vec<Key>], starts: Starts, keys: &[Key]) -> Option<Position> {
    let clash = |old: &Key, new: &Key| {
        old.space == new.space
            && (old.value.is_none() || new.value.is_none() || old.value == new.value)
            && (old.mode == Mode::Exclusive
                || (old.mode == Mode::Shared
                    && matches!(new.mode, Mode::Exclusive | Mode::Observe)))
    };
    let beats = |position, old: &[Key]| {
        let mut concurrent = keys.iter().filter(|new| position > starts.of(new.since));
        concurrent.any(|new| old.iter().any(|old| clash(old, new)))
    };
    (1..).map(at).zip(history).filter(|(position, old)| beats(*position, old)).map(|w| w.0).max()
}

/// A transaction: how far its two starts lag behind the head, and its keys.
type Attempt = (u64, u64, Vec<Key>);

fn attempts() -> impl Strategy<Value = Vec<Attempt>> {
    let mode = prop::sample::select(vec![Mode::Read, Mode::Shared, Mode::Exclusive, Mode::Observe]);
    let since = prop::sample::select(vec![Since::Begin, Since::Commit, Since::Never]);
    let key = (0..5u64, prop::option::weighted(0.9, 0..6u64), mode, since)
        .prop_map(|(space, value, mode, since)| Key { space: Space(space), value, mode, since });
    prop::collection::vec((0..12u64, 0..3u64, prop::collection::vec(key, 0..4)), 1..60)
}

fn starts(head: usize, begin_lag: u64, commit_lag: u64) -> Starts {
    let commit = (head as u64).saturating_sub(commit_lag);
    Starts { begin: at(commit.saturating_sub(begin_lag)), commit: at(commit) }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn within_its_bounds_it_equals_the_model(attempts in attempts()) {
        let mut certifier = Certifier::new(Bounds::default(), Position::START);
        let mut history = Vec::new();
        for (begin_lag, commit_lag, keys) in attempts {
            let starts = starts(history.len(), begin_lag, commit_lag);
            let winner = certifier.winner(starts, &keys);
            prop_assert_eq!(winner, model_winner(&history, starts, &keys));
            if winner.is_none() {
                let position = history.len() as u64 + 1;
                certifier.commit(id(position), at(position), &keys);
                history.push(keys);
            }
        }
    }

    #[test]
    fn claims_compare_as_the_model_does(attempts in attempts()) {
        for pair in attempts.windows(2) {
            let (earlier, later) = (&pair[0].2, &pair[1].2);
            let winner = model_winner(std::slice::from_ref(earlier), from(0), later);
            prop_assert_eq!(Claims::new(later).loses_to(&Claims::new(earlier)), winner.is_some());
        }
    }

    #[test]
    fn past_its_bounds_it_is_safe_final_and_deterministic(
        attempts in attempts(),
        values in 0..8usize,
        spaces in 0..6usize,
    ) {
        let bounds = Bounds { values, spaces, verdicts: 3 };
        // Each has hash tables with seeds of its own.
        let [mut certifier, mut twin] = [(); 2].map(|()| Certifier::new(bounds, Position::START));
        let (mut history, mut losers) = (Vec::new(), Vec::new());
        for (begin_lag, commit_lag, keys) in attempts {
            let starts = starts(history.len(), begin_lag, commit_lag);
            let winner = certifier.winner(starts, &keys);
            prop_assert!(winner >= model_winner(&history, starts, &keys), "missed a conflict");
            prop_assert!(winner <= Some(at(history.len() as u64)));
            prop_assert!(winner.is_none_or(|winner| winner > starts.begin));
            if winner.is_some() {
                losers.push((starts, keys));
                continue;
            }
            let position = history.len() as u64 + 1;
            certifier.commit(id(position), at(position), &keys);
            twin.commit(id(position), at(position), &keys);
            history.push(keys);

            prop_assert_eq!(&certifier, &twin);
            let used = certifier.usage();
            prop_assert!(used.values <= values && used.spaces <= spaces && used.verdicts <= 3);
            for (starts, keys) in &losers {
                prop_assert!(certifier.winner(*starts, keys).is_some(), "a loser could win");
            }
        }
    }
}
