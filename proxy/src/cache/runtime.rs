//! Starts a cache node, takes its clients and the cache nodes below it, and stops it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use protocols::Position;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, broadcast, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::feed::{MAX_FEEDS, TOO_MANY_FEEDS};
use super::flights::Flights;
use super::metrics::CacheMetrics;
use super::protocol::Call;
use super::store::Store;
use super::{Cache, Link, State, branch, lock, session};
use crate::cluster::Errand;
use crate::config::CacheConfig;
use crate::login::{Gate, Host, Stream};
use crate::membership::{Answer, CallError, Denial, Opening, Request};
use crate::metrics::Metrics;
use crate::node::{NodeError, listen};

/// The pause after a failed accept, which usually means that file descriptors ran out.
const ACCEPT_RETRY: Duration = Duration::from_millis(200);
/// Calls on the peer port that have not yet said what they want. Further ones wait in the kernel.
const MAX_HANDSHAKES: usize = 64;

/// Runs a cache node until `shutdown` resolves. `ready` says whether it serves clients.
pub async fn run(
    config: CacheConfig,
    metrics: Arc<Metrics>,
    ready: watch::Sender<bool>,
    shutdown: impl Future<Output = ()>,
) -> Result<(), NodeError> {
    let clients = listen(config.listen, "listen")?;
    let peers = config.peer_listen.map(|address| listen(address, "peer_listen")).transpose()?;
    let cache = Arc::new(Cache::new(config, metrics)?);
    let open = watch::Sender::new(());
    let drain = async {
        shutdown.await;
        ready.send_replace(false);
        cache.is_draining.send_replace(true);
        if timeout(cache.config.limits.get().drain_timeout, open.closed()).await.is_err() {
            tracing::warn!("ending the transactions that outlasted drain_timeout");
        }
    };
    // A task of its own, so that news are not held up by logins.
    let (mut uplink, follower) = (JoinSet::new(), cache.clone());
    uplink.spawn(async move { follower.follow_upstreams().await });
    tokio::select! {
        () = drain => {}
        Some(Err(error)) = uplink.join_next() => std::panic::resume_unwind(error.into_panic()),
        () = cache.keep_house(&ready) => {}
        () = serve(&cache, &clients, peers.as_ref(), &open) => {}
    }
    Ok(())
}

impl Cache {
    fn new(config: CacheConfig, metrics: Arc<Metrics>) -> Result<Self, NodeError> {
        let limits = config.cache.get();
        let state = State {
            store: Store::new(limits.max_size, limits.max_idle),
            flights: Flights::new(),
            lineage: None,
            heard: None,
            floor: Position::START,
            wants_confirmation: false,
        };
        Ok(Self {
            gate: Gate::from_parts(None, &config.clients, &config.limits, metrics.clone())?,
            tls: config.peers.load()?,
            counters: CacheMetrics::register(&metrics)?,
            state: Mutex::new(state),
            position: Default::default(),
            has_asks: Default::default(),
            link: Default::default(),
            events: broadcast::Sender::new(branch::WAITING_EVENTS),
            confirmed: Default::default(),
            routes: Default::default(),
            is_draining: Default::default(),
            config,
            metrics,
        })
    }
}

/// Never returns. Each session holds a receiver of `open`.
async fn serve(
    cache: &Arc<Cache>,
    clients: &TcpListener,
    peers: Option<&TcpListener>,
    open: &watch::Sender<()>,
) {
    let (mut visits, mut handshakes) = (JoinSet::new(), JoinSet::new());
    let feeds = Arc::new(Semaphore::new(MAX_FEEDS));
    loop {
        tokio::select! {
            Some(_) = visits.join_next() => {}
            (socket, from) = accept(Some(clients)) => {
                visits.spawn(Visit::new(cache, open).converse(from.ip(), Stream::Tcp(socket)));
            }
            (socket, _) = accept(peers), if handshakes.len() < MAX_HANDSHAKES => {
                let (tls, metrics) = (cache.tls.clone(), cache.metrics.clone());
                handshakes.spawn(async move { Errand::accept(socket, tls.as_ref(), &metrics).await });
            }
            Some(errand) = handshakes.join_next() => {
                if let Ok(Ok(errand)) = errand {
                    visits.spawn(Visit::new(cache, open).answer(errand, feeds.clone()));
                }
            }
        }
    }
}

