//! Commits other nodes' writesets, in order.
//!
//! Tables' owners have code that runs in this session, so it has no rights of its own and prepares
//! no named statement for that code to replace.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use protocols::Position;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use crate::batch::{Action, Batch};
use crate::chunk::{self, Op};
use crate::{Builds, Connection, Error, Result, Secret};

/// Bytes of changes that are merged into one call to the server.
const BATCH_SIZE: usize = 4 << 20;

/// Failures that another backend caused, and that say nothing about the writeset.
const INTERRUPTIONS: [SqlState; 4] = [
    SqlState::T_R_DEADLOCK_DETECTED,
    SqlState::T_R_SERIALIZATION_FAILURE,
    SqlState::LOCK_NOT_AVAILABLE,
    SqlState::QUERY_CANCELED,
];

/// After this many of those in a row, a check is suspected of raising them.
const MAX_INTERRUPTIONS: u32 = 3;

/// A certified writeset.
pub trait Change: Sync {
    fn position(&self) -> Position;
    fn chunks(&self) -> usize;
    fn chunk(&self, index: usize) -> impl Future<Output = io::Result<Bytes>> + Send;
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Applied {
    pub changed_schema: bool,
}

/// The backends whose blockers the node must roll back.
#[derive(Clone, Debug, Default)]
pub struct Pids(Arc<Mutex<Vec<i32>>>);

impl Pids {
    pub fn get(&self) -> Vec<i32> {
        self.lock().clone()
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Vec<i32>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Applier {
    db: Connection,
    secret: Secret,
    pids: Pids,
    builds: Builds,
}

/// What one transaction committed.
struct Committed {
    writesets: usize,
    changed_schema: bool,
}

impl Applier {
    pub(crate) async fn new(db: Connection, secret: Secret, builds: Builds) -> Result<Self> {
        let pid = db.query_typed_one("SELECT pg_backend_pid()", &[]).await?.try_get(0)?;
        let pids = Pids::default();
        pids.lock().push(pid);
        Ok(Self { db, secret, pids, builds })
    }

    pub fn pids(&self) -> Pids {
        self.pids.clone()
    }

    /// Commits the whole run, in one or more transactions that each store their last position.
    /// If the future is dropped, or fails, the node must recover before it goes on.
    pub async fn apply(&mut self, mut run: &[impl Change]) -> Result<Applied> {
        let mut applied = Applied::default();
        let mut lenient = false;
        let mut interruptions = 0;
        while let Some(first) = run.first() {
            let cause = match self.commit_some(run, lenient).await {
                Ok(committed) => {
                    run = &run[committed.writesets..];
                    applied.changed_schema |= committed.changed_schema;
                    if committed.changed_schema {
                        self.builds.launch().await?;
                    }
                    (lenient, interruptions) = (false, 0);
                    continue;
                }
                Err(error) if error.is_transient() => return Err(error),
                Err(Error::Database(cause)) => cause,
                Err(error) => return Err(error),
            };
            self.db.batch_execute("ROLLBACK; RESET ALL").await?;
            if cause.code().is_some_and(|code| INTERRUPTIONS.contains(code)) {
                interruptions += 1;
                lenient |= interruptions >= MAX_INTERRUPTIONS;
                continue;
            }
            if self.builds.awaited(&cause, &self.pids).await?
                || (lenient && self.builds.abandoned(&cause, &self.pids).await?)
            {
                continue;
            }
            if lenient {
                return Err(Error::Apply { from: first.position(), cause });
            }
            // The rows passed their checks at their origin, so try again without those.
            let code = cause.code().map(SqlState::code);
            tracing::debug!(from = %first.position(), code, "applying with checks set aside");
            lenient = true;
        }
        Ok(applied)
    }

    /// Commits at least the first writeset. A change to the schema ends the transaction, since a new
    /// enum value is unusable until it is committed. So does a full batch, to keep retries short.
    async fn commit_some(&self, run: &[impl Change], lenient: bool) -> Result<Committed> {
        let mut committed = Committed { writesets: 0, changed_schema: false };
        let mut batch = Batch::default();
        let mut in_block = false;
        let mut last = None;
        for writeset in run {
            for index in 0..writeset.chunks() {
                for op in chunk::decode(&writeset.chunk(index).await.map_err(Error::Log)?)? {
                    committed.changed_schema |= matches!(op, Op::Step { changes_schema: true, .. });
                    batch.add(op);
                }
                if batch.size() >= BATCH_SIZE {
                    if !std::mem::replace(&mut in_block, true) {
                        self.db.batch_execute("BEGIN").await?;
                    }
                    self.send(batch.take(), None, lenient).await?;
                }
            }
            committed.writesets += 1;
            last = Some(writeset.position());
            if in_block || committed.changed_schema {
                break;
            }
        }
        self.send(batch.take(), last, lenient).await?;
        if in_block {
            self.db.batch_execute("COMMIT").await?;
        }
        Ok(committed)
    }

    async fn send(
        &self,
        actions: Vec<Action>,
        last: Option<Position>,
        lenient: bool,
    ) -> Result<()> {
        let texts = |field: fn(&Action) -> &[u8]| actions.iter().map(field).collect::<Vec<_>>();
        let counts = |field: fn(&Action) -> i32| actions.iter().map(field).collect::<Vec<_>>();
        let sql = "SELECT chorus.apply($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)";
        self.db
            .execute_typed(
                sql,
                &[
                    (&self.secret.as_bytes(), Type::BYTEA),
                    (&last.map(|position| position.raw().cast_signed()), Type::INT8),
                    (&lenient, Type::BOOL),
                    (&actions.iter().map(|a| a.kind).collect::<Vec<_>>(), Type::TEXT_ARRAY),
                    (&texts(|action| &action.subject), Type::BYTEA_ARRAY),
                    (&texts(|action| &action.path), Type::BYTEA_ARRAY),
                    (&texts(|action| &action.rows), Type::BYTEA_ARRAY),
                    (&counts(|action| action.deletes), Type::INT4_ARRAY),
                    (&counts(|action| action.updates), Type::INT4_ARRAY),
                    (&counts(|action| action.moves), Type::INT4_ARRAY),
                ],
            )
            .await?;
        Ok(())
    }
}
