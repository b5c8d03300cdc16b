//! The client's view of a transaction across its replays, and `chorus.request_id`.

use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use protocols::Position;
use sql_triggers::ask::{self, Answer};
use sql_triggers::{RequestId, calls};

use super::replies::Route;
use super::transaction::Block;
use super::transcript::Mode;
use super::{Flow, Session, errors};
use crate::sql::Kind;
use crate::wire::view;

#[derive(Default)]
pub struct Request {
    /// When the first attempt began, and what the node had applied by then.
    began: Option<(Instant, Position)>,
    /// What the node had applied at the last ReadyForQuery that the client's messages came after.
    /// They may have been on their way for any time since.
    asked_after: Position,
}

impl Request {
    pub fn reset(&mut self) {
        self.began = None;
    }

    pub fn begin(&mut self, now: Instant, applied: Position) {
        self.began.get_or_insert((now, applied));
    }

    pub fn age(&self) -> Duration {
        self.began.map_or(Duration::ZERO, |(began, _)| began.elapsed())
    }

    /// The attempt may have been in flight at any later position.
    pub fn in_flight_since(&self) -> Position {
        self.began.map_or(Position::START, |(_, begin)| begin.min(self.asked_after))
    }
}

impl Session {
    /// To be called before each ReadyForQuery. A client that has sent more did not wait for it.
    pub(super) fn note_answer(&mut self) {
        if self.term.fences.latest() > self.request.asked_after {
            let applied = self.node.applied();
            if self.client.mode() == Mode::Live && !self.client.has_sent_more() {
                self.request.asked_after = applied;
            }
        }
    }

    /// Answers `chorus.outcome`: 1 for committed, 2 for aborted.
    pub(super) fn settle_request(&self, digest: &str) -> BoxFuture<'static, Answer> {
        let (node, term, id) = (self.node.clone(), self.term.clone(), RequestId::from_hex(digest));
        Box::pin(async move {
            let Some(id) = id else { return ask::NOT_UNDERSTOOD };
            match term.outcome(&node, &id).await {
                Some(true) => 1,
                Some(false) => 2,
                None => 3,
            }
        })
    }

    /// Before a transaction's first write, looks whether its request id has committed already. The
    /// commit checks that for certain, but a repeat may well fail earlier, on the rows it left.
    pub(super) async fn look_for_repeat(&mut self, kind: &Kind, is_query: bool) -> Flow<bool> {
        let writes = matches!(kind, Kind::Write { .. } | Kind::Copy { .. } | Kind::Schema);
        if !(writes && self.settings.has_request_id) || self.txn.lost || self.failure.is_some() {
            return Ok(self.failure.is_none());
        }
        self.txn.changes_rows |= *kind == (Kind::Write { opaque: false });
        if self.txn.is_repeat.is_some() || self.txn.block == Block::Failed {
            return Ok(true);
        }
        if is_query {
            self.open_hidden_block();
        }
        self.call(&calls::request_digest(), Route::Silent);
        self.confirm().await?;
        let row = self.replies.rows.drain(..).next();
        if let Some(id) = row.and_then(|row| RequestId::parse(view::first_column(row.body())?)) {
            let is_repeat = self.term.admin.has_committed(&id).await;
            self.txn.is_repeat = Some(is_repeat.map_err(|_| errors::server_lost())?);
        }
        Ok(self.failure.is_none())
    }
}
