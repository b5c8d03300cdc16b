//! Statements that the session handles one by one, whichever protocol they come by: transaction
//! control above all.

use super::commit::Ending;
use super::replies::{Request, Route};
use super::transaction::Block;
use super::{Flow, Session, errors};
use crate::sql::{self, Kind};
use crate::wire::frame::Frame;
use crate::wire::messages;

/// The client's text, and how it asked for it to run.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// A piece of a Query that starts `offset` characters into it.
    Query {
        text: &'a [u8],
        offset: usize,
    },
    /// A Query of one statement without rows, which ends a batch that had no Sync. It goes by the
    /// extended protocol, since a hidden block would change how LOCK or SET LOCAL behave.
    Tail {
        text: &'a [u8],
    },
    Execute {
        text: &'a [u8],
        frame: &'a Frame,
    },
}

impl<'a> Source<'a> {
    pub fn text(self) -> &'a [u8] {
        let (Self::Query { text, .. } | Self::Tail { text } | Self::Execute { text, .. }) = self;
        text
    }
}

impl Session {
    pub(super) fn send(&mut self, source: Source<'_>) {
        self.note_unlocking(source.text());
        self.note_listening(source.text());
        match source {
            Source::Query { text, offset } => {
                messages::query(&mut self.server.output, text);
                self.replies.expect(Request::Query, Route::Client { offset });
            }
            Source::Tail { .. } => self.send_afresh(source),
            Source::Execute { frame, .. } => self.forward(frame, Request::Execute, None),
        }
    }

    /// Sends a statement whose portal went with a transaction that we ended.
    fn send_afresh(&mut self, source: Source<'_>) {
        match source {
            Source::Query { .. } => self.send(source),
            Source::Tail { text } | Source::Execute { text, .. } => {
                self.send_hidden(text, &[], Route::Deputy { tag: true })
            }
        }
    }

    /// Settles. Returns whether the request is still sound.
    async fn succeeds(&mut self) -> Flow<bool> {
        self.settle().await?;
        Ok(self.failure.is_none())
    }

    pub(super) fn needs_own_handling(&self, kind: &Kind, text: &[u8]) -> bool {
        let is_plain = match kind {
            Kind::Read | Kind::Local | Kind::Copy { .. } => true,
            Kind::Write { .. } => self.schema_targets(kind, text).is_none(),
            _ => false,
        };
        !is_plain || sql::changes_settings(kind, text, self.client.dialect())
    }

    pub(super) async fn run_alone(&mut self, kind: &Kind, source: Source<'_>) -> Flow {
        match kind {
            Kind::Begin => self.begin(source).await,
            &Kind::Commit { chain } => match self.txn.block {
                Block::Open => self.commit(Ending::Statement { chain }).await,
                Block::Failed => self.client_rollback(source, chain).await,
                Block::None | Block::Hidden if chain => self.fail_outside_block(source).await,
                Block::None | Block::Hidden => self.commit_outside_block(source).await,
            },
            &Kind::Rollback { chain } => self.client_rollback(source, chain).await,
            Kind::Savepoint if self.txn.block == Block::Hidden => {
                self.fail_outside_block(source).await
            }
            Kind::Savepoint => {
                self.settings.may_have_reverted();
                self.send(source);
                if self.txn.block == Block::Failed {
                    self.txn.block = Block::Open;
                }
                Ok(())
            }
            Kind::Deallocate(name) => self.deallocate(source, name.as_deref()).await,
            Kind::Refused(refusal) => self.refuse(errors::refused(refusal)).await,
            Kind::ConcurrentIndex => self.change_index_concurrently(source).await,
            _ if self.schema_targets(kind, source.text()).is_none() => {
                self.change_settings(kind, source).await
            }
            _ => self.change_schema(kind, source).await,
        }
    }

    async fn begin(&mut self, source: Source<'_>) -> Flow {
        self.send(source);
        // A hidden block becomes the client's, but only if this succeeds.
        if self.txn.block != Block::Hidden || self.succeeds().await? {
            self.txn.block = Block::Open;
            self.txn.commit_would_split = false;
        }
        Ok(())
    }

    /// COMMIT with no block commits the implicit transaction, and draws a warning from the server.
    async fn commit_outside_block(&mut self, source: Source<'_>) -> Flow {
        let txn = &self.txn;
        if txn.block == Block::None && !(txn.may_have_written || txn.has_read || txn.lost) {
            return self.end_by_client(source, false).await;
        }
        self.warn_of_no_block();
        self.commit(Ending::Statement { chain: false }).await
    }

    /// Has the client warned that it ends a block that it never opened. The warning must come
    /// before those of deferred triggers, and obey this transaction's `client_min_messages`. So the
    /// server is made to warn of a second BEGIN, and that warning is reworded on its way out.
    fn warn_of_no_block(&mut self) {
        self.open_hidden_block();
        self.hidden("BEGIN", Route::Deputy { tag: false });
    }

    /// Ends the implicit transaction, so that the server answers as it does outside any block.
    async fn fail_outside_block(&mut self, source: Source<'_>) -> Flow {
        if self.succeeds().await? {
            self.rollback(false).await?;
            self.send_afresh(source);
        }
        Ok(())
    }

    async fn client_rollback(&mut self, source: Source<'_>, chain: bool) -> Flow {
        match self.txn.block {
            Block::Hidden if chain => return self.fail_outside_block(source).await,
            Block::Hidden => self.warn_of_no_block(),
            _ => {}
        }
        self.end_by_client(source, chain).await
    }

    async fn end_by_client(&mut self, source: Source<'_>, chain: bool) -> Flow {
        self.send(source);
        if self.succeeds().await? {
            self.recording.give_up();
            self.end_transaction(if chain { Block::Open } else { Block::None });
        }
        Ok(())
    }

    async fn deallocate(&mut self, source: Source<'_>, name: Option<&[u8]>) -> Flow {
        match name {
            Some(name) => self.parse_again(name),
            // DISCARD ALL resets them.
            None => self.settings.is_stale = true,
        }
        self.send(source);
        if self.succeeds().await? {
            self.names.deallocate(name);
        }
        Ok(())
    }
}
