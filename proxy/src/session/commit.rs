//! Commits a transaction: extracts its writeset, has it certified, and commits it in its turn.
//!
//! Once a writeset is submitted, only the verdict decides what the client is told. Whatever goes
//! wrong here after that, the applier commits the writeset in the backend's place.

use std::pin::pin;

use protocols::Position;
use sql_triggers::calls;
use tokio::time::timeout;

use super::extract::Writeset;
use super::replies::{Replies, Route};
use super::transaction::Block;
use super::{Failure, Flow, Session, errors};
use crate::cluster::Outcome;
use crate::node::{Ticket, Turn};
use crate::wire::frame::Frame;
use crate::wire::messages::ServerError;

/// What asked for the commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The client's COMMIT.
    Statement { chain: bool },
    /// The end of a request outside any block.
    Implicit,
}

impl Ending {
    fn chains(self) -> bool {
        self == Self::Statement { chain: true }
    }
}

/// A submitted transaction.
struct Pending {
    ending: Ending,
    changes_schema: bool,
    /// Its claim to commit by itself. `None` once it was rolled back for the applier to commit.
    ticket: Option<Ticket>,
    /// The rollback was forced on it.
    gave_way: bool,
}

enum Waited<T> {
    Turn(Turn),
    Done(T),
}

impl Session {
    /// On return the transaction has ended, unless one of the client's own statements failed first.
    pub(super) async fn commit(&mut self, ending: Ending) -> Flow {
        if self.txn.must_give_way {
            self.give_way().await?;
        }
        let writeset = if self.txn.lost {
            self.settle().await?;
            Err(errors::gave_way().frame())
        } else {
            self.extract().await?
        };
        match (self.failure, writeset) {
            (Some(Failure::Clients), _) => Ok(()),
            (Some(Failure::Ours), _) => self.rollback(false).await,
            (None, Err(error)) => self.fail_commit(&error, ending).await,
            (None, Ok(None)) => self.commit_locally(ending).await,
            (None, Ok(Some(_))) if self.txn.must_give_way => {
                self.node.metrics.rollbacks_for_applier.inc();
                self.fail_commit(&errors::gave_way().frame(), ending).await
            }
            (None, Ok(Some(writeset))) => self.replicate(writeset, ending).await,
        }
    }

    async fn fail_commit(&mut self, error: &Frame, ending: Ending) -> Flow {
        if ending == Ending::Implicit {
            self.client.drop_tag();
        }
        self.report(error, Failure::Ours);
        self.rollback(false).await
    }

    async fn commit_locally(&mut self, ending: Ending) -> Flow {
        let tag = matches!(ending, Ending::Statement { .. });
        self.send_commit(ending, Route::Deputy { tag }).await?;
        if self.failure.is_some() {
            return self.rollback(false).await;
        }
        self.end_transaction(self.txn.block);
        Ok(())
    }

    /// The COMMIT is always our own, so that no statement of the client's can pose as one.
    async fn send_commit(&mut self, ending: Ending, route: Route) -> Flow {
        if self.txn.block != Block::None {
            self.hidden(if ending.chains() { "COMMIT AND CHAIN" } else { "COMMIT" }, route);
        }
        self.synchronize(route).await
    }

    async fn replicate(&mut self, writeset: Writeset, ending: Ending) -> Flow {
        let _reservations = std::mem::take(&mut self.txn.reservations);
        let (begin, changes_schema) = (writeset.starts.begin, writeset.changes_schema);
        let mut pending = Pending { ending, changes_schema, ticket: None, gave_way: false };
        self.shielded = true;
        let verdict = self.certify_and_commit(writeset, &mut pending).await;
        self.shielded = false;
        if self.server_gone {
            // The verdict is still owed to the client. The next step ends the session.
            self.replies = Replies::default();
            self.txn.block = Block::None;
        }
        self.end_transaction(self.txn.block);
        if let Err(error) = verdict {
            let was_overtaken =
                error == errors::conflict() && self.term.schema_changed_at() > begin;
            if was_overtaken && ending == Ending::Implicit && self.try_repeat() {
                return Ok(());
            }
            return self.fail_commit(&error.frame(), ending).await;
        }
        self.node.metrics.commits.inc();
        if pending.gave_way {
            self.client.send_now(&errors::committed_by_applier().frame());
        }
        if matches!(ending, Ending::Statement { .. }) {
            self.client.send(&Frame::new(b'C', &[b"COMMIT\0"]));
        }
        if ending.chains() && self.txn.block == Block::None {
            // The next statements would run in autocommit, or at another isolation level.
            self.server_gone = true;
        }
        Ok(())
    }

