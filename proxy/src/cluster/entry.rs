//! A committed transaction with its rows, as readers of the log see it.

use std::fmt;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use protocols::{Certified, Key, Position, TxnId};

use super::body::{Chunks, MAX_INLINE};

/// Cheap to clone.
#[derive(Clone)]
pub struct Entry {
    pub position: Position,
    pub id: TxnId,
    content: Arc<(Certified, Chunks)>,
}

impl Entry {
    pub(super) fn new(certified: Certified, body: Chunks) -> Self {
        Self {
            position: certified.position,
            id: certified.id,
            content: Arc::new((certified, body)),
        }
    }

    /// The shared and exclusive claims that it was certified with.
    pub fn keys(&self) -> &[Key] {
        &self.certified().keys
    }

    pub fn certified(&self) -> &Certified {
        &self.content.0
    }

    pub(super) fn body(&self) -> &Chunks {
        &self.content.1
    }

    /// About the bytes of memory that it holds. A spooled body counts as the largest inline one,
    /// so that a bound on weight is also a bound on open files.
    pub(super) fn weight(&self) -> usize {
        const FIXED: usize = 256;
        let body = match self.body() {
            Chunks::Inline(chunks) => chunks.iter().map(|c| size_of::<Bytes>() + c.len()).sum(),
            Chunks::Spooled(_) => MAX_INLINE as usize,
        };
        FIXED + size_of_val(self.keys()) + body
    }
}

impl sql_triggers::Change for Entry {
    fn position(&self) -> Position {
        self.position
    }

    fn chunks(&self) -> usize {
        self.body().count()
    }

    async fn chunk(&self, index: usize) -> io::Result<Bytes> {
        self.body().get(index).await
    }
}

/// Leaves out the rows, which must not reach a log message.
impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut entry = f.debug_struct("Entry");
        entry.field("position", &self.position).field("id", &self.id).finish_non_exhaustive()
    }
}
