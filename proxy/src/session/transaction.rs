//! What a session knows of its transaction, and how it rolls one back, as for the applier.

use std::time::{Duration, Instant};

use protocols::Position;
use sql_triggers::calls;
use tokio::time::timeout;

use super::claims::Trail;
use super::replies::Route;
use super::{Flow, Session, errors};
use crate::cluster::Reservation;
use crate::config::Freshness;
use crate::sql::Kind;

/// How long the server gets to take a cancel request.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(5);
/// A client's cancel can fail a ROLLBACK, so it is tried this often.
const ROLLBACK_ATTEMPTS: usize = 5;

/// The state of the transaction block once all that was sent has succeeded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Block {
    #[default]
    None,
    /// We opened a block where the client expects autocommit. It ends with the request.
    Hidden,
    Open,
    Failed,
}

impl Block {
    /// The status that ReadyForQuery shows the client.
    pub fn status(self) -> u8 {
        match self {
            Self::None | Self::Hidden => b'I',
            Self::Open => b'T',
            Self::Failed => b'E',
        }
    }

    pub fn is_explicit(self) -> bool {
        matches!(self, Self::Open | Self::Failed)
    }
}

#[derive(Default)]
pub struct Transaction {
    pub block: Block,
    /// When its first message arrived.
    began: Option<Instant>,
    /// What the node had applied by then.
    pub begin: Position,
    /// An Execute has left it open.
    pub pipelined: bool,
    pub has_read: bool,
    pub may_have_written: bool,
    /// It ran code whose effects its text does not show.
    pub opaque: bool,
    pub trail: Trail,
    /// PostgreSQL would let the running procedure commit; only our hidden block forbids it.
    pub commit_would_split: bool,
    pub reservations: Vec<Reservation>,
    /// `begin` must stay as it is.
    pub may_have_snapshot: bool,
    pub has_snapshot: bool,
    /// What was asked of that snapshot.
    pub freshness: Freshness,
    /// Whether all its statements share that snapshot, once it is known.
    pub is_repeatable: Option<bool>,
    /// Whether its request id has committed before, once it is known.
    pub is_repeat: Option<bool>,
    /// It has a request id, and ran DML.
    pub changes_rows: bool,
    /// How many requests were answered when it was last seen blocking the applier.
    answered_when_blocking: Option<u64>,
    /// It blocks the applier and is to be rolled back.
    pub must_give_way: bool,
    /// The running statement is in the way of that rollback.
    pub must_cancel: bool,
    pub was_cancelled: bool,
    /// It was rolled back for the applier. An empty transaction stands in for it.
    pub lost: bool,
}

impl Transaction {
    /// Notes a statement that is about to run.
    pub fn note(&mut self, kind: &Kind) {
        match *kind {
            Kind::Read => self.has_read = true,
            Kind::Write { opaque } | Kind::Copy { opaque } => {
                self.may_have_written = true;
                self.opaque |= opaque;
            }
            Kind::Schema => (self.may_have_written, self.opaque) = (true, true),
            _ => {}
        }
    }

    /// Whether a sighting at `seen` was of this transaction, not of an earlier one.
    pub fn was_open_at(&self, seen: Instant) -> bool {
        self.began.is_some_and(|began| began <= seen)
    }
}

impl Session {
    /// Called before anything of the client's is sent, since that may start a transaction.
    pub(super) fn enter_transaction(&mut self) {
        if self.txn.began.is_none() {
            self.txn.begin = self.node.applied();
            self.request.begin(*self.txn.began.insert(Instant::now()), self.txn.begin);
        }
    }

    pub(super) fn end_transaction(&mut self, block: Block) {
        self.note_unwinding();
        self.txn = Transaction { block, ..Transaction::default() };
        self.names.forget_portals();
        self.settings.may_have_reverted();
    }

    /// Takes in the status of a ReadyForQuery.
    pub(super) fn note_status(&mut self, status: Option<u8>) {
        match status {
            Some(b'T' | b'E') if self.txn.block == Block::Hidden => {}
            Some(b'T') => self.txn.block = Block::Open,
            Some(b'E') => self.txn.block = Block::Failed,
            _ => self.end_transaction(Block::None),
        }
    }

