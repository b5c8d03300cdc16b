//! Gets local transactions out of the applier's way.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use protocols::{Key, Mode, Position};
use sql_triggers::{Blocker, Error, Pids};
use tokio::time::sleep;

use super::{Node, Term};
use crate::cluster::Entry;

/// Most runs are applied before the first look. Looks then become rarer, up to the longest pause.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);
/// A look costs a busy server as much as a small run, so without a blocker for `ALERT` the first
/// one comes later.
const CALM_PAUSE: Duration = Duration::from_millis(15);
const ALERT: Duration = Duration::from_secs(5);
/// How long a transaction that has only read may hold up the applier, to finish by itself.
const READER_GRACE: Duration = Duration::from_millis(250);

/// The most keys that a blocker is told of.
const MAX_RIVAL_KEYS: usize = 1024;

/// What a transaction lost to, and the keys that it should reserve before it tries again.
pub struct Rivals {
    pub position: Position,
    pub keys: Vec<Key>,
}

impl Rivals {
    /// A blocker's own keys are not known before its commit. The contested one is among the run's.
    fn of(run: &[Entry]) -> Self {
        let rows = run.iter().flat_map(Entry::keys).filter(|key| key.value.is_some());
        let keys = rows.filter(|key| key.mode == Mode::Exclusive).take(MAX_RIVAL_KEYS);
        let position = run.last().map_or(Position::START, |entry| entry.position);
        Self { position, keys: keys.copied().collect() }
    }
}

#[derive(Default)]
pub struct Lookout {
    last_found: Option<Instant>,
}

impl Lookout {
    /// Runs beside an apply. It asks each blocker's session to roll back, and terminates a backend that
    /// still blocks after `blocker_timeout`: a direct connection, or one whose client stopped reading.
    pub async fn clear(
        &mut self,
        node: &Node,
        term: &Term,
        applier: &Pids,
        run: &[Entry],
    ) -> Error {
        let Err(error) =
            self.watch(node.config.limits.get().blocker_timeout, term, applier, run).await;
        error
    }

    async fn watch(
        &mut self,
        patience: Duration,
        term: &Term,
        applier: &Pids,
        run: &[Entry],
    ) -> Result<Infallible, Error> {
        let mut first_seen: HashMap<i32, Instant> = HashMap::new();
        let is_alert = self.last_found.is_some_and(|at| at.elapsed() < ALERT);
        let mut pause = if is_alert { FIRST_PAUSE } else { CALM_PAUSE };
        loop {
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 3 / 2);
            let now = Instant::now();
            let blockers = term.admin.blockers(&applier.get()).await?;
            if first_seen.is_empty() && !blockers.is_empty() {
                term.rivals.send_replace(Some(Arc::new(Rivals::of(run))));
            }
            first_seen.retain(|pid, _| blockers.iter().any(|blocker| blocker.pid == *pid));
            for Blocker { pid, has_written } in blockers {
                let since = *first_seen.entry(pid).or_insert(now);
                if since == now {
                    (pause, self.last_found) = (FIRST_PAUSE, Some(now));
                }
                if !has_written && now - since < READER_GRACE {
                    continue;
                }
                if now - since < patience {
                    term.sessions.report_blocking(pid, now);
                } else {
                    tracing::warn!(
                        pid,
                        "terminating a backend that blocked the applier past blocker_timeout"
                    );
                    term.admin.terminate(pid).await?;
                }
            }
        }
    }
}