async fn accept(listener: Option<&TcpListener>) -> (TcpStream, SocketAddr) {
    let Some(listener) = listener else { return std::future::pending().await };
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => tracing::warn!("cannot accept a connection: {error}"),
        }
        sleep(ACCEPT_RETRY).await;
    }
}

/// One connection to this node, with the link that it is served by or the reason why it is not.
struct Visit {
    cache: Arc<Cache>,
    link: Result<Arc<Link>, &'static str>,
    _open: Option<watch::Receiver<()>>,
}

impl Visit {
    fn new(cache: &Arc<Cache>, open: &watch::Sender<()>) -> Self {
        let link = if *cache.is_draining.borrow() {
            Err("the pgchorus cache node is shutting down")
        } else {
            cache.link.borrow().clone().ok_or("the pgchorus cache node cannot reach an upstream")
        };
        Self { cache: cache.clone(), _open: link.is_ok().then(|| open.subscribe()), link }
    }

    async fn converse(self, from: IpAddr, stream: Stream) {
        let admitted = self.cache.gate.admit(from, stream, &self).await;
        if let (Some(admitted), Ok(link)) = (admitted, &self.link) {
            session::serve(self.cache.clone(), link.clone(), admitted).await;
        }
    }

    async fn answer(self, mut errand: Errand, feeds: Arc<Semaphore>) {
        let outcome = match self.check(&errand) {
            Ok(Call::Session) => {
                return self.converse(errand.from, errand.channel.into_stream()).await;
            }
            Ok(Call::Verifier(role)) => {
                errand.channel.send(&Answer::Ok(self.verifier(&role).await)).await
            }
            Ok(Call::Feed) => match (self.link.clone(), feeds.try_acquire()) {
                (Ok(link), Ok(_place)) => {
                    branch::serve(self.cache.clone(), link, errand.channel).await
                }
                (link, _) => {
                    let reason = link.err().unwrap_or(TOO_MANY_FEEDS);
                    errand.channel.deny(&Denial::NotNow(reason.to_owned())).await
                }
            },
            Err(denial) => errand.channel.deny(&denial).await,
        };
        if let Err(error) = outcome {
            tracing::info!("lost the cache node at {}: {error}", errand.from);
        }
    }

    fn check(&self, errand: &Errand) -> Answer<Call> {
        let opening = errand.opening::<Opening>().map_err(|it| Denial::Never(it.to_string()))?;
        opening.check(&self.cache.config.cluster, errand)?;
        match opening.request {
            Request::Cache(call) => Ok(call),
            _ => Err(Denial::Never("it is a cache node".to_owned())),
        }
    }
}

impl Host for Visit {
    fn refusal(&self) -> Option<String> {
        self.link.as_ref().err().map(ToString::to_string)
    }

    async fn verifier(&self, role: &str) -> Option<String> {
        let upstream = &self.link.as_ref().ok()?.upstream;
        let asked = async {
            let mut channel = self.cache.call(upstream, Call::Verifier(role.to_owned())).await?;
            Ok::<_, CallError>(channel.receive::<Answer<Option<String>>>().await??)
        };
        asked.await.inspect_err(|error| tracing::warn!("cannot check a login: {error}")).ok()?
    }

    async fn upstream(&self, key: Option<&[u8]>) -> io::Result<Stream> {
        let own = key.and_then(|key| lock(&self.cache.routes).get(key).cloned());
        let link = own.or(self.link.clone().ok()).ok_or(io::ErrorKind::NotConnected)?;
        let channel = self.cache.call(&link.upstream, Call::Session).await;
        Ok(channel.map_err(io::Error::other)?.into_stream())
    }
}
