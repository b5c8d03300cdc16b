//! Who takes part, how one view leads to the next, and what nodes and the steward tell each other.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{MAX_HELD, MAX_MEMBERS, Report, Stamp};
use crate::{NodeId, Position, Tip, bounded};

/// How long a node may serve reads after it sent a [`Status`] that was answered with a lease.
pub const LEASE: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct View {
    /// From 1, rising.
    pub number: u64,
    /// Each with the seat of its journal.
    #[serde(deserialize_with = "bounded::list::<_, _, MAX_MEMBERS>")]
    pub members: Vec<(NodeId, u64)>,
    /// All that earlier views committed.
    pub start: Tip,
    /// Of the view before, unless this is the first.
    pub settlement: Option<Settlement>,
}

impl View {
    pub fn names(&self, node: NodeId, seat: u64) -> bool {
        self.members.contains(&(node, seat))
    }
}

/// Which requests of a sealed view have committed.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Settlement {
    pub view: u64,
    /// Up to here, all that any journal holds.
    through: Stamp,
    /// After that, these, in order.
    #[serde(deserialize_with = "bounded::list::<_, _, MAX_HELD>")]
    commits: Vec<Stamp>,
}

impl Settlement {
    /// Commits what all reports hold beyond the highest checkpoint. Also returns where that ends.
    pub fn of(view: u64, reports: &[&Report]) -> Option<(Self, Tip)> {
        let base = reports.iter().max_by_key(|report| report.checkpoint.stamp)?;
        let (mut tip, mut commits) = (base.checkpoint.tip, Vec::new());
        for held @ &(stamp, id) in &base.held {
            if reports.iter().all(|report| report.held.binary_search(held).is_ok()) {
                let (position, digest) = tip.successor(id);
                tip = Tip { position, digest: Some(digest) };
                commits.push(stamp);
            }
        }
        Some((Self { view, through: base.checkpoint.stamp, commits }, tip))
    }

    /// Whether a request that some journal holds has committed.
    pub fn commits(&self, stamp: Stamp) -> bool {
        stamp <= self.through || self.commits.binary_search(&stamp).is_ok()
    }
}

/// What a node tells the steward, again and again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// Of its journal.
    pub seat: u64,
    pub view: u64,
    /// Once it has sealed that view.
    pub report: Option<Report>,
    #[serde(deserialize_with = "bounded::list::<_, _, MAX_MEMBERS>")]
    pub hears: Vec<NodeId>,
    /// The end of its log.
    pub tip: Tip,
    pub is_caught_up: bool,
    /// It is stopping, and serves no more reads.
    pub has_resigned: bool,
}

/// The steward's answer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Order {
    /// The current view, for a node that is not in it.
    pub view: Option<View>,
    /// The view that its status named must end.
    pub seal: bool,
    pub lease: bool,
    /// The end of the longest log.
    pub end: Position,
}
