//! Runs the sequencer's state machine between its links, its own node's sessions and the log.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use protocols::seq::{self, Link};
use protocols::{NodeId, Position, Reply, Request, Submission, Ticket, locks};
use tokio::sync::{mpsc, watch};

use super::body::Chunks;
use super::entry::Entry;
use super::hybrid::Proposals;
use super::{Shared, lock};

/// Replies that may wait for one follower. A follower that leaves more unread loses its link.
const UNREAD_REPLIES: usize = 1 << 16;
/// How long a starting sequencer waits to hear from every node before it certifies. A follower
/// redials several times within this, and its hello would show that the log is behind.
const ROLL_CALL: Duration = Duration::from_secs(1);

pub(super) struct Sequencer {
    pub shared: Arc<Shared>,
    /// The link of this node's own sessions.
    pub local: Link,
    state: Mutex<State>,
    /// Under HYBRID, where entries go instead of into the log.
    voters: Option<Arc<Proposals>>,
    /// The nodes that the roll call still waits for.
    missing: watch::Sender<BTreeSet<NodeId>>,
}

struct State {
    machine: seq::Sequencer,
    outboxes: BTreeMap<NodeId, mpsc::Sender<Reply>>,
}

impl Sequencer {
    pub fn new(shared: Arc<Shared>, mut machine: seq::Sequencer) -> Self {
        let me = shared.config.node.id;
        let others = shared.config.nodes.iter().map(|node| node.id).filter(|&id| id != me);
        Self {
            local: machine.connect(me),
            state: Mutex::new(State { machine, outboxes: BTreeMap::new() }),
            missing: watch::Sender::new(others.collect()),
            voters: None,
            shared,
        }
    }

    /// A sequencer for one reign. Its election has shown that its log is not behind, so it calls no
    /// roll, and its own node makes a link like any other.
    pub fn elected(shared: Arc<Shared>, machine: seq::Sequencer, voters: Arc<Proposals>) -> Self {
        let mut elected = Self::new(shared, machine);
        elected.missing.send_modify(BTreeSet::clear);
        elected.voters = Some(voters);
        elected
    }

    /// Ends the roll call when its time is up.
    pub async fn call_roll(&self) {
        tokio::time::sleep(ROLL_CALL).await;
        self.missing.send_modify(BTreeSet::clear);
    }

    /// Under SEQ, is the lock manager's clock. Never returns.
    pub async fn keep_time(&self) {
        // This node's own locks ended with its last process.
        self.request(self.local, Request::Lock(locks::Request::Reclaim(Vec::new())));
        loop {
            tokio::time::sleep(locks::TICK).await;
            self.tick();
        }
    }

    pub fn tick(&self) {
        self.step(|state| {
            for link in state.machine.tick().into_iter().filter(|&link| link != self.local) {
                state.machine.disconnect(link);
                state.outboxes.remove(&link.node());
            }
        });
    }

    /// Waits until the roll call is over. Never ends once the node has halted.
    pub async fn ready(&self) {
        if !self.missing.borrow().is_empty() {
            // The sender is ours, so the wait cannot fail.
            let _ = self.missing.subscribe().wait_for(BTreeSet::is_empty).await;
        }
        if self.shared.halt.is_raised() {
            std::future::pending::<()>().await;
        }
    }

    /// Starts a follower's link. Returns the head at that moment, and the link's replies, which
    /// end when the link must.
    pub fn connect(&self, node: NodeId) -> (Link, Position, mpsc::Receiver<Reply>) {
        let (outbox, replies) = mpsc::channel(UNREAD_REPLIES);
        self.missing.send_if_modified(|missing| missing.remove(&node));
        self.step(|state| {
            state.outboxes.insert(node, outbox);
            (state.machine.connect(node), state.machine.head(), replies)
        })
    }

    pub fn disconnect(&self, link: Link) {
        self.step(|state| state.machine.disconnect(link));
    }

    /// Waits for the disk where it must, then certifies. Nothing happens if it is cancelled.
    pub async fn submit(&self, link: Link, submission: Submission<Chunks>) {
        let stored = match (&self.voters, &submission.body) {
            (Some(voters), Chunks::Spooled(spool)) => voters.stage(spool).await.map(Some),
            (_, body) => body.sync().await.map(|()| None),
        };
        let _staged = match stored {
            Ok(staged) => staged,
            Err(error) => return self.discard(link, submission.with_body(()), &error),
        };
        match &self.voters {
            Some(voters) => voters.room().await,
            None => self.shared.log.room().await,
        }
        self.ready().await;
        self.step(|state| {
            let Some((certified, body)) = state.machine.submit(link, submission) else { return };
            match &self.voters {
                Some(voters) => voters.append(&Entry::new(certified, body)),
                None => self.shared.log.append(Entry::new(certified, body)),
            }
        });
    }

    /// Answers a submission whose body could not be stored.
    pub fn discard(&self, link: Link, submission: Submission<()>, why: &dyn std::error::Error) {
        tracing::warn!("dropped a writeset from node {}: {why}", link.node());
        self.step(|state| state.machine.discard(link, &submission));
    }

    pub fn request(&self, link: Link, request: Request) {
        match (&self.voters, request) {
            // Only the voters know whether this is still the sequencer.
            (Some(voters), Request::Head(ticket)) => voters.ask_head(link, ticket),
            (Some(_), request) => self.step(|state| state.machine.request(link, request)),
            (None, request) => self.step(|state| {
                // A follower can acknowledge an entry before the writer gets to `made_durable`.
                state.machine.made_durable(self.shared.log.end());
                state.machine.request(link, request);
            }),
        }
    }

    pub fn answer_heads(&self, asked: Vec<(Link, Ticket)>, head: Position) {
        self.step(|state| {
            asked.into_iter().for_each(|(link, ticket)| state.machine.answer(link, ticket, head));
        });
    }

    /// A majority has flushed this sequencer's own entries up to here. The log's end would not do:
    /// it may hold a later reign's entries at the same positions.
    pub fn replicated(&self, position: Position) {
        self.step(|state| state.machine.made_durable(position));
    }

    pub fn flushed(&self, node: NodeId, position: Position) {
        let members: Vec<_> = self.shared.members().iter().map(|member| member.id).collect();
        self.step(|state| {
            for left in state.machine.set_members(&members) {
                state.outboxes.remove(&left);
            }
            state.machine.flushed(node, position);
            self.shared.log.set_flushed_by_all(state.machine.flushed_by_all());
        });
    }

    /// The log's writer has flushed these.
    pub fn made_durable(&self, group: &[Entry]) {
        let Some(last) = group.last() else { return };
        self.step(|state| state.machine.made_durable(last.position));
        for entry in group.iter().filter(|entry| entry.id.node == self.local.node()) {
            self.shared.replies.committed(entry);
        }
    }

    /// Feeds the machine an event, then routes the replies that it lets go.
    fn step<T>(&self, event: impl FnOnce(&mut State) -> T) -> T {
        let mut state = lock(&self.state);
        let result = event(&mut state);
        while let Some((link, reply)) = state.machine.next_reply() {
            let node = link.node();
            if link == self.local {
                self.shared.replies.deliver(reply);
            } else if state.outboxes.get(&node).is_some_and(|to| to.try_send(reply).is_err()) {
                state.outboxes.remove(&node);
            }
        }
        result
    }
}
