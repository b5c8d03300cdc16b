//! The server's leg of a login: connecting to PostgreSQL, its messages, and cancel requests.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::time::timeout;
use tokio_postgres::config::Host;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::pki_types::ServerName;

use super::GateError;
use super::client::read_exactly;
use super::failure::Failure;
use super::startup::{CANCEL_REQUEST, TLS_REQUEST, packet};
use super::stream::{self, Stream};
use crate::config::{Database, Live};
use crate::wire::frame::{Frame, HEADER_SIZE, Header};

const DEFAULT_PORT: u16 = 5432;
/// The largest message taken from the server during a login: room for an error that quotes the
/// whole startup packet.
const MAX_MESSAGE_SIZE: usize = 128 << 10;
/// How long the server has to accept a cancel request and act on it.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(10);

/// Where the node's PostgreSQL server listens.
pub enum Address {
    Unix(PathBuf),
    Tcp { host: String, port: u16, tls: Option<(Live<Arc<ClientConfig>>, ServerName<'static>)> },
}

impl Address {
    pub fn new(database: &Database) -> Result<Self, GateError> {
        let postgres = &database.postgres;
        let port = postgres.get_ports().first().copied().unwrap_or(DEFAULT_PORT);
        let host = match postgres.get_hosts() {
            [Host::Tcp(host)] => host.clone(),
            [Host::Unix(folder)] if database.tls.is_none() => {
                return Ok(Self::Unix(folder.join(format!(".s.PGSQL.{port}"))));
            }
            _ => return Err(GateError::DatabaseHost),
        };
        let Some(tls) = &database.tls else { return Ok(Self::Tcp { host, port, tls: None }) };
        let name = ServerName::try_from(host.clone()).map_err(|_| GateError::DatabaseHost)?;
        Ok(Self::Tcp { host, port, tls: Some((tls.load()?, name)) })
    }

    pub async fn connect(&self) -> io::Result<Stream> {
        let (host, port, tls) = match self {
            Self::Unix(path) => return UnixStream::connect(path).await.map(Stream::Unix),
            Self::Tcp { host, port, tls } => (host.as_str(), *port, tls),
        };
        let mut socket = TcpStream::connect((host, port)).await?;
        stream::tune(&socket)?;
        let Some((settings, name)) = tls else { return Ok(Stream::Tcp(socket)) };
        socket.write_all(&packet(&[&TLS_REQUEST])).await?;
        if socket.read_u8().await? != b'S' {
            return Err(io::Error::other("the server declined TLS; turn its `ssl` setting on"));
        }
        TlsConnector::from(settings.get()).connect(name.clone(), socket).await.map(Stream::tls)
    }
}

/// Returns once the server has closed the connection, by when it has signalled the backend.
pub async fn cancel(
    connect: impl Future<Output = io::Result<Stream>>,
    key: &[u8],
) -> io::Result<()> {
    let request = async {
        let mut stream = connect.await?;
        stream.write_all(&packet(&[&CANCEL_REQUEST, key])).await?;
        stream.flush().await?;
        match stream.read_u8().await {
            Ok(_) => Err(io::Error::other("the server refused a cancel request")),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            Err(error) => Err(error),
        }
    };
    timeout(CANCEL_TIMEOUT, request).await?
}

/// A connection to the server during a login. Nothing is read ahead.
pub struct Server(pub Stream);

impl Server {
    pub async fn send(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        self.0.write_all(bytes).await.map_err(Failure::server)?;
        self.0.flush().await.map_err(Failure::server)
    }

    pub async fn read(&mut self) -> Result<Frame, Failure> {
        let mut header = [0; HEADER_SIZE];
        self.0.read_exact(&mut header).await.map_err(Failure::server)?;
        match Header::parse(&header) {
            Ok(Some(Header { tag, body })) if body <= MAX_MESSAGE_SIZE => {
                let body = read_exactly(&mut self.0, body).await.map_err(Failure::server)?;
                Ok(Frame::new(tag, &[&body]))
            }
            _ => Err(Failure::unexpected("the server sent a message of invalid length")),
        }
    }
}
