//! Accepts other nodes' connections, and decides whom to refuse.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use protocols::Tip;
use protocols::peer::{self, DecodeError, Hello, Message, Refusal};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::Shared;
use super::downlink;
use super::errand::{ChannelError, Errand};
use super::error::ClusterError;
use super::feed::refusal_or_fatal;
use super::hybrid::Hybrid;
use super::link::{self, Inbound, LinkError, Outbound, in_time};
use super::sequencer::Sequencer;
use crate::config::Live;
use crate::login::{self, Socket};
use crate::metrics::Metrics;
use crate::tls;

/// Links that one node may need: to watch, commit and fetch, four for Raft, and one for its relay.
const LINKS_PER_NODE: usize = 8;
/// Connections allowed beyond those: ones still in their handshake, or not yet seen dead.
const SPARE_CONNECTIONS: usize = 64;
/// The pause after a failed accept, which usually means that file descriptors ran out.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// How long a removed node keeps its links, so that it can learn of that and give up its lease.
const FAREWELL: Duration = Duration::from_secs(3);

/// What this node does for callers.
#[derive(Clone)]
pub(super) enum Host {
    Follower,
    Sequencer(Arc<Sequencer>),
    Hybrid(Arc<Hybrid>),
}

/// Serves the peer port until the node halts.
pub(super) async fn run(listener: TcpListener, shared: Arc<Shared>, host: Host) {
    let limit = usize::from(crate::config::MAX_NODES) * LINKS_PER_NODE + SPARE_CONNECTIONS;
    let mut links = JoinSet::new();
    loop {
        tokio::select! {
            _ = shared.halt.raised() => return links.shutdown().await,
            Some(_) = links.join_next() => {}
            accepted = listener.accept(), if links.len() < limit => match accepted {
                Ok((socket, from)) => {
                    links.spawn(serve(socket, from, shared.clone(), host.clone()));
                }
                Err(error) => {
                    tracing::warn!("cannot accept a peer: {error}");
                    tokio::time::sleep(ACCEPT_RETRY).await;
                }
            },
        }
    }
}

async fn serve(socket: TcpStream, from: SocketAddr, shared: Arc<Shared>, host: Host) {
    let mut caller = match Caller::accept(socket, shared.tls.as_ref(), &shared.metrics).await {
        Ok(caller) => caller,
        // The caller redials, and logs the reason once.
        Err(error) => return tracing::debug!("no link with {from}: {error}"),
    };
    let (hello, purpose) = match caller.opening().await {
        Ok(Message::Hello(hello)) => (hello, None),
        Ok(Message::Call(hello, purpose)) if !shared.invalidates() => (hello, Some(purpose)),
        Ok(Message::InvalidationCall(hello, purpose)) if shared.invalidates() => {
            (hello, Some(purpose))
        }
        Ok(Message::Call(..) | Message::InvalidationCall(..)) => {
            return caller.refuse(&from.to_string(), Refusal::Protocol).await;
        }
        Ok(Message::Errand { data, is_last: true }) => {
            return shared.upkeep.hand_over(caller.into_errand(data, from)).await;
        }
        Ok(_) => return tracing::debug!("no link with {from}: its first message is not a hello"),
        Err(LinkError::Refused(refusal)) => return caller.refuse(&from.to_string(), refusal).await,
        Err(error) => return tracing::debug!("no link with {from}: {error}"),
    };
    let who = format!("node {:?} at {from}", hello.name);
    let is_hybrid = purpose.is_some();
    let served = async {
        check_identity(&hello, &caller.certified_as, &shared)?;
        let (inbound, outbound) = (&mut caller.inbound, &mut caller.outbound);
        match (host, purpose) {
            // It must first learn of the promotion, and compare its commits with where that began.
            (Host::Sequencer(_), None) if hello.epoch < shared.epoch => {
                Err(Refusal::NotSequencer.into())
            }
            (Host::Sequencer(sequencer), None) => {
                check_history(&hello, &shared).await?;
                tracing::info!("{who} follows from position {}", hello.tip.position);
                let terms = downlink::Terms { reign: None, with_entries: true };
                downlink::run(&sequencer, &hello, terms, inbound, outbound).await
            }
            (Host::Follower, None) => Err(Refusal::NotSequencer.into()),
            (Host::Hybrid(node), Some(purpose)) => {
                node.serve(&hello, purpose, inbound, outbound).await
            }
            _ => Err(Refusal::Protocol.into()),
        }
    };
    let removed = async {
        shared.has_lost(|it| it.id == hello.node && it.name == hello.name).await;
        tokio::time::sleep(FAREWELL).await;
    };
    let ended = tokio::select! {
        ended = served => ended,
        // A frame may be half written, so the refusal must wait for its next call.
        () = removed => Err(LinkError::Unavailable),
    };
    match ended {
        Ok(()) => {}
        Err(LinkError::Refused(refusal)) => caller.refuse(&who, refusal).await,
        Err(LinkError::Fatal(error)) => shared.halt.raise(error),
        Err(LinkError::Unreadable(error)) if error.kind() == std::io::ErrorKind::InvalidData => {
            tracing::error!("{error}");
            shared.halt.raise(ClusterError::Damaged { path: shared.dir.log(), offset: 0 });
        }
        Err(LinkError::Unreadable(error)) => {
            shared
                .halt
                .raise(ClusterError::Disk { path: shared.dir.log(), cause: error.to_string() });
        }
        // Under HYBRID links come and go with roles, and the caller logs what matters.
        Err(error) if is_hybrid => tracing::debug!("lost a link to {who}: {error}"),
        Err(error) => tracing::warn!("lost the link to {who}: {error}"),
    }
}

