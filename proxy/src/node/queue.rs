//! The commit queue: makes every certified writeset visible, once and in position order.
//!
//! A transaction that is still open on its own backend commits there. Everything else, in runs as
//! long as possible, goes to the applier.

use std::sync::Arc;
use std::time::Duration;

use sql_triggers::Applier;
use tokio::time::{Instant, sleep_until, timeout};

use super::blockers::Lookout;
use super::tickets::TurnEnd;
use super::{Node, NodeError, Term};
use crate::cluster::Entry;

/// A call to the applier costs much more than one more writeset in it. So after each, a short run
/// that nobody waits for may grow for this many times as long as the call took.
const REST_FACTOR: u32 = 3;
const LONGEST_REST: Duration = Duration::from_millis(5);
/// A run of this many writesets gains little by growing.
const LONG_RUN: usize = 32;

pub struct Queue {
    node: Arc<Node>,
    term: Arc<Term>,
    applier: Applier,
    rests_until: Instant,
    lookout: Lookout,
}

impl Queue {
    pub fn new(node: Arc<Node>, term: Arc<Term>, applier: Applier) -> Self {
        Self { node, term, applier, rests_until: Instant::now(), lookout: Lookout::default() }
    }

    /// Returns only with an error.
    pub async fn run(mut self) -> Result<(), NodeError> {
        let mut reader = self.node.cluster.read(self.node.applied());
        let mut run = Vec::new();
        loop {
            let entries = tokio::select! {
                biased;
                () = self.until_due(run.len()), if !run.is_empty() => {
                    self.apply(&mut run).await?;
                    continue;
                }
                entries = reader.next() => entries?,
            };
            for entry in entries {
                self.term.fences.note(&entry);
                if self.term.tickets.is_held(entry.id) {
                    self.apply(&mut run).await?;
                    if self.commits_itself(&entry).await? {
                        self.node.note_applied(entry.position);
                        continue;
                    }
                }
                let stop = self.node.marks.stop_at(&entry);
                run.push(entry);
                if let Some(stop) = stop {
                    self.apply(&mut run).await?;
                    stop.await;
                }
            }
        }
    }

    async fn until_due(&self, writesets: usize) {
        if writesets < LONG_RUN && Instant::now() < self.rests_until {
            tokio::select! {
                biased;
                () = self.node.is_awaited() => {}
                () = sleep_until(self.rests_until) => {}
            }
        }
    }

    /// Gives a session its turn. Returns whether its transaction is now committed.
    async fn commits_itself(&self, entry: &Entry) -> Result<bool, NodeError> {
        self.node.expose(std::slice::from_ref(entry));
        let Some((pid, end)) = self.term.tickets.call(entry.id, entry.position) else {
            return Ok(false);
        };
        let end = timeout(self.node.config.limits.get().blocker_timeout, end).await;
        let stored = match end.ok().and_then(Result::ok).unwrap_or(TurnEnd::Unknown) {
            TurnEnd::Committed => return Ok(true),
            TurnEnd::Unused => return Ok(false),
            TurnEnd::EndedInError => self.term.admin.position().await?,
            TurnEnd::Unknown => self.term.admin.settle(pid).await?,
        };
        Ok(stored >= entry.position)
    }

    async fn apply(&mut self, run: &mut Vec<Entry>) -> Result<(), NodeError> {
        let Some(last) = run.last().map(|entry| entry.position) else {
            return Ok(());
        };
        self.node.expose(run);
        let (pids, began) = (self.applier.pids(), Instant::now());
        let applied = tokio::select! {
            biased;
            applied = self.applier.apply(run) => applied?,
            error = self.lookout.clear(&self.node, &self.term, &pids, run) => return Err(error.into()),
        };
        if applied.changed_schema {
            self.term.schema_changed();
        }
        self.node.note_applied(last);
        self.node.notifier.note_applied(&self.node, run);
        self.node.metrics.applied_writesets.inc_by(run.len() as u64);
        run.clear();
        self.rests_until = Instant::now() + (began.elapsed() * REST_FACTOR).min(LONGEST_REST);
        Ok(())
    }
}
