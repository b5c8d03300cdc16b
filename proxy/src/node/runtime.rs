//! Starts a node, carries it through the losses of its database, and stops it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use sql_triggers::{Error, Recovered};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::{JoinError, JoinSet};
use tokio::time::{sleep, timeout};

use super::desk::Desk;
use super::queue::Queue;
use super::repair::Start;
use super::replacement::Order;
use super::token::Lineage;
use super::{Node, NodeError, Term, caches};
use crate::cache::feed::{MAX_FEEDS, TOO_MANY_FEEDS};
use crate::cache::protocol::Call;
use crate::cluster::{Cluster, Errand};
use crate::login::{Gate, Host, Stream};
use crate::membership::{Answer, Condition, Denial};
use crate::metrics::Metrics;
use crate::session;
use crate::status::State;

/// Pause before another try at the database, or at `accept` when descriptors ran out.
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// How long commits in flight get to finish after `drain_timeout`.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// Under invalidation, how long a login waits for changes of roles. A cancel request waits too.
const LOGIN_PATIENCE: Duration = Duration::from_secs(1);

/// The term in which clients are served, or why they are not.
type Service = Result<Arc<Term>, Closed>;

#[derive(Clone, Copy, Debug, thiserror::Error)]
enum Closed {
    #[error("the pgchorus node is catching up with the cluster")]
    CatchingUp,
    #[error("the pgchorus node is waiting for its PostgreSQL server")]
    NoDatabase,
    #[error("the pgchorus node is repairing its database")]
    Repairing,
    #[error("the pgchorus node is shutting down")]
    Stopping,
}

struct Runtime {
    node: Arc<Node>,
    desk: Arc<Desk>,
    service: watch::Sender<Service>,
    ready: watch::Sender<bool>,
}

/// Replicates and serves until `shutdown` resolves, or there is a fault for the supervisor.
pub(super) async fn serve(
    start: Start,
    metrics: Arc<Metrics>,
    ready: watch::Sender<bool>,
    listener: &TcpListener,
    shutdown: impl Future<Output = ()>,
) -> Result<(), NodeError> {
    let Start { config, connector, identity, fingerprint, position, roster, appointment } = start;
    let gate = Gate::new(&config, metrics.clone())?;
    let recovered = match sql_triggers::recover(&connector, &identity).await {
        Err(error) if !matches!(error, Error::UnloggedRowsLost(_)) => return Err(error.into()),
        recovered => recovered,
    };
    let position = recovered.as_ref().map_or(position, |recovered| recovered.position);
    let epoch = appointment.as_ref().map_or(0, |it| it.epoch);
    let cluster =
        Cluster::start_in_epoch(&config, metrics.clone(), fingerprint, position, epoch).await?;
    let applied = watch::Sender::new(position);
    let (exposed, catalog_changed, confirmations, awaited) = Default::default();
    let lineage = Lineage::new(&config.cluster, fingerprint, epoch);
    let notifier = super::Notifier::new(fingerprint);
    let node = Arc::new(Node {
        config,
        cluster,
        gate,
        metrics,
        notifier,
        marks: Default::default(),
        hot_spots: Default::default(),
        exposed,
        catalog_changed,
        confirmations,
        lineage,
        applied,
        awaited,
    });
    let (cache_calls, calls) = mpsc::channel(1);
    let desk = Arc::new(Desk {
        cache_calls,
        orders: Default::default(),
        state: watch::Sender::new(State::CatchingUp),
        node: node.clone(),
        connector,
        identity,
        fingerprint,
        appointment,
        roster: watch::Sender::new(roster),
        condition: watch::Sender::new(Condition::Unreachable),
    });
    let service = watch::Sender::new(Err(Closed::CatchingUp));
    let runtime = Runtime { node: node.clone(), desk, service, ready };

    let outcome = tokio::select! {
        error = runtime.serve_terms(recovered) => Err(error),
        error = runtime.desk.run() => Err(error),
        error = node.cluster.failed() => Err(error.into()),
        () = runtime.serve_clients(listener, calls, shutdown) => Ok(()),
    };
    runtime.set_service(Err(Closed::Stopping));
    node.cluster.shutdown().await;
    outcome
}

