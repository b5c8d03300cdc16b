//! What a node asks its database in order to vouch for results that cache nodes keep.

use std::collections::BTreeSet;

use protocols::{Key, Space};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{Admin, Call, LookUps, RelationId, Result};

/// Which names keep a query's result a function of its tables.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PureNames {
    /// Every function of such a name is pure.
    pub functions: BTreeSet<String>,
    /// Other functions that `row.name` can call.
    pub row_fields: BTreeSet<String>,
    /// Other functions, and casts, that `value.name` can call.
    pub scalar_fields: BTreeSet<String>,
    /// Domains whose checks may not be pure, and such operators.
    pub domains: BTreeSet<String>,
    pub operators: Vec<String>,
    /// Code that may not be pure can run with no sign of it in a query.
    pub has_unseen_calls: bool,
    /// Some user's column is of the type `time`.
    pub has_times_of_day: bool,
}

impl Admin {
    pub async fn pure_names(&self) -> Result<PureNames> {
        let row = self.slow.query_typed_one("SELECT * FROM chorus.purity()", &[]).await?;
        let set = |column| row.try_get::<_, Vec<String>>(column).map(BTreeSet::from_iter);
        Ok(PureNames {
            functions: set("functions")?,
            row_fields: set("row_fields")?,
            scalar_fields: set("scalar_fields")?,
            domains: set("domains")?,
            operators: row.try_get("operators")?,
            has_unseen_calls: row.try_get("has_unseen_calls")?,
            has_times_of_day: row.try_get("has_times_of_day")?,
        })
    }

    /// Each view's query, and `None` for a relation that must not be cached.
    pub async fn definitions(&self) -> Result<Vec<(RelationId, Option<String>)>> {
        let rows = self.slow.query_typed("SELECT * FROM chorus.definitions()", &[]).await?;
        rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
    }
}

/// The spaces that every change of the schema or of roles claims one of. So does TRUNCATE.
pub fn catalog_spaces() -> [Space; 2] {
    [crate::disturbance().space, Space::named(b"ddl")]
}

pub fn changes_catalog(keys: &[Key]) -> bool {
    let spaces = catalog_spaces();
    keys.iter().any(|key| spaces.contains(&key.space))
}

/// Returns a digest of the connection's role and settings, or null if it may use no cache.
pub fn context() -> Call {
    Call { sql: "SELECT chorus.cache_context()", params: Vec::new() }
}

/// Returns eight bytes for each look-up, which has one key. Returns null if the prepared
/// `statement` is no longer the one that a Parse message made.
pub fn key_hashes(statement: &str, look_ups: &[LookUps]) -> Call {
    let look_ups: Vec<_> = look_ups.iter().map(LookUps::json).collect();
    let request = json!({"statement": statement, "look_ups": look_ups});
    Call { sql: "SELECT chorus.cache_keys($1)", params: vec![request.to_string().into_bytes()] }
}
