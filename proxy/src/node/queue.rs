//! The commit queue: makes every certified writeset visible, once and in position order.
//!
//! A transaction that is still open on its own backend commits there. Everything else, in runs as
//! long as possible, goes to the applier.

use sql_triggers::Applier;
use tokio::time::timeout;

use super::tickets::TurnEnd;
use super::{Node, NodeError, Term, blockers};
use crate::cluster::Entry;

pub struct Queue<'a> {
    pub node: &'a Node,
    pub term: &'a Term,
    pub applier: Applier,
}

impl Queue<'_> {
    /// Returns only with an error.
    pub async fn run(mut self) -> Result<(), NodeError> {
        let mut reader = self.node.cluster.read(self.node.applied());
        loop {
            let mut run = Vec::new();
            for entry in reader.next().await? {
                self.term.fences.note(&entry);
                if self.term.tickets.is_held(entry.id) {
                    self.apply(&mut run).await?;
                    if self.commits_itself(&entry).await? {
                        self.node.note_applied(entry.position);
                        continue;
                    }
                }
                run.push(entry);
            }
            self.apply(&mut run).await?;
        }
    }

    /// Gives a session its turn. Returns whether its transaction is now committed.
    async fn commits_itself(&self, entry: &Entry) -> Result<bool, NodeError> {
        self.node.expose(entry.position);
        let Some((pid, end)) = self.term.tickets.call(entry.id, entry.position) else {
            return Ok(false);
        };
        let end = timeout(self.node.config.limits.blocker_timeout, end).await;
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
        self.node.expose(last);
        let pids = self.applier.pids();
        let applied = tokio::select! {
            biased;
            applied = self.applier.apply(run) => applied?,
            error = blockers::clear(self.node, self.term, &pids, run) => return Err(error.into()),
        };
        if applied.changed_schema {
            self.term.schema_changed();
        }
        self.node.note_applied(last);
        self.node.notifier.note_applied(self.node, run);
        self.node.metrics.applied_writesets.inc_by(run.len() as u64);
        run.clear();
        Ok(())
    }
}
