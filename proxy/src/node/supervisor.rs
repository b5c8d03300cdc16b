//! Starts a node again after each fault that it can repair, and turns clients away in between.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::repair::{Fault, Start, prepare};
use super::{NodeError, runtime};
use crate::config::Config;
use crate::login::{Gate, Host, Stream};
use crate::membership::Notes;
use crate::metrics::Metrics;

/// Connections that may wait in the kernel to be accepted.
const LISTEN_BACKLOG: u32 = 1024;
/// Between looks at whether a halt was lifted or PostgreSQL is back, or file descriptors are free.
const POLL_PAUSE: Duration = Duration::from_millis(200);
const REPAIRING: &str = "the pgchorus node is starting, or repairing itself";

/// Runs a node until `shutdown` resolves or it cannot go on. `ready` says whether it serves clients.
pub async fn run(
    config: Config,
    metrics: Arc<Metrics>,
    ready: watch::Sender<bool>,
    shutdown: impl Future<Output = ()>,
) -> Result<(), NodeError> {
    // The port comes first: a second start by mistake must fail before it fences the running node.
    let listener = listen(config.listen, "listen")?;
    let gate = Arc::new(Gate::new(&config, metrics.clone())?);
    let reason = watch::Sender::new(Closed(REPAIRING.to_owned()));
    // A fault can come while the node drains, and the request to stop must outlast it.
    let shutdown = shutdown.shared();
    let (mut fault, mut has_run) = (None, false);
    loop {
        let start = tokio::select! {
            start = get_ready(&config, fault.take(), has_run, &reason) => start?,
            () = turn_away(&listener, &gate, &reason) => return Ok(()),
            () = shutdown.clone() => return Ok(()),
        };
        let run =
            runtime::serve(start, metrics.clone(), ready.clone(), &listener, shutdown.clone());
        match run.await {
            Ok(()) => return Ok(()),
            Err(error @ NodeError::Reappointed) => tracing::info!("{error}"),
            Err(error) if has_run && error.is_transient() => sleep(POLL_PAUSE).await,
            Err(error) => {
                let Some(found) = Fault::of(&error) else { return Err(error) };
                tracing::warn!("{error}");
                fault = Some(found);
            }
        }
        has_run = true;
    }
}

/// `key` is the setting that gave the address.
pub(crate) fn listen(address: SocketAddr, key: &'static str) -> Result<TcpListener, NodeError> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(LISTEN_BACKLOG)
    };
    listen().map_err(|source| NodeError::Listen { address, key, source })
}

/// At the first start, a database that cannot be reached is more likely a mistake than an outage.
async fn get_ready(
    config: &Config,
    mut fault: Option<Fault>,
    mut is_patient: bool,
    reason: &watch::Sender<Closed>,
) -> Result<Start, NodeError> {
    let notes = Notes::of(config);
    loop {
        if let Some(cause) = notes.halted()? {
            tracing::error!("{cause}");
            reason.send_replace(Closed(cause));
            while notes.halted()?.is_some() {
                sleep(POLL_PAUSE).await;
            }
            reason.send_replace(Closed(REPAIRING.to_owned()));
            (fault, is_patient) = (None, true);
        }
        match prepare(config, fault.clone()).await {
            Ok(Some(start)) => return Ok(start),
            Ok(None) => (fault, is_patient) = (None, true),
            Err(error) if is_patient && error.is_transient() => sleep(POLL_PAUSE).await,
            Err(error) => return Err(error),
        }
    }
}

#[derive(Clone)]
struct Closed(String);

impl Host for Closed {
    fn refusal(&self) -> Option<String> {
        Some(self.0.clone())
    }

    async fn verifier(&self, _role: &str) -> Option<String> {
        None
    }
}

/// Never returns. The gate bounds the logins in progress.
async fn turn_away(listener: &TcpListener, gate: &Arc<Gate>, reason: &watch::Sender<Closed>) {
    let mut logins = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = logins.join_next() => {}
            accepted = listener.accept() => match accepted {
                Ok((socket, from)) => {
                    let (gate, closed) = (gate.clone(), reason.borrow().clone());
                    let stream = Stream::Tcp(socket);
                    logins.spawn(async move { drop(gate.admit(from.ip(), stream, &closed).await) });
                }
                Err(_) => sleep(POLL_PAUSE).await,
            },
        }
    }
}
