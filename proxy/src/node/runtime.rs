//! Starts a node, carries it through the losses of its database, and stops it.

use std::sync::Arc;
use std::time::Duration;

use sql_triggers::{Connector, Identity, Recovered};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::queue::Queue;
use super::{Node, NodeError, Term};
use crate::cluster::Cluster;
use crate::config::Config;
use crate::login::{Gate, Host};
use crate::metrics::Metrics;
use crate::session;

/// Connections that may wait in the kernel to be accepted.
const LISTEN_BACKLOG: u32 = 1024;
/// Pause before another try at the database, or at `accept` when descriptors ran out.
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// How long commits in flight get to finish after `drain_timeout`.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// The term in which clients are served, or why they are not.
type Service = Result<Arc<Term>, Closed>;

#[derive(Clone, Copy, Debug, thiserror::Error)]
enum Closed {
    #[error("the pgchorus node is catching up with the cluster")]
    CatchingUp,
    #[error("the pgchorus node is waiting for its PostgreSQL server")]
    NoDatabase,
    #[error("the pgchorus node is shutting down")]
    Stopping,
}

struct Runtime {
    node: Arc<Node>,
    connector: Connector,
    identity: Identity,
    service: watch::Sender<Service>,
    ready: watch::Sender<bool>,
}

/// Runs a node until `shutdown` resolves or it cannot go on. `ready` says whether it serves clients.
pub async fn run(
    config: Config,
    metrics: Arc<Metrics>,
    ready: watch::Sender<bool>,
    shutdown: impl Future<Output = ()>,
) -> Result<(), NodeError> {
    // The port comes first: a second start by mistake must fail before it fences the running node.
    let listener =
        listen(&config).map_err(|source| NodeError::Listen { address: config.listen, source })?;
    let gate = Gate::new(&config, metrics.clone())?;
    let connector = config.connector()?;
    let identity = Identity { cluster: config.cluster.clone(), node: config.node.id };
    let recovered = sql_triggers::recover(&connector, &identity).await?;
    let cluster =
        Cluster::start(&config, metrics.clone(), recovered.fingerprint, recovered.position).await?;
    let node = Arc::new(Node { config, cluster, gate, metrics, applied: watch::Sender::default() });
    let service = watch::Sender::new(Err(Closed::CatchingUp));
    let runtime = Runtime { node: node.clone(), connector, identity, service, ready };

    let outcome = tokio::select! {
        error = runtime.serve_terms(recovered) => Err(error),
        error = node.cluster.failed() => Err(error.into()),
        () = runtime.serve_clients(listener, shutdown) => Ok(()),
    };
    runtime.set_service(Err(Closed::Stopping));
    node.cluster.shutdown().await;
    outcome
}

fn listen(config: &Config) -> std::io::Result<TcpListener> {
    let socket = if config.listen.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(config.listen)?;
    socket.listen(LISTEN_BACKLOG)
}

impl Runtime {
    async fn serve_terms(&self, first: Recovered) -> NodeError {
        let mut recovered = Ok(first);
        loop {
            let error = match recovered {
                Ok(recovered) => {
                    let error =
                        self.serve_term(recovered).await.err().unwrap_or(NodeError::DatabaseLost);
                    self.set_service(Err(Closed::NoDatabase));
                    if error.is_transient() {
                        tracing::warn!("refusing clients until PostgreSQL is back: {error}");
                    }
                    error
                }
                Err(error) => NodeError::Database(error),
            };
            if !error.is_transient() {
                return error;
            }
            sleep(RETRY_PAUSE).await;
            recovered = sql_triggers::recover(&self.connector, &self.identity).await;
        }
    }

    /// Returns when the database is lost, or with any other error.
    async fn serve_term(&self, recovered: Recovered) -> Result<(), NodeError> {
        let Recovered { position, secret, applier, admin, builds, .. } = recovered;
        self.node.resume_from(position);
        self.set_service(Err(Closed::CatchingUp));
        let term = Term::new(secret, admin, builds).await?;
        let queue = Queue { node: &self.node, term: &term, applier };
        tokio::select! {
            ended = queue.run() => ended,
            ended = term.inspect_builds(&self.node) => ended,
            ended = term.tidy(&self.node) => ended,
            ended = term.refresh_vocabulary() => ended,
            () = self.open_when_caught_up(&term) => Ok(()),
            () = term.admin.closed() => Ok(()),
        }
    }

    /// Never returns.
    async fn open_when_caught_up(&self, term: &Arc<Term>) {
        let cluster = &self.node.cluster;
        // Without the sequencer, reads go on from all that this node has received.
        let head = cluster.head().await.unwrap_or_else(|| cluster.received());
        self.node.has_applied(head).await;
        self.set_service(Ok(term.clone()));
        tracing::info!(position = %head, "serving clients on {}", self.node.config.listen);
        std::future::pending().await
    }

    fn set_service(&self, service: Service) {
        if matches!(*self.service.borrow(), Err(Closed::Stopping)) {
            return;
        }
        self.ready.send_replace(service.is_ok());
        if let Ok(ended) = self.service.send_replace(service) {
            ended.sessions.close();
        }
    }

    async fn serve_clients(&self, listener: TcpListener, shutdown: impl Future<Output = ()>) {
        let (mut sessions, open) = (JoinSet::new(), watch::Sender::new(()));
        let mut shutdown = std::pin::pin!(async {
            shutdown.await;
            self.drain(&open).await;
        });
        loop {
            tokio::select! {
                () = &mut shutdown => break,
                Some(_) = sessions.join_next() => {}
                accepted = listener.accept() => match accepted {
                    Ok((socket, _)) => {
                        let service = self.service.borrow().clone();
                        let counted = service.is_ok().then(|| open.subscribe());
                        let client = serve_client(self.node.clone(), service, socket);
                        sessions.spawn(async move { (client.await, drop(counted)) });
                    }
                    Err(error) => {
                        tracing::warn!("cannot accept a client: {error}");
                        sleep(RETRY_PAUSE).await;
                    }
                },
            }
        }
    }

    /// Refuses new clients, lets open transactions end, and passes this node's role on. The port
    /// stays open meanwhile, for cancel requests. Each session holds a receiver of `open`.
    async fn drain(&self, open: &watch::Sender<()>) {
        self.ready.send_replace(false);
        let term = self.service.send_replace(Err(Closed::Stopping)).ok();
        let end_sessions = async {
            if let Some(term) = term {
                term.sessions.drain();
                if timeout(self.node.config.limits.drain_timeout, open.closed()).await.is_err() {
                    tracing::warn!("ending the transactions that outlasted drain_timeout");
                }
                term.sessions.close();
            }
            let _ = timeout(STOP_TIMEOUT, open.closed()).await;
        };
        tokio::join!(end_sessions, self.node.cluster.hand_over());
    }
}

async fn serve_client(node: Arc<Node>, service: Service, socket: TcpStream) {
    // Boxed, so that an idle session does not carry the memory of its login.
    let admitted = Box::pin(node.gate.admit(socket, &service)).await;
    if let (Some(admitted), Ok(term)) = (admitted, service) {
        session::serve(node, term, admitted).await;
    }
}

impl Host for Service {
    fn refusal(&self) -> Option<String> {
        self.as_ref().err().map(ToString::to_string)
    }

    async fn verifier(&self, role: &str) -> Option<String> {
        self.as_ref().ok()?.admin.verifier(role).await.ok().flatten()
    }
}
