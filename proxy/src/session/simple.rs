//! The simple query protocol, and FunctionCall.
//!
//! PostgreSQL commits at the end of a Query, so one that may write runs in a hidden block. A Query
//! is cut into pieces only around statements that the session must handle by themselves.

use super::commit::Ending;
use super::control::Source;
use super::freshness::Upcoming;
use super::replies::{Request, Route};
use super::transaction::Block;
use super::{Flow, Session, errors};
use crate::sql::{self, Dialect, Kind, Statement};
use crate::wire::frame::Frame;
use crate::wire::view;

impl Session {
    pub(super) async fn query(&mut self, frame: &Frame) -> Flow {
        let Some((text, [])) = view::string(frame.body()) else {
            return Err(errors::bad_format().into());
        };
        if !self.leave_batch().await? {
            return Ok(());
        }
        let unnamed = self.names.meaning(b"");
        if self.names.forget_unnamed() {
            self.recording.note_replaced(|| unnamed);
            // The server may never see a Query for this one, if it is a COMMIT.
            self.close_hidden(b'S', b"", Route::Silent);
        }
        let mut statements = self.term.vocabulary().split(text, self.client.dialect());
        if statements.is_empty() {
            statements.push(Statement { range: 0..text.len(), kind: Kind::Local });
        }
        for Statement { range, kind } in &mut statements {
            let statement = text.get(range.clone()).unwrap_or_default();
            if let Some(refusal) = self.names.refusal(kind, statement, self.client.dialect()) {
                *kind = refusal;
            }
            self.recording.note(kind);
        }
        self.run_pieces(text, &statements).await?;
        if self.txn.block == Block::Failed {
            // A Query that fails in a block leaves its unnamed portal behind, pointing into freed
            // memory. An Execute of it can crash the server.
            self.close_hidden(b'P', b"", Route::Silent);
        }
        self.finish_query(statements.len() == 1).await
    }

    pub(super) async fn function_call(&mut self, frame: &Frame) -> Flow {
        if !self.leave_batch().await? {
            return Ok(());
        }
        let kind = Kind::Write { opaque: true };
        self.recording.note(&kind);
        let upcoming = Upcoming { statements: &[(&kind, b"")], runs: true };
        if self.catch_up(upcoming, |_| false).await? && self.may_run(&kind).await? {
            self.txn.note(&kind);
            self.txn.trail.note_unknown_code();
            self.open_hidden_block();
            self.forward(frame, Request::Query, None);
            self.settle().await?;
        }
        self.finish_query(true).await
    }

    /// Settles extended-protocol messages that had no Sync. If one failed, this message is skipped.
    async fn leave_batch(&mut self) -> Flow<bool> {
        if self.replies.unsynced {
            self.settle().await?;
        }
        if self.failure.is_none() && self.batch_is_block() {
            self.open_hidden_block();
        }
        Ok(self.failure.is_none())
    }

    /// From PostgreSQL 18, a batch becomes an implicit block once it has run a statement. A Sync or
    /// a Query of several statements ends that block; a single statement or a FunctionCall does not.
    fn batch_is_block(&self) -> bool {
        self.txn.pipelined && self.client.server_version() >= 18
    }

    async fn run_pieces(&mut self, text: &[u8], statements: &[Statement]) -> Flow {
        let dialect = self.client.dialect();
        let (mut rest, mut offset) = (statements, 0);
        while let Some(first) = rest.first() {
            self.enter_transaction();
            if !self.may_run(&first.kind).await? {
                break;
            }
            let together = self.run_together(text, rest);
            let (piece, later) = rest.split_at(together.max(1));
            let piece_text = text_of(text, piece);
            if offset == 0 && !Box::pin(self.would_parse(text, later)).await? {
                // Nothing of it will run, and the server says why.
                self.send(Source::Query { text, offset });
                return self.settle().await;
            }
            if !reads_the_same(piece_text, dialect, self.client.dialect()) {
                return self.refuse(errors::dialect_changed()).await;
            }
            if !self.get_ready_for(text, piece, piece.len() == statements.len()).await? {
                break;
            }
            self.trail_query(piece_text, piece);
            let source = match statements {
                [Statement { kind: Kind::Local | Kind::Deallocate(_), .. }]
                    if self.has_unchecked_batch() =>
                {
                    Source::Tail { text }
                }
                _ => Source::Query { text: piece_text, offset },
            };
            if together == 0 {
                Box::pin(self.run_piece_alone(&first.kind, source, statements.len() == 1)).await?;
            } else {
                self.send_together(piece, source, piece.len() == statements.len());
            }
            self.settle().await?;
            if later.is_empty() {
                break;
            }
            (rest, offset) = (later, offset + dialect.encoding.count_chars(piece_text));
        }
        Ok(())
    }

    /// Does what a piece needs done before it runs. Returns whether it may.
    async fn get_ready_for(
        &mut self,
        text: &[u8],
        piece: &[Statement],
        is_whole: bool,
    ) -> Flow<bool> {
        let each: Vec<_> =
            piece.iter().map(|it| (&it.kind, text_of(text, std::slice::from_ref(it)))).collect();
        let opens_block = piece.iter().any(|statement| statement.kind == Kind::Begin);
        let upcoming = Upcoming { statements: &each, runs: true };
        self.catch_up(upcoming, |_| is_whole && !opens_block).await?;
        for &(kind, text) in &each {
            if !(self.may_run(kind).await? && self.look_for_repeat(kind, true).await?) {
                return Ok(false);
            }
            if sql::shows_position(kind, text) && self.txn.block != Block::Failed {
                self.open_hidden_block();
                self.publish_position();
            }
        }
        Ok(true)
    }

