//! Runs a lost transaction again, unnoticed if all replies that the client has seen come out the same.
//!
//! The losing request first fails as it would without a replay, but its replies are withheld. They
//! and the state that they describe are the *fallback*, which the client gets if the replay differs.

use std::time::Instant;

use bytes::BytesMut;
use sql_triggers::{GUARD_MARK, calls};

use super::prepared::Table;
use super::recording::Meaning;
use super::replies::Route;
use super::transaction::Block;
use super::transcript::Mode;
use super::{Failure, Flow, Session};
use crate::sql;
use crate::wire::frame::Frame;
use crate::wire::view::{self, Report};

/// The most times that one transaction is run again.
const MAX_REPLAYS: u32 = 20;

/// Why a transaction has to be run again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// It lost a conflict, or was rolled back for the applier.
    Conflict,
    /// It went to the server as a plain read but wrote, and the guard failed its commit.
    UnseenWrite,
}

#[derive(Default)]
pub struct Replay {
    due: Option<Cause>,
    /// The losing request has ended, and is owed its ReadyForQuery.
    is_request_over: bool,
    /// Some frame of the current request has come from the client.
    is_in_request: bool,
    count: u32,
    /// The first loss during the current request.
    losing_since: Option<Instant>,
    /// The server is about to commit the request unchecked.
    is_armed: bool,
    fallback: Option<Box<Fallback>>,
}

struct Fallback {
    replies: BytesMut,
    failure: Option<Failure>,
    block: Block,
    is_request_over: bool,
    statements: Vec<Meaning>,
    /// How many of the recorded frames it has dealt with.
    handled: usize,
}

impl Session {
    /// The next frame to handle: a recorded one, or else the client's, if it has arrived.
    pub(super) fn next_frame(&mut self) -> Flow<Option<Frame>> {
        match self.client.mode() {
            Mode::Withheld | Mode::Diverged => Ok(None),
            Mode::Comparing(_) => Ok(self.recording.take()),
            Mode::Live if self.recording.peek().is_some() => Ok(self.recording.take()),
            Mode::Live => {
                let frame =
                    self.client.next_frame(self.node.config.limits.get().max_message_size)?;
                if let Some(frame) = &frame {
                    self.recording.record(frame);
                    if !std::mem::replace(&mut self.replay.is_in_request, true) {
                        self.cancels.clear();
                    }
                }
                Ok(frame)
            }
        }
    }

    pub(super) fn next_is_sync(&self) -> bool {
        self.recording.peek().map_or_else(|| self.client.next_is_sync(), |next| next.tag() == b'S')
    }

    /// Whether the request so far may commit unchecked, since it can be run again if it wrote.
    pub(super) fn may_commit_unchecked(&mut self) -> bool {
        self.replay.is_armed = self.recording.is_whole() && self.replay.count == 0;
        self.replay.is_armed
    }

    /// Whether `error` is the guard's, for a request that committed unchecked.
    pub(super) fn wrote_unseen(&self, error: Report<'_>) -> bool {
        self.replay.is_armed && error.field(b'n') == Some(GUARD_MARK.as_bytes())
    }

    /// To be called before the client is told of a failure that a replay may spare it.
    pub(super) fn note_loss(&mut self, cause: Cause) {
        if self.failure.is_none() {
            self.replay.due = Some(cause);
            self.replay.losing_since.get_or_insert_with(Instant::now);
            self.client.withhold();
        }
    }

    /// When waiting and replaying must end.
    pub(super) fn contention_deadline(&mut self) -> Instant {
        let since = *self.replay.losing_since.get_or_insert_with(Instant::now);
        since + self.node.config.limits.get().reserve_timeout
    }

    /// Ends the current request, unless it is lost.
    pub(super) fn ready_as(&mut self, block: Block) {
        self.failure = None;
        if self.replay.due.is_some() {
            self.replay.is_request_over = true;
            return;
        }
        self.note_position();
        self.note_answer();
        let standing = if block.status() == b'I' { self.standing() } else { None };
        self.client.ready(block.status(), standing);
        self.replay.is_armed = false;
        if self.client.mode() != Mode::Live {
            return;
        }
        if self.txn.block == Block::None {
            // A loser that was told keeps its count, and has handed its lease on.
            if self.lease.take().is_some() {
                self.losses = 0;
            }
            (self.replay, self.rivals) = Default::default();
            self.recording.reset();
            self.note_locks_at_rest();
            self.request.reset();
        } else if self.recording.peek().is_none() {
            self.replay = Replay { count: self.replay.count, ..Replay::default() };
        }
    }

