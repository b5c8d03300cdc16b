//! Exchanges on the peer port that are not replication: a link that carries values of any type.

use std::time::Duration;

use bytes::Bytes;
use protocols::Position;
use protocols::peer::Message;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::{sleep_until, timeout};

use super::link::{self, Inbound, LinkError, Outbound};
use crate::config::{Config, Member};
use crate::metrics::Metrics;
use crate::tls::{self, PeerCertificate};

/// A value travels in parts of this many bytes.
const PART: usize = 256 << 10;
/// The longest value, in bytes: the longest row that PostgreSQL can print, and its batch.
const MAX_VALUE: usize = (1 << 30) + (16 << 20);
/// How long the other end may leave one part unread, as it does while it loads the one before.
const UNREAD_TIMEOUT: Duration = Duration::from_secs(600);

/// Why an exchange broke off.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ChannelError(String);

impl From<LinkError> for ChannelError {
    fn from(error: LinkError) -> Self {
        Self(error.to_string())
    }
}

impl From<postcard::Error> for ChannelError {
    fn from(_: postcard::Error) -> Self {
        Self("the peer sent a malformed value; run the same release on every node".to_owned())
    }
}

/// A call that came in on the peer port.
pub struct Errand {
    opening: Bytes,
    certificate: Option<PeerCertificate>,
    pub channel: Channel,
}

impl Errand {
    pub(super) fn new(
        opening: Bytes,
        certificate: Option<PeerCertificate>,
        inbound: Inbound,
        outbound: Outbound,
    ) -> Self {
        Self { opening, certificate, channel: Channel { inbound, outbound } }
    }

    /// The value that the caller sent first.
    pub fn opening<T: DeserializeOwned>(&self) -> Result<T, ChannelError> {
        Ok(postcard::from_bytes(&self.opening)?)
    }

    /// Whether the caller may be the node of that name. Without TLS, anybody may.
    pub fn may_be(&self, name: &str) -> bool {
        self.certificate.as_ref().is_none_or(|certificate| certificate.names(name))
    }
}

pub struct Channel {
    inbound: Inbound,
    outbound: Outbound,
}

impl Channel {
    /// Calls a node with a small first value.
    pub async fn open(
        config: &Config,
        to: &Member,
        opening: &impl Serialize,
    ) -> Result<Self, ChannelError> {
        // What this end sends is not replication, so it is counted apart.
        let metrics = Metrics::new().map_err(|error| ChannelError(error.to_string()))?;
        let (inbound, outbound) = link::split(connect(config, to).await?, metrics);
        let mut channel = Self { inbound, outbound };
        channel.send(opening).await?;
        Ok(channel)
    }

    pub async fn send(&mut self, value: &impl Serialize) -> Result<(), ChannelError> {
        let mut rest = Bytes::from(postcard::to_stdvec(value)?);
        loop {
            let data = rest.split_to(rest.len().min(PART));
            let part = Message::Errand { data, is_last: rest.is_empty() };
            patiently(self.outbound.send(&part)).await?;
            if rest.is_empty() {
                return Ok(());
            }
        }
    }

    /// Waits for as long as the other end sends heartbeats.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<T, ChannelError> {
        let mut value = Vec::new();
        loop {
            match self.inbound.message().await? {
                Message::Errand { data, is_last } if value.len() + data.len() <= MAX_VALUE => {
                    value.extend_from_slice(&data);
                    if is_last {
                        return Ok(postcard::from_bytes(&value)?);
                    }
                }
                Message::Heartbeat { .. } => {}
                Message::Refuse(refusal) => return Err(LinkError::from(refusal).into()),
                _ => return Err(LinkError::Protocol("an unexpected or overlong message").into()),
            }
        }
    }

    /// Sends heartbeats while `work` runs. Gives it up if the other end has gone.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> Result<T, ChannelError> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                biased;
                done = &mut work => return Ok(done),
                () = sleep_until(self.outbound.next_beat()) => {}
            }
            self.outbound.beat(|| Position::START).await?;
            patiently(self.outbound.flush()).await?;
        }
    }
}

async fn patiently(write: impl Future<Output = Result<(), LinkError>>) -> Result<(), ChannelError> {
    let written = timeout(UNREAD_TIMEOUT, write).await;
    Ok(written.map_err(|_| ChannelError("the peer stopped reading".to_owned()))??)
}

async fn connect(config: &Config, to: &Member) -> Result<Box<dyn link::Socket>, ChannelError> {
    let peers = config.peers.tls.as_ref().map(|it| tls::for_peers(&it.ca, &it.cert, &it.key));
    let peers = peers.transpose().map_err(|error| ChannelError(error.to_string()))?;
    Ok(super::dial::connect(peers.as_ref(), to).await?)
}
