//! Splits a client's SQL text into statements and says what each may do.
//!
//! Nothing here validates SQL: the server does. Valid text is split exactly where the server splits
//! it, and a statement that is not understood counts as an opaque write.

mod advisory;
mod classify;
mod clauses;
mod dialect;
mod effects;
mod lexer;
mod locking;
mod look_up;
mod mentions;
mod name;
mod purity;
mod reach;
pub mod rewrite;
mod split;
mod targets;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::ops::Range;

pub use advisory::redirect_locks;
pub use dialect::{Dialect, Encoding};
pub use locking::{hidden_locks, lock_notes, locks};
pub use look_up::{Parameter, Run};
pub use mentions::{
    Sight, changes_settings, has_lasting_effects, is_set_local, sets, shows_position, sight,
};
pub use purity::{Purity, may_read_clock};
pub use reach::Catalog;
pub use split::split;
pub use targets::{MAX_TARGETS, Targets, nested_targets, targets};

/// Whether a statement is a DO or a CALL, the two that can commit while they run.
pub fn is_procedural(statement: &[u8], dialect: Dialect) -> bool {
    start_of(statement, dialect).eat_any(&["do", "call"])
}

/// Whether a statement is a DECLARE ... WITH HOLD.
pub fn holds_cursor(kind: &Kind, statement: &[u8], dialect: Dialect) -> bool {
    matches!(kind, Kind::Write { .. }) && start_of(statement, dialect).eat(&["declare"])
}

/// Whether a text has a SET TRANSACTION SNAPSHOT.
pub fn imports_snapshot(text: &[u8], dialect: Dialect) -> bool {
    let imports = |statement: &Vec<clauses::Item<'_>>| matches!(&statement[..], [set, .., a, b, _] if set.is("set") && a.is("transaction") && b.is("snapshot"));
    rewrite::mentions(text, "snap") && clauses::statements(text, dialect).iter().any(imports)
}

/// The prepared statement that an EXECUTE runs.
pub fn executed_name(statement: &[u8], dialect: Dialect) -> Option<Vec<u8>> {
    let mut lexer = start_of(statement, dialect);
    lexer.take_if(|first| first.is("execute"))?;
    Some(name::Name::of(lexer.next()?, dialect.encoding).bytes().to_vec())
}

/// A lexer past the empty statements that were folded into this one.
fn start_of(statement: &[u8], dialect: Dialect) -> lexer::Lexer<'_> {
    let mut lexer = lexer::Lexer::new(statement, dialect);
    while lexer.eat_symbol(b';') {}
    lexer
}

/// What the catalog says about names, each as stored there (unquoted, in UTF-8).
#[derive(Clone, Debug, Default)]
pub struct Known {
    /// Functions of `pg_catalog` that write nothing.
    pub harmless_functions: HashSet<Vec<u8>>,
    /// Views that may write when read.
    pub risky_relations: HashSet<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Statement {
    /// From its leading comments to its semicolon, inclusive. The last one runs to the text's end.
    pub range: Range<usize>,
    pub kind: Kind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A query that calls only harmless functions, or SHOW.
    Read,
    /// Changes nothing that is replicated, and may depend on being outside a transaction block.
    /// Malformed transaction control is also here, for the server to reject.
    Local,
    /// May write rows. If `opaque`, it runs code that may do anything else as well.
    Write {
        opaque: bool,
    },
    Copy {
        opaque: bool,
    },
    Begin,
    Commit {
        chain: bool,
    },
    Rollback {
        chain: bool,
    },
    /// SAVEPOINT, RELEASE or ROLLBACK TO.
    Savepoint,
    /// Drops the named prepared statement, or all of them (DEALLOCATE ALL, DISCARD ALL).
    Deallocate(Option<Vec<u8>>),
    /// DDL, TRUNCATE or SELECT INTO, on temporary objects too.
    Schema,
    /// CREATE INDEX CONCURRENTLY or DROP INDEX CONCURRENTLY.
    ConcurrentIndex,
    /// Cannot be replicated.
    Refused(Refusal),
}

/// The text of the error that a refused statement gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub message: &'static str,
    pub hint: &'static str,
}