    /// Called when there is no frame to handle, and the client is not to be waited for.
    pub(super) async fn recover(&mut self) -> Flow {
        self.settle().await?;
        if self.replay.due.is_none() && self.client.has_caught_up() {
            return Ok(());
        }
        if self.replies.skipping {
            self.synchronize(Route::Silent).await?;
        }
        let Some(cause) = self.replay.due.take() else { return self.fall_back().await };
        if self.txn.must_give_way {
            self.give_way().await?;
        }
        self.outwait_rivals().await;
        let is_request_over = std::mem::take(&mut self.replay.is_request_over);
        let may_replay = self.may_replay(cause);
        if !may_replay && self.client.mode() == Mode::Withheld {
            self.tell_of_loss(None, is_request_over);
            return Ok(());
        }
        if let Some(replies) = self.client.rewind() {
            let inherited = self.recording.inherited().iter();
            let statements = inherited.map(|(name, _)| self.names.meaning(name)).collect();
            let (failure, block, handled) = (self.failure, self.txn.block, self.recording.next);
            let fallback =
                Fallback { replies, failure, block, is_request_over, statements, handled };
            self.replay.fallback = Some(Box::new(fallback));
        }
        if may_replay { self.start_replay(cause).await } else { self.fall_back().await }
    }

    fn may_replay(&mut self, cause: Cause) -> bool {
        let is_wanted = cause == Cause::UnseenWrite || !self.recording.is_declined;
        is_wanted
            && !self.cancels.is_cancelled()
            && self.recording.is_whole()
            && self.client.has_whole_transcript()
            && self.replay.count < MAX_REPLAYS
            && Instant::now() < self.contention_deadline()
            && !self.has_lasting_effects()
    }

    /// Whether some statement's text shows a change that a rollback does not undo.
    fn has_lasting_effects(&mut self) -> bool {
        let dialect = self.client.dialect();
        let lasts = |text: &[u8]| sql::has_lasting_effects(text, dialect);
        let is_lasting = |meaning: &Meaning| meaning.1.as_ref().is_some_and(|it| lasts(&it.text));
        self.recording.inherited().iter().any(is_lasting)
            || self.recording.frames().iter().any(|frame| match frame.tag() {
                b'Q' => lasts(frame.body()),
                b'P' => view::two_strings(frame.body()).is_some_and(|(_, text)| lasts(text)),
                b'B' => view::two_strings(frame.body())
                    .is_some_and(|(_, name)| is_lasting(&self.names.meaning(name))),
                tag => tag == b'F',
            })
    }

    async fn start_replay(&mut self, cause: Cause) -> Flow {
        self.failure = Some(Failure::Ours);
        self.rollback(false).await?;
        self.end_transaction(Block::None);
        self.review_locks(false).await;
        if cause == Cause::Conflict
            && self.recording.is_opaque
            && (self.began_under_lock() || self.keeps_state().await?)
        {
            return self.fall_back().await;
        }
        let inherited = self.recording.inherited().to_vec();
        self.restore_statements(inherited);
        self.refresh_settings_at_rest().await?;
        self.recording.next = 0;
        (self.failure, self.replay.is_armed) = (None, false);
        self.replay.count += 1;
        self.node.metrics.replays.inc();
        Ok(())
    }

    /// Whether the backend holds something that a function may have left, or moved.
    async fn keeps_state(&mut self) -> Flow<bool> {
        self.call(&calls::lasting_state(), Route::Silent);
        self.synchronize(Route::Silent).await?;
        // Measured after the server's ages, so that a delay cannot make something new look old.
        let own_age = self.request.age().as_micros() as i64;
        let is_found = self.replies.rows.drain(..).any(|row| {
            let age = view::first_column(row.body()).and_then(|bytes| bytes.try_into().ok());
            age.is_none_or(|age| i64::from_be_bytes(age) <= own_age)
        });
        Ok(self.replies.error.take().is_some() || is_found)
    }

    /// Puts the session back as the loss left it, and lets the client know.
    async fn fall_back(&mut self) -> Flow {
        let fallback = self.replay.fallback.take().ok_or_else(super::errors::cannot_roll_back)?;
        self.failure = Some(Failure::Ours);
        self.rollback(fallback.block.is_explicit()).await?;
        self.review_locks(true).await;
        if fallback.block.is_explicit() {
            if self.txn.block == Block::None {
                self.hidden("BEGIN", Route::Silent);
            }
            self.fail_block().await?;
            self.enter_transaction();
            self.txn.lost = true;
        }
        self.restore_statements(fallback.statements);
        (self.failure, self.recording.next) = (fallback.failure, fallback.handled);
        self.tell_of_loss(Some(fallback.replies), fallback.is_request_over);
        Ok(())
    }

    fn tell_of_loss(&mut self, replies: Option<BytesMut>, is_request_over: bool) {
        self.recording.give_up();
        self.node.metrics.serialization_failures.inc();
        self.shorten_lease();
        self.client.resume(replies);
        if is_request_over {
            self.ready();
        }
    }

    fn restore_statements(&mut self, meanings: Vec<Meaning>) {
        for (name, meaning) in meanings {
            self.close_hidden(b'S', &name, Route::Silent);
            self.names.set(Table::Unparsed, &name, meaning.clone());
            self.names.set(Table::Statements, &name, meaning);
        }
    }
}
