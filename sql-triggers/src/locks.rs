//! The node's end of `sql/locks.sql`.

use std::collections::HashSet;
use std::time::Duration;

use protocols::locks::{Lock, Name, Owner};
use tokio_postgres::Row;
use tokio_postgres::types::Type;

use crate::{Admin, Result};

/// The question of `chorus.claim_lock`.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    pub lock: Lock,
    /// It outlasts its transaction.
    pub is_for_session: bool,
    pub waits: bool,
    /// The client's `lock_timeout`.
    pub patience: Option<Duration>,
}

/// Its answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Locking {
    Granted = 0,
    Taken = 1,
    TimedOut = 2,
    Deadlock = 3,
    Unreachable = 4,
    TooMany = 5,
}

impl Wanted {
    /// Reads what follows the question's first word.
    pub fn parse(words: &str) -> Option<Self> {
        let words: Vec<_> = words.split(' ').collect();
        let [value, is_pair, is_shared, is_for_session, waits, patience] = words[..] else {
            return None;
        };
        let name = Name { value: value.parse().ok()?, is_pair: is_pair == "t" };
        let patience = Duration::from_millis(patience.parse().ok()?);
        Some(Self {
            lock: Lock { name, is_shared: is_shared == "t" },
            is_for_session: is_for_session == "t",
            waits: waits == "t",
            patience: (!patience.is_zero()).then_some(patience),
        })
    }
}

impl Admin {
    /// The advisory locks that a backend holds.
    pub async fn advisory_locks(&self, backend: Owner) -> Result<HashSet<Lock>> {
        let sql = "SELECT * FROM chorus.advisory_locks($1)";
        let rows = self.quick.query_typed(sql, &[(&backend.0, Type::INT4)]).await?;
        let lock = |row: &Row| {
            let name = Name { value: row.try_get(0)?, is_pair: row.try_get(1)? };
            Ok(Lock { name, is_shared: row.try_get(2)? })
        };
        rows.iter().map(lock).collect()
    }

    /// The backends that wait for this one, directly or through others.
    pub async fn blocked_behind(&self, backend: Owner) -> Result<Vec<Owner>> {
        let sql = "SELECT chorus.blocked_behind($1)";
        let rows = self.quick.query_typed(sql, &[(&backend.0, Type::INT4)]).await?;
        rows.iter().map(|row| Ok(Owner(row.try_get(0)?))).collect()
    }
}
