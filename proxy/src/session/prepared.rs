//! What each of the client's prepared statements and portals would do if executed.
//!
//! An entry lives as long as the server's own, so the server's memory bounds this one.

use std::collections::HashMap;
use std::sync::Arc;

use sql_triggers::Locks;

use super::errors;
use super::recording::Meaning;
use crate::node::Vocabulary;
use crate::sql::rewrite::Edits;
use crate::sql::{self, Dialect, Kind};

/// PostgreSQL ignores what follows this many bytes of a name.
const NAME_LIMIT: usize = 63;

pub struct Prepared {
    pub kind: Kind,
    /// As the server has it, after `edits`.
    pub text: Box<[u8]>,
    pub edits: Edits,
    /// What follows the text in its Parse message.
    pub parameter_types: Box<[u8]>,
    pub locks: Locks,
    /// The [`Vocabulary::edition`] by which `kind` was judged.
    edition: u64,
}

impl Prepared {
    pub fn new(
        text: &[u8],
        types: &[u8],
        edits: Edits,
        dialect: Dialect,
        vocabulary: &Vocabulary,
    ) -> Arc<Self> {
        // The server refuses to prepare more than one statement.
        let first = vocabulary.split(text, dialect).into_iter().next();
        let kind = first.map_or(Kind::Local, |statement| statement.kind);
        Arc::new(Self {
            kind,
            text: text.into(),
            parameter_types: types.into(),
            locks: vocabulary.locks(text, dialect),
            edits,
            edition: vocabulary.edition,
        })
    }

    /// Stands for what SQL's PREPARE or DECLARE made.
    fn unknown() -> Arc<Self> {
        Arc::new(Self {
            kind: Kind::Write { opaque: true },
            text: Box::default(),
            edits: Edits::default(),
            parameter_types: Box::default(),
            locks: Locks::default(),
            edition: 0,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    Statements,
    Portals,
    /// Statements that a replay has closed. They are parsed again when they are next used.
    Unparsed,
}

/// Puts back what a message replaced, if the server fails or skips that message.
pub struct Undo {
    table: Table,
    name: Vec<u8>,
    previous: Option<Arc<Prepared>>,
}

impl Undo {
    pub fn is_of_statement(&self) -> bool {
        self.table == Table::Statements
    }

    /// What the name meant before.
    pub fn meaning(&self) -> Meaning {
        (self.name.clone(), self.previous.clone())
    }
}

#[derive(Default)]
pub struct Names {
    unparsed: HashMap<Vec<u8>, Arc<Prepared>>,
    statements: HashMap<Vec<u8>, Arc<Prepared>>,
    portals: HashMap<Vec<u8>, Arc<Prepared>>,
}

impl Names {
    /// Gives a name a meaning, or with `None` takes it away.
    pub fn set(&mut self, table: Table, name: &[u8], meaning: Option<Arc<Prepared>>) -> Undo {
        let name = significant(name);
        let entries = match table {
            Table::Statements => &mut self.statements,
            Table::Portals => &mut self.portals,
            Table::Unparsed => &mut self.unparsed,
        };
        let previous = match meaning {
            Some(meaning) => entries.insert(name.to_vec(), meaning),
            None => entries.remove(name),
        };
        Undo { table, name: name.to_vec(), previous }
    }

    pub fn undo(&mut self, Undo { table, name, previous }: Undo) {
        self.set(table, &name, previous);
    }

    /// A statement, judged again if the schema has changed since it was parsed.
    pub fn statement(
        &mut self,
        name: &[u8],
        dialect: Dialect,
        vocabulary: &Vocabulary,
    ) -> Arc<Prepared> {
        let Some(prepared) = self.statements.get_mut(significant(name)) else {
            return Prepared::unknown();
        };
        if prepared.edition != vocabulary.edition {
            *prepared = Prepared::new(
                &prepared.text,
                &prepared.parameter_types,
                prepared.edits.clone(),
                dialect,
                vocabulary,
            );
        }
        prepared.clone()
    }

    pub fn meaning(&self, name: &[u8]) -> Meaning {
        (significant(name).to_vec(), self.statements.get(significant(name)).cloned())
    }

    pub fn has_statement(&self, name: &[u8]) -> bool {
        self.statements.contains_key(significant(name))
    }

    pub fn unparsed(&self, name: &[u8]) -> Option<Arc<Prepared>> {
        self.unparsed.get(significant(name)).cloned()
    }

    pub fn portal(&self, name: &[u8]) -> Arc<Prepared> {
        self.portals.get(significant(name)).cloned().unwrap_or_else(Prepared::unknown)
    }

    /// Parse can prepare transaction control, and SQL's EXECUTE would then run it behind our back.
    pub fn refusal(&self, kind: &Kind, text: &[u8], dialect: Dialect) -> Option<Kind> {
        if *kind != (Kind::Write { opaque: true }) {
            return None;
        }
        match &self.statements.get(&sql::executed_name(text, dialect)?)?.kind {
            Kind::Begin | Kind::Commit { .. } | Kind::Rollback { .. } | Kind::Savepoint => {
                Some(Kind::Refused(errors::EXECUTED_CONTROL))
            }
            refused @ Kind::Refused(_) => Some(refused.clone()),
            _ => None,
        }
    }

    /// Follows DEALLOCATE; `None` stands for all named statements.
    pub fn deallocate(&mut self, name: Option<&[u8]>) {
        match name {
            Some(name) => _ = self.statements.remove(significant(name)),
            None => self.statements.retain(|name, _| name.is_empty()),
        }
        self.unparsed.retain(|name, _| self.statements.contains_key(name));
    }

    pub fn forget_portals(&mut self) {
        self.portals.clear();
    }

    /// Follows a Query. Returns whether there was an unnamed statement.
    pub fn forget_unnamed(&mut self) -> bool {
        self.portals.remove(&[][..]);
        self.unparsed.remove(&[][..]);
        self.statements.remove(&[][..]).is_some()
    }
}

fn significant(name: &[u8]) -> &[u8] {
    name.get(..NAME_LIMIT).unwrap_or(name)
}
