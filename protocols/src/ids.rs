//! Names for nodes, transactions and places in the commit order.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A place in the cluster's commit order. Positions are ordered, but only a protocol may assume
/// that they are consecutive.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Position(u64);

impl Position {
    /// The state that `setup` left, before any commit.
    pub const START: Self = Self(0);

    /// Reads a position back from storage.
    pub const fn from_raw(raw: u64) -> Self {
        Self(raw)
    }

    /// The form in which a position is stored.
    pub const fn raw(self) -> u64 {
        self.0
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A node's number, from 1, fixed for its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u16);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Names one attempt to commit, across resubmissions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TxnId {
    pub node: NodeId,
    /// Drawn at random when the node's process starts, so that serials need no storage.
    pub run: u64,
    pub serial: u64,
}
