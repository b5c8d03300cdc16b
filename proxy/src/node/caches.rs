//! Turns the log into news for a cache node.
//!
//! It follows the log and not the database, so the news of a commit leave before any reply that
//! shows it, and a reader there seldom waits for them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use protocols::{Position, Space};
use sql_triggers::caching::changes_catalog;
use tokio::time::{Instant, sleep_until};

use super::{Node, Term};
use crate::cache::feed::{Event, Feed, Source};
use crate::cache::protocol::{Changes, Resume, Rows, Welcome};
use crate::cluster::{Channel, ChannelError, Entry, Reader};
use crate::membership::{Answer, Denial};

/// A cache node that has missed more commits than this empties itself.
const MAX_MISSED: u64 = 100_000;
/// Past this many keys of one table in one message, the whole table counts as written.
const MAX_KEYS: usize = 1000;
/// The commits of this long share a message.
const PAUSE: Duration = Duration::from_millis(1);

struct Log {
    node: Arc<Node>,
    reader: Reader,
    pauses_until: Instant,
    /// The last write to each space since `horizon`. A schema change starts it afresh, so it is no
    /// larger than the schema.
    written: HashMap<Space, Position>,
    horizon: Position,
}

pub async fn feed(node: Arc<Node>, term: &Term, mut channel: Channel) -> Result<(), ChannelError> {
    let resume = channel.receive::<Option<Resume>>().await?.filter(|it| {
        let missed = node.cluster.received().raw().saturating_sub(it.position.raw());
        it.lineage == node.lineage && it.position >= node.cluster.base() && missed <= MAX_MISSED
    });
    let pure_names = match channel.during(term.purities(0)).await? {
        Ok(purities) => purities.purity.names().clone(),
        Err(error) => return channel.deny(&Denial::NotNow(error.to_string())).await,
    };
    let (lineage, is_resumed) = (node.lineage, resume.is_some());
    let (position, tables) =
        resume.map_or_else(|| (node.applied(), Vec::new()), |it| (it.position, it.tables));
    channel.send(&Answer::Ok(Welcome { lineage, position, is_resumed, pure_names })).await?;
    let (reader, pauses_until) = (node.cluster.read(position), Instant::now());
    let log = Log { node, reader, pauses_until, written: HashMap::new(), horizon: position };
    Feed::new(log, position, tables).run(channel).await
}

impl Log {
    fn sum_up(&mut self, entries: &[Entry]) -> Changes {
        let mut changes = Changes::default();
        let mut tables = HashMap::<Space, HashMap<Option<u64>, Position>>::new();
        for entry in entries {
            changes.position = entry.position;
            if changes_catalog(entry.keys()) {
                (changes.catalog, self.horizon) = (Some(entry.position), entry.position);
                self.written.clear();
                tables.clear();
                continue;
            }
            for key in entry.keys() {
                self.written.insert(key.space, entry.position);
                let keys = tables.entry(key.space).or_default();
                keys.insert(key.value.filter(|_| keys.len() < MAX_KEYS), entry.position);
            }
        }
        for (table, keys) in tables {
            changes.writes.extend(keys.into_iter().map(|(key, at)| (Rows { table, key }, at)));
        }
        changes
    }
}

impl Source for Log {
    async fn next(&mut self) -> Option<Event> {
        sleep_until(self.pauses_until).await;
        let entries = self.reader.next().await.ok()?;
        self.pauses_until = Instant::now() + PAUSE;
        Some(Event::Changes(Arc::new(self.sum_up(&entries))))
    }

    fn subscribe(&mut self, table: Space) -> Option<Position> {
        Some(self.written.get(&table).copied().unwrap_or(self.horizon))
    }

    fn unsubscribe(&mut self, _table: Space) {}

    fn head(&self) -> (Position, Duration) {
        (self.node.cluster.received(), Duration::ZERO)
    }

    fn confirm(&self) -> BoxFuture<'static, Position> {
        let (node, now) = (self.node.clone(), std::time::Instant::now());
        async move { node.confirm(Some(now)).await }.boxed()
    }
}
