//! Finds the tables that a statement may touch, by looking up every name in it.
//!
//! Schemas are ignored, and a column or an alias that is named like a table counts as that table.
//! So the answer may hold too much, but never too little.

use std::collections::{BTreeMap, HashMap, HashSet};

use protocols::Space;
use sql_triggers::{Outline, Relation, RelationId};

use super::lexer::{Class, Lexer};
use super::name::Name;
use super::{Dialect, Kind};

/// An [`Outline`], arranged for look-ups.
#[derive(Debug, Default)]
pub struct Catalog {
    relations: HashMap<RelationId, Relation>,
    by_name: HashMap<Vec<u8>, Vec<RelationId>>,
    by_space: HashMap<Space, RelationId>,
    field_functions: HashSet<Vec<u8>>,
    locking_names: HashSet<Vec<u8>>,
    has_nameless_code: bool,
}

pub type Relations<'a> = BTreeMap<RelationId, &'a Relation>;

pub struct Reach<'a> {
    /// The relations that the statement names, and their parts.
    pub named: Relations<'a>,
    /// Those that its foreign keys may read or write.
    pub linked: Relations<'a>,
}

impl Catalog {
    pub fn new(outline: Outline) -> Self {
        let mut catalog = Self {
            field_functions: outline.field_functions.into_iter().map(String::into_bytes).collect(),
            locking_names: outline.locking_names.into_iter().map(String::into_bytes).collect(),
            has_nameless_code: outline.has_nameless_code,
            ..Self::default()
        };
        for relation in outline.relations {
            catalog
                .by_name
                .entry(relation.name.clone().into_bytes())
                .or_default()
                .push(relation.id);
            catalog.by_space.extend(relation.space.map(|space| (space, relation.id)));
            catalog.relations.insert(relation.id, relation);
        }
        catalog
    }

    /// `None` if it cannot be told.
    pub fn reach(&self, kind: &Kind, text: &[u8], dialect: Dialect) -> Option<Reach<'_>> {
        let writes = match kind {
            _ if self.has_nameless_code => return None,
            Kind::Read => false,
            Kind::Write { opaque: false } | Kind::Copy { opaque: false } => true,
            _ => return None,
        };
        let named = self.closure(self.mentioned(text, dialect)?, false);
        let mut linked = Relations::new();
        if writes {
            let written = self.closure(named.keys().copied().collect(), true);
            if written.values().any(|relation| relation.hides_writes) {
                return None;
            }
            let checked = written.values().flat_map(|relation| &relation.checked);
            linked = self.closure(checked.copied().collect(), false);
            linked.extend(written);
        }
        let is_known = !named.values().chain(linked.values()).any(|it| it.hides_reads);
        is_known.then_some(Reach { named, linked })
    }

    /// The name of the table whose rows are in this space.
    pub fn table_of(&self, space: Space) -> Option<&str> {
        Some(&self.relations.get(self.by_space.get(&space)?)?.name)
    }

    /// What a query reads, if it is known to run no code of users'.
    pub fn read_by_pure(&self, text: &[u8], dialect: Dialect) -> Option<Relations<'_>> {
        let named = self.closure(self.mentioned(text, dialect)?, false);
        (!named.values().any(|it| it.hides_reads)).then_some(named)
    }

    /// The relations of this name, in any schema, and their parts.
    pub(super) fn family(&self, name: &[u8]) -> Relations<'_> {
        self.closure(self.by_name.get(name).cloned().unwrap_or_default(), false)
    }

    /// Whether the name is sure to be that of a table whose readers may read `ctid`.
    pub(super) fn shows_addresses(&self, name: &[u8]) -> bool {
        let shows = |id| self.relations.get(id).is_some_and(|it| it.shows_addresses);
        self.by_name.get(name).is_some_and(|ids| ids.iter().all(shows))
    }

    pub(super) fn has_locking_names(&self) -> bool {
        !self.locking_names.is_empty()
    }

    /// Takes the name of a function or a relation, in lower case.
    pub(super) fn may_lock(&self, name: &[u8]) -> bool {
        self.locking_names.contains(name)
    }

    fn mentioned(&self, text: &[u8], dialect: Dialect) -> Option<Vec<RelationId>> {
        let (mut ids, mut after_dot) = (Vec::new(), false);
        for token in Lexer::new(text, dialect) {
            if token.is_name() {
                let name = Name::of(token, dialect.encoding);
                if !name.exact || (after_dot && self.field_functions.contains(name.bytes())) {
                    return None;
                }
                for id in self.by_name.get(name.bytes()).into_iter().flatten() {
                    if !ids.contains(id) {
                        ids.push(*id);
                    }
                }
            }
            after_dot = token.class == Class::Symbol(b'.');
        }
        Some(ids)
    }

    fn closure(&self, mut pending: Vec<RelationId>, cascading: bool) -> Relations<'_> {
        let mut found = Relations::new();
        while let Some(id) = pending.pop() {
            if let Some(relation) = self.relations.get(&id)
                && found.insert(id, relation).is_none()
            {
                pending.extend(&relation.parts);
                pending.extend(relation.cascades.iter().filter(|_| cascading));
            }
        }
        found
    }
}
