use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;

const HOUR: Duration = Duration::from_secs(3600);
const T: Space = Space(1);

fn at(position: u64) -> Position {
    Position::from_raw(position)
}

fn row(key: u64) -> Rows {
    Rows { table: T, key: Some(key) }
}

fn entry(low: u64, reads: &[Rows]) -> Entry {
    let voucher = Voucher { low: at(low), high: at(low), reads: reads.to_vec() };
    Entry { reply: Box::new([0; 100]), voucher }
}

fn write(store: &mut Store, rows: Rows, position: u64) {
    let position = at(position);
    store.note_changes(&Changes { position, catalog: None, writes: vec![(rows, position)] });
}

fn subscribed() -> Store {
    let mut store = Store::new(usize::MAX, HOUR);
    store.hold(T, Instant::now());
    store.note_subscribed(T, Position::START);
    store
}

fn holds(store: &mut Store, key: u8) -> bool {
    store.get(&[key; 32], Instant::now()).is_some()
}

#[test]
fn a_write_removes_its_key_and_the_readers_of_its_table() {
    let (mut store, now) = (subscribed(), Instant::now());
    for (key, rows) in [(1, row(1)), (2, row(2)), (3, Rows { table: T, key: None })] {
        store.insert([key; 32], entry(0, &[rows]), now);
    }
    write(&mut store, row(1), 1);
    assert_eq!([1, 2, 3].map(|key| holds(&mut store, key)), [false, true, false]);
    store.note_changes(&Changes { position: at(2), catalog: Some(at(2)), writes: Vec::new() });
    assert_eq!(store.extent(), [0, 0, 1]);
}

#[test]
fn a_fill_that_a_write_overtook_is_not_stored() {
    let (mut store, now) = (subscribed(), Instant::now());
    write(&mut store, row(1), 5);
    for (key, low, rows) in [(1, 4, row(1)), (2, 5, row(1)), (3, 4, row(2))] {
        store.insert([key; 32], entry(low, &[rows]), now);
    }
    assert_eq!([1, 2, 3].map(|key| holds(&mut store, key)), [false, true, true]);

    (0..=RECENT_KEYS as u64).for_each(|n| write(&mut store, row(100 + n), 6 + n));
    store.insert([1; 32], entry(4, &[row(1)]), now);
    assert!(!holds(&mut store, 1), "the write is no longer among the recent ones");
}

#[test]
fn size_and_idle_time_evict_and_then_the_table_is_let_go() {
    let (mut store, now) = (Store::new(2 * entry(0, &[row(0)]).size(), HOUR), Instant::now());
    store.insert([1; 32], entry(0, &[row(1)]), now);
    store.insert([2; 32], entry(0, &[row(2)]), now);
    store.note_subscribed(T, Position::START);
    assert!(holds(&mut store, 1));
    store.insert([3; 32], entry(0, &[row(3)]), now);
    assert_eq!([1, 2, 3].map(|key| holds(&mut store, key)), [true, false, true]);

    store.sweep(now + 2 * HOUR);
    assert_eq!((store.extent(), store.tally.evictions), ([0, 0, 0], 3));
    assert_eq!(store.asks, [Ask::Subscribe(T), Ask::Unsubscribe(T)]);
}

/// An upstream whose replies, news and answers all arrive late, and whose feed breaks.
#[derive(Default)]
struct Model {
    log: Vec<Rows>,
    /// How much of the log the feed has told.
    told: u64,
    tables: BTreeSet<Space>,
    news: std::collections::VecDeque<Result<Changes, (Space, Position)>>,
    fills: Vec<(u8, Entry)>,
}

impl Model {
    fn last_write(&self, read: Rows, until: u64) -> u64 {
        let hits = |it: &Rows| {
            it.table == read.table && (it.key.is_none() || read.key.is_none() || it.key == read.key)
        };
        self.log[..until as usize].iter().rposition(hits).map_or(0, |index| index as u64 + 1)
    }

    fn answer(&mut self, ask: Ask) {
        match ask {
            Ask::Subscribe(table) => {
                self.tables.insert(table);
                let written = self.last_write(Rows { table, key: None }, self.told);
                self.news.push_back(Err((table, at(written))));
            }
            Ask::Unsubscribe(table) => assert!(self.tables.remove(&table)),
            Ask::Ping(_) | Ask::Confirm(_) => unreachable!(),
        }
    }
}

#[test]
fn an_entry_holds_wherever_the_store_says_so() {
    let rows = |key: u8| Rows {
        table: Space(u64::from(key % 3)),
        key: (key >= 3).then_some(u64::from(key / 3)),
    };
    let mut checked = 0;
    for seed in 0..200 {
        let (mut rng, mut model) = (StdRng::seed_from_u64(seed), Model::default());
        let (mut store, mut now) = (Store::new(4000, Duration::from_secs(40)), Instant::now());
        for _ in 0..600 {
            now += Duration::from_secs(1);
            let (key, end) = (rng.random_range(0..12), model.log.len() as u64);
            match rng.random_range(0..40) {
                0..4 => model.log.push(rows(key)),
                4..10 => {
                    let low = end.saturating_sub(rng.random_range(0..3));
                    model.fills.push((key, entry(low, &[rows(key)])));
                }
                10..16 if !model.fills.is_empty() => {
                    let (key, entry) = model.fills.remove(rng.random_range(0..model.fills.len()));
                    store.insert([key; 32], entry, now);
                }
                16..22 if model.told < end => {
                    let (written, position) = (model.log[model.told as usize], at(model.told + 1));
                    let writes = model.tables.get(&written.table).map(|_| (written, position));
                    let writes = writes.into_iter().collect();
                    model.news.push_back(Ok(Changes { position, catalog: None, writes }));
                    model.told += 1;
                }
                22..32 => match model.news.pop_front() {
                    Some(Ok(changes)) => store.note_changes(&changes),
                    Some(Err((table, written))) => store.note_subscribed(table, written),
                    None => {}
                },
                32..36 => {
                    std::mem::take(&mut store.asks).into_iter().for_each(|it| model.answer(it))
                }
                36..38 => store.sweep(now),
                38 => {
                    let tables = store.subscriptions();
                    store.sweep(now);
                    store.resume(&tables);
                    model.news.clear();
                    (model.told, model.tables) =
                        (store.position().raw(), tables.into_iter().collect());
                }
                39 if key == 0 => {
                    store.start_over(at(end));
                    (model.news, model.tables) = Default::default();
                    model.told = end;
                }
                _ => {}
            }
            if let Some((entry, until)) = store.get(&[key; 32], now) {
                let low = entry.voucher.low.raw();
                assert!(model.last_write(rows(key), until.raw()) <= low, "seed {seed}");
                checked += usize::from(until.raw() > low);
            }
        }
    }
    assert!(checked > 1000, "only {checked} entries outlived a commit");
}
