//! What a transaction that wrote claims besides its writes: its locks, and if it is serializable
//! its reads. `docs/isolation.md` has the rules.

use std::sync::Arc;

use sql_triggers::{Call, Extraction, Locks, Reads, calls};

use super::prepared::Prepared;
use super::{Session, errors};
use crate::sql::rewrite::mentions;
use crate::sql::{self, Dialect, Kind, Parameter, Refusal, Run, Statement};
use crate::wire::frame::Frame;
use crate::wire::messages::ServerError;
use crate::wire::view;

/// Past either limit, a transaction counts as having read its tables whole.
const MAX_STATEMENTS: usize = 1000;
const MAX_BYTES: usize = 1 << 20;

const IMPORTED_SNAPSHOT: Refusal = Refusal {
    message: "pgchorus cannot keep writes SERIALIZABLE after SET TRANSACTION SNAPSHOT",
    hint: "Write in a separate transaction, or at REPEATABLE READ.",
};

/// What a transaction ran. Its isolation level is known only when it commits, so the statements
/// are just kept until then.
#[derive(Default)]
pub struct Trail {
    ran: Vec<(Ran, Dialect)>,
    bytes: usize,
    is_spoiled: bool,
    /// That of the vocabulary when the first statement ran.
    edition: Option<u64>,
    locks: Locks,
    /// Something ran while the vocabulary could not say whether it locks.
    is_unsure: bool,
    has_imported_snapshot: bool,
}

enum Ran {
    Query(Box<[u8]>),
    Bound(Arc<Prepared>, Box<[u8]>),
}

impl Trail {
    /// The statements no longer tell what was read. Even an error can show that a row exists.
    pub fn spoil(&mut self) {
        (self.is_spoiled, self.ran) = (true, Vec::new());
    }

    /// Notes code of which not even the name is known.
    pub fn note_unknown_code(&mut self) {
        self.is_unsure = true;
    }

    fn push(&mut self, bytes: usize, dialect: Dialect, ran: impl FnOnce() -> Ran) {
        self.bytes = self.bytes.saturating_add(bytes);
        if self.is_spoiled || self.ran.len() >= MAX_STATEMENTS || self.bytes > MAX_BYTES {
            self.spoil();
        } else {
            self.ran.push((ran(), dialect));
        }
    }
}

impl Session {
    pub(super) fn trail_query(&mut self, text: &[u8], statements: &[Statement]) {
        let dialect = self.client.dialect();
        let runs_query = statements.iter().any(|statement| runs_query(&statement.kind));
        if runs_query {
            self.txn.trail.push(text.len(), dialect, || Ran::Query(text.into()));
        }
        let locks = self.term.vocabulary().locks(text, dialect);
        self.trail_locks(text, &locks, runs_query);
    }

    pub(super) fn trail_bind(&mut self, prepared: &Arc<Prepared>, bind: &Frame) {
        let runs_query = runs_query(&prepared.kind);
        if runs_query {
            let bytes = prepared.text.len() + bind.body().len();
            let ran = || Ran::Bound(prepared.clone(), bind.body().into());
            self.txn.trail.push(bytes, self.client.dialect(), ran);
        }
        self.trail_locks(&prepared.text, &prepared.locks, runs_query);
    }

    fn trail_locks(&mut self, text: &[u8], locks: &Locks, runs_query: bool) {
        let trail = &mut self.txn.trail;
        if runs_query {
            let vocabulary = self.term.vocabulary();
            trail.edition.get_or_insert(vocabulary.edition);
            trail.is_unsure |= vocabulary.catalog().is_none();
        }
        trail.has_imported_snapshot |= sql::imports_snapshot(text, self.client.dialect());
        if !locks.is_empty() {
            trail.locks.merge(locks);
            if mentions(text, "prepare") {
                self.prepared_locks.merge(locks);
            }
        }
        // What SQL's PREPARE made has no text here, whether it is bound or named in an EXECUTE.
        if !self.prepared_locks.is_empty() && (text.is_empty() || mentions(text, "execute")) {
            trail.locks.merge(&self.prepared_locks);
        }
    }

    /// Reads count since the transaction began, but an imported snapshot is older than that.
    pub(super) fn refusal_of_reads(&self, extraction: &Extraction) -> Option<ServerError> {
        (extraction.is_serializable() && self.txn.trail.has_imported_snapshot)
            .then(|| errors::refused(&IMPORTED_SNAPSHOT))
    }

    /// The call that completes an extraction, unless the writes are all that there is to claim.
    pub(super) fn claims_call(&self, extraction: &Extraction) -> Option<Call> {
        if !extraction.has_written() {
            return None;
        }
        let mut locks = self.txn.trail.locks.clone();
        let is_unsure = self.txn.trail.is_unsure || (self.has_temporary_schema && self.txn.opaque);
        if is_unsure && !extraction.changes_schema() {
            locks.merge(&sql::hidden_locks());
        }
        let reads = extraction.is_serializable().then(|| self.reads().unwrap_or(Reads::Unknown));
        (reads.is_some() || !locks.is_empty())
            .then(|| calls::extract_claims(&self.term.secret, reads.as_ref(), &locks))
    }

    fn reads(&self) -> Option<Reads> {
        let vocabulary = self.term.vocabulary();
        let catalog = vocabulary.catalog()?;
        if self.txn.trail.is_spoiled
            || self.may_have_temporary_objects()
            || self.txn.trail.edition != Some(vocabulary.edition)
        {
            return None;
        }
        let stores_utf8 = self.client.setting(b"server_encoding") == Some(b"UTF8");
        let mut reads = Reads::none();
        for &(ref ran, dialect) in &self.txn.trail.ran {
            let (text, parameters) = match ran {
                Ran::Query(text) => (text, Vec::new()),
                Ran::Bound(prepared, bind) => {
                    (&prepared.text, parameters(&prepared.parameter_types, bind)?)
                }
            };
            for Statement { range, kind } in vocabulary.split(text, dialect) {
                let (text, parameters) = (text.get(range)?, &parameters[..]);
                Run { kind: &kind, text, parameters, dialect, stores_utf8 }
                    .add_reads(catalog, &mut reads)?;
            }
        }
        Some(reads)
    }
}

fn runs_query(kind: &Kind) -> bool {
    matches!(kind, Kind::Read | Kind::Write { .. } | Kind::Copy { .. })
}

/// Reads the end of a Parse message, and the body of a Bind.
pub(super) fn parameters<'a>(types: &[u8], bind: &'a [u8]) -> Option<Vec<Parameter<'a>>> {
    let types = types.get(2..)?.as_chunks().0;
    let (count, rest) = view::string(view::string(bind)?.1)?.1.split_first_chunk()?;
    let (formats, rest) = rest.split_at_checked(2 * usize::from(u16::from_be_bytes(*count)))?;
    let formats = formats.as_chunks::<2>().0;
    let (count, mut rest) = rest.split_first_chunk()?;
    let parameter = |index| {
        let length = i32::from_be_bytes(rest.split_off(..4)?.try_into().ok()?);
        let value = match usize::try_from(length) {
            Ok(length) => Some(rest.split_off(..length)?),
            Err(_) => None,
        };
        // A single format is that of all.
        let is_binary = formats.get(index).or(formats.first()) == Some(&[0, 1]);
        let declared = types.get(index).map_or(0, |oid| u32::from_be_bytes(*oid));
        Some(Parameter { declared, is_binary, value })
    };
    (0..usize::from(u16::from_be_bytes(*count))).map(parameter).collect()
}
