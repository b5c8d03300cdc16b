//! What joining, leaving and repair need of a running cluster.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use protocols::{Key, NodeId, Position, Tip};
use tokio::sync::{mpsc, watch};

use super::{Cluster, ClusterError, Errand, Reservation, Shared, lock};
use crate::config::{Config, Member};

/// Calls that may wait to be answered. Further ones are dropped if no place comes free in time.
const WAITING_ERRANDS: usize = 32;

pub(super) struct Upkeep {
    members: watch::Sender<Vec<Member>>,
    leaving: Mutex<Vec<NodeId>>,
    arriving: mpsc::Sender<Errand>,
    errands: tokio::sync::Mutex<mpsc::Receiver<Errand>>,
    schema_holds: Arc<AtomicUsize>,
}

impl Upkeep {
    pub fn new(config: &Config) -> Self {
        let (arriving, errands) = mpsc::channel(WAITING_ERRANDS);
        let members = watch::Sender::new(config.nodes.clone());
        let (leaving, schema_holds) = Default::default();
        Self { members, leaving, arriving, errands: errands.into(), schema_holds }
    }

    pub fn is_leaving(&self, node: NodeId) -> bool {
        lock(&self.leaving).contains(&node)
    }

    pub async fn hand_over(&self, errand: Errand) {
        let _ = self.arriving.send_timeout(errand, super::link::SILENCE).await;
    }

    /// Whether a writeset of this node must lose to a [`SchemaHold`], as other nodes' do.
    pub fn holds_back(&self, keys: &[Key]) -> bool {
        self.schema_holds.load(Ordering::SeqCst) > 0 && keys.contains(&sql_triggers::disturbance())
    }
}

impl Shared {
    /// The members as of now. Those in the configuration are only the first.
    pub(super) fn members(&self) -> Vec<Member> {
        self.upkeep.members.borrow().clone()
    }

    /// Resolves once no member is `wanted`.
    pub(super) async fn has_lost(&self, wanted: impl Fn(&Member) -> bool) {
        // The sender is ours, so the wait cannot fail.
        let _ = self.upkeep.members.subscribe().wait_for(|all| !all.iter().any(&wanted)).await;
    }
}

impl Cluster {
    pub fn members(&self) -> Vec<Member> {
        self.shared().members()
    }

    /// Whoever is not among them is refused from now on, and no longer holds the log back.
    /// Those who are `leaving` stay members, but give up their votes.
    pub fn set_members(&self, members: Vec<Member>, leaving: Vec<NodeId>) {
        *lock(&self.shared().upkeep.leaving) = leaving;
        self.shared().upkeep.members.send_replace(members);
    }

    /// Whether a node's vote may count, or `None` if this node cannot tell.
    pub fn may_vote(&self, node: NodeId) -> Option<bool> {
        self.0.hybrid.as_ref().map_or(Some(false), |hybrid| hybrid.may_vote(node))
    }

    /// The next call on the peer port that is not replication. Cancel-safe.
    pub async fn errand(&self) -> Option<Errand> {
        self.shared().upkeep.errands.lock().await.recv().await
    }

    /// The position that this node's log starts after.
    pub fn base(&self) -> Position {
        self.shared().log.base()
    }

    /// The history up to a position that this node has received.
    pub async fn tip_at(&self, position: Position) -> Result<Tip, ClusterError> {
        self.shared().log.tip_at(position).await
    }

    /// Makes schema changes and TRUNCATE lose on every node, or returns `None` after
    /// `reserve_timeout`. Like any reservation, it is no guarantee.
    pub async fn hold_schema(&self) -> Option<SchemaHold> {
        let holds = self.shared().upkeep.schema_holds.clone();
        holds.fetch_add(1, Ordering::SeqCst);
        let mut hold = SchemaHold { holds, reservation: None };
        let keys = vec![Key::whole(sql_triggers::disturbance().space)];
        hold.reservation = Some(self.reserve(self.next_id(), keys).await?);
        Some(hold)
    }
}

/// Dropping it lets the schema change again.
pub struct SchemaHold {
    holds: Arc<AtomicUsize>,
    reservation: Option<Reservation>,
}

impl SchemaHold {
    /// No schema change comes after this position.
    pub fn position(&self) -> Position {
        self.reservation.as_ref().map_or(Position::START, Reservation::position)
    }
}

impl Drop for SchemaHold {
    fn drop(&mut self) {
        self.holds.fetch_sub(1, Ordering::SeqCst);
    }
}
