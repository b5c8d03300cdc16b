//! The certifier alone, on one thread, with its history full.

use std::time::{Duration, Instant};

use protocols::certifier::{Bounds, Certifier};
use protocols::{Key, Mode, NodeId, Position, Since, Space, Starts, TxnId};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::Turns;
use crate::output::{row, table, verdict};
use crate::spread::{Spread, figure};

/// A writeset has one key in each table.
const TABLES: [&str; 4] = ["accounts", "tellers", "branches", "history"];
const ROWS: u64 = 10_000_000;
/// How many positions before its certification a writeset started.
const LAG: u64 = 100;
/// Writesets that are made at once, outside the measured time.
const BATCH: usize = 1000;
const TARGET: f64 = 500_000.0;
const AIM: f64 = 2_000_000.0;

struct Stream {
    certifier: Certifier,
    rng: StdRng,
    certified: u64,
    committed: u64,
}

pub fn alone(Turns { rounds, seconds, .. }: Turns) {
    let bounds = Bounds::default();
    let certifier = Certifier::new(bounds, Position::START);
    let mut stream =
        Stream { certifier, rng: StdRng::seed_from_u64(1), certified: 0, committed: 0 };
    while stream.committed < 2 * bounds.verdicts.max(bounds.values / TABLES.len()) as u64 {
        stream.batch();
    }
    let remembered = stream.certifier.usage().values;
    assert!(remembered >= bounds.values, "the history holds only {remembered} keys");

    let rate = Spread::of((0..rounds).map(|_| {
        let (mut count, mut taken) = (0, Duration::ZERO);
        while taken.as_secs() < u64::from(seconds) {
            (count, taken) = (count + BATCH, taken + stream.batch());
        }
        count as f64 / taken.as_secs_f64()
    }));
    let lost = 100.0 * (1.0 - stream.committed as f64 / stream.certified as f64);
    let [target, aim] = [TARGET, AIM].map(|bound| verdict(figure(bound), rate.middle >= bound));
    table(&["Writesets per second", "Keys in the history", "Lost", "Target", "Aim"]);
    row(&[&rate, &figure(remembered as f64), &format!("{lost:.3}%"), &target, &aim]);
}

impl Stream {
    /// Makes the calls that a sequencer makes for each writeset, and returns their time.
    fn batch(&mut self) -> Duration {
        let mut key = |table: &str| Key {
            space: Space::named(table.as_bytes()),
            // Keys are hashes, so all their bits vary.
            value: Some(Space::named(&self.rng.random_range(0..ROWS).to_le_bytes()).0),
            mode: Mode::Exclusive,
            since: Since::Commit,
        };
        let writesets: Vec<_> = (0..BATCH).map(|_| TABLES.map(&mut key)).collect();
        let started = Instant::now();
        for keys in &writesets {
            self.certified += 1;
            let id = TxnId { node: NodeId(1), run: 1, serial: self.certified };
            assert!(self.certifier.verdict(id).is_none());
            let start = Position::from_raw(self.committed.saturating_sub(LAG));
            match self.certifier.winner(Starts { begin: start, commit: start }, keys) {
                Some(winner) => self.certifier.reject(id, winner),
                None => {
                    self.committed += 1;
                    self.certifier.commit(id, Position::from_raw(self.committed), keys);
                }
            }
        }
        started.elapsed()
    }
}
