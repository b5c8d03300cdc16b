//! Takes a session's request to whoever orders commits, and waits a bounded time for the answer.

use std::sync::Arc;
use std::time::Duration;

use protocols::seq::Abandoned;
use protocols::{Position, Request, Submission, Ticket, TxnId, Verdict};
use tokio::time::timeout;

use super::body::Chunks;
use super::follower::Follower;
use super::sequencer::Sequencer;
use super::{Outcome, Shared};

#[derive(Clone)]
pub(super) enum Role {
    Sequencer(Arc<Sequencer>),
    Follower(Arc<Follower>),
}

impl Role {
    pub fn shared(&self) -> &Arc<Shared> {
        match self {
            Self::Sequencer(sequencer) => &sequencer.shared,
            Self::Follower(follower) => &follower.shared,
        }
    }

    pub async fn submit(&self, submission: Submission<Chunks>) -> Outcome {
        let id = submission.id;
        let mut expected = self.shared().replies.verdicts.expect(id);
        let mut pending = Pending { role: self, id, is_handed_over: false };
        let exchange = async {
            match self {
                Self::Sequencer(sequencer) => sequencer.submit(sequencer.local, submission).await,
                Self::Follower(follower) => follower.step(|machine| machine.submit(submission)),
            }
            pending.is_handed_over = true;
            (&mut expected.answer).await.ok()
        };
        let last_contact = || match self {
            Self::Sequencer(_) => None,
            Self::Follower(follower) => follower.cut_off_since(),
        };
        let verdict = self.shared().await_verdict(exchange, last_contact).await;
        verdict.map_or_else(|| pending.abandon().into(), Outcome::from)
    }

    /// Sends a request that is answered with a position.
    pub async fn ask(
        &self,
        ticket: Ticket,
        request: Request,
        patience: Duration,
    ) -> Option<Position> {
        let mut expected = self.shared().replies.positions.expect(ticket);
        let _asked = Asked { role: self, ticket };
        let exchange = async {
            if let Self::Sequencer(sequencer) = self {
                sequencer.ready().await;
            }
            self.request(request);
            (&mut expected.answer).await.ok()
        };
        tokio::select! {
            biased;
            answer = timeout(patience, exchange) => answer.ok().flatten(),
            _ = self.shared().halt.raised() => None,
        }
    }

    pub fn request(&self, request: Request) {
        match self {
            Self::Sequencer(sequencer) => sequencer.request(sequencer.local, request),
            Self::Follower(follower) => follower.step(|machine| machine.request(request)),
        }
    }

    pub fn flushed(&self, position: Position) {
        // A follower's heartbeats carry this to the sequencer.
        self.shared().log.set_flushed_here(position);
        if let Self::Sequencer(sequencer) = self {
            sequencer.flushed(sequencer.local.node(), position);
        }
    }
}

impl From<Verdict> for Outcome {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Committed(position) => Self::Committed(position),
            Verdict::Lost { winner } => Self::Conflict { winner },
            Verdict::Reserved => Self::Reserved,
            Verdict::Dropped => Self::Unreachable,
        }
    }
}

impl From<Abandoned> for Outcome {
    fn from(abandoned: Abandoned) -> Self {
        match abandoned {
            Abandoned::NotCommitted => Self::Unreachable,
            Abandoned::Unknown => Self::Unknown,
        }
    }
}

/// Stops resubmission when its session no longer waits.
struct Pending<'a> {
    role: &'a Role,
    id: TxnId,
    is_handed_over: bool,
}

impl Pending<'_> {
    fn abandon(&mut self) -> Abandoned {
        match (std::mem::take(&mut self.is_handed_over), self.role) {
            (false, _) => Abandoned::NotCommitted,
            (true, Role::Sequencer(_)) => Abandoned::Unknown,
            (true, Role::Follower(follower)) => follower.step(|machine| machine.abandon(self.id)),
        }
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        self.abandon();
    }
}

/// Keeps a request from being repeated on new links when its session no longer waits.
struct Asked<'a> {
    role: &'a Role,
    ticket: Ticket,
}

impl Drop for Asked<'_> {
    fn drop(&mut self) {
        if let Role::Follower(follower) = self.role {
            follower.step(|machine| machine.forget(self.ticket));
        }
    }
}
