//! Reads a database under one snapshot.

use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use protocols::Position;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Row, RowStream};

use super::{Inventory, Manifest, Relation};
use crate::{Connection, Connector, Error, Result};

/// How long a backend may wait for the copy's locks before that is noticed.
const WAITER_POLL: Duration = Duration::from_millis(50);
/// A batch of rows ends at this many bytes. One row may exceed it.
const BATCH_SIZE: usize = 1 << 20;
const FETCH: &str = "FETCH 5000 FROM scan";

/// Its transaction, with its locks, ends when it is dropped.
pub struct Source {
    db: Connection,
    watcher: Connection,
    pid: i32,
    pub position: Position,
    /// For `pg_dump --snapshot`.
    pub snapshot: String,
    /// The server's major version.
    pub version: i32,
    /// The folder that the server's programs were installed in.
    pub bin_dir: String,
    /// The OIDs of the capture triggers, which a dump must leave out.
    pub own_triggers: Vec<u32>,
}

impl Source {
    pub async fn open(connector: &Connector) -> Result<Self> {
        let (db, watcher) = tokio::try_join!(connector.connect(), connector.connect())?;
        db.batch_execute("SELECT chorus.pin_session_formats()").await?;
        db.batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ").await?;
        let sql = "SELECT pg_backend_pid(), chorus.last_position(), pg_export_snapshot(),
                          current_setting('server_version_num')::int / 10000,
                          (SELECT setting FROM pg_config WHERE name = 'BINDIR'),
                          ARRAY(SELECT oid FROM pg_trigger WHERE tgfoid = 'chorus.never'::regproc)";
        let row = db.query_typed_one(sql, &[]).await?;
        Ok(Self {
            pid: row.try_get(0)?,
            position: Position::from_raw(row.try_get::<_, i64>(1)?.cast_unsigned()),
            snapshot: row.try_get(2)?,
            version: row.try_get(3)?,
            bin_dir: row.try_get(4)?,
            own_triggers: row.try_get(5)?,
            db,
            watcher,
        })
    }

    /// Locks all that will be read, and describes it.
    pub async fn manifest(&self) -> Result<Manifest> {
        self.db.batch_execute("SELECT chorus.begin_reading()").await?;
        let sql = "SELECT fingerprint, chorus.to_bytes(chorus.manifest()::text) FROM chorus.node";
        let row = self.db.query_typed_one(sql, &[]).await?;
        let fingerprint = row.try_get::<_, &[u8]>(0)?.try_into();
        let sql = "SELECT chorus.to_bytes(rel::text), is_view, pg_table_size(rel)
                   FROM chorus.copied ORDER BY is_view, rel";
        let relation = |row: &Row| {
            Ok(Relation {
                name: row.try_get::<_, Vec<u8>>(0)?.into(),
                is_view: row.try_get(1)?,
                size: row.try_get::<_, i64>(2)?.cast_unsigned(),
            })
        };
        let relations = self.db.query_typed(sql, &[]).await?;
        Ok(Manifest {
            position: self.position,
            fingerprint: fingerprint.map_err(|_| Error::Malformed("fingerprint"))?,
            relations: relations.iter().map(relation).collect::<Result<_>>()?,
            state: row.try_get::<_, Vec<u8>>(1)?.into(),
        })
    }

    /// One relation at a time, each to its end.
    pub async fn rows(&self, relation: &Relation) -> Result<Rows<'_>> {
        self.scan("SELECT chorus.open_rows(chorus.to_text($1))", &relation.name).await
    }

    /// Like [`Self::rows`], but each is a digest of 16 bytes, followed by its key as record text.
    pub async fn digests(&self, table: &[u8]) -> Result<Rows<'_>> {
        self.scan("SELECT chorus.open_digests(chorus.to_text($1))", table).await
    }

    /// Like [`Self::manifest`], for a comparison with other nodes.
    pub async fn inventory(&self) -> Result<Inventory> {
        self.db.batch_execute("SELECT chorus.begin_reading()").await?;
        let objects = self.db.query_typed("SELECT * FROM chorus.schema_digests()", &[]).await?;
        let sql = "SELECT chorus.to_bytes(rel::text), greatest(reltuples, 0)::bigint
                   FROM chorus.replicated r JOIN pg_class c ON c.oid = rel WHERE r.relkind = 'r'";
        let tables = self.db.query_typed(sql, &[]).await?;
        let building =
            self.db.query_typed_one("SELECT EXISTS (TABLE chorus.index_build)", &[]).await?;
        let object = |row: &Row| Ok((row.try_get(0)?, row.try_get(1)?));
        let table = |row: &Row| Ok((row.try_get(0)?, row.try_get::<_, i64>(1)?.cast_unsigned()));
        Ok(Inventory {
            position: self.position,
            objects: objects.iter().map(object).collect::<Result<_>>()?,
            tables: tables.iter().map(table).collect::<Result<_>>()?,
            is_building_index: building.try_get(0)?,
        })
    }

    async fn scan(&self, open: &str, name: &[u8]) -> Result<Rows<'_>> {
        self.db.execute_typed(open, &[(&name, Type::BYTEA)]).await?;
        Ok(Rows { db: &self.db, fetching: None, is_done: false })
    }

    /// Resolves when the copy is in another backend's way. A `firm` one minds only the applier.
    pub async fn is_in_the_way(&self, firm: bool) -> Result<()> {
        let sql = "SELECT chorus.must_give_way($1, $2)";
        let params = [(&self.pid as _, Type::INT4), (&firm as _, Type::BOOL)];
        while !self.watcher.query_typed_one(sql, &params).await?.try_get::<_, bool>(0)? {
            tokio::time::sleep(WAITER_POLL).await;
        }
        Ok(())
    }
}

pub struct Rows<'a> {
    db: &'a Connection,
    fetching: Option<Pin<Box<RowStream>>>,
    is_done: bool,
}

impl Rows<'_> {
    /// The next rows as record text, or none at the end.
    pub async fn next_batch(&mut self) -> Result<Vec<Bytes>> {
        let (mut batch, mut size) = (Vec::new(), 0);
        while size < BATCH_SIZE && !self.is_done {
            let Some(fetching) = &mut self.fetching else {
                let none: [(&(dyn ToSql + Sync), Type); 0] = [];
                self.fetching = Some(Box::pin(self.db.query_typed_raw(FETCH, none).await?));
                continue;
            };
            match fetching.try_next().await? {
                Some(row) => {
                    let image = row.try_get::<_, Vec<u8>>(0)?;
                    size += image.len() + size_of::<Bytes>();
                    batch.push(image.into());
                }
                None if fetching.rows_affected() == Some(0) => {
                    self.is_done = true;
                    self.db.batch_execute("CLOSE scan").await?;
                }
                None => self.fetching = None,
            }
        }
        Ok(batch)
    }
}
