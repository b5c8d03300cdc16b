//! Moves notifications from the database into the log, and from the log into the database.
//!
//! A notification is heard only after its transaction has committed here, so the writeset that
//! carries it comes later in the log, and is applied everywhere after that transaction's rows.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use bytes::Bytes;
use protocols::Starts;
use sql_triggers::notify::{self, Listener, Notification};
use sql_triggers::{Change, Connector, Error};
use tokio::sync::mpsc;
use tokio::time::sleep;

use super::Notifier;
use crate::cluster::{Entry, Outcome};
use crate::node::{Node, NodeError};

/// Notifications that wait in memory to be forwarded. Further ones wait in PostgreSQL's queue.
const MAX_HEARD: usize = 1024;
/// The bytes of names and payloads at which a writeset ends.
const BATCH_SIZE: usize = 32 << 10;
/// The most applied writesets whose notifications are sent together.
const MAX_MERGED: usize = 512;
/// How long after its last success the node keeps notifications that the cluster does not take.
const FORWARD_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

impl Notifier {
    /// Runs for a term. The loss of its connection does not end that.
    pub(in crate::node) async fn run(&self, node: &Node, connector: &Connector) -> Infallible {
        self.listening.send_replace(0);
        let (hearing, heard) = mpsc::channel(MAX_HEARD);
        tokio::select! {
            never = self.refresh(node) => never,
            never = self.keep_connection(connector, hearing) => never,
            never = forward(node, heard) => never,
        }
    }

    async fn keep_connection(
        &self,
        connector: &Connector,
        hearing: mpsc::Sender<Notification>,
    ) -> Infallible {
        let mut last_complaint = String::new();
        loop {
            let is_needed = |all: &super::Channels| {
                if all.is_empty() {
                    self.listening.send_replace(all.edition);
                }
                !all.is_empty()
            };
            // The sender is ours, so the wait cannot fail.
            let _ = self.channels.subscribe().wait_for(is_needed).await;
            let ended = self.use_connection(connector, hearing.clone()).await;
            let complaint = ended.err().map(|error| error.to_string()).unwrap_or_default();
            if !complaint.is_empty() {
                self.listening.send_replace(0);
                if complaint != last_complaint {
                    tracing::warn!("notifications are lost until the node reconnects: {complaint}");
                }
                sleep(RETRY_PAUSE).await;
            }
            last_complaint = complaint;
        }
    }

    /// Returns once no channel is left.
    async fn use_connection(
        &self,
        connector: &Connector,
        hearing: mpsc::Sender<Notification>,
    ) -> Result<(), NodeError> {
        let mut listener = Listener::open(connector, hearing).await?;
        let (mut changes, mut arrived) = (self.channels.subscribe(), self.arrived.lock().await);
        changes.mark_changed();
        loop {
            tokio::select! {
                biased;
                _ = changes.changed() => {
                    let (wanted, edition) = match &*changes.borrow_and_update() {
                        all if all.is_empty() => return Ok(()),
                        all => (all.wanted(), all.edition),
                    };
                    listener.listen(wanted).await?;
                    self.listening.send_replace(edition);
                }
                () = listener.closed() => return Err(NodeError::DatabaseLost),
                Some(entry) = arrived.recv() => {
                    // A node that is catching up applies faster than it could send them one by one.
                    let waiting = std::iter::from_fn(|| arrived.try_recv().ok());
                    let entries: Vec<_> = std::iter::once(entry).chain(waiting).take(MAX_MERGED).collect();
                    self.deliver(&entries, &listener).await?;
                }
            }
        }
    }

    async fn deliver(&self, entries: &[Entry], listener: &Listener) -> Result<(), Error> {
        let mut notifications = Vec::new();
        for entry in entries {
            for index in 0..entry.chunks() {
                notifications
                    .extend(notify::decode(&entry.chunk(index).await.map_err(Error::Log)?)?);
            }
        }
        notifications.retain(|it| self.channels.borrow().has_listener(&it.channel));
        listener.send(&notifications).await
    }
}

/// One writeset is under way at a time, which keeps the order.
async fn forward(node: &Node, mut heard: mpsc::Receiver<Notification>) -> Infallible {
    let mut failing_since = None;
    while let Some(first) = heard.recv().await {
        let size = |it: &Notification| it.channel.len() + it.payload.len();
        let (mut total, mut batch) = (size(&first), vec![first]);
        while total < BATCH_SIZE
            && let Ok(next) = heard.try_recv()
        {
            total += size(&next);
            batch.push(next);
        }
        let count = batch.len();
        let Ok(chunk) = notify::encode(batch) else { continue };
        loop {
            match submit(node, chunk.clone()).await {
                Some(Outcome::Committed(_)) => break failing_since = None,
                // To send it again could deliver it twice.
                Some(Outcome::Unknown) => {}
                _ if failing_since.get_or_insert_with(Instant::now).elapsed() < FORWARD_TIMEOUT => {
                    sleep(RETRY_PAUSE).await;
                    continue;
                }
                _ => {}
            }
            break tracing::warn!("{count} notifications may not have reached the other nodes");
        }
    }
    std::future::pending().await
}

async fn submit(node: &Node, chunk: Bytes) -> Option<Outcome> {
    let (cluster, start) = (&node.cluster, node.applied());
    let mut body = cluster.body();
    body.push(chunk).await.ok()?;
    let (starts, body) = (Starts { begin: start, commit: start }, body.finish().await.ok()?);
    Some(cluster.submit(cluster.next_id(), starts, Vec::new(), body).await)
}
