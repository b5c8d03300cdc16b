//! Asks a backend what its transaction has read and locked, given what its statements show.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Map, Value, json};

use crate::{Call, KeyType, Relation, RelationId, Secret};

/// What a serializable transaction's statements can have read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reads {
    /// Any table, whole.
    Unknown,
    /// Other tables were read only to check foreign keys, which have claims of their own.
    Tables(BTreeMap<RelationId, Option<LookUps>>),
}

/// The only keys by which a table was read, each column as text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LookUps {
    pub types: Vec<KeyType>,
    pub keys: BTreeSet<Vec<String>>,
}

impl LookUps {
    pub(crate) fn json(&self) -> Value {
        let types: Vec<_> = self.types.iter().map(|it| it.name()).collect();
        json!({"types": types, "keys": self.keys})
    }
}

impl Reads {
    pub fn none() -> Self {
        Self::Tables(BTreeMap::new())
    }

    /// Notes a read of the row with this key, or with `None` of the whole table.
    pub fn add(&mut self, table: &Relation, key: Option<Vec<String>>) {
        let Self::Tables(tables) = self else { return };
        let read = tables.entry(table.id).or_insert_with(|| {
            let types = table.key.iter().map(|column| column.1).collect();
            Some(LookUps { types, keys: BTreeSet::new() })
        });
        match (read, key) {
            (Some(look_ups), Some(key)) => _ = look_ups.keys.insert(key),
            (read, _) => *read = None,
        }
    }

    fn json(&self) -> Value {
        let Self::Tables(tables) = self else { return json!({"tables": null}) };
        let table = |(id, read): (&RelationId, &Option<LookUps>)| {
            (id.to_string(), read.as_ref().map_or(Value::Null, LookUps::json))
        };
        json!({"tables": tables.iter().map(table).collect::<Map<_, _>>()})
    }
}

/// What statements show of the locks that they take. Names are in lower case.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Locks {
    /// The names in statements whose locking clauses all note their rows.
    pub noted: BTreeSet<String>,
    /// The names in other statements with a locking clause.
    pub unnoted: BTreeSet<String>,
    /// Those lists are not complete.
    pub any_table: bool,
    /// There may be locks that were not noted.
    pub search: bool,
    /// Stored code may have taken some.
    pub in_code: bool,
    /// Rows may be locked for more than sharing.
    pub exclusive: bool,
    /// LOCK TABLE may have run.
    pub tables: bool,
}

impl Locks {
    /// Past this many names, any table may be meant.
    const MAX_NAMES: usize = 1000;

    pub fn is_empty(&self) -> bool {
        !self.search && self.noted.is_empty()
    }

    pub fn merge(&mut self, other: &Self) {
        self.any_table |= other.any_table;
        self.search |= other.search;
        self.in_code |= other.in_code;
        self.exclusive |= other.exclusive;
        self.tables |= other.tables;
        for (own, more) in [(&mut self.noted, &other.noted), (&mut self.unnoted, &other.unnoted)] {
            for name in more {
                if own.len() < Self::MAX_NAMES {
                    own.insert(name.clone());
                } else {
                    self.any_table = true;
                }
            }
        }
    }

    fn json(&self) -> Value {
        let Self { noted, unnoted, any_table, search, in_code, exclusive, tables } = self;
        json!({
            "noted": noted, "unnoted": unnoted, "any_table": any_table,
            "search": search,
            "in_code": in_code, "exclusive": exclusive, "tables": tables,
        })
    }
}

/// Returns more rows for the [`Extraction`](crate::Extraction) of a transaction that wrote.
pub fn extract_claims(secret: &Secret, reads: Option<&Reads>, locks: &Locks) -> Call {
    let locks = (!locks.is_empty()).then(|| locks.json());
    let request = json!({"reads": reads.map(Reads::json), "locks": locks});
    let params = vec![secret.as_bytes().to_vec(), request.to_string().into_bytes()];
    Call { sql: "SELECT chorus.extract_claims($1, $2)", params }
}
