//! Advisory locks across the cluster: a [`Manager`] beside the sequencer, and a [`Holder`] on each node.
//!
//! The manager stores nothing. Two nodes never rely on conflicting locks, because:
//!
//! 1. a node relies on its locks only for [`LEASE`] after it sent a `Head` that was answered;
//! 2. the manager takes a node's locks away only after a longer silence, [`PATIENCE`];
//! 3. a node starts each link by reclaiming what it holds, and a new manager grants nothing until
//!    all members have, or [`PATIENCE`] has passed;
//! 4. time passes for a manager only while it is known to be the current one.

mod holder;
mod manager;

use std::time::Duration;

pub use holder::Holder;
pub use manager::Manager;
use serde::{Deserialize, Serialize};

use crate::{Position, Ticket, bounded};

pub const LEASE: Duration = Duration::from_secs(6);
/// The least time between two calls of [`Manager::tick`].
pub const TICK: Duration = Duration::from_millis(500);
/// In ticks: 8 s.
pub const PATIENCE: u64 = 16;
/// The most locks that a node holds and waits for, and the most sessions in a report.
pub const MAX_LOCKS: usize = 65_536;

/// PostgreSQL keeps the keys that are one `bigint` apart from those that are two `int`s.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Name {
    pub value: i64,
    pub is_pair: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Lock {
    pub name: Name,
    pub is_shared: bool,
}

/// A session, among those of its node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Owner(pub i32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    pub ticket: Ticket,
    pub owner: Owner,
    pub lock: Lock,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// All that the node holds. It takes the place of whatever the manager knew of the node.
    Reclaim(#[serde(deserialize_with = "bounded::list::<_, _, MAX_LOCKS>")] Vec<Claim>),
    /// The only request with an [`Answer`].
    Acquire { claim: Claim, waits: bool },
    /// Ends a claim, granted or waiting.
    Release(Ticket),
    /// These sessions wait, within their database, for the owner of a waiting claim.
    Blocks {
        ticket: Ticket,
        #[serde(deserialize_with = "bounded::list::<_, _, MAX_LOCKS>")]
        owners: Vec<Owner>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// What earlier holders committed lies at or before the position.
    Granted(Position),
    /// It is not free, and the claim does not wait.
    Taken,
    Deadlock,
}
