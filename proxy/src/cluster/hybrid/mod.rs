//! HYBRID's runtime: who leads, who relays, and the links that follow from that.
//!
//! Certifying, resubmitting, storing and streaming are SEQ's own code. Under invalidation the
//! same voters elect a leader, which orders no commits but keeps the views (`office`, `polling`).

mod calls;
mod consensus;
mod office;
mod polling;
mod proposals;
mod replica;
mod upstream;
mod voter;
mod watching;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use protocols::NodeId;
use protocols::hybrid::{Reign, Standing, Surroundings};
use protocols::peer::Refusal;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

pub(super) use self::proposals::Proposals;
use self::voter::Voter;
use super::Shared;
use super::error::ClusterError;
use super::follower::Follower;
use super::invalidation::Invalidation;
use super::sequencer::Sequencer;
use crate::config::{Member, Protocol};

/// How long a leaving node waits for another to take its role.
const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(5);
const HAND_OVER_CHECK: Duration = Duration::from_millis(10);

pub(super) struct Hybrid {
    follower: Arc<Follower>,
    main_site: String,
    voter: Option<Voter>,
    pub invalidation: Option<Arc<Invalidation>>,
    view: watch::Sender<View>,
}

#[derive(Default)]
struct View {
    /// The voters and site mates that answer.
    peers: BTreeMap<NodeId, Standing>,
    /// Every peer has been tried once, so this node does not take a role that another has.
    has_looked: bool,
    reigning: Option<(Reign, Arc<Sequencer>)>,
    /// Under invalidation, during that reign.
    office: Option<Arc<office::Office>>,
    is_relay: bool,
    is_leaving: bool,
    /// Links of other nodes that pass through this one.
    relayed: usize,
}

impl Hybrid {
    pub async fn start(follower: Arc<Follower>, main_site: String) -> Result<Self, ClusterError> {
        let is_voter = follower.shared.config.node.site == main_site;
        let invalidation = match follower.shared.config.protocol {
            Protocol::Invalidation => Some(Arc::new(Invalidation::open(follower.clone()).await?)),
            _ => None,
        };
        let voter = if is_voter { Some(Voter::start(&follower).await?) } else { None };
        Ok(Self { follower, main_site, voter, invalidation, view: watch::Sender::default() })
    }

    /// Returns only if the node must stop.
    pub async fn run(self: &Arc<Self>) -> ClusterError {
        let vote = async {
            match &self.voter {
                Some(voter) => voter.run(self).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            error = vote => error,
            error = self.watch_peers() => error,
            error = self.follow() => error,
            error = self.take_part() => error,
        }
    }

    /// Gives up leading or relaying for good, and waits for another node to do it, if one can.
    pub async fn hand_over(&self) {
        self.view.send_modify(|view| view.is_leaving = true);
        let is_needed = || match &self.voter {
            Some(voter) => {
                voter.successor(self).is_some() && voter.consensus.leadership().is_some()
            }
            None => {
                let has_heir = self.surroundings().mates.iter().any(|(_, it)| !it.is_leaving);
                has_heir && self.view.borrow().relayed > 0
            }
        };
        let relieved = async {
            let had_role = is_needed();
            // A successor needs this node's vote, and its word that the reign has begun.
            while is_needed() || (had_role && self.surroundings().leader().is_none()) {
                sleep(HAND_OVER_CHECK).await;
            }
        };
        if timeout(HAND_OVER_TIMEOUT, relieved).await.is_err() {
            tracing::warn!("no other node took over; stopping all the same");
        }
    }

    /// Whether a node's vote may count. Only a voter can tell.
    pub fn may_vote(&self, node: NodeId) -> Option<bool> {
        let seated = self.voter.as_ref()?.consensus.seated();
        Some(seated.is_none_or(|seats| seats.iter().any(|seat| seat.node() == node)))
    }

    pub async fn shutdown(&self) {
        if let Some(voter) = &self.voter {
            voter.consensus.shutdown().await;
        }
        if let Some(invalidation) = &self.invalidation {
            invalidation.close().await;
        }
        let metrics = &self.shared().metrics;
        [&metrics.leader, &metrics.voter, &metrics.relay].iter().for_each(|role| role.set(0));
    }

    fn shared(&self) -> &Arc<Shared> {
        &self.follower.shared
    }

    fn id(&self) -> NodeId {
        self.shared().config.node.id
    }

    fn voters(&self) -> Vec<Member> {
        let mut members = self.shared().members();
        members.retain(|member| member.site == self.main_site);
        members
    }

    fn standing(&self) -> Standing {
        let (log, view) = (&self.shared().log, self.view.borrow());
        let consensus = self.voter.as_ref().map(|voter| &voter.consensus);
        let reign = match consensus {
            Some(_) => view.reigning.as_ref().map(|(reign, _)| *reign),
            None => view.peers.values().filter_map(|it| it.seat.and(it.reign)).max(),
        };
        Standing {
            reign,
            is_relay: view.is_relay,
            is_leaving: view.is_leaving,
            seat: consensus.map(|it| it.seat()),
            is_blank: consensus.is_some_and(|it| it.is_blank()),
            base: log.base(),
            end: log.end(),
        }
    }

    fn surroundings(&self) -> Surroundings {
        let own = self.voter.as_ref().map(|_| (self.id(), self.standing()));
        let view = self.view.borrow();
        let all = view.peers.iter().map(|(&id, &standing)| (id, standing)).chain(own);
        let (voters, mates) = all.partition(|(_, standing)| standing.seat.is_some());
        // Under invalidation no node relays for another.
        let mates = if self.invalidation.is_some() { Vec::new() } else { mates };
        Surroundings { voters, mates }
    }

    async fn until(&self, condition: impl Fn(&View) -> bool) {
        // The sender is ours, so the wait cannot fail.
        let _ = self.view.subscribe().wait_for(condition).await;
    }

    fn refused_by(&self, node: NodeId, refusal: Refusal) -> ClusterError {
        let name = self.shared().member(node).map_or(node.to_string(), |member| member.name);
        ClusterError::Refused { sequencer: name, refusal }
    }
}
