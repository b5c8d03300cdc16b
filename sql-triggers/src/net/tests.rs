//! The net effect, checked against a table that enforces a unique column row by row.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// A row is two bytes. The first is unique unless it is `NULL`, so equal rows occur too.
#[derive(Clone, Default)]
struct Model(Vec<Bytes>);

const NULL: u8 = 0;

impl Model {
    /// Returns false, with nothing changed, where PostgreSQL would fail or find no row.
    fn apply(&mut self, change: &RowChange) -> bool {
        let (old, new) = match change {
            RowChange::Insert(new) => (None, Some(new)),
            RowChange::Delete(old) => (Some(old), None),
            RowChange::Update(old, new) | RowChange::Move(old, new) => (Some(old), Some(new)),
        };
        let mut rows = self.0.clone();
        if let Some(old) = old {
            let Some(place) = rows.iter().position(|row| row == old) else { return false };
            rows.remove(place);
        }
        if new.is_some_and(|new| new[0] != NULL && rows.iter().any(|row| row[0] == new[0])) {
            return false;
        }
        rows.extend(new.cloned());
        rows.sort();
        self.0 = rows;
        true
    }

    /// Carries out those wishes that are valid, and returns them as they would be captured.
    fn write(&mut self, wishes: &[Wish]) -> Vec<RowChange> {
        let mut changes = Vec::new();
        for &(action, place, unique, other) in wishes {
            let new = Bytes::from(vec![unique, other]);
            let change = match (action, self.0.get(place).cloned()) {
                (0, _) | (_, None) => RowChange::Insert(new),
                (1, Some(old)) => RowChange::Delete(old),
                (2, Some(old)) => RowChange::Update(old.clone(), vec![old[0], other].into()),
                (_, Some(old)) => RowChange::Move(old, new),
            };
            if self.apply(&change) {
                changes.push(change);
            }
        }
        changes
    }
}

type Wish = (u8, usize, u8, u8);

fn wishes() -> impl Strategy<Value = Vec<Wish>> {
    vec((0..5u8, 0..5usize, 0..6u8, 0..2u8), 0..60)
}

fn net(changes: &[RowChange]) -> Vec<RowChange> {
    let mut net = NetEffect::default();
    changes.iter().for_each(|change| net.add(b"t", b"", change.clone()));
    net.take().flat_map(|rows| rows.changes).collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The origin nets in windows, and the applier nets those again in windows of its own.
    #[test]
    fn it_leads_to_the_same_rows_through_valid_states(
        before in wishes(), during in wishes(), windows in (1..70usize, 1..70usize),
    ) {
        let mut origin = Model::default();
        origin.write(&before);
        let mut replica = origin.clone();
        let shipped: Vec<_> = origin.write(&during).chunks(windows.0).flat_map(net).collect();
        for change in shipped.chunks(windows.1).flat_map(net) {
            prop_assert!(replica.apply(&change), "{change:?}");
        }
        prop_assert_eq!(replica.0, origin.0);
    }

    /// A statement that writes many rows sees none of its own effects.
    #[test]
    fn deletes_and_updates_come_first_and_need_only_stored_rows(
        before in wishes(), during in wishes(),
    ) {
        let mut origin = Model::default();
        origin.write(&before);
        let mut stored = origin.clone();
        let changes = net(&origin.write(&during));
        let phase = |change: &RowChange| match change {
            RowChange::Delete(_) => 0,
            RowChange::Update(..) => 1,
            RowChange::Move(..) => 2,
            RowChange::Insert(_) => 3,
        };
        prop_assert!(changes.is_sorted_by_key(phase));
        for change in changes {
            if let RowChange::Update(old, new) = &change {
                prop_assert_eq!(old[0], new[0]);
            }
            if let RowChange::Delete(old) | RowChange::Update(old, _) = change {
                prop_assert!(stored.apply(&RowChange::Delete(old)));
            }
        }
    }
}

#[test]
fn chains_collapse_but_an_update_stays_an_update() {
    use RowChange::{Delete, Insert, Move, Update};
    let [a, b, c] = ["a", "b", "c"].map(|text| move || Bytes::from(text));
    for (changes, expected) in [
        (vec![Insert(a()), Move(a(), b()), Update(b(), c())], vec![Insert(c())]),
        (vec![Insert(a()), Delete(a())], vec![]),
        (vec![Move(a(), b()), Delete(b())], vec![Delete(a())]),
        (vec![Update(a(), b()), Update(b(), a())], vec![Update(a(), a())]),
        (vec![Update(a(), b()), Move(b(), c())], vec![Move(a(), c())]),
        (vec![Delete(a()), Insert(a())], vec![Delete(a()), Insert(a())]),
    ] {
        assert_eq!(net(&changes), expected, "{changes:?}");
    }
}
