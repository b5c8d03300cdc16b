//! The sequencer: certifies submissions, gives out positions, and holds replies until the log
//! that they speak of is durable.

use std::collections::{BTreeMap, VecDeque};

use super::reservations::Reservations;
use crate::certifier::{Bounds, Certifier};
use crate::locks::Manager;
use crate::{
    Certified, Digest, History, NodeId, Position, Reply, Request, Submission, Ticket, Tip, Verdict,
};

/// One connection of one node. Only a node's newest link is listened to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    node: NodeId,
    serial: u64,
}

impl Link {
    pub fn node(self) -> NodeId {
        self.node
    }
}

#[derive(Clone, Debug)]
pub struct Sequencer {
    certifier: Certifier,
    reservations: Reservations,
    locks: Manager,
    /// The last position given out, durable or not.
    head: Position,
    digest: Option<Digest>,
    durable: Position,
    links: BTreeMap<NodeId, Link>,
    links_made: u64,
    /// Each reply with the position that must be durable before it leaves.
    replies: VecDeque<(Position, Link, Reply)>,
    /// How far each member's database is durable.
    flushed: BTreeMap<NodeId, Position>,
}

impl Sequencer {
    /// A sequencer whose log starts after `base`. [`Self::replay`] the log before anything else.
    pub fn new(bounds: Bounds, base: Tip, members: impl IntoIterator<Item = NodeId>) -> Self {
        Self::resume(History::new(bounds, base), members)
    }

    /// A sequencer that goes on from a history, all of which is durable.
    pub fn resume(history: History, members: impl IntoIterator<Item = NodeId>) -> Self {
        let base = history.tip();
        let (members, mut locks) = (Vec::from_iter(members), Manager::default());
        locks.set_members(members.iter().copied());
        Self {
            certifier: history.certifier,
            reservations: Reservations::default(),
            locks,
            head: base.position,
            digest: base.digest,
            durable: base.position,
            links: BTreeMap::new(),
            links_made: 0,
            replies: VecDeque::new(),
            flushed: members.into_iter().map(|node| (node, Position::START)).collect(),
        }
    }

    /// Takes in the next entry of the durable log.
    pub fn replay(&mut self, entry: &Certified) {
        self.record(entry);
        self.durable = entry.position;
    }

    /// The last position given out. Right after [`Self::connect`], all that the node's earlier
    /// links will ever commit lies at or before it.
    pub fn head(&self) -> Position {
        self.head
    }

    /// Starts a link, and fences the node's earlier ones.
    pub fn connect(&mut self, node: NodeId) -> Link {
        self.links_made += 1;
        let link = Link { node, serial: self.links_made };
        self.links.insert(node, link);
        self.reservations.release(node, None);
        self.locks.withdraw(node);
        self.grant();
        link
    }

    pub fn disconnect(&mut self, link: Link) {
        if self.is_current(link) {
            self.links.remove(&link.node);
            self.reservations.release(link.node, None);
            self.locks.withdraw(link.node);
            self.grant();
        }
    }

    pub fn is_current(&self, link: Link) -> bool {
        self.links.get(&link.node) == Some(&link)
    }

    /// Certifies a submission. A winner is returned, to be appended to the log in call order.
    pub fn submit<B>(&mut self, link: Link, submission: Submission<B>) -> Option<(Certified, B)> {
        let Submission { id, starts, mut keys, body } = submission;
        if !self.is_current(link) || id.node != link.node {
            return None;
        }
        if let Some(verdict) = self.certifier.verdict(id) {
            self.reply(link, Reply::Verdict(id, verdict));
            return None;
        }
        let lost = self.certifier.winner(starts, &keys).map(|winner| Verdict::Lost { winner });
        let reserved = || self.reservations.exclude(id.node, &keys).then_some(Verdict::Reserved);
        if let Some(verdict) = lost.or_else(reserved) {
            self.certifier.remember(id, verdict);
            self.reply(link, Reply::Verdict(id, verdict));
            return None;
        }
        keys.retain(|key| key.mode.leaves_trace());
        keys.shrink_to_fit();
        let position = Position::from_raw(self.head.raw() + 1);
        let tip = Tip { position: self.head, digest: self.digest };
        let entry = Certified { position, id, digest: tip.next_digest(position, id), keys };
        self.record(&entry);
        Some((entry, body))
    }

