//! The client's leg of a login: encryption, the opening packet and authentication messages.
//!
//! Nothing is read ahead. So no plaintext survives the start of TLS, and whatever the client sends
//! after its last authentication message is left for the session.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;

use super::failure::Failure;
use super::startup::{Packet, Startup};
use super::stream::Stream;
use crate::tls::POSTGRES_ALPN;
use crate::wire::frame::{Frame, HEADER_SIZE, Header};

/// The largest opening packet, not counting its length. The same as PostgreSQL's.
pub const MAX_STARTUP_SIZE: usize = 10_000;
/// The largest password or SASL message. The same as PostgreSQL's.
pub const MAX_PASSWORD_SIZE: usize = 65_535;
/// How long a refused client has to read the reason and close.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);
/// The first byte of a TLS handshake, which no packet's length starts with.
const TLS_HANDSHAKE: u8 = 0x16;

pub enum Request {
    Login(Startup),
    Cancel { key: Vec<u8> },
}

pub struct Client {
    /// Empty during a TLS handshake and after a failed one, when no message can be sent.
    stream: Option<Stream>,
}

impl Client {
    pub fn new(stream: Stream) -> Self {
        Self { stream: Some(stream) }
    }

    pub fn is_tunnel(&self) -> bool {
        self.stream.as_ref().is_some_and(Stream::is_tunnel)
    }

    pub fn is_tls(&self) -> bool {
        self.stream.as_ref().is_some_and(Stream::is_tls)
    }

    pub fn into_stream(self) -> Option<Stream> {
        self.stream
    }

    /// Settles encryption, then reads what the client wants.
    pub async fn greet(&mut self, tls: Option<&TlsAcceptor>) -> Result<Request, Failure> {
        if self.opens_with_tls().await? {
            self.start_direct_tls(tls).await?;
        }
        let (mut asked_tls, mut asked_gss) = (false, false);
        loop {
            match Packet::parse(&self.read_packet().await?)? {
                Packet::Startup(startup) => return Ok(Request::Login(startup)),
                Packet::Cancel { key } => return Ok(Request::Cancel { key }),
                Packet::TlsRequest if !asked_tls => {
                    asked_tls = true;
                    match tls.filter(|_| !self.is_tls()) {
                        Some(acceptor) => {
                            self.send(b"S").await?;
                            self.start_tls(acceptor).await?;
                        }
                        None => self.send(b"N").await?,
                    }
                }
                Packet::GssRequest if !asked_gss => {
                    asked_gss = true;
                    self.send(b"N").await?;
                }
                _ => return Err(Failure::protocol("repeated request for encryption")),
            }
        }
    }

    /// Reads the answer to a challenge.
    pub async fn read_password(&mut self) -> Result<Frame, Failure> {
        let header = self.read_first(HEADER_SIZE, "password message").await?;
        let Ok(Some(Header { tag, body })) = Header::parse(&header) else {
            return Err(Failure::protocol("invalid message length"));
        };
        match tag {
            b'p' => {}
            b'X' => return Err(Failure::Disconnected),
            _ => return Err(Failure::protocol("expected a password response")),
        }
        if body > MAX_PASSWORD_SIZE {
            let message = format!(
                "invalid message length: a password is limited to {MAX_PASSWORD_SIZE} bytes"
            );
            return Err(Failure::protocol(message));
        }
        Ok(Frame::new(tag, &[&self.read_rest(body, "password message").await?]))
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        let stream = self.stream()?;
        stream.write_all(bytes).await.map_err(|_| Failure::Disconnected)?;
        stream.flush().await.map_err(|_| Failure::Disconnected)
    }

    /// Sends `last_words` and closes in order: closing with input unread resets the connection,
    /// which can destroy them on their way.
    pub async fn close(self, last_words: &[u8]) {
        let Some(mut stream) = self.stream else { return };
        let farewell = async {
            stream.write_all(last_words).await?;
            stream.shutdown().await?;
            let mut unread = stream.take((MAX_STARTUP_SIZE + MAX_PASSWORD_SIZE) as u64);
            tokio::io::copy(&mut unread, &mut tokio::io::sink()).await
        };
        let _ = tokio::time::timeout(FAREWELL_TIMEOUT, farewell).await;
    }

    fn stream(&mut self) -> Result<&mut Stream, Failure> {
        self.stream.as_mut().ok_or(Failure::Disconnected)
    }

    async fn opens_with_tls(&mut self) -> Result<bool, Failure> {
        let Stream::Tcp(socket) = self.stream()? else { return Ok(false) };
        let mut first = [0];
        socket.peek(&mut first).await.map_err(|_| Failure::Disconnected)?;
        Ok(first == [TLS_HANDSHAKE])
    }

    async fn start_direct_tls(&mut self, tls: Option<&TlsAcceptor>) -> Result<(), Failure> {
        let Some(acceptor) = tls else {
            tracing::info!("a client opened with TLS, and this node has no certificate");
            return Err(Failure::Disconnected);
        };
        self.start_tls(acceptor).await?;
        // Without it, a connection meant for another service under this certificate could land here.
        match self.stream()? {
            Stream::Tls(tls) if tls.get_ref().1.alpn_protocol() == Some(POSTGRES_ALPN) => Ok(()),
            _ => Err(Failure::protocol("direct TLS requires the ALPN protocol \"postgresql\"")),
        }
    }

    async fn start_tls(&mut self, acceptor: &TlsAcceptor) -> Result<(), Failure> {
        let Some(Stream::Tcp(socket)) = self.stream.take() else {
            return Err(Failure::Disconnected);
        };
        let stream = acceptor.accept(socket).await.map_err(|error| {
            tracing::info!("a client's TLS handshake failed: {error}");
            Failure::Disconnected
        })?;
        self.stream = Some(Stream::tls(stream));
        Ok(())
    }

    async fn read_packet(&mut self) -> Result<Vec<u8>, Failure> {
        let length = self.read_first(4, "startup packet").await?;
        let length = length.iter().fold(0, |sum, &byte| (sum << 8) | usize::from(byte));
        match length.checked_sub(4) {
            Some(size @ 4..=MAX_STARTUP_SIZE) => self.read_rest(size, "startup packet").await,
            _ => Err(Failure::protocol(format!(
                "invalid length of startup packet: the limit is {MAX_STARTUP_SIZE} bytes"
            ))),
        }
    }

    /// Reads the start of a message. Leaving before one is no fault: port probes do, and so does
    /// psql when it has to prompt for a password.
    async fn read_first(&mut self, size: usize, what: &str) -> Result<Vec<u8>, Failure> {
        let first = self.stream()?.read_u8().await.map_err(|_| Failure::Disconnected)?;
        Ok([vec![first], self.read_rest(size - 1, what).await?].concat())
    }

    async fn read_rest(&mut self, size: usize, what: &str) -> Result<Vec<u8>, Failure> {
        let read = read_exactly(self.stream()?, size).await;
        read.map_err(|_| Failure::protocol(format!("incomplete {what}")))
    }
}

/// Reads `size` bytes, allocating as they arrive and not on the word of a header.
pub async fn read_exactly(from: impl AsyncRead + Unpin, size: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    from.take(size as u64).read_to_end(&mut bytes).await?;
    if bytes.len() == size { Ok(bytes) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}
