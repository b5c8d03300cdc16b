//! Hands each of the server's replies to the client or to the session.

use bytes::BufMut;

use super::replay::Cause;
use super::replies::Route;
use super::transaction::Block;
use super::{End, Failure, Flow, Session, errors};
use crate::wire::frame::Frame;
use crate::wire::view::Report;

/// The tags of statements that leave no transaction open for a Sync. VACUUM does leave one.
const COMMIT_AT_ONCE: [&[u8]; 2] = [b"DISCARD ALL\0", b"ALTER SYSTEM\0"];

impl Session {
    /// Routes all replies that have arrived.
    pub(super) fn route_replies(&mut self) -> Flow {
        if let Some(part) = self.server.input.take_part() {
            self.client.output().put_slice(&part);
        }
        while let Some(header) = self.server.input.peek().map_err(|_| End::ServerLeft)? {
            let route = self.replies.route();
            if matches!((header.tag, route), (b'D' | b'd', Route::Client { .. })) {
                // Rows stream through, however large they are.
                self.server.input.pass_on(header, self.client.output());
            } else if let Some(frame) = self.server.input.take(header) {
                self.route_reply(frame, route);
            } else {
                break;
            }
        }
        self.client.release_if_full();
        Ok(())
    }

    fn route_reply(&mut self, frame: Frame, route: Route) {
        let tag = frame.tag();
        if matches!((tag, route), (b'C' | b's', Route::Client { .. }))
            && self.replies.in_extended_request()
        {
            self.txn.pipelined |= !COMMIT_AT_ONCE.contains(&frame.body());
        }
        if matches!(tag, b'C' | b's' | b'E' | b'Z') {
            self.asked = None;
        }
        match (tag, route) {
            (b'N', _) if self.take_question(Report(&frame)) => {}
            (b'E', _) => return self.route_error(frame, route),
            (b'N', _) => self.route_notice(&frame, route),
            (b'A', _) => self.client.notification(&frame),
            (b'S', _) => self.client.parameter_status(&frame),
            (b'Z', _) => self.note_status(frame.body().first().copied()),
            (b'K', _) => {
                self.client.send_settings();
                self.client.send(&frame);
                self.backend_key = Some(frame.detached());
            }
            (b'G', Route::Client { .. }) => {
                self.replies.copying_in = true;
                self.client.send_now(&frame);
            }
            (b'C' | b'I' | b'V', Route::Client { .. } | Route::Deputy { tag: true }) => {
                self.client.hold_tag(frame);
            }
            (_, Route::Client { .. }) => self.client.send(&frame),
            (b'D', Route::Silent) => self.replies.rows.push_back(frame),
            (_, Route::Deputy { .. } | Route::Silent) => {}
        }
        self.replies.received(tag);
    }

    fn route_notice(&mut self, frame: &Frame, route: Route) {
        let notice = Report(frame);
        let met_hidden_block = self.txn.block == Block::Hidden && notice.has_code("25001");
        match route {
            Route::Deputy { .. } if met_hidden_block => {
                let warning = notice.reworded("25P01", "there is no transaction in progress");
                self.client.send_now(&warning);
            }
            // The client's BEGIN met a block that the client does not know of.
            _ if met_hidden_block => {}
            Route::Client { offset } => self.client.send_now(&self.in_clients_text(notice, offset)),
            Route::Deputy { .. } => self.client.send_now(&as_at_commit(notice)),
            Route::Silent => {}
        }
    }

    fn route_error(&mut self, frame: Frame, route: Route) {
        let error = Report(&frame);
        if error.is_fatal() {
            self.last_words = Some(error.without_context());
            return;
        }
        let frame = match route {
            Route::Client { offset } => self.in_clients_text(error, offset),
            _ => frame,
        };
        let error = Report(&frame);
        self.note_unwinding();
        for undo in self.replies.failed() {
            self.names.undo(undo);
        }
        match route {
            Route::Silent => _ = self.replies.error.get_or_insert(error.without_context()),
            _ if self.wrote_unseen(error) => {
                self.note_loss(Cause::UnseenWrite);
                self.report(&frame, Failure::Clients);
            }
            Route::Client { .. } => self.report(&frame, Failure::Clients),
            Route::Deputy { .. } => self.report(&as_at_commit(error), Failure::Ours),
        }
    }

    /// Fails the current request, unless it has failed already.
    pub(super) fn report(&mut self, frame: &Frame, failure: Failure) {
        if self.failure.is_some() {
            return;
        }
        let error = Report(frame);
        let cancelled_by_us = self.txn.was_cancelled && error.has_code("57014");
        // Savepoints, portals and tables went with a lost transaction; their errors would mislead.
        if cancelled_by_us || (self.txn.lost && !error.has_code("25P02")) {
            self.note_loss(Cause::Conflict);
            self.client.send_now(&errors::gave_way().frame());
        } else if self.txn.is_repeat == Some(true) && !error.has_code("25P02") {
            self.client.send_now(&errors::repeated_request().frame());
        } else if self.txn.commit_would_split && error.has_code("2D000") {
            self.client.send_now(&errors::commit_in_procedure().frame());
        } else {
            self.client.send_now(frame);
        }
        self.failure = Some(failure);
        self.txn.trail.spoil();
    }

    /// Settles, and fails the current request if a silent statement failed. Returns whether the
    /// request is still sound.
    pub(super) async fn confirm(&mut self) -> Flow<bool> {
        self.settle().await?;
        if let Some(error) = self.replies.error.take() {
            self.report(&error, Failure::Ours);
        }
        Ok(self.failure.is_none())
    }
}

/// Takes our own call out of the context of what a deferred trigger reports.
fn as_at_commit(report: Report<'_>) -> Frame {
    report.without_callers(&["chorus.run_deferred()", "SET CONSTRAINTS ALL IMMEDIATE"])
}
