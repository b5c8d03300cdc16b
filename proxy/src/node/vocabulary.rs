//! The functions and views of the database that decide whether a statement is a plain read.

use std::sync::Arc;

use sql_triggers::Names;

use crate::sql::{self, Dialect, Kind, Known, Statement};

pub struct Vocabulary {
    /// Changes whenever a statement might be judged differently.
    pub edition: u64,
    known: Arc<Known>,
    outdated: bool,
}

impl Vocabulary {
    pub(super) fn known(edition: u64, names: Names) -> Self {
        let bytes = |names: Vec<String>| names.into_iter().map(String::into_bytes).collect();
        let known = Known {
            harmless_functions: bytes(names.harmless_functions),
            risky_relations: bytes(names.risky_relations),
        };
        Self { edition, known: Arc::new(known), outdated: false }
    }

    /// Stands in from a schema change until the catalog was read again.
    pub(super) fn outdated(&self) -> Self {
        Self { edition: self.edition + 1, known: self.known.clone(), outdated: true }
    }

    pub(super) fn is_outdated(&self) -> bool {
        self.outdated
    }

    pub fn split(&self, text: &[u8], dialect: Dialect) -> Vec<Statement> {
        let mut statements = sql::split(text, dialect, &self.known);
        if self.outdated {
            // Any name could now be a view that writes.
            for statement in &mut statements {
                if statement.kind == Kind::Read {
                    statement.kind = Kind::Write { opaque: false };
                }
            }
        }
        statements
    }
}
