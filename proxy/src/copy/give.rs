//! The donor's side of a copy.

use std::time::Duration;

use protocols::{Position, Tip};
use sql_triggers::Connector;
use sql_triggers::copy::Source;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{Part, Watch, dump};
use crate::cluster::{Channel, ChannelError};
use crate::membership::{Answer, Denial, not_now};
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
    let mut watch = Watch::new(node, &source, firm);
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
