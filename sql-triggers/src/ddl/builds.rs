//! Builds this node's copy of each index that is being created concurrently, outside the commit order.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use protocols::{Key, Mode, Since, Space};
use serde_json::json;
use tokio_postgres::error::DbError;
use tokio_postgres::types::Type;

use crate::chunk::{self, Op};
use crate::{Connection, Connector, Pids, Result};

/// How often an applier that waits for a build looks whether it is done.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// The SQLSTATE with which a finish step says that its index is not built yet.
const STILL_BUILDING: &str = "CH101";

/// Names one build on every node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BuildId(pub(super) String);

impl BuildId {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The keys and the one chunk of a writeset that gives the build up. It never loses, and does
    /// nothing if the build was finished first.
    pub fn cancellation(&self) -> Result<(Vec<Key>, Bytes)> {
        let json = json!({"kind": "ddl_index_cancel", "id": self.0}).to_string().into();
        let mut bytes = Vec::new();
        chunk::append(&mut bytes, &Op::Step { json, changes_schema: true })?;
        let space = Space::named(b"ddl");
        let key = Key { space, value: None, mode: Mode::Exclusive, since: Since::Never };
        Ok((vec![key], bytes.into()))
    }
}

/// The state of every build is in the database, so any clone may launch any of them.
#[derive(Clone)]
pub struct Builds {
    connector: Connector,
    db: Arc<Connection>,
}

impl Builds {
    pub(crate) async fn new(connector: &Connector) -> Result<Self> {
        Ok(Self { connector: connector.clone(), db: Arc::new(connector.connect().await?) })
    }

    /// Starts, in the background, every build whose start step is committed here.
    pub async fn launch(&self) -> Result<()> {
        let waiting = "SELECT id::text FROM chorus.index_build WHERE state = 'waiting'";
        for id in self.ids(waiting).await? {
            let builds = self.clone();
            tokio::spawn(async move {
                if let Err(error) = builds.build(&id).await {
                    tracing::warn!(%error, "cannot record the end of an index build");
                }
            });
        }
        Ok(())
    }

    /// The builds that began on this node and whose client is gone. Each must be cancelled.
    pub async fn orphans(&self) -> Result<Vec<BuildId>> {
        self.ids("SELECT chorus.orphaned_builds()::text").await
    }

    /// Makes a build an orphan.
    pub async fn disown(&self, id: &BuildId) -> Result<()> {
        let sql = "UPDATE chorus.index_build SET client_pid = NULL WHERE id = $1::name";
        self.db.execute_typed(sql, &[(&id.0, Type::TEXT)]).await?;
        Ok(())
    }

    /// If the applier failed for want of an index, waits until its build has ended and returns true.
    pub(crate) async fn awaited(&self, cause: &tokio_postgres::Error, pids: &Pids) -> Result<bool> {
        let report = cause.as_db_error().filter(|report| report.code().code() == STILL_BUILDING);
        let Some(id) = report.and_then(DbError::detail) else { return Ok(false) };
        self.launch().await?;
        let sql = "SELECT chorus.builder_of($1::name), EXISTS (
                       SELECT FROM chorus.index_build WHERE id = $1::name AND state = 'waiting')";
        loop {
            let row = self.db.query_typed_one(sql, &[(&id, Type::TEXT)]).await?;
            let _urgent = match (row.try_get(0)?, row.try_get(1)?) {
                (None, false) => return Ok(true),
                (builder, _) => builder.map(|pid| Urgent::new(pids, pid)),
            };
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Drops the unfinished indexes that may have refused a row. Returns whether there were any.
    pub(crate) async fn abandoned(
        &self,
        cause: &tokio_postgres::Error,
        pids: &Pids,
    ) -> Result<bool> {
        let pid = self.db.query_typed_one("SELECT pg_backend_pid()", &[]).await?.try_get(0)?;
        let _urgent = Urgent::new(pids, pid);
        let sql = "SELECT chorus.abandon_builds($1::jsonb)";
        match self.db.query_typed_one(sql, &[(&failure(Some(cause)), Type::TEXT)]).await {
            Ok(row) => Ok(row.try_get(0)?),
            // A deadlock: the applier will fail again, and we with it.
            Err(error) if error.code().is_some_and(|state| state.code().starts_with("40")) => {
                Ok(true)
            }
            Err(error) => Err(error.into()),
        }
    }

    async fn ids(&self, sql: &str) -> Result<Vec<BuildId>> {
        let rows = self.db.query_typed(sql, &[]).await?;
        rows.iter().map(|row| Ok(BuildId(row.try_get(0)?))).collect()
    }

    async fn build(&self, id: &BuildId) -> Result<()> {
        let (builder, commands) = match self.begin(id).await {
            Ok((_, None)) => return Ok(()),
            Ok((builder, Some(commands))) => (builder, commands),
            Err(error) => {
                tracing::warn!(%error, "cannot start an index build");
                return self.end(id, "waiting", Some(failure(None))).await;
            }
        };
        for command in commands {
            if let Err(error) = builder.batch_execute(&command).await {
                return self.end(id, "building", Some(failure(Some(&error)))).await;
            }
        }
        self.end(id, "building", None).await
    }

    async fn begin(&self, id: &BuildId) -> Result<(Connection, Option<Vec<String>>)> {
        let builder = self.connector.connect().await?;
        let sql = "SELECT chorus.begin_build($1::name)";
        let commands = builder.query_typed_one(sql, &[(&id.0, Type::TEXT)]).await?.try_get(0)?;
        Ok((builder, commands))
    }

    async fn end(&self, id: &BuildId, was: &str, failure: Option<String>) -> Result<()> {
        let sql = "SELECT chorus.end_build($1::name, $2, $3::jsonb)";
        let params =
            [(&id.0 as _, Type::TEXT), (&was as _, Type::TEXT), (&failure as _, Type::TEXT)];
        self.db.execute_typed(sql, &params).await?;
        Ok(())
    }
}

/// What the origin's client is told. The end of a connection is no news for it.
fn failure(cause: Option<&tokio_postgres::Error>) -> String {
    let report = cause.and_then(tokio_postgres::Error::as_db_error);
    match report.filter(|report| !report.code().code().starts_with("57")) {
        Some(report) => json!({
            "code": report.code().code(),
            "message": report.message(),
            "constraint": report.constraint(),
        }),
        None => json!({}),
    }
    .to_string()
}

/// While this lives, the node rolls back whoever blocks the backend.
struct Urgent<'a> {
    pids: &'a Pids,
    pid: i32,
}

impl<'a> Urgent<'a> {
    fn new(pids: &'a Pids, pid: i32) -> Self {
        pids.lock().push(pid);
        Self { pids, pid }
    }
}

impl Drop for Urgent<'_> {
    fn drop(&mut self) {
        self.pids.lock().retain(|&pid| pid != self.pid);
    }
}
