//! A client that speaks raw protocol messages, for what drivers cannot be made to send.
//!
//! It logs in only where the server trusts it. Methods without `try_` panic on failure.

mod reply;
mod request;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

pub use reply::{Reply, error_code, tags};
pub use request::*;

pub const PROTOCOL_3_0: u32 = 3 << 16;
pub const PROTOCOL_3_2: u32 = 3 << 16 | 2;
const CANCEL_REQUEST: u32 = 1234 << 16 | 5678;

/// How long a reply may take on an overloaded machine.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Wire {
    socket: TcpStream,
    address: SocketAddr,
    received: BytesMut,
    /// Everything from the startup message's answer to the first ReadyForQuery.
    pub greeting: Vec<Reply>,
    /// The latest `chorus.position`, whose reports are kept out of the replies.
    pub position: Option<String>,
    /// How long one send or one reply may take.
    pub patience: Duration,
}

impl Wire {
    /// Logs in to database `app` on a loopback port as `postgres`.
    pub async fn connect(port: u16) -> Self {
        Self::connect_with(port, PROTOCOL_3_0, &[("user", "postgres"), ("database", "app")]).await
    }

    pub async fn connect_with(port: u16, version: u32, parameters: &[(&str, &str)]) -> Self {
        let mut wire = Self::open(port).await;
        wire.send(&startup(version, parameters)).await;
        wire.greeting = wire.until(b'Z').await;
        wire
    }

    /// Connects and sends nothing.
    pub async fn open(port: u16) -> Self {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let socket = TcpStream::connect(address).await.expect("connect");
        socket.set_nodelay(true).expect("set TCP_NODELAY");
        Self {
            socket,
            address,
            received: BytesMut::new(),
            greeting: Vec::new(),
            position: None,
            patience: PATIENCE,
        }
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.try_send(bytes).await.expect("send");
    }

    /// Keeps reading meanwhile, as a client must if its batch is not to deadlock.
    pub async fn try_send(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let (mut reader, mut writer) = self.socket.split();
        let mut is_open = true;
        while !bytes.is_empty() {
            self.received.reserve(64 << 10);
            tokio::select! {
                biased;
                written = writer.write(bytes) => bytes.advance(written?),
                read = reader.read_buf(&mut self.received), if is_open => is_open = read? > 0,
                () = tokio::time::sleep(self.patience) => return Err(io::ErrorKind::TimedOut.into()),
            }
        }
        Ok(())
    }

    /// Tells the other end that nothing more will come.
    pub async fn finish_sending(&mut self) {
        self.socket.shutdown().await.expect("shut the connection down");
    }

    /// The next message, or `None` if the other end has closed the connection.
    pub async fn try_receive(&mut self) -> io::Result<Option<Reply>> {
        loop {
            while let Some(reply) = Reply::take(&mut self.received) {
                match reply.body.strip_prefix(b"chorus.position\0") {
                    Some([token @ .., 0]) if reply.tag == b'S' => {
                        self.position = Some(String::from_utf8_lossy(token).into());
                    }
                    _ => return Ok(Some(reply)),
                }
            }
            self.received.reserve(64 << 10);
            match timeout(self.patience, self.socket.read_buf(&mut self.received)).await? {
                Ok(0) => return Ok(None),
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::ConnectionReset => return Ok(None),
                Err(error) => return Err(error),
            }
        }
    }

    /// Messages up to and including the first with this tag.
    pub async fn until(&mut self, tag: u8) -> Vec<Reply> {
        let mut replies: Vec<Reply> = Vec::new();
        while replies.last().is_none_or(|reply| reply.tag != tag) {
            match self.try_receive().await {
                Ok(Some(reply)) => replies.push(reply),
                other => panic!("awaiting {:?}, got {other:?} after {replies:#?}", char::from(tag)),
            }
        }
        replies
    }

    /// Messages until the other end closes the connection.
    pub async fn until_closed(&mut self) -> Vec<Reply> {
        let mut replies = Vec::new();
        while let Some(reply) = self.try_receive().await.expect("the connection should close") {
            replies.push(reply);
        }
        replies
    }

    /// Sends messages and reads up to the next ReadyForQuery.
    pub async fn exchange(&mut self, messages: &[Vec<u8>]) -> Vec<Reply> {
        self.send(&messages.concat()).await;
        self.until(b'Z').await
    }

    /// Sends a Query and reads up to its ReadyForQuery.
    pub async fn ask(&mut self, sql: impl AsRef<[u8]>) -> Vec<Reply> {
        self.exchange(&[query(sql)]).await
    }

    /// Runs a Query that must succeed. Each row comes back with `|` between its columns.
    pub async fn rows(&mut self, sql: &str) -> Vec<String> {
        let replies = self.ask(sql).await;
        assert_eq!(error_code(&replies), None, "{sql}: {replies:#?}");
        replies.iter().filter_map(Reply::row).collect()
    }

    /// The body of BackendKeyData: the process id, then the cancel key.
    pub fn key(&self) -> &[u8] {
        &self.greeting.iter().find(|reply| reply.tag == b'K').expect("BackendKeyData").body
    }

    pub fn pid(&self) -> i32 {
        self.key().get_i32()
    }

    /// Asks to cancel this connection's statement, and waits until the request has been handled.
    pub async fn cancel(&self) {
        let mut other = Self::open(self.address.port()).await;
        other.send(&untagged(&[&CANCEL_REQUEST.to_be_bytes(), self.key()].concat())).await;
        other.until_closed().await;
    }
}
