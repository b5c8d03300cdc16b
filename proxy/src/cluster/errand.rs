//! Exchanges on the peer port that are not replication: a link that carries values of any type.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use protocols::Position;
use protocols::peer::Message;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::{sleep_until, timeout};

use super::dial;
use super::link::{self, Inbound, LinkError, Outbound};
use crate::config::{Config, Live, Member};
use crate::login::Stream;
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
#[error("{cause}")]
pub struct ChannelError {
    cause: String,
    /// Nothing came from the other end, not even the end of the connection.
    pub is_silence: bool,
}

impl ChannelError {
    fn new(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), is_silence: false }
    }
}

impl From<LinkError> for ChannelError {
    fn from(error: LinkError) -> Self {
        Self { is_silence: matches!(error, LinkError::Silent), ..Self::new(error) }
    }
}

impl From<postcard::Error> for ChannelError {
    fn from(_: postcard::Error) -> Self {
        Self::new("the peer sent a malformed value; run the same release on every node")
    }
}

/// A call that came in on the peer port.
pub struct Errand {
    opening: Bytes,
    certificate: Option<PeerCertificate>,
    pub from: IpAddr,
    pub channel: Channel,
}

impl Errand {
    pub(super) fn new(
        opening: Bytes,
        certificate: Option<PeerCertificate>,
        from: IpAddr,
        inbound: Inbound,
        outbound: Outbound,
    ) -> Self {
        Self { opening, certificate, from, channel: Channel::new(inbound, outbound) }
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
    pub receiver: Receiver,
    pub sender: Sender,
}

pub struct Receiver(Inbound);

pub struct Sender(Outbound);

impl Channel {
    fn new(inbound: Inbound, outbound: Outbound) -> Self {
        Self { receiver: Receiver(inbound), sender: Sender(outbound) }
    }

    /// Calls a node with a small first value.
    pub async fn open(
        config: &Config,
        to: &Member,
        opening: &impl Serialize,
    ) -> Result<Self, ChannelError> {
        let peers = config.peers.load().map_err(ChannelError::new)?;
        // What this end sends is not replication, so it is counted apart.
        let metrics = Metrics::new().map_err(ChannelError::new)?;
        Self::dial(peers.as_ref(), &to.name, &to.address, metrics, opening).await
    }

    /// Like [`Self::open`], for a caller that is no member.
    pub async fn dial(
        peers: Option<&Live<tls::Peers>>,
        name: &str,
        address: &str,
        metrics: Arc<Metrics>,
        opening: &impl Serialize,
    ) -> Result<Self, ChannelError> {
        let (inbound, outbound) = link::split(dial::connect(peers, name, address).await?, metrics);
        let mut channel = Self::new(inbound, outbound);
        channel.send(opening).await?;
        Ok(channel)
    }

    pub async fn send(&mut self, value: &impl Serialize) -> Result<(), ChannelError> {
        self.sender.send(value).await
    }

    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<T, ChannelError> {
        self.receiver.receive().await
    }

    /// Sends heartbeats while `work` runs. Gives it up if the other end has gone.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> Result<T, ChannelError> {
        let (mut work, outbound) = (std::pin::pin!(work), &mut self.sender.0);
        loop {
            tokio::select! {
                biased;
                done = &mut work => return Ok(done),
                () = sleep_until(outbound.next_beat()) => {}
            }
            outbound.beat(|| Position::START).await?;
            patiently(outbound.flush()).await?;
        }
    }

    /// Sends the error of an answer that is a `Result`, and waits for the other end to close, since
    /// closing with input unread could destroy it.
    pub async fn deny(&mut self, error: &impl Serialize) -> Result<(), ChannelError> {
        self.send(&Err::<(), _>(error)).await?;
        let closed = async { while self.receiver.0.message().await.is_ok() {} };
        let _ = timeout(link::SILENCE, closed).await;
        Ok(())
    }

    /// Goes on with plain bytes.
    pub fn into_stream(self) -> Stream {
        Stream::Tunnel(link::join(self.receiver.0, self.sender.0))
    }
}

impl Sender {
    pub async fn send(&mut self, value: &impl Serialize) -> Result<(), ChannelError> {
        let mut rest = Bytes::from(postcard::to_stdvec(value)?);
        loop {
            let data = rest.split_to(rest.len().min(PART));
            let part = Message::Errand { data, is_last: rest.is_empty() };
            patiently(self.0.send(&part)).await?;
            if rest.is_empty() {
                return Ok(());
            }
        }
    }
}

impl Receiver {
    /// Waits for as long as the other end sends heartbeats.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> Result<T, ChannelError> {
        let mut value = Vec::new();
        loop {
            match self.0.message().await? {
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
}

async fn patiently(write: impl Future<Output = Result<(), LinkError>>) -> Result<(), ChannelError> {
    let written = timeout(UNREAD_TIMEOUT, write).await;
    Ok(written.map_err(|_| ChannelError::new("the peer stopped reading"))??)
}
