//! The steward, which runs on the voters' leader: grants leases, and replaces a view that has failed.
//!
//! Times count from the start of its reign, and so from after every lease of an earlier steward began.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{LEASE, Order, Report, Settlement, Status, View};
use crate::{NodeId, Position};

/// When a lease has surely ended, though the holder's clock may run a tenth slower.
const LAPSE: Duration = LEASE.saturating_add(Duration::from_millis(250));
/// How long a member may take to enter a view, while it holds up all commits.
const ENTRY_TIMEOUT: Duration = Duration::from_secs(5);

/// Whom a view may be made of.
#[derive(Clone, Debug, Default)]
pub struct Electorate {
    pub nodes: Vec<NodeId>,
    /// The first view waits for all of these, and starts from the longest log.
    pub founders: Vec<NodeId>,
    /// The fewest members, and so the fewest disks that a commit is on.
    pub quorum: usize,
}

#[derive(Clone, Debug)]
pub struct Steward {
    me: NodeId,
    view: Option<View>,
    installed_at: Duration,
    is_sealing: bool,
    is_proposing: bool,
    /// Only a node's newest link is listened to.
    links: BTreeMap<NodeId, u64>,
    links_made: u64,
    statuses: BTreeMap<NodeId, (Duration, Status)>,
    /// When each node's lease has lapsed, if not at [`LAPSE`].
    lapses: BTreeMap<NodeId, Duration>,
    /// The members of the next view, as last worked out.
    chosen: Vec<NodeId>,
}

impl Steward {
    pub fn new(me: NodeId, view: Option<View>) -> Self {
        Self {
            me,
            view,
            installed_at: Duration::ZERO,
            is_sealing: false,
            is_proposing: false,
            links: BTreeMap::new(),
            links_made: 0,
            statuses: BTreeMap::new(),
            lapses: BTreeMap::new(),
            chosen: Vec::new(),
        }
    }

    /// Starts a link, and fences the node's earlier ones.
    pub fn connect(&mut self, node: NodeId) -> u64 {
        self.links_made += 1;
        self.links.insert(node, self.links_made);
        self.links_made
    }

    pub fn disconnect(&mut self, node: NodeId, link: u64) {
        if self.links.get(&node) == Some(&link) {
            self.links.remove(&node);
            self.statuses.remove(&node);
        }
    }

    /// Call only once the voters have confirmed this reign, after the status arrived.
    pub fn answer(
        &mut self,
        now: Duration,
        node: NodeId,
        link: u64,
        status: Status,
    ) -> Option<Order> {
        self.links.get(&node).filter(|&&newest| newest == link)?;
        let is_inside = self.is_inside(node, &status);
        self.is_sealing |= is_inside && status.report.is_some();
        let has_reported = status.report.as_ref().is_some_and(|it| it.reach() >= self.delivered());
        let stays = !self.is_sealing || (has_reported && self.chosen.contains(&node));
        let lease = is_inside && stays && !self.is_proposing && !status.has_resigned;
        if lease || status.has_resigned {
            self.lapses.insert(node, if lease { now + LAPSE } else { now });
        }
        self.statuses.insert(node, (now, status));
        Some(Order {
            view: self.view.clone().filter(|_| !is_inside),
            seal: self.is_sealing || !is_inside,
            lease,
            end: self.statuses.values().map(|(_, it)| it.tip.position).max().unwrap_or_default(),
        })
    }

    /// Call often. A view that it returns must be agreed by the voters and [`Self::installed`], or
    /// the reign must end.
    pub fn propose(&mut self, now: Duration, electorate: &Electorate) -> Option<View> {
        if self.is_proposing {
            return None;
        }
        self.statuses.retain(|node, (at, _)| now < *at + LAPSE && electorate.nodes.contains(node));
        self.chosen = self.choose();
        let has_lost_member = self.members().any(|node| !electorate.nodes.contains(&node));
        self.is_sealing |= has_lost_member || self.has_failed(now) || self.can_grow();
        if self.chosen.len() < electorate.quorum.max(1) {
            return None;
        }
        let (settlement, start) = match &self.view {
            Some(view) => self.settle(now, view).map(|(it, start)| (Some(it), start))?,
            None if electorate.founders.iter().all(|node| self.statuses.contains_key(node)) => {
                let tips = self.statuses.values().map(|(_, status)| status.tip);
                (None, tips.max_by_key(|tip| (tip.position, tip.digest.is_some()))?)
            }
            None => return None,
        };
        let known = self.statuses.values().map(|(_, status)| status.view);
        let number = known.chain(self.view.as_ref().map(|it| it.number)).max()?.checked_add(1)?;
        let seated = |&node| Some((node, self.status(node)?.seat));
        let mut members: Vec<_> = self.chosen.iter().filter_map(seated).collect();
        members.sort_unstable();
        self.is_proposing = true;
        Some(View { number, members, start, settlement })
    }

