//! Whom a node sends its commits to, worked out from what its peers say of themselves.

use std::cmp::Reverse;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::Reign;
use crate::{NodeId, Position};

/// A voter's identity in Raft: its node id, and a number drawn when its Raft log was made. A node
/// that lost its log or its vote is thus a new voter, and cannot break the old one's promises.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Seat(u64);

impl Seat {
    const DRAWN_BITS: u32 = 48;

    pub fn new(node: NodeId, drawn: u64) -> Self {
        Self(u64::from(node.0) << Self::DRAWN_BITS | drawn >> (u64::BITS - Self::DRAWN_BITS))
    }

    pub fn node(self) -> NodeId {
        NodeId((self.0 >> Self::DRAWN_BITS) as u16)
    }
}

impl From<u64> for Seat {
    fn from(raw: u64) -> Self {
        Self(raw)
    }
}

impl fmt::Display for Seat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.0)
    }
}

/// What a node tells those that watch it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    /// From a voter, the reign that it leads. From another node, the one that it could relay to.
    pub reign: Option<Reign>,
    /// It is outside the main site, and follows the leader itself.
    pub is_relay: bool,
    /// It is shutting down, and takes on no role.
    pub is_leaving: bool,
    pub seat: Option<Seat>,
    /// It is a voter that has never been part of a Raft group.
    pub is_blank: bool,
    /// Its log holds the entries in `(base, end]`.
    pub base: Position,
    pub end: Position,
}

/// The node to make a link to, and the reign that it leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub via: NodeId,
    pub reign: Reign,
}

/// The peers that a node hears.
#[derive(Clone, Debug, Default)]
pub struct Surroundings {
    /// With the node itself, if it is one.
    pub voters: Vec<(NodeId, Standing)>,
    /// Outside the main site, the other nodes of its site.
    pub mates: Vec<(NodeId, Standing)>,
}

impl Surroundings {
    /// A deposed leader may not know yet, so the latest reign counts.
    pub fn leader(&self) -> Option<Route> {
        self.voters.iter().filter_map(offer).max_by_key(|route| route.reign)
    }

    /// Among a site's nodes that reach the latest reign, the relay is the one that already is,
    /// and otherwise the lowest id. So a node that returns disturbs nobody, and catches up nearby.
    pub fn route(&self, me: NodeId, own: Standing) -> Option<Route> {
        let leader = self.leader();
        let rank = |route: Route, id, standing: Standing| {
            (Reverse(route.reign), standing.is_leaving, !standing.is_relay, id)
        };
        let usable = self.mates.iter().filter(|(_, mate)| mate.base <= own.end);
        let relayed =
            usable.filter_map(|mate| offer(mate).map(|route| (rank(route, mate.0, mate.1), route)));
        let direct = leader.map(|route| (rank(route, me, own), route));
        relayed.chain(direct).min_by_key(|(rank, _)| *rank).map(|(_, route)| route)
    }

    /// The voter that forms the Raft group, once all `voters` are there and none has been in one.
    /// A majority would not do: the others might be a group that these have forgotten.
    pub fn founder(&self, voters: usize) -> Option<NodeId> {
        let is_new = self.voters.len() == voters && self.voters.iter().all(|(_, it)| it.is_blank);
        let longest = self.voters.iter().min_by_key(|(id, it)| (Reverse(it.end), *id));
        longest.filter(|_| is_new).map(|(id, _)| *id)
    }
}

fn offer(&(via, standing): &(NodeId, Standing)) -> Option<Route> {
    standing.reign.map(|reign| Route { via, reign })
}
