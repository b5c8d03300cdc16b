//! Statements that the session itself runs on the client's connection.

use sql_triggers::{Call, calls};

use super::replies::{Request, Route};
use super::transaction::Block;
use super::{Failure, Flow, Session};
use crate::wire::frame;
use crate::wire::messages::{self, ServerError};

/// Names our statement and portal, so that the client's unnamed ones stay as they are.
const NAME: &[u8] = b"chorus.hidden";

impl Session {
    pub(super) fn call(&mut self, call: &Call, route: Route) {
        self.send_hidden(call.sql.as_bytes(), &call.params, route);
    }

    pub(super) fn hidden(&mut self, sql: &str, route: Route) {
        self.send_hidden(sql.as_bytes(), &[], route);
    }

    /// The statement is parsed anew each time. One kept under a known name could be replaced by the
    /// client, which would then be handed the node's secret as a parameter.
    pub(super) fn send_hidden(&mut self, sql: &[u8], parameters: &[Vec<u8>], route: Route) {
        // An error skips the Closes behind it, so an earlier statement may have left either.
        self.close_hidden(b'P', NAME, route);
        self.close_hidden(b'S', NAME, route);
        messages::parse(&mut self.server.output, NAME, sql, parameters.len());
        self.replies.expect(Request::Parse, route);
        messages::bind(&mut self.server.output, NAME, parameters);
        self.replies.expect(Request::Bind, route);
        // The portal outlives it. Closed now, it stays out of pg_prepared_statements even on failure.
        self.close_hidden(b'S', NAME, route);
        messages::execute(&mut self.server.output, NAME);
        self.replies.expect(Request::Execute, route);
        self.close_hidden(b'P', NAME, route);
    }

    pub(super) fn close_hidden(&mut self, kind: u8, name: &[u8], route: Route) {
        messages::close(&mut self.server.output, kind, name);
        self.replies.expect(Request::Close, route);
    }

    /// Sends a Sync and settles. Outside a block this commits what ran since the last one.
    pub(super) async fn synchronize(&mut self, route: Route) -> Flow {
        frame::put(&mut self.server.output, b'S', &[]);
        self.replies.expect(Request::Sync, route);
        self.settle().await
    }

    /// Keeps the server from committing by itself at the end of the client's next statement.
    pub(super) fn open_hidden_block(&mut self) {
        if self.txn.block == Block::None {
            self.hidden("BEGIN", Route::Deputy { tag: false });
            self.txn.block = Block::Hidden;
        }
    }

    /// Fails the client's next statement without running it, and the transaction with it.
    pub(super) async fn refuse(&mut self, error: ServerError) -> Flow {
        self.call(&calls::fail(), Route::Silent);
        self.settle().await?;
        self.replies.error = None;
        self.report(&error.frame(), Failure::Clients);
        Ok(())
    }
}
