//! Commits a transaction: extracts its writeset, has it certified, and commits it in its turn.
//!
//! Once a writeset is submitted, only the verdict decides what the client is told. Whatever goes
//! wrong here after that, the applier commits the writeset in the backend's place.

use std::pin::pin;
use std::time::Instant;

use protocols::{Key, Position};
use sql_triggers::calls;
use tokio::time::timeout;

use super::contention::take_turn;
use super::extract::Writeset;
use super::replay::Cause;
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
        if self.failure.is_none() && writeset.is_ok() && !self.client.has_caught_up() {
            // A replay that has not repeated all that the client saw before its commit.
            self.client.withhold();
            self.failure = Some(Failure::Ours);
        }
        let since = self.request.in_flight_since();
        let is_fenced =
            |it: &Writeset| it.request.is_some_and(|id| self.term.fences.has_fenced(&id, since));
        match (self.failure, writeset) {
            (Some(Failure::Clients), _) => Ok(()),
            (Some(Failure::Ours), _) => self.rollback(false).await,
            (None, Err(error)) => self.fail_commit(&error, ending).await,
            (None, Ok(None)) if self.txn.is_repeat == Some(true) && self.txn.changes_rows => {
                self.fail_commit(&errors::repeated_request().frame(), ending).await
            }
            (None, Ok(None)) => self.commit_locally(ending).await,
            (None, Ok(Some(writeset))) if is_fenced(&writeset) => {
                self.fail_commit(&errors::fenced().frame(), ending).await
            }
            (None, Ok(Some(writeset))) if self.txn.must_give_way => {
                self.node.metrics.rollbacks_for_applier.inc();
                let position = self.rivals.as_ref().map_or(Position::START, |it| it.position);
                self.note_rivals(position, writeset.keys);
                self.note_loss(Cause::Conflict);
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
        self.recording.give_up();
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
        let changes_schema = writeset.changes_schema;
        let mut pending = Pending { ending, changes_schema, ticket: None, gave_way: false };
        self.shielded = true;
        let began = Instant::now();
        let verdict = self.certify_and_commit(writeset, &mut pending).await;
        self.shielded = false;
        if self.server_gone {
            // The verdict is still owed to the client. The next step ends the session.
            self.replies = Replies::default();
            self.txn.block = Block::None;
        }
        self.end_transaction(self.txn.block);
        if let Err(error) = verdict {
            if error == errors::conflict() && !self.server_gone {
                self.note_loss(Cause::Conflict);
            }
            return self.fail_commit(&error.frame(), ending).await;
        }
        self.recording.give_up();
        self.losses = 0;
        self.node.metrics.commits.inc();
        self.node.metrics.commit_seconds.observe(began.elapsed().as_secs_f64());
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
        let Writeset { starts, mut keys, body, .. } = writeset;
        let outcome = loop {
            let id = node.cluster.next_id();
            pending.ticket = Some(self.term.tickets.issue(id, self.backend_pid()));
            let submitted = node.cluster.submit(id, starts, keys.clone(), body.clone());
            let submitted = self.while_leased(submitted);
            // The release follows the writeset at once, so the next in line need not wait for us.
            // Under invalidation it takes another link, and could overtake it.
            let (lease, _kept) = match self.lease.take() {
                lease if node.cluster.invalidates() => (None, lease),
                lease => (lease, None),
            };
            let submitted = async { tokio::join!(submitted, async { drop(lease) }).0 };
            match self.hold_locks_until(submitted, pending).await {
                Waited::Turn(turn) => {
                    break Outcome::Committed(self.commit_in_turn(turn, pending).await);
                }
                Waited::Done(Outcome::Reserved) if self.await_keys(&keys, pending).await => {}
                Waited::Done(outcome) => break outcome,
            }
        };
        let error = match outcome {
            Outcome::Committed(position) => {
                self.see_through(position, pending).await;
                return Ok(());
            }
            Outcome::Conflict { winner } => {
                if winner == Position::START {
                    // It lost to no commit, but to a copy that is being taken.
                    self.recording.give_up();
                    keys.clear();
                }
                self.note_rivals(winner, keys);
                node.metrics.conflicts.inc();
                errors::conflict()
            }
            Outcome::Reserved => {
                self.rivals = None;
                errors::conflict()
            }
            Outcome::Unreachable => errors::unreachable(node.config.limits.get().commit_timeout),
            Outcome::Unknown => errors::outcome_unknown(node.config.limits.get().commit_timeout),
        };
        self.withdraw(pending).await;
        Err(error)
    }

    /// Queues for keys that another node has reserved. Returns whether the transaction is still
    /// open once they are ours, and so may not have lost at all.
    async fn await_keys(&mut self, keys: &[Key], pending: &mut Pending) -> bool {
        let (node, id) = (self.node.clone(), self.reserver());
        let turn = self.in_contention(take_turn(&node, id, keys.to_vec()));
        if let Waited::Done(lease) = self.hold_locks_until(turn, pending).await {
            self.lease = lease;
        }
        self.lease.is_some() && pending.ticket.is_some()
    }

    /// Waits until a certified transaction is committed on this node, one way or the other.
    async fn see_through(&mut self, position: Position, pending: &mut Pending) {
        let node = self.node.clone();
        if pending.ticket.is_none() && node.applied() >= position {
            return;
        }
        let mut applied =
            pin!(timeout(node.config.limits.get().apply_timeout, node.has_applied(position)));
        let applied = loop {
            match self.hold_locks_until(&mut applied, pending).await {
                Waited::Turn(turn) => _ = self.commit_in_turn(turn, pending).await,
                Waited::Done(applied) => break applied,
            }
        };
        self.withdraw(pending).await;
        if applied.is_err() {
            // It has committed, but on this connection the client would not see its own writes.
            self.last_words = Some(errors::lagging(node.config.limits.get().apply_timeout).frame());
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
            self.term.schema_changed();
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
