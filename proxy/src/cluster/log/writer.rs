//! The log's writer thread: group flushes and purging.

use std::sync::PoisonError;
use std::time::Duration;

use super::store::{self, Store};
use super::{Log, Publish};
use crate::cluster::entry::Entry;
use crate::cluster::error::ClusterError;
use crate::cluster::lock;

/// How often the writer looks for work that nobody waits for: a follower's entries, and purging.
const ROUND: Duration = Duration::from_millis(200);

impl Log {
    /// Blocks until the log is closed or cannot be written. All that arrives during one flush
    /// shares the next, so a lone commit waits for nothing but its own.
    pub fn write_until_closed(&self, mut store: Store, on_durable: impl Fn(&[Entry])) {
        loop {
            let (group, is_last) = self.next_group();
            // A failed flush is never tried again: the kernel may have dropped the pages.
            if let Err(error) = self.write(&mut store, &group, &on_durable) {
                return self.halt.raise(error);
            }
            if is_last {
                return;
            }
        }
    }

    fn next_group(&self) -> (Vec<Entry>, bool) {
        let mut state = lock(&self.state);
        if !state.is_closed && !self.is_urgent(&state) {
            state.is_writer_asleep = true;
            state = self.work.wait_timeout(state, ROUND).unwrap_or_else(PoisonError::into_inner).0;
            state.is_writer_asleep = false;
        }
        (state.tail_after(state.written).cloned().collect(), state.is_closed)
    }

    fn write(
        &self,
        store: &mut Store,
        group: &[Entry],
        on_durable: &impl Fn(&[Entry]),
    ) -> Result<(), ClusterError> {
        if let Some(last) = group.last() {
            store.append(group)?;
            let weight: usize = group.iter().map(Entry::weight).sum();
            let mut state = lock(&self.state);
            state.written = last.position;
            state.backlog -= weight;
            state.trim_tail();
            drop(state);
            if self.publish == Publish::AfterFlush {
                self.end.send_replace(last.position);
            }
            on_durable(group);
            self.room.notify_waiters();
        }
        if store.roll()? {
            lock(&self.state).bases = store.bases();
        }
        self.purge(store)
    }

    /// Stops early for a waiting commit, but only after one segment, so that purging keeps up.
    fn purge(&self, store: &mut Store) -> Result<(), ClusterError> {
        while let Some(segment) = store.retire(self.flushed_here(), self.flushed_by_all()) {
            let mut state = lock(&self.state);
            state.bases = store.bases();
            state.trim_tail();
            drop(state);
            store::remove(store.dir(), &segment)?;
            if self.is_urgent(&lock(&self.state)) {
                break;
            }
        }
        Ok(())
    }
}