impl Runtime {
    async fn serve_terms(&self, mut recovered: Result<Recovered, Error>) -> NodeError {
        loop {
            let ended = match recovered {
                Ok(recovered) => match self.serve_term(recovered).await {
                    Ok(Some(order)) => {
                        self.set_service(Err(Closed::Repairing));
                        self.desk.replace_database(order).await;
                        Ok(())
                    }
                    ended => {
                        let error = ended.err().unwrap_or(NodeError::DatabaseLost);
                        self.set_service(Err(Closed::NoDatabase));
                        if error.is_transient() {
                            tracing::warn!("refusing clients until PostgreSQL is back: {error}");
                        }
                        Err(error)
                    }
                },
                Err(error @ Error::UnloggedRowsLost(_)) => {
                    tracing::warn!("refusing clients until the database is repaired: {error}");
                    self.set_service(Err(Closed::Repairing));
                    self.desk.restore_unlogged().await
                }
                Err(error) => Err(NodeError::Database(error)),
            };
            self.desk.condition.send_replace(Condition::Unreachable);
            if let Err(error) = ended
                && !error.is_transient()
            {
                return error;
            }
            sleep(RETRY_PAUSE).await;
            recovered = sql_triggers::recover(&self.desk.connector, &self.desk.identity).await;
        }
    }

    /// Returns when the database is lost or is to be replaced, or with any other error.
    async fn serve_term(&self, recovered: Recovered) -> Result<Option<Order>, NodeError> {
        let Recovered { position, secret, applier, admin, builds, .. } = recovered;
        self.node.resume_from(position);
        self.set_service(Err(Closed::CatchingUp));
        let term = Term::new(secret, admin, builds).await?;
        // A task of its own, so that a commit wakes neither this thread nor the chores below.
        let mut queue = JoinSet::new();
        queue.spawn(Queue::new(self.node.clone(), term.clone(), applier).run());
        let mut order = None;
        let ended = tokio::select! {
            given = self.desk.orders.next() => {
                order = given;
                Ok(())
            }
            () = self.node.hot_spots.tally(&self.node, &term) => Ok(()),
            Some(ended) = queue.join_next() => match ended.map_err(JoinError::try_into_panic) {
                Ok(ended) => ended,
                Err(Ok(panic)) => std::panic::resume_unwind(panic),
                Err(Err(_cancelled)) => Ok(()),
            },
            ended = term.inspect_builds(&self.node) => ended,
            ended = term.tidy(&self.node) => ended,
            ended = term.refresh_vocabulary() => ended,
            ended = self.desk.follow_roster(&term) => ended,
            ended = self.open_when_caught_up(&term) => ended,
            never = self.node.notifier.run(&self.node, &self.desk.connector) => match never {},
            () = term.admin.closed() => Ok(()),
        };
        queue.shutdown().await;
        ended.map(|()| order)
    }

    /// Returns only with an error.
    async fn open_when_caught_up(&self, term: &Arc<Term>) -> Result<(), NodeError> {
        self.desk.agree_on_unlogged(term).await?;
        let cluster = &self.node.cluster;
        // Without the sequencer, reads go on from all that this node has received.
        let head = cluster.head().await.unwrap_or_else(|| cluster.received());
        self.node.has_applied(head).await;
        self.node.notifier.catch_up(&self.node).await;
        self.set_service(Ok(term.clone()));
        tracing::info!(position = %head, "serving clients on {}", self.node.config.listen);
        std::future::pending().await
    }

    fn set_service(&self, service: Service) {
        if matches!(*self.service.borrow(), Err(Closed::Stopping)) {
            return;
        }
        self.ready.send_replace(service.is_ok());
        self.desk.state.send_replace(match service {
            Ok(_) => State::Serving,
            Err(Closed::CatchingUp) => State::CatchingUp,
            Err(Closed::NoDatabase) => State::NoDatabase,
            Err(Closed::Repairing) => State::Repairing,
            Err(Closed::Stopping) => State::Stopping,
        });
        if let Ok(ended) = self.service.send_replace(service) {
            ended.sessions.close();
        }
    }

