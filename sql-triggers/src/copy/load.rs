//! Replaces a database's contents with a copy, in one transaction.

use bytes::Bytes;
use tokio_postgres::types::Type;

use super::{Manifest, Relation};
use crate::scripts::{FORMAT, OCCUPANT, SCRIPTS, WIPE};
use crate::setup::inspect;
use crate::{Connection, Connector, Identity, Result};

/// The replica role silences users' triggers. The timeout bounds the wait for a backend that was
/// told to let go of the old tables.
const SETTINGS: &str = "SET session_replication_role = replica; SET lock_timeout = '60s'; \
                        SET synchronous_commit = local";

/// Names something that a load would destroy, or returns `None` if the database is empty.
pub async fn occupant(connector: &Connector) -> Result<Option<String>> {
    let db = connector.connect().await?;
    inspect(&db).await?;
    Ok(db.query_typed_one(OCCUPANT, &[]).await?.try_get(0)?)
}

/// Nothing is changed unless it is committed.
pub struct Load<'a> {
    db: Connection,
    manifest: &'a Manifest,
    /// What restores the current relation.
    undo: Vec<String>,
}

impl<'a> Load<'a> {
    /// Drops all that is there, and makes the roles and the schema.
    pub async fn begin(
        connector: &Connector,
        identity: &Identity,
        manifest: &'a Manifest,
        schema: &[u8],
    ) -> Result<Self> {
        let db = connector.connect().await?;
        inspect(&db).await?;
        db.batch_execute(&format!("BEGIN; {SETTINGS}; {WIPE}")).await?;
        for script in SCRIPTS {
            db.batch_execute(script).await?;
        }
        let state = &*manifest.state;
        let sql = "SELECT chorus.check_traits(m), chorus.load_globals(m, false, $2)
                   FROM CAST(chorus.to_text($1) AS jsonb) m";
        db.execute(sql, &[&state, &connector.has_password()]).await?;
        let sql = "SELECT chorus.load_schema(chorus.to_text($1)::jsonb, chorus.to_text($2))";
        db.execute(sql, &[&state, &schema]).await?;
        db.batch_execute(&format!("RESET ALL; {SETTINGS}")).await?;

        let sql = "SELECT chorus.load_identity(chorus.to_text($1)::jsonb, $2, $3, $4, $5, $6)";
        let (node, at) = (i32::from(identity.node.0), manifest.position.raw().cast_signed());
        let fingerprint = manifest.fingerprint.as_slice();
        db.execute(sql, &[&state, &identity.cluster, &node, &FORMAT, &fingerprint, &at]).await?;
        Ok(Self { db, manifest, undo: Vec::new() })
    }

    pub async fn begin_relation(&mut self, relation: &Relation) -> Result<()> {
        let sql = "SELECT chorus.begin_load(chorus.to_text($1), $2)";
        let params = [(&&*relation.name as _, Type::BYTEA), (&relation.is_view as _, Type::BOOL)];
        self.undo = self.db.query_typed_one(sql, &params).await?.try_get(0)?;
        Ok(())
    }

    pub async fn add_rows(&self, relation: &Relation, rows: &[Bytes]) -> Result<()> {
        let rows: Vec<&[u8]> = rows.iter().map(|row| &**row).collect();
        let sql = "SELECT chorus.load_rows(chorus.to_text($1), $2, $3)";
        self.db.execute(sql, &[&&*relation.name, &relation.is_view, &rows]).await?;
        Ok(())
    }

    pub async fn end_relation(&self, relation: &Relation) -> Result<()> {
        let sql = "SELECT chorus.end_load(chorus.to_text($1), $2, $3)";
        self.db.execute(sql, &[&&*relation.name, &relation.is_view, &self.undo]).await?;
        Ok(())
    }

    pub async fn commit(self) -> Result<()> {
        let sql = "SELECT chorus.finish_load(chorus.to_text($1)::jsonb)";
        self.db.execute(sql, &[&&*self.manifest.state]).await?;
        Ok(self.db.batch_execute("COMMIT").await?)
    }
}
