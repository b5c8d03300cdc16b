//! The node's questions to its database, and housekeeping.

use std::time::Duration;

use protocols::Position;
use tokio::sync::Mutex;
use tokio_postgres::Row;
use tokio_postgres::types::Type;

use crate::standing::Standing;
use crate::{Connection, Error, Outline, RequestId, Result};

/// What tells a plain read from a statement that may write.
#[derive(Clone, Debug, Default)]
pub struct Names {
    /// Built-in functions that write nothing, and whose name no user's function shares.
    pub harmless_functions: Vec<String>,
    /// Views that reach a function which may write.
    pub risky_relations: Vec<String>,
    /// Some routine's source mentions LISTEN or UNLISTEN.
    pub has_listening_code: bool,
    /// Some table has a deferrable constraint or trigger.
    pub has_deferrable: bool,
    pub outline: Outline,
}

/// A backend that the applier waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blocker {
    pub pid: i32,
    /// Its transaction has changed or locked a row, or changed the schema.
    pub has_written: bool,
}

/// Slow work has connections of its own, so that the search for blockers never waits behind it.
pub struct Admin {
    pub(crate) quick: Connection,
    pub(crate) slow: Connection,
    unprivileged: Connection,
    flushed: Mutex<Option<Position>>,
}

impl Admin {
    pub(crate) fn new(quick: Connection, slow: Connection, unprivileged: Connection) -> Self {
        Self { quick, slow, unprivileged, flushed: Mutex::new(None) }
    }

    /// The backends that any of `pids` waits for.
    pub async fn blockers(&self, pids: &[i32]) -> Result<Vec<Blocker>> {
        let sql = "SELECT * FROM chorus.blockers($1)";
        let rows = self.quick.query_typed(sql, &[(&pids, Type::INT4_ARRAY)]).await?;
        let blocker =
            |row: &Row| Ok(Blocker { pid: row.try_get(0)?, has_written: row.try_get(1)? });
        rows.iter().map(blocker).collect()
    }

    /// Tells a backend to end, without waiting for it.
    pub async fn terminate(&self, pid: i32) -> Result<()> {
        self.quick.execute_typed("SELECT pg_terminate_backend($1)", &[(&pid, Type::INT4)]).await?;
        Ok(())
    }

    /// Ends a backend whose COMMIT has an unknown outcome, and returns the stored position.
    pub async fn settle(&self, pid: i32) -> Result<Position> {
        let sql = "SELECT chorus.end_backend($1)";
        if self.quick.query_typed_one(sql, &[(&pid, Type::INT4)]).await?.try_get(0)? {
            self.position().await
        } else {
            Err(Error::Lingering(pid))
        }
    }

    /// The last position that the database holds.
    pub async fn position(&self) -> Result<Position> {
        position(&self.quick.query_typed_one("SELECT chorus.last_position()", &[]).await?)
    }

    pub async fn standing(&self) -> Result<Standing> {
        Standing::read(&self.slow).await
    }

    /// Resolves when the server went away, or ended one of these connections.
    pub async fn closed(&self) {
        tokio::select! {
            () = self.quick.closed() => {}
            () = self.slow.closed() => {}
            () = self.unprivileged.closed() => {}
        }
    }

    /// Clears away what committed transactions left, and returns a position that is on disk.
    /// Meant to be called about once a second.
    pub async fn tidy(&self) -> Result<Position> {
        let mut flushed = self.flushed.lock().await;
        let known = flushed.map(|position| position.raw().cast_signed());
        let sql = "SELECT * FROM chorus.tidy($1)";
        let row = self.slow.query_typed_one(sql, &[(&known, Type::INT8)]).await?;
        if row.try_get("vacuum")? {
            let vacuum = "VACUUM (SKIP_LOCKED, TRUNCATE false, INDEX_CLEANUP on) \
                          chorus.captured, chorus.guard, chorus.positions";
            self.slow.batch_execute(vacuum).await?;
        }
        Ok(*flushed.insert(position(&row)?))
    }

    pub async fn has_committed(&self, id: &RequestId) -> Result<bool> {
        let sql = "SELECT EXISTS (SELECT FROM chorus.requests WHERE digest = $1)";
        Ok(self.quick.query_typed_one(sql, &[(&id.0.as_slice(), Type::BYTEA)]).await?.try_get(0)?)
    }

    pub async fn forget_requests(&self, older_than: Duration) -> Result<()> {
        let sql = "SELECT chorus.forget_requests($1)";
        self.slow.execute_typed(sql, &[(&older_than.as_secs_f64(), Type::FLOAT8)]).await?;
        Ok(())
    }

    /// Leaves JSON for the views `chorus.status` and `chorus.conflicts`.
    pub async fn post_status(&self, status: &str) -> Result<()> {
        let sql = "INSERT INTO chorus.status_board (value) VALUES ($1::jsonb)
                   ON CONFLICT (one) DO UPDATE SET value = excluded.value";
        self.slow.execute_typed(sql, &[(&status, Type::TEXT)]).await?;
        Ok(())
    }

    pub async fn names(&self) -> Result<Names> {
        let sql = "SELECT ARRAY(SELECT chorus.harmless_functions()),
                          ARRAY(SELECT chorus.risky_relations()),
                          EXISTS (SELECT FROM pg_proc WHERE oid >= 16384
                                  AND prosrc ~* '\\m(un)?listen\\M'),
                          EXISTS (SELECT FROM pg_trigger WHERE tgdeferrable
                                  AND tgrelid <> 'chorus.guard'::regclass)";
        let row = self.slow.query_typed_one(sql, &[]).await?;
        Ok(Names {
            harmless_functions: row.try_get(0)?,
            risky_relations: row.try_get(1)?,
            has_listening_code: row.try_get(2)?,
            has_deferrable: row.try_get(3)?,
            outline: Outline::read(&self.slow).await?,
        })
    }

    /// Whether PostgreSQL's grammar accepts the text. None of it runs.
    pub async fn parses(
        &self,
        text: &[u8],
        client_encoding: &str,
        standard_conforming_strings: bool,
    ) -> Result<bool> {
        let sql = "SELECT chorus.parses($1, $2, $3)";
        let params = [
            (&text as _, Type::BYTEA),
            (&client_encoding as _, Type::TEXT),
            (&standard_conforming_strings as _, Type::BOOL),
        ];
        Ok(self.unprivileged.query_typed_one(sql, &params).await?.try_get(0)?)
    }

    /// The role's stored password, unless it has none or does not exist.
    pub async fn verifier(&self, role: &str) -> Result<Option<String>> {
        let sql = "SELECT (SELECT rolpassword FROM pg_authid WHERE rolname = $1::name)";
        Ok(self.quick.query_typed_one(sql, &[(&role, Type::TEXT)]).await?.try_get(0)?)
    }
}

fn position(row: &Row) -> Result<Position> {
    Ok(Position::from_raw(row.try_get::<_, i64>(0)?.cast_unsigned()))
}
