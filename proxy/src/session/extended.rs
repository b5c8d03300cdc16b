//! The extended query protocol.
//!
//! PostgreSQL keeps a batch's implicit transaction open until its Sync. So a write needs no hidden
//! BEGIN here: the session holds the Sync back until the commit is certified.

use super::commit::Ending;
use super::control::Source;
use super::freshness::Upcoming;
use super::prepared::{Prepared, Table};
use super::replies::{Request, Route};
use super::transaction::Block;
use super::transcript::Mode;
use super::{Flow, Session, errors};
use crate::sql::{self, Kind};
use crate::wire::frame::{self, Frame};
use crate::wire::view;

impl Session {
    pub(super) async fn parse(&mut self, frame: &Frame) -> Flow {
        let (name, text) = view::two_strings(frame.body()).ok_or_else(errors::bad_format)?;
        let types = frame.body().get(name.len() + text.len() + 2..).unwrap_or_default();
        let edits = self.replies.edits.clone();
        let prepared =
            Prepared::new(text, types, edits, self.client.dialect(), &self.term.vocabulary());
        let upcoming = Upcoming { statements: &[(&prepared.kind, &prepared.text)], runs: false };
        if !self.catch_up(upcoming, |it| it.binds_only(Some(name))).await? {
            return Ok(());
        }
        if name.is_empty() {
            self.names.set(Table::Unparsed, name, None);
        }
        self.parse_again(name);
        let undo = self.names.set(Table::Statements, name, Some(prepared));
        self.forward(frame, Request::Parse, Some(undo));
        Ok(())
    }

    pub(super) async fn bind(&mut self, frame: &Frame) -> Flow {
        let (portal, name) = view::two_strings(frame.body()).ok_or_else(errors::bad_format)?;
        let prepared = self.names.statement(name, self.client.dialect(), &self.term.vocabulary());
        self.replies.edits = prepared.edits.clone();
        let Prepared { kind, text, .. } = &*prepared;
        let upcoming = Upcoming { statements: &[(kind, text)], runs: true };
        if self.catch_up(upcoming, |it| it.binds_only(None)).await?
            && self.may_run(kind).await?
            && self.look_for_repeat(kind, false).await?
        {
            self.parse_again(name);
            if sql::shows_position(kind, text) && self.txn.block != Block::Failed {
                self.publish_position();
            }
            self.trail_bind(&prepared, frame);
            let undo = self.names.set(Table::Portals, portal, Some(prepared));
            self.forward(frame, Request::Bind, Some(undo));
        }
        Ok(())
    }

    /// Whether the batch is known to end with no further statement, but for one Bind of `name`.
    fn binds_only(&self, mut name: Option<&[u8]>) -> bool {
        let mut upcoming = self.client.pipe.input.upcoming().skip_while(|&(tag, body)| match tag {
            b'B' => name
                .take()
                .is_some_and(|name| view::two_strings(body).is_some_and(|it| it.1 == name)),
            tag => b"DECH".contains(&tag),
        });
        self.recording.peek().is_none() && upcoming.next().is_some_and(|(tag, _)| tag == b'S')
    }

    /// Gives the server back a statement that a replay has closed.
    pub(super) fn parse_again(&mut self, name: &[u8]) {
        if let Some(prepared) = self.names.unparsed(name) {
            let parts = [name, &[0], &prepared.text, &[0], &prepared.parameter_types];
            frame::put(&mut self.server.output, b'P', &parts);
            // If the server is skipping, it will not see this either.
            if !self.replies.skipping {
                let undo = self.names.set(Table::Unparsed, name, None);
                self.replies.expect_or_undo(
                    Request::Parse,
                    Route::Deputy { tag: false },
                    Some(undo),
                );
            }
        }
    }

