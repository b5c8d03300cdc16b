//! Streams this node's log to one peer, at that peer's pace, with its replies in between.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use protocols::peer::{Message, Payload, Refusal};
use protocols::{Position, Reply, TxnId};
use tokio::sync::mpsc;
use tokio::time::sleep_until;

use super::body::Chunks;
use super::entry::Entry;
use super::error::ClusterError;
use super::link::{LinkError, Outbound};
use super::lock;
use super::log::Log;

/// It needs only a log and a source of replies, so any node can feed another.
pub(super) struct Feed<'a> {
    pub log: &'a Arc<Log>,
    pub out: &'a mut Outbound,
    pub replies: mpsc::Receiver<Reply>,
    /// Large bodies that came in on this link, and so need not go back.
    pub uploaded: &'a Mutex<HashSet<TxnId>>,
}

impl Feed<'_> {
    /// Runs until the link fails. Without a position, the peer gets its entries elsewhere.
    pub async fn run(mut self, after: Option<Position>) -> Result<(), LinkError> {
        let mut reader = self.log.read(after.unwrap_or_default());
        let beat = sleep_until(self.out.next_beat());
        tokio::pin!(beat);
        loop {
            tokio::select! {
                batch = reader.next(), if after.is_some() => {
                    for entry in batch.map_err(refusal_or_fatal)? {
                        self.put_entry(&entry).await?;
                    }
                }
                reply = self.replies.recv() => self.put_reply(reply.ok_or(LinkError::Dropped)?).await?,
                () = &mut beat => {}
            }
            self.put_urgent().await?;
            self.out.flush().await?;
            if beat.deadline() != self.out.next_beat() {
                beat.as_mut().reset(self.out.next_beat());
            }
        }
    }

    async fn put_entry(&mut self, entry: &Entry) -> Result<(), LinkError> {
        let payload = match entry.body() {
            Chunks::Inline(chunks) => Payload::Inline(chunks.clone()),
            Chunks::Spooled(_) if lock(self.uploaded).remove(&entry.id) => Payload::Yours,
            Chunks::Spooled(spool) => {
                for index in 0..spool.blocks().len() {
                    self.out.put_block(entry.id, spool, index).await?;
                    self.put_urgent().await?;
                }
                Payload::Blocks
            }
        };
        self.out.put(&Message::Entry(entry.certified().clone(), payload)).await
    }

    /// Adds what need not wait for its place in the stream.
    async fn put_urgent(&mut self) -> Result<(), LinkError> {
        while let Ok(reply) = self.replies.try_recv() {
            self.put_reply(reply).await?;
        }
        self.out.beat(|| self.log.flushed_by_all()).await
    }

    async fn put_reply(&mut self, reply: Reply) -> Result<(), LinkError> {
        // Any verdict lets the peer drop its copy.
        if let Reply::Verdict(id, _) = reply {
            lock(self.uploaded).remove(&id);
        }
        self.out.put(&Message::Reply(reply)).await
    }
}

/// A log that no longer reaches back is the peer's problem; any other failure to read is ours.
pub(super) fn refusal_or_fatal(error: ClusterError) -> LinkError {
    match error {
        ClusterError::Purged { wanted, base } => Refusal::Purged { follower: wanted, base }.into(),
        other => other.into(),
    }
}