impl Errand {
    /// Takes a call on a peer port that serves nothing but errands.
    pub async fn accept(
        socket: TcpStream,
        tls: Option<&Live<tls::Peers>>,
        metrics: &Arc<Metrics>,
    ) -> Result<Self, ChannelError> {
        let from = socket.peer_addr().map_err(LinkError::Io)?;
        let mut caller = Caller::accept(socket, tls, metrics).await?;
        match caller.opening().await? {
            Message::Errand { data, is_last: true } => Ok(caller.into_errand(data, from)),
            _ => Err(LinkError::Protocol("a cache node takes no part in replication").into()),
        }
    }
}

struct Caller {
    inbound: Inbound,
    outbound: Outbound,
    /// Under TLS, its certificate.
    certified_as: Option<tls::PeerCertificate>,
}

impl Caller {
    async fn accept(
        socket: TcpStream,
        tls: Option<&Live<tls::Peers>>,
        metrics: &Arc<Metrics>,
    ) -> Result<Self, LinkError> {
        login::tune(&socket)?;
        let (socket, certified_as): (Box<dyn Socket>, _) = match tls {
            None => (Box::new(socket), None),
            Some(peers) => {
                let socket = in_time(peers.get().acceptor.accept(socket)).await?;
                let certificate = tls::PeerCertificate::of(socket.get_ref().1);
                (Box::new(socket), Some(certificate))
            }
        };
        let (inbound, outbound) = link::split(socket, metrics.clone());
        Ok(Self { inbound, outbound, certified_as })
    }

    fn into_errand(self, opening: Bytes, from: SocketAddr) -> Errand {
        Errand::new(opening, self.certified_as, from.ip(), self.inbound, self.outbound)
    }

    async fn opening(&mut self) -> Result<Message, LinkError> {
        match self.inbound.greeting().await {
            Err(LinkError::Decode(DecodeError::Version(follower))) => {
                Err(Refusal::Version { follower, sequencer: peer::VERSION }.into())
            }
            other => other,
        }
    }

    async fn refuse(mut self, who: &str, refusal: Refusal) {
        tracing::warn!("refused {who}: {refusal}");
        // Closing with unread input would reset the connection, and could lose the refusal.
        let farewell = async {
            self.outbound.send(&Message::Refuse(refusal)).await?;
            while self.inbound.greeting().await.is_ok() {}
            Ok::<(), LinkError>(())
        };
        let _ = in_time(farewell).await;
    }
}

pub(super) fn check_identity(
    hello: &Hello,
    certified_as: &Option<tls::PeerCertificate>,
    shared: &Shared,
) -> Result<(), Refusal> {
    let config = &shared.config;
    let is_member = shared.members().iter().any(|it| it.id == hello.node && it.name == hello.name);
    if hello.cluster != config.cluster {
        Err(Refusal::Cluster { follower: hello.cluster.clone(), sequencer: config.cluster.clone() })
    } else if hello.to != config.node.id {
        Err(Refusal::NotSequencer)
    } else if !is_member || hello.node == config.node.id {
        Err(Refusal::Membership { name: hello.name.clone(), node: hello.node })
    } else if certified_as.as_ref().is_some_and(|certificate| !certificate.names(&hello.name)) {
        Err(Refusal::Certificate { name: hello.name.clone() })
    } else if hello.fingerprint != shared.fingerprint {
        Err(Refusal::StartingData)
    } else {
        Ok(())
    }
}

/// The caller's history must be a prefix of ours that our log still reaches.
async fn check_history(hello: &Hello, shared: &Shared) -> Result<(), LinkError> {
    let (known, log) = (hello.tip.position.max(hello.applied), shared.log.end());
    if known > log {
        // It is this node that is wrong. The follower goes on serving reads, and redials.
        // Halt first, so that nothing more is certified. Shutdown waits for this task's next await.
        let error = ClusterError::LogBehind { log, known, holder: format!("node {}", hello.name) };
        shared.halt.raise(error.clone());
        if let Err(error) = shared.dir.note_known(known) {
            tracing::warn!("{error}");
        }
        return Err(error.into());
    }
    check_prefix(hello.tip, shared).await
}

pub(super) async fn check_prefix(tip: Tip, shared: &Shared) -> Result<(), LinkError> {
    let at = tip.position;
    if at > shared.log.end() {
        return Err(LinkError::Unavailable);
    }
    let ours = shared.log.tip_at(at).await.map_err(refusal_or_fatal)?;
    if ours.contradicts(tip) { Err(Refusal::Forked { at }.into()) } else { Ok(()) }
}
