//! Guards a long read under one snapshot, which a schema change can spoil or be held up by.

use protocols::Position;
use sql_triggers::copy::{Source, spoils_copy};

use crate::cluster::Reader;
use crate::membership::{Answer, Denial, not_now};
use crate::node::Node;

/// Follows the commits after the snapshot, and the backends that wait for the copy.
pub struct Watch<'a> {
    node: &'a Node,
    source: &'a Source,
    firm: bool,
    reader: Reader,
    seen: Position,
}

impl<'a> Watch<'a> {
    pub fn new(node: &'a Node, source: &'a Source, firm: bool) -> Self {
        Self {
            node,
            source,
            firm,
            reader: node.cluster.read(source.position),
            seen: source.position,
        }
    }

    /// Ends `work` early if the copy is in the way, and vouches for its outcome otherwise.
    pub async fn over<T>(
        &mut self,
        work: impl Future<Output = Answer<T>>,
        is_schema_read: bool,
    ) -> Answer<T> {
        let (source, firm) = (self.source, self.firm);
        let outcome = tokio::select! {
            outcome = work => outcome,
            Err(spoilt) = self.check(Position::from_raw(u64::MAX), is_schema_read) => Err(spoilt),
            waiter = source.is_in_the_way(firm) => {
                Err(waiter.map_or_else(not_now, |()| Denial::GaveWay))
            }
        };
        // Whatever the database has committed is in the log. It may be why the work failed.
        self.check(self.node.cluster.received(), is_schema_read).await?;
        outcome
    }

    /// Cancel-safe.
    async fn check(&mut self, up_to: Position, is_schema_read: bool) -> Answer<()> {
        while self.seen < up_to {
            let batch = self.reader.next().await.map_err(not_now)?;
            self.seen = batch.last().map_or(self.seen, |entry| entry.position);
            if batch.iter().any(|entry| spoils_copy(entry.keys(), is_schema_read)) {
                return Err(Denial::GaveWay);
            }
        }
        Ok(())
    }
}
