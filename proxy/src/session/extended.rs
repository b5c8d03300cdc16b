//! The extended query protocol.
//!
//! PostgreSQL keeps a batch's implicit transaction open until its Sync. So a write needs no hidden
//! BEGIN here: the session holds the Sync back until the commit is certified.

use super::commit::Ending;
use super::control::Source;
use super::prepared::{Prepared, Table};
use super::replies::{Request, Route};
use super::transaction::Block;
use super::{Flow, Session, errors};
use crate::sql::{self, Kind};
use crate::wire::frame::Frame;
use crate::wire::view;

impl Session {
    pub(super) fn parse(&mut self, frame: &Frame) -> Flow {
        let (name, text) = view::two_strings(frame.body()).ok_or_else(errors::bad_format)?;
        let edits = self.replies.edits.clone();
        let prepared = Prepared::new(text, edits, self.client.dialect(), &self.term.vocabulary());
        let undo = self.names.set(Table::Statements, name, Some(prepared));
        self.forward(frame, Request::Parse, Some(undo));
        Ok(())
    }

    pub(super) async fn bind(&mut self, frame: &Frame) -> Flow {
        let (portal, name) = view::two_strings(frame.body()).ok_or_else(errors::bad_format)?;
        let prepared = self.names.statement(name, self.client.dialect(), &self.term.vocabulary());
        self.replies.edits = prepared.edits.clone();
        if self.may_run(&prepared.kind).await? {
            let undo = self.names.set(Table::Portals, portal, Some(prepared));
            self.forward(frame, Request::Bind, Some(undo));
        }
        Ok(())
    }

    pub(super) fn describe(&mut self, frame: &Frame) -> Flow {
        view::target(frame.body()).ok_or_else(errors::bad_format)?;
        self.forward(frame, Request::Describe, None);
        Ok(())
    }

    pub(super) fn close(&mut self, frame: &Frame) -> Flow {
        let (kind, name) = view::target(frame.body()).ok_or_else(errors::bad_format)?;
        let table = if kind == b'S' { Table::Statements } else { Table::Portals };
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
        self.rerun.note(kind);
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
        if !self.client.next_is_sync() {
            self.rerun.give_up();
            self.settle().await?;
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
            Block::None => txn.may_have_written || txn.lost || (txn.has_read && !self.rerun.arm()),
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
        self.ready_or_repeat();
        Ok(())
    }
}
