//! The donor's side of a copy.

use std::time::Duration;

use protocols::{Position, Tip};
use sql_triggers::Connector;
use sql_triggers::copy::{Source, spoils_copy};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{Part, dump};
use crate::cluster::{Channel, ChannelError, Reader};
use crate::membership::{Answer, Denial};
use crate::node::Node;

/// How long the donor may take to reach the position that was asked for.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(60);

/// Reading runs apart from sending, so that it can let go of its locks however slow the link is.
pub async fn give(
    node: &Node,
    connector: &Connector,
    at_least: Position,
    firm: bool,
    channel: &mut Channel,
) -> Result<(), ChannelError> {
    let (parts, mut outgoing) = mpsc::channel(1);
    let reading = async move {
        let outcome = read(node, connector, at_least, firm, &parts).await;
        let _ = parts.send(outcome.map(|()| Part::End)).await;
        Ok(())
    };
    let sending = async {
        while let Some(part) = channel.during(outgoing.recv()).await? {
            channel.send(&part).await?;
        }
        Ok(())
    };
    tokio::try_join!(reading, sending).map(drop)
}

async fn read(
    node: &Node,
    connector: &Connector,
    at_least: Position,
    firm: bool,
    parts: &mpsc::Sender<Answer<Part>>,
) -> Answer<()> {
    let cluster = &node.cluster;
    // Without the sequencer nothing can be held, and nothing can commit either.
    let hold = if firm { cluster.hold_schema().await } else { None };
    let at_least = hold.as_ref().map_or(at_least, |hold| hold.position().max(at_least));
    let caught_up = timeout(CATCH_UP_TIMEOUT, node.has_applied(at_least)).await;
    caught_up.map_err(|_| not_now(format_args!("it has not reached position {at_least}")))?;

    let source = Source::open(connector).await.map_err(not_now)?;
    let reader = cluster.read(source.position);
    let mut watch = Watch { node, source: &source, firm, reader, seen: source.position };
    let describe = async {
        // A crash can leave the log behind the database, and the taker may be the sequencer that
        // would have to fill it.
        let tip = if source.position > cluster.received() {
            Tip::at(source.position)
        } else {
            cluster.tip_at(source.position).await.map_err(not_now)?
        };
        let manifest = source.manifest().await.map_err(not_now)?;
        let schema = dump::schema(&node.config, &source).await.map_err(Denial::NotNow)?;
        Ok((manifest, tip, schema))
    };
    let (manifest, tip, schema) = watch.over(describe, false).await?;

    let send = |part| async { parts.send(Ok(part)).await.map_err(not_now) };
    let rows = async {
        let relations = manifest.relations.clone();
        send(Part::Start { manifest, tip, schema }).await?;
        for relation in &relations {
            let mut rows = source.rows(relation).await.map_err(not_now)?;
            let mut is_last = false;
            while !is_last {
                let batch = rows.next_batch().await.map_err(not_now)?;
                is_last = batch.is_empty();
                send(Part::Rows(batch)).await?;
            }
        }
        Ok(())
    };
    watch.over(rows, true).await
}

/// Follows the commits after the snapshot, and the backends that wait for the copy.
struct Watch<'a> {
    node: &'a Node,
    source: &'a Source,
    firm: bool,
    reader: Reader,
    seen: Position,
}

impl Watch<'_> {
    /// Ends `work` early if the copy is in the way, and vouches for its outcome otherwise.
    async fn over<T>(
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

fn not_now(cause: impl std::fmt::Display) -> Denial {
    Denial::NotNow(cause.to_string())
}
