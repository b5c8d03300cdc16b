//! Copies a database at one position: reads it on one node, and loads it on another.
//!
//! The schema's text comes from `pg_dump`, which the caller runs under the source's snapshot.

mod load;
mod source;

use std::collections::BTreeMap;

use bytes::Bytes;
use protocols::{Key, Mode, Position, Since, Space};
use serde::{Deserialize, Serialize};

pub use self::load::{Load, occupant};
pub use self::source::{Rows, Source};

/// What comes ahead of the schema and the rows. Text is in the database's encoding.
#[derive(Clone, Serialize, Deserialize)]
pub struct Manifest {
    pub position: Position,
    pub fingerprint: [u8; 16],
    /// In the order in which their rows follow.
    pub relations: Vec<Relation>,
    /// JSON for `sql/copy/load.sql`. It holds the roles' password verifiers.
    state: Bytes,
}

/// What a database holds at one position. Names are in its encoding.
#[derive(Serialize, Deserialize)]
pub struct Inventory {
    pub position: Position,
    /// Such as `index public.name`, with a digest of its definition.
    pub objects: BTreeMap<Vec<u8>, Vec<u8>>,
    /// With the planner's guess at their rows.
    pub tables: BTreeMap<Vec<u8>, u64>,
    /// Some index is being built concurrently, and appears at another moment on each node.
    pub is_building_index: bool,
}

/// A table or a populated materialized view.
#[derive(Clone, Serialize, Deserialize)]
pub struct Relation {
    name: Bytes,
    is_view: bool,
    /// On the source's disk, in bytes.
    pub size: u64,
}

/// Claimed by every writeset that a copy in progress may not survive: a schema change or TRUNCATE.
/// It conflicts with nothing, but its space can be reserved.
pub fn disturbance() -> Key {
    Key { space: Space::named(b"copy"), value: None, mode: Mode::Shared, since: Since::Never }
}

/// Whether a writeset that commits after a copy's snapshot can change what the copy reads.
/// PostgreSQL looks names up in the current catalogs, whatever the snapshot.
pub fn spoils_copy(keys: &[Key], is_schema_read: bool) -> bool {
    let claims = |name: &[u8]| keys.iter().any(|key| key.space == Space::named(name));
    // By then the tables are locked, and only a change that takes no table lock is a danger.
    claims(b"schema") || (!is_schema_read && (claims(b"copy") || claims(b"ddl")))
}
