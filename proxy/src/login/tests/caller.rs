//! A client that sends exactly what a test tells it to.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, ScramSha256};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::Certificate;
use crate::login::Stream;
use crate::login::startup::{TLS_REQUEST, packet};
use crate::wire::frame::Frame;
use crate::wire::messages;

pub const PATIENCE: Duration = Duration::from_secs(60);
pub const VERSION_3_0: [u8; 4] = [0, 3, 0, 0];

pub fn startup(version: [u8; 4], user: &str, more: &[u8]) -> Vec<u8> {
    packet(&[&version, b"user\0", user.as_bytes(), b"\0database\0app\0", more, b"\0"])
}

/// A field of an ErrorResponse.
pub fn field(error: &Frame, kind: u8) -> String {
    assert_eq!(error.tag(), b'E', "{error:?}");
    let mut fields = error.body().split(|&byte| byte == 0);
    String::from_utf8_lossy(fields.find_map(|field| field.strip_prefix(&[kind])).unwrap()).into()
}

pub struct Caller {
    pub stream: Stream,
    /// The SASL mechanism to choose, and the binding to claim.
    pub scram: Option<(&'static str, ChannelBinding)>,
    /// Everything received.
    pub heard: Vec<Frame>,
}

impl Caller {
    pub async fn connect(address: SocketAddr) -> Self {
        let stream = Stream::Tcp(TcpStream::connect(address).await.unwrap());
        let scram = Some(("SCRAM-SHA-256", ChannelBinding::unsupported()));
        Self { stream, scram, heard: Vec::new() }
    }

    pub async fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).await.unwrap();
        self.stream.flush().await.unwrap();
    }

    /// Sends a request for encryption and returns the one byte that answers it.
    pub async fn request(&mut self, code: [u8; 4]) -> u8 {
        self.send(&packet(&[&code])).await;
        self.stream.read_u8().await.unwrap()
    }

    pub async fn negotiate_tls(mut self, trusted: &Certificate) -> Self {
        assert_eq!(self.request(TLS_REQUEST).await, b'S');
        self.handshake(trusted, &[]).await.unwrap()
    }

    pub async fn handshake(self, trusted: &Certificate, alpn: &[&str]) -> std::io::Result<Self> {
        let Stream::Tcp(socket) = self.stream else { panic!("TLS has started already") };
        let mut config = crate::tls::for_database(&trusted.identity.cert).unwrap();
        config.alpn_protocols = alpn.iter().map(|name| name.as_bytes().to_vec()).collect();
        let connector = TlsConnector::from(Arc::new(config));
        let stream = connector.connect("localhost".try_into().unwrap(), socket).await?;
        Ok(Self { stream: Stream::tls(stream), ..self })
    }

    /// The next message; `None` once the connection has ended.
    pub async fn read(&mut self) -> Option<Frame> {
        let read = async {
            let tag = self.stream.read_u8().await.ok()?;
            let mut body = vec![0; self.stream.read_u32().await.ok()? as usize - 4];
            self.stream.read_exact(&mut body).await.ok()?;
            Some(Frame::new(tag, &[&body]))
        };
        let frame = tokio::time::timeout(PATIENCE, read).await.expect("no message and no end")?;
        self.heard.push(frame.clone());
        Some(frame)
    }

    pub async fn read_until(&mut self, tag: u8) -> Frame {
        loop {
            match self.read().await {
                Some(frame) if frame.tag() == tag => return frame,
                Some(_) => {}
                None => panic!("ended without {}: {:?}", char::from(tag), self.heard),
            }
        }
    }

    /// The SQLSTATE of the error that must end this connection.
    pub async fn refusal(&mut self) -> String {
        let error = self.read_until(b'E').await;
        assert_eq!(self.read().await, None);
        field(&error, b'C')
    }

    pub fn last(&self, tag: u8) -> &Frame {
        self.heard.iter().rfind(|frame| frame.tag() == tag).unwrap()
    }

    /// `ok` once the server is ready for queries, or the SQLSTATE of the refusal.
    pub async fn log_in(&mut self, user: &str, password: &str) -> String {
        self.send(&startup(VERSION_3_0, user, b"")).await;
        self.authenticate(user, password).await
    }

    pub async fn authenticate(&mut self, user: &str, password: &str) -> String {
        let (mechanism, binding) = self.scram.take().unwrap();
        let mut scram = ScramSha256::new(password.as_bytes(), binding);
        loop {
            let frame = self.read().await.expect("ended without a verdict");
            let response = match (frame.tag(), frame.body()) {
                (b'Z', _) => return "ok".into(),
                (b'E', _) => return field(&frame, b'C'),
                (b'R', [0, 0, 0, 3]) => Frame::new(b'p', &[password.as_bytes(), b"\0"]),
                (b'R', &[0, 0, 0, 5, a, b, c, d]) => {
                    let hash = md5_hash(user.as_bytes(), password.as_bytes(), [a, b, c, d]);
                    Frame::new(b'p', &[hash.as_bytes(), b"\0"])
                }
                (b'R', [0, 0, 0, 10, ..]) => {
                    messages::sasl_initial_response(mechanism, scram.message())
                }
                (b'R', [0, 0, 0, 11, challenge @ ..]) => {
                    scram.update(challenge).unwrap();
                    messages::sasl_response(scram.message())
                }
                (b'R', [0, 0, 0, 12, signature @ ..]) => {
                    scram.finish(signature).unwrap();
                    continue;
                }
                _ => continue,
            };
            self.send(response.bytes()).await;
        }
    }
}
