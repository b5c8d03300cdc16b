//! The connection on which a node hears and sends notifications, and their form in a writeset.

use std::collections::HashSet;
use std::future::poll_fn;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use postgres_protocol::escape::escape_identifier;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc;
use tokio_postgres::types::Type;
use tokio_postgres::{AsyncMessage, NoTls};

use crate::chunk::{self, Op};
use crate::{Call, Connection, Connector, Error, Result};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Notification {
    pub channel: String,
    pub payload: String,
}

/// Returns the channels that a client's backend listens on, in UTF-8.
pub fn channels() -> Call {
    let sql = "SELECT pg_catalog.convert_to(c, 'UTF8') FROM pg_catalog.pg_listening_channels() c";
    Call { sql, params: Vec::new() }
}

/// The one chunk of a writeset that carries notifications, and changes nothing.
pub fn encode(notifications: Vec<Notification>) -> Result<Bytes> {
    let mut bytes = Vec::new();
    chunk::append(&mut bytes, &Op::Notify(notifications))?;
    Ok(bytes.into())
}

/// The notifications in any chunk.
pub fn decode(chunk: &[u8]) -> Result<Vec<Notification>> {
    let carried = |op| if let Op::Notify(notifications) = op { notifications } else { Vec::new() };
    Ok(chunk::decode(chunk)?.into_iter().flat_map(carried).collect())
}

pub struct Listener {
    db: Connection,
    channels: HashSet<String>,
}

impl Listener {
    /// What others send on its channels goes to `heard`. While that is full, PostgreSQL keeps it.
    pub async fn open(connector: &Connector, heard: mpsc::Sender<Notification>) -> Result<Self> {
        let (config, own_pid) = (&connector.config, Arc::new(OnceLock::new()));
        let db = match connector.tls() {
            Some(tls) => {
                let (client, socket) = config.connect(tls).await.map_err(Error::Connect)?;
                Connection::drive((client, hear(socket, own_pid.clone(), heard)))
            }
            None => {
                let (client, socket) = config.connect(NoTls).await.map_err(Error::Connect)?;
                Connection::drive((client, hear(socket, own_pid.clone(), heard)))
            }
        };
        let sql = "SELECT pg_backend_pid(), set_config('synchronous_commit', 'off', false)";
        let _ = own_pid.set(db.query_typed_one(sql, &[]).await?.try_get(0)?);
        Ok(Self { db, channels: HashSet::new() })
    }

    /// Listens on these channels, and on no others.
    pub async fn listen(&mut self, channels: HashSet<String>) -> Result<()> {
        let command = |verb, channel: &String| format!("{verb} {};", escape_identifier(channel));
        let new = channels.difference(&self.channels).map(|it| command("LISTEN", it));
        let old = self.channels.difference(&channels).map(|it| command("UNLISTEN", it));
        let commands: String = new.chain(old).collect();
        if !commands.is_empty() {
            self.db.batch_execute(&commands).await?;
        }
        self.channels = channels;
        Ok(())
    }

    /// Sends them in order. PostgreSQL would fold equal ones of a transaction into one.
    pub async fn send(&self, mut notifications: &[Notification]) -> Result<()> {
        while !notifications.is_empty() {
            let mut seen = HashSet::new();
            let distinct = notifications.iter().take_while(|it| seen.insert(*it));
            let (channels, payloads): (Vec<_>, Vec<_>) =
                distinct.map(|it| (&it.channel, &it.payload)).unzip();
            let sql = "SELECT count(pg_notify(c, p)) FROM unnest($1, $2) AS n (c, p)";
            let params = [(&channels as _, Type::TEXT_ARRAY), (&payloads as _, Type::TEXT_ARRAY)];
            self.db.execute_typed(sql, &params).await?;
            notifications = &notifications[channels.len()..];
        }
        Ok(())
    }

    pub async fn closed(&self) {
        self.db.closed().await;
    }
}

async fn hear<S: AsyncRead + AsyncWrite + Unpin, T: AsyncRead + AsyncWrite + Unpin>(
    mut socket: tokio_postgres::Connection<S, T>,
    own_pid: Arc<OnceLock<i32>>,
    heard: mpsc::Sender<Notification>,
) {
    while let Some(Ok(message)) = poll_fn(|cx| socket.poll_message(cx)).await {
        if let AsyncMessage::Notification(it) = message
            && own_pid.get() != Some(&it.process_id())
        {
            let (channel, payload) = (it.channel().to_owned(), it.payload().to_owned());
            if heard.send(Notification { channel, payload }).await.is_err() {
                return;
            }
        }
    }
}
