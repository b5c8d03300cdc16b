//! Makes a cache node the upstream of others.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use protocols::{Position, Space};
use tokio::sync::broadcast;

use super::feed::{Event, Feed, Source};
use super::protocol::{Resume, Welcome};
use super::{Cache, Link};
use crate::cluster::{Channel, ChannelError};
use crate::membership::Answer;

/// A cache node downstream that falls this many events behind is dropped, and empties itself.
pub const WAITING_EVENTS: usize = 1024;

struct Branch {
    cache: Arc<Cache>,
    events: broadcast::Receiver<Event>,
    held: HashSet<Space>,
}

/// The feed ends with `link`, so that cache nodes cannot keep each other going in a circle. A cache
/// node keeps no log, so the caller never resumes.
pub async fn serve(
    cache: Arc<Cache>,
    link: Arc<Link>,
    mut channel: Channel,
) -> Result<(), ChannelError> {
    channel.receive::<Option<Resume>>().await?;
    let (position, events) = cache.change(|it| (it.store.position(), cache.events.subscribe()));
    let (mut links, mut is_draining) = (cache.link.subscribe(), cache.is_draining.subscribe());
    let feed = async {
        let pure_names = link.purity.names().clone();
        let welcome = Welcome { lineage: link.lineage, position, is_resumed: false, pure_names };
        channel.send(&Answer::Ok(welcome)).await?;
        let branch = Branch { cache, events, held: HashSet::new() };
        Feed::new(branch, position, Vec::new()).run(channel).await
    };
    tokio::select! {
        biased;
        _ = links.wait_for(|now| now.as_ref().is_none_or(|now| !Arc::ptr_eq(now, &link))) => Ok(()),
        _ = is_draining.wait_for(|&it| it) => Ok(()),
        ended = feed => ended,
    }
}

impl Source for Branch {
    async fn next(&mut self) -> Option<Event> {
        self.events.recv().await.ok()
    }

    fn subscribe(&mut self, table: Space) -> Option<Position> {
        self.cache.change(|state| {
            if self.held.insert(table) {
                state.store.hold(table, Instant::now());
            }
            state.store.written(table)
        })
    }

    fn unsubscribe(&mut self, table: Space) {
        if self.held.remove(&table) {
            self.cache.state().store.release(table);
        }
    }

    fn head(&self) -> (Position, Duration) {
        let state = self.cache.state();
        (state.store.position(), self.cache.silence(&state, Instant::now()))
    }

    fn confirm(&self) -> BoxFuture<'static, Position> {
        let (cache, since) = (self.cache.clone(), Instant::now());
        let mut news = cache.confirmed.subscribe();
        cache.ask_for_confirmation(&mut cache.state());
        let confirmed = async move {
            loop {
                if let Some(known) = news.borrow_and_update().filter(|it| it.as_of >= since) {
                    return known.position;
                }
                if news.changed().await.is_err() {
                    return std::future::pending().await;
                }
            }
        };
        confirmed.boxed()
    }
}

impl Drop for Branch {
    fn drop(&mut self) {
        let mut state = self.cache.state();
        self.held.iter().for_each(|&table| state.store.release(table));
    }
}
