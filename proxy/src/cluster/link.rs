//! One connection between two nodes: length-prefixed messages, heartbeats and silence.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use protocols::peer::{self, DecodeError, Message, Refusal, TooLong};
use protocols::{Position, TxnId};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::time::{Instant, timeout};

use super::error::ClusterError;
use super::spool::Spool;
use crate::login::Socket;
use crate::metrics::Metrics;

/// How often each end says that it is alive.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(500);
/// A link on which no byte arrives for this long is dead. Also bounds each step of making one.
pub(super) const SILENCE: Duration = Duration::from_secs(5);
/// The usual size of a link's buffers, in bytes.
const BUFFER: usize = 64 << 10;
/// A buffer that one large message grew past this many bytes is given back, since a node has many
/// links, and each would otherwise hold on to its largest message.
const LARGE_BUFFER: usize = 2 * BUFFER;
const PREFIX: usize = size_of::<u32>();

/// Why a link ended.
#[derive(Debug, thiserror::Error)]
pub(super) enum LinkError {
    #[error(transparent)]
    Io(io::Error),
    #[error("cannot read a large writeset: {0}")]
    Unreadable(io::Error),
    #[error("the peer closed the connection")]
    Closed,
    #[error("the peer was silent for {} s", SILENCE.as_secs())]
    Silent,
    #[error(transparent)]
    Decode(#[from] DecodeError),
    #[error(transparent)]
    TooLong(#[from] TooLong),
    #[error("the peer broke the protocol: {0}")]
    Protocol(&'static str),
    #[error("the peer made a newer link, or left too many replies unread")]
    Dropped,
    #[error("it does not have that role now")]
    Unavailable,
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// Not the link's fault: this node must stop.
    #[error(transparent)]
    Fatal(#[from] ClusterError),
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> Self {
        // How TLS reports a peer that was killed.
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Closed } else { Self::Io(error) }
    }
}

impl LinkError {
    /// Why the node that this one dialled will not have it.
    pub fn refusal(&self) -> Option<Refusal> {
        match *self {
            Self::Refused(ref refusal) => Some(refusal.clone()),
            Self::Decode(DecodeError::Version(sequencer)) => {
                Some(Refusal::Version { follower: peer::VERSION, sequencer })
            }
            _ => None,
        }
    }
}

/// Gives up on a step of making a link that takes too long.
pub(super) async fn in_time<T, E: Into<LinkError>>(
    step: impl Future<Output = Result<T, E>>,
) -> Result<T, LinkError> {
    timeout(SILENCE, step).await.map_err(|_| LinkError::Silent)?.map_err(Into::into)
}

pub(super) fn split(socket: Box<dyn Socket>, metrics: Arc<Metrics>) -> (Inbound, Outbound) {
    let (read, write) = tokio::io::split(socket);
    let inbound = Inbound { socket: read, buffer: BytesMut::new(), heard: Instant::now() };
    (inbound, Outbound { socket: write, buffer: Vec::new(), next_beat: Instant::now(), metrics })
}

/// Undoes [`split`], for bytes that are not messages. Nothing may be left to flush.
pub(super) fn join(inbound: Inbound, outbound: Outbound) -> Box<dyn Socket> {
    let unread = io::Cursor::new(inbound.buffer.to_vec());
    Box::new(tokio::io::join(AsyncReadExt::chain(unread, inbound.socket), outbound.socket))
}

pub(super) struct Inbound {
    socket: ReadHalf<Box<dyn Socket>>,
    buffer: BytesMut,
    heard: Instant,
}

impl Inbound {
    /// The first message, from a peer that is not yet trusted with memory or time.
    pub async fn greeting(&mut self) -> Result<Message, LinkError> {
        in_time(self.read(peer::MAX_GREETING)).await
    }

    pub async fn message(&mut self) -> Result<Message, LinkError> {
        self.read(peer::MAX_MESSAGE).await
    }

    /// When bytes last arrived.
    pub fn heard(&self) -> Instant {
        self.heard
    }

    async fn read(&mut self, limit: usize) -> Result<Message, LinkError> {
        loop {
            if let Some((prefix, rest)) = self.buffer.split_first_chunk::<PREFIX>() {
                let len = u32::from_be_bytes(*prefix) as usize;
                if len > limit {
                    return Err(DecodeError::Malformed.into());
                }
                if let Some(frame) = rest.get(..len) {
                    let message = peer::decode(frame)?;
                    self.buffer.advance(PREFIX + len);
                    if len > BUFFER {
                        self.buffer = BytesMut::from(&*self.buffer);
                    }
                    return Ok(message);
                }
            }
            self.buffer.reserve(BUFFER.min(limit));
            if in_time(self.socket.read_buf(&mut self.buffer)).await? == 0 {
                return Err(LinkError::Closed);
            }
            self.heard = Instant::now();
        }
    }
}

/// Gathers messages, so that all that is ready leaves in one system call.
pub(super) struct Outbound {
    socket: WriteHalf<Box<dyn Socket>>,
    buffer: Vec<u8>,
    next_beat: Instant,
    metrics: Arc<Metrics>,
}

impl Outbound {
    /// Adds a message, and writes only if much has gathered.
    pub async fn put(&mut self, message: &Message) -> Result<(), LinkError> {
        let start = self.buffer.len();
        self.buffer.extend_from_slice(&[0; PREFIX]);
        peer::encode(message, &mut self.buffer)?;
        let len = (self.buffer.len() - start - PREFIX) as u32;
        self.buffer[start..start + PREFIX].copy_from_slice(&len.to_be_bytes());
        self.metrics.peer_messages_sent.inc();
        if self.buffer.len() >= BUFFER { self.flush().await } else { Ok(()) }
    }

    /// Adds one block of a large body.
    pub async fn put_block(
        &mut self,
        id: TxnId,
        spool: &Arc<Spool>,
        index: usize,
    ) -> Result<(), LinkError> {
        let (data, ends_chunk) = spool.clone().block(index).await.map_err(LinkError::Unreadable)?;
        self.put(&Message::Block { id, data, ends_chunk }).await
    }

    /// When the next heartbeat is due.
    pub fn next_beat(&self) -> Instant {
        self.next_beat
    }

    /// Adds a heartbeat if one is due.
    pub async fn beat(&mut self, flushed: impl FnOnce() -> Position) -> Result<(), LinkError> {
        let now = Instant::now();
        if now < self.next_beat {
            return Ok(());
        }
        self.next_beat = now + HEARTBEAT;
        self.put(&Message::Heartbeat { flushed: flushed() }).await
    }

    pub async fn flush(&mut self) -> Result<(), LinkError> {
        self.socket.write_all(&self.buffer).await?;
        self.socket.flush().await?;
        self.metrics.peer_bytes_sent.inc_by(self.buffer.len() as u64);
        self.buffer.clear();
        if self.buffer.capacity() > LARGE_BUFFER {
            self.buffer = Vec::new();
        }
        Ok(())
    }

    pub async fn send(&mut self, message: &Message) -> Result<(), LinkError> {
        self.put(message).await?;
        self.flush().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_link_does_not_keep_the_memory_of_a_large_message() {
        let (near, far) = tokio::io::duplex(BUFFER);
        let (_, mut out) = split(Box::new(near), Metrics::new().unwrap());
        let (mut inbound, _) = split(Box::new(far), Metrics::new().unwrap());
        for len in [100, crate::cluster::spool::BLOCK_SIZE, 1 << 20] {
            let message = Message::Consensus(vec![7; len].into());
            let (sent, received) = tokio::join!(out.send(&message), inbound.message());
            sent.unwrap();
            assert!(received.unwrap() == message);
            assert!(out.buffer.capacity() <= LARGE_BUFFER, "after sending {len} bytes");
            assert!(!inbound.buffer.try_reclaim(LARGE_BUFFER), "after receiving {len} bytes");
        }
    }
}
