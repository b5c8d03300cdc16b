//! A main-site node's duties: forming the group, fetching what it missed, and leading when elected.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use protocols::hybrid::{Command, Reign, Seat, Standing, Step};
use protocols::peer::{Purpose, Refusal};
use protocols::{NodeId, Position, seq};
use tokio::time::{sleep, timeout};

use super::consensus::{Consensus, Store};
use super::office::Office;
use super::replica::CertifiedLog;
use super::{Hybrid, Proposals};
use crate::cluster::error::{AtPath, ClusterError};
use crate::cluster::follower::Follower;
use crate::cluster::link::{LinkError, SILENCE};
use crate::cluster::sequencer::Sequencer;
use crate::cluster::{dial, uplink};

/// The pause between rounds of a duty that looks for something to do.
const ROUND: Duration = Duration::from_millis(100);
/// How often the leader makes sure that a majority still answers it.
const MAJORITY_CHECK: Duration = protocols::locks::TICK;

pub(super) struct Voter {
    pub consensus: Consensus,
    pub log: CertifiedLog,
}

impl Voter {
    pub async fn start(follower: &Arc<Follower>) -> Result<Self, ClusterError> {
        let (shared, log) = (follower.shared.clone(), CertifiedLog::new(follower.clone()));
        let dir = shared.dir.raft();
        let store = Store::open(&dir, shared.config.node.id).await?;
        Ok(Self { consensus: Consensus::start(shared, store, log.clone()).await.at(&dir)?, log })
    }

    /// Returns only if the node must stop.
    pub async fn run(&self, node: &Hybrid) -> ClusterError {
        let is_heard = |id| id == node.id() || node.view.borrow().peers.contains_key(&id);
        tokio::select! {
            error = self.consensus.failed() => error,
            error = self.fetch_missing(node) => error,
            never = self.consensus.keep_time(is_heard) => match never {},
            never = self.consensus.keep_short() => match never {},
            never = self.keep_up_unreached(node) => match never {},
            never = self.take_seat(node) => match never {},
            never = self.lead_when_elected(node) => match never {},
        }
    }

    /// The voter that a leaving leader hands over to.
    pub fn successor(&self, node: &Hybrid) -> Option<Seat> {
        let mut voters = node.surroundings().voters;
        voters.retain(|(_, voter)| !voter.is_leaving);
        self.consensus.successor(&seats(&voters))
    }

    async fn take_seat(&self, node: &Hybrid) -> Infallible {
        loop {
            if self.consensus.is_blank() {
                let around = node.surroundings();
                if around.founder(node.voters().len()) == Some(node.id()) {
                    self.consensus.found(seats(&around.voters).into_iter().collect()).await;
                }
            }
            if let Some(seated) = self.consensus.seated() {
                node.shared().metrics.voter.set(seated.contains(&self.consensus.seat()).into());
                node.shared().metrics.voters.set(seated.len() as i64);
            }
            sleep(ROUND).await;
        }
    }

    /// A voter that reaches the leader but is not reached by it must still learn its verdicts.
    async fn keep_up_unreached(&self, node: &Hybrid) -> Infallible {
        loop {
            sleep(ROUND).await;
            if self.consensus.is_unreached() && node.invalidation.is_none() {
                let leaders =
                    node.surroundings().voters.into_iter().filter(|it| it.1.reign.is_some());
                self.log.want(leaders.map(|(_, leader)| leader.end).max().unwrap_or_default());
            }
        }
    }

    async fn lead_when_elected(&self, node: &Hybrid) -> Infallible {
        loop {
            self.consensus.changed_from(None).await;
            let Some(leadership) = self.consensus.leadership() else { continue };
            tokio::select! {
                () = self.consensus.changed_from(Some(leadership)) => {}
                _ = self.reign(node) => sleep(ROUND).await,
                () = self.lose_majority(node) => {}
                never = self.keep_voters(node) => match never {},
                never = self.abdicate_when_leaving(node) => match never {},
            }
            if node.view.send_if_modified(|view| {
                view.office = None;
                view.reigning.take().is_some()
            }) {
                tracing::info!("no longer the leader");
                node.shared().metrics.leader.set(0);
            }
        }
    }

