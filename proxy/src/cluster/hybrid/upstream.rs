//! Keeps this node's own link on the best route to the leader.

use std::sync::Arc;
use std::time::Duration;

use protocols::hybrid::{Reign, Route};
use protocols::peer::{Message, Purpose, Refusal};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::Hybrid;
use crate::cluster::dial;
use crate::cluster::error::ClusterError;
use crate::cluster::link::{self, Inbound, LinkError, Outbound};
use crate::metrics::Metrics;

/// The pause before a route whose link failed is tried again.
const REDIAL: Duration = Duration::from_millis(50);
/// The size, in bytes, of the pipe through which the leader follows itself.
const PIPE_SIZE: usize = 256 << 10;

impl Hybrid {
    /// Makes one link after another, and returns only if the node must stop.
    pub(super) async fn follow(self: &Arc<Self>) -> ClusterError {
        self.until(|view| view.has_looked).await;
        let mut last_complaint = String::new();
        loop {
            let route = self.route_other_than(None).await;
            let ended = tokio::select! {
                ended = self.follow_route(route) => ended,
                _ = self.route_other_than(Some(route)) => continue,
            };
            let is_direct = self.surroundings().leader() == Some(route);
            match ended {
                Err(LinkError::Fatal(error)) => return error,
                Err(LinkError::Refused(refusal @ Refusal::Forked { .. })) => {
                    return self.refused_by(route.via, refusal);
                }
                Err(LinkError::Refused(refusal @ Refusal::Purged { .. })) if is_direct => {
                    return self.refused_by(route.via, refusal);
                }
                // A relay also passes on a refusal of itself.
                Err(LinkError::Refused(refusal @ Refusal::Membership { node, .. }))
                    if node == self.id() =>
                {
                    return self.refused_by(route.via, refusal);
                }
                Err(error) if error.to_string() != last_complaint => {
                    last_complaint = error.to_string();
                    tracing::warn!("no link to the leader through node {}: {error}", route.via);
                }
                _ => {}
            }
            tokio::select! {
                () = sleep(REDIAL) => {}
                _ = self.route_other_than(Some(route)) => {}
            }
        }
    }

    /// Waits for a route. Having none is no reason to give up a link that still works.
    async fn route_other_than(&self, current: Option<Route>) -> Route {
        let mut changes = self.view.subscribe();
        loop {
            let around = self.surroundings();
            let route = around.route(self.id(), self.standing());
            let is_relay = self.is_fed() && route.is_some() && route == around.leader();
            self.view
                .send_if_modified(|it| std::mem::replace(&mut it.is_relay, is_relay) != is_relay);
            self.shared().metrics.relay.set(is_relay.into());
            match route {
                Some(route) if Some(route) != current => return route,
                // The sender is ours, so the wait cannot fail.
                _ => drop(changes.changed().await),
            }
        }
    }

    async fn follow_route(self: &Arc<Self>, route: Route) -> Result<(), LinkError> {
        let shared = self.shared();
        let via = shared.member(route.via).ok_or(LinkError::Unavailable)?;
        let with_entries = self.is_fed();
        let mut other_end = JoinSet::new();
        let (first, inbound, outbound) = if via.id == self.id() {
            let (mut inbound, outbound) = self.pipe_to_self(&mut other_end)?;
            (inbound.greeting().await?, inbound, outbound)
        } else {
            dial::call(shared, &via, self.follower.tip(), Purpose::Commit { with_entries }).await?
        };
        let Message::Admit { head, reign } = first else {
            return Err(LinkError::Protocol("its first message does not admit this node"));
        };
        self.enter(reign)?;
        tracing::info!("following the leader through {} at {}", via.name, via.address);
        self.follower.follow(&via, head, with_entries, inbound, outbound).await
    }

    /// A voter gets its entries from Raft, and under invalidation every node from the writers.
    fn is_fed(&self) -> bool {
        self.voter.is_none() && self.invalidation.is_none()
    }

    fn enter(&self, reign: Reign) -> Result<(), LinkError> {
        self.follower
            .step(|machine| machine.enter(reign))
            .then_some(())
            .ok_or(LinkError::Unavailable)
    }

    /// The leader's own sessions use a link like any other node's, so that their commits are settled
    /// in the same way when it is deposed.
    fn pipe_to_self(
        self: &Arc<Self>,
        tasks: &mut JoinSet<Result<(), LinkError>>,
    ) -> Result<(Inbound, Outbound), LinkError> {
        let uncounted = Metrics::new().map_err(std::io::Error::other)?;
        let (near, far) = tokio::io::duplex(PIPE_SIZE);
        let (mut inbound, mut outbound) = link::split(Box::new(far), uncounted.clone());
        let node = self.clone();
        let hello = dial::hello(self.shared(), self.id(), self.follower.tip());
        tasks.spawn(async move {
            match node.lead(&hello, false, &mut inbound, &mut outbound).await {
                Err(LinkError::Refused(refusal)) => outbound.send(&Message::Refuse(refusal)).await,
                ended => ended,
            }
        });
        Ok(link::split(Box::new(near), uncounted))
    }
}
