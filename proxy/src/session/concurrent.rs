//! CREATE and DROP INDEX CONCURRENTLY.
//!
//! Neither can run as it is, because it commits as it goes. A creation becomes a start step, a build
//! on every node, and a finish step. A drop, or a creation that needs no build, runs without the word.

use sql_triggers::{BuildId, Call, IndexPlan, calls};

use super::commit::Ending;
use super::control::Source;
use super::replies::Route;
use super::transaction::Block;
use super::{Flow, Session, errors};
use crate::sql::{self, Kind, Targets};
use crate::wire::frame::Frame;
use crate::wire::view;

impl Session {
    pub(super) async fn change_index_concurrently(&mut self, source: Source<'_>) -> Flow {
        let txn = &self.txn;
        if txn.block != Block::None || txn.may_have_written || txn.has_read {
            // The server refuses it inside a block, in its own words.
            self.open_hidden_block();
            return self.change_schema(&Kind::Schema, source).await;
        }
        if !self.confirm().await? {
            return Ok(());
        }
        let text = source.text();
        if !self.begin_step(text, &Targets::default()).await? {
            return Ok(());
        }
        let Some(plan) = self.value_of(&calls::plan_index(&self.term.secret, text)).await? else {
            return Ok(());
        };
        match IndexPlan::parse(&plan) {
            Ok(IndexPlan::Plain(statement)) => self.run_plainly(&statement).await,
            Ok(IndexPlan::Build { id, table }) => self.create_index(text, id, table).await,
            Err(error) => self.refuse(errors::internal(error)).await,
        }
    }

    /// Opens a transaction of our own, in which the text counts as the client's schema change.
    async fn begin_step(&mut self, text: &[u8], targets: &Targets) -> Flow<bool> {
        self.rollback(false).await?;
        self.enter_transaction();
        self.hidden("BEGIN ISOLATION LEVEL READ COMMITTED", Route::Deputy { tag: false });
        self.txn.block = Block::Hidden;
        self.announce(&Kind::Schema, text, targets).await
    }

    /// `None` if the call failed, which the client has then been told.
    async fn value_of(&mut self, call: &Call) -> Flow<Option<Vec<u8>>> {
        self.call(call, Route::Silent);
        let sound = self.confirm().await?;
        let row = self.replies.rows.drain(..).next().filter(|_| sound);
        Ok(row.map(|row| view::first_column(row.body()).unwrap_or_default().to_vec()))
    }

    async fn run_plainly(&mut self, statement: &[u8]) -> Flow {
        if !self.begin_step(statement, &sql::targets(statement, self.client.dialect())).await? {
            return Ok(());
        }
        self.send_hidden(statement, &[], Route::Deputy { tag: true });
        if self.confirm().await? {
            let tag = self.client.drop_tag();
            if let (true, Some(tag)) = (self.commit_step().await?, tag) {
                self.client.hold_tag(tag);
            }
        }
        Ok(())
    }

    async fn commit_step(&mut self) -> Flow<bool> {
        self.commit(Ending::Implicit).await?;
        Ok(self.failure.is_none())
    }

    async fn create_index(&mut self, text: &[u8], id: BuildId, table: Vec<u8>) -> Flow {
        let (node, term) = (self.node.clone(), self.term.clone());
        match self.build_index(text, &id, table).await {
            Ok(true) => self.client.hold_tag(Frame::new(b'C', &[b"CREATE INDEX\0"])),
            Ok(false) => {
                self.rollback(false).await?;
                term.builds.disown(&id).await.map_err(|_| errors::server_lost())?;
                // Done now, so that the client's next try finds the table free.
                node.cancel_build(&id).await;
            }
            Err(end) => {
                // Not awaited: the backend may hold the build's row until this session has ended.
                tokio::spawn(async move { term.builds.disown(&id).await });
                return Err(end);
            }
        }
        Ok(())
    }

    /// Commits the start step, waits for this node's build, and commits the finish step.
    async fn build_index(&mut self, text: &[u8], id: &BuildId, table: Vec<u8>) -> Flow<bool> {
        let term = self.term.clone();
        if !self.commit_step().await? {
            return Ok(false);
        }
        term.builds.launch().await.map_err(|_| errors::server_lost())?;
        self.call(&calls::await_index(&term.secret, id), Route::Silent);
        Ok(self.confirm().await?
            && self.begin_step(text, &Targets { temporary: false, names: vec![table] }).await?
            && self.value_of(&calls::finish_index(&term.secret, id)).await?.is_some()
            && self.commit_step().await?)
    }
}
