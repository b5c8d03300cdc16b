//! Under invalidation, every node asks the leader for its lease and the view, and fetches what
//! commits while it is outside.

use std::convert::Infallible;
use std::time::Duration;

use protocols::hybrid::Standing;
use protocols::invalidation::{Order, Status};
use protocols::peer::{Message, Purpose, Refusal};
use protocols::{NodeId, Position};
use tokio::time::{sleep, timeout};

use super::Hybrid;
use super::office::Visit;
use super::voter::fetch;
use crate::cluster::dial;
use crate::cluster::error::ClusterError;
use crate::cluster::invalidation::Invalidation;
use crate::cluster::link::{Inbound, LinkError, Outbound, in_time};

/// The pause between statuses, in a working view and otherwise.
const CALM_POLL: Duration = Duration::from_millis(200);
const URGENT_POLL: Duration = Duration::from_millis(25);
/// The pause before a link that failed is made again.
const REDIAL: Duration = Duration::from_millis(50);
/// A source that sends nothing for this long, while another has more, is given up.
const STALL: Duration = Duration::from_secs(1);

enum Line<'a> {
    Own(Visit<'a>),
    Link(Inbound, Outbound),
}

impl Hybrid {
    /// Returns only if the node must stop.
    pub(super) async fn take_part(&self) -> ClusterError {
        let Some(invalidation) = &self.invalidation else { return std::future::pending().await };
        tokio::select! {
            error = invalidation.run() => error,
            error = self.catch_up(invalidation) => error,
            never = self.poll_leaders(invalidation) => match never {},
        }
    }

    /// The link for requests has the same ends, and logs and acts on any refusal.
    async fn poll_leaders(&self, invalidation: &Invalidation) -> Infallible {
        loop {
            if let Some(leader) = self.surroundings().leader() {
                let mut changes = self.view.subscribe();
                let replaced = async {
                    while self.surroundings().leader().is_none_or(|now| now == leader) {
                        // The sender is ours, so the wait cannot fail.
                        let _ = changes.changed().await;
                    }
                };
                tokio::select! {
                    () = replaced => continue,
                    Err(error) = self.poll(invalidation, leader.via) => {
                        tracing::debug!("no lease from node {}: {error}", leader.via);
                    }
                }
            }
            sleep(REDIAL).await;
        }
    }

    async fn poll(
        &self,
        invalidation: &Invalidation,
        leader: NodeId,
    ) -> Result<Infallible, LinkError> {
        let office = self.view.borrow().office.clone();
        let mut line = if leader == self.id() {
            Line::Own(office.as_ref().ok_or(LinkError::Unavailable)?.visit(leader))
        } else {
            let leader = self.shared().member(leader).ok_or(LinkError::Unavailable)?;
            let (_, inbound, outbound) =
                dial::call(self.shared(), &leader, self.follower.tip(), Purpose::Steward).await?;
            Line::Link(inbound, outbound)
        };
        let mut phase = invalidation.phase.subscribe();
        loop {
            phase.mark_unchanged();
            let hears = self.view.borrow().peers.keys().copied().collect();
            let (sent, status) = invalidation.status(hears);
            let order = in_time(line.ask(self, status.clone())).await?;
            let is_calm = order.lease && !order.seal;
            invalidation.obey(sent, &status, order);
            let _ = timeout(if is_calm { CALM_POLL } else { URGENT_POLL }, phase.changed()).await;
        }
    }

    /// Follows another node's log whenever this one is outside the view.
    async fn catch_up(&self, invalidation: &Invalidation) -> ClusterError {
        let mut phase = invalidation.phase.subscribe();
        self.until(|view| view.has_looked).await;
        loop {
            // The sender is ours, so the waits cannot fail.
            let _ = phase.wait_for(|it| it.is_outside).await.map(drop);
            if let Some(source) = self.source() {
                let ended = tokio::select! {
                    ended = fetch(self, source, Position::from_raw(u64::MAX)) => ended,
                    () = async { drop(phase.wait_for(|it| !it.is_outside).await) } => Ok(()),
                    () = self.stalled(source) => Ok(()),
                };
                match ended {
                    Err(LinkError::Fatal(error)) => return error,
                    Err(LinkError::Refused(
                        it @ (Refusal::Purged { .. } | Refusal::Forked { .. }),
                    )) => return self.refused_by(source, it),
                    Err(error) => tracing::debug!("cannot fetch from node {source}: {error}"),
                    Ok(()) => {}
                }
            }
            sleep(REDIAL).await;
        }
    }

    /// A node with a longer log: if possible one that reaches back, and one of this site.
    fn source(&self) -> Option<NodeId> {
        let (shared, end) = (self.shared(), self.shared().log.end());
        let is_near = |id| shared.member(id).is_some_and(|it| it.site == shared.config.node.site);
        let rank = |&(&id, it): &(&NodeId, &Standing)| (it.base <= end, is_near(id), it.end);
        let view = self.view.borrow();
        view.peers.iter().filter(|(_, it)| it.end > end).max_by_key(rank).map(|(&id, _)| id)
    }

    /// A large body takes long to arrive, so a source counts as stalled only if it has no more.
    async fn stalled(&self, source: NodeId) {
        loop {
            let before = self.shared().log.end();
            sleep(STALL).await;
            let has_more = self.view.borrow().peers.get(&source).is_some_and(|it| it.end > before);
            if !has_more && self.source().is_some_and(|other| other != source) {
                return;
            }
        }
    }
}

impl Line<'_> {
    async fn ask(&mut self, host: &Hybrid, status: Status) -> Result<Order, LinkError> {
        match self {
            Self::Own(visit) => visit.ask(host, status).await,
            Self::Link(inbound, outbound) => {
                outbound.send(&Message::Status(status.into())).await?;
                match inbound.message().await? {
                    Message::Order(order) => Ok(*order),
                    _ => Err(LinkError::Protocol("it did not answer with an order")),
                }
            }
        }
    }
}
