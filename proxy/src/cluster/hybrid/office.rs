//! Under invalidation, the leader's work: it runs the steward, and has the voters agree on its views.

use std::convert::Infallible;
use std::sync::Mutex;
use std::time::Duration;

use protocols::NodeId;
use protocols::hybrid::{Command, Reign};
use protocols::invalidation::{Electorate, Order, Status, Steward};
use protocols::peer::Message;
use tokio::time::{Instant, sleep};

use super::Hybrid;
use super::voter::Voter;
use crate::cluster::link::{Inbound, LinkError, Outbound};
use crate::cluster::lock;

/// How often the steward looks whether the view must change.
const ROUND: Duration = Duration::from_millis(25);

/// The steward of one reign.
pub(super) struct Office {
    reign: Reign,
    began: Instant,
    steward: Mutex<Steward>,
}

/// One node's link to the steward.
pub(super) struct Visit<'a> {
    office: &'a Office,
    node: NodeId,
    link: u64,
}

impl Office {
    /// Call once the reign's beginning is applied.
    pub fn new(node: &Hybrid, voter: &Voter, reign: Reign) -> Self {
        let steward = Steward::new(node.id(), voter.log.ledger.borrow().view().cloned());
        Self { reign, began: Instant::now(), steward: Mutex::new(steward) }
    }

    /// Returns once a command was void.
    pub async fn keep_views(&self, node: &Hybrid, voter: &Voter) -> Option<Infallible> {
        loop {
            sleep(ROUND).await;
            let Some(seated) = voter.consensus.seated() else { continue };
            let electorate = Electorate {
                nodes: node.shared().members().iter().map(|member| member.id).collect(),
                founders: seated.iter().map(|seat| seat.node()).collect(),
                quorum: seated.len() / 2 + 1,
            };
            let proposed = lock(&self.steward).propose(self.began.elapsed(), &electorate);
            let Some(view) = proposed else { continue };
            let install = Command::Install { reign: self.reign, view: view.clone() };
            voter.consensus.propose(&install).await?;
            tracing::info!("view {} starts at position {}", view.number, view.start.position);
            lock(&self.steward).installed(self.began.elapsed(), view);
        }
    }

    pub fn visit(&self, node: NodeId) -> Visit<'_> {
        Visit { office: self, node, link: lock(&self.steward).connect(node) }
    }

    /// Resolves when the reign has ended.
    pub async fn closed(&self, node: &Hybrid) {
        node.until(|view| view.office.as_ref().is_none_or(|it| it.reign != self.reign)).await;
    }
}

impl Visit<'_> {
    pub async fn ask(&self, host: &Hybrid, status: Status) -> Result<Order, LinkError> {
        let (office, voter) = (self.office, host.voter.as_ref().ok_or(LinkError::Unavailable)?);
        tokio::select! {
            () = voter.consensus.linearize() => {}
            () = office.closed(host) => return Err(LinkError::Unavailable),
        }
        // This node may have lost the lead and won it again.
        if voter.log.ledger.borrow().reign() != Some(office.reign) {
            return Err(LinkError::Unavailable);
        }
        let mut steward = lock(&office.steward);
        let order = steward.answer(office.began.elapsed(), self.node, self.link, status);
        order.ok_or(LinkError::Dropped)
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        lock(&self.office.steward).disconnect(self.node, self.link);
    }
}

impl Hybrid {
    /// Answers a node's statuses until the link fails or the reign ends.
    pub(super) async fn be_polled(
        &self,
        node: NodeId,
        inbound: &mut Inbound,
        out: &mut Outbound,
    ) -> Result<(), LinkError> {
        let office = self.view.borrow().office.clone().ok_or(LinkError::Unavailable)?;
        let visit = office.visit(node);
        out.send(&Message::Standing(self.standing())).await?;
        loop {
            let Message::Status(status) = inbound.message().await? else {
                return Err(LinkError::Protocol("it did not tell its status"));
            };
            out.send(&Message::Order(visit.ask(self, *status).await?.into())).await?;
        }
    }
}
