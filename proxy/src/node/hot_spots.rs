//! Counts the rows on which this node's transactions lose certification.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use protocols::{Key, Position};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{Node, Rivals, Term};

/// Losses that wait to be looked into. Further ones are not counted.
const WAITING: usize = 64;
/// Past this many rows, all counts are halved and those of one loss forgotten.
const MAX_SPOTS: usize = 1000;
/// Only this many of a loser's keys are looked at.
const MAX_KEYS: usize = 256;
/// How long the winner may take to reach this node's log.
const PATIENCE: Duration = Duration::from_secs(1);

/// A table's name, and the hash of a key. Without one, it is all of the table or a constraint's value.
pub type Spot = (String, Option<u64>);

pub struct HotSpots {
    losses: mpsc::Sender<Arc<Rivals>>,
    waiting: tokio::sync::Mutex<mpsc::Receiver<Arc<Rivals>>>,
    counts: Mutex<HashMap<Spot, u64>>,
}

impl Default for HotSpots {
    fn default() -> Self {
        let (losses, waiting) = mpsc::channel(WAITING);
        Self { losses, waiting: waiting.into(), counts: Mutex::default() }
    }
}

impl HotSpots {
    /// Takes the winner's position, and the loser's keys.
    pub fn note(&self, loss: Arc<Rivals>) {
        let _ = self.losses.try_send(loss);
    }

    pub fn hottest(&self, count: usize) -> Vec<(Spot, u64)> {
        let mut all: Vec<_> = self.lock().clone().into_iter().collect();
        all.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        all.truncate(count);
        all
    }

    /// Never returns.
    pub(super) async fn tally(&self, node: &Node, term: &Term) {
        let mut waiting = self.waiting.lock().await;
        while let Some(loss) = waiting.recv().await {
            let Some(spot) = find(node, term, &loss).await else { continue };
            let mut counts = self.lock();
            *counts.entry(spot).or_default() += 1;
            if counts.len() > MAX_SPOTS {
                counts.values_mut().for_each(|count| *count /= 2);
                counts.retain(|_, count| *count > 0);
            }
        }
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Spot, u64>> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn find(node: &Node, term: &Term, loss: &Rivals) -> Option<Spot> {
    let mut reader = node.cluster.read(Position::from_raw(loss.position.raw().checked_sub(1)?));
    let entries = timeout(PATIENCE, reader.next()).await.ok()?.ok()?;
    let (won, vocabulary) = (entries.first()?.keys(), term.vocabulary());
    let meets = |own: &Key, other: &Key| {
        own.space == other.space && own.value.zip(other.value).is_none_or(|(a, b)| a == b)
    };
    let keys = || loss.keys.iter().take(MAX_KEYS);
    let named = |key: &Key| Some((vocabulary.table_of(key.space)?.to_owned(), key.value));
    let is_contested =
        |own: &&Key| won.iter().any(|it| meets(own, it) && own.mode.loses_to(it.mode));
    // The space of a constraint has no name, so a table that both wrote stands for it.
    let shared = || keys().filter(|own| won.iter().any(|it| it.space == own.space)).find_map(named);
    keys().filter(is_contested).find_map(named).or_else(|| Some((shared()?.0, None)))
}