    pub(super) fn note_blocking(&mut self, seen: Instant) {
        if !self.txn.was_open_at(seen) {
            return;
        }
        let answered = self.replies.answered;
        // A cancel costs the server a process, so only a statement that is not ending gets one.
        self.txn.must_cancel = self.txn.answered_when_blocking.replace(answered) == Some(answered);
        self.txn.must_give_way = true;
        self.rivals = self.term.rivals.borrow().clone();
    }

    /// Waits for something outside the server. `None` if the transaction must give way first.
    pub(super) async fn unless_in_the_way<T>(
        &mut self,
        mut done: impl Future<Output = T> + Unpin,
    ) -> Flow<Option<T>> {
        while !self.txn.must_give_way {
            tokio::select! {
                value = &mut done => return Ok(Some(value)),
                seen = self.blocking.recv() => self.note_blocking(seen.ok_or_else(errors::term_ended)?),
            }
        }
        Ok(None)
    }

    pub(super) async fn cancel_statement(&mut self) {
        self.txn.was_cancelled = true;
        if self.replies.copying_in {
            self.abandon_copy();
        } else if let Some(key) = &self.backend_key {
            // Waiting for delivery keeps the cancel from hitting a later statement. If it fails,
            // the next sighting brings another, and in the end the backend is terminated.
            let _ = timeout(CANCEL_TIMEOUT, self.node.gate.cancel(key.body())).await;
        }
    }

    /// Rolls the transaction back, to free its locks for the applier. The client learns of it from
    /// its next statement. Until then it can prepare statements, as it has every right to expect.
    pub(super) async fn give_way(&mut self) -> Flow {
        self.settle().await?;
        if self.replies.skipping {
            self.synchronize(Route::Silent).await?;
        }
        if !self.txn.must_give_way {
            return Ok(());
        }
        self.node.metrics.rollbacks_for_applier.inc();
        let block = self.txn.block;
        self.rollback(block.is_explicit()).await?;
        self.review_locks(false).await;
        if block == Block::Failed {
            self.fail_block().await?;
        }
        self.enter_transaction();
        self.txn.lost = true;
        Ok(())
    }

    pub(super) async fn fail_block(&mut self) -> Flow {
        self.call(&calls::fail(), Route::Silent);
        self.synchronize(Route::Silent).await?;
        self.replies.error = None;
        Ok(())
    }

    /// Fails the next statement if its transaction is lost. Returns whether it may run.
    pub(super) async fn may_run(&mut self, kind: &Kind) -> Flow<bool> {
        if !matches!(kind, Kind::Commit { .. } | Kind::Rollback { .. }) {
            if self.txn.must_give_way {
                self.give_way().await?;
            }
            if self.txn.lost && self.txn.block != Block::Failed && self.failure.is_none() {
                self.refuse(errors::gave_way()).await?;
            }
        }
        Ok(self.failure.is_none())
    }

    /// Rolls back whatever is open, unseen by the client. With `chain`, a block is followed by a
    /// new one at the same isolation level.
    pub(super) async fn rollback(&mut self, chain: bool) -> Flow {
        let shielded = std::mem::replace(&mut self.shielded, true);
        let outcome = self.try_rollbacks(chain).await;
        self.shielded = shielded;
        outcome
    }

    async fn try_rollbacks(&mut self, chain: bool) -> Flow {
        self.settle().await?;
        for _ in 0..ROLLBACK_ATTEMPTS {
            if self.replies.skipping {
                self.synchronize(Route::Silent).await?;
            }
            self.replies.error = None;
            match self.txn.block {
                Block::None if !self.replies.unsynced => return Ok(()),
                // Outside a block, a ROLLBACK would leave a warning in the server's log.
                Block::None => self.hidden("BEGIN", Route::Silent),
                _ => {}
            }
            let chain = chain && self.txn.block.is_explicit();
            self.hidden(if chain { "ROLLBACK AND CHAIN" } else { "ROLLBACK" }, Route::Silent);
            self.synchronize(Route::Silent).await?;
            if self.replies.error.take().is_none() {
                self.end_transaction(self.txn.block);
                return Ok(());
            }
        }
        Err(errors::cannot_roll_back().into())
    }
}
