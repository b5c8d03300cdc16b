//! Follows one upstream's feed, and moves on to the next upstream when that ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::{sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::feed::Event;
use super::protocol::{Ask, Call, News, Resume, Welcome};
use super::{Cache, Confirmation, Link, State};
use crate::cluster::{Channel, ChannelError};
use crate::config::Upstream;
use crate::membership::{Answer, CallError, Opening, Request};
use crate::sql::Purity;

/// Between pings, unless `max_silence` calls for more of them.
const PING_INTERVAL: Duration = Duration::from_millis(250);
/// After all upstreams have been tried.
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// What is kept for each configured upstream.
#[derive(Default)]
struct Past {
    silenced: CancellationToken,
    /// Logged once, and not at every try.
    complaint: String,
}

impl Cache {
    pub(super) async fn call(&self, to: &Upstream, call: Call) -> Result<Channel, ChannelError> {
        let (cluster, name) = (self.config.cluster.clone(), self.config.name.clone());
        let opening = Opening { cluster, name, fingerprint: None, request: Request::Cache(call) };
        Channel::dial(self.tls.as_ref(), &to.name, &to.address, self.metrics.clone(), &opening)
            .await
    }

    /// Never returns.
    pub(super) async fn follow_upstreams(&self) {
        let mut pasts: Vec<_> = self.config.upstreams.iter().map(|_| Past::default()).collect();
        loop {
            for (upstream, past) in self.config.upstreams.iter().zip(&mut pasts) {
                let Err(error) = self.follow(upstream, past).await;
                self.link.send_replace(None);
                if matches!(&error, CallError::Channel(error) if error.is_silence) {
                    std::mem::take(&mut past.silenced).cancel();
                }
                let complaint = error.to_string();
                if past.complaint != complaint {
                    tracing::warn!("no feed from {}: {complaint}", upstream.name);
                    past.complaint = complaint;
                }
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Never returns. Tells whether clients are served, and evicts what is idle.
    pub(super) async fn keep_house(&self, ready: &watch::Sender<bool>) {
        loop {
            let now = Instant::now();
            let limits = self.config.cache.get();
            let may_answer = self.change(|state| {
                state.store.set_limits(limits.max_size, limits.max_idle);
                state.store.sweep(now);
                self.may_answer(state, now)
            });
            let is_open = self.link.borrow().is_some() && !*self.is_draining.borrow();
            ready.send_replace(may_answer && is_open);
            sleep(self.ping_interval()).await;
        }
    }

    fn ping_interval(&self) -> Duration {
        PING_INTERVAL.min(self.config.cache.get().max_silence / 4)
    }

    async fn follow(
        &self,
        upstream: &Upstream,
        past: &mut Past,
    ) -> Result<std::convert::Infallible, CallError> {
        let mut channel = self.call(upstream, Call::Feed).await?;
        let resume = self.change(|State { lineage, store, .. }| {
            let (position, tables) = (store.position(), store.subscriptions());
            Some(Resume { lineage: (*lineage)?, position, tables })
        });
        channel.send(&resume).await?;
        let Welcome { lineage, position, is_resumed, pure_names } =
            channel.receive::<Answer<Welcome>>().await??;
        self.change(|state| match resume.filter(|_| is_resumed) {
            Some(resume) => state.store.resume(&resume.tables),
            None => {
                state.store.start_over(position);
                if state.lineage.replace(lineage) != Some(lineage) {
                    state.floor = position;
                    self.confirmed.send_replace(None);
                }
            }
        });
        tracing::info!(%position, is_resumed, "following {}", upstream.name);
        past.complaint.clear();
        let (purity, silenced) = (Purity::new(pure_names), past.silenced.clone());
        let link = Link { upstream: upstream.clone(), lineage, purity, silenced };
        self.link.send_replace(Some(Arc::new(link)));

        let (Channel { mut receiver, mut sender }, began) = (channel, Instant::now());
        let listen = async {
            loop {
                self.hear(receiver.receive().await?, began);
            }
        };
        let ask = async {
            let (mut next_ping, mut asked) = (began, None);
            loop {
                tokio::select! {
                    () = sleep_until(next_ping.into()) => {
                        next_ping = Instant::now() + self.ping_interval();
                        sender.send(&Ask::Ping(began.elapsed())).await?;
                    }
                    () = self.has_asks.notified() => {}
                }
                for ask in self.take_asks(began, &mut asked) {
                    sender.send(&ask).await?;
                }
            }
        };
        tokio::select! {
            ended = listen => ended,
            ended = ask => ended,
        }
    }

    /// `asked` is when a confirmation was last asked for. One at a time is on its way.
    fn take_asks(&self, began: Instant, asked: &mut Option<Instant>) -> Vec<Ask> {
        let mut state = self.state();
        let mut asks = std::mem::take(&mut state.store.asks);
        let is_answered = self.confirmed.borrow().map(|it| it.as_of) >= *asked;
        if is_answered && std::mem::take(&mut state.wants_confirmation) {
            asks.push(Ask::Confirm(asked.insert(Instant::now()).duration_since(began)));
        }
        asks
    }

    /// Stamps count from `began`.
    fn hear(&self, news: News, began: Instant) {
        let moment = |stamp: Duration| began + stamp.min(began.elapsed());
        // Under the lock, so that a new feed downstream starts between two events.
        self.change(|state| match news {
            News::Changes(changes) => {
                state.store.note_changes(&changes);
                let _ = self.events.send(Event::Changes(Arc::new(changes)));
            }
            News::Subscribed { table, written } => {
                state.store.note_subscribed(table, written);
                let _ = self.events.send(Event::Subscribed(table));
            }
            News::Pong { stamp, silence } => {
                state.heard = state.heard.max(moment(stamp).checked_sub(silence));
            }
            News::Confirmed { stamp, position } => {
                self.confirmed.send_replace(Some(Confirmation { as_of: moment(stamp), position }));
                self.has_asks.notify_one();
            }
        });
    }
}