    /// Returns once a command was void.
    async fn reign(&self, node: &Hybrid) -> Option<Infallible> {
        let ends = node.surroundings().voters.into_iter().map(|(_, voter)| voter.end);
        let begin = Command::Begin { floor: ends.max().unwrap_or_default() };
        let reign = Reign(self.consensus.propose(&begin).await?);

        let shared = node.shared();
        let members = shared.members().into_iter().map(|member| member.id);
        let machine = seq::Sequencer::resume(node.follower.history(Clone::clone)?, members);
        tracing::info!("elected leader at position {}", machine.head());
        let proposals = Arc::new(Proposals::default());
        let sequencer = Arc::new(Sequencer::elected(shared.clone(), machine, proposals.clone()));
        let office = node.invalidation.as_ref().map(|_| Arc::new(Office::new(node, self, reign)));
        node.view.send_modify(|view| {
            (view.reigning, view.office) = (Some((reign, sequencer.clone())), office.clone());
        });
        shared.metrics.leader.set(1);

        let answer_heads = async {
            loop {
                let asked = proposals.next_heads().await;
                self.consensus.linearize().await;
                sequencer.answer_heads(asked, shared.log.end());
            }
        };
        let lead = async {
            match &office {
                Some(office) => office.keep_views(node, self).await,
                None => self.replicate(reign, &proposals, &sequencer).await,
            }
        };
        tokio::select! {
            ended = lead => ended,
            never = answer_heads => never,
        }
    }

    async fn replicate(
        &self,
        reign: Reign,
        proposals: &Proposals,
        sequencer: &Sequencer,
    ) -> Option<Infallible> {
        for serial in 0.. {
            let steps = proposals.next_batch().await;
            let last = steps.iter().rev().find_map(|step| match step {
                Step::Commit(entry, _) => Some(entry.position),
                _ => None,
            });
            self.consensus.propose(&Command::Batch { reign, serial, steps }).await?;
            sequencer.replicated(last.unwrap_or_default());
        }
        None
    }

    /// Ends a reign that is cut off, so that commits waiting for it run into `commit_timeout`.
    /// Until then it is the lock manager's clock, which thus stands still for a deposed leader.
    async fn lose_majority(&self, node: &Hybrid) {
        while timeout(SILENCE, self.consensus.reach_majority()).await.is_ok() {
            let reigning = node.view.borrow().reigning.clone();
            reigning.inspect(|(_, sequencer)| sequencer.tick());
            sleep(MAJORITY_CHECK).await;
        }
    }

    async fn keep_voters(&self, node: &Hybrid) -> Infallible {
        loop {
            sleep(ROUND).await;
            let mut wanted: Vec<_> = node.voters().iter().map(|voter| voter.id).collect();
            wanted.retain(|&id| !node.shared().upkeep.is_leaving(id));
            let mut present = seats(&node.surroundings().voters);
            present.retain(|seat| wanted.contains(&seat.node()));
            self.consensus.adjust_seats(&wanted, &present).await;
        }
    }

    async fn abdicate_when_leaving(&self, node: &Hybrid) -> Infallible {
        node.until(|view| view.is_leaving).await;
        loop {
            if let Some(successor) = self.successor(node) {
                self.consensus.transfer(successor).await;
            }
            sleep(ROUND).await;
        }
    }

    /// Fills the certified log from another voter's, where the Raft log does not reach back.
    async fn fetch_missing(&self, node: &Hybrid) -> ClusterError {
        let (log, mut wanted) = (&node.shared().log, self.log.wanted.subscribe());
        loop {
            let missing = wanted.wait_for(|&wanted| wanted > log.end()).await;
            let Ok(target) = missing.map(|target| *target) else { return ClusterError::Stopped };
            let mut ahead = node.surroundings().voters;
            ahead.retain(|(_, voter)| voter.end >= target);
            // The longest reach first. If that one refuses, so would the others.
            if let Some(&(source, _)) = ahead.iter().min_by_key(|(_, voter)| voter.base) {
                match fetch(node, source, target).await {
                    Ok(()) => continue,
                    Err(LinkError::Fatal(error)) => return error,
                    Err(LinkError::Refused(
                        it @ (Refusal::Purged { .. } | Refusal::Forked { .. }),
                    )) => {
                        return node.refused_by(source, it);
                    }
                    Err(error) => tracing::warn!("cannot fetch from node {source}: {error}"),
                }
            }
            sleep(ROUND).await;
        }
    }
}

pub(super) async fn fetch(
    node: &Hybrid,
    source: NodeId,
    target: Position,
) -> Result<(), LinkError> {
    let shared = node.shared();
    let source = shared.member(source).ok_or(LinkError::Unavailable)?;
    let (_, mut inbound, _outbound) =
        dial::call(shared, &source, node.follower.tip(), Purpose::Fetch).await?;
    tracing::info!("fetching the entries after position {} from {}", shared.log.end(), source.name);
    tokio::select! {
        biased;
        () = shared.log.reached(target) => Ok(()),
        ended = uplink::listen(&node.follower, &mut inbound) => ended,
    }
}

fn seats(voters: &[(NodeId, Standing)]) -> Vec<Seat> {
    voters.iter().filter_map(|(_, voter)| voter.seat).collect()
}
