//! A node's log of certified entries: a tail in memory, segments on disk, and one writer thread.
//!
//! It knows nothing of who ordered the entries, and any number of readers can follow it.

mod format;
mod reader;
mod scan;
mod store;
mod writer;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::{Condvar, Mutex};

use protocols::{Position, Tip};
use tokio::sync::{Notify, watch};

pub(super) use self::format::Lineage;
pub use self::reader::Reader;
pub(super) use self::scan::Found;
pub(super) use self::store::Store;
use super::entry::Entry;
use super::halt::Halt;
use super::lock;

/// The weight, in bytes, of the written entries that stay in memory for readers.
const TAIL_WEIGHT: usize = 8 << 20;
/// The weight, in bytes, of unwritten entries at which appenders wait for the disk.
const BACKLOG_WEIGHT: usize = 8 << 20;
/// The weight, in bytes, at which a reader's batch ends.
const BATCH_WEIGHT: usize = 1 << 20;

/// When readers may see an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Publish {
    /// Once it is on disk, because this log is what makes it durable.
    AfterFlush,
    /// At once, because it is durable elsewhere. Writes are gathered in the background.
    AtOnce,
}

pub(super) struct Log {
    dir: PathBuf,
    publish: Publish,
    state: Mutex<State>,
    /// Wakes the writer.
    work: Condvar,
    /// Wakes appenders that wait for the disk.
    room: Notify,
    /// The last position that readers may see.
    end: watch::Sender<Position>,
    halt: Halt,
}

struct State {
    /// What each segment starts after, oldest first.
    bases: Vec<Tip>,
    /// Every entry after `tail_base`, written or not.
    tail: VecDeque<Entry>,
    tail_base: Position,
    tail_weight: usize,
    /// The last position on disk.
    written: Position,
    /// The weight of the entries after `written`.
    backlog: usize,
    flushed_here: Position,
    flushed_by_all: Position,
    is_writer_asleep: bool,
    is_closed: bool,
}

impl State {
    fn base(&self) -> Position {
        self.bases.first().map_or(Position::START, |base| base.position)
    }

    fn tail_after(&self, after: Position) -> impl Iterator<Item = &Entry> {
        self.tail.range(self.tail.partition_point(|entry| entry.position <= after)..)
    }

    /// Drops what is purged, and what is on disk and no longer fits.
    fn trim_tail(&mut self) {
        while let Some(oldest) = self.tail.front() {
            let is_spare = oldest.position <= self.written && self.tail_weight > TAIL_WEIGHT;
            if !is_spare && oldest.position > self.base() {
                break;
            }
            self.tail_base = oldest.position;
            self.tail_weight -= oldest.weight();
            self.tail.pop_front();
        }
    }
}

impl Log {
    /// Nothing is written until [`Self::write_until_closed`] runs with the same store.
    pub fn new(store: &Store, publish: Publish, halt: Halt) -> Self {
        let end = store.tip().position;
        let state = State {
            bases: store.bases(),
            tail: VecDeque::new(),
            tail_base: end,
            tail_weight: 0,
            written: end,
            backlog: 0,
            flushed_here: Position::START,
            flushed_by_all: Position::START,
            is_writer_asleep: false,
            is_closed: false,
        };
        Self {
            dir: store.dir().to_owned(),
            publish,
            state: Mutex::new(state),
            work: Condvar::new(),
            room: Notify::new(),
            end: watch::Sender::new(end),
            halt,
        }
    }

    /// The last position that readers may see.
    pub fn end(&self) -> Position {
        *self.end.borrow()
    }

    /// The position that the first entry comes after.
    pub fn base(&self) -> Position {
        lock(&self.state).base()
    }

    /// Waits while the disk is too far behind. Call before each [`Self::append`].
    pub async fn room(&self) {
        loop {
            let written = self.room.notified();
            if lock(&self.state).backlog < BACKLOG_WEIGHT {
                return;
            }
            written.await;
        }
    }

    /// Adds the next entry. Callers must take turns, in position order.
    pub fn append(&self, entry: Entry) {
        let (position, weight) = (entry.position, entry.weight());
        let mut state = lock(&self.state);
        state.tail.push_back(entry);
        state.tail_weight += weight;
        state.backlog += weight;
        let wake = self.is_urgent(&state) && std::mem::take(&mut state.is_writer_asleep);
        drop(state);
        if wake {
            self.work.notify_one();
        }
        if self.publish == Publish::AtOnce {
            self.end.send_replace(position);
        }
    }

    /// The last position on disk.
    pub fn written(&self) -> Position {
        lock(&self.state).written
    }

    /// Waits until readers may see a position.
    pub async fn reached(&self, position: Position) {
        // The sender is ours, so the wait cannot fail.
        let _ = self.end.subscribe().wait_for(|&end| end >= position).await;
    }

    /// How far both this node's database and this log are durable. After a crash the node needs
    /// nothing up to here again.
    pub fn flushed_here(&self) -> Position {
        let state = lock(&self.state);
        state.flushed_here.min(state.written)
    }

    pub fn set_flushed_here(&self, position: Position) {
        lock(&self.state).flushed_here = position;
    }

    /// How far every node's database is durable.
    pub fn flushed_by_all(&self) -> Position {
        lock(&self.state).flushed_by_all
    }

    pub fn set_flushed_by_all(&self, position: Position) {
        lock(&self.state).flushed_by_all = position;
    }

    /// Tells the writer not to wait for its next round.
    pub fn hurry(&self) {
        self.work.notify_one();
    }

    /// Tells the writer to write what is left and end.
    pub fn close(&self) {
        lock(&self.state).is_closed = true;
        self.work.notify_one();
    }

    /// Whether the writer should not wait for its next round.
    fn is_urgent(&self, state: &State) -> bool {
        match self.publish {
            Publish::AfterFlush => state.backlog > 0,
            Publish::AtOnce => state.backlog >= BACKLOG_WEIGHT / 4,
        }
    }
}