    pub(super) async fn describe(&mut self, frame: &Frame) -> Flow {
        if let (b'S', name) = view::target(frame.body()).ok_or_else(errors::bad_format)? {
            // The server may analyse the statement again, with a snapshot.
            if let (_, Some(prepared)) = self.names.meaning(name) {
                let statements = &[(&prepared.kind, &*prepared.text)];
                let upcoming = Upcoming { statements, runs: false };
                if !self.catch_up(upcoming, |it| it.binds_only(Some(name))).await? {
                    return Ok(());
                }
            }
            self.parse_again(name);
        }
        self.forward(frame, Request::Describe, None);
        Ok(())
    }

    pub(super) fn close(&mut self, frame: &Frame) -> Flow {
        let (kind, name) = view::target(frame.body()).ok_or_else(errors::bad_format)?;
        let table = if kind == b'S' { Table::Statements } else { Table::Portals };
        if table == Table::Statements {
            self.names.set(Table::Unparsed, name, None);
        }
        let undo = self.names.set(table, name, None);
        self.forward(frame, Request::Close, Some(undo));
        Ok(())
    }

    pub(super) async fn execute(&mut self, frame: &Frame) -> Flow {
        // The server never sees this message if it runs a COMMIT.
        let Some((portal, [_, _, _, _])) = view::string(frame.body()) else {
            return Err(errors::bad_format().into());
        };
        let prepared = self.names.portal(portal);
        self.replies.edits = prepared.edits.clone();
        let text = &*prepared.text;
        let refusal = self.names.refusal(&prepared.kind, text, self.client.dialect());
        let kind = refusal.as_ref().unwrap_or(&prepared.kind);
        self.recording.note(kind);
        if !self.may_run(kind).await? {
            return Ok(());
        }
        // Outside a block a procedure could commit what no trigger sees, such as a new role.
        if *kind == (Kind::Write { opaque: true })
            && !self.txn.block.is_explicit()
            && sql::is_procedural(text, self.client.dialect())
        {
            self.open_hidden_block();
            self.txn.commit_would_split = true;
        }
        let source = Source::Execute { text, frame };
        if self.needs_own_handling(kind, text) {
            return Box::pin(self.run_alone(kind, source)).await;
        }
        self.txn.note(kind);
        self.send(source);
        // What follows a COPY is data or not, depending on its reply.
        if matches!(kind, Kind::Copy { .. }) { self.settle().await } else { Ok(()) }
    }

    pub(super) async fn flush(&mut self) -> Flow {
        // With a Sync right behind it, a Flush would only show a success tag before its commit.
        // A replay shows it all the same, if the client has seen it.
        if !(self.client.has_caught_up() && self.next_is_sync()) {
            self.settle().await?;
        }
        if !(self.client.has_caught_up() && self.next_is_sync()) {
            self.client.output();
            self.client.release();
        }
        Ok(())
    }

    pub(super) async fn sync(&mut self) -> Flow {
        if self.failure.is_none() && self.implicit_commit_needs_us() {
            Box::pin(self.commit(Ending::Implicit)).await?;
        } else if self.txn.block != Block::Hidden {
            self.synchronize(Route::CLIENT).await?;
        }
        self.finish_request().await
    }

    /// Whether the implicit transaction must be checked for writes before the server commits it.
    fn implicit_commit_needs_us(&mut self) -> bool {
        let txn = &self.txn;
        match txn.block {
            Block::None => {
                txn.may_have_written || txn.lost || (txn.has_read && !self.may_commit_unchecked())
            }
            Block::Hidden => true,
            Block::Open | Block::Failed => false,
        }
    }

    /// Leaves the server in step with the client, and tells the client that it may go on.
    pub(super) async fn finish_request(&mut self) -> Flow {
        if self.txn.block == Block::Hidden {
            Box::pin(self.rollback(false)).await?;
        }
        if self.replies.unsynced {
            self.synchronize(Route::Deputy { tag: false }).await?;
        }
        let is_seen = self.locks.is_some() && self.client.has_caught_up();
        self.review_locks(is_seen).await;
        self.review_channels().await?;
        if self.settings.is_stale && self.client.mode() == Mode::Live {
            Box::pin(self.refresh_settings_at_rest()).await?;
        }
        if self.vouching.is_some() {
            Box::pin(self.review_for_cache()).await?;
        }
        self.ready();
        Ok(())
    }
}
