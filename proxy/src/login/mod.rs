//! Everything before AuthenticationOk: who may connect, how, and how many.

mod auth;
mod cancels;
mod client;
mod failure;
mod places;
mod scram;
mod server;
mod startup;
mod stream;
#[cfg(test)]
mod tests;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use self::auth::Exchange;
pub use self::cancels::CancelWatch;
use self::client::{Client, Request};
use self::failure::Failure;
use self::places::{Place, Places};
use self::server::{Address, Server};
use self::startup::Startup;
pub use self::stream::{Socket, Stream, tune};
use crate::config::{Certificates, Clients, Config, Database, Limits, Live};
use crate::metrics::Metrics;
use crate::tls::{self, TlsError};
use crate::wire::messages::ServerError;

/// Logins in progress are limited to `max_connections` plus this, so that a pool can open all its
/// connections at once and cancel requests still find room.
const SPARE_LOGINS: usize = 64;

/// A configuration that no login could work with.
#[derive(Debug, thiserror::Error)]
pub enum GateError {
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error("the database's host is unusable; give one host, and for TLS a name or an IP address")]
    DatabaseHost,
}

/// What logins need from the running node.
pub trait Host: Sync {
    /// Why the node is not serving, if it is not.
    fn refusal(&self) -> Option<String>;

    /// The role's stored password, `pg_authid.rolpassword`.
    fn verifier(&self, role: &str) -> impl Future<Output = Option<String>> + Send;

    /// On a node without a database, connects to the one that stands in for it: for a login, or to
    /// cancel the statement of the session with that key.
    fn upstream(&self, _key: Option<&[u8]>) -> impl Future<Output = io::Result<Stream>> + Send {
        std::future::ready(Err(io::ErrorKind::NotConnected.into()))
    }
}

/// A client that has just been sent AuthenticationOk. No later byte was read from either side.
pub struct Admitted {
    pub client: Stream,
    pub server: Stream,
    pub permit: Permit,
}

/// One of the node's `max_connections`, until dropped.
pub struct Permit {
    _place: Place,
    metrics: Arc<Metrics>,
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.metrics.connections.dec();
    }
}

/// Takes new connections through login.
pub struct Gate {
    cancels: cancels::Cancels,
    /// The server, and the name of its database. A cache node has none.
    database: Option<(Address, String)>,
    tls: Option<Live<tls::Clients>>,
    require_tls: bool,
    allow_unchallenged: bool,
    limits: Live<Limits>,
    /// Taken only after authentication, so that strangers cannot hold these places.
    connections: Places,
    logins: Places,
    metrics: Arc<Metrics>,
}

impl Gate {
    pub fn new(config: &Config, metrics: Arc<Metrics>) -> Result<Self, GateError> {
        Self::from_parts(Some(&config.database), &config.clients, &config.limits, metrics)
    }

    pub fn from_parts(
        database: Option<&Database>,
        clients: &Clients,
        limits: &Live<Limits>,
        metrics: Arc<Metrics>,
    ) -> Result<Self, GateError> {
        let database = database.map(|it| Address::new(it).map(|at| (at, it.name.clone())));
        Ok(Self {
            cancels: Default::default(),
            tls: clients.tls.as_ref().map(Certificates::load).transpose()?,
            database: database.transpose()?,
            require_tls: clients.require_tls,
            allow_unchallenged: clients.allow_unchallenged,
            limits: limits.clone(),
            connections: Places::default(),
            logins: Places::default(),
            metrics,
        })
    }

    /// Logs a client in. `None` if it was refused, left, or only asked to cancel a statement.
    /// A tunnel's `peer` is the cache node at its other end.
    pub async fn admit(&self, peer: IpAddr, stream: Stream, host: &impl Host) -> Option<Admitted> {
        if let Stream::Tcp(socket) = &stream {
            tune(socket).ok()?;
        }
        // Boxed, or the session's task would keep room for a TLS handshake as long as it lives.
        Box::pin(self.admit_from(peer, stream, host)).await
    }

    /// Cancels the statement of the backend whose BackendKeyData had the body `key`. Returns once
    /// the server has passed the request on.
    pub async fn cancel(&self, key: &[u8]) -> io::Result<()> {
        let (address, _) = self.database.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        Box::pin(server::cancel(address.connect(), key)).await
    }

    /// Follows the client's cancel requests for the backend whose BackendKeyData had that body.
    pub fn watch_cancels(&self, key: &[u8]) -> CancelWatch {
        self.cancels.watch(key)
    }

