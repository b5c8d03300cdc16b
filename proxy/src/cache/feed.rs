//! Serves one cache node's feed, from a full node's log or from another cache node's news.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture};
use protocols::{Position, Space};
use tokio::sync::mpsc;

use super::protocol::{Ask, Changes, News, Stamp};
use crate::cluster::{Channel, ChannelError};

/// The most cache nodes that one node feeds.
pub const MAX_FEEDS: usize = 256;
pub const TOO_MANY_FEEDS: &str = "it feeds as many cache nodes as it can";
/// The most tables that one of them may subscribe to. Past that its feed is ended.
const MAX_TABLES: usize = 1_000_000;
/// The cache node is not read while this many of its asks wait.
const WAITING_ASKS: usize = 64;

#[derive(Clone)]
pub enum Event {
    Changes(Arc<Changes>),
    /// [`Source::subscribe`] would now give a position.
    Subscribed(Space),
}

/// Where the news come from.
pub trait Source: Send {
    /// Cancel-safe. `None` if something was missed.
    fn next(&mut self) -> impl Future<Output = Option<Event>> + Send;

    /// A position after which all writes to the table are still to come from [`Self::next`], unless
    /// that is not known yet. Calling it again does no harm.
    fn subscribe(&mut self, table: Space) -> Option<Position>;

    fn unsubscribe(&mut self, table: Space);

    /// The last position that it knows of, and for how long it has had no word from its upstream.
    fn head(&self) -> (Position, Duration);

    /// A position that covers all commits acknowledged anywhere before this call.
    fn confirm(&self) -> BoxFuture<'static, Position>;
}

pub struct Feed<S> {
    source: S,
    /// How far the cache node has been told.
    position: Position,
    tables: HashSet<Space>,
    /// Subscriptions that have no answer yet.
    pending: HashSet<Space>,
    /// The answer to a ping, and the position that must be told first.
    pong: Option<(Position, News)>,
    confirming: Option<(Stamp, BoxFuture<'static, Position>)>,
}

impl<S: Source> Feed<S> {
    /// `source` goes on after `position`, up to which the cache node knows of `tables`.
    pub fn new(source: S, position: Position, tables: Vec<Space>) -> Self {
        let (tables, pending) = (tables.into_iter().collect(), HashSet::new());
        Self { source, position, tables, pending, pong: None, confirming: None }
    }

    /// Returns when either end cannot go on.
    pub async fn run(mut self, channel: Channel) -> Result<(), ChannelError> {
        let Channel { mut receiver, mut sender } = channel;
        let (arriving, mut asks) = mpsc::channel(WAITING_ASKS);
        let listen = async {
            while arriving.send(receiver.receive().await?).await.is_ok() {}
            Ok(())
        };
        let tell = async {
            while let Some(news) = self.next(&mut asks).await {
                sender.send(&news).await?;
            }
            Ok(())
        };
        tokio::select! {
            ended = listen => ended,
            ended = tell => ended,
        }
    }

    async fn next(&mut self, asks: &mut mpsc::Receiver<Ask>) -> Option<News> {
        while self.tables.len() + self.pending.len() <= MAX_TABLES {
            if let Some((_, pong)) = self.pong.take_if(|(due, _)| *due <= self.position) {
                return Some(pong);
            }
            let confirmed = OptionFuture::from(self.confirming.as_mut().map(|it| &mut it.1));
            let news = tokio::select! {
                ask = asks.recv() => self.answer(ask?),
                event = self.source.next() => self.pass_on(event?),
                Some(position) = confirmed => {
                    self.confirming.take().map(|(stamp, _)| News::Confirmed { stamp, position })
                }
            };
            if news.is_some() {
                return news;
            }
        }
        None
    }

    fn answer(&mut self, ask: Ask) -> Option<News> {
        match ask {
            Ask::Subscribe(table) => {
                self.pending.insert(table);
                return self.pass_on(Event::Subscribed(table));
            }
            Ask::Unsubscribe(table) => {
                self.tables.remove(&table);
                self.source.unsubscribe(table);
            }
            Ask::Ping(stamp) => {
                let (due, silence) = self.source.head();
                self.pong.get_or_insert((due, News::Pong { stamp, silence }));
            }
            Ask::Confirm(stamp) => self.confirming = Some((stamp, self.source.confirm())),
        }
        None
    }

    fn pass_on(&mut self, event: Event) -> Option<News> {
        match event {
            Event::Changes(changes) => {
                self.position = changes.position;
                let writes = changes.writes.iter().filter(|it| self.tables.contains(&it.0.table));
                Some(News::Changes(Changes { writes: writes.copied().collect(), ..*changes }))
            }
            Event::Subscribed(table) if self.pending.contains(&table) => {
                let written = self.source.subscribe(table)?;
                self.tables.extend(self.pending.take(&table));
                Some(News::Subscribed { table, written })
            }
            Event::Subscribed(_) => None,
        }
    }
}
