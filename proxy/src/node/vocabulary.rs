//! The functions and views of the database that decide whether a statement is a plain read.

use std::sync::Arc;

use protocols::Space;
use sql_triggers::{Locks, Names};

use crate::sql::rewrite::Insertion;
use crate::sql::{self, Catalog, Dialect, Kind, Known, Statement};

pub struct Vocabulary {
    /// Changes whenever a statement might be judged differently.
    pub edition: u64,
    known: Arc<Known>,
    catalog: Arc<Catalog>,
    has_listening_code: bool,
    has_deferrable: bool,
    outdated: bool,
}

impl Vocabulary {
    pub(super) fn known(edition: u64, names: Names) -> Self {
        let bytes = |names: Vec<String>| names.into_iter().map(String::into_bytes).collect();
        let known = Known {
            harmless_functions: bytes(names.harmless_functions),
            risky_relations: bytes(names.risky_relations),
        };
        let catalog = Arc::new(Catalog::new(names.outline));
        Self {
            edition,
            known: Arc::new(known),
            catalog,
            has_listening_code: names.has_listening_code,
            has_deferrable: names.has_deferrable,
            outdated: false,
        }
    }

    /// Stands in from a schema change until the catalog was read again.
    pub(super) fn outdated(&self) -> Self {
        Self {
            edition: self.edition + 1,
            known: self.known.clone(),
            catalog: self.catalog.clone(),
            has_listening_code: true,
            has_deferrable: true,
            outdated: true,
        }
    }

    pub(super) fn is_outdated(&self) -> bool {
        self.outdated
    }

    /// Whether some routine may run LISTEN or UNLISTEN.
    pub fn may_listen(&self) -> bool {
        self.has_listening_code
    }

    /// Whether a trigger of the user's may be waiting for a commit.
    pub fn may_defer(&self) -> bool {
        self.has_deferrable
    }

    /// Goes by the last catalog, even if that is outdated.
    pub fn table_of(&self, space: Space) -> Option<&str> {
        self.catalog.table_of(space)
    }

    /// `None` while it is outdated.
    pub fn catalog(&self) -> Option<&Catalog> {
        (!self.outdated).then_some(&self.catalog)
    }

    /// The row spaces of all tables that one statement may read or write, or `None` if unknown.
    pub fn reach(&self, kind: &Kind, text: &[u8], dialect: Dialect) -> Option<Vec<Space>> {
        let mut reach = self.catalog()?.reach(kind, text, dialect)?;
        reach.named.append(&mut reach.linked);
        Some(reach.named.values().filter_map(|relation| relation.space).collect())
    }

    /// Goes by the last catalog even if that is outdated. Otherwise a statement that is prepared
    /// just after any schema change would lock coarsely for ever.
    pub fn lock_notes(&self, text: &[u8], dialect: Dialect) -> Vec<Insertion> {
        sql::lock_notes(text, dialect, &self.catalog)
    }

    /// While it is outdated, there may be more.
    pub fn locks(&self, text: &[u8], dialect: Dialect) -> Locks {
        sql::locks(text, dialect, &self.catalog)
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
