//! Opens the node's own connections to its database.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio_postgres::{Client, Config, NoTls};
use tokio_postgres_rustls::MakeRustlsConnect;
use tokio_rustls::rustls::ClientConfig;

use crate::{Error, Result};

/// The applier's login, as `sql/schema.sql` creates it.
pub(crate) const APPLIER: &str = "chorus_applier";

/// How long the server may take to accept a connection, unless the configuration says.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

/// Overrides whatever defaults the database or the role were given.
const OPTIONS: &str = "-c search_path=pg_catalog,pg_temp -c role=none -c jit=off \
    -c statement_timeout=0 -c lock_timeout=0 -c idle_session_timeout=0 \
    -c idle_in_transaction_session_timeout=0 -c default_transaction_read_only=off \
    -c default_transaction_isolation=read\\ committed -c standard_conforming_strings=on \
    -c quote_all_identifiers=off -c client_min_messages=error -c row_security=on \
    -c log_parameter_max_length_on_error=0 -c exit_on_error=off";

/// Where the database is, and how to log in to it as a superuser.
#[derive(Clone)]
pub struct Connector {
    pub(crate) config: Config,
    tls: Option<Arc<dyn Fn() -> ClientConfig + Send + Sync>>,
}

impl Connector {
    pub fn new(mut config: Config) -> Self {
        config.options(format!("{} {OPTIONS}", config.get_options().unwrap_or_default()));
        config.application_name("pgchorus");
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        Self { config, tls: None }
    }

    /// `settings` is asked for each connection.
    pub fn with_tls(self, settings: impl Fn() -> ClientConfig + Send + Sync + 'static) -> Self {
        Self { tls: Some(Arc::new(settings)), ..self }
    }

    pub(crate) fn tls(&self) -> Option<MakeRustlsConnect> {
        self.tls.as_ref().map(|settings| MakeRustlsConnect::new(settings()))
    }

    pub async fn connect(&self) -> Result<Connection> {
        self.open().await.map_err(Error::Connect)
    }

    pub(crate) fn has_password(&self) -> bool {
        self.config.get_password().is_some()
    }

    /// Logs in to `database` as the applier, which has no rights of its own.
    pub(crate) async fn connect_applier(
        &self,
        database: &str,
        password: &str,
    ) -> Result<Connection> {
        let mut applier = self.clone();
        applier.config.dbname(database).user(APPLIER).password(password);
        applier.open().await.map_err(Error::ApplierLogin)
    }

    async fn open(&self) -> Result<Connection, tokio_postgres::Error> {
        let connection = match self.tls() {
            Some(tls) => Connection::drive(self.config.connect(tls).await?),
            None => Connection::drive(self.config.connect(NoTls).await?),
        };
        // Older servers would refuse these settings as options.
        let lift = "SELECT set_config(name, value, false)
                    FROM (VALUES ('transaction_timeout', '0'),
                                 ('restrict_nonsystem_relation_kind', '')) lifted (name, value)
                    WHERE current_setting(name, true) IS NOT NULL";
        connection.batch_execute(lift).await?;
        Ok(connection)
    }
}

/// A client whose socket is served in the background until it is dropped.
pub struct Connection {
    client: Client,
    alive: watch::Receiver<()>,
}

impl Connection {
    pub(crate) fn drive(
        (client, socket): (Client, impl Future<Output: Send> + Send + 'static),
    ) -> Self {
        let (living, alive) = watch::channel(());
        tokio::spawn(async move {
            socket.await;
            drop(living);
        });
        Self { client, alive }
    }

    /// Resolves once the connection has ended.
    pub async fn closed(&self) {
        // Nothing is ever sent, so this returns only when the sender is dropped.
        let _ = self.alive.clone().changed().await;
    }
}

impl Deref for Connection {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
