//! Carries notifications between nodes.
//!
//! Nodes tell each other, by errand, which channels their sessions listen on. Each listens on the
//! others' channels in its own database, and [forwards](forward) what it hears through the log.

mod channels;
mod forward;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::time::{sleep, timeout};

use self::channels::Channels;
pub use self::channels::MAX_CHANNELS;
use super::Node;
use crate::cluster::{Channel, Entry};
use crate::config::Member;
use crate::membership::{Answer, CallError, Caller, Request};

/// How often other nodes are reminded of this one's channels.
const REFRESH_INTERVAL: Duration = Duration::from_secs(3);
/// How long another node gets to start listening.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(3);
/// Announcements under way at once. Those that wait are then made as one.
const MAX_ANNOUNCEMENTS: usize = 4;
/// Applied writesets whose notifications are yet to be sent here. Further ones are dropped.
const MAX_ARRIVED: usize = 4096;

pub struct Notifier {
    fingerprint: [u8; 16],
    channels: watch::Sender<Channels>,
    /// The edition of the wanted channels that the database is listened to for.
    listening: watch::Sender<u64>,
    announcements: Semaphore,
    arriving: mpsc::Sender<Entry>,
    arrived: tokio::sync::Mutex<mpsc::Receiver<Entry>>,
}

/// Keeps one session's channels among the node's.
pub struct Subscription {
    node: Arc<Node>,
    channels: Vec<String>,
}

impl Subscription {
    /// `None` for no channels. Also returns how many there was no room for.
    pub fn new(node: &Arc<Node>, channels: impl Iterator<Item = String>) -> (Option<Self>, usize) {
        let mut channels: Vec<_> = channels.collect();
        let asked = channels.len();
        node.notifier.channels.send_if_modified(|all| {
            let was_empty = all.is_empty();
            channels.retain(|channel| all.subscribe(channel));
            was_empty != all.is_empty()
        });
        let left_out = asked - channels.len();
        ((!channels.is_empty()).then(|| Self { node: node.clone(), channels }), left_out)
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.node.notifier.channels.send_if_modified(|all| {
            self.channels.iter().for_each(|channel| all.unsubscribe(channel));
            all.is_empty()
        });
    }
}

impl Notifier {
    pub(super) fn new(fingerprint: [u8; 16]) -> Self {
        let (arriving, arrived) = mpsc::channel(MAX_ARRIVED);
        let (channels, listening) = Default::default();
        let announcements = Semaphore::new(MAX_ANNOUNCEMENTS);
        Self { fingerprint, channels, listening, announcements, arriving, arrived: arrived.into() }
    }

    /// Returns once all reachable nodes forward the channels that sessions have subscribed to.
    pub async fn announce(&self, node: &Node) {
        // Any that the wait leaves out go with the next refresh.
        let Ok(_turn) = timeout(EXCHANGE_TIMEOUT, self.announcements.acquire()).await else {
            return;
        };
        let new = self.channels.borrow().unannounced();
        if !new.is_empty() {
            self.exchange_with_all(node, &new).await;
        }
    }

    /// Learns what the other nodes want, and listens for it, before this one serves.
    pub(super) async fn catch_up(&self, node: &Node) {
        self.exchange_with_all(node, &[]).await;
        self.await_listening().await;
    }

    /// Answers another node's errand.
    pub(super) async fn answer(&self, channel: &mut Channel) -> Result<(), CallError> {
        let (theirs, wants_ours): (_, bool) = channel.receive().await?;
        self.want(theirs);
        self.await_listening().await;
        let ours = if wants_ours { self.channels.borrow().local() } else { Vec::new() };
        Ok(channel.send(&Answer::Ok(ours)).await?)
    }

    /// Takes note of writesets that have just been applied.
    pub(super) fn note_applied(&self, node: &Node, run: &[Entry]) {
        for entry in run.iter().filter(|entry| entry.keys().is_empty()) {
            if entry.id.node != node.config.node.id
                && self.channels.borrow().has_listeners()
                && self.arriving.try_send(entry.clone()).is_err()
            {
                tracing::warn!("dropped notifications, which arrive faster than they can be sent");
            }
        }
    }

    async fn refresh(&self, node: &Node) -> std::convert::Infallible {
        loop {
            sleep(REFRESH_INTERVAL).await;
            self.channels.send_if_modified(|all| all.expire(Instant::now()));
            let local = self.channels.borrow().local();
            if !local.is_empty() {
                self.exchange_with_all(node, &local).await;
            }
        }
    }

    /// Tells the other nodes of some channels or, with none, asks for theirs.
    async fn exchange_with_all(&self, node: &Node, ours: &[String]) {
        let mut others = node.cluster.members();
        others.retain(|member| member.id != node.config.node.id);
        join_all(others.iter().map(|other| async move {
            let exchanged = timeout(EXCHANGE_TIMEOUT, self.exchange(node, other, ours)).await;
            if let Err(error) = exchanged.unwrap_or(Err(CallError::Silent)) {
                tracing::debug!("cannot exchange channels with {}: {error}", other.name);
            }
        }))
        .await;
        self.channels.send_if_modified(|all| {
            all.note_announced(ours);
            false
        });
    }

    async fn exchange(&self, node: &Node, to: &Member, ours: &[String]) -> Result<(), CallError> {
        let caller = Caller { config: &node.config, fingerprint: Some(self.fingerprint) };
        let mut channel = caller.open(to, Request::Channels).await?;
        channel.send(&(ours, ours.is_empty())).await?;
        self.want(channel.receive::<Answer<_>>().await??);
        Ok(())
    }

    fn want(&self, channels: Vec<String>) {
        self.channels.send_if_modified(|all| all.want(channels, Instant::now()));
    }

    async fn await_listening(&self) {
        let edition = self.channels.borrow().edition;
        let mut listening = self.listening.subscribe();
        let _ = timeout(EXCHANGE_TIMEOUT, listening.wait_for(|&it| it >= edition)).await;
    }
}
