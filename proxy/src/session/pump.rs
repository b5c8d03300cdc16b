//! Moves bytes in all four directions at once, so that neither side can block the other.

use std::future::poll_fn;
use std::task::{Context, Poll};

use bytes::BufMut;

use super::prepared::Undo;
use super::replies::{Request, Route};
use super::{End, Flow, Session, errors};
use crate::wire::frame::{self, Frame};

/// A side is not read while the other has this many bytes waiting to be written.
const BACKLOG_LIMIT: usize = 256 << 10;
/// The client is not read while the server owes this many replies. They overflow the server's
/// 8 KiB send buffer, so it never waits for a Flush that we have not read.
const OWED_LIMIT: usize = 4096;

impl Session {
    /// Queues a frame of the client's for the server.
    pub(super) fn forward(&mut self, frame: &Frame, request: Request, undo: Option<Undo>) {
        if let Some(undo) = undo.as_ref().filter(|undo| undo.is_of_statement()) {
            self.recording.note_replaced(|| undo.meaning());
        }
        self.server.output.put_slice(frame.bytes());
        self.replies.expect_or_undo(request, Route::CLIENT, undo);
    }

    pub(super) fn server_has_room(&self) -> bool {
        self.server.output.len() < BACKLOG_LIMIT && self.replies.len() < OWED_LIMIT
    }

    /// Waits until the server has answered everything sent so far.
    pub(super) async fn settle(&mut self) -> Flow {
        while !self.replies.is_empty() {
            self.await_replies().await?;
        }
        Ok(())
    }

    /// Makes some progress towards the replies that are owed.
    pub(super) async fn await_replies(&mut self) -> Flow {
        if self.replies.copying_in {
            self.relay_copy_data()?;
        }
        if std::mem::take(&mut self.replies.needs_flush) {
            frame::put(&mut self.server.output, b'H', &[]);
        }
        if std::mem::take(&mut self.txn.must_cancel) && !self.shielded {
            self.cancel_statement().await;
        }
        self.step(self.replies.copying_in && self.server_has_room()).await
    }

    /// Waits until something happens on either side, and routes the replies that arrived.
    pub(super) async fn step(&mut self, read_client: bool) -> Flow {
        if self.server_gone {
            return Err(End::ServerLeft);
        }
        self.server.release();
        let stepped = poll_fn(|cx| match self.poll_sides(cx, read_client) {
            Ok(false) => Poll::Pending,
            progress => Poll::Ready(progress),
        });
        let outcome = stepped.await.and_then(|_| self.route_replies());
        self.server_gone = matches!(outcome, Err(End::ServerLeft));
        outcome
    }

    /// Returns whether anything happened that a caller may be waiting for.
    fn poll_sides(&mut self, cx: &mut Context<'_>, read_client: bool) -> Flow<bool> {
        self.poll_question(cx);
        self.poll_lease(cx)?;
        let mut progress = false;
        if self.server.has_released() {
            let was_full = !self.server_has_room();
            // A server that is gone may have said why, so only reading ends the session.
            if let Poll::Ready(Err(_)) = self.server.poll_write(cx) {
                self.server.discard();
            }
            progress |= was_full && self.server_has_room();
        }
        self.poll_client_write(cx)?;
        if self.shielded || self.client.backlog() < BACKLOG_LIMIT {
            progress |= self.server.poll_read(cx).map_err(|_| End::ServerLeft)?.is_ready();
        }
        // Replies come first: the client's end of stream must not cut off what it asked for.
        if read_client && !progress {
            progress = self.client.pipe.poll_read(cx).map_err(|_| self.client_left())?.is_ready();
            self.client.arrivals += u64::from(progress);
        }
        if !self.shielded
            && let Poll::Ready(seen) = self.blocking.poll_recv(cx)
        {
            self.note_blocking(seen.ok_or_else(errors::term_ended)?);
            progress = true;
        }
        Ok(progress)
    }

    fn poll_client_write(&mut self, cx: &mut Context<'_>) -> Flow {
        if self.client.pipe.has_released() && !self.client.gone {
            self.client.gone = matches!(self.client.pipe.poll_write(cx), Poll::Ready(Err(_)));
            // This may be the last thing a session does before a long silence.
            if self.replies.is_empty() {
                self.client.pipe.shrink();
            }
        }
        if self.client.gone {
            self.client.pipe.discard();
        }
        if self.client.gone && !self.shielded { Err(End::ClientLeft) } else { Ok(()) }
    }

    fn client_left(&self) -> End {
        if self.client.pipe.input.is_drained() {
            End::ClientLeft
        } else {
            errors::malformed("incomplete message from client").into()
        }
    }
}
