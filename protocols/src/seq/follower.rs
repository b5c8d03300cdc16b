//! A follower: keeps its node's requests until they are answered, across links that come and go.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::hybrid::Reign;
use crate::locks::Holder;
use crate::{Certified, Position, Reply, Request, Submission, Ticket, Tip, TxnId};

/// What to put on the link next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outgoing<B> {
    Submission(Submission<B>),
    Request(Request),
}

/// What is known of a submission that was given up on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Abandoned {
    NotCommitted,
    Unknown,
}

/// An entry that does not continue this node's history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("entry {got} does not continue the history that ends at {after}")]
pub struct OutOfOrder {
    pub after: Position,
    pub got: Position,
}

#[derive(Clone, Debug)]
pub struct Follower<B> {
    tip: Tip,
    /// Under HYBRID, the latest reign that this node has had a link to.
    reign: Reign,
    /// While connected, the sequencer's head when the link began.
    fence: Option<Position>,
    submissions: BTreeMap<TxnId, Submission<B>>,
    /// Submissions of which no copy can commit.
    unsent: BTreeSet<TxnId>,
    /// Submissions sent on an earlier link. The log up to the fence will tell what became of them.
    in_doubt: BTreeSet<TxnId>,
    unanswered: BTreeMap<Ticket, Request>,
    /// Requests not yet sent on this link; empty while there is none.
    requests: VecDeque<Request>,
    locks: Holder,
}

impl<B: Clone> Follower<B> {
    /// A follower whose log ends at `tip`.
    pub fn new(tip: Tip) -> Self {
        Self {
            tip,
            reign: Reign::default(),
            fence: None,
            submissions: BTreeMap::new(),
            unsent: BTreeSet::new(),
            in_doubt: BTreeSet::new(),
            unanswered: BTreeMap::new(),
            requests: VecDeque::new(),
            locks: Holder::default(),
        }
    }

    pub fn tip(&self) -> Tip {
        self.tip
    }

    pub fn submit(&mut self, submission: Submission<B>) {
        let id = submission.id;
        if self.submissions.insert(id, submission).is_none() {
            self.unsent.insert(id);
        }
    }

    /// Stops sending a submission.
    pub fn abandon(&mut self, id: TxnId) -> Abandoned {
        let unsent = self.unsent.contains(&id);
        self.settle(id);
        if unsent { Abandoned::NotCommitted } else { Abandoned::Unknown }
    }

    pub fn request(&mut self, request: Request) {
        match &request {
            Request::Head(ticket) | Request::Reserve { ticket, .. } => {
                self.unanswered.insert(*ticket, request.clone());
            }
            Request::Release(ticket) => self.forget(*ticket),
            Request::Lock(request) => self.locks.request(request),
        }
        if self.fence.is_some() {
            self.requests.push_back(request);
        }
    }

    /// Stops repeating a request on new links.
    pub fn forget(&mut self, ticket: Ticket) {
        self.unanswered.remove(&ticket);
    }

    /// Under HYBRID, says whether a link to this reign may be used. The head of an earlier one says
    /// nothing of what was sent to a later one.
    pub fn enter(&mut self, reign: Reign) -> bool {
        self.reign = self.reign.max(reign);
        self.reign == reign
    }

    /// The sequencer accepted a new link when its last position was `head`.
    pub fn connected(&mut self, head: Position) {
        self.fence = Some(head);
        // The locks go first: no `Head` may renew their lease at a manager that does not know them.
        let locks = self.locks.opening().map(Request::Lock);
        self.requests = locks.chain(self.unanswered.values().cloned()).collect();
        self.resolve_doubts();
    }

    pub fn disconnected(&mut self) {
        self.fence = None;
        self.requests.clear();
        let sent = self.submissions.keys().filter(|id| !self.unsent.contains(id));
        self.in_doubt = sent.copied().collect();
    }

    /// Takes the next thing to send. From here on it counts as sent.
    pub fn next_outgoing(&mut self) -> Option<Outgoing<B>> {
        self.fence?;
        // Submissions go first, so that a release does not overtake the commit that it protects.
        match self.unsent.pop_first() {
            Some(id) => self.submissions.get(&id).cloned().map(Outgoing::Submission),
            None => self.requests.pop_front().map(Outgoing::Request),
        }
    }

    /// Whether [`Self::next_outgoing`] has something.
    pub fn has_outgoing(&self) -> bool {
        self.fence.is_some() && !(self.unsent.is_empty() && self.requests.is_empty())
    }

    /// Takes the next entry of the stream, which is also the verdict on its transaction.
    pub fn entry(&mut self, entry: &Certified) -> Result<(), OutOfOrder> {
        if !self.tip.leads_to(entry) {
            return Err(OutOfOrder { after: self.tip.position, got: entry.position });
        }
        self.tip = entry.tip();
        self.settle(entry.id);
        self.resolve_doubts();
        Ok(())
    }

    pub fn reply(&mut self, reply: Reply) {
        match reply {
            Reply::Verdict(id, _) => self.settle(id),
            Reply::Position(ticket, _) => self.forget(ticket),
            Reply::Lock(ticket, answer) => self.locks.answer(ticket, answer),
        }
    }

    fn settle(&mut self, id: TxnId) {
        self.submissions.remove(&id);
        self.unsent.remove(&id);
        self.in_doubt.remove(&id);
    }

    fn resolve_doubts(&mut self) {
        if self.fence.is_some_and(|fence| self.tip.position >= fence) {
            self.unsent.append(&mut self.in_doubt);
        }
    }
}
