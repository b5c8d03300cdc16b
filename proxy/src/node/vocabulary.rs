//! The functions and views of the database that decide whether a statement is a plain read.

use sql_triggers::Names;

use crate::sql::{self, Dialect, Kind, Known, Statement};

pub struct Vocabulary {
    /// Changes whenever a statement might be judged differently.
    pub edition: u64,
    known: Known,
    outdated: bool,
}

impl Vocabulary {
    pub(super) fn known(edition: u64, names: Names) -> Self {
        let bytes = |names: Vec<String>| names.into_iter().map(String::into_bytes).collect();
        let known = Known {
            harmless_functions: bytes(names.harmless_functions),
            risky_relations: bytes(names.risky_relations),
        };
        Self { edition, known, outdated: false }
    }

    /// Stands in from a schema change until the catalog was read again.
    pub(super) fn outdated(edition: u64) -> Self {
        Self { edition, known: Known::default(), outdated: true }
    }

    pub(super) fn is_outdated(&self) -> bool {
        self.outdated
    }

    pub fn split(&self, text: &[u8], dialect: Dialect) -> Vec<Statement> {
        let mut statements = sql::split(text, dialect, &self.known);
        if self.outdated {
            // Any name could now be a view that writes.
            for statement in &mut statements {
                if matches!(statement.kind, Kind::Read | Kind::Write { .. }) {
                    statement.kind = Kind::Write { opaque: true };
                }
            }
        }
        statements
    }
}