    async fn certify_and_commit(
        &mut self,
        writeset: Writeset,
        pending: &mut Pending,
    ) -> Result<(), ServerError> {
        let node = self.node.clone();
        let id = node.cluster.next_id();
        pending.ticket = Some(self.term.tickets.issue(id, self.backend_pid()));
        let submitted = node.cluster.submit(id, writeset.starts, writeset.keys, writeset.body);
        let outcome = match self.hold_locks_until(submitted, pending).await {
            Waited::Turn(turn) => Outcome::Committed(self.commit_in_turn(turn, pending).await),
            Waited::Done(outcome) => outcome,
        };
        let error = match outcome {
            Outcome::Committed(position) => {
                self.see_through(position, pending).await;
                return Ok(());
            }
            Outcome::Conflict { .. } | Outcome::Reserved => errors::conflict(),
            Outcome::Unreachable => errors::unreachable(node.config.limits.commit_timeout),
            Outcome::Unknown => errors::outcome_unknown(node.config.limits.commit_timeout),
        };
        self.withdraw(pending).await;
        if let Outcome::Conflict { winner } = outcome {
            node.metrics.conflicts.inc();
            // Until the winner is applied here, a retry would lose again.
            let _ = timeout(node.config.limits.commit_timeout, node.has_applied(winner)).await;
        }
        Err(error)
    }

    /// Waits until a certified transaction is committed on this node, one way or the other.
    async fn see_through(&mut self, position: Position, pending: &mut Pending) {
        let node = self.node.clone();
        if pending.ticket.is_none() && node.applied() >= position {
            return;
        }
        let mut applied =
            pin!(timeout(node.config.limits.apply_timeout, node.has_applied(position)));
        let applied = loop {
            match self.hold_locks_until(&mut applied, pending).await {
                Waited::Turn(turn) => _ = self.commit_in_turn(turn, pending).await,
                Waited::Done(applied) => break applied,
            }
        };
        self.withdraw(pending).await;
        if applied.is_err() {
            // It has committed, but on this connection the client would not see its own writes.
            self.last_words = Some(errors::lagging(node.config.limits.apply_timeout).frame());
            self.server_gone = true;
        }
    }

    /// Waits for `done` or for the transaction's turn, and gives up the locks if the applier needs
    /// them meanwhile.
    async fn hold_locks_until<T>(
        &mut self,
        done: impl Future<Output = T>,
        pending: &mut Pending,
    ) -> Waited<T> {
        let mut done = pin!(done);
        while let Some(ticket) = &mut pending.ticket {
            let in_the_way = tokio::select! {
                biased;
                turn = ticket.turn() => return Waited::Turn(turn),
                value = &mut done => return Waited::Done(value),
                seen = self.blocking.recv() => seen.is_none_or(|seen| self.txn.was_open_at(seen)),
            };
            if in_the_way {
                self.node.metrics.rollbacks_for_applier.inc();
                pending.gave_way = true;
                self.withdraw(pending).await;
            }
        }
        Waited::Done(done.await)
    }

    /// Leaves the commit, if there is to be one, to the applier.
    async fn withdraw(&mut self, pending: &mut Pending) {
        if pending.ticket.take().is_some() {
            self.server_gone |= self.rollback(pending.ending.chains()).await.is_err();
        }
    }

    async fn commit_in_turn(&mut self, mut turn: Turn, pending: &mut Pending) -> Position {
        let position = turn.position();
        turn.begin();
        self.call(&calls::mark(&self.term.secret, position), Route::Silent);
        let sent = self.send_commit(pending.ending, Route::Silent).await;
        self.replies.rows.clear();
        if pending.changes_schema {
            self.term.schema_changed(position);
        }
        if sent.is_ok() && self.replies.error.take().is_none() {
            pending.ticket = None;
            self.node.note_applied(position);
            turn.committed();
        } else {
            pending.gave_way = true;
            self.withdraw(pending).await;
            if !self.server_gone {
                turn.ended_in_error();
            }
        }
        position
    }
}