    /// How many of the leading statements can go to the server as they are, in one Query.
    fn run_together(&self, text: &[u8], statements: &[Statement]) -> usize {
        let mut block = self.txn.block;
        // Statements of ours may have to come after these, and before the next.
        let settings = &self.settings;
        let is_watched = settings.is_provisional
            || settings.has_request_id
            || sql::shows_position(&Kind::Read, text_of(text, statements));
        let mut is_after_local = false;
        let passes = |statement: &&Statement| match statement.kind {
            Kind::Begin | Kind::Savepoint if is_watched || block == Block::Failed => false,
            // The look for a repeat comes right before the first write.
            Kind::Local if settings.has_request_id && self.txn.is_repeat.is_none() => {
                is_after_local = true;
                !self.needs_own_handling(
                    &Kind::Local,
                    text_of(text, std::slice::from_ref(statement)),
                )
            }
            _ if is_after_local => false,
            Kind::Begin if block == Block::None => {
                block = Block::Open;
                true
            }
            Kind::Begin | Kind::Savepoint => block.is_explicit(),
            ref kind => {
                !self.needs_own_handling(kind, text_of(text, std::slice::from_ref(statement)))
            }
        };
        // A held cursor is judged at commit by the text of the whole Query that declared it.
        let holds_cursor = |statement: &Statement| {
            let own_text = text_of(text, std::slice::from_ref(statement));
            sql::holds_cursor(&statement.kind, own_text, self.client.dialect())
        };
        if statements.first().is_some_and(holds_cursor) {
            return 1;
        }
        statements
            .iter()
            .take_while(|statement| !holds_cursor(statement))
            .take_while(passes)
            .count()
    }

    async fn run_piece_alone(
        &mut self,
        kind: &Kind,
        source: Source<'_>,
        whole_query: bool,
    ) -> Flow {
        self.txn.commit_would_split = whole_query && self.txn.block == Block::None;
        let shares_transaction =
            matches!(source, Source::Query { .. }) && (!whole_query || self.has_unchecked_batch());
        if matches!(kind, Kind::Deallocate(_) | Kind::ConcurrentIndex) && shares_transaction {
            self.open_hidden_block();
        }
        self.run_alone(kind, source).await
    }

    fn send_together(&mut self, piece: &[Statement], source: Source<'_>, whole_query: bool) {
        piece.iter().for_each(|statement| self.txn.note(&statement.kind));
        let all_are = |kind: Kind| piece.iter().all(|statement| statement.kind == kind);
        let opens_block = piece.iter().any(|statement| statement.kind == Kind::Begin);
        if self.txn.block == Block::None && !opens_block && matches!(source, Source::Query { .. }) {
            let may_commit_unchecked = whole_query
                && !self.txn.may_have_written
                && (!self.txn.has_read || (all_are(Kind::Read) && self.may_commit_unchecked()));
            if !may_commit_unchecked {
                self.open_hidden_block();
                self.txn.commit_would_split = whole_query && piece.len() == 1;
            }
        }
        self.send(source);
    }

    /// PostgreSQL runs no part of a Query with a syntax error anywhere. The server finds those in
    /// the first piece by itself; for the `later` ones, another connection is asked.
    async fn would_parse(&mut self, text: &[u8], later: &[Statement]) -> Flow<bool> {
        let is_well_formed = |statement: &Statement| {
            matches!(statement.kind, Kind::Begin | Kind::Commit { .. } | Kind::Rollback { .. })
        };
        // A comment can hold bytes that are not valid in the client's encoding.
        if later.iter().all(is_well_formed) && text_of(text, later).is_ascii() {
            return Ok(true);
        }
        let encoding =
            String::from_utf8_lossy(self.client.setting(b"client_encoding").unwrap_or_default());
        let conforming = self.client.dialect().standard_conforming_strings;
        let parses = self.term.admin.parses(text, &encoding, conforming).await;
        parses.map_err(|_| errors::server_lost().into())
    }

    async fn finish_query(&mut self, is_single: bool) -> Flow {
        if is_single
            && self.failure.is_none()
            && self.txn.block == Block::Hidden
            && self.batch_is_block()
        {
            self.ready_as(Block::Open);
            return Ok(());
        }
        let is_open =
            self.txn.block == Block::Hidden || self.has_unchecked_batch() || self.lost_implicit();
        if self.failure.is_none() && is_open {
            // PostgreSQL commits before it sends the last tag, and sends an error in its place.
            let tag = self.client.drop_tag();
            Box::pin(self.commit(Ending::Implicit)).await?;
            if let Some(tag) = tag.filter(|_| self.failure.is_none()) {
                self.client.hold_tag(tag);
            }
        }
        self.finish_request().await
    }

    /// Whether statements that may have written are waiting for their implicit commit.
    fn has_unchecked_batch(&self) -> bool {
        self.txn.block == Block::None && (self.txn.may_have_written || self.txn.has_read)
    }

    fn lost_implicit(&self) -> bool {
        self.txn.lost && self.txn.block == Block::None
    }
}

fn text_of<'a>(text: &'a [u8], statements: &[Statement]) -> &'a [u8] {
    let range = statements.first().zip(statements.last());
    range.and_then(|(first, last)| text.get(first.range.start..last.range.end)).unwrap_or_default()
}

/// PostgreSQL reads a whole Query with the settings in force at its start, but we send its later
/// pieces under those that the earlier ones left.
fn reads_the_same(text: &[u8], before: Dialect, now: Dialect) -> bool {
    (before.encoding == now.encoding || text.is_ascii())
        && (before.standard_conforming_strings == now.standard_conforming_strings
            || !text.contains(&b'\\'))
}