    async fn admit_from(&self, peer: IpAddr, socket: Stream, host: &impl Host) -> Option<Admitted> {
        let Limits { max_connections, login_timeout, .. } = self.limits.get();
        let Some(_login) = self.logins.take(max_connections + SPARE_LOGINS) else {
            self.turn_away(peer, socket);
            return None;
        };
        let mut client = Client::new(socket);
        let served = tokio::time::timeout(login_timeout, self.serve(peer, &mut client, host));
        match served.await.unwrap_or_else(|_| Err(too_slow(login_timeout))) {
            Ok(Some((server, permit))) => {
                return Some(Admitted { client: client.into_stream()?, server, permit });
            }
            Ok(None) => client.close(&[]).await,
            Err(Failure::Disconnected) => {}
            Err(Failure::Rejected(error)) => {
                // PostgreSQL's log has the reason, but not the client's address.
                tracing::info!(%peer, "PostgreSQL refused a login");
                client.close(error.bytes()).await;
            }
            Err(Failure::Refused(error)) => {
                tracing::info!(%peer, "refused a login: {}", error.message());
                client.close(error.frame().bytes()).await;
            }
        }
        None
    }

    async fn serve(
        &self,
        peer: IpAddr,
        client: &mut Client,
        host: &impl Host,
    ) -> Result<Option<(Stream, Permit)>, Failure> {
        // Asked once, so that a reload cannot part the binding from the certificate that was shown.
        let tls = self.tls.as_ref().map(Live::get);
        match client.greet(tls.as_ref().map(|tls| &tls.acceptor)).await? {
            Request::Login(startup) => {
                let shown = tls.and_then(|tls| tls.certificate).filter(|_| client.is_tls());
                let binding = shown.and_then(|shown| scram::binding(&shown));
                self.log_in(peer, client, &startup, binding.as_deref(), host).await.map(Some)
            }
            // Taken in plaintext even with require_tls, since libpq before 17 sends it no other way.
            Request::Cancel { key } => {
                self.cancels.announce(&key);
                if let Err(error) = server::cancel(self.connect(host, Some(&key)), &key).await {
                    tracing::warn!(%peer, "cannot pass a cancel request to PostgreSQL: {error}");
                }
                Ok(None)
            }
        }
    }

    async fn connect(&self, host: &impl Host, key: Option<&[u8]>) -> io::Result<Stream> {
        match &self.database {
            Some((address, _)) => address.connect().await,
            None => host.upstream(key).await,
        }
    }

    async fn log_in(
        &self,
        peer: IpAddr,
        client: &mut Client,
        startup: &Startup,
        binding: Option<&[u8]>,
        host: &impl Host,
    ) -> Result<(Stream, Permit), Failure> {
        self.screen(client, startup, host)?;
        let mut server = Server(self.connect(host, None).await.map_err(Failure::server)?);
        server.send(&startup.packet).await?;
        let user = startup.user.as_slice();
        let consent = Exchange { client, server: &mut server, host, user, binding }.run().await?;
        if !(consent.challenged || peer.to_canonical().is_loopback() || self.allow_unchallenged) {
            return Err(Failure::hinted(
                "28000",
                "PostgreSQL asked for no password, and pgchorus admits no remote client without one",
                "PostgreSQL sees only the node's address: use scram-sha-256 for it in pg_hba.conf, \
                 or set allow_unchallenged.",
            ));
        }
        let place = self.connections.take(self.max_connections()).ok_or_else(|| self.full())?;
        self.metrics.connections.inc();
        let permit = Permit { _place: place, metrics: self.metrics.clone() };
        client.send(consent.message.bytes()).await?;
        Ok((server.0, permit))
    }

    /// The refusals that need no word from PostgreSQL.
    fn screen(&self, client: &Client, startup: &Startup, host: &impl Host) -> Result<(), Failure> {
        // First, so that pg_isready is told whichever role and database it names.
        if let Some(reason) = host.refusal() {
            return Err(Failure::fatal("57P03", reason));
        }
        if self.require_tls && !client.is_tls() && !client.is_tunnel() {
            let hint = "Connect with sslmode=verify-full.";
            return Err(Failure::hinted("28000", "this node requires TLS (require_tls)", hint));
        }
        if let Some((_, database)) = &self.database {
            startup.check(database)?;
        }
        if self.connections.taken() >= self.max_connections() { Err(self.full()) } else { Ok(()) }
    }

    /// Refuses without waiting for anything, since there is no place to wait in.
    fn turn_away(&self, peer: IpAddr, socket: Stream) {
        let limit = self.max_connections() + SPARE_LOGINS;
        let message = format!(
            "too many logins in progress: the limit is {limit} (max_connections + {SPARE_LOGINS})"
        );
        tracing::info!(%peer, "refused a login: {message}");
        if let Stream::Tcp(socket) = socket
            && let Ok(mut socket) = socket.into_std()
        {
            let error = ServerError::fatal("53300", message).frame();
            let _ = io::Write::write_all(&mut socket, error.bytes());
        }
    }

    fn full(&self) -> Failure {
        let limit = self.max_connections();
        let message =
            format!("sorry, too many clients already: this node's max_connections is {limit}");
        Failure::fatal("53300", message)
    }

    fn max_connections(&self) -> usize {
        self.limits.get().max_connections
    }
}

fn too_slow(limit: Duration) -> Failure {
    let limit = humantime::format_duration(limit);
    Failure::fatal("57014", format!("canceling authentication due to login_timeout ({limit})"))
}
