//! Reads a transaction's writeset out of its own backend, in bounded memory.

use protocols::{Key, Starts};
use sql_triggers::{Extraction, Hint, RequestId, calls};

use super::replies::Route;
use super::{Flow, Session, errors};
use crate::cluster::{Body, BodyBuilder};
use crate::wire::frame::Frame;
use crate::wire::messages::ServerError;
use crate::wire::view;

pub struct Writeset {
    pub starts: Starts,
    pub keys: Vec<Key>,
    pub body: Body,
    pub changes_schema: bool,
    pub request: Option<RequestId>,
}

impl Session {
    /// Fires the deferred triggers and extracts. `Ok(None)` means that nothing replicated was
    /// written, or that the request has failed. An error is yet to be reported.
    pub(super) async fn extract(&mut self) -> Flow<Result<Option<Writeset>, Frame>> {
        // Both this position and the one that extraction sees are read while the locks are known to
        // be held. One read later could include writes let in by the death of our backend.
        let applied = self.node.applied();
        let mut sink = self.take_entries().await?;
        if sink.as_ref().is_ok_and(|sink| sink.extraction.needs_run_deferred()) {
            self.needs_run_deferred = true;
            sink = self.take_entries().await?;
        }
        if let Ok(Sink { extraction, .. }) = &sink
            && self.replies.error.is_none()
        {
            self.has_temporary_schema |= extraction.has_temporary_schema();
            if let Some(error) = self.refusal_of_reads(extraction) {
                sink = Err(error);
            } else if let Some(call) = self.claims_call(extraction) {
                self.call(&call, Route::Silent);
                self.drain_into(&mut sink).await?;
            }
        }
        if let Some(error) = self.replies.error.take() {
            return Ok(Err(error));
        }
        let starts = Starts { begin: self.txn.begin, commit: applied };
        let writeset = match sink {
            Ok(_) if self.failure.is_some() => Ok(None),
            Ok(sink) => sink.finish(starts).await,
            Err(error) => Err(error),
        };
        Ok(writeset.map_err(|error| error.frame()))
    }

    async fn take_entries(&mut self) -> Flow<Result<Sink, ServerError>> {
        let hint = if self.txn.opaque {
            Hint::Opaque
        } else if self.needs_run_deferred || self.term.vocabulary().may_defer() {
            Hint::Plain
        } else {
            Hint::Undeferred
        };
        if hint != Hint::Undeferred {
            self.call(&calls::run_deferred(), Route::Deputy { tag: false });
        }
        self.call(&calls::extract(&self.term.secret, hint), Route::Silent);
        let mut sink = Ok(Sink { extraction: Extraction::new(), body: self.node.cluster.body() });
        self.drain_into(&mut sink).await?;
        Ok(sink)
    }

    async fn drain_into(&mut self, sink: &mut Result<Sink, ServerError>) -> Flow {
        while !self.replies.is_empty() {
            self.await_replies().await?;
            while let Some(row) = self.replies.rows.pop_front() {
                if let Ok(open) = sink
                    && let Err(error) = open.push(&row).await
                {
                    *sink = Err(error);
                }
            }
        }
        Ok(())
    }
}

struct Sink {
    extraction: Extraction,
    body: BodyBuilder,
}

impl Sink {
    async fn push(&mut self, row: &Frame) -> Result<(), ServerError> {
        let value = view::first_column(row.body()).unwrap_or_default();
        self.extraction.push(value).map_err(errors::internal)?;
        while let Some(chunk) = self.extraction.take_chunk() {
            self.body.push(chunk).await.map_err(errors::unspoolable)?;
        }
        Ok(())
    }

    async fn finish(mut self, starts: Starts) -> Result<Option<Writeset>, ServerError> {
        let Some(extracted) = self.extraction.finish().map_err(errors::internal)? else {
            return Ok(None);
        };
        for chunk in extracted.chunks {
            self.body.push(chunk).await.map_err(errors::unspoolable)?;
        }
        Ok(Some(Writeset {
            starts: Starts { commit: starts.commit.max(extracted.seen), ..starts },
            keys: extracted.keys,
            body: self.body.finish().await.map_err(errors::unspoolable)?,
            changes_schema: extracted.changes_schema,
            request: extracted.request,
        }))
    }
}
