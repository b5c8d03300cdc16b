//! Gets local transactions out of the applier's way.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use sql_triggers::{Blocker, Error, Pids};
use tokio::time::sleep;

use super::{Node, Term};

/// Most runs are applied before the first look. Looks then become rarer, up to the longest pause.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);
/// How long a transaction that has only read may hold up the applier, to finish by itself.
const READER_GRACE: Duration = Duration::from_millis(250);

/// Runs beside an apply. It asks each blocker's session to roll back, and terminates a backend that
/// still blocks after `blocker_timeout`: a direct connection, or one whose client stopped reading.
pub async fn clear(node: &Node, term: &Term, applier: &Pids) -> Error {
    let Err(error) = watch(node.config.limits.blocker_timeout, term, applier).await;
    error
}

async fn watch(patience: Duration, term: &Term, applier: &Pids) -> Result<Infallible, Error> {
    let mut first_seen: HashMap<i32, Instant> = HashMap::new();
    let mut pause = FIRST_PAUSE;
    loop {
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 3 / 2);
        let now = Instant::now();
        let blockers = term.admin.blockers(&applier.get()).await?;
        first_seen.retain(|pid, _| blockers.iter().any(|blocker| blocker.pid == *pid));
        for Blocker { pid, has_written } in blockers {
            let since = *first_seen.entry(pid).or_insert(now);
            if since == now {
                pause = FIRST_PAUSE;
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
