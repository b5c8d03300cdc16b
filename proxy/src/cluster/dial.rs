//! Makes a link to another node, at the address that this node knows it by.

use protocols::peer::{Hello, Message, Purpose};
use protocols::{NodeId, Tip};
use tokio::net::TcpStream;

use super::Shared;
use super::error::ClusterError;
use super::link::{self, Inbound, LinkError, Outbound, in_time};
use crate::config::{Live, Member};
use crate::login::{self, Socket};
use crate::tls;

/// The peer's first message, which is not a refusal, and the link.
pub(super) type Opened = (Message, Inbound, Outbound);

pub(super) fn hello(shared: &Shared, to: NodeId, tip: Tip) -> Hello {
    let config = &shared.config;
    Hello {
        cluster: config.cluster.clone(),
        fingerprint: shared.fingerprint,
        node: config.node.id,
        name: config.node.name.clone(),
        to,
        tip,
        applied: shared.applied_at_start,
        epoch: shared.epoch,
    }
}

pub(super) async fn call(
    shared: &Shared,
    peer: &Member,
    tip: Tip,
    purpose: Purpose,
) -> Result<Opened, LinkError> {
    let call = if shared.invalidates() { Message::InvalidationCall } else { Message::Call };
    open(shared, peer, &call(hello(shared, peer.id, tip), purpose)).await
}

pub(super) async fn open(
    shared: &Shared,
    peer: &Member,
    first: &Message,
) -> Result<Opened, LinkError> {
    let socket = connect(shared.tls.as_ref(), &peer.name, &peer.address).await?;
    let (mut inbound, mut outbound) = link::split(socket, shared.metrics.clone());
    in_time(outbound.send(first)).await?;
    match inbound.greeting().await? {
        Message::Refuse(refusal) => Err(refusal.into()),
        answer => Ok((answer, inbound, outbound)),
    }
}

pub(super) async fn connect(
    peers: Option<&Live<tls::Peers>>,
    name: &str,
    address: &str,
) -> Result<Box<dyn Socket>, LinkError> {
    let socket = in_time(TcpStream::connect(address)).await?;
    login::tune(&socket)?;
    let Some(peers) = peers else { return Ok(Box::new(socket)) };
    let name = tls::node_name(name).ok_or_else(|| {
        ClusterError::Configuration(format!(
            "no certificate can name the node {name:?}; give nodes names that are valid in DNS"
        ))
    })?;
    Ok(Box::new(in_time(peers.get().connector.connect(name, socket)).await?))
}