    pub fn installed(&mut self, now: Duration, view: View) {
        (self.view, self.installed_at) = (Some(view), now);
        (self.is_sealing, self.is_proposing) = (false, false);
    }

    fn status(&self, node: NodeId) -> Option<&Status> {
        self.statuses.get(&node).map(|(_, status)| status)
    }

    fn members(&self) -> impl Iterator<Item = NodeId> {
        self.view.iter().flat_map(|view| &view.members).map(|&(node, _)| node)
    }

    fn is_inside(&self, node: NodeId, status: &Status) -> bool {
        self.view.as_ref().is_some_and(|it| it.number == status.view && it.names(node, status.seat))
    }

    fn has_lapsed(&self, now: Duration, node: NodeId) -> bool {
        now >= self.lapses.get(&node).copied().unwrap_or(LAPSE)
    }

    /// Nodes that all hear each other. A member that is told to seal counts once it has reported.
    fn choose(&self) -> Vec<NodeId> {
        let is_fit = |node, status: &Status| match self.is_inside(node, status) {
            true => !self.is_sealing || status.report.is_some(),
            false => status.is_caught_up,
        };
        let mut fit: Vec<_> = self.statuses.iter().map(|(&node, (_, it))| (node, it)).collect();
        fit.retain(|&(node, status)| !status.has_resigned && is_fit(node, status));
        let hear_each_other = |a: &(NodeId, &Status), b: &(NodeId, &Status)| {
            a.1.hears.contains(&b.0) && b.1.hears.contains(&a.0)
        };
        let rank = |one: &(NodeId, &Status)| {
            let strangers = fit.iter().filter(|other| !hear_each_other(one, other)).count();
            (strangers, !self.is_inside(one.0, one.1), one.0 != self.me)
        };
        let mut ranked = fit.clone();
        ranked.sort_by_key(rank);
        let mut chosen = Vec::new();
        for candidate in ranked {
            if chosen.iter().all(|other| hear_each_other(&candidate, other)) {
                chosen.push(candidate);
            }
        }
        chosen.iter().map(|&(node, _)| node).collect()
    }

    fn has_failed(&self, now: Duration) -> bool {
        let Some(view) = &self.view else { return false };
        view.members.iter().any(|&(node, seat)| match self.status(node) {
            None => self.has_lapsed(now, node),
            Some(status) if status.has_resigned || status.seat != seat => true,
            Some(status) => status.view != view.number && now >= self.installed_at + ENTRY_TIMEOUT,
        })
    }

    fn can_grow(&self) -> bool {
        self.chosen.len() > self.members().count()
            && self.members().all(|node| self.chosen.contains(&node))
    }

    /// The longest log among the members.
    fn delivered(&self) -> Position {
        let logs = self.members().filter_map(|node| Some(self.status(node)?.tip.position));
        logs.max().unwrap_or_default()
    }

    fn settle(&self, now: Duration, view: &View) -> Option<(Settlement, crate::Tip)> {
        let delivered = self.is_sealing.then(|| self.delivered())?;
        // A journal that does not reach what a log has was restored, or has lost its end.
        let report = |node| -> Option<&Report> {
            let status = self.status(node).filter(|status| self.is_inside(node, status))?;
            status.report.as_ref().filter(|report| report.reach() >= delivered)
        };
        // One that reports and stays holds all that is settled, and is asked about all that follows.
        let is_harmless = |node| {
            self.has_lapsed(now, node) || (report(node).is_some() && self.chosen.contains(&node))
        };
        let reports: Vec<_> = self.members().filter_map(report).collect();
        let settled =
            self.members().all(is_harmless).then(|| Settlement::of(view.number, &reports))?;
        // Rather no view than one that drops what a member has delivered.
        settled.filter(|(_, start)| start.position >= delivered)
    }
}
