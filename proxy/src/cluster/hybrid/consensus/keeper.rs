//! A voter's chores: heartbeats, elections, purging, and on the leader the list of voters.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{ChangeMembers, EmptyNode, RaftMetrics};
use protocols::NodeId;
use protocols::hybrid::{ElectionTimer, Seat};
use tokio::time::sleep;

use super::{Consensus, Types};

/// The leader sends a heartbeat once in this many ticks.
const HEARTBEAT_TICKS: u64 = 3;
/// After this many ticks without a call from a leader, a voter fetches entries by itself.
const UNREACHED_TICKS: u64 = 40;
/// How often a snapshot is taken. The log is purged up to the one before the last.
const SNAPSHOT_INTERVAL: Duration = Duration::from_secs(2);
/// A node within this many Raft entries of the leader may become a voter, or the next leader.
const CAUGHT_UP: u64 = 64;

// The triggers below fail only once Raft has stopped, which `Consensus::failed` reports.
impl Consensus {
    /// `is_heard` says whether a node's process still answers at all.
    pub async fn keep_time(&self, is_heard: impl Fn(NodeId) -> bool) -> Infallible {
        let (mut timer, mut ticks) = (ElectionTimer::default(), 0u64);
        let mut known = self.raft.server_metrics().borrow_watched().vote.leader_id;
        loop {
            sleep(ElectionTimer::TICK).await;
            ticks += 1;
            let now = self.raft.server_metrics().borrow_watched().clone();
            if std::mem::replace(&mut known, now.vote.leader_id) != known {
                timer.new_term();
            }
            if self.silent_ticks.fetch_add(1, Ordering::Relaxed) == 0 || now.state.is_leader() {
                timer.heard_leader();
            }
            let leader = known.node_id;
            let ahead = now.membership_config.voter_ids().filter(|&seat| seat < self.seat());
            let rank = ahead.filter(|&seat| seat != leader && is_heard(seat.node())).count();
            if now.state.is_leader() && ticks.is_multiple_of(HEARTBEAT_TICKS) {
                let _ = self.raft.trigger().heartbeat().await;
            } else if timer.tick(rank as u32, !is_heard(leader.node())) {
                let _ = self.raft.trigger().elect(true).await;
            }
        }
    }

    /// Whether no leader's Raft calls have reached this voter for a while.
    pub fn is_unreached(&self) -> bool {
        self.silent_ticks.load(Ordering::Relaxed) > UNREACHED_TICKS
    }

    /// Keeps the Raft log to a few seconds of entries. A voter that is further behind fetches
    /// from a certified log.
    pub async fn keep_short(&self) -> Infallible {
        let mut earlier = None;
        loop {
            sleep(SNAPSHOT_INTERVAL).await;
            let now = self.metrics();
            if let Some(last) = std::mem::replace(&mut earlier, now.snapshot)
                && now.purged < Some(last)
            {
                let _ = self.raft.trigger().purge_log(last.index).await;
            }
            if now.last_applied > now.snapshot {
                let _ = self.raft.trigger().snapshot().await;
            }
        }
    }

    /// On the leader, takes one step towards having the `wanted` nodes as voters. Each node that is
    /// `present` in a new seat first learns the log, and then replaces its old seat.
    pub async fn adjust_seats(&self, wanted: &[NodeId], present: &[Seat]) {
        let now = self.metrics();
        let group = now.membership_config.membership();
        let voters: BTreeSet<_> = group.voter_ids().collect();
        let choose = |&node: &NodeId| {
            let ready = present.iter().filter(|seat| voters.contains(seat) || is_close(&now, seat));
            ready.chain(&voters).copied().find(|seat| seat.node() == node)
        };
        let target: BTreeSet<_> = wanted.iter().filter_map(choose).collect();
        let stale: BTreeSet<_> = group.learner_ids().filter(|it| !present.contains(it)).collect();
        let change = if let Some(&new) = present.iter().find(|it| group.get_node(it).is_none()) {
            ChangeMembers::AddNodes([(new, EmptyNode::default())].into())
        } else if !target.is_empty() && (target != voters || group.get_joint_config().len() > 1) {
            let nodes: Vec<_> = target.iter().map(|seat| seat.node().0).collect();
            tracing::info!("making the nodes with ids {nodes:?} the voters");
            ChangeMembers::ReplaceAllVoters(target)
        } else if !stale.is_empty() {
            ChangeMembers::RemoveNodes(stale)
        } else {
            return;
        };
        if let Err(error) = self.raft.change_membership(change, false).await {
            tracing::debug!("the voters did not change: {error}");
        }
    }

    /// The first of these that could lead at once.
    pub fn successor(&self, willing: &[Seat]) -> Option<Seat> {
        let now = self.metrics();
        let is_voter = |seat| now.membership_config.voter_ids().any(|voter| voter == seat);
        willing.iter().copied().find(|&it| it != self.seat() && is_voter(it) && is_close(&now, &it))
    }

    pub async fn transfer(&self, to: Seat) {
        let _ = self.raft.trigger().transfer_leader(to).await;
    }

    /// The seats whose votes count, or `None` while they are being changed.
    pub fn seated(&self) -> Option<Vec<Seat>> {
        let metrics = self.raft.server_metrics();
        let group = metrics.borrow_watched().committed_membership_config.clone();
        (group.get_joint_config().len() == 1).then(|| group.voter_ids().collect())
    }

    fn metrics(&self) -> RaftMetrics<Types> {
        self.raft.metrics().borrow_watched().clone()
    }
}

fn is_close(now: &RaftMetrics<Types>, seat: &Seat) -> bool {
    let matched = now.replication.as_ref().and_then(|all| *all.get(seat)?);
    matched.is_some_and(|id| Some(id.index + CAUGHT_UP) >= now.last_log_index)
}