    /// Answers a submission whose body could not be stored.
    pub fn discard(&mut self, link: Link, submission: &Submission<()>) {
        let verdict = self.certifier.verdict(submission.id).unwrap_or(Verdict::Dropped);
        self.reply(link, Reply::Verdict(submission.id, verdict));
    }

    pub fn request(&mut self, link: Link, request: Request) {
        if !self.is_current(link) {
            return;
        }
        match request {
            // Nothing beyond `durable` was acknowledged, so this need not wait for a flush.
            Request::Head(ticket) => self.answer(link, ticket, self.durable),
            Request::Reserve { ticket, id, keys } if id.node == link.node => {
                self.reservations.enqueue(ticket, id, &keys);
            }
            Request::Reserve { .. } => {}
            Request::Release(ticket) => self.reservations.release(link.node, Some(ticket)),
            Request::Lock(request) => self.locks.request(link.node, request),
        }
        self.grant();
    }

    /// Lets a [`TICK`](crate::locks::TICK) pass. Returns the links of the nodes that have lost their
    /// locks. Disconnect them at once, so that nothing commits that was sent under those.
    pub fn tick(&mut self) -> Vec<Link> {
        let silent = self.locks.tick();
        self.grant();
        silent.iter().filter_map(|node| self.links.get(node).copied()).collect()
    }

    /// Tells a node the latest position, ahead of the replies that wait for the disk.
    pub fn answer(&mut self, link: Link, ticket: Ticket, head: Position) {
        if self.is_current(link) {
            self.locks.hear(link.node);
        }
        self.replies.push_front((self.durable, link, Reply::Position(ticket, head)));
    }

    /// The log is on disk up to here.
    pub fn made_durable(&mut self, position: Position) {
        self.durable = self.durable.max(position);
    }

    /// The next reply that may leave. Call until `None` after every other call.
    pub fn next_reply(&mut self) -> Option<(Link, Reply)> {
        while self.replies.front()?.0 <= self.durable {
            let (_, link, reply) = self.replies.pop_front()?;
            if self.is_current(link) {
                return Some((link, reply));
            }
        }
        None
    }

    /// A member's database is durable up to here.
    pub fn flushed(&mut self, node: NodeId, position: Position) {
        if let Some(flushed) = self.flushed.get_mut(&node) {
            *flushed = position;
        }
    }

    /// Takes a new list of members. A newcomer holds the log back until it reports. Returns those
    /// who left, whose links are no longer listened to.
    pub fn set_members(&mut self, members: &[NodeId]) -> Vec<NodeId> {
        self.locks.set_members(members.iter().copied());
        let left: Vec<_> =
            self.flushed.keys().copied().filter(|id| !members.contains(id)).collect();
        for node in &left {
            self.flushed.remove(node);
            if let Some(&link) = self.links.get(node) {
                self.disconnect(link);
            }
        }
        for &node in members {
            self.flushed.entry(node).or_insert(Position::START);
        }
        left
    }

    /// No member needs the log up to here any more.
    pub fn flushed_by_all(&self) -> Position {
        self.flushed.values().copied().min().unwrap_or_default()
    }

    fn record(&mut self, entry: &Certified) {
        self.certifier.commit(entry.id, entry.position, &entry.keys);
        self.head = entry.position;
        self.digest = Some(entry.digest);
    }

    fn reply(&mut self, link: Link, reply: Reply) {
        self.replies.push_back((self.head, link, reply));
    }

    fn grant(&mut self) {
        while let Some((node, ticket, answer)) = self.locks.next_answer(self.head) {
            if let Some(&link) = self.links.get(&node) {
                self.reply(link, Reply::Lock(ticket, answer));
            }
        }
        for (node, ticket) in self.reservations.grant() {
            if let Some(&link) = self.links.get(&node) {
                self.reply(link, Reply::Position(ticket, self.head));
            }
        }
    }
}