    async fn serve_clients(
        &self,
        listener: &TcpListener,
        mut calls: mpsc::Receiver<(Call, Errand)>,
        shutdown: impl Future<Output = ()>,
    ) {
        let feeds = Arc::new(Semaphore::new(MAX_FEEDS));
        let (mut sessions, open) = (JoinSet::new(), watch::Sender::new(()));
        let mut shutdown = std::pin::pin!(async {
            shutdown.await;
            self.drain(&open).await;
        });
        loop {
            tokio::select! {
                () = &mut shutdown => break,
                Some(_) = sessions.join_next() => {}
                Some((call, errand)) = calls.recv() => match call {
                    Call::Session => {
                        let stream = errand.channel.into_stream();
                        sessions.spawn(self.serve_client(errand.from, stream, &open));
                    }
                    call => {
                        let (node, service) = (self.node.clone(), self.service.subscribe());
                        sessions.spawn(serve_cache(node, service, feeds.clone(), call, errand));
                    }
                },
                accepted = listener.accept() => match accepted {
                    Ok((socket, from)) => {
                        sessions.spawn(self.serve_client(from.ip(), Stream::Tcp(socket), &open));
                    }
                    Err(error) => {
                        tracing::warn!("cannot accept a client: {error}");
                        sleep(RETRY_PAUSE).await;
                    }
                },
            }
        }
    }

    fn serve_client(
        &self,
        from: IpAddr,
        stream: Stream,
        open: &watch::Sender<()>,
    ) -> impl Future<Output = ()> + use<> {
        let (node, service) = (self.node.clone(), self.service.borrow().clone());
        let counted = service.is_ok().then(|| open.subscribe());
        async move {
            serve_client(node, service, from, stream).await;
            drop(counted);
        }
    }

    /// Refuses new clients, lets open transactions end, and passes this node's role on. The port
    /// stays open meanwhile, for cancel requests. Each session holds a receiver of `open`.
    async fn drain(&self, open: &watch::Sender<()>) {
        self.ready.send_replace(false);
        self.desk.state.send_replace(State::Stopping);
        let term = self.service.send_replace(Err(Closed::Stopping)).ok();
        let end_sessions = async {
            if let Some(term) = term {
                term.sessions.drain();
                if timeout(self.node.config.limits.get().drain_timeout, open.closed())
                    .await
                    .is_err()
                {
                    tracing::warn!("ending the transactions that outlasted drain_timeout");
                }
                term.sessions.close();
            }
            let _ = timeout(STOP_TIMEOUT, open.closed()).await;
        };
        tokio::join!(end_sessions, self.node.cluster.hand_over());
    }
}

async fn serve_client(node: Arc<Node>, service: Service, from: IpAddr, stream: Stream) {
    if node.cluster.invalidates() && service.is_ok() {
        // A login sees the roles and passwords that were acknowledged before it.
        let valid = async {
            node.has_applied(node.cluster.valid(Some(&[])).await?).await;
            Some(())
        };
        let _ = timeout(LOGIN_PATIENCE, Box::pin(valid)).await;
    }
    // Boxed, so that an idle session does not carry the memory of its login.
    let admitted = Box::pin(node.gate.admit(from, stream, &service)).await;
    if let (Some(admitted), Ok(term)) = (admitted, service) {
        session::serve(node, term, admitted).await;
    }
}

/// Answers a cache node's call for anything but a session. A feed lasts while clients are served.
async fn serve_cache(
    node: Arc<Node>,
    mut services: watch::Receiver<Service>,
    feeds: Arc<Semaphore>,
    call: Call,
    Errand { mut channel, from, .. }: Errand,
) {
    let service = services.borrow_and_update().clone();
    let served = match (call, &service, feeds.try_acquire()) {
        (Call::Verifier(role), ..) => {
            channel.send(&Answer::Ok(service.verifier(&role).await)).await
        }
        (_, Ok(term), Ok(_place)) => tokio::select! {
            served = caches::feed(node, term, channel) => served,
            _ = services.changed() => Ok(()),
        },
        (_, Ok(_), Err(_)) => channel.deny(&Denial::NotNow(TOO_MANY_FEEDS.to_owned())).await,
        (_, Err(closed), _) => channel.deny(&Denial::NotNow(closed.to_string())).await,
    };
    if let Err(error) = served {
        tracing::info!("lost the cache node at {from}: {error}");
    }
}

impl Host for Service {
    fn refusal(&self) -> Option<String> {
        self.as_ref().err().map(ToString::to_string)
    }

    async fn verifier(&self, role: &str) -> Option<String> {
        let verifier = self.as_ref().ok()?.admin.verifier(role).await;
        verifier.inspect_err(|error| tracing::warn!("cannot check a login: {error}")).ok()?
    }
}
